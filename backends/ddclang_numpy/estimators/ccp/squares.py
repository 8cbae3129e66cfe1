"""A sum of squares, as an objective to maximize."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ddclang.numerics.derivatives import Derivatives
from ddclang.numerics.jets import Numbers
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.ccp.valuation import Valuation


@dataclass(frozen=True, eq=False)
class Squares:
    """Minus half the sum of squares of `residuals(index)`, each with a variance near one."""

    valuation: Valuation
    residuals: Callable[[Numbers], Numbers]

    def value(self, theta: Floats) -> float:
        return -float(np.sum(self.residuals(self.valuation.index(theta)) ** 2)) / 2

    def slopes(self, theta: Floats, free: Ints, second: bool) -> Derivatives:
        second = second and self.valuation.second_order
        size = len(free)
        found = self.residuals(self.valuation.index(theta, free, 1 + second)).full()
        residuals = found.value.ravel()
        jacobian = found.grad.reshape(-1, size)
        outer = jacobian.T @ jacobian
        hessian = -outer if second or self.valuation.linear else None
        if found.hess is not None:
            hessian = -outer - np.tensordot(residuals, found.hess.reshape(-1, size, size), 1)
        count = float(self.valuation.setting.counts.sum())
        return Derivatives(-jacobian.T @ residuals, outer, hessian, count)
