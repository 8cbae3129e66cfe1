"""Storable goods, against brute force and against the static logit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

import ddclang
from ddclang.options import DataOptions
from ddclang_numpy.demand.storable.consumer import Consumer
from ddclang_numpy.demand.storable.offers import Offers
from ddclang_numpy.estimators.storable import likelihood
from support.checks import assert_recovers, flat
from support.storable import PRICES, TINY, brute_loglik

MODEL = ddclang.parse(TINY)
EVERY = list(MODEL.parameters)
START = {"alpha": 0.5, "xi": [0, 0, 0], "storage": 0.6}
STATIC = """
products 3
param alpha = 1.2
param base = 0.5
attribute price ~ normal(product / 2, 0.5)
action buy in {0, 1}
shock eps[buy] ~ gumbel()
inclusive offer in grid(3) when buy
payoff = buy * (base - alpha * price) + eps[buy]
discount 0
"""


@pytest.fixture(scope="module")
def data():
    return MODEL.simulate(150, 25)


@pytest.fixture(scope="module")
def fit(data):
    return MODEL.set(START).estimate(data)


def test_the_likelihood_equals_brute_force_with_late_starts_and_gaps(data):
    frame = data[(data["id"] <= 20) & ((data["id"] % 3 > 0) | ~data["t"].isin([1, 7, 8]))]
    found = MODEL.estimate(frame, fix=EVERY)
    assert found.loglik == pytest.approx(brute_loglik(frame, **MODEL.parameters), abs=1e-7)


def test_the_scores_follow_the_parameters_through_the_beliefs(data):
    panel = MODEL.kind.read(data[data["id"] <= 10], DataOptions())
    consumer = Consumer(Offers(MODEL.kind.program, panel.product_data))
    theta, every = consumer.space.start, np.arange(consumer.space.size)
    with np.errstate(all="ignore"):
        (part,) = likelihood.action_likelihoods(consumer, panel, every[:5], False)
        exact = part.slopes(theta, every, False).gradient
        steps = 1e-5 * np.eye(len(theta))
        rough = [(part.value(theta + h) - part.value(theta - h)) / 2e-5 for h in steps]
    assert exact == pytest.approx(rough, abs=1e-5)


def test_it_recovers_the_truth_and_keeps_the_first_steps_differences(data, fit):
    assert_recovers(fit, MODEL.parameters, START)
    small = data[data["pack"] == 1]
    gap, sign = small["price_a"] - small["price_b"], np.where(small["product"] == "a", 1, -1)
    logit = minimize(lambda b: np.logaddexp(0, -sign * (b[1] - b[0] * gap)).sum(), [0, 0], tol=1e-9)
    xi = fit.estimates["xi"]
    assert [fit.estimates["alpha"], xi[0] - xi[1]] == pytest.approx(logit.x, abs=1e-5)


def test_markets_in_parts_give_the_same_fit(monkeypatch):
    frame = MODEL.simulate(30, 12, markets=2)
    frame["id"] = frame["id"] * 7 % 31  # mix the markets' households
    text = TINY.replace("gamma * use", "gamma * keen * use") + "hidden trait keen in {1, 3}"
    model, held = ddclang.parse(text), ["storage", "keen_shares", "xi"]
    whole = model.estimate(frame, se="cluster", fix=held)
    monkeypatch.setattr(likelihood, "_MOST_CELLS", 1)
    parts = model.estimate(frame, se="cluster", fix=held)
    pd.testing.assert_frame_equal(parts.posterior, whole.posterior, atol=1e-5)
    assert flat(parts.estimates) == pytest.approx(flat(whole.estimates), abs=1e-6)
    assert parts.covariance == pytest.approx(whole.covariance, abs=1e-6)


def test_saved_estimates_keep_the_datas_beliefs(data, fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    model = pickle.loads(pickle.dumps(MODEL.with_estimates(tmp_path / "fit.json")))
    prices = data.groupby("t")[PRICES].first().to_numpy()
    two = fit.estimates["xi"][2] - fit.estimates["alpha"] * prices[:, 2]
    points = model.solve().to_frame()["two"]
    assert [points.min(), points.max()] == pytest.approx(two.mean() + two.std() * np.r_[-2.5, 2.5])
    scenario = ddclang.parse(TINY + "stat s = mean(stock)\nscenario dear { level = 1 }")
    with pytest.raises(ddclang.ModelError, match="here they are the data's"):
        scenario.with_data(data).counterfactual()


def test_solve_agrees_with_the_simulated_households():
    model = ddclang.parse(TINY.replace("(3)", "(9)").replace("(4)", "(9)") + "stat s = mean(stock)")
    exact = model.counterfactual().to_frame().query("statistic == 's'")["value"].item()
    frame = model.simulate(2000, 30, markets=200, latent=True)
    means = frame.groupby("market")["stock"].mean()
    assert abs(means.mean() - exact) < 4 * means.sem()


def test_a_static_model_is_the_multinomial_logit():
    model = ddclang.parse(STATIC)
    frame = model.simulate(200, 20)
    fit = model.set(alpha=0.3, base=-1).estimate(frame)
    assert_recovers(fit, model.parameters, {"alpha": 0.3, "base": -1})
    alpha, base = fit.estimates.values()
    prices = frame[["price1", "price2", "price3"]].to_numpy()
    values = np.column_stack([np.zeros(len(frame)), base - alpha * prices])
    chosen = values[np.arange(len(frame)), frame["product"].fillna(0).astype(int)]
    assert fit.loglik == pytest.approx((chosen - logsumexp(values, axis=1)).sum())
    shares = softmax(values, axis=1)[:, 2]
    own = (-alpha * prices[:, 1] * shares * (1 - shares)).sum() / shares.sum()
    found = model.with_estimates(fit).elasticities(product=2).to_frame().query("sales == '2'")
    assert found["elasticity"].tolist() == pytest.approx([own] * 3, abs=1e-5)


def test_an_observed_stock_and_a_trait_in_the_products_value():
    text = TINY.replace("hidden ", "").replace("alpha * price", "(alpha + extra * poor) * price")
    model = ddclang.parse(text + "trait poor in {0, 1}\nparam extra = 0.7")
    start = {**START, "extra": 0}
    assert_recovers(model.set(start).estimate(model.simulate(200, 20)), model.parameters, start)


def test_a_markets_households_share_its_states():
    text = STATIC.replace("(base", "(hot + base") + "market state hot in {0, 1}\n"
    frame = ddclang.parse(text + "next hot ~ bernoulli(0.5)").simulate(40, 3, markets=4)
    assert (frame.groupby(["market", "t"])["hot"].nunique() == 1).all()


def test_a_level_that_is_no_straight_direction_is_still_found():
    text = STATIC.replace("base - alpha * price", "base * (1 - alpha * price)")
    frame = ddclang.parse(STATIC).simulate(100, 15)
    plain, curved = (ddclang.parse(each).estimate(frame) for each in (STATIC, text))
    assert curved.converged
    assert np.prod(flat(curved.estimates)) == pytest.approx(plain.estimates["alpha"], abs=1e-3)
    assert curved.estimates["base"] == pytest.approx(plain.estimates["base"], abs=1e-3)


def test_a_constant_beside_the_products_own_is_not_identified():
    model = ddclang.parse(STATIC.replace("(base", "(base + xi[product]") + "param xi[product] = 0")
    assert "not identified" in " ".join(model.estimate(model.simulate(50, 10)).warnings)
    assert ddclang.parse(STATIC).check(identification=True).identified


def long_form(data):
    wide = data.groupby("t")[PRICES].first().rename(columns=lambda name: name[-1])
    return wide.stack().rename_axis(["t", "product"]).rename("price").reset_index()


def test_a_table_of_products_is_linked_by_date(data):
    frame, table = data[data["id"] <= 10], long_form(data)
    expected = MODEL.estimate(frame, fix=EVERY).loglik
    week = pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * np.arange(26), "D")
    trips = frame[["id", "pack", "product"]].assign(t=week[frame["t"]] + pd.Timedelta(days=2))
    table = table.assign(t=week[table["t"]].strftime("%Y-%m-%d")).iloc[::-1]
    found = MODEL.estimate(trips, fix=EVERY, products=table, period="week")
    assert found.loglik == pytest.approx(expected)
    with pytest.raises(ddclang.DataError, match="has no product's attributes for this market"):
        MODEL.estimate(trips, products=table[3:], period="week")


def test_a_size_that_is_off_the_shelf_cannot_be_bought(data):
    frame = data[data["id"] <= 30].assign(price_c=lambda d: d["price_c"].where(d["t"] != 5))
    sold_out = (frame["t"] == 5) & (frame["pack"] == 2)
    assert sold_out.any()
    with pytest.raises(ddclang.DataError, match="`c` is bought in a period for which"):
        MODEL.estimate(frame)
    found = MODEL.estimate(frame[~sold_out], fix=EVERY)
    assert np.isfinite(found.loglik)
    assert "`two` has no product on sale in 1 of" in " ".join(found.warnings)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop(columns="price_b"), "no column `price_b`.*products=FILE"),
        (lambda d: d.assign(product="c"), "`c` is bought with an action of `one`"),
        (lambda d: d.assign(price_a="cheap"), "`cheap` is not a number"),
        (lambda d: d[d["t"] <= 4], "pairs of consecutive periods"),
    ],
)
def test_bad_data_are_named(data, change, message):
    with pytest.raises(ddclang.DataError, match=message):
        MODEL.estimate(change(data))


def test_a_model_with_no_rule_for_its_prices_needs_data(data):
    model = ddclang.parse(TINY.replace("price ~", "price #"))
    assert "must come from data" in " ".join(model.check().warnings)
    with pytest.raises(ddclang.ModelError, match="`price` has no rule"):
        model.solve()
    again = model.with_data(data).simulate(2, 25)
    assert np.array_equal(again[PRICES][:25], data[PRICES][:25])


@pytest.mark.parametrize(
    ("mean", "words"),
    [
        ("1 + 1.3 * prev(price)", "`price` grows without end"),
        ("1 + (t > 1) * 1.3 * prev(price)", "`offer` has no long run"),
    ],
)
def test_a_rule_that_explodes_is_named(mean, words):
    text = STATIC.replace("product / 2", mean) + "state x in 0..1\nnext x = buy"
    with pytest.raises(ddclang.ModelError, match=words):
        ddclang.parse(text).simulate(10, 5)
