"""The branches of a move to the better of a held value and an offer: see `ir.record`.

A cell has three: the grid points on either side of what it holds, and the tail of offers beyond.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ddclang.ir import nodes
from ddclang.ir.families import FAR
from ddclang.ir.nodes import Expr
from ddclang.ir.program import Program
from ddclang.ir.structure.loadings import LEVEL
from ddclang.ir.structure.record import Record, as_record
from ddclang.ir.structure.structure import MoveFactor
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.numerics.quadrature import gauss_hermite
from ddclang.problem.branches import Brancher, Branches, Destinations, Tails
from ddclang.problem.calculus import JetScope, compute
from ddclang.problem.integrate import Integral, QuadratureBudget, guard_faults, within

FEWEST_POINTS = 30  # on a smaller grid the general way is as quick


def brancher(
    factor: MoveFactor, program: Program, scope: JetScope, rank: int, node_budget: QuadratureBudget
) -> Brancher:
    """Return the quickest builder of a factor's branches."""
    general = Brancher(factor, program, scope, rank, node_budget)
    record = as_record(factor, program)
    if record is None or general.sizes[0] < FEWEST_POINTS:
        return general
    return RecordBrancher(record, factor, program, scope, rank, node_budget)


class RecordBrancher(Brancher):
    """Falls back on the general way where offers do not rise with the draw, or are not finite."""

    def __init__(
        self,
        record: Record,
        factor: MoveFactor,
        program: Program,
        scope: JetScope,
        rank: int,
        node_budget: QuadratureBudget,
    ) -> None:
        super().__init__(factor, program, scope, rank, node_budget)
        assert record.draw.law is not None
        self.record = record
        self.family = record.draw.law.family
        self.grid = factor.moves[0].state.domain
        others = [draw for draw in factor.draws if draw is not record.draw]
        self.others = Integral(others, [record.held, factor.scale], scope, rank, node_budget)
        self.scores, self.shares = gauss_hermite(min(9 * node_budget.accuracy, 99))

    def build(self, *layers: Mapping[Expr, Any]) -> Branches:
        at = self.others.at(*layers)
        record = self.record
        points = self.grid.values
        scope = at.scope
        size = len(points)
        held, drawn = (jets.pad(scope(expr), at.rank) for expr in (record.held, record.drawn))
        scale = at.weight * scope(self.factor.scale)
        edges = self._draws_at(scope, points)
        offers = value_of(
            scope.bind({record.draw.symbol: self.family.from_normal(self.scores)})(record.offer)
        )
        regular = (np.diff(offers) > 0).all() and (np.diff(value_of(edges)) >= 0).all()
        if not (regular and np.isfinite(value_of(held) + drawn + value_of(scale)).all()):
            return super().build(*layers)
        whole, upper = self._stretch(scope, edges[:-1], edges[1:], points[:-1], points[1:])
        top = compute(nodes.Mass, self.family, edges[-1:], FAR)
        tails = Tails(
            jets.concatenate([whole - upper, top]), jets.concatenate([upper, np.zeros(1)])
        )

        cell = nodes.Cell.compute(self.grid, value_of(held)).astype(np.intp)
        low = points[cell]
        high = points[cell + 1]
        start = self._draws_at(scope, compute(nodes.Min, compute(nodes.Max, held, low), high))
        beaten, upper = self._stretch(scope, start, edges[cell + 1], low, high)
        kept = 1 - drawn * compute(nodes.Mass, self.family, start, FAR)
        rising = kept * compute(nodes.Fraction, held, low, high) + drawn * upper
        weights = [kept + drawn * beaten - rising, rising, drawn]
        weight = jets.concatenate([jets.pad(each * scale, at.rank + 1) for each in weights])
        index = np.stack([cell, cell + 1, size + cell + 1])
        front = np.broadcast_shapes(weight.shape, index.shape)[: 1 + at.rank - self.rank]

        def listed(array: Numbers) -> Numbers:
            cells = array.shape[len(front) :]
            return jets.reshape(jets.broadcast_to(array, front + cells), (-1, *cells))

        past = np.where(value_of(held) > points[-1] * (1 + 1e-9), 1.0, drawn * value_of(top)[0])
        past = past + (value_of(held) < points[0] - 1e-9) * value_of(kept)
        faults = (*self.others.faults(at), *guard_faults(record.draw, scope))
        to = Destinations(self.axes, (2 * size,), listed(index))
        clipped = (past * value_of(scale)).sum(axis=at.axes)
        return Branches(to, listed(weight), lambda: faults, lambda move: clipped, tails)

    def _draws_at(self, scope: JetScope, levels: Numbers) -> Numbers:
        """Return the draws at which the offer reaches `levels`, or ±FAR if it never does."""
        u = scope.bind({LEVEL: levels})(self.record.inverse)
        middle = scope.bind({self.record.draw.symbol: self.family.quantile(0.5)})(self.record.offer)
        never = np.where(value_of(levels) < value_of(middle), -FAR, FAR)
        return jets.where(np.abs(value_of(u)) < FAR, u, never)

    def _stretch(
        self, scope: JetScope, start: Numbers, stop: Numbers, low: Any, high: Any
    ) -> tuple[Numbers, Numbers]:
        """Return the mass of some draws, and the part of it that goes to `high`, not to `low`."""
        mass = compute(nodes.Mass, self.family, start, stop)
        rank = len(jets.shape_of(mass))
        u = within(self.family, start, stop, jets.in_front(self.scores, rank))
        offer = scope.bind({self.record.draw.symbol: u})(self.record.offer)
        share = jets.where(value_of(mass) > 0, compute(nodes.Fraction, offer, low, high), 0.0)
        return mass, mass * jets.total(share * jets.in_front(self.shares, rank))
