"""The uncertainty in any function of estimated parameters: by the delta method, or by draws."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ddclang.errors import OptionError
from ddclang.numerics.differences import central_difference
from ddclang.typing import Floats

_TRIES = 200  # for each draw that is wanted within the bounds
_SINGULAR = 1e-12  # a smaller eigenvalue of a correlation matrix is 0
_OF_THE_ROOM = 0.9  # a step goes at most this share of the way to a bound
_STREAM = 2  # of random numbers, among those that one seed gives


@dataclass(frozen=True, eq=False)
class Estimated:
    """Estimates θ within bounds, with a covariance V that is 0 for the entries that are known."""

    theta: Floats
    covariance: Floats
    low: Floats
    high: Floats

    @property
    def directions(self) -> Floats:
        """Rows d, (rank, entries), with Σ d dᵀ = V. A simplex keeps its sum along each.

        With standard errors s and the correlation matrix Q Λ Qᵀ, row k is √λₖ s ∘ Qₖ. So θ moves
        by independent standard normal amounts along the rows, and by the delta method a function
        f has the variance Σ (df/dd)².
        """
        errors = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        free = errors > 0
        correlation = self.covariance[np.ix_(free, free)] / np.outer(errors[free], errors[free])
        eigenvalues, eigenvectors = np.linalg.eigh(correlation)
        kept = eigenvalues > _SINGULAR
        root = eigenvectors[:, kept] * np.sqrt(eigenvalues[kept])
        rows = np.zeros((kept.sum(), len(errors)))
        rows[:, free] = root.T * errors[free]
        return rows

    def _room(self, direction: Floats) -> float:
        """Return the largest h for which θ + h d is within the bounds."""
        moving = direction != 0
        gap = np.where(direction > 0, self.high, self.low) - self.theta
        return max(float(np.min(gap[moving] / direction[moving])), 0.0)

    def slope(self, function: Callable[[Floats], Floats], direction: Floats, step: float) -> Floats:
        """Return df/dd by a central difference, whose step is shorter on a side near a bound."""
        forward = min(step, _OF_THE_ROOM * self._room(direction))
        back = min(step, _OF_THE_ROOM * self._room(-direction))
        return np.asarray(central_difference(function, self.theta, direction, forward, back))

    def draws(self, count: int, seed: int) -> tuple[Floats, float]:
        """Return draws of N(θ, V) within the bounds, (count, entries), and the share outside."""
        generator = np.random.default_rng([seed, _STREAM])
        directions = self.directions
        found: list[Floats] = []
        for tried in range(1, _TRIES + 1):
            drawn = self.theta + generator.standard_normal((count, len(directions))) @ directions
            inside = ((drawn >= self.low) & (drawn <= self.high)).all(axis=1)
            found += list(drawn[inside])
            if len(found) >= count:
                return np.array(found[:count]), 1 - len(found) / (tried * count)
        raise OptionError(
            "nearly every draw from the estimates' covariance is outside the parameters' bounds. "
            "Leave out `--draws` to use the delta method."
        )
