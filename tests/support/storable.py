"""A small model of storable goods, and its likelihood by brute force."""

from itertools import product

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm

TINY = """
products {a, b, c}
const size[product] = [1, 1, 2]
const level = 0.5
param alpha = 1.5
param xi[product] = [0.5, 0, 1]
const gamma = 1
param storage = 0.2
attribute price ~ normal(level * size[product] + 0.5 * prev(price), 0.4)
hidden state stock in 0..3
action pack in 0..2
hidden action use in 0..1
shock eps[pack, use] ~ gumbel()
inclusive one in grid(3) when pack == 1 where size[product] == 1
inclusive two in grid(4) when pack == 2 where size[product] == 2
let left = stock + pack - use
require left in 0..3
payoff = gamma * use - storage * left^2 + (if pack > 0 then xi[product] - alpha * price else 0)
    + eps[pack, use]
next stock = left
discount 0.9
"""
SIZES = (0, 1, 1, 2)  # of nothing, and of each product
PRICES = ["price_a", "price_b", "price_c"]


def _cells(points, mean, sd):
    return np.diff(norm.cdf([-np.inf, *(points[1:] + points[:-1]) / 2, np.inf], mean, sd))


def brute_loglik(frame, alpha, xi, storage, prices=None):
    """For one market: each product and use is an alternative, and the filter is a loop."""
    prices = frame.groupby("t")[PRICES].first().to_numpy() if prices is None else prices
    worth = np.array(xi) - alpha * prices
    w = np.column_stack([logsumexp(worth[:, :2], axis=1), worth[:, 2]])
    ends = w.mean(axis=0) + 2.5 * w.std(axis=0) * np.array([[-1], [1]])
    grids = [np.linspace(*ends[:, 0], 3), np.linspace(*ends[:, 1], 4)]
    x = np.column_stack([np.ones(len(w) - 1), w[:-1]])
    slopes = np.linalg.lstsq(x, w[1:])[0]
    cov = np.cov((w[1:] - x @ slopes).T, bias=True)

    def beliefs(now):
        mean, lean = np.array([1, *now]) @ slopes, cov[0, 1] / cov[0, 0]
        spread = np.sqrt(cov[1, 1] - lean * cov[0, 1])
        given = [_cells(grids[1], mean[1] + lean * (g - mean[0]), spread) for g in grids[0]]
        return (_cells(grids[0], mean[0], np.sqrt(cov[0, 0]))[:, None] * given).ravel()

    def choose(gains, sizes, ahead):
        """Return the values, and the chances by (stock, option, next stock)."""
        v = np.full((4, len(sizes), 4), -np.inf)
        for stock, k, use in product(range(4), range(len(sizes)), range(2)):
            if 0 <= (left := stock + sizes[k] - use) <= 3:
                v[stock, k, left] = gains[k] + use - storage * left**2 + 0.9 * ahead[left]
        total = np.logaddexp.reduce(v.reshape(4, -1), axis=1)
        return total, np.exp(v - total[:, None, None])

    points = list(product(*grids))
    moves, values = np.array([beliefs(point) for point in points]), np.zeros((12, 4))
    for _ in range(250):
        found = [choose([0, *p], (0, 1, 2), e) for p, e in zip(points, moves @ values, strict=True)]
        values = np.array([value for value, _ in found])
    chain = np.einsum("gh,gskl->gshl", moves, [chance for _, chance in found]).reshape(48, 48)
    start = np.linalg.matrix_power(chain, 2000)[0].reshape(12, 4).sum(axis=0)
    steps = [choose([0, *worth[t]], SIZES, beliefs(w[t]) @ values)[1] for t in range(len(w))]
    total = 0.0
    for _, rows in frame.groupby("id"):
        bought, mass = dict(zip(rows["t"], rows["product"].fillna("-"), strict=True)), start
        for t in range(min(bought), max(bought) + 1):
            step = steps[t - 1]
            mass = mass @ (step[:, "-abc".index(bought[t])] if t in bought else step.sum(axis=1))
        total += np.log(mass.sum())
    return total
