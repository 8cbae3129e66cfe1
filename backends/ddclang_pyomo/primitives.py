"""One period's payoffs, shocks and laws of motion, written for Pyomo."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ddclang.ir.nodes import Expr
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers
from ddclang.problem.branches import Brancher, merged
from ddclang.problem.problem import Period, Stage
from ddclang.typing import Bools, Ints
from ddclang_pyomo.algebra import ONE, ZERO, Handles, distinct
from ddclang_pyomo.formulas import Writer


@dataclass(frozen=True)
class Laws:
    """The distinct distributions of one factor of the transition: a row of branches for each."""

    of_cell: Ints  # (node, alternative, state)
    offset: Ints  # what a branch adds to the next state's flat index
    weight: Handles


class Primitives:
    """Arrays have the axes (node, alternative, flat state), at their full lengths."""

    def __init__(self, period: Period, writer: Writer) -> None:
        self.period = period
        self.writer = writer
        self.problem = period.problem
        self.probit = self.problem.structure.shocks.indexed
        self.start = Stage(period, writer.parameters.bindings)

    def spread(self, array: Any) -> Any:
        cells = self.period.cells
        flat = self.start.flat(array)
        return np.broadcast_to(flat, (*cells[:2], math.prod(self.period.shape)))

    def write(self, expr: Expr) -> Handles:
        return self.spread(self.writer.write(expr, self.period.scope))

    def expect(self, expr: Expr) -> Handles:
        """Return the expectation of `expr` over the period's noise."""
        writer = self.writer
        scope = self.period.scope
        parts = [
            writer.mean(part, integral) if integral else writer.write(part, scope)
            for part, integral in self.period.integrals(expr)
        ]
        return self.spread(parts[0] if len(parts) == 1 else writer.algebra.add(*parts))

    @cached_property
    def payoff(self) -> Handles:
        return self.expect((self.probit or self.problem.structure).payoff)

    @cached_property
    def loadings(self) -> list[Handles]:
        """The payoff's slope in each normal draw of a probit."""
        return [self.expect(slope) for slope in (self.probit.slopes if self.probit else ())]

    @cached_property
    def scale(self) -> Handles:
        logit = self.problem.structure.logit
        return self.write(logit.scale) if logit else self.spread(ONE)

    @cached_property
    def discount(self) -> Handles:
        return self.write(self.problem.program.discount.expr)

    @cached_property
    def biased_discount(self) -> Handles:
        """The weight of next period's values in this period's choice."""
        bias = self.problem.program.bias
        if bias is None:
            return self.discount
        return self.writer.algebra.multiply(self.write(bias.expr), self.discount)

    @cached_property
    def node_weight(self) -> Handles:
        nodes = self.problem.nodes
        writer = self.writer
        quadrature = writer.algebra.numbers(jets.in_front(nodes.weight, self.period.rank - 1))
        return self.spread(writer.multiply(quadrature, writer.write(nodes.mass, self.period.scope)))

    @cached_property
    def live(self) -> Bools:
        """The cells that can occur and can be chosen."""
        return np.asarray(self.spread(self.start.allowed) & (self.node_weight != ZERO))

    def faulty(self, moves: bool) -> Bools:
        """Mark the states in which the model goes wrong at the start."""
        bad = np.zeros(self.period.shape, dtype=bool)
        for fault in self.start.faults(moves):
            mask = jets.pad(fault.mask, max(self.period.rank, np.ndim(fault.mask)))
            bad |= mask.any(axis=tuple(range(mask.ndim - bad.ndim)))
        return bad.ravel()

    def terminal(self) -> Handles:
        """Return the value of each state after this, the last period. It is 0 where undefined."""
        program = self.problem.program
        assert program.terminal is not None and program.clock is not None
        expr = program.terminal.expr.xreplace({program.clock.symbol: program.clock.symbol + 1})
        return np.where(np.isfinite(self.start.terminal()), self.write(expr)[0, 0], ZERO)

    @cached_property
    def laws(self) -> list[Laws]:
        """The factors, in the order that keeps the expectations in between few."""
        found = [(self._laws(b), math.prod(b.sizes)) for b in self.period.branchers]
        return [laws for laws, _ in sorted(found, key=lambda f: -len(f[0].offset) / f[1])]

    def _laws(self, brancher: Brancher) -> Laws:
        index, weight = np.broadcast_arrays(*self._branches(brancher))
        cells = index.shape[1:]
        shape = self.problem.program.shape
        index, weight = index.reshape(len(index), -1), weight.reshape(len(index), -1)
        example, of_cell = distinct([*np.where(weight == ZERO, 0, index), *weight])
        index, offset = index[:, example].T, np.zeros((len(example), len(index)), dtype=np.intp)
        for axis, size in zip(brancher.axes[::-1], brancher.sizes[::-1], strict=True):
            index, position = np.divmod(index, size)
            offset += position * math.prod(shape[axis + 1 :])
        return Laws(self.spread(of_cell.reshape(cells)), offset, weight[:, example].T)

    def _branches(self, brancher: Brancher) -> tuple[Ints, Handles]:
        """Return each branch's destination and weight, along a first axis."""
        writer = self.writer
        factor = brancher.factor
        integral = brancher.integral
        if not factor.needs & writer.parameters.symbols:
            branches = brancher.at(*self.start.layers).plain
            writer.budget.check(int(np.count_nonzero(branches.weight)))
            return branches.to.index, writer.algebra.numbers(branches.weight)
        if writer.varies(*factor.positions) or not all(d.domain.finite for d in factor.draws):
            # The branches move with the parameters, so each destination gets one of its own.
            first = brancher.at(*self.start.layers).plain
            cells = np.broadcast_shapes(first.to.index.shape, first.weight.shape)[1:]
            writer.budget.check(math.prod(cells) * math.prod(brancher.sizes))
            weight = writer.table("move", factor.needs, lambda at: _by_destination(brancher, at))
            return jets.in_front(np.arange(len(weight)), self.period.rank), weight
        mass, share = (writer.write(e, integral.scope) for e in (integral.mass, factor.weight))
        held = integral.scope.bind(writer.parameters.bindings)
        index = np.zeros((1,) * integral.rank, dtype=np.intp)
        for position, size in zip(factor.positions, brancher.sizes, strict=True):
            index = index * size + np.fmax(held(position), 0).astype(np.intp)
        both: Sequence[Any] = np.broadcast_arrays(index, writer.multiply(mass, share))
        shape = (-1, *both[0].shape[-self.period.rank :])
        return both[0].reshape(shape), both[1].reshape(shape)


def _by_destination(brancher: Brancher, bindings: dict[Expr, Any]) -> Numbers:
    """Return the probability of each of a factor's destinations, along a first axis."""
    branches = brancher.at(bindings).plain
    return merged(branches.to, branches.weight)[1]
