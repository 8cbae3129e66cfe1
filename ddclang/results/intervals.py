"""The uncertainty in any function of estimated parameters: by the delta method, or by draws."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ddclang.errors import OptionError
from ddclang.typing import Floats

_TRIES = 200  # for each draw that is wanted within the bounds


@dataclass(frozen=True, eq=False)
class Estimated:
    """Parameters within bounds. Entries that are known have a `covariance` of zero."""

    theta: Floats
    covariance: Floats
    low: Floats
    high: Floats

    @property
    def directions(self) -> Floats:
        """Rows d with Σ d dᵀ equal to the covariance. A simplex keeps its sum along each."""
        scale = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        free = scale > 0
        correlation = self.covariance[np.ix_(free, free)] / np.outer(scale[free], scale[free])
        sizes, vectors = np.linalg.eigh(correlation)
        kept = sizes > 1e-12
        rows = np.zeros((kept.sum(), len(scale)))
        rows[:, free] = (vectors[:, kept] * np.sqrt(sizes[kept])).T * scale[free]
        return rows

    def _room(self, direction: Floats) -> float:
        moving = direction != 0
        gap = np.where(direction > 0, self.high, self.low) - self.theta
        return max(float(np.min(gap[moving] / direction[moving])), 0.0)

    def slope(self, function: Callable[[Floats], Floats], direction: Floats, step: float) -> Floats:
        """Return a central difference, with a step that is shorter on a side near a bound."""
        up, down = (min(step, 0.9 * self._room(sign * direction)) for sign in (1, -1))
        rise = function(self.theta + up * direction) - function(self.theta - down * direction)
        return rise / (up + down) if up + down > 0 else rise * np.nan

    def draws(self, count: int, seed: int) -> tuple[Floats, float]:
        """Return normal draws that lie within the bounds, and the share that did not."""
        generator = np.random.default_rng([seed, 2])
        directions = self.directions
        found: list[Floats] = []
        for tried in range(1, _TRIES + 1):
            drawn = self.theta + generator.standard_normal((count, len(directions))) @ directions
            found += list(drawn[((drawn >= self.low) & (drawn <= self.high)).all(axis=1)])
            if len(found) >= count:
                return np.array(found[:count]), 1 - len(found) / (tried * count)
        raise OptionError(
            "nearly every draw from the estimates' covariance is outside the parameters' bounds. "
            "Leave out `--draws` to use the delta method."
        )
