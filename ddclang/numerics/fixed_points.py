"""Reaching a fixed point x = F(x) sooner than by repeating F."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ddclang.typing import Floats

_MEMORY = 12  # steps that Anderson's method mixes
_RIDGE = 1e-10  # on their correlations, since the last few are nearly parallel
_MOST_HALVINGS = 12


class Anderson:
    """Anderson's (1965) mixing of the last steps, in the form of Walker and Ni (2011).

    Call it with each plain step's target g = F(x) and residual r = F(x) - x. With ΔG and ΔR the
    last differences of those, as rows, it returns

        g - γᵀ ΔG,        where γ minimizes ‖r - γᵀ ΔR‖.
    """

    def __init__(self, size: int) -> None:
        self._target_changes = np.empty((_MEMORY, size))  # ΔG, the oldest row overwritten first
        self._residual_changes = np.empty((_MEMORY, size))  # ΔR
        self._gram = np.zeros((_MEMORY, _MEMORY))  # ΔR ΔRᵀ
        self._count = 0
        self._last: tuple[Floats, Floats] | None = None

    def __call__(self, target: Floats, residual: Floats) -> Floats:
        if self._last:
            self._remember(target - self._last[0], residual - self._last[1])
        self._last = target, residual
        used = min(self._count, _MEMORY)
        norms = np.sqrt(np.diag(self._gram)[:used]) + 1e-300
        correlations = self._gram[:used, :used] / np.outer(norms, norms) + _RIDGE * np.eye(used)
        overlaps = self._residual_changes[:used] @ residual / norms
        weights = np.linalg.solve(correlations, overlaps) / norms  # γ
        return np.asarray(target - weights @ self._target_changes[:used])

    def _remember(self, target_change: Floats, residual_change: Floats) -> None:
        row = self._count % _MEMORY
        self._count += 1
        used = min(self._count, _MEMORY)
        self._target_changes[row] = target_change
        self._residual_changes[row] = residual_change
        products = self._residual_changes[:used] @ self._residual_changes[row]
        self._gram[row, :used] = products
        self._gram[:used, row] = products


@dataclass(frozen=True, eq=False)
class Root:
    x: Floats
    steps: int
    converged: bool


def damped_newton(
    residual: Callable[[Floats], Floats],
    newton_step: Callable[[Floats, Floats], Floats],
    x: Floats,
    tolerance: Callable[[Floats], float],
    limit: int,
) -> Root:
    """Solve r(x) = 0 by Newton's steps, each halved until ‖r‖ falls.

    `newton_step(x, r)` is -(∂r/∂x)⁻¹ r, and may raise `RuntimeError` if that is singular. It has
    converged when no entry of r is above `tolerance(x)`.
    """
    gap = residual(x)
    for steps in range(limit):
        if not np.abs(gap).max() > tolerance(x):
            return Root(x, steps, converged=bool(np.isfinite(gap).all()))
        try:
            step = newton_step(x, gap)
        except RuntimeError:
            return Root(x, steps, converged=False)
        norm = np.linalg.norm(gap)
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            trial = residual(x + length * step)
            if np.linalg.norm(trial) < (1 - length / 100) * norm:
                break
        else:
            return Root(x, steps, converged=False)
        x = x + length * step
        gap = trial
    return Root(x, limit, converged=bool(np.abs(gap).max() <= tolerance(x)))
