"""One factor of the transition as arrays: where each cell can lead, and how likely that is."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from operator import is_
from typing import Any

import numpy as np

from ddclang.ir.nodes import Expr, Less, symbols
from ddclang.ir.program import Move, Program
from ddclang.ir.structure.fine_moves import wants_even_nodes
from ddclang.ir.structure.structure import MoveFactor
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.problem.calculus import JetScope
from ddclang.problem.even_nodes import EvenNodes
from ddclang.problem.faults import Fault
from ddclang.problem.integrate import Integral, Nodes, QuadratureBudget
from ddclang.runtime.caching import cached_property
from ddclang.typing import Ints


@dataclass(frozen=True, eq=False)
class Destinations:
    """The first axis runs over branches, and the others broadcast against the cells.

    `index` counts the joint values of the states `axes`, whose sizes are `sizes`. The object is
    reused while the parameters leave it the same, and so is whatever a solver keeps in `plans`.
    """

    axes: tuple[int, ...]
    sizes: tuple[int, ...]
    index: Ints
    plans: dict[Any, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Tails:
    """Further destinations n + k, after a grid's own n, each a lottery over the cells from k up.

    Cell j gives its lower point the mass `low[j]`, and its upper point `high[j]`.
    """

    low: Numbers
    high: Numbers

    def extend(self, values: Numbers, axis: int) -> Numbers:
        """Add the lotteries' expectations to the values along an axis."""
        values, low, high = self._along(values, axis)
        cells = low * values + high * jets.concatenate([values[1:], values[-1:]])
        sums = jets.linear(lambda array: np.cumsum(array[::-1], axis=0)[::-1], cells)
        return jets.linear(lambda a: np.moveaxis(a, 0, axis), jets.concatenate([values, sums]))

    def collect(self, mass: Numbers, axis: int) -> Numbers:
        """Play the lotteries out. This is the transpose of `extend`."""
        mass, low, high = self._along(mass, axis)
        size = low.shape[0]
        reach = jets.linear(lambda array: np.cumsum(array, axis=0), mass[size:])
        raised = jets.concatenate([np.zeros((1,) * mass.ndim), (high * reach)[:-1]])
        return jets.linear(lambda a: np.moveaxis(a, 0, axis), mass[:size] + low * reach + raised)

    def _along(self, array: Numbers, axis: int) -> tuple[Numbers, Numbers, Numbers]:
        shape = (-1,) + (1,) * (array.ndim - 1)
        moved = jets.linear(lambda a: np.moveaxis(a, axis, 0), array)
        return moved, jets.reshape(self.low, shape), jets.reshape(self.high, shape)


@dataclass(frozen=True, eq=False)
class Branches:
    to: Destinations
    weight: Numbers  # broadcasts against `to.index`
    faults: Callable[[], Sequence[Fault]]  # found when asked for, which most sweeps do not
    clipped: Callable[[Move], Any]  # the chance that a move goes past its grid's ends
    tails: Tails | None = None
    plans: dict[Any, Any] = field(default_factory=dict)

    @property
    def count(self) -> int:
        """How many branches there are, once the tails are written out."""
        return self.to.sizes[0] // 2 if self.tails else len(self.to.index)

    @cached_property
    def plain(self) -> Branches:
        """The same branches, with the tails written out."""
        if self.tails is None:
            return self
        to, weight = merged(self.to, self.weight)
        to = Destinations(to.axes, (self.count,), to.index[: self.count])
        return Branches(to, self.tails.collect(weight, 0), self.faults, self.clipped)


class Brancher:
    """Builds one factor's branches at any parameter values, and keeps what they do not change."""

    def __init__(
        self,
        factor: MoveFactor,
        program: Program,
        scope: JetScope,
        rank: int,
        node_budget: QuadratureBudget,
    ) -> None:
        factor = _on_points(factor, scope, rank, node_budget)
        self.factor = factor
        self.program = program
        self.rank = rank
        watched = [*factor.positions, factor.weight]
        rule = EvenNodes if wants_even_nodes(factor, program) else Integral
        self.integral = rule(factor.draws, watched, scope, rank, node_budget, factor.neighbours)
        if isinstance(self.integral, EvenNodes):
            self.integral.points = max(move.state.domain.size for move in factor.moves)
        self.axes = tuple(program.states.index(move.state) for move in factor.moves)
        self.span = (factor.moves[0] if factor.moves else program.stop or program.payoff).span
        self.sizes = tuple(program.shape[axis] for axis in self.axes)
        self._placed: tuple[Sequence[Any], tuple[int, ...], Destinations, bool] | None = None
        self._last: tuple[list[Any], Branches] | None = None

    def at(self, *layers: Mapping[Expr, Any]) -> Branches:
        inputs = [v for layer in layers for s, v in layer.items() if s in self.factor.needs]
        if not (self._last and _same(inputs, self._last[0])):
            self._last = inputs, self.build(*layers)
        return self._last[1]

    def build(self, *layers: Mapping[Expr, Any]) -> Branches:
        nodes = self.integral.at(*layers)
        weight = jets.pad(nodes.weight * nodes.scope(self.factor.weight), nodes.rank)
        positions = [nodes.scope(position) for position in self.factor.positions]
        count = nodes.rank - self.rank
        front = np.broadcast_shapes(weight.shape, *map(np.shape, positions))[:count]
        to, lost = self._destinations(positions, front)
        faults = cache(partial(self._faults, nodes, positions if lost else [], value_of(weight)))
        if not (finite := np.isfinite(value_of(weight))).all():
            weight = jets.where(finite, weight, 0.0)
        cells = weight.shape[count:]
        weight = jets.reshape(jets.broadcast_to(weight, front + cells), (math.prod(front), *cells))
        if len(to.index) > 2 * math.prod(self.sizes):
            to, weight = merged(to, weight)
        return Branches(to, weight, faults, cache(partial(self._clipped, nodes)))

    def _faults(self, nodes: Nodes, lost: list[Any], weight: Any) -> list[Fault]:
        """`lost` holds the moves' positions, if any falls outside its domain."""
        faults = list(self.integral.faults(nodes))
        if lost:
            faults += self._leaving(nodes, lost, weight)
        stop = self.program.stop
        if not faults and stop and self.factor.weight != 1 and (bad := ~np.isfinite(weight)).any():
            faults.append(Fault(bad, 0.0, "this condition cannot be decided", _USE_IF, stop.span))
        return faults

    def _clipped(self, nodes: Nodes, move: Move) -> Any:
        domain = move.state.domain
        target = self.factor.targets[self.factor.moves.index(move)]
        slack = 1e-9 * (domain.high - domain.low)
        past = Less(target, domain.low - slack) + Less(domain.high + slack, target)
        return nodes.mean(past * self.factor.weight)

    def _destinations(
        self, positions: list[Any], front: tuple[int, ...]
    ) -> tuple[Destinations, bool]:
        """Return the destinations, and whether any falls outside its domain."""
        if (last := self._placed) and front == last[1] and all(map(is_, positions, last[0])):
            return last[2:]
        index = np.zeros((1,) * (len(front) + self.rank), dtype=np.intp)
        for position, size in zip(positions, self.sizes, strict=True):
            index = index * size + np.fmax(position, 0).astype(np.intp)
        cells = index.shape[len(front) :]
        index = np.broadcast_to(index, front + cells).reshape(-1, *cells)
        lost = any(np.isnan(position).any() for position in positions)
        self._placed = positions, front, Destinations(self.axes, self.sizes, index), lost
        return self._placed[2:]

    def _leaving(self, nodes: Nodes, positions: list[Any], weight: Any) -> list[Fault]:
        faults = []
        for move, target, place in zip(
            self.factor.moves, self.factor.targets, positions, strict=True
        ):
            if (bad := np.isnan(place) & (weight != 0)).any():
                name = move.state.name
                domain = move.state.domain
                hint = f"keep it within {domain}, with `min`, `clip`, `round` or a `require`"
                labels = self.program.labels if domain.labels else ()
                shown = value_of(nodes.scope(target))
                message = f"`{name}` moves outside its domain: it becomes {{}}"
                faults.append(Fault(bad, shown, message, hint, move.span, labels))
        return faults


def _on_points(
    factor: MoveFactor, scope: JetScope, rank: int, node_budget: QuadratureBudget
) -> MoveFactor:
    """Drop each side that the moves never need, whatever the parameters."""
    for side in factor.sides:
        share = factor.shares[factor.sides.index(side)]
        draws = [d for d in factor.draws if d.domain.finite and d.symbol in symbols(share)]
        listed = Integral(draws, [], scope, rank, node_budget).scope
        few = math.prod(draw.domain.size for draw in draws) <= 100
        if few and listed.knows(share) and np.isin(value_of(listed(share)), (0, 1)).all():
            factor = factor.without(side)
    return factor


_USE_IF = "guard it with `if`, so that only finite values are compared"


def _same(new: Sequence[Any], old: Sequence[Any]) -> bool:
    return len(new) == len(old) and all(
        a is b or (isinstance(a, np.ndarray) and isinstance(b, np.ndarray) and _equal(a, b))
        for a, b in zip(new, old, strict=True)
    )


def _equal(a: Any, b: Any) -> bool:
    return bool(a.shape == b.shape and a.dtype != object and (a == b).all())


def merged(to: Destinations, weight: Numbers) -> tuple[Destinations, Numbers]:
    """Add up the branches that lead to the same place, leaving one for each destination."""
    from scipy.sparse import csr_array

    shape = np.broadcast_shapes(to.index.shape, weight.shape)
    cells = math.prod(shape[1:])
    size = math.prod(to.sizes)
    rows = (to.index * cells + np.arange(cells).reshape(shape[1:])).ravel()
    adder = csr_array(
        (np.ones(rows.size), rows, np.arange(rows.size + 1)), (rows.size, size * cells)
    )

    def add(array: Any) -> Any:
        summed = adder.T @ array.reshape(rows.size, -1)
        return summed.reshape(size, *array.shape[1:])

    index = jets.in_front(np.arange(size), len(shape) - 1)
    return Destinations(to.axes, to.sizes, index), jets.linear(
        add, jets.broadcast_to(weight, shape)
    )


def joint(
    factors: Sequence[tuple[Destinations, Ints, Numbers]], shape: tuple[int, ...], kept: Ints
) -> tuple[Ints, Numbers]:
    """Multiply factors out. Return each joint branch's flat next state, and its weight.

    `kept` is the part of the flat index that comes from the states that do not move.
    """
    index = kept[None]
    weight = np.ones((1,) * (kept.ndim + 1))
    for to, own, share in factors:
        part = np.zeros_like(own)
        for k, axis in enumerate(to.axes):
            position = own // math.prod(to.sizes[k + 1 :]) % to.sizes[k]
            part += position * math.prod(shape[axis + 1 :])
        index = index[:, None] + part[None]
        weight = weight[:, None] * share[None]
        count = index.shape[0] * index.shape[1]
        index = index.reshape(count, *index.shape[2:])
        weight = jets.reshape(weight, (count, *weight.shape[2:]))
    return index, weight
