"""What every CCP estimator starts from: the first step, and the choices counted by state.

The *first step* estimates the parameters of the moves and outcomes from those alone. The *first
stage* estimates the choice probabilities. The *second step* fits the other parameters to the
choices.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import Protocol

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.errors import listing
from ddclang.estimation.covariance import ScoreBlock
from ddclang.estimation.likelihood.choices import PeriodRows
from ddclang.estimation.likelihood.sample import Sample
from ddclang.estimation.maximum_likelihood import after_first_step, first_step
from ddclang.estimation.restarts import verified
from ddclang.estimation.task import Task
from ddclang.ir.nodes import Expr, symbols
from ddclang.ir.program import Program
from ddclang.ir.variables import Variable
from ddclang.limits import raise_with
from ddclang.numerics.jets import Numbers, value_of
from ddclang.numerics.maximize import Objective, Optimum, maximize
from ddclang.problem.problem import Problem, Stage
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.dp.finite import solve_finite
from ddclang_numpy.estimators.ccp.inversion import shock_inversion

_WORTH_MOVING = 0.01  # the gain for which an iteration that has settled goes on from elsewhere
_TABLES = 24  # that a fit holds at once
_JETS = 8  # likewise, arrays of one period's derivatives
_MOST_HESSIAN = 3_000_000  # entries of one array; beyond this BFGS is quicker than Newton


class OutcomeRegression(Objective, Protocol):
    """A regression for the outcomes that the choice selects, as part of the first step."""

    correction: str  # for selection, as `--selection` names it

    @property
    def note(self) -> str: ...

    @property
    def warnings(self) -> list[Diagnostic]: ...

    def equations(self, theta: Floats) -> ScoreBlock: ...


class CcpData:
    """Periods count from 0 here, and with no horizon there is one.

    A *table* has the axes (period, alternative, state). An *observed state* is a period and a state
    in which the data show a choice. A *cell* is a set of rows with the same states and choices.

    A continuous state may be observed between the grid's points. `rows` then has each period's
    states as the data give them, and `observed_state` and `counts` have their nearest points.
    """

    regression: OutcomeRegression | None = None
    rows: Mapping[int, PeriodRows] = MappingProxyType({})

    def __init__(self, task: Task, sample: Sample | None = None) -> None:
        problem = task.problem
        self.task = task
        self.problem = problem
        self.sample = sample or task.sample
        choices = self.sample.choices
        self.shocks = shock_inversion(problem.structure)
        self.shape = (problem.program.horizon or 1, problem.alternative_count, problem.size)
        require_room(task)
        self.first_step = first_step(task)
        self.second_step = second_step_entries(task)
        self.counts = np.zeros(self.shape)
        nearest = (choices.period, choices.alternative, choices.state)
        np.add.at(self.counts, nearest, choices.cells.counts)
        self._list_observed(choices.period)
        cells = self.counts.size
        if problem.program.continuous:
            self._list_rows()
            cells += len(self.observed_state) * self.shape[1]
        self.second_order = cells * len(task.free) ** 2 < _MOST_HESSIAN

    def _list_observed(self, period_of_cell: Ints) -> None:
        size = self.problem.size
        self.seen: Bools = np.asarray(self.counts.any(axis=(1, 2)))  # the periods with choices
        choices = self.sample.choices
        of_cell = period_of_cell * size + choices.state
        observed = np.unique(of_cell[choices.alternative >= 0])
        self.observed_period, self.observed_state = np.divmod(observed, size)
        self.observed_of_cell = np.searchsorted(observed, of_cell).clip(max=len(observed) - 1)

    def _list_rows(self) -> None:
        """Tell apart the observed states that share their nearest point."""
        choices = self.sample.choices
        self.rows = {t - 1: rows for t, rows in choices.rows.items()}
        place = np.concatenate([rows.place for rows in self.rows.values()])
        of_cell = choices.period * (place.max() + 1) + place
        _, cell, self.observed_of_cell = np.unique(of_cell, return_index=True, return_inverse=True)
        self.observed_period = choices.period[cell]
        self.observed_state = choices.state[cell]
        self._observed_place = place[cell]

    def places_in(self, t: int) -> Ints:
        """Return where one period's observed states lie among its `rows`, or else on the grid."""
        return (self._observed_place if self.rows else self.observed_state)[self.observed_in(t)]

    def exact_values(self, state: Variable) -> Floats:
        """Return a continuous state's value in each observed state."""
        values = np.empty(len(self.observed_state))
        example = self.sample.choices.cells.example
        values[self.observed_of_cell] = self.sample.columns[state.symbol].at(example)
        return values

    @cached_property
    def between_points(self) -> bool:
        """Whether some state or trait has values that no domain lists."""
        program = self.problem.program
        return bool(program.continuous or unlisted_traits(program))

    def over_traits(self, table: Floats) -> Floats:
        """Sum a table over the combinations of traits, if few agents are apt to share one.

        The result is by (period, alternative, *states), with a length of one along that axis.
        """
        program = self.problem.program
        table = table.reshape(*table.shape[:2], *program.shape)
        if not (program.batch and self.between_points):
            return table
        axis = 2 + program.states.index(program.batch.variable)
        return np.asarray(table.sum(axis, keepdims=True))

    def second_step_among(self, used: frozenset[Expr]) -> list[str]:
        """Name the second step's entries of the parameters whose symbols are given."""
        space = self.problem.space
        return [space.names[k] for k in np.intersect1d(space.entries(used), self.second_step)]

    def observed_in(self, t: int) -> slice:
        """Return the observed states of one period."""
        return slice(*np.searchsorted(self.observed_period, [t, t + 1]))

    def at_observed(self, table: Numbers) -> Numbers:
        """Return a table's entries by (alternative, observed state), at the nearest points."""
        alternatives = np.arange(self.shape[1])[:, None]
        return table[self.observed_period, alternatives, self.observed_state]

    def as_table(self, array: Floats) -> Floats:
        """The transpose of `at_observed`, with zeros in the other states."""
        table = np.zeros(self.shape)
        np.add.at(table.swapaxes(1, 2), (self.observed_period, self.observed_state), array.T)
        return table

    def at_cells(self, array: Numbers) -> Numbers:
        """Return each cell's entry of an array by (alternative, observed state, …)."""
        return array[self.sample.choices.alternative, self.observed_of_cell]

    @cached_property
    def observed_counts(self) -> Floats:
        """n(a, x), by (alternative, observed state)."""
        if not self.rows:
            return np.asarray(self.at_observed(self.counts))
        choices = self.sample.choices
        counts = np.zeros((self.shape[1], len(self.observed_state)))
        np.add.at(counts, (choices.alternative, self.observed_of_cell), choices.cells.counts)
        return counts

    @cached_property
    def visits(self) -> Floats:
        """n(x), the choices in each observed state."""
        return np.asarray(self.observed_counts.sum(axis=0))

    @cached_property
    def one_choice(self) -> float:
        """What one choice weighs: 1, or the lightest cell if weights make that less."""
        return min(1.0, float(self.sample.choices.cells.counts.min()))

    def stages(
        self, theta: Floats, free: Ints | None = None, order: int = 0, other: Problem | None = None
    ) -> Iterator[tuple[int, Stage]]:
        """Yield the periods from the last back to the first with data, with no shock in them."""
        problem = other or self.problem
        bindings = {**problem.space.bindings(theta, free, order), **self.shocks.at_mean}
        stage = None
        for t in reversed(range(int(self.observed_period[0]), self.shape[0])):
            if stage is None or stage.period is not problem.period(t + 1):
                stage = problem.stage(bindings, t + 1)
            yield t, stage

    @cached_property
    def solvable(self) -> Bools:
        """The states of each period, and of the one after the last, in which the model exists."""
        if not self.problem.program.horizon:
            return np.ones((2, self.problem.size), dtype=bool)
        induction = solve_finite(self.problem, self.problem.space.bindings(self.first_step.theta))
        induction.require(self.sample.visited)
        return ~np.array(induction.unsolved)

    @cached_property
    def allowed(self) -> Bools:
        """The table of the alternatives that can be chosen. It must hold all that were."""
        allowed = self._find_allowed()
        observed = self.observed_allowed if self.rows else self.at_observed(allowed)
        barred = self.at_cells(np.where(observed, 0.0, 1.0)) > 0
        if barred.any():
            rows = self.sample.panel.place(self.sample.choices.cells.rows(barred))
            raise self.problem.program.payoff.span.error(
                f"the starting values rule out some choices in the data: {rows}",
                "start elsewhere with `--set name=value`",
            )
        return allowed

    @cached_property
    def observed_allowed(self) -> Bools:
        """The same by (alternative, observed state)."""
        if not self.rows:
            return np.asarray(self.at_observed(self.allowed))
        allowed = np.zeros(self.observed_counts.shape, dtype=bool)
        for t, stage in self.stages(self.first_step.theta):
            if t in self.rows:
                at_rows = Stage(self.rows[t].period, *stage.layers)
                self.check_rows(t, at_rows)
                offered = at_rows.flat(at_rows.allowed)[0]
                allowed[:, self.observed_in(t)] = offered[:, self.places_in(t)]
        return allowed

    def _find_allowed(self) -> Bools:
        allowed = np.zeros(self.shape, dtype=bool)
        for t, stage in self.stages(self.first_step.theta):
            self.check(t, stage)
            allowed[t] = stage.flat(stage.allowed)[0] & self.solvable[t]
        return allowed

    def check(self, t: int, stage: Stage) -> None:
        """Raise the first fault in a state that matters."""
        program = self.problem.program
        moves = t + 1 != program.horizon or program.terminal is not None
        for fault in (*stage.faults(moves), *self.shocks.faults(stage)):
            if error := stage.error(fault, value_of(stage.unflat(self.solvable[t]))):
                raise error

    def check_rows(self, t: int, stage: Stage) -> None:
        """The same for a stage at one period's `rows`."""
        self.sample.choices.check_rows(t + 1, stage)
        for fault in self.shocks.faults(stage):
            if error := stage.error(fault):
                raise error

    def search(
        self, objective: Objective, start: Floats | None = None, verify: bool = True
    ) -> Optimum:
        """Maximize over the second step's entries, by default from the model's values.

        A step in the middle of an iteration need not `verify` its end point.
        """
        first = self.first_step
        start = first.theta if start is None else start
        return maximize_second_step(self.task, objective, first, start, self.second_step, verify)

    def confirmed(self, objective: Objective, last: Optimum) -> tuple[Optimum, bool]:
        """Verify the step at which an iteration ends, and say whether its point stands."""
        if not self.first_step.converged:
            return last, True
        best = verified(self.task, objective, last, self.second_step)
        if best.theta is last.theta:
            return best, True
        if objective.value(best.theta) > objective.value(last.theta) + _WORTH_MOVING:
            return best, False
        return replace(best, theta=last.theta), True


def require_room(task: Task) -> None:
    """Refuse tables that are too large. A batch's combinations are all valued at once."""
    problem = task.problem
    program = problem.program
    periods = program.horizon or 1
    cells = problem.alternative_count * problem.size  # of one period
    if program.batch:
        held = (_TABLES * periods + _JETS * len(task.free)) * cells
        too_many = periods * problem.size > program.limits.max_states
        if too_many or held > problem.node_budget.max_together:
            combination = program.batch.variable
            raise combination.span.error(
                f"choice probabilities for each of the data's {combination.domain.size:,} "
                f"combinations of traits would need {held:,} numbers at once",
                f"use `nfxp`, or fewer points or agents, or {raise_with('max_states')}",
            )
    what = "listing every action in every state and period"
    problem.node_budget.check(periods * cells, program.actions[-1].span, what)


def unlisted_traits(program: Program) -> list[Variable]:
    """Return the traits of a batch that have no domain, or that leave its points."""
    traits = program.batch.values if program.batch else ()
    return [trait for trait in traits if trait.domain.continuous or not trait.domain.finite]


def second_step_entries(task: Task) -> Ints:
    """Return the free entries that the choices estimate."""
    entries = np.setdiff1d(task.free, task.sample.first_step)
    space = task.problem.space
    for rule in task.problem.program.requirements:
        in_rule = np.intersect1d(space.entries(symbols(rule.expr)), entries)
        if len(in_rule):
            names = listing(space.names[k] for k in in_rule)
            raise rule.span.error(
                f"choice probabilities cannot estimate {names}, which this uses",
                "hold it with `--fix`",
            )
    return entries


def maximize_second_step(
    task: Task,
    objective: Objective,
    first: Optimum,
    start: Floats,
    entries: Ints,
    verify: bool = True,
) -> Optimum:
    if not np.isfinite(objective.value(start)):
        raise task.problem.program.payoff.span.error(
            "the fit is not finite at the starting values", "start elsewhere with `--set`"
        )
    optimum = maximize(objective, task.problem.space, start, entries, task.options.max_iterations)
    if verify:
        optimum = verified(task, objective, optimum, entries)
    return after_first_step(first, optimum)


def whole_if_possible(count: float) -> int | float:
    """Return a count of observations, which weights may make a fraction."""
    return int(count) if count.is_integer() else count
