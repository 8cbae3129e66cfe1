"""Solve one of `benchmarks/models` by QuantEcon: `MODEL METHOD OUT`. Only `solve` is timed."""

from __future__ import annotations

import sys
import time
from typing import Any

import numpy as np
from quantecon.markov import DiscreteDP
from scipy import sparse
from scipy.stats import norm


def investment() -> tuple[Any, Any, Any]:
    """Return the payoffs by state and action, and each pair's next states and their chances."""
    z = np.linspace(-0.6, 0.6, 20)
    edges = np.concatenate([[-np.inf], (z[1:] + z[:-1]) / 2, [np.inf]])
    moves = np.diff(norm.cdf(edges, 0.9 * z[:, None], 0.1))
    capital, level, invest = np.ogrid[:5000, :20, :25]
    payoff = np.exp(z[level]) * np.sqrt(capital) - 0.2 * invest - 0.01 * invest**2
    following = np.minimum(capital - (capital + 199) // 200 + invest, 4999)
    columns = (20 * following[..., None] + np.arange(20)).astype(np.int32)
    columns, chances = np.broadcast_arrays(columns, moves[level])
    return payoff.reshape(-1, 25), columns.reshape(-1, 20), chances.reshape(-1, 20)


def stocks() -> tuple[Any, Any, Any]:
    x, y, a, b = np.ogrid[:400, :250, :5, :4]
    payoff = np.sqrt(x) + np.sqrt(y) + 0.01 * np.sqrt(x * y) - 0.1 * (a + b) ** 2
    columns = (250 * np.clip(x - 2 + a, 0, 399) + np.clip(y - 1 + b, 0, 249)).reshape(-1, 1)
    return payoff.reshape(-1, 20), columns, np.ones(columns.shape)


def main(name: str, method: str, out: str) -> None:
    payoff, columns, chances = {"investment": investment, "stocks": stocks}[name]()
    starts = np.arange(0, columns.size + 1, columns.shape[1])
    moves = sparse.csr_matrix(
        (chances.ravel(), columns.ravel(), starts), (payoff.size, len(payoff))
    )
    problem = DiscreteDP(payoff.ravel(), moves, 0.95, *np.indices(payoff.shape).reshape(2, -1))
    problem.solve("value_iteration", max_iter=1)  # compiles
    times = []
    while len(times) < 5 and sum(times) < 10:
        began = time.perf_counter()
        result = problem.solve(method, epsilon=1e-8, max_iter=10_000)
        times.append(time.perf_counter() - began)
    np.savez(out, seconds=np.median(times), answer=result.v)


if __name__ == "__main__":
    main(*sys.argv[1:])
