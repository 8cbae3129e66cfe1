"""Two-step NFXP for the bus model alone, in dense NumPy, as a careful expert would write it.

It works on counts, solves for the expected value by warm-started Newton steps, differentiates
through the fixed point with the same factorization, and takes BHHH steps and then Newton's.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import lu_factor, lu_solve


def estimate(
    mileage: Any, replaced: Any, steps: Any, bins: int, beta: float, start: Any
) -> tuple[Any, Any, float]:
    """Return (RC, theta11), their standard errors, and the log-likelihood of the choices."""
    counts = np.bincount(2 * mileage + replaced, minlength=2 * bins).reshape(bins, 2)
    moves, states = np.zeros((bins, bins)), np.arange(bins)
    for step, chance in enumerate(np.bincount(steps) / len(steps)):
        moves[states, np.minimum(states + step, bins - 1)] += chance
    lead = np.asfortranarray(moves - moves[0])  # of keeping over replacing
    design = np.column_stack([np.ones(bins), -0.001 * states])
    visits = counts.sum(axis=1)

    def solve(theta: Any, value: Any) -> tuple[Any, ...]:
        """Return the values relative to state 0, keeping's advantage, and the factorization."""
        while True:
            value = value - value[0]
            gap = design @ theta + beta * (lead @ value)
            keep = 1 / (1 + np.exp(-gap))
            residual = np.logaddexp(gap, 0) - value
            residual -= residual[0]
            matrix = (-beta * keep)[:, None] * lead
            matrix[states, states] += 1
            factors = lu_factor(matrix, overwrite_a=True, check_finite=False)
            if np.abs(residual).max() < 1e-11:
                return value, gap, keep, factors
            value = value + lu_solve(factors, residual, check_finite=False)

    def loglik(gap: Any) -> float:
        return counts[:, 0] @ gap - visits @ np.logaddexp(gap, 0)

    theta = np.array(start, dtype=float)
    value, gap, keep, factors = solve(theta, np.zeros(bins))
    for iteration in range(100):
        change = lu_solve(factors, keep[:, None] * design, check_finite=False)
        slope = design + beta * (lead @ change)
        miss = counts[:, 0] - visits * keep
        gradient = miss @ slope
        outer = (slope.T * (counts[:, 0] * (1 - keep) ** 2 + counts[:, 1] * keep**2)) @ slope
        weight = (visits - lu_solve(factors, beta * (miss @ lead), trans=1)) * keep * (1 - keep)
        curvature = (slope.T * weight) @ slope
        concave = iteration > 0 and np.linalg.eigvalsh(curvature)[0] > 0
        step = np.linalg.solve(curvature if concave else outer, gradient)
        if gradient @ step < 1e-13:
            return theta, np.sqrt(np.diag(np.linalg.inv(outer))), loglik(gap)
        before = loglik(gap)
        while loglik((trial := solve(theta + step, value + change @ step))[1]) < before - 1e-10:
            step /= 2
        theta, (value, gap, keep, factors) = theta + step, trial
    raise RuntimeError("the hand-written NFXP did not converge")
