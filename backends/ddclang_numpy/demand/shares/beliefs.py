"""What each type of consumer expects of its inclusive value: an AR(1), kept on a grid.

As in Gowrisankaran and Rysman (2012), the type i believes that

    δ[i, t + 1] = intercept[i] + slope[i] δ[i, t] + spread[i] ε,        ε ~ normal(0, 1),

and the coefficients are those of least squares on the inclusive values that occur.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ddclang.typing import Floats

FEWEST_PERIODS = 4  # three moves, so that the regression leaves a residual
_REACH = 4.0  # of a grid with no ends of its own, in standard deviations of the values
_LEAST_SPREAD = 1e-4  # keeps values that never move from dividing by zero
_LOOK_AHEAD = 100  # periods, over which the time off the grid is summed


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
        """Return the probability of each point next period, by (type, value given, point).

        As on any grid, a draw is shared between its two neighbours, and clipped at the ends. So
        with G(x) = E max(δ' - x, 0) = spread · (z Φ(z) + φ(z)), where z = (E δ' - x) / spread,

            P(point k or a higher) = (G(x[k - 1]) - G(x[k])) / (x[k] - x[k - 1]).
        """
        mean = self.intercept + self.slope * inclusive
        spread = self.spread[..., None]
        z = (mean[..., None] - self.points[:, None]) / spread
        excess = z * ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi)  # G / spread
        step = (self.points[:, 1] - self.points[:, 0])[:, None, None]
        at_least = np.zeros((*z.shape[:2], z.shape[2] + 1))
        at_least[..., 0] = 1
        at_least[..., 1:-1] = (excess[..., :-1] - excess[..., 1:]) * (spread / step)
        return at_least[..., :-1] - at_least[..., 1:]

    def off_grid(self, inclusive: Floats, discount: Floats) -> Floats:
        """Return the share of each type's discounted future that it expects past the ends."""
        mean = inclusive
        variance = np.zeros_like(inclusive)
        outside = np.zeros(len(mean))
        total = np.zeros(len(mean))
        for ahead in range(_LOOK_AHEAD):
            mean = self.intercept + self.slope * mean
            variance = self.slope**2 * variance + self.spread**2
            below = ndtr((self.points[:, :1] - mean) / np.sqrt(variance))
            above = ndtr((mean - self.points[:, -1:]) / np.sqrt(variance))
            outside += discount**ahead * (below + above).mean(axis=1)
            total += discount**ahead
        return outside / total
