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
