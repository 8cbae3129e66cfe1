"""A nested logit, solved by integrating its shocks' joint distribution, and simulated by hand."""

import numpy as np
import pandas as pd

TEXT = """
param fare = 0.6
param wear = 0.5
param habit = 0.8
param lam = 0.5 in (0, 1]
const sigma = 1

state  age in 0..4
state  price in {0, 1, 2}
shock  eps[mode] ~ nested_gumbel([1, 2, 1, 2], [lam, 0.7])
action mode in {bus, car, train, renew}

require mode != train or price > 0
require mode != car or age < 4
payoff = match mode {
    bus: -fare * price, car: habit - wear * age, train: 0.3 * price - fare, renew: -1
  } + sigma * eps[mode]
next age = match mode { car: min(age + 1, 4), renew: 0, else: age }
next price ~ markov([[0.6, 0.3, 0.1], [0.2, 0.6, 0.2], [0.1, 0.3, 0.6]])
discount 0.8
"""
TRUTH = {"fare": 0.6, "wear": 0.5, "habit": 0.8, "lam": 0.5}
MODES = np.array(["bus", "car", "train", "renew"])
PRICES = np.array([[0.6, 0.3, 0.1], [0.2, 0.6, 0.2], [0.1, 0.3, 0.6]])
_LEVELS = np.linspace(-8, 32, 801)


def joint_cdf(x, lam):
    """Return P(ε ≤ x), with the modes along the first axis."""
    transit = (np.exp(-x[0] / lam) + np.exp(-x[2] / lam)) ** lam
    driving = (np.exp(-x[1] / 0.7) + np.exp(-x[3] / 0.7)) ** 0.7
    return np.exp(-transit - driving)


def by_integration(values, lam, sigma):
    """Return E max and each mode's chance, from the density that it is the best at each level."""
    values = np.maximum(values, -40 * sigma)  # which is as good as barred
    top = values.max(axis=0)
    x = _LEVELS + ((top - values) / sigma)[..., None]
    nudges = 1e-20j * np.eye(4).reshape(4, 4, *[1] * (x.ndim - 1))
    density = np.array([joint_cdf(x + nudge, lam).imag / 1e-20 for nudge in nudges])
    mass = density * (_LEVELS[1] - _LEVELS[0])
    return top + sigma * (mass.sum(axis=0) @ _LEVELS), mass.sum(axis=-1)


def solved(lam=0.5, sigma=1.0, horizon=None, bias=1.0):
    """Return the first period's value by (age, price), and the chances by (mode, age, price).

    A sophisticated agent's `bias` needs a horizon.
    """
    age, price = np.indices((5, 3))
    payoff = np.array([-0.6 * price, 0.8 - 0.5 * age, 0.3 * price - 0.6, -1 + 0 * age])
    payoff[2][price == 0] = -np.inf
    payoff[1][age == 4] = -np.inf
    later_age = np.array([age, np.minimum(age + 1, 4), age, 0 * age])
    moves = np.eye(5)[later_age][..., None] * PRICES[price][..., None, :]
    value = np.zeros((5, 3))
    for _ in range(horizon or 8):
        future = 0.8 * np.tensordot(moves, value, 2)
        best, chances = by_integration(payoff + bias * future, lam, sigma)
        if horizon:
            value = best + (1 - bias) * (chances * future).sum(axis=0)
        else:  # a Newton step
            chain = (chances[..., None, None] * moves).sum(axis=0).reshape(15, 15)
            step = np.linalg.solve(np.eye(15) - 0.8 * chain, (best - value).ravel())
            value = value + step.reshape(5, 3)
    return value, chances


def panel(agents, periods, seed):
    generator = np.random.default_rng(seed)
    _, chances = solved()
    age, price = generator.integers(5, size=agents), generator.integers(3, size=agents)
    frames = []
    for period in range(1, periods + 1):
        mode = (chances[:3, age, price].cumsum(axis=0) < generator.random(agents)).sum(axis=0)
        columns = {"id": np.arange(agents), "t": period, "age": age, "price": price}
        frames.append(pd.DataFrame({**columns, "mode": MODES[mode]}))
        age = np.choose(mode, [age, age + 1, age, 0 * age])
        price = (generator.random(agents) > PRICES[price, :2].cumsum(axis=1).T).sum(axis=0)
    return pd.concat(frames).sort_values(["id", "t"], ignore_index=True)
