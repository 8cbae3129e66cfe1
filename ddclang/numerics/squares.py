"""A sum of squares, as an objective to maximize."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ddclang.numerics.derivatives import Derivatives
from ddclang.numerics.jets import Jet, Numbers
from ddclang.typing import Floats, Ints


def squares_derivatives(
    residuals: Floats, jacobian: Floats, count: float, curvature: Floats | float | None = None
) -> Derivatives:
    """Return the derivatives of Q = -rᵀ r / 2, for r: (residual,) and G = ∂r/∂θ: (residual, entry).

        ∂Q/∂θ = -Gᵀ r,        ∂²Q/∂θ∂θᵀ = -Gᵀ G - Σ_i r_i ∂²r_i/∂θ∂θᵀ

    `curvature` is that last sum: 0 if the residuals are linear, and None if it is not known.
    """
    gauss_newton = jacobian.T @ jacobian
    hessian = None if curvature is None else -gauss_newton - curvature
    return Derivatives(-jacobian.T @ residuals, gauss_newton, hessian, count)


@dataclass(frozen=True, eq=False)
class SumOfSquares:
    """Q(θ) = -r(θ)ᵀ r(θ) / 2, for residuals that each have a variance near 1.

    `residuals(theta, free, order)` gives an array of any shape, as a jet if `order` is 1 or 2.
    """

    residuals: Callable[[Floats, Ints | None, int], Numbers]
    count: float  # the observations behind them
    second_order: bool = False  # whether second derivatives can be had, at a bearable cost
    linear: bool = False  # whether they are known to be zero

    def value(self, theta: Floats) -> float:
        return -float(np.sum(np.square(self.residuals(theta, None, 0)))) / 2

    def slopes(self, theta: Floats, free: Ints, second: bool) -> Derivatives:
        second = second and self.second_order
        size = len(free)
        found = self.residuals(theta, free, 2 if second else 1)
        jet = (found if isinstance(found, Jet) else Jet(found, np.zeros(size), None, 1)).full()
        residuals = jet.value.ravel()
        curvature: Floats | float | None = 0.0 if second or self.linear else None
        if jet.hess is not None:
            curvature = np.tensordot(residuals, jet.hess.reshape(-1, size, size), 1)
        return squares_derivatives(residuals, jet.grad.reshape(-1, size), self.count, curvature)
