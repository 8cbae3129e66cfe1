"""Sums and integrals over draws, as nodes on new axes in front of the cells' own."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import sympy

from ddclang.ir import nodes
from ddclang.ir.check.laws import MOST_POISSON
from ddclang.ir.families import FAR, Family, special
from ddclang.ir.interpolation import PointWeight
from ddclang.ir.nodes import Expr, present
from ddclang.ir.program import Draw
from ddclang.limits import raise_with
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers, in_front, value_of
from ddclang.numerics.quadrature import gauss_hermite, gauss_legendre
from ddclang.problem.calculus import JetScope, compute
from ddclang.problem.faults import Fault
from ddclang.problem.sizes import array_symbols, held_at_once, joint_size, shapes_in
from ddclang.problem.switches import Switches, is_step
from ddclang.typing import Floats

# Pieces end at these normal scores too, so that the density changes little within each. They
# are no round numbers, since a switch that fell on one would lose its derivative.
_SCORES = np.sinh(np.linspace(-1.2, 1.2, 14)) * 5.5
_PROBES = np.linspace(-8.3, 8.3, 41)
_NODES = (40, 24, 12, 7)  # for each draw, of one, two, three or more
_NODES_ON_SPLINES = (24, 12, 7, 5)  # more would be finer than the interpolation that they average
_MOST_HERMITE = 150  # nodes: further out their weights underflow
_MOST_HELD = 3  # arrays of the largest size allowed, in all that one step holds at once
_WORKING = 4  # arrays besides its expressions' values: the weights, and one operation's own
_PLACING = 8  # arrays that it takes to place nodes between cuts
_INTEGRATING = "integrating over this draw"


@dataclass(frozen=True)
class QuadratureBudget:
    """How finely to integrate, and the largest array that doing so may build."""

    accuracy: int = 1  # multiplies the number of nodes
    max_cells: int = 200_000_000

    def check(self, size: int, at: Any, what: str) -> None:
        if size > self.max_cells:
            raise at.error(
                f"{what} needs an array of {size:,} numbers, past the limit of {self.max_cells:,}",
                f"use fewer points, or {raise_with('max_states')}: arrays may be 10 times that",
            )

    def is_large(self, size: int) -> bool:
        """Say whether enough arrays of this size could pass the limit to be worth counting."""
        return size > self.max_cells // 1000

    @property
    def max_together(self) -> int:
        """How many numbers one step may hold at once."""
        return _MOST_HELD * self.max_cells

    def check_together(self, size: int, at: Any, what: str) -> None:
        """Refuse arrays that are each within the limit, and too many to hold at once."""
        if size > (limit := self.max_together):
            raise at.error(
                f"{what} needs {size:,} numbers at once, past the limit of {limit:,}",
                f"use fewer points, or {raise_with('max_states')}: this may be "
                f"{10 * _MOST_HELD} times that",
            )


@dataclass(frozen=True)
class Nodes:
    """A scope in which the draws have values on leading axes, and each node's probability."""

    scope: JetScope
    weight: Numbers
    rank: int
    cell_rank: int

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(self.rank - self.cell_rank))

    def mean(self, expr: Expr) -> Numbers:
        value = self.scope(expr)
        if not (finite := np.isfinite(value_of(value))).all():  # harmless where it cannot occur
            value = jets.where(finite | (value_of(self.weight) > 0), value, 0.0)
        return jets.total(jets.pad(self.weight * value, self.rank), self.axes)


class Integral:
    """The nodes for some draws, placed so that the expressions `watched` integrate accurately.

    Draws with finite domains, and the `extra` axes, are bound once. What depends on them alone is
    then tabulated once, whatever the parameters.
    """

    def __init__(
        self,
        draws: Sequence[Draw],
        watched: Sequence[Expr],
        scope: JetScope,
        rank: int,
        node_budget: QuadratureBudget,
        extra: Mapping[Expr, Floats] | None = None,
    ) -> None:
        self.draws = draws
        self.cell_rank = rank
        self.node_budget = node_budget
        self.mass = sympy.Mul(*(draw.mass for draw in draws if draw.mass is not None))
        self.watched = [*watched, self.mass]
        axes = {draw.symbol: draw.domain.values for draw in draws if draw.domain.finite}
        axes.update(extra or {})
        self.rank = rank + len(axes)
        self._axis = {symbol: rank + k + 1 for k, symbol in enumerate(axes)}
        fixed = {s: in_front(values, self._axis[s] - 1) for s, values in axes.items()}
        self.scope = scope.bind(fixed) if fixed else scope
        self._used = array_symbols(*self.watched)
        self._on_splines = any(expr.has(PointWeight) for expr in watched)
        self._checked = False

    def at(self, *layers: Mapping[Expr, Any]) -> Nodes:
        """Return the nodes, with each of `layers` bound in turn: first the parameters."""
        scope = self.scope
        for layer in layers:
            scope = scope.bind(layer)
        rank = self.rank
        weight = np.float64(1)
        pending = [draw for draw in self.draws if not draw.domain.finite]
        smooth = sum(draw.law is not None for draw in pending)
        self._check_size(scope, rank, pending, smooth)
        while pending:
            draw = pending.pop(0)
            if draw.law is None:
                points = in_front(poisson_counts(value_of(scope(present(draw.mean)))), rank)
            else:
                points, share = self._continuous(draw, scope, rank, pending, smooth)
                weight = weight * share
            scope = scope.bind({draw.symbol: points})
            rank = rank + 1
            self._check_size(scope, rank, pending, smooth)
        mass = scope(self.mass)
        return Nodes(scope, mass if not smooth else weight * mass, rank, self.cell_rank)

    def _check_size(self, scope: JetScope, rank: int, pending: Sequence[Draw], smooth: int) -> None:
        """Refuse what is too large before it is built, with the fewest nodes for `pending`."""
        if self._checked or not self.draws:
            return
        shapes = {
            draw.symbol: (self._fewest_nodes(draw, draw is pending[-1], smooth), *[1] * axis)
            for axis, draw in enumerate(pending, rank)
        }
        shapes |= shapes_in(scope, self._used - shapes.keys())
        size = joint_size(shapes.values())
        span = self.draws[-1].span
        self.node_budget.check(size, span, _INTEGRATING)
        if self.node_budget.is_large(size):
            held = held_at_once(self.watched, shapes) + _WORKING * size
            self.node_budget.check_together(held, span, _INTEGRATING)
        self._checked = not pending

    def _fewest_nodes(self, draw: Draw, last: bool, count: int) -> int:
        if draw.law is None:
            return len(poisson_counts(0.0))
        if last and self._only_steps(draw):
            return 1
        return len(self._gauss(draw.law.family, count)[0])

    def _only_steps(self, draw: Draw) -> bool:
        return all(is_step(expr, draw.symbol) for expr in self.watched)

    def _gauss(self, family: Family, count: int) -> tuple[Floats, Floats]:
        sizes = _NODES_ON_SPLINES if self._on_splines else _NODES
        return gauss(family, self.node_budget.accuracy * sizes[min(count, len(sizes)) - 1])

    def _continuous(
        self, draw: Draw, scope: JetScope, rank: int, later: Sequence[Draw], count: int
    ) -> tuple[Numbers, Numbers]:
        assert draw.law is not None
        family = draw.law.family
        afford = partial(self.node_budget.check_together, at=draw.span, what=_INTEGRATING)
        switches = Switches(draw.symbol, scope, rank, family.from_normal(_PROBES), afford)
        for expr in self.watched:
            switches.visit(expr)
        if not switches.points:
            points, weights = self._gauss(family, count)
            return in_front(points, rank), in_front(weights, rank)
        flat = not later and self._only_steps(draw)
        order = 1 if flat else self.node_budget.accuracy * (4 if count == 1 else 3)
        return pieces(family, switches.points, rank, order, afford)

    def faults(self, at: Nodes) -> Iterator[Fault]:
        """Yield the cells at which a distribution is not one."""
        for draw in self.draws:
            yield from guard_faults(draw, at.scope)
            if draw.mass is None or draw.symbol not in self._axis:
                continue
            mass = value_of(at.scope(draw.mass))
            axis = self._axis[draw.symbol]
            mass = np.broadcast_to(
                mass, np.broadcast_shapes(mass.shape, at.scope(draw.symbol).shape)
            )
            total = mass.sum(axis=-axis, keepdims=True)
            hint = "use a `simplex` parameter, or scale them with `normalize(…)`"
            if isinstance(draw.mass, nodes.Mass | nodes.PoissonMass):
                hint = "keep its distribution's arguments finite: a log of 0 is the usual cause"
            if (bad := ~(np.abs(total - 1) < 1e-8)).any():
                message = f"the probabilities of `{draw.name}` sum to {{}}, not to one"
                yield Fault(bad, total, message, hint, draw.span)
            elif (bad := mass < -1e-12).any():
                yield Fault(bad, mass, f"`{draw.name}` has a probability of {{}}", hint, draw.span)


def guard_faults(draw: Draw, scope: JetScope) -> Iterator[Fault]:
    for guard in draw.guards:
        if (bad := scope(guard.condition) != 1).any():
            shown = value_of(scope(guard.shown))
            hint = "correct the expression, or bound the parameters in it"
            yield Fault(bad, shown, guard.message + ", and it is {}", hint, guard.span)


def poisson_counts(mean: Any) -> Floats:
    """Return the counts that hold all but 1e-15 of a Poisson distribution with these means."""
    top = float(np.max(mean, where=mean <= MOST_POISSON, initial=0.0))  # a guard refuses the rest
    return np.arange(math.ceil(top + 8.5 * math.sqrt(top) + 16), dtype=float)


@cache
def gauss(family: Family, size: int) -> tuple[Floats, Floats]:
    """Return nodes and weights for a smooth function of one standard draw."""
    if family.name == "uniform":
        return gauss_legendre(size)
    scores, weights = gauss_hermite(min(size, _MOST_HERMITE))
    return family.from_normal(scores), weights


def within(family: Family, low: Numbers, high: Numbers, score: Floats) -> Numbers:
    """Return the point between the bounds whose rank there is that of the normal `score`."""
    share = special().ndtr(score)
    rest = special().ndtr(-score)
    a = value_of(low)
    b = value_of(high)
    under = rest * np.exp(family.log_cdf(a)) + share * np.exp(family.log_cdf(b))
    over = rest * np.exp(family.log_sf(a)) + share * np.exp(family.log_sf(b))
    tail = np.maximum(np.minimum(under, over), 1e-300)
    point: Any = np.where(under < over, family.quantile(tail), family.upper_quantile(tail))
    point = np.where(a < b, np.clip(point, a, b), 0.0)
    if not (live := [end for end in (low, high) if isinstance(end, Jet)]):
        return point
    here = family.log_pdf(point)
    by_a, by_b = (
        np.nan_to_num(weight * np.exp(family.log_pdf(end) - here) * (a < b), posinf=0)
        for weight, end in ((rest, a), (share, b))
    )
    if live[0].order == 1:
        return jets.chain(point, [low, high], [by_a, by_b], None)
    at_a, at_b, own = (np.nan_to_num(family.score(x), posinf=0, neginf=0) for x in (a, b, point))
    second = [[by_a * (at_a - own * by_a)], [-own * by_a * by_b, by_b * (at_b - own * by_b)]]
    return jets.chain(point, [low, high], [by_a, by_b], second)


def pieces(
    family: Family, cuts: Sequence[Numbers], rank: int, order: int, afford: Callable[[int], None]
) -> tuple[Numbers, Numbers]:
    """Return `order` Gauss nodes between each two cuts, weighed to that piece's exact mass.

    `afford` is told how many numbers that will hold, and may refuse.
    """
    low = max(family.low, -FAR)
    high = min(family.high, FAR)
    fixed = [low, high, *(family.from_normal(_SCORES) if order > 1 else [])]
    cells = joint_size(jets.shape_of(cut)[1:] for cut in cuts)
    afford(_PLACING * cells * sum(jets.shape_of(cut)[0] for cut in cuts))
    edges = jets.concatenate([in_front(fixed, rank), *cuts])
    plain = value_of(edges)
    edges = jets.where((plain > low) & (plain < high), edges, np.where(plain >= high, high, low))
    edges = jets.take_along(edges, np.argsort(value_of(edges), axis=0), 0)
    needed = np.diff(value_of(edges), axis=0).reshape(len(plain) - 1, -1).any(axis=1)
    afford(_PLACING * cells * int(needed.sum()) * order)
    left = edges[:-1][needed]
    right = edges[1:][needed]
    mass = compute(nodes.Mass, family, left, right)
    # An endless piece gets its nodes near its one end, where its mass is.
    start = value_of(left)
    stop = value_of(right)
    left = jets.where(start <= -FAR, jets.where(stop >= FAR, 0.0, right) - 1, left)
    right = jets.where(stop >= FAR, left + 1, right)
    places, weights = gauss_legendre(order)
    points = left + (right - left) * in_front(places, rank + 1)
    points = jets.where(value_of(mass) > 0, points, family.mean)  # far ones might overflow
    if order > 1:
        height = compute(nodes.LogDensity, family, points) + in_front(np.log(weights), rank + 1)
        height = jets.where(value_of(height) > -1e6, height, 0.0)
        mass = mass * jets.exp(height - jets.logsumexp(height, 0)[0])
    shape = jets.shape_of(points)
    flat = (shape[0] * shape[1], *shape[2:])
    return jets.reshape(points, flat), jets.reshape(jets.broadcast_to(mass, shape), flat)
