"""The choice when each alternative's value rises or falls with a linear index of the draws.

With the draws u, alternative a is worth v_a + Σ_d s_ad u_d, or a monotone curve of such a sum. Then

    P(a)  = P(a is worth more than each rival),        E max = Σ_a P(a) E[its worth | a is best]

One draw has a closed form, in `envelope`. So have two alternatives with normal draws: their gap is
one normal draw, with the variance Σ_d (s_1d - s_0d)². Otherwise each P(a) is an integral over the
region where a beats its rivals, which `conditioning` takes. In a large model with normal draws,
`sampled` is quicker.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ddclang.ir import nodes
from ddclang.ir.families import FAR, NORMAL, Family
from ddclang.ir.nodes import derivative
from ddclang.ir.structure.loadings import INDEX, LEVEL
from ddclang.ir.structure.shocks import Indexed
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers, value_of
from ddclang.problem.calculus import compute
from ddclang.problem.problem import Stage
from ddclang_numpy.dp.choice import Chosen
from ddclang_numpy.dp.shocks.conditioning import Constraint, condition
from ddclang_numpy.dp.shocks.envelope import envelope
from ddclang_numpy.dp.shocks.sampled import choose_sampled

Row = list[Numbers | None]  # an index's slope on each draw, or None where that is always zero


def choose_indexed(stage: Stage, values: Numbers, axis: int, only: int | None) -> Chosen:
    """`values` leave the draws out. With `only`, no other alternative's probability is needed."""
    if stage.problem.structure.sampled and not stage.period.listed and only is None:
        return choose_sampled(stage, values, axis, lambda: _by_rule(stage, values, axis, None)[2]())
    return _by_rule(stage, values, axis, only)


def _by_rule(stage: Stage, values: Numbers, axis: int, only: int | None) -> Chosen:
    indexed = stage.problem.structure.shocks.indexed
    count = values.shape[axis]
    assert indexed is not None
    families = [draw.law.family for draw in indexed.draws if draw.law]
    slopes = [
        stage.flat(jets.where(stage.allowed, s, 0.0) if not np.isfinite(value_of(s)).all() else s)
        for s in map(stage.expect, indexed.slopes)
    ]
    if not indexed.closed_form(count):
        return _Rivals(stage, indexed, families, stage.unflat(values), slopes, axis).choose(only)
    if len(slopes) == 1:
        return envelope(values, slopes[0], families[0], axis)
    if count == 1:
        best = sum((s * family.mean for s, family in zip(slopes, families, strict=True)), values)
        return best, np.ones(best.shape), lambda: np.zeros(best.shape)
    gaps = [_take(slope, 1, axis) - _take(slope, 0, axis) for slope in slopes]
    spread = compute(nodes.Power, sum(gap * gap for gap in gaps), 0.5)
    return envelope(values, spread * np.array([[0.0], [1.0]]), NORMAL, axis)


def _take(array: Numbers, alternative: int, axis: int) -> Numbers:
    place = alternative if array.shape[axis] > 1 else 0
    return array[(slice(None),) * axis + (slice(place, place + 1),)]


class _Rivals:
    """For each alternative, the chance that it beats the others, and its value when it does."""

    def __init__(
        self,
        stage: Stage,
        indexed: Indexed,
        families: list[Family],
        values: Numbers,
        slopes: list[Numbers],
        axis: int,
    ) -> None:
        self.stage = stage
        self.indexed = indexed
        self.families = families
        self.axis = axis
        alternatives = range(values.shape[axis])
        levels = [_take(values, a, axis) for a in alternatives]
        self.offered = [value_of(level) > -np.inf for level in levels]
        self.levels = [jets.where(on, x, 0.0) for on, x in zip(self.offered, levels, strict=True)]
        if indexed.curves:
            rows = [
                [stage.scope(curve.slopes[d.symbol]) for d in indexed.draws]
                for curve in indexed.curves
            ]
        else:
            rows = [
                [_compact(stage.unflat(_take(s, a, axis))) for s in slopes] for a in alternatives
            ]
        largest = max(
            float(np.nanmax(np.abs(value_of(x)), initial=1.0)) for row in rows for x in row
        )
        self.tiny = 1e-12 * largest
        self.rows: list[Row] = [[self._or_none(x) for x in row] for row in rows]

    def _or_none(self, x: Numbers) -> Numbers | None:
        """Return `x` with rounding error set to zero, or None if nothing is left of it."""
        size = np.abs(value_of(x))
        moving = isinstance(x, Jet) and (np.abs(x.grad) > 1e3 * self.tiny).any()
        if not (size > self.tiny).any() and not moving:
            return None
        return x - np.where(size > self.tiny, 0.0, value_of(x))

    def choose(self, only: int | None) -> Chosen:
        count = len(self.rows)
        axis = self.axis
        flat = self.stage.flat
        wanted = range(count) if only is None else [only]
        found = {a: self._wins(a, only is None) for a in wanted}

        def stacked(parts: Sequence[Numbers]) -> Numbers:
            joined = jets.concatenate([flat(part)[None] for part in parts])
            return jets.linear(lambda array: array.swapaxes(0, axis + 1)[0], joined)

        logs = stacked([found[a][0] if a in found else np.float64(-np.inf) for a in range(count)])
        if only is not None:
            return np.zeros(_take(logs, 0, axis).shape), np.exp(value_of(logs)), lambda: logs
        # The probabilities sum to one only as nearly as the nodes allow, so they are rescaled.
        total, shares = jets.logsumexp(logs, axis)
        logs = jets.where(shares > 0, logs - total, value_of(logs) - value_of(total))
        means = stacked([found[a][1] for a in range(count)])
        best = jets.total(jets.where(shares > 0, jets.exp(logs) * means, 0.0), axis, keepdims=True)
        return jets.where(np.isfinite(value_of(total)), best, -np.inf), shares, lambda: logs

    def _wins(self, own: int, with_mean: bool) -> tuple[Numbers, Numbers]:
        """Return log P(`own` is best), and its mean value given that."""
        rows, families = self._own_first(own)
        mine = {j for j, slope in enumerate(rows[own]) if slope is not None}
        constraints = [
            c for b in range(len(rows)) if b != own for c in self._beats(rows, families, own, b)
        ]
        wanted = mine if with_mean or self.indexed.curves else set()
        rank = self.stage.period.rank
        node_budget = self.stage.problem.node_budget
        cells = math.prod(np.broadcast_shapes(*(level.shape for level in self.levels)))
        node_budget.check(cells * 100, self.indexed.draws[0].span, "integrating over the shocks")
        logs, draws = condition(families, constraints, wanted, rank, node_budget.accuracy)
        logs = logs + np.where(self.offered[own], 0.0, -np.inf)
        total, shares = jets.logsumexp(logs, 0)
        if not with_mean:
            return total[0], None
        index = sum((rows[own][j] * draws[j] for j in mine), np.float64(0))
        gain = jets.where(shares > 0, jets.exp(logs - total) * self._curve(own, index), 0.0)
        return total[0], self.levels[own] + jets.total(gain)

    def _own_first(self, own: int) -> tuple[list[Row], list[Family]]:
        """Restate the indices in draws of which the first is this alternative's own."""
        if not self.indexed.normal:
            order = sorted(range(len(self.families)), key=lambda j: self.rows[own][j] is None)
            return [[row[j] for j in order] for row in self.rows], [self.families[j] for j in order]
        # Gram-Schmidt: each index in turn brings a new normal draw, for what earlier ones miss.
        left, rows = [list(row) for row in self.rows], [[] for _ in self.rows]  # type: ignore[var-annotated]
        for pivot in (own, *(b for b in range(len(left)) if b != own)):
            length = self._or_none(compute(nodes.Power, _dot(left[pivot], left[pivot]), 0.5))
            if length is None:
                if pivot == own:
                    rows = [[None] for _ in rows]
                continue
            inverse = jets.where(
                value_of(length) > 0, 1 / jets.where(value_of(length) > 0, length, 1.0), 0.0
            )
            unit = [None if x is None else x * inverse for x in left[pivot]]
            for b, row in enumerate(left):
                rows[b].append(along := self._or_none(_dot(row, unit)))
                left[b] = [
                    self._minus(x, None if along is None or u is None else along * u)
                    for x, u in zip(row, unit, strict=True)
                ]
        return rows, [NORMAL] * len(rows[0])

    def _minus(self, a: Numbers | None, b: Numbers | None) -> Numbers | None:
        return a if b is None else self._or_none(-b if a is None else a - b)

    def _beats(
        self, rows: list[Row], families: list[Family], own: int, rival: int
    ) -> list[Constraint]:
        lead = self.levels[own] - self.levels[rival]

        def offered(bound: Numbers) -> Numbers:
            return jets.where(self.offered[rival], bound, FAR)

        if not self.indexed.curves:
            slopes = [self._minus(b, a) for a, b in zip(rows[own], rows[rival], strict=True)]
            return [Constraint(slopes, offered(lead), rival > own)]
        scale = rows[own][0]
        sign = self._direction(rival)

        def bound(first: Numbers) -> Numbers:
            mine = self._curve(own, np.float64(0) if scale is None else scale * first)
            return offered(self._reach(rival, lead + mine))

        slopes = [None if x is None else x * sign for x in rows[rival]]
        if scale is None:
            return [Constraint(slopes, bound(0.0), rival > own)]
        # The own index must at least match the rival at its worst, or as it is if it has no draw.
        spread = sum((np.abs(value_of(x)) for x in rows[rival] if x is not None), np.float64(0))
        worst = np.where(spread > 0, -sign * 1e300, 0.0)
        for x, family in zip(rows[rival], families, strict=True):
            if x is not None and math.isfinite(family.low):
                worst = jets.where(value_of(x) * sign > 0, x * family.low, worst)
        floor = self._curve(rival, worst)
        known = self.offered[rival] & (np.abs(value_of(floor)) < FAR)
        least = jets.where(known, -self._reach(own, jets.where(known, floor, 0.0) - lead), FAR)
        at_least = Constraint(
            [-scale * self._direction(own), *[None] * (len(slopes) - 1)], least, rival > own
        )
        if not np.any(spread):
            return [at_least]
        return [at_least, Constraint(slopes, partial(_unless, spread == 0, bound), rival > own)]

    def _curve(self, alternative: int, index: Numbers) -> Numbers:
        if not self.indexed.curves:
            return index
        return self.stage.scope.bind({INDEX: index})(self.indexed.curves[alternative].curve)

    def _direction(self, alternative: int) -> Any:
        """Return 1 where the alternative's value rises with its index, and -1 where it falls."""
        curve = self.indexed.curves[alternative]
        middle = [family.quantile(0.5) for family in self.families]
        inside = self.stage.scope.bind({INDEX: value_of(_dot(self.rows[alternative], middle))})
        return np.where(value_of(inside(derivative(curve.curve, INDEX))) < 0, -1.0, 1.0)

    def _reach(self, alternative: int, level: Numbers) -> Numbers:
        """Return the index, signed to rise with the value, at which a curve reaches `level`."""
        scope = self.stage.scope
        curve = self.indexed.curves[alternative]
        index = scope.bind({LEVEL: level})(curve.inverse)
        back = value_of(self._curve(alternative, value_of(index)))
        target = value_of(level)
        reached = np.abs(back - target) <= 1e-6 * (1 + np.abs(target))
        reached &= np.abs(value_of(index)) < FAR
        middle = [family.quantile(0.5) for family in self.families]
        typical = value_of(self._curve(alternative, value_of(_dot(self.rows[alternative], middle))))
        never = np.where(target > typical, FAR, -FAR)
        return jets.where(reached, index * self._direction(alternative), never)


def _unless(mask: Any, bound: Any, first: Numbers) -> Numbers:
    return jets.where(mask, FAR, bound(first))


def _dot(a: Sequence[Numbers | None], b: Sequence[Numbers | None]) -> Numbers:
    products = (x * y for x, y in zip(a, b, strict=True) if x is not None and y is not None)
    return sum(products, np.float64(0))


def _compact(array: Numbers) -> Numbers:
    """Undo a broadcast, so that slopes that are the same in every state are worked on once."""
    steps = value_of(array).strides
    if isinstance(array, Jet):
        steps = tuple(a or b for a, b in zip(steps, array.full().grad.strides, strict=False))
    return array[tuple(slice(None) if step else slice(1) for step in steps)]
