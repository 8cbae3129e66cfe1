"""The variables that choice probabilities are smoothed over, and polynomials in them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddclang.ir.variables import Variable
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.ccp.data import CcpData

Term = tuple[int, ...]  # which curve of each axis goes into a product


@dataclass(frozen=True, eq=False)
class Axis:
    """The period, a state or a trait. The traits of a batch all lie along one axis of the grid."""

    variable: Variable
    along: int  # the axis of (period, *states) that it lies along
    points: Floats  # its value at each place on that axis
    observed: Floats  # its value in each observed state
    labelled: bool  # whether its values are mere names

    def _coordinate(self, values: Floats) -> Floats:
        domain = self.variable.domain
        if domain.labels or (domain.is_grid and not domain.continuous):
            return domain.nearest(values).astype(float)
        return values

    @cached_property
    def shown(self) -> Floats:
        """The distinct coordinates in the data."""
        return np.unique(self._coordinate(self.observed))

    @property
    def ranks(self) -> Ints:
        """Whole numbers that put the observed states in order."""
        domain = self.variable.domain
        if domain.finite and not domain.continuous:
            return domain.nearest(self.observed)
        return np.searchsorted(self.shown, self.observed)

    def degree(self, curve: int) -> int:
        return min(curve, 1) if self.labelled else curve

    def curve(self, curve: int, values: Floats) -> Floats:
        """Return a label's indicator, or a Legendre polynomial that is flat beyond the data.

        A continuous state's straight line goes on, since the points beyond the data serve to
        interpolate within them.
        """
        if not curve:
            return np.ones(len(values))
        x = self._coordinate(values)
        if self.labelled:
            return np.asarray(x == self.shown[curve], dtype=float)
        scaled = 2 * (x - self.shown[0]) / (self.shown[-1] - self.shown[0]) - 1
        if curve == 1 and self.variable.domain.continuous:
            return np.asarray(scaled)
        return np.asarray(np.polynomial.Legendre.basis(curve)(np.clip(scaled, -1, 1)))


def observed_axes(data: CcpData) -> list[Axis]:
    """Return the period and the states, with a batch's traits in place of its combination."""
    program = data.problem.program
    axes = []
    if program.clock:
        periods = program.clock.domain.values
        axes.append(Axis(program.clock, 0, periods, periods[data.observed_period], False))
    places = data.problem.positions(data.observed_state)
    numbered_players = bool(program.players and not program.players.symmetric)
    for along, (state, place) in enumerate(zip(program.states, places, strict=True), 1):
        if program.batch and state == program.batch.variable:
            for trait, values in program.batch.values.items():
                axes.append(Axis(trait, along, values, values[place], bool(trait.domain.labels)))
            continue
        points = state.domain.values
        observed = data.exact_values(state) if data.rows and state.domain.continuous else None
        labelled = bool(state.domain.labels) or (numbered_players and along == 1)
        axes.append(
            Axis(state, along, points, points[place] if observed is None else observed, labelled)
        )
    return axes


def products(axes: Sequence[Axis], degree: int) -> Iterator[Term]:
    """Yield the products of one curve from each axis, up to a total degree."""
    if not axes:
        yield ()
        return
    for curve in range(len(axes[0].shown)):
        left = degree - axes[0].degree(curve)
        if left < 0:
            break
        yield from ((curve, *rest) for rest in products(axes[1:], left))


def degrees_of(axes: Sequence[Axis], terms: Sequence[Term]) -> Ints:
    return np.array([sum(map(Axis.degree, axes, term)) for term in terms])


def design(
    axes: Sequence[Axis], terms: Sequence[Term], values: Sequence[Floats], count: int
) -> Floats:
    """Return the terms by (term, place), given each axis's values in `count` places."""
    matrix = np.ones((len(terms), count))
    for k, (axis, at) in enumerate(zip(axes, values, strict=True)):
        curves = np.array([term[k] for term in terms])
        for curve in np.unique(curves[curves > 0]):
            matrix[curves == curve] *= axis.curve(int(curve), at)
    return matrix
