"""An entry game with continuous demand, solved and simulated by hand on a very fine grid."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy import interpolate, special, stats

TEXT = """
param base = 0.3
param gain = 0.9
param rich = 0.5
param rivalry = 1.1
param entry = 1.4
param rho = 0.7 in (-1, 1)
param sigma = 0.5 in (0, inf)

players 3 symmetric
market trait income
market state z in grid(-2.5, 2.5, 9)
state last in {0, 1}
shock eps[a] ~ gumbel()
action a in {0, 1}

let size = base + gain * z + rich * income
payoff = a * (size - rivalry * sum(a over rivals) - entry * (1 - last)) + eps[a]
next last = a
next z ~ normal(rho * z, sigma)
discount 0.9
"""
INCOMES = (-0.83, 0.12, 1.37)
FINE = np.linspace(-5, 5, 101)
LINEUPS = np.array(list(product((0, 1), repeat=3)))  # (lineup, player)


@cache
def policy(income, horizon=None):
    """Return each period's log odds of being active, as a function of z by (lineup, player)."""
    moves = stats.norm.pdf(FINE, 0.7 * FINE[:, None], 0.5)
    moves /= moves.sum(axis=1, keepdims=True)
    rivals = LINEUPS.sum(axis=1, keepdims=True) - LINEUPS
    size = 0.3 + 0.9 * FINE[:, None, None, None] + 0.5 * income
    flow = LINEUPS * (size - 1.1 * rivals - 1.4 * (1 - LINEUPS[:, None]))  # (z, last, now, player)
    value = np.zeros((len(FINE), 8, 3))
    gap, found = np.zeros_like(value), []
    for _ in range(horizon or 150):
        worth = flow + 0.9 * np.tensordot(moves, value, 1)[:, None]
        for _ in range(60 if horizon else 1):
            own = special.expit(gap[:, :, None] * (2 * LINEUPS - 1))
            expected = worth * own.prod(axis=3, keepdims=True) / own
            idle, active = ((expected * (a == LINEUPS)).sum(axis=2) for a in (0, 1))
            gap = gap + 0.7 * (active - idle - gap)
        value = np.logaddexp(idle, active)
        found.append(gap)
    return [interpolate.CubicSpline(FINE, x) for x in (found[::-1] if horizon else found[-1:])]


def simulated(markets, periods, horizon=None, seed=0):
    """Return a panel, with each choice's true probability in `chance`."""
    rng, frames = np.random.default_rng(seed), []
    kind, z = np.arange(markets) % len(INCOMES), rng.normal(0, 0.7, markets)
    last = rng.integers(0, 2, (markets, 3))
    for t in range(1, periods + 1):
        gaps = np.array([policy(x, horizon)[t - 1 if horizon else 0](z) for x in INCOMES])
        active = special.expit(gaps[kind, np.arange(markets), last @ [4, 2, 1]])
        a = (rng.random(active.shape) < active).astype(int)
        common = {"id": np.arange(markets), "income": np.take(INCOMES, kind), "z": z}
        own = {"last": last.ravel(), "a": a.ravel(), "chance": abs(1 - a - active).ravel()}
        columns = {name: np.repeat(x, 3) for name, x in common.items()}
        frames.append(pd.DataFrame({**columns, "t": t, "player": [1, 2, 3] * markets, **own}))
        z, last = rng.normal(0.7 * z, 0.5), a
    return pd.concat(frames, ignore_index=True)
