"""MPEC with the equilibrium conditions as constraints."""

import pytest

import ddclang
import ddclang_pyomo
from support.checks import assert_recovers, flat

RAW = {"id": "market", "time": "year", "columns": {"incumbent": "lactive", "size": "pop"}}
SHOPS = """
players 3 symmetric
param base = 0.5
param rivalry = 1.2
param entry = 1.5
param boom = 0.3 in (0, 1)
market state demand in {0, 1}
state open in {0, 1}
shock luck ~ bernoulli(0.5)
shock eps[a] ~ gumbel()
action a in {0, 1}
require open or not a or demand
payoff = a * (base + demand + luck - rivalry * sum(a over rivals) - entry * (1 - open)) + eps[a]
next open = a
next demand ~ bernoulli(boom + 0.4 * demand)
discount 0.9
"""


def test_the_published_estimates_on_the_wholesale_clubs(rust_folder):
    data = rust_folder.parent / "wholesale_clubs" / "clubstore_county.csv"
    fit = ddclang.load("wholesale_clubs").set(fc=0, rs=0, rn=0, ec=1).estimate(data, "mpec", **RAW)
    assert fit.converged
    published = [-0.1364, -0.1299, -0.1971, 0.1056, 0.1368, 8.8555]
    assert flat(fit.estimates) == pytest.approx(published, abs=0.001)


@pytest.mark.parametrize("equilibrium", [1, 2, 3])
@pytest.mark.study
def test_each_equilibrium_of_a_probit_game_is_recovered(equilibrium):
    model = ddclang.load("pesendorfer_schmidt_dengler2008")
    frame = model.simulate(500, 10, starts=20, equilibrium=equilibrium)
    start = model.set(monopoly=0.5, competition=1, entry=0.6)
    assert_recovers(start.estimate(frame, "mpec"), model.parameters, start.parameters)


@pytest.mark.parametrize("two_step", [False, True])
def test_a_symmetric_game_with_rules_and_a_discrete_shock(two_step):
    model = ddclang.parse(SHOPS)
    frame, start = model.simulate(400, 10), model.set(base=0, rivalry=0.3, entry=0.5, boom=0.5)
    fit = start.estimate(frame, "mpec", two_step=two_step)
    assert_recovers(fit, model.parameters, start.parameters)
    program = ddclang_pyomo.build(start, frame, two_step=two_step)
    assert ddclang_pyomo.solve(program).converged
    assert program.entry.value == pytest.approx(fit.estimates["entry"], rel=1e-6)


def test_first_is_refused_at_its_line():
    model = ddclang.load("pakes_ostrovsky_berry")
    assert "draw of `first`" in model.check().refusals["mpec"]
