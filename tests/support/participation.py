"""The model of `benchmarks/models/participation.ddc`, solved and simulated with no use of ddclang.

For a person with the index u of the traits and the random coefficient a,

    v_t(z, last, work) = work (u + b_z z + a last) + β E[V_{t+1}(ρ z + sz e, work)],    e ~ N(0, 1)
    V_t(z, last)       = γ + log Σ_work exp v_t(z, last, work),                         V_11 = 0

V is a Chebyshev polynomial in z, and the expectation is by Gauss-Hermite. V is analytic, so the
error is near that of rounding. Nothing is put on a grid: z and a are drawn continuously.
"""

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev, hermite_e
from scipy.special import expit, log_expit, logsumexp

PERIODS = 10
BETA = 0.9
DUMMIES = [f"d{k}" for k in range(1, 13)]
_EFFECTS = [0.3, -0.2, 0.1, 0.4, -0.3, 0.2, -0.1, 0.5, -0.4, 0.15, -0.25, 0.35]
TRUTH = {
    "b0": 0.2,
    "b_income": -0.6,
    "b_age": 0.04,
    **{f"b{k}": effect for k, effect in enumerate(_EFFECTS, 1)},
    "b_z": -0.5,
    "mu": 1.0,
    "sigma": 0.5,
    "rho": 0.7,
    "sz": 0.5,
}
# Where fits begin: no effects, and the laws well away from the truth.
START = {**dict.fromkeys(TRUTH, 0.0), "mu": 0.5, "sigma": 0.3, "rho": 0.5, "sz": 0.4}

_REACH = 10.0  # the polynomials span this much either side of 0: 14 long-run standard deviations
_DEGREE = 47
_BATCH = 5000  # people who are solved at once


def normal_nodes(count):
    """Return Gauss-Hermite nodes and weights for a standard normal."""
    nodes, weights = hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def index_of(people, theta):
    """Return u for each row of a frame that has the traits."""
    index = (
        theta["b0"] + theta["b_income"] * people["income"] + theta["b_age"] * (people["age"] - 24)
    )
    for k, dummy in enumerate(DUMMIES, 1):
        index = index + theta[f"b{k}"] * people[dummy]
    return np.asarray(index, dtype=float)


def _basis(z):
    return chebyshev.chebvander(np.clip(z / _REACH, -1, 1), _DEGREE)


class Solved:
    """The problems of people with these indices and tastes, one of each for a person."""

    def __init__(self, index, taste, theta=TRUTH):
        self.index = np.asarray(index, dtype=float)
        self.taste = np.asarray(taste, dtype=float)
        self.b_z = theta["b_z"]
        z = _REACH * chebyshev.chebpts1(_DEGREE + 1)
        shocks, weights = normal_nodes(30)
        to_coefficients = np.linalg.inv(_basis(z))
        ahead = _basis(theta["rho"] * z[:, None] + theta["sz"] * shocks)
        expectation = np.einsum("q,jqc->jc", weights, ahead) @ to_coefficients  # of values at z
        flow = self.index[:, None] + self.b_z * z  # (person, z)
        value = np.zeros((2, *flow.shape))  # (last, person, z)
        self._continuation = {}  # by period, β E[V'] as coefficients: (work, person, degree)
        for t in range(PERIODS, 0, -1):
            home, work = continuation = BETA * value @ expectation.T
            self._continuation[t] = continuation @ to_coefficients.T
            working = [flow + work, flow + self.taste[:, None] + work]
            value = np.euler_gamma + np.logaddexp(home, working)

    def choice_values(self, t, z, last):
        """Return v for staying home and for working, at each person's own z and last."""
        home, work = (self._continuation[t] * _basis(np.asarray(z, dtype=float))).sum(axis=-1)
        return home, work + self.index + self.b_z * z + self.taste * last

    def value(self, t, z, last):
        return np.euler_gamma + np.logaddexp(*self.choice_values(t, z, last))

    def chance_of_work(self, t, z, last):
        home, work = self.choice_values(t, z, last)
        return expit(work - home)


def simulate(people, seed, theta=TRUTH):
    """Return a panel with a row for each person and period, in that order."""
    generator = np.random.default_rng(seed)
    traits = pd.DataFrame({"id": np.arange(1, people + 1)})
    traits["income"] = generator.lognormal(0, 0.6, people)
    traits["age"] = generator.uniform(18, 30, people)
    for dummy, share in zip(DUMMIES, np.linspace(0.2, 0.6, len(DUMMIES)), strict=True):
        traits[dummy] = (generator.random(people) < share).astype(np.int8)
    index = index_of(traits, theta)
    taste = generator.normal(theta["mu"], theta["sigma"], people)
    z = np.empty((people, PERIODS))
    z[:, 0] = generator.normal(0, 0.7, people)
    for t in range(1, PERIODS):
        z[:, t] = theta["rho"] * z[:, t - 1] + generator.normal(0, theta["sz"], people)
    work = np.zeros((people, 1 + PERIODS), dtype=np.int8)  # nobody worked in period 0
    for first in range(0, people, _BATCH):
        some = slice(first, first + _BATCH)
        solved = Solved(index[some], taste[some], theta)
        for t in range(1, PERIODS + 1):
            values = solved.choice_values(t, z[some, t - 1], work[some, t - 1])
            work[some, t] = np.argmax(values + generator.gumbel(size=np.shape(values)), axis=0)
    panel = traits.loc[traits.index.repeat(PERIODS)].reset_index(drop=True)
    panel.insert(1, "t", np.tile(np.arange(1, PERIODS + 1), people))
    return panel.assign(z=z.ravel(), last=work[:, :-1].ravel(), work=work[:, 1:].ravel())


def log_likelihood(panel, theta=TRUTH, nodes=40):
    """Return the log-likelihood of the choices, and that of the moves, of a simulated panel."""
    z, last, work = (
        panel[name].to_numpy(float).reshape(-1, PERIODS) for name in ("z", "last", "work")
    )
    index = index_of(panel.iloc[::PERIODS], theta)
    draws, weights = normal_nodes(nodes)
    logs = np.zeros((nodes, len(index)))
    for k, draw in enumerate(draws):
        solved = Solved(index, np.full(len(index), theta["mu"] + theta["sigma"] * draw), theta)
        for t in range(PERIODS):
            home, working = solved.choice_values(t + 1, z[:, t], last[:, t])
            logs[k] += log_expit((2 * work[:, t] - 1) * (working - home))
    choices = logsumexp(logs, axis=0, b=weights[:, None]).sum()
    shocks = (z[:, 1:] - theta["rho"] * z[:, :-1]) / theta["sz"]
    moves = np.sum(-0.5 * shocks**2 - np.log(theta["sz"] * np.sqrt(2 * np.pi)))
    return float(choices), float(moves)
