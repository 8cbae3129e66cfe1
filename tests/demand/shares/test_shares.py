"""Estimates from market shares, models that must agree, and what is refused."""

import pickle
from functools import cache

import numpy as np
import pytest

import ddclang
from support.checks import assert_recovers, ddc

COMMON = """
param base = 0.4
param taste = 0.3
param alpha = 1 in (0, inf)
const beta = 0.7
products 6
attribute quality ~ normal(1 + 0.02 * t, 0.5)
attribute cost ~ normal(2 - 0.02 * t, 0.5)
hidden attribute xi ~ normal(0, 0.05)
attribute price = 2 + cost + 5 * xi
action buy in {0, 1}
shock eps[buy] ~ gumbel()
inclusive offer in grid(7) when buy
discount beta
"""
LOGIT = COMMON + "payoff = buy * (base + taste * quality + xi - alpha * price) + eps[buy]\n"
DURABLE = (
    COMMON
    + """
param spread = 0.15 in [0, inf)
hidden trait fussy in {-1, 1}
initial fussy ~ bernoulli(0.5)
state held in grid(-0.5, 2, 6)
let flow = base + (taste + spread * fussy) * quality + xi
payoff = (if buy then flow - alpha * price else held) + eps[buy]
next held = if buy then flow else held
initial held = 0
"""
)


def shares(text, **values):
    return ddclang.parse(text).set(values).simulate(periods=8)["share"].to_numpy()


@cache
def logit():
    model = ddclang.parse(LOGIT)
    return model, model.simulate(periods=5, markets=8)


def test_a_durable_good_is_recovered_from_markets_of_different_lengths():
    text = DURABLE.replace("when buy", "when buy where out") + "attribute out = product < 3 + t / 4"
    model = ddclang.parse(text)
    data = model.simulate(periods=30)
    later = model.simulate(periods=20, seed=1)
    data = data.assign(market="a").merge(later.assign(market="b", t=later["t"] + 7), how="outer")
    start = {name: 0.6 * value for name, value in model.parameters.items()}
    fit = model.set(start).estimate(data.sample(frac=1, random_state=0), method="gmm")
    assert_recovers(fit, model.parameters, start)
    assert fit.details["linear"] == ["base", "taste"]
    assert fit.observations == len(data) and "price" not in fit.details["instruments"]


@pytest.mark.study
def test_a_start_that_puts_every_purchase_off_the_grid_is_left():
    model = ddclang.parse(DURABLE)
    start = {"base": 0, "taste": 0, "alpha": 0.1, "spread": 0}
    fit = model.set(start).estimate(model.simulate(periods=40), method="gmm")
    assert_recovers(fit, model.parameters, start)


@pytest.mark.parametrize(
    ("options", "by"),
    [({"se": "robust"}, None), ({"se": "cluster"}, "product"), ({"cluster": "market"}, "market")],
)
def test_a_logit_is_linear_gmm_on_the_log_odds(options, by):
    model, data = logit()
    fit = model.estimate(data, method="gmm", instruments="quality, cost, cost^2", **options)
    y = np.log(data.share / (1 - data.groupby(["market", "t"]).share.transform("sum"))).to_numpy()
    x = np.c_[np.ones(len(y)), data.quality, -data.price]
    z = np.c_[x[:, :2], data.cost, data.cost**2]
    groups = data[by].to_numpy() if by else np.arange(len(y))

    def step(weight):
        influence = np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight)
        terms = z * (y - x @ influence @ z.T @ y)[:, None]
        sums = (groups == np.unique(groups)[:, None]) @ (terms - terms.mean(axis=0))
        return influence, sums.T @ sums, terms.sum(axis=0)

    weight = np.linalg.inv(step(np.linalg.inv(z.T @ z))[1])
    influence, variance, gaps = step(weight)
    assert list(fit.estimates.values()) == pytest.approx(influence @ z.T @ y, rel=1e-8)
    assert fit.covariance == pytest.approx(influence @ variance @ influence.T, rel=1e-7)
    assert fit.details["hansen"]["statistic"] == pytest.approx(gaps @ weight @ gaps, rel=1e-7)


def test_a_logits_elasticities_survive_saving_with_the_products_names(tmp_path):
    model, data = logit()
    data = data[data.market == 1].assign(product=lambda frame: "p" + frame["product"].astype(str))
    fit = model.estimate(data, method="gmm", instruments="quality, cost")
    fit.save(tmp_path / "fit.json")
    fitted = pickle.loads(pickle.dumps(model.with_estimates(tmp_path / "fit.json")))
    found = fitted.elasticities(product="p4").to_frame()
    row = data.query("t == 3 and product == 'p4'").iloc[0]
    own = -fit.estimates["alpha"] * row.price * (1 - row.share)
    assert found.query("sales == 'p4' and horizon == 'short run'").elasticity.tolist() == (
        pytest.approx([own, own], rel=1e-5)
    )


def test_only_what_the_hidden_attribute_can_offset_is_linear():
    def linear(value):
        text = COMMON + f"param own[product] = 0.1\npayoff = buy * ({value}) + eps[buy]"
        model = ddclang.parse(text)
        data = model.simulate(periods=30)
        fit = model.estimate(data, method="gmm", fix=["own[1]"])
        assert_recovers(fit, model.parameters, {**model.parameters, "alpha": 2})
        return [name for name in fit.details["linear"] if name not in ("own[3]", "own[4]")]

    rest = "base + taste * quality + own[product] - 2 * xi"
    dummies = ["own[2]", "own[5]", "own[6]"]
    assert linear(f"{rest} - alpha * price") == ["base", "taste", "alpha", *dummies]
    assert linear(f"{rest} - price^alpha") == ["base", "taste", *dummies]


def test_to_stop_is_to_own_for_ever():
    value = "payoff = buy * (base + quality + xi - alpha * price + {}) + eps[buy]\n"
    stops = COMMON + value.format("0.5772156649 * beta / (1 - beta)") + "stop when buy"
    owns = COMMON + value.format(0) + "state owns in {0, 1}\ninitial owns = 0\n"
    owns += "next owns = max(owns, buy)\nrequire not (owns and buy)"
    assert shares(stops) == pytest.approx(shares(owns), rel=1e-7)
    assert np.abs(shares(stops) / shares(stops, beta=0) - 1).min() > 0.01


@pytest.mark.parametrize("beta", [0, 0.5])
def test_shares_are_matched_from_a_start_at_which_all_buy_at_once(beta):
    model = ddclang.parse(LOGIT + "stop when buy").set(beta=beta, base=0)
    data = model.simulate(periods=20)
    fits = [model.set(base=base).estimate(data, method="gmm") for base in (0, 12)]
    assert fits[1].estimates == pytest.approx(fits[0].estimates, abs=1e-6)


def test_the_unit_of_utility_and_the_order_of_states_do_not_matter():
    scaled = DURABLE.replace("payoff = (", "payoff = 3 * (").replace("gumbel()", "gumbel(0, 3)")
    scaled = "state age in 0..1\nnext age ~ bernoulli(0.5 * (1 - buy))\ninitial age = 1\n" + scaled
    assert shares(scaled) == pytest.approx(shares(DURABLE), rel=1e-7)


def test_a_static_policy_is_a_logit_in_the_inclusive_value():
    model = ddclang.parse(LOGIT).set(beta=0)
    table = model.solve().to_frame()
    assert table["P(buy=1)"].to_numpy() == pytest.approx(1 / (1 + np.exp(-0.4 - table["offer"])))


def test_short_grids_and_failures_are_reported():
    narrow = DURABLE.replace("grid(-0.5, 2, 6)", "grid(0, 0.5, 3)").replace("(7)", "(0, 1, 3)")
    first, second = ddclang.parse(narrow).solve().warnings
    assert "past the ends of `held`" in first and "expect `offer` to be past" in second
    assert not ddclang.parse(DURABLE).solve(max_iterations=2).converged
    model = ddclang.parse(LOGIT + "stop when buy")
    data = model.simulate(periods=6).assign(share=0.1)  # more buyers than there are consumers
    with pytest.raises(ddclang.NotSolved, match="gives the data's shares"):
        model.estimate(data, method="gmm", instruments="quality, cost")


def test_the_commands(tmp_path):
    (path := tmp_path / "logit.ddc").write_text(LOGIT)
    data, fit = tmp_path / "shares.csv", tmp_path / "fit.json"
    assert "720 rows of 6 products" in ddc("simulate", path, "--out", data).out
    assert "Hansen's test" in ddc("estimate", path, data, "--method", "gmm", "--out", fit).out
    found = ddc("elasticities", path, "--estimates", fit, "--json").json
    assert len(found["elasticities"]) == 12 and len(found["cost_of_living"]) == 120
    study = ddc("montecarlo", path, "--reps", 2, "--periods", 9).out
    assert "2 panels of market shares over 9 periods" in study
    assert "gmm" in ddc("compare", path, data).out


def test_an_attribute_that_only_says_what_is_on_sale_has_no_elasticity():
    text = LOGIT.replace("when buy", "when buy where out") + "attribute out = product < t"
    with pytest.raises(ddclang.OptionError, match="`out` is no attribute that consumers value"):
        ddclang.parse(text).elasticities(attribute="out")


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda d: d.assign(share=d.share * 1000), {}, "shares sum to"),
        (lambda d: d.assign(share=d.share.mask(d.index == 7, 0)), {}, "row 7: the share is"),
        (lambda d: d.assign(price=d.price.mask(d.index == 7)), {}, "does not have it on sale"),
        (lambda d: d.assign(cost=d.cost.mask(d.index == 7)), {}, "row 7: `cost` is missing"),
        (lambda d: d[d.t != 3], {}, "rows 6, 7, .* nothing on sale in the next period"),
        (lambda d: d[d.t < 4], {}, "beliefs are fitted to 4 or more"),
        (lambda d: d, {"instruments": "cost"}, "too few for 4 parameters"),
        (lambda d: d, {"instruments": "xi"}, "`xi` is hidden"),
        (lambda d: d, {"instruments": "wage"}, "wage"),
        (lambda d: d, {"se": "bootstrap"}, "no `bootstrap` standard errors"),
        (lambda d: d, {"weights": "cost"}, "`weights` has no effect"),
        (lambda d: d, {"degree": 2}, "`degree` has no effect"),
    ],
)
def test_bad_data_and_options(change, options, words):
    with pytest.raises(ddclang.Error, match=words):
        ddclang.parse(DURABLE).estimate(change(logit()[1]), method="gmm", **options)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("initial held = 0", "", "do not show where `held` starts"),
        ("discount beta", "discount beta * (held < 1)", "discount factor cannot use a state"),
        ("products 6", "products 6\naction rest in {0, 1}", "do not show `rest`"),
        ("alpha * price", "alpha * log(price - 9)", "not a number for the product `1`"),
    ],
)
def test_models_that_shares_cannot_serve(old, new, words):
    with pytest.raises(ddclang.ModelError, match=words):
        ddclang.parse(DURABLE.replace(old, new)).check()


def test_simulating_on_a_short_grid_warns(tmp_path):
    (file := tmp_path / "short.ddc").write_text(DURABLE.replace("-0.5, 2, 6", "0, 0.2, 3"))
    with pytest.warns(UserWarning, match="past the ends of `held`") as caught:
        ddclang.load(file).simulate(periods=8)
    assert caught[0].filename == __file__
    run = ddc("simulate", file, "--periods", "8")
    assert run.status == 0 and run.err.startswith("warning: ") and "`held`" in run.err


def test_a_stray_time_is_refused_before_its_periods_are_laid_out():
    model = ddclang.parse(LOGIT)
    frame = model.simulate(periods=5)
    frame.loc[3, "t"] = 30_000_000
    with pytest.raises(ddclang.DataError, match=r"row 3: .*30,000,000 periods.*past the limit"):
        model.estimate(frame, "gmm")
