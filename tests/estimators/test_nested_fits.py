"""Each method on a nested logit, with its dissimilarity estimated."""

from functools import cache

import numpy as np
import pytest

import ddclang
from ddclang_numpy.estimators.ccp.data import CcpData
from ddclang_numpy.estimators.ccp.dependence import OnePeriodAhead
from ddclang_numpy.estimators.ccp.first_stage import first_stage
from ddclang_numpy.estimators.ccp.hotz_miller import AgentValuation
from support import travel
from support.gradients import assert_derivatives, likelihood_of
from support.renewal import assert_agree
from support.travel import TEXT, TRUTH

CLOSED = "require mode in {car, renew} or price < 2 or age > 1\n"
GAME = """
param rivalry = 0.8
param entry = 1
param lam = 0.5 in (0, 1]
players 2 symmetric
market state size in {0, 1, 2}
state  active in {0, 1}
shock  eps[a] ~ nested_gumbel([1, 2, 2], [1, lam])
action a in 0..2
payoff = a * (0.6 * size - 0.3 * a) - (a > 0) * (rivalry * sum(a > 0 over rivals)
    + entry * (1 - active) - 1) + eps[a]
next active = a > 0
next size ~ categorical([0.3, 0.4, 0.3])
discount 0.8
"""


def away():
    return ddclang.parse(TEXT).set(lam=0.9, fare=0.1, wear=0.1, habit=0)


@cache
def panel():
    return travel.panel(1000, 10, seed=0)


@cache
def maximum():
    return away().estimate(panel())


def assert_recovers(fit, truth):
    assert fit.converged, fit.message
    for name, value in truth.items():
        assert abs(fit.estimates[name] - value) < 3.5 * fit.std_errors[name] < 0.5


@pytest.mark.parametrize("method", ["nfxp", "ccp", "min-distance", "gmm", "finite-dependence"])
def test_it_recovers_the_parameters_of_separate_code(method):
    assert_recovers(away().estimate(panel(), method), TRUTH)


def test_simulated_values_are_near_exact_ones():
    fit = away().estimate(panel(), "hmss", draws=200)
    assert fit.estimates == pytest.approx(maximum().estimates, abs=0.02)


@pytest.mark.parametrize("method", ["mpec", "npl"])
def test_it_reaches_the_maximum_of_the_likelihood(method):
    fit = away().estimate(panel(), method)
    assert fit.estimates == pytest.approx(maximum().estimates, rel=1e-5)
    assert fit.loglik == pytest.approx(maximum().loglik, rel=1e-10)


def test_the_likelihood_is_that_of_separate_code():
    frame = panel()
    _, chances = travel.solved()
    mode = (frame["mode"].to_numpy()[:, None] == travel.MODES).argmax(axis=1)
    fit = ddclang.parse(TEXT).estimate(frame, fix=list(TRUTH))
    expected = np.log(chances[mode, frame["age"], frame["price"]]).sum()
    assert fit.loglik_choices == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("more", ["", "horizon 4\ninitial age = 0\ninitial price = 1"])
def test_a_scale_and_a_closed_nest(more):
    model = ddclang.parse(TEXT.replace("const sigma = 1", "param sigma = 1.5") + CLOSED + more)
    frame = model.simulate(1500, 4, seed=1)
    assert_derivatives(model, frame)
    fit = assert_agree(model, frame)
    assert model.estimate(frame, "npl").estimates == pytest.approx(fit.estimates, rel=1e-4)


@pytest.mark.parametrize("kind", [AgentValuation, OnePeriodAhead])
def test_the_first_stages_effect_is_its_derivative(kind):
    model = ddclang.parse(TEXT + CLOSED).set(sigma=1.3)
    task, _ = likelihood_of(model, model.simulate(200, 5, seed=1))
    data = CcpData(task)
    logs = first_stage(data).logs
    theta = task.problem.space.start
    generator = np.random.default_rng(0)
    weights = generator.normal(size=data.observed_allowed.shape) * data.observed_allowed
    weights -= data.observed_allowed * weights.sum(axis=0) / data.observed_allowed.sum(axis=0)
    direction = generator.normal(size=logs.shape)
    direction -= (direction * np.exp(logs)).sum(axis=1, keepdims=True)  # P keeps its sum

    def total(step):
        index = kind(data, logs + step * direction).index(theta)
        return (weights * np.where(data.observed_allowed, index, 0)).sum()

    valuation = kind(data, logs)
    adjoint = valuation.adjoint(theta, valuation.observed_periods(theta), weights)
    slope = (total(1e-6) - total(-1e-6)) / 2e-6
    assert (adjoint.logs * direction).sum() == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("kind", ["naive", "sophisticated"])
def test_a_present_bias(kind):
    model = ddclang.parse(TEXT + f"present bias 0.6 {kind}")
    frame = model.simulate(500, 5, seed=1)
    assert_derivatives(model, frame)
    assert_recovers(assert_agree(model, frame), TRUTH)


def test_hidden_types():
    typed = "hidden trait keen in {0, 1}\ninitial keen ~ bernoulli(0.5)\n"
    typed += "initial age = 0\ninitial price = 1\n"
    model = ddclang.parse(TEXT.replace("car: habit", "car: 2 * keen * habit") + typed)
    frame = model.simulate(300, 6, seed=1)
    fit = model.estimate(frame)
    assert_recovers(fit, TRUTH)
    assert model.estimate(frame, "em-ccp").estimates == pytest.approx(fit.estimates, rel=1e-4)


def test_a_game():
    game = ddclang.parse(GAME)
    frame = game.simulate(500, 10, seed=1)
    fit = game.estimate(frame, "nfxp")
    truth = {"rivalry": 0.8, "entry": 1, "lam": 0.5}
    assert_recovers(fit, truth)
    assert_recovers(game.estimate(frame, "npl"), truth)
    assert game.estimate(frame, "mpec").estimates == pytest.approx(fit.estimates, rel=1e-4)
    with pytest.raises(ddclang.Error, match="does not invert the nests"):
        game.estimate(frame, "bbl")


def test_players_who_do_not_meet_are_single_agents():
    apart = GAME.replace("sum(a > 0 over rivals)", "0.5")
    game = ddclang.parse(apart).solve().to_frame()
    game = game[game["player"] == 1].rename(columns={"active[1]": "active"})
    alone = ddclang.parse(apart.replace("players 2 symmetric\n", "")).solve().to_frame()
    both = game.merge(alone, on=["size", "active"])
    assert len(both) == len(game)
    assert both["value_x"].to_numpy() == pytest.approx(both["value_y"].to_numpy())


def test_the_regression_on_euler_equations_refuses_it():
    model = ddclang.parse(TEXT.replace("state  price", "market state price"))
    assert "no term for the nests" in str(model.check())
