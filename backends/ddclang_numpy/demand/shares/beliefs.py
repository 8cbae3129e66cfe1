"""What each type of consumer expects of its inclusive value: an AR(1), kept on a grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ddclang.typing import Floats

FEWEST_PERIODS = 4  # three moves, so that the regression leaves a residual
_REACH = 4.0  # of a grid with no ends of its own, in standard deviations of the values
_LEAST_SPREAD = 1e-4  # keeps values that never move from dividing by zero


@dataclass(frozen=True)
class Grid:
    size: int
    ends: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class Beliefs:
    """Next period's value is normal(intercept + slope · value, spread). A row is a type."""

    intercept: Floats
    slope: Floats
    spread: Floats
    points: Floats

    @classmethod
    def fitted(cls, inclusive: Floats, grid: Grid) -> Beliefs:
        """Regress each type's inclusive values, by (type, period), on their lag."""

        def mean(x: Floats) -> Floats:
            return np.asarray(x.mean(axis=1, keepdims=True))

        old = inclusive[:, :-1]
        new = inclusive[:, 1:]
        centred = old - mean(old)
        floor = _LEAST_SPREAD**2
        slope = mean(centred * (new - mean(new))) / (mean(centred**2) + floor**2)
        intercept = mean(new) - slope * mean(old)
        spread = np.sqrt(mean((new - intercept - slope * old) ** 2) + floor)
        if grid.ends:
            points = np.tile(np.linspace(*grid.ends, grid.size), (len(inclusive), 1))
        else:
            reach = _REACH * np.sqrt(inclusive.var(axis=1, keepdims=True) + floor)
            points = mean(inclusive) + reach * np.linspace(-1, 1, grid.size)
        return cls(intercept, slope, spread, points)

    def weights(self, inclusive: Floats) -> Floats:
        """Return the chance of each point next period, by (type, value given, point).

        As on any grid, a draw is shared between its two neighbours, and clipped at the ends.
        """
        mean = self.intercept + self.slope * inclusive
        spread = self.spread[..., None]
        z = (mean[..., None] - self.points[:, None]) / spread
        excess = z * ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi)  # E max(draw - point, 0)
        step = (self.points[:, 1] - self.points[:, 0])[:, None, None]
        beyond = np.zeros((*z.shape[:2], z.shape[2] + 1))  # the chance of this point or a higher
        beyond[..., 0] = 1
        beyond[..., 1:-1] = (excess[..., :-1] - excess[..., 1:]) * (spread / step)
        return beyond[..., :-1] - beyond[..., 1:]

    def off_grid(self, inclusive: Floats, discount: Floats) -> Floats:
        """Return the share of each type's discounted future that it expects past the ends."""
        mean = inclusive
        variance = np.zeros_like(inclusive)
        outside = np.zeros(len(mean))
        total = np.zeros(len(mean))
        for ahead in range(100):
            mean = self.intercept + self.slope * mean
            variance = self.slope**2 * variance + self.spread**2
            gaps = np.array([self.points[:, :1] - mean, mean - self.points[:, -1:]])
            outside += discount**ahead * ndtr(gaps / np.sqrt(variance)).sum(axis=0).mean(axis=1)
            total += discount**ahead
        return outside / total
