"""One shock that may enter anything: integrated in pieces, within which nothing switches.

    E max = Σ_pieces ∫ max_a v(x, u, a) f(u) du ≈ Σ_nodes w_k max_a v(x, u_k, a)

Quadrature is accurate only where the integrand is smooth. So the pieces end at each u where the
payoff, a requirement or a move jumps or bends, and at each threshold where the best alternative
changes. Those ends move with the parameters, and carry their derivatives to the nodes and weights.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from ddclang.ir.program import Draw
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers, value_of
from ddclang.problem.integrate import pieces
from ddclang.problem.problem import Stage
from ddclang.problem.switches import Switches
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.choice import Choice, cell_values, last_best
from ddclang_numpy.dp.transition import Lookahead

Inner = Callable[[Stage, Numbers], Choice]  # takes the stage at the nodes, and their chances
_NUDGE = 1e-5
_CHOOSING = 10  # arrays that it takes to choose at each node
_INTEGRATING = "integrating over this shock"


@dataclass(frozen=True)
class Threshold:
    """Where the best alternative changes from `left` to `right`, in the cells that have `found`."""

    point: Floats
    found: Any
    left: Ints
    right: Ints
    slope: Floats  # of left's value less right's; not a number where they jump rather than cross
    stage: Stage


def choose_swept(stage: Stage, ahead: Lookahead, like: Choice | None, inner: Inner) -> Choice:
    problem = stage.problem
    structure = stage.problem.structure
    rank = stage.period.rank
    draw = structure.shocks.swept
    assert draw is not None and draw.law is not None
    family = draw.law.family
    probes = family.from_normal(np.linspace(-8.3, 8.3, 41 * problem.node_budget.accuracy))
    afford = partial(problem.node_budget.check_together, at=draw.span, what=_INTEGRATING)
    switches = Switches(draw.symbol, stage.scope, rank, probes, afford)
    moved = [expr for factor in structure.factors for expr in (*factor.positions, factor.weight)]
    for expr in (structure.feasible, structure.payoff, *moved, *structure.watched):
        switches.visit(expr)
    cuts = [_for_all_alternatives(points, stage) for points in switches.points]
    known = [value_of(points) for points in cuts]
    cells = problem.alternative_count * int(np.prod(stage.period.shape))
    afford(_CHOOSING * cells * (len(probes) + 2 * sum(map(len, known))))
    thresholds: list[Threshold] = []
    if problem.alternative_count > 1 and not (structure.logit or structure.shocks.indexed):
        thresholds = like.thresholds if like else _thresholds(stage, ahead, draw, probes, known)
    for threshold in thresholds:
        repeated = [(np.abs(points - threshold.point) < 1e-7).any(axis=0) for points in known]
        new = threshold.found & ~reduce(np.logical_or, repeated, np.False_)
        point = _moving(threshold, stage, ahead, draw) if like else threshold.point
        cuts.append(jets.where(new, point, np.nan))
    points, probability = pieces(family, cuts, rank, 4 * problem.node_budget.accuracy, afford)
    size = len(value_of(points)) * cells
    problem.node_budget.check(size, draw.span, _INTEGRATING)
    afford(_CHOOSING * size)
    choice = inner(stage.bind({draw.symbol: points}, deeper=True), probability)
    return replace(choice, thresholds=thresholds)


def _for_all_alternatives(points: Numbers, stage: Stage) -> Numbers:
    """Move the alternatives' own switches to the first axis: all must be compared at each node."""
    points = jets.pad(points, stage.period.rank + 1)
    axis = stage.period.extra + 2
    shape = points.shape
    moved = jets.linear(lambda array: np.moveaxis(array, axis, 0), points)
    return jets.reshape(moved, (shape[0] * shape[axis], *shape[1:axis], 1, *shape[axis + 1 :]))


def _values(
    stage: Stage, ahead: Lookahead, draw: Draw, points: Floats, like: Stage | None = None
) -> tuple[Stage, Numbers]:
    bound, values = cell_values(stage.bind({draw.symbol: points}, deeper=True), ahead, like)
    shape = (len(points), *stage.period.cells)
    return bound, jets.broadcast_to(bound.unflat(values), shape)


def _thresholds(
    stage: Stage, ahead: Lookahead, draw: Draw, probes: Floats, cuts: list[Floats]
) -> list[Threshold]:
    """Walk up the shock's range, and close in on each change of the best alternative."""

    def winner(points: Floats) -> Ints:
        best = last_best(_values(stage, ahead, draw, points)[1], 2)
        return np.asarray(best.argmax(axis=2, keepdims=True))

    # A jump can make an alternative best for a short way only, so look on both sides of each.
    sides = [
        np.clip(np.nan_to_num(c, nan=0.0) + h, *probes[[0, -1]])
        for c in cuts
        for h in (-1e-8, 1e-8)
    ]
    grid = np.sort(jets.concatenate([jets.in_front(probes, stage.period.rank), *sides]), axis=0)
    scanned = winner(grid)
    grid = np.broadcast_to(grid, scanned.shape)
    low = grid[:1]
    left = scanned[:1]
    thresholds = []
    while (found := (other := (scanned != left) & (grid > low)).any(axis=0, keepdims=True)).any():
        first = other.argmax(axis=0, keepdims=True)
        low = np.where(found, np.maximum(low, np.take_along_axis(grid, first - 1, 0)), low)
        high = np.where(found, np.take_along_axis(grid, first, 0), low)
        for _ in range(38):
            middle = (low + high) / 2
            same = winner(middle) == left
            low = np.where(same, middle, low)
            high = np.where(same, high, middle)
        right = winner(high)
        bound, values = _values(stage, ahead, draw, high)
        before, after = (
            _lead(_values(stage, ahead, draw, high + h)[1], left, right) for h in (-_NUDGE, _NUDGE)
        )
        slope = (after - before) / (2 * _NUDGE)
        crosses = np.abs(_lead(values, left, right)) < 1e-3 * np.abs(before - after)
        thresholds.append(
            Threshold(high, found, left, right, np.where(crosses, slope, np.nan), bound)
        )
        low = high
        left = right
        if len(thresholds) > 4 * len(grid) + stage.problem.alternative_count:
            hint = "break the ties between actions, or give the shock a finite domain"
            raise draw.span.error("the best action switches too often as this shock rises", hint)
    return thresholds


def _lead(values: Numbers, left: Ints, right: Ints) -> Numbers:
    return jets.take_along(values, left, 2) - jets.take_along(values, right, 2)


def _moving(threshold: Threshold, stage: Stage, ahead: Lookahead, draw: Draw) -> Numbers:
    """Return a threshold with its derivatives: it moves so that the two values stay equal."""
    values = _values(stage, ahead, draw, threshold.point, threshold.stage)[1]
    lead = _lead(values, threshold.left, threshold.right)
    if not isinstance(lead, Jet):
        return threshold.point
    moved = threshold.point - (lead - lead.value) / threshold.slope
    return jets.where(np.isfinite(threshold.slope), moved, threshold.point)
