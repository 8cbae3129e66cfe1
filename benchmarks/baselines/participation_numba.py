"""The participation model alone: a Numba likelihood on every core, under SciPy's BFGS.

Choices depend only on D_t(z) = V_t(z, last = 1) - V_t(z, last = 0). For a person with the index u
and the taste a, the log odds of work at last = 0 are x, and

    x_t(z) = u + b_z z + β Σ_j w_j(z) D_{t+1}(z_j)
    D_t(z) = log(1 + exp(x_t(z) + a)) - log(1 + exp(x_t(z)))

w(z) is the normal density of the move at the grid's points z_j, scaled to sum to one. It serves the
grid's own points and the data's z alike. Each person is solved at each Gauss-Hermite node of the
taste, and one pass back through those steps gives the exact gradient, whatever its length.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from scipy.optimize import minimize

PERIODS, POINTS, NODES, BETA = 10, 21, 15, 0.9
GRID = np.linspace(-3, 3, POINTS)
DRAWS, WEIGHTS = np.polynomial.hermite_e.hermegauss(NODES)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
LOGGED = [-3, -1]  # sigma and sz are searched in logs
_BLOCK = 50  # people who share one thread's working arrays


@numba.njit(cache=True, fastmath=True)
def _move(z: float, rho: float, sz: float, out: Any) -> None:
    """Fill `out` with β w(z), and its derivatives by rho and by sz: (3, point)."""
    total = mean_rho = mean_sz = 0.0
    for j in range(POINTS):
        shock = (GRID[j] - rho * z) / sz
        out[0, j] = np.exp(-0.5 * min(shock * shock, 1000.0))
        out[1, j] = shock * z / sz
        out[2, j] = shock * shock / sz
        total += out[0, j]
        mean_rho += out[0, j] * out[1, j]
        mean_sz += out[0, j] * out[2, j]
    for j in range(POINTS):
        out[0, j] *= BETA / total
        out[1, j] = out[0, j] * (out[1, j] - mean_rho / total)
        out[2, j] = out[0, j] * (out[2, j] - mean_sz / total)


@numba.njit(cache=True, fastmath=True)
def _solve(flow: Any, habit: Any, moves: Any, gap: Any, low: Any, high: Any) -> None:
    """Fill in D, and the chances of work at last = 0 and 1, by (period, node, point)."""
    for t in range(PERIODS - 1, 0, -1):
        for k in range(NODES):
            for j in range(POINTS):
                x = flow[j]
                for to in range(POINTS):
                    x += moves[j, 0, to] * gap[t + 1, k, to]
                odds = np.exp(min(x, 300.0))
                home_low = 1 / (1 + odds)
                home_high = 1 / (1 + odds * habit[k])
                gap[t, k, j] = np.log(home_low / home_high)
                low[t, k, j] = 1 - home_low
                high[t, k, j] = 1 - home_high


@numba.njit(cache=True, fastmath=True, parallel=True)
def _choices(index: Any, z: Any, last: Any, work: Any, rest: Any) -> Any:
    """Return by person the log-likelihood and its slope in u, and by block its slopes in `rest`."""
    b_z, mu, sigma, rho, sz = rest
    taste = mu + sigma * DRAWS
    habit = np.exp(taste)
    moves = np.empty((POINTS, 3, POINTS))
    for j in range(POINTS):
        _move(GRID[j], rho, sz, moves[j])
    people = len(index)
    blocks = -(-people // _BLOCK)
    logs = np.empty(people)
    by_index = np.zeros(people)
    by_rest = np.zeros((blocks, 5))
    for block in numba.prange(blocks):
        gap = np.zeros((PERIODS + 1, NODES, POINTS))
        low = np.zeros((PERIODS, NODES, POINTS))
        high = np.zeros((PERIODS, NODES, POINTS))
        row_moves = np.empty((PERIODS, 3, POINTS))
        residual = np.empty((NODES, PERIODS))
        posterior = np.empty(NODES)
        by_gap = np.empty(POINTS)  # the slope in D_t, and then in D_{t+1}
        by_odds = np.empty(POINTS)
        by_moves = np.zeros((POINTS, POINTS))
        for i in range(block * _BLOCK, min((block + 1) * _BLOCK, people)):
            _solve(index[i] + b_z * GRID, habit, moves, gap, low, high)
            for t in range(PERIODS):
                _move(z[i, t], rho, sz, row_moves[t])
            for k in range(NODES):
                posterior[k] = WEIGHTS[k]
                for t in range(PERIODS):
                    x = index[i] + b_z * z[i, t] + taste[k] * last[i, t]
                    for j in range(POINTS):
                        x += row_moves[t, 0, j] * gap[t + 1, k, j]
                    sign = 2 * work[i, t] - 1
                    chance = 1 / (1 + np.exp(min(-sign * x, 60.0)))
                    posterior[k] *= chance
                    residual[k, t] = sign * (1 - chance)
            likelihood = posterior.sum()
            logs[i] = np.log(likelihood)

            of_index = of_b_z = of_rho = of_sz = 0.0
            for k in range(NODES):
                of_taste = 0.0
                by_gap[:] = 0.0
                for t in range(PERIODS):
                    slope = residual[k, t] * posterior[k] / likelihood
                    of_index += slope
                    of_b_z += slope * z[i, t]
                    of_taste += slope * last[i, t]
                    for j in range(POINTS):
                        by_odds[j] = by_gap[j] * (high[t, k, j] - low[t, k, j])
                        of_index += by_odds[j]
                        of_b_z += by_odds[j] * GRID[j]
                        of_taste += by_gap[j] * high[t, k, j]
                        of_rho += slope * row_moves[t, 1, j] * gap[t + 1, k, j]
                        of_sz += slope * row_moves[t, 2, j] * gap[t + 1, k, j]
                        by_gap[j] = slope * row_moves[t, 0, j]
                    if 0 < t < PERIODS - 1:
                        for j in range(POINTS):
                            for to in range(POINTS):
                                by_gap[to] += by_odds[j] * moves[j, 0, to]
                                by_moves[j, to] += by_odds[j] * gap[t + 1, k, to]
                by_rest[block, 1] += of_taste
                by_rest[block, 2] += of_taste * DRAWS[k]
            by_index[i] = of_index
            by_rest[block, 0] += of_b_z
            by_rest[block, 3] += of_rho
            by_rest[block, 4] += of_sz
        by_rest[block, 3] += (by_moves * moves[:, 1]).sum()
        by_rest[block, 4] += (by_moves * moves[:, 2]).sum()
    return logs, by_index, by_rest


class Likelihood:
    """Of a balanced panel in order of person and period. θ is in the order of the model's file."""

    def __init__(self, panel: Any) -> None:
        people = panel.iloc[::PERIODS]
        dummies = [people[f"d{k}"] for k in range(1, 13)]
        traits = [np.ones(len(people)), people["income"], people["age"] - 24, *dummies]
        self.traits = np.column_stack(traits)
        self.z, self.last, self.work = (
            np.array(panel[name], dtype=float).reshape(-1, PERIODS)
            for name in ("z", "last", "work")
        )

    def __call__(self, theta: Any) -> tuple[float, Any]:
        """Return the log-likelihood of the choices and the moves, and its gradient."""
        effects, rest = theta[:-5], tuple(theta[-5:])
        logs, by_index, by_rest = _choices(
            self.traits @ effects, self.z, self.last, self.work, rest
        )
        gradient = np.concatenate([by_index @ self.traits, by_rest.sum(axis=0)])
        rho, sz = theta[-2:]
        before = self.z[:, :-1]
        shocks = (self.z[:, 1:] - rho * before) / sz
        moves = -0.5 * np.sum(shocks**2) - shocks.size * np.log(sz * np.sqrt(2 * np.pi))
        gradient[-2] += np.sum(shocks * before) / sz
        gradient[-1] += np.sum(shocks**2 - 1) / sz
        return logs.sum() + moves, gradient


def estimate(panel: Any, start: Any) -> tuple[Any, float, int]:
    """Return the estimates, the log-likelihood and the number of evaluations."""
    likelihood = Likelihood(panel)
    people = len(likelihood.z)

    def natural(x: Any) -> Any:
        theta = x.copy()
        theta[LOGGED] = np.exp(x[LOGGED])
        return theta

    def loss(x: Any) -> tuple[float, Any]:
        theta = natural(x)
        value, gradient = likelihood(theta)
        gradient[LOGGED] *= theta[LOGGED]
        return -value / people, -gradient / people

    first = np.array(start, dtype=float)
    first[LOGGED] = np.log(first[LOGGED])
    found = minimize(loss, first, jac=True, method="BFGS")
    assert found.success, found.message
    return natural(found.x), -found.fun * people, found.nfev
