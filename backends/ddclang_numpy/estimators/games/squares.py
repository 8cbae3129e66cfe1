"""The distance between the frequencies of the choices and their predicted probabilities."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ddclang.numerics import jets
from ddclang.numerics.derivatives import Derivatives
from ddclang.numerics.jets import Jet, Numbers
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.games.data import GameCcpData
from ddclang_numpy.estimators.games.valuation import Valuation


class Distance:
    """Minus half of Σ visits · weight · (frequency - probability)², to be maximized.

    `adjust` is an affine map from the probabilities under Ψ to those that are compared.
    """

    def __init__(
        self,
        valuation: Valuation,
        weights: Floats,
        adjust: Callable[[Numbers], Numbers] = lambda chance: chance,
    ) -> None:
        self.valuation = valuation
        self.weights = weights
        self.adjust = adjust
        self.setting: GameCcpData = valuation.setting
        visits = self.setting.counts.sum(axis=1, keepdims=True)
        self.frequency = self.setting.counts / np.where(visits > 0, visits, 1)
        self.scale = np.sqrt(visits * weights)

    def chance(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Numbers:
        return self.adjust(jets.exp(self.valuation(theta, free, order).logs))

    def value(self, theta: Floats) -> float:
        return -float(np.sum((self.scale * (self.chance(theta) - self.frequency)) ** 2)) / 2

    def slopes(self, theta: Floats, free: Ints, second: bool) -> Derivatives:
        second = second and self.setting.second_order
        size = len(free)
        found = self.scale * (self.chance(theta, free, 1 + second) - self.frequency)
        found = (found if isinstance(found, Jet) else Jet(found, np.zeros(size), None, 1)).full()
        residuals = found.value.ravel()
        jacobian = found.grad.reshape(-1, size)
        outer = jacobian.T @ jacobian
        hessian = -outer if second else None
        if found.hess is not None:
            hessian = -outer - np.tensordot(residuals, found.hess.reshape(-1, size, size), 1)
        return Derivatives(
            -jacobian.T @ residuals, outer, hessian, float(self.setting.counts.sum())
        )
