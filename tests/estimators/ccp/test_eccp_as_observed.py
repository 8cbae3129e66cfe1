"""Scott's regression where the agents' own states and traits are continuous."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ddclang
from ddclang.estimation import as_observed
from support import participation
from support.checks import assert_recovers, flat

TEXT = """
param b0 = 0
param b_income = 0
param b_z = 0
param b_price = 0
param b_soil = 0
param mu = 0.5
param rho = 0.5
param sz = 0.4 in (0, inf)
market state price in grid(-2, 2, 5)
market trait soil
trait  income in grid(0, 8, 3)
state  z in grid(-2.5, 2.5, 6)
state  last in {0, 1}
shock  eps[work] ~ gumbel()
action work in {0, 1}
let index = b0 + b_income * income + b_soil * soil
payoff = work * (index + b_z * z + b_price * price + mu * last) + eps[work]
next z ~ normal(rho * z, sz)
next last = work
horizon 10
discount 0.9
"""
MODEL = ddclang.parse(TEXT)
TRUTH = {
    "b0": 0.2,
    "b_income": -0.6,
    "b_z": -1,
    "b_price": -1,
    "b_soil": 0.5,
    "mu": 1,
    "rho": 0.7,
    "sz": 0.5,
}


def markets(count, size, seed=0):
    """The price persists as z does, so their sum is one AR(1), which `participation` solves."""
    generator = np.random.default_rng(seed)
    market = np.repeat(np.arange(count), size)
    soil = generator.normal(size=count)[market]
    income = generator.lognormal(0, 0.6, len(market))
    index = TRUTH["b0"] + TRUTH["b_income"] * income + TRUTH["b_soil"] * soil
    law = {"b_z": TRUTH["b_z"], "rho": TRUTH["rho"], "sz": np.hypot(TRUTH["sz"], 0.3)}
    solved = participation.Solved(index, np.full(len(market), TRUTH["mu"]), law)
    z = generator.normal(0, 0.7, len(market))
    price = generator.normal(0, 0.4, count)
    last = generator.integers(2, size=len(market))
    periods = []
    for t in range(1, 11):
        home, working = solved.choice_values(t, z + price[market], last)
        work = (generator.random(len(market)) < expit(working - home)).astype(int)
        own = {"id": np.arange(len(market)), "income": income, "z": z, "last": last, "work": work}
        shared = {"market": market, "t": t, "soil": soil, "price": price[market]}
        periods.append(pd.DataFrame(own | shared))
        z = generator.normal(TRUTH["rho"] * z, TRUTH["sz"])
        price = generator.normal(TRUTH["rho"] * price, 0.3)
        last = work
    return pd.concat(periods)


@pytest.fixture(scope="module")
def panel():
    return markets(20, 200)


@pytest.mark.parametrize("instruments", [None, "price, soil"])
def test_the_regression_recovers_the_truth(panel, instruments):
    fit = MODEL.estimate(panel, "eccp", instruments=instruments)
    assert_recovers(fit, TRUTH, MODEL.parameters)
    assert not fit.warnings
    assert "a logit of degree" in fit.summary()


def test_rounding_does_not(panel):
    listed = ddclang.parse(TEXT.replace("trait soil", "trait soil in grid(-3, 3, 3)"))
    fit = listed.estimate(panel, "eccp", off_grid="nearest")
    assert fit.estimates["b_income"] > TRUTH["b_income"] / 2


def test_what_cannot_be_counted_is_refused_with_the_fix(panel):
    with pytest.raises(ddclang.Error, match=r"share their values of `z`, `income`.*logit"):
        MODEL.estimate(panel, "eccp", first_stage="kernel")
    with pytest.raises(ddclang.Error, match=r"a logit with 4 terms.*larger markets"):
        MODEL.estimate(markets(20, 10), "eccp")


def test_listed_traits_keep_their_frequencies_in_a_batch(panel, monkeypatch):
    text = TEXT.replace("trait soil", "trait soil in {-1, 1}")
    listed = ddclang.parse(text.replace("grid(0, 8, 3)", "0..2"))
    z = np.clip(np.floor(panel["z"]) + 0.5, -2.5, 2.5)
    panel = panel.assign(
        soil=np.sign(panel["soil"]), income=panel["income"].clip(0, 2).round(), z=z
    )
    plain = listed.estimate(panel, "eccp", first_stage="kernel")
    monkeypatch.setattr(as_observed, "_pays", lambda *_: True)
    batched = listed.estimate(panel, "eccp", first_stage="kernel")
    np.testing.assert_allclose(flat(batched.estimates), flat(plain.estimates), rtol=1e-9)


@pytest.mark.study
def test_intervals_cover():
    fits = [MODEL.estimate(markets(30, 200, seed), "eccp") for seed in range(100)]
    misses = [(flat(fit.estimates) - flat(TRUTH)) / flat(fit.std_errors) for fit in fits]
    coverage = np.mean(np.abs(misses) < 1.96, axis=0)
    assert (coverage >= 0.88).all(), coverage  # three standard errors below 95%
