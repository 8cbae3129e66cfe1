"""The separate solver behind the benchmarks with covariates agrees with ours on a fine grid."""

import numpy as np

import ddclang
from support import participation

ONE_PERSON = """
state  z in grid(-5, 5, 501)
state  last in {0, 1}
shock  eps[work] ~ gumbel()
action work in {0, 1}
payoff = work * (-0.4 - 0.5 * z + 1.3 * last) + eps[work]
next z ~ normal(0.7 * z, 0.5)
next last = work
horizon 10
discount 0.9
"""


def test_the_separate_solver_gives_the_values_and_choices_of_a_fine_grid():
    rows = ddclang.parse(ONE_PERSON).solve([{"t": 1}, {"t": 9}]).to_frame()
    for t, own in rows[rows["z"].abs() < 2.5].groupby("t"):
        solved = participation.Solved(np.full(len(own), -0.4), np.full(len(own), 1.3))
        state = t, own["z"].to_numpy(), own["last"].to_numpy()
        # Tauchen's cells add 0.02² / 12 to the variance of each move.
        np.testing.assert_allclose(solved.value(*state), own["value"], rtol=0, atol=2e-5)
        np.testing.assert_allclose(
            solved.chance_of_work(*state), own["P(work=1)"], rtol=0, atol=1e-6
        )
