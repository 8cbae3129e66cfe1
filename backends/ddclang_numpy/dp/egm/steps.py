"""The Bellman operator on a value V and its slope V_m, and backward induction with it.

    v(m, d)  = max_a  payoff + W(a)                  by `euler` and `envelope`
    V(m)     = E max_d [v(m, d) + ε(d)]              by `bellman.choose`, as for any model
    V_m(m)   = Σ_d P(d | m) U'(c) cash'(m) + H'(m)   by the envelope theorem

Both are held on more points than the model's grid, which is among them.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddclang.ir.nodes import ZERO, Expr, derivative
from ddclang.ir.structure.saving import as_saving
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers, value_of
from ddclang.problem.faults import Fault
from ddclang.problem.problem import Period, Problem, Stage
from ddclang.problem.state_sets import ProductGrid
from ddclang.typing import Bools
from ddclang_numpy.dp.bellman import choose
from ddclang_numpy.dp.choice import Choice, by_state
from ddclang_numpy.dp.egm.amounts import Amounts
from ddclang_numpy.dp.egm.curves import Curves
from ddclang_numpy.dp.egm.envelope import Saved, Split
from ddclang_numpy.dp.egm.euler import Euler
from ddclang_numpy.dp.egm.lines import Lines, Unsuited


@dataclass(frozen=True, eq=False)
class Values:
    """V and V_m by (the other states, point of wealth). They are 0 where `unsolved`."""

    level: Numbers
    slope: Numbers
    unsolved: Bools  # by the other states


def method_for(problem: Problem) -> Method | None:
    """Return the endogenous grid method, if the model has the shape for it."""
    if not problem.program.continuous_actions:
        return None
    plans = problem.period(problem.program.horizon).plans
    if Method not in plans:
        saving = as_saving(problem.structure)
        plans[Method] = saving and Method(Lines(problem, saving))
    found: Method | None = plans[Method]
    return found


class Method:
    def __init__(self, lines: Lines) -> None:
        self.lines = lines
        self.problem = problem = lines.problem
        states = problem.program.states
        wealth = lines.saving.state
        self.axis = states.index(wealth)
        domain = replace(wealth.domain, kind="set", size=len(lines.points), listed=(*lines.points,))
        self.grid = ProductGrid([replace(s, domain=domain) if s is wealth else s for s in states])
        flat = np.arange(np.prod(self.grid.shape)).reshape(self.grid.shape)
        self.coarse = flat.take(lines.places, self.axis).ravel()  # the model's own flat states
        self.order = np.moveaxis(flat, self.axis, -1).reshape(-1, len(lines.points))
        cells = flat.size * problem.alternative_count * len(problem.nodes.weight)
        problem.node_budget.check(cells, wealth.span, "the endogenous grid method")
        self.last: Values | None = None  # with no horizon, the latest solution
        self._of_line = np.argsort(self.order.ravel())[self.coarse]

    def period(self, bindings: Mapping[Expr, Any], t: int | None) -> Step:
        return Step(self, bindings, t)

    def nothing(self) -> Values:
        """Return values of 0."""
        zeros = np.zeros(self.order.shape)
        return Values(zeros, zeros, np.zeros(len(zeros), dtype=bool))

    def on_grid(self, table: Numbers) -> Numbers:
        """Return a table by (the other states, point of wealth) by the model's flat state."""
        return jets.reshape(table, (-1,))[self._of_line]

    def unsolved(self, values: Values | None) -> Bools:
        if values is None:
            return np.zeros(self.problem.size, dtype=bool)
        return np.asarray(values.unsolved[self._of_line // len(self.lines.points)])

    def backward(self, bindings: Mapping[Expr, Any]) -> Iterator[tuple[int, Choice, Bools]]:
        """Yield each period with its choice and its unsolved states, from the last one back."""
        problem = self.problem
        horizon = problem.program.horizon
        assert horizon is not None
        step = self.period(bindings, horizon)
        later = step.terminal()
        for t in range(horizon, 0, -1):
            if t < horizon and not problem.structure.stationary:
                step = Step(self, bindings, t, None if self.lines.dated else step)
            choice, later = step(later)
            yield t, choice, self.unsolved(later)


class Step:
    """One period at given parameters. It may be `like` another in all but its moves."""

    def __init__(
        self, method: Method, bindings: Mapping[Expr, Any], t: int | None, like: Step | None = None
    ) -> None:
        self.method = method
        # Neither of these depends on the amounts that are chosen.
        self.feasible: Bools | None = like.feasible if like else None
        self.faulty: Bools | None = like.faulty if like else None
        problem = method.problem
        self.stage = problem.stage(dict(bindings), t)
        self.fine: Stage = (
            like.fine if like else Stage(Period(problem, t or 1, method.grid), bindings)
        )
        with np.errstate(all="ignore"):
            amounts = like.euler.amounts if like else Amounts(method.lines, bindings, t)
        self.euler: Euler = Euler(amounts, t)

    def terminal(self) -> Values | None:
        """Return the values after the last period."""
        program = self.method.problem.program
        if not program.terminal:
            return None
        assert program.clock is not None
        level = program.terminal.expr.xreplace({program.clock.symbol: program.clock.symbol + 1})
        slope = derivative(level, self.method.lines.saving.state.symbol)
        level, slope = (self.fine.flat(self.fine.scope(expr))[0, 0] for expr in (level, slope))
        if not np.isfinite(value_of(level)).all():
            raise Unsuited
        return self._values(level, slope, np.zeros(level.shape, dtype=bool))

    @np.errstate(all="ignore")
    def __call__(self, later: Values | None) -> tuple[Choice, Values]:
        """Return the choice on the model's grid and this period's values, given the next's."""
        method = self.method
        lines = method.lines
        if later is None:
            saved = Saved(None, self.euler, None)
        else:
            clips = not lines.saving.state.domain.continuous
            curves = Curves(lines.points[None], later.level, later.slope, clips)
            saved = Saved(method.on_grid(later.level), self.euler, curves)
        split = saved.split(self.fine, self.feasible)
        self.feasible = split.stage.feasible
        count = method.problem.alternative_count
        shape = (*split.values.shape[:-2], count, split.values.shape[-1])
        choice = choose(split.stage, saved, jets.broadcast_to(split.values, shape))
        bad = self._unsolved(split.stage, later) | ~np.isfinite(value_of(choice.value))
        values = self._values(choice.value, self._slope(choice, split, saved), bad)
        if method.problem.program.horizon and not method.problem.structure.stationary:
            self.euler.release()
        return self._on_grid(choice, split, saved, bad), values

    def _slope(self, choice: Choice, split: Split, saved: Saved) -> Numbers:
        """Return V_m. Where c is at a bound, more cash is saved, and is worth W' + B'."""
        lines = self.method.lines
        saving = lines.saving
        stage = split.stage
        scope = stage.scope.bind({saving.c: split.c, saving.a: split.a})
        price = scope(lines.marginal)
        if saved.pinned.any():
            price = jets.where(saved.pinned[split.piece], split.slope + scope(lines.glow), price)
        slope = price * scope(lines.cash_slope)
        if lines.holding_slope != ZERO:
            slope = slope + scope(lines.holding_slope)
        weights = choice.weights
        if isinstance(choice.values, Jet):
            weights = jets.exp(choice.log_weights())
        flow = jets.where(choice.weights > 0, weights * stage.flat(slope), 0.0)
        return jets.total(flow, tuple(range(flow.ndim - 1)))

    def _unsolved(self, stage: Stage, later: Values | None) -> Bools:
        """Mark the states with a fault, or with an allowed action that may lead to one."""
        if self.faulty is None:
            self.faulty = np.zeros(self.method.order.size, dtype=bool)
            for fault in stage.faults(moves=False):
                self.faulty |= by_state(stage, fault.mask)
        if later is None or not (doomed := self.euler.doomed(later.unsolved)).any():
            return self.faulty
        leads_there = np.expand_dims(doomed, 1 + self.method.axis) & stage.allowed
        return self.faulty | by_state(stage, leads_there)

    def _values(self, level: Numbers, slope: Numbers, bad: Bools) -> Values:
        order = self.method.order
        unsolved = bad[order]
        if bad.any():
            if (unsolved.any(axis=1) != unsolved.all(axis=1)).any():
                raise Unsuited
            level, slope = (jets.where(bad, 0.0, x) for x in (level, slope))
        if not (finite := np.isfinite(value_of(slope))).all():  # as that of sqrt(m) at 0
            slope = jets.where(finite, slope, 1e300)
        return Values(level[order], slope[order], unsolved[:, 0])

    def _on_grid(self, choice: Choice, split: Split, saved: Saved, bad: Bools) -> Choice:
        """Return the part of a choice that is at the model's own points."""
        method = self.method
        symbol = method.lines.saving.action.symbol

        def cut(x: Numbers) -> Numbers:
            axis = x.ndim - 1
            return jets.linear(lambda array: array.take(method.coarse, axis), x)

        def by_cell(x: Numbers) -> Numbers:
            axis = x.ndim - len(method.grid.shape) + method.axis
            return jets.linear(lambda array: array.take(method.lines.places, axis), x)

        saved.chosen = by_cell(split.piece), by_cell(value_of(split.a))
        weights = cut(choice.weights)
        log_weights = choice.log_weights
        return Choice(
            self.stage.bind({symbol: by_cell(split.stage.scope(symbol))}),
            saved,
            cut(choice.value),
            np.where(cut(bad), 0.0, weights) if bad.any() else weights,
            cut(choice.values),
            lambda: cut(log_weights()),
        )


@dataclass(frozen=True)
class Faults:
    """A period's faults, found when they are asked for: finding them lists every move."""

    choice: Choice

    def __iter__(self) -> Iterator[Fault]:
        stage = self.choice.stage
        yield from stage.faults(moves=self.choice.ahead.values is not None)
        yield from stage.overflow(self.choice.value)
