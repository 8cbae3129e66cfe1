"""Starting values that suit the units of the attributes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ddclang.typing import Floats, Ints
from ddclang_numpy.demand.shares.primitives import Demand, MarketData

# Effects on payoffs, in units of the shock's scale.
_FAINT = 0.02
_LOUD = 30.0
_MOST_DOUBLINGS = 60


@dataclass(frozen=True, eq=False)
class StartScaling:
    """Finds the `entries` that drown the shock or are lost in it, and gives each an effect near 1.

    A weight of 1 on a price in thousands leaves no choice to chance, and no shares can be matched.
    """

    demand: Demand
    markets: Sequence[MarketData]
    entries: Ints

    def __call__(self, theta: Floats) -> Floats:
        """Rescale one entry at a time, since they multiply one another, as in alpha · exp(sigma v).

        The one that leaves the fewest others out of scale goes first. After that, one that is too
        loud is best if it needs few halvings, and one too faint if it needs many doublings: either
        way, what stands in an exponent does not make up for the units of what multiplies it.
        """
        for _ in range(3 * len(self.entries)):  # what is left after that is still a start
            options = []
            for entry in self._out_of_scale(theta):
                if doublings := self._doublings(theta, entry):
                    point = _with(theta, entry, theta[entry] * 2.0**doublings)
                    options.append((len(self._out_of_scale(point)), -doublings, point))
            if not options:
                break
            theta = min(options, key=lambda option: option[:2])[2]
        return theta

    def _payoffs(self, theta: Floats) -> Floats:
        """Return the products' payoffs by (type, row), with no hidden attribute."""
        value = self.demand.offer.value
        bindings = self.demand.bindings(theta)
        parts = [
            each.evaluate(value, bindings, np.zeros(len(each.places))) for each in self.markets
        ]
        return np.hstack(parts)

    def _effect(self, theta: Floats, entry: int) -> float:
        """Return the root mean square of what an entry adds to the payoffs, against 0 for it."""
        change = self._payoffs(theta) - self._payoffs(_with(theta, entry, 0.0))
        return float(np.sqrt(np.mean(change**2)))

    def _out_of_scale(self, theta: Floats) -> list[int]:
        effects = {int(entry): self._effect(theta, entry) for entry in self.entries}
        return [entry for entry, size in effects.items() if 0 < size < _FAINT or size > _LOUD]

    def _doublings(self, theta: Floats, entry: int) -> int:
        """Return how many take its effect across 1, or 0 if none within its bounds do."""
        space = self.demand.problem.space
        way = 1 if self._effect(theta, entry) < 1 else -1
        for count in range(way, way * _MOST_DOUBLINGS, way):
            value = theta[entry] * 2.0**count
            if not space.low[entry] <= value <= space.high[entry]:
                break
            if way * np.log(self._effect(_with(theta, entry, value), entry)) >= 0:
                return count
        return 0


def _with(theta: Floats, entry: int, value: float) -> Floats:
    point = theta.copy()
    point[entry] = value
    return point
