"""Two-step MPEC for the bus model alone, with callbacks for IPOPT written out.

Values are relative to state 0, whose place holds the level. Keeping's advantage is linear in the
unknowns, so the exact sparse Jacobian and Hessian are fixed matrices times a vector.
"""

from __future__ import annotations

from typing import Any

import cyipopt
import numpy as np
from scipy import sparse
from scipy.special import expit


class Bus:
    def __init__(self, counts: Any, chances: Any, beta: float) -> None:
        bins = len(counts)
        self.kept, self.visits, states = counts[:, 0], counts.sum(axis=1), np.arange(bins)
        moves = np.zeros((bins, bins))
        for step, chance in enumerate(chances):
            moves[states, np.minimum(states + step, bins - 1)] += chance
        lead = beta * (moves - moves[0])
        lead[:, 0] = 0
        gap = np.column_stack([np.ones(bins), -0.001 * states, lead])
        own = np.column_stack([np.zeros((bins, 2)), np.eye(bins)])
        own[:, 2] = 1
        self.gap, self.own = sparse.csr_array(gap), sparse.csr_array(own)
        self.back = self.gap.T.tocsr()
        self.slots = np.nonzero((gap != 0) | (own != 0))
        self.parts = own[self.slots], gap[self.slots]
        self.pairs = np.nonzero(np.tril(np.abs(gap).T @ np.abs(gap)))
        self.products = self.back[self.pairs[0]] * self.back[self.pairs[1]]

    def objective(self, x: Any) -> float:
        gap = self.gap @ x
        return self.visits @ np.logaddexp(gap, 0) - self.kept @ gap

    def gradient(self, x: Any) -> Any:
        return self.back @ (self.visits * expit(self.gap @ x) - self.kept)

    def constraints(self, x: Any) -> Any:
        return self.own @ x - np.logaddexp(self.gap @ x, 0)

    def jacobianstructure(self) -> Any:
        return self.slots

    def jacobian(self, x: Any) -> Any:
        return self.parts[0] - expit(self.gap @ x)[self.slots[0]] * self.parts[1]

    def hessianstructure(self) -> Any:
        return self.pairs

    def hessian(self, x: Any, multipliers: Any, weight: float) -> Any:
        keep = expit(self.gap @ x)
        return self.products @ ((weight * self.visits - multipliers) * keep * (1 - keep))


def estimate(mileage: Any, replaced: Any, steps: Any, bins: int, beta: float, start: Any) -> Any:
    """Return (RC, theta11)."""
    counts = np.bincount(2 * mileage + replaced, minlength=2 * bins).reshape(bins, 2)
    bus, zeros = Bus(counts, np.bincount(steps) / len(steps), beta), np.zeros(bins)
    problem = cyipopt.Problem(bins + 2, bins, bus, cl=zeros, cu=zeros)
    problem.add_option("print_level", 0)
    problem.add_option("sb", "yes")
    x, report = problem.solve(np.concatenate([start, zeros]))
    if report["status"] != 0:
        raise RuntimeError("the hand-written MPEC did not converge")
    return x[:2]
