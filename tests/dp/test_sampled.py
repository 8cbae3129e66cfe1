"""The expected maximum on Sobol points, against the smooth rule that small models keep."""

import numpy as np
import pytest

import ddclang
from ddclang.estimation.maximum_likelihood import Likelihood
from ddclang.ir.structure import structure
from ddclang.options import DataOptions, FitOptions
from ddclang_numpy.estimators.nfxp.estimate import choice_likelihood

MODEL = """
    param level = {level:.2f}
    param slope = {slope:.2f}
    param spread = 0.4 in (0, inf)
    param rho = {rho:.2f} in (-1, 1)
    param beta = 0.9 in (0, 1)
    const bonus = 0
    state x in 0..4
    action d in {{a, b, home}}
    {shock}
    require d != b or x < 4
    payoff = bonus * (d == b) + match d {{ a: {a}, b: {b}, home: 1.5 + {home} }}
    next x = min(x + (d == b), 4)
    initial x = 0
    horizon 5
    discount beta
    stat years = mean(total(d == b))
    scenario more {{ bonus = 0.1 }}
"""
APART = "shock e[d] ~ normal()"
RELATED = "shock e[d] ~ mvnormal([0, 0, 0], [[1, rho, 0], [rho, 1, 0], [0, 0, 1]])"
WAGES = {"a": "0.8 * exp(level + slope * x + spread * e[a])", "b": "exp(0.3 * e[b]) + rho / 9"}
ADDED = {"a": "1 + level + slope * x + spread * e[a]", "b": "1 + e[b] + rho / 9"}
FORMS = [
    {"shock": APART, **WAGES, "home": "(0.5 + x / 5) * e[home]"},
    {"shock": RELATED, **WAGES, "home": "0"},
    {"shock": RELATED, **ADDED, "home": "e[home]"},
]


def text_of(seed):
    level, slope, rho = np.random.default_rng(seed).uniform([0.2, 0.05, -0.6], [0.6, 0.2, 0.6])
    return MODEL.format(level=level, slope=slope, rho=rho, **FORMS[seed])


def sampled(text, monkeypatch):
    monkeypatch.setattr(structure, "MANY_STATES", 1)
    model = ddclang.parse(text)
    assert "Sobol points" in str(model.check())
    return model


@pytest.mark.parametrize("seed", range(len(FORMS)))
def test_it_is_near_the_smooth_rule(seed, monkeypatch):
    smooth = ddclang.parse(text_of(seed))
    table = smooth.solve(accuracy=2).to_frame()
    effects = smooth.counterfactual(accuracy=2).scenarios
    model = sampled(text_of(seed), monkeypatch)
    found = model.solve().to_frame()
    np.testing.assert_allclose(found["value"], table["value"], rtol=3e-3)
    np.testing.assert_allclose(found.filter(like="P("), table.filter(like="P("), atol=0.02)
    asked = model.solve({"t": 1}).to_frame().filter(like="P(")
    np.testing.assert_allclose(asked, table[table["t"] == 1].filter(like="P("), atol=2e-3)
    for name, own in model.counterfactual().scenarios.items():
        assert own["years"] == pytest.approx(effects[name]["years"], abs=5e-3)
    alone = ddclang.parse(text_of(seed), max_states=24).solve()  # on the reachable states
    assert alone.to_frame()["value"][0] == pytest.approx(found["value"][0], rel=1e-12)


@pytest.mark.parametrize("seed", range(len(FORMS)))
@np.errstate(all="ignore")
def test_scores_equal_differences(seed, monkeypatch):
    kind = sampled(text_of(seed), monkeypatch)._kind
    panel = kind.read(kind.simulate(50), DataOptions())
    sample = kind.task(panel, FitOptions())[0].sample
    likelihood = Likelihood(sample, choice_likelihood(sample), separate=True)
    theta = kind.space.start
    steps = 1e-7 * np.eye(len(theta))
    rises = [likelihood.value(theta + h) - likelihood.value(theta - h) for h in steps]
    gradient = likelihood.slopes(theta, sample.free, False).gradient
    np.testing.assert_allclose(gradient, np.array(rises) / 2e-7, rtol=1e-4, atol=1e-4)


def test_a_fit_and_its_intervals_are_those_of_the_smooth_rule(monkeypatch):
    text = text_of(0) + f"observe wage = {WAGES['a']} where d == a"
    smooth = ddclang.parse(text)
    panel = smooth.simulate(400, seed=1)
    expected = smooth.estimate(panel, fix=["rho", "beta"])
    interval = smooth.counterfactual(expected).to_frame()["std_error"]
    model = sampled(text, monkeypatch)
    fit = model.estimate(panel, fix=["rho", "beta"])
    assert fit.converged
    for name in ("level", "slope", "spread"):
        error = expected.std_errors[name]
        assert fit.estimates[name] == pytest.approx(expected.estimates[name], abs=0.1 * error)
        assert fit.std_errors[name] == pytest.approx(error, rel=0.02)
    np.testing.assert_allclose(
        model.counterfactual(fit).to_frame()["std_error"], interval, rtol=0.05
    )


def test_shocks_whose_law_differs_by_state_keep_the_smooth_rule(monkeypatch):
    monkeypatch.setattr(structure, "MANY_STATES", 1)
    model = ddclang.parse(text_of(0).replace("0.3 * e[b]", "(0.3 + x / 9) * e[b]"))
    assert "Sobol" not in str(model.check())
