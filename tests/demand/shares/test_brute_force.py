"""A tiny durable market, against plain loops that share no code with the package."""

from functools import cache

import numpy as np
import pytest
from scipy.special import logsumexp

import ddclang

TEXT = """
param base = 0.4
param spread = 0.2
param alpha = 1.5
products 3
attribute quality ~ normal(1 + 0.1 * t, 0.3)
hidden attribute xi ~ normal(0, 0.1)
attribute price ~ normal(2 + xi - 0.05 * t, 0.2)
attribute stocked = product > 1 or t != 3
hidden trait fussy in {0, 1}
initial fussy ~ bernoulli(0.3)
state held in grid(0, 1.8, 4)
action buy in {0, 1}
shock eps[buy] ~ gumbel()
noise broken ~ bernoulli(0.1)
inclusive offer in grid(5) when buy where stocked
let flow = base + (0.2 + spread * fussy) * quality + xi
payoff = (if buy then flow - alpha * price + 0.3 * held else held) + eps[buy]
next held = (1 - broken) * (if buy then flow else 0.9 * held)
initial held = 0.3
discount 0.7
"""
BETA, PERIODS, HELD, TYPES = 0.7, 6, np.linspace(0, 1.8, 4), {0: 0.7, 1: 0.3}
NODES = np.linspace(-7, 7, 2801)
MASSES = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()


@cache
def market():
    model = ddclang.parse(TEXT)
    data = model.simulate(periods=PERIODS, seed=3, latent=True)
    tables = data.pivot(index="t", columns="product")
    return model, data, {name: tables[name].to_numpy() for name in ("quality", "xi", "price")}


def near(x):
    return np.array([np.interp(x, HELD, row) for row in np.eye(len(HELD))])


def after(x):
    return 0.9 * near(x) + 0.1 * near(0)


KEPT = np.array([after(0.9 * held) for held in HELD])


def offers(fussy, price):
    """Return each product's payoff and next holding. One that is not on sale is worth -inf."""
    tables = market()[2]
    flow = np.nan_to_num(0.4 + (0.2 + 0.2 * fussy) * tables["quality"] + tables["xi"])
    reached = np.array([[after(x) for x in row] for row in flow])
    return np.nan_to_num(flow - 1.5 * price, nan=-np.inf), reached


def action_values(later, inclusive):
    return np.array([HELD + BETA * KEPT @ later, 0.3 * HELD + inclusive]) + np.euler_gamma


def expectations(fussy, price):
    """Return next period's expected value by (period, holding), by plain iteration."""
    payoff, reached = offers(fussy, price)
    inclusive, values = logsumexp(payoff, axis=1), np.zeros((5, len(HELD)))
    for _ in range(60):
        slope, intercept = np.polyfit(inclusive[:-1], inclusive[1:], 1)
        spread = np.std(inclusive[1:] - slope * inclusive[:-1])
        grid = inclusive.mean() + 4 * inclusive.std() * np.linspace(-1, 1, 5)
        draws = intercept + slope * np.append(grid, inclusive)[:, None] + spread * NODES
        later = np.array([np.interp(draws, grid, column) @ MASSES for column in values.T]).T
        values = np.array([np.logaddexp(*action_values(later[k], grid[k])) for k in range(5)])
        inclusive = logsumexp(payoff + BETA * (reached @ later[5:, :, None])[..., 0], axis=1)
    return later[5:]


def history(price, expected):
    """Return the shares by (period, product), and the mean value in each period."""
    shares, worth = np.zeros_like(price), np.zeros(PERIODS)
    for fussy, weight in TYPES.items():
        (payoff, reached), mass = offers(fussy, price), weight * near(0.3)
        for t, later in enumerate(expected[fussy]):
            products = payoff[t] + BETA * reached[t] @ later
            wait, buy = action_values(later, logsumexp(products))
            buyers = mass / (1 + np.exp(wait - buy))
            sold = buyers.sum() * np.exp(products - logsumexp(products))
            shares[t] += sold
            worth[t] += mass @ np.logaddexp(wait, buy)
            mass = (mass - buyers) @ KEPT + sold @ reached[t]
    return shares, worth


@cache
def baseline():
    price = market()[2]["price"]
    expected = [expectations(fussy, price) for fussy in TYPES]
    return price, expected, *history(price, expected)


def test_simulated_shares():
    shares = baseline()[2]
    assert shares[2, 0] == 0 and len(market()[1]) == shares.size - 1
    assert market()[1]["share"].to_numpy() == pytest.approx(shares[shares > 0], rel=1e-5)


@pytest.mark.parametrize("changed", ["2", "all"])
@pytest.mark.parametrize("change", ["temporary", "permanent"])
def test_elasticities_from_the_shares_alone(changed, change):
    price, expected, shares, _ = baseline()
    raised = np.array([changed == "all", True, changed == "all"])
    time = np.arange(PERIODS)[:, None]
    holds, ends = time >= 3 if change == "permanent" else time == 3, []
    for rise in (1e-3, -1e-3):
        believed = expected
        if change == "permanent":
            new = [expectations(fussy, price * (1 + rise * raised)) for fussy in TYPES]
            believed = np.where(holds, new, expected)
        ends.append(history(price * (1 + rise * raised * holds), believed)[0])
    slopes = (ends[0] - ends[1]) / 2e-3
    found = {tuple(row[:4]): row[4] for row in measured().to_frame().to_numpy()}
    for name, group in (
        {"all": raised} if changed == "all" else {"2": raised, "others": ~raised}
    ).items():
        short = slopes[3, group].sum() / shares[3, group].sum()
        long = slopes[:, group].sum() / (shares * holds)[:, group].sum()
        assert found[changed, name, change, "short run"] == pytest.approx(short, abs=1e-4)
        assert found[changed, name, change, "long run"] == pytest.approx(long, abs=1e-4)


@cache
def measured():
    model, data, _ = market()
    return model.elasticities(data.drop(columns="xi"), product=2, base_period=4)


def test_the_cost_of_living():
    worth = (1 - BETA) * baseline()[3] / 1.5
    assert measured().cost_of_living == pytest.approx(worth[0] - worth, abs=1e-5)


LINES = """
stat sales = mean(buy) by t
stat revenue = mean(buy * price)
stat paid = mean(price) where buy by product
stat owned = sd(held) by fussy
stat upgrade = cov(held, xi) where buy and t > 1
scenario taxed { alpha = 1.2 * alpha }
"""


def consumers(price):
    """Return a row for all that a consumer can be and do, and the value in the first period."""
    rows, value, tables = [], 0, market()[2]
    for fussy, weight in TYPES.items():
        (payoff, reached), mass = offers(fussy, price), weight * near(0.3)
        for t, later in enumerate(expectations(fussy, price)):
            products = payoff[t] + BETA * reached[t] @ later
            wait, buy = action_values(later, logsumexp(products))
            value += mass @ np.logaddexp(wait, buy) if t == 0 else 0
            buyers, picks = mass / (1 + np.exp(wait - buy)), np.exp(products - logsumexp(products))
            for h, held in enumerate(HELD):
                rows.append((mass[h] - buyers[h], fussy, held, t + 1, 0, 0, 0))
                for j in np.flatnonzero(picks):
                    own = j + 1, tables["price"][t, j], tables["xi"][t, j]
                    rows.append((buyers[h] * picks[j], fussy, held, t + 1, *own))
            mass = (mass - buyers) @ KEPT + buyers.sum() * picks @ reached[t]
    return np.array(rows).T, value


@pytest.mark.parametrize("source", ["the shares alone", "the attributes' rules"])
def test_a_counterfactual(source, monkeypatch):
    """A scenario keeps the hidden attribute, so it must not match the data's shares again."""
    model = ddclang.parse(TEXT + LINES)
    if source == "the shares alone":
        result = model.with_data(market()[1].drop(columns="xi")).counterfactual()
    else:
        monkeypatch.setattr("ddclang_numpy.demand.shares.history.PERIODS", PERIODS)
        result = model.counterfactual(seed=3)
    for name, rise in ("baseline", 1), ("taxed", 1.2):
        (mass, fussy, held, t, product, price, xi), value = consumers(rise * market()[2]["price"])
        found, late = result.scenarios[name], (product > 0) & (t > 1)
        sales = [np.average(product > 0, weights=mass * (t == k + 1)) for k in range(PERIODS)]
        paid = [np.average(price, weights=mass * (product == j)) for j in (1, 2, 3)]
        owned = [np.cov(held, aweights=mass * (fussy == k), bias=True) ** 0.5 for k in TYPES]
        upgrade = np.cov(held, xi, aweights=mass * late, bias=True)[0, 1]
        assert list(found["sales"].values()) == pytest.approx(sales, rel=1e-5)
        assert list(found["paid"].values()) == pytest.approx(paid, rel=1e-5)
        assert list(found["owned"].values()) == pytest.approx(owned, rel=1e-5)
        assert found["revenue"] == pytest.approx(np.average(price, weights=mass), rel=1e-5)
        assert found["upgrade"] == pytest.approx(upgrade, rel=1e-4)
        assert result.values[name] == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("stat s = mean(price)", "counts consumers who buy none"),
        ("stat s = mean(lifetime(buy))", "follow no single consumer"),
        ("stat s = mean(prev(held))", "follow no single consumer"),
        ("stat s = mean(payoff)", "cannot use a shock"),
        ("stat s = mean(next(held))", "cannot use a shock"),
        ("stat s = mean(price) where buy by product", "names of their own"),
    ],
)
def test_a_statistic_that_shares_do_not_give_is_refused(line, message):
    text = TEXT.replace("product > 1 or t != 3", "t > 0") + line
    data = market()[1].drop(columns="xi").replace({"product": {1: "a", 2: "b", 3: "c"}})
    with pytest.raises(ddclang.ModelError, match=message):
        ddclang.parse(text).with_data(data).counterfactual()


def test_a_statistic_by_product_has_the_datas_own_numbers():
    text = TEXT.replace("product > 1 or t != 3", "t > 0")
    text += "stat paid = mean(price) where buy by product\n"
    text += "stat one = mean(price) where buy and product == 7"
    data = market()[1].drop(columns="xi").replace({"product": {1: 30, 2: 7, 3: 101}}).dropna()
    paid = (data.price * data.share).groupby(data["product"]).sum()
    paid /= data.groupby("product").share.sum()
    found = ddclang.parse(text).with_data(data).counterfactual().scenarios["baseline"]
    assert found["paid"] == pytest.approx(paid.rename(str).to_dict(), rel=1e-8)
    assert found["one"] == pytest.approx(paid[7], rel=1e-8)


def test_withdrawing_a_product_from_static_demand_has_the_logits_closed_form():
    model = ddclang.parse("""
    param alpha = 1
    const withdrawn = 0
    products 3
    attribute price ~ normal(2, 0.2)
    hidden attribute xi ~ normal(0, 0.3)
    action buy in {0, 1}
    shock eps[buy] ~ gumbel()
    inclusive offer in grid(5) when buy where product != withdrawn
    payoff = (if buy then xi - alpha * price else 0) + eps[buy]
    discount 0
    stat sales = mean(buy)
    scenario fewer { withdrawn = 2 }
    """)
    data = model.simulate(periods=4, markets=2)
    shares = data["share"].to_numpy().reshape(-1, 3)
    fitted = model.set(alpha=3).with_data(data)  # the hidden attribute makes up for any weight
    result = fitted.counterfactual()
    sales = (shares[:, 0] + shares[:, 2]) / (1 - shares[:, 1])
    assert result.scenarios["baseline"]["sales"] == pytest.approx(shares.sum(axis=1).mean())
    assert result.scenarios["fewer"]["sales"] == pytest.approx(sales.mean())
    assert result.value_changes["fewer"] == pytest.approx(np.log(1 - shares[:, 1]).mean())
    with pytest.raises(ddclang.ModelError, match="its `xi` is unknown"):
        fitted.counterfactual(set={"withdrawn": 1})
    with pytest.raises(ddclang.OptionError, match="shares are exact"):
        fitted.counterfactual(simulate=True)
