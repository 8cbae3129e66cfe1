"""A move to the better of a held value and an offer, by cumulative sums and by the general way."""

import numpy as np
import pytest

import ddclang
from ddclang.problem import record
from support.checks import flat

LADDER = """
param keep = 0.9
param spread = 0.8 in (0, inf)
param luck = 0.3 in (0, 1)
param cost = 0.4
state w in grid(0, 4, 31)
state tired in {0, 1}
shock eps[search] ~ gumbel()
action search in {0, 1}
noise lost ~ bernoulli(luck * sigmoid(-w))
payoff = w - cost * search * (1 + tired) + eps[search]
next tired = search
initial w = 1
initial tired = 0
discount 0.8
"""
MOVES = [
    "noise z ~ lognormal(0, spread)\nnext w = if lost then 0 else max(keep * w, z)",
    "noise z ~ exponential(spread)\nnext w = if search then max(z - luck, keep * w - 0.2) else w",
    "noise z ~ normal(1, spread)\nnext w = search * max(w + keep, z)\nstop when lost\nhorizon 4",
    "noise z ~ uniform(0, spread)\nnext w = (w > 0.5) * max(keep * w, 3 * z * t)\nhorizon 3",
]


@pytest.mark.parametrize("move", MOVES)
def test_the_fast_path_equals_the_general_one(move, monkeypatch):
    model = ddclang.parse(LADDER + move + "\nstat level = mean(w)")
    panel = model.simulate(40, 4, seed=1)

    def results():
        solution = model.solve()
        fit = model.estimate(panel, se="hessian", fix=["spread", "luck"], max_iterations=1)
        level = model.counterfactual().scenarios["baseline"]["level"]
        numbers = [solution.to_frame()["value"], [level, fit.loglik], flat(fit.std_errors)]
        return np.nan_to_num(np.concatenate(numbers)), solution.warnings

    problem = model.kind.problem()
    stage = problem.stage(problem.space.bindings(problem.space.start), 1)
    with np.errstate(all="ignore"):
        assert any(factor.tails for factor in stage.factors)
    fast, warnings = results()
    monkeypatch.setattr(record, "FEWEST_POINTS", 10**9)
    general, same = results()
    np.testing.assert_allclose(fast, general, rtol=1e-5)
    assert warnings == same
