"""The set that a search may move in: bounds on each entry, and simplexes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ddclang.typing import Bools, Floats, Ints

_TOWARD_OPEN_BOUND = 0.9  # of the way that one step may go
_NUDGE = 0.01  # how far a start is moved off a bound


class Region:
    """A vector `theta` is a point in it, and sets of its entries are arrays of positions.

    `low` and `high` can be reached. An open bound is given as a point just inside, and `margins`
    says how far inside, by (low or high, entry). Each of `simplexes` lists consecutive entries
    that sum to one. `start` sets the typical size of each entry, and `names` serve messages.
    """

    def __init__(
        self,
        start: Floats,
        low: Floats,
        high: Floats,
        margins: Floats | None = None,
        simplexes: Sequence[Ints] = (),
        names: Sequence[str] = (),
    ) -> None:
        self.start = start
        self.names = list(names)
        self.size = len(start)
        self.low = low
        self.high = high
        self.simplexes = list(simplexes)
        self._margins = np.zeros((2, self.size)) if margins is None else margins
        self._in_simplex = np.zeros(self.size, dtype=bool)
        for row in self.simplexes:
            self._in_simplex[row] = True

    def inside(self, theta: Floats, free: Ints) -> Floats:
        """Return `theta` just off its bounds, where some data would be ruled out."""
        theta = theta.copy()
        plain = free[~self._in_simplex[free]]
        x = theta[plain]
        low = self.low[plain]
        high = self.high[plain]
        nudge = _NUDGE * np.minimum(high - low, 1)
        theta[plain] = np.where(x <= low, x + nudge, np.where(x >= high, x - nudge, x))
        for row in self.simplexes:
            if theta[row].min() < 1e-8 and np.isin(row, free).all():
                theta[row] = (1 - _NUDGE) * theta[row] + _NUDGE / len(row)
        return theta

    def directions(self, theta: Floats, free: Ints) -> tuple[Ints, Floats]:
        """Return the entries that can move on their own, and what moves with each.

        The largest entry of each simplex takes up the others' changes. The matrix has a row for
        each entry of `free`, and a column for each entry returned.
        """
        basis = np.eye(len(free))
        keep = np.ones(len(free), dtype=bool)
        for row in self.simplexes:
            places = np.flatnonzero((free >= row[0]) & (free <= row[-1]))
            if len(places):
                pivot = places[np.argmax(theta[free[places]])]
                basis[pivot, places], keep[pivot] = -1.0, False
        return free[keep], basis[:, keep]

    def room(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return how far one step may move each entry, down and up.

        A model often breaks down at an open bound, so a step goes only most of the way there.
        """
        gaps = np.array([self.low - theta, self.high - theta])
        down, up = np.where(
            (self._margins > 0) & (np.abs(gaps) > self._margins), _TOWARD_OPEN_BOUND * gaps, gaps
        )
        return down, up

    def on_simplexes(self, theta: Floats, free: Ints) -> Floats:
        """Let the largest free entry of each simplex take up what its sum is off by."""
        theta = theta.copy()
        for row in self.simplexes:
            if len(own := np.intersect1d(row, free)):
                theta[own[theta[own].argmax()]] += 1 - theta[row].sum()
        return theta

    def with_simplexes(self, entries: Ints) -> Ints:
        """Return the entries, and the rest of each simplex that holds one of them."""
        rows = [row for row in self.simplexes if np.isin(row, entries).any()]
        return np.unique(np.concatenate([entries, *rows]))

    def holds(self, theta: Floats, free: Ints) -> bool:
        """Say whether the entries `free` lie within their bounds."""
        return bool(((theta >= self.low) & (theta <= self.high))[free].all())

    def on_bound(self, theta: Floats) -> Bools:
        return np.asarray((theta <= self.low) | (theta >= self.high))
