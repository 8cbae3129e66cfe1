"""Fits that no unit of price and no start should change, and instruments that omit an attribute."""

from functools import cache

import numpy as np
import pytest

import ddclang
from support.checks import flat

COMMON = """
param base = 0.4
param taste = 0.3
param alpha = 1
products 6
attribute quality ~ normal(1 + 0.02 * t, 0.5)
attribute cost ~ normal(2 - 0.02 * t, 0.5)
hidden attribute xi ~ normal(0, 0.05)
attribute price = 2 + cost + 5 * xi
action buy in {0, 1}
shock eps[buy] ~ gumbel()
inclusive offer in grid(7) when buy
let flow = base + taste * quality + xi
discount 0.7
"""
TYPES = "param sigma = 0.2 in [0, inf)\nhidden trait v in {-1, 1}\ninitial v ~ bernoulli(0.5)\n"
LOGIT = COMMON + "payoff = buy * (flow - alpha * price) + eps[buy]\n"
MODELS = {
    "logit": LOGIT,
    "bought once": LOGIT.replace("base = 0.4", "base = 0") + "stop when buy",
    "random coefficient": LOGIT.replace("alpha * price", "(alpha + sigma * v) * price") + TYPES,
    "lognormal coefficient": LOGIT.replace("alpha * price", "alpha * exp(sigma * v) * price")
    + TYPES,
    "durable": COMMON
    + """
state held in grid(-0.5, 2, 6)
payoff = (if buy then flow - alpha * price else held) + eps[buy]
next held = if buy then flow else held
initial held = 0
""",
}


@cache
def case(name):
    model = ddclang.parse(MODELS[name])
    data = model.simulate(periods=25)
    return model, data, model.estimate(data, "gmm")


@pytest.mark.parametrize("unit", [1000, 0.001])
@pytest.mark.parametrize("name", MODELS)
def test_the_unit_of_price_changes_only_the_weights_on_price(name, unit):
    model, data, plain = case(name)
    fit = model.estimate(data.assign(price=unit * data["price"]), "gmm")
    weights = ["alpha", "sigma"] if name == "random coefficient" else ["alpha"]
    units = np.array([unit if parameter in weights else 1 for parameter in fit.estimates])
    assert fit.converged
    assert not fit.warnings
    errors = flat(plain.std_errors)
    assert (np.abs(units * flat(fit.estimates) - flat(plain.estimates)) < 0.05 * errors).all()
    np.testing.assert_allclose(units * flat(fit.std_errors), errors, rtol=0.02)


@pytest.mark.parametrize("name", MODELS)
def test_the_start_of_a_linear_parameter_plays_no_part(name):
    model, data, plain = case(name)
    fit = model.set(base=1e4, taste=-500).estimate(data, "gmm")
    assert fit.estimates == pytest.approx(plain.estimates, rel=1e-9)


def test_a_spread_that_drowns_the_shock_is_left():
    model, data, plain = case("lognormal coefficient")
    fit = model.set(sigma=40).estimate(data, "gmm")
    assert fit.estimates == pytest.approx(plain.estimates, rel=1e-4)


def test_a_held_weight_on_a_price_far_from_zero_only_moves_the_constant():
    model, data, _ = case("logit")
    options = {"method": "gmm", "fix": "alpha", "instruments": "quality, cost"}
    plain = model.estimate(data, **options)
    fit = model.estimate(data.assign(price=data["price"] + 5000), **options)
    assert fit.estimates["base"] - 5000 == pytest.approx(plain.estimates["base"], abs=1e-7)


def test_an_attribute_that_the_instruments_leave_out_is_named():
    model, data, _ = case("logit")
    (warning,) = model.estimate(data, "gmm", instruments="cost, cost^2, t").warnings
    assert warning.startswith("`quality` is not among the instruments, and so is treated as endog")
    assert 'instruments="quality, cost, cost^2, t"' in warning
    assert not model.estimate(data, "gmm", instruments="quality, cost, cost^2, t").warnings


def test_an_attribute_is_included_by_the_form_in_which_it_enters():
    _, data, _ = case("logit")
    model = ddclang.parse(LOGIT.replace("taste * quality", "taste * exp(quality)"))
    data = data.assign(grown=np.exp(data["quality"]))
    assert not model.estimate(data, "gmm", instruments="grown, cost").warnings


def test_one_attribute_with_no_rule_may_be_left_out_in_silence():
    _, data, _ = case("logit")
    text = LOGIT.replace(" = 2 + cost + 5 * xi", "").replace(" ~ normal(1 + 0.02 * t, 0.5)", "")
    model = ddclang.parse(text)
    assert not model.estimate(data, "gmm", instruments="quality, cost").warnings
    (warning,) = model.estimate(data, "gmm", instruments="cost, cost^2, t").warnings
    assert "`quality`, `price` are not among the instruments" in warning
