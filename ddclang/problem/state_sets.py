"""The points at which a period is evaluated.

Arrays over a set of states have its `shape` as their last axes, with length one along whatever
they do not depend on. So on the product grid a payoff that uses one state variable is a vector, and
a move that uses one is a small matrix: the transition stays factored.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ddclang.ir.interpolation import spline
from ddclang.ir.nodes import Expr
from ddclang.ir.variables import Domain, Variable
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers
from ddclang.runtime.caching import cached_property
from ddclang.typing import Floats, Ints


class StateSet(Protocol):
    @property
    def shape(self) -> tuple[int, ...]:
        """The axes that the states take in an array."""

    @property
    def positions(self) -> tuple[Ints, ...]:
        """Each state variable's place in its domain, in arrays that broadcast to `shape`."""

    def values(self) -> dict[Expr, Floats]:
        """Return each state variable's values likewise, by its symbol."""


@dataclass(frozen=True, eq=False)
class ProductGrid:
    """Every combination of the variables' values, with an axis for each. It is what is solved."""

    variables: Sequence[Variable]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(variable.domain.size for variable in self.variables) or (1,)

    @cached_property
    def positions(self) -> tuple[Ints, ...]:
        return tuple(np.ix_(*(np.arange(variable.domain.size) for variable in self.variables)))

    def values(self) -> dict[Expr, Floats]:
        return _values_at(self.variables, self.positions)


@dataclass(frozen=True, eq=False)
class ListedStates:
    """Some states of the grid, along one axis: those of simulated agents, say."""

    variables: Sequence[Variable]
    positions: tuple[Ints, ...]
    count: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.count,)

    def values(self) -> dict[Expr, Floats]:
        return _values_at(self.variables, self.positions)


@dataclass(frozen=True, eq=False)
class ObservedStates:
    """States as some rows give them, where a continuous one may lie anywhere.

    The rows take the last axis. Each variable that they leave unknown has an axis before it.
    """

    variables: Sequence[Variable]
    known: Mapping[Variable, Floats]  # the values in each row
    count: int

    @cached_property
    def unknown(self) -> tuple[Variable, ...]:
        return tuple(variable for variable in self.variables if variable not in self.known)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*(variable.domain.size for variable in self.unknown), self.count)

    @cached_property
    def positions(self) -> tuple[Ints, ...]:
        """A continuous variable has the position of its nearest point."""
        axes = np.ix_(*map(np.arange, self.shape))
        places = dict(zip(self.unknown, axes, strict=False))
        places |= {v: v.domain.nearest(values) for v, values in self.known.items()}
        return tuple(places[variable] for variable in self.variables)

    def values(self) -> dict[Expr, Floats]:
        known = {variable.symbol: values for variable, values in self.known.items()}
        return _values_at(self.variables, self.positions) | known

    @cached_property
    def stencil(self) -> tuple[Ints, Floats]:
        """The points that each row is interpolated from, and their weights: (row, point).

        A point is a flat index over the known variables. A discrete variable has one, of weight 1.
        """
        return self._stencil(_by_cubics)

    @cached_property
    def shares(self) -> tuple[Ints, Floats]:
        """The same for a line between two points, which keeps probabilities within their range."""
        return self._stencil(_by_lines)

    def _stencil(
        self, around: Callable[[Domain, Floats], tuple[Ints, Floats]]
    ) -> tuple[Ints, Floats]:
        index = np.zeros((self.count, 1), dtype=np.intp)
        weight = np.ones((self.count, 1))
        for variable, position in zip(self.variables, self.positions, strict=True):
            if variable not in self.known:
                continue
            own = position[:, None]
            share = np.ones((1, 1))
            if variable.domain.continuous:
                own, share = around(variable.domain, self.known[variable][:, None])
            index = (index[:, :, None] * variable.domain.size + own[:, None]).reshape(
                self.count, -1
            )
            weight = (weight[:, :, None] * share[:, None]).reshape(self.count, -1)
        return index, weight

    @property
    def grid_states(self) -> Ints:
        """The grid's flat states, by (point of the known variables, values of the unknown)."""
        flat = self.by_point(np.arange(math.prod(self._sizes)))
        return np.reshape(flat, (len(flat), -1))

    def touched(self) -> Ints:
        """Return the grid's flat states that the rows are interpolated from."""
        index, weight = self.stencil
        return np.ravel(self.grid_states[np.unique(index[weight != 0])])

    def read(self, table: Numbers, stencil: tuple[Ints, Floats] | None = None) -> Numbers:
        """Return a table by (…, flat state of the grid) at these states, by (…, *shape)."""
        return self.interpolated(self.by_point(table), stencil or self.stencil)

    def by_point(self, table: Numbers) -> Numbers:
        """Return such a table by (point of the known variables, …, each unknown variable)."""
        front = jets.shape_of(table)[:-1]
        known = [len(front) + axis for axis in self._order[: len(self.known)]]

        def arranged(array: Floats) -> Floats:
            by_variable = array.reshape(front + self._sizes + array.shape[len(front) + 1 :])
            moved = np.moveaxis(by_variable, known, range(len(known)))
            return np.ascontiguousarray(moved.reshape(-1, *moved.shape[len(known) :]))

        return jets.linear(arranged, table)

    def interpolated(self, by_point: Numbers, stencil: tuple[Ints, Floats]) -> Numbers:
        """Return Σ weight · by_point[point] over each row's stencil, with the rows' axis last."""
        from scipy.sparse import csr_array

        index, weight = stencil
        points, *others = jets.shape_of(by_point)
        starts = np.arange(self.count + 1) * index.shape[1]
        matrix = csr_array((weight.ravel(), index.ravel(), starts), (self.count, points))

        def by_row(array: Floats) -> Floats:
            rows: Floats = matrix @ array.reshape(points, -1)
            return np.moveaxis(rows.reshape(self.count, *array.shape[1:]), 0, len(others))

        return jets.linear(by_row, by_point)

    def spread(self, array: Floats) -> Floats:
        """Return the transpose of `read`: from (…, *shape) to (…, flat state of the grid)."""
        index, weight = self.stencil
        places = np.moveaxis(self.grid_states[index], -1, 0).ravel()  # (unknown, row, point)
        size = math.prod(self._sizes)
        by_row = array.reshape(-1, math.prod(self.shape[:-1]), self.count, 1)
        tables = [np.bincount(places, (each * weight).ravel(), size) for each in by_row]
        return np.reshape(tables, (*array.shape[: -len(self.shape)], size))

    @property
    def _sizes(self) -> tuple[int, ...]:
        return tuple(variable.domain.size for variable in self.variables)

    @property
    def _order(self) -> list[int]:
        """The variables' axes, with those of the known ones first."""
        return sorted(range(len(self.variables)), key=lambda k: self.variables[k] not in self.known)


def own_axes(states: StateSet) -> Sequence[Variable]:
    """Return the variables that have an axis each. Those are the first axes of the states."""
    if isinstance(states, ObservedStates):
        return states.unknown
    return states.variables if isinstance(states, ProductGrid) else ()


def _by_cubics(grid: Domain, values: Floats) -> tuple[Ints, Floats]:
    curve = spline(grid)
    offsets = np.arange(curve.width)
    return curve.first(values) + offsets, curve.weight(values, offsets)


def _by_lines(grid: Domain, values: Floats) -> tuple[Ints, Floats]:
    place = np.interp(values, grid.values, np.arange(grid.size))
    below = np.minimum(place.astype(np.intp), grid.size - 2)
    return below + np.arange(2), np.hstack([1 - (place - below), place - below])


def _values_at(variables: Sequence[Variable], positions: Sequence[Ints]) -> dict[Expr, Floats]:
    pairs = zip(variables, positions, strict=True)
    return {variable.symbol: variable.domain.values[places] for variable, places in pairs}
