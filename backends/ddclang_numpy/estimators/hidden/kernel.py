"""Moving beliefs about the unknown states one period on."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ddclang.ir.nodes import Expr
from ddclang.ir.program import Move, Random
from ddclang.ir.reductions.continuous import back_on_grid
from ddclang.ir.structure.structure import factorize
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers
from ddclang.problem.branches import Destinations, Tails, joint, merged
from ddclang.problem.record import brancher
from ddclang.typing import Ints
from ddclang_numpy.dp.choice import Choice
from ddclang_numpy.estimators.hidden.frame import Frame, Sight

_MOST_DENSE = 2_000_000  # entries of all the cells' matrices together
_MOST_PRODUCTS = 12  # distinct cells in a batch, for a matrix product each


class Motion:
    """The moves of the states that stay unknown, weighed by what is seen of the same noise."""

    def __init__(self, sight: Sight, moves: Sequence[Move], weight: Expr) -> None:
        self.sight = sight
        program = sight.program
        noises = [Random(program.noises[0].variable, (d,), ()) for d in sight.evidence.hidden]
        program = replace(program, moves=tuple(moves), noises=tuple(noises))
        # A belief needs probabilities, so a continuous state is shared between two points.
        points = back_on_grid(program)
        factors = factorize(program, points.moves, weight, {})
        self.frame = frame = Frame(sight, frozenset().union(*(f.needs for f in factors)))
        node_budget = sight.problem.node_budget
        self.branchers = [
            brancher(f, points, frame.scope, sight.rank, node_budget) for f in factors
        ]

    def at(self, bindings: Mapping[Expr, Any], choice: Choice) -> FilterKernel:
        sight = self.sight
        states = self.sight.program.states
        layers = self.frame.layers(bindings, choice)
        factors = [each.at(*layers) for each in self.branchers]
        shape = [state.domain.size if state in sight.unknown_next else 1 for state in states]
        tails = {factor.to.axes[0]: factor.tails for factor in factors if factor.tails}
        shape = [size * (1 + (axis in tails)) for axis, size in enumerate(shape)]
        kept = np.zeros((1,) * sight.rank, dtype=np.intp)
        for axis, state in enumerate(states):
            if state.role == "trait" and state in sight.unknown:
                kept = kept + self.frame.positions[state.symbol] * math.prod(shape[axis + 1 :])
        size = (
            math.prod(len(f.to.index) for f in factors) * self.frame.size * math.prod(sight.shape)
        )
        sight.problem.node_budget.check(
            size, sight.program.hidden[0].span, "following what is hidden"
        )
        parts = [(factor.to, factor.to.index, factor.weight) for factor in factors]
        index, weight = joint(parts, tuple(shape), kept)
        front = np.broadcast_shapes(index.shape, weight.shape)[:4]
        index, weight = (
            jets.reshape(jets.broadcast_to(array, front + sight.shape), (*front, -1))
            for array in (index, weight)
        )
        return FilterKernel(index, weight, self.frame.cell * (front[3] > 1), tuple(shape), tails)


class FilterKernel:
    """`index` and `weight` have the axes (branch, node, unknown action, cell, unknown state)."""

    def __init__(
        self,
        index: Ints,
        weight: Numbers,
        cell: Ints,
        shape: tuple[int, ...],
        tails: dict[int, Tails],
    ) -> None:
        self.index = index
        self.weight = weight
        self.cell = cell
        self.shape = shape
        self.tails = tails
        self.width = math.prod(shape)
        self.dense = self.width <= 4 * len(index) and self.width * index[0].size <= _MOST_DENSE

    def apply(self, mass: Numbers, kind: Ints) -> Numbers:
        """Take mass on (node, unknown action, history, state) to mass on (history, next state)."""
        cell = self.cell[kind]
        distinct = np.unique(cell)
        if self.dense and len(distinct) <= _MOST_PRODUCTS:
            rows = jets.linear(lambda a: np.moveaxis(a, 2, 0), mass)
            rows = jets.reshape(rows, (len(cell), -1))
            parts = [jets.matrix_product(rows[cell == k], self._matrices[k]) for k in distinct]
            moved = jets.concatenate(parts)[np.argsort(np.argsort(cell, kind="stable"))]
        else:
            own = cell if len(distinct) > 1 else distinct
            flow = self.weight[:, :, :, own] * mass
            slots = self.index[:, :, :, own] + self.width * np.arange(len(cell))[:, None]
            count = math.prod(flow.shape)
            entries = (np.ones(count), slots.ravel(), np.arange(count + 1))
            adder = sparse.csc_array(entries, (self.width * len(cell), count))
            moved = jets.linear(
                lambda a: (adder @ a.reshape(count, -1)).reshape(len(cell), -1, *a.shape[5:]), flow
            )
        for axis, tails in self.tails.items():
            shape = self.shape[axis:]
            moved = tails.collect(jets.reshape(moved, (len(cell), -1, *shape)), 2)
        return jets.reshape(moved, (len(cell), -1))

    @cached_property
    def _matrices(self) -> Numbers:
        """A matrix for each cell, from (node, unknown action, state) to the next state."""
        table = merged(Destinations((), (self.width,), self.index), self.weight)[1]
        table = jets.linear(lambda a: np.moveaxis(a, (3, 0), (0, 4)), table)
        return jets.reshape(table, (table.shape[0], -1, self.width))
