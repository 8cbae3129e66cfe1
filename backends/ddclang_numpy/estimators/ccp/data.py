"""What every CCP estimator starts from: the first step, and the choices counted by state."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ddclang.errors import listing
from ddclang.estimation.likelihood.sample import Sample
from ddclang.estimation.maximum_likelihood import after_first_step, first_step
from ddclang.estimation.restarts import verified
from ddclang.estimation.task import Task
from ddclang.ir.nodes import symbols
from ddclang.numerics.jets import value_of
from ddclang.numerics.maximize import Objective, Optimum, maximize
from ddclang.problem.problem import Problem
from ddclang.problem.stage import Stage
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.dp.finite import solve_finite
from ddclang_numpy.estimators.ccp.inversion import inversion

if TYPE_CHECKING:
    from ddclang_numpy.estimators.ccp.selection import Regression

_WORTH_MOVING = 0.01  # the gain for which an iteration that has settled goes on from elsewhere
_MOST_HESSIAN = 3_000_000  # entries of one array; beyond this BFGS is quicker than Newton


class CcpData:
    """Periods count from 0 here, and with no horizon there is one.

    A table has the axes (period, alternative, state). A site is a period and a state in which the
    data show a choice. The `late` entries of the parameters are those that the choices estimate.
    """

    regression: Regression | None = None  # of the outcomes that the choice selects

    def __init__(self, task: Task, sample: Sample | None = None) -> None:
        self.task = task
        self.problem = task.problem
        self.sample = sample or task.sample
        problem = self.problem
        choices = self.sample.choices
        self.shocks = inversion(problem.structure)
        self.first = first_step(task)
        self.late = late_entries(task)
        self.shape = (problem.program.horizon or 1, problem.alternative_count, problem.size)
        what = "listing every action in every state and period"
        problem.effort.check(int(np.prod(self.shape)), problem.program.actions[-1].span, what)
        self.counts = np.zeros(self.shape)
        self.counts[choices.period, choices.alternative, choices.state] = choices.cells.counts
        self.seen: Bools = np.asarray(self.counts.any(axis=(1, 2)))
        places = choices.period * problem.size + choices.state
        sites, self.site_of_cell = np.unique(places, return_inverse=True)
        self.site_period, self.site_state = np.divmod(sites, problem.size)
        self.second_order = self.counts.size * len(task.free) ** 2 < _MOST_HESSIAN

    def late_among(self, used: frozenset[object]) -> list[str]:
        """Name the late entries of the parameters whose symbols are given."""
        space = self.problem.space
        return [space.names[k] for k in np.intersect1d(space.entries(used), self.late)]

    def sites_of(self, t: int) -> slice:
        return slice(*np.searchsorted(self.site_period, [t, t + 1]))

    def at_sites(self, table: Floats) -> Floats:
        """Return a table's entries by (alternative, site)."""
        return np.asarray(table[self.site_period, :, self.site_state].T)

    def at_cells(self, array: Floats) -> Floats:
        """Return the entries of an array by (alternative, site) for each distinct choice."""
        return array[self.sample.choices.alternative, self.site_of_cell]

    def stages(
        self, theta: Floats, free: Ints | None = None, order: int = 0, other: Problem | None = None
    ) -> Iterator[tuple[int, Stage]]:
        """Yield the periods from the last back to the first with data, with no shock in them."""
        problem = other or self.problem
        bindings = {**problem.space.bindings(theta, free, order), **self.shocks.at_mean}
        stage = None
        for t in range(self.shape[0] - 1, int(self.site_period[0]) - 1, -1):
            if stage is None or stage.period is not problem.period(t + 1):
                stage = problem.stage(bindings, t + 1)
            yield t, stage

    @cached_property
    def solvable(self) -> Bools:
        """The states of each period, and of the one after the last, in which the model exists."""
        if not self.problem.program.horizon:
            return np.ones((2, self.problem.size), dtype=bool)
        induction = solve_finite(self.problem, self.problem.space.bindings(self.first.theta))
        induction.require(self.sample.visited)
        return ~np.array(induction.unsolved)

    @cached_property
    def allowed(self) -> Bools:
        """The table of the alternatives that can be chosen."""
        allowed = np.zeros(self.shape, dtype=bool)
        for t, stage in self.stages(self.first.theta):
            self.check(t, stage)
            allowed[t] = stage.flat(stage.allowed)[0] & self.solvable[t]
        if (barred := ~self.at_cells(self.at_sites(1.0 * allowed)).astype(bool)).any():
            rows = self.sample.panel.place(self.sample.choices.cells.rows(barred))
            raise self.problem.program.payoff.span.error(
                f"the starting values rule out some choices in the data: {rows}",
                "start elsewhere with `--set name=value`",
            )
        return allowed

    def check(self, t: int, stage: Stage) -> None:
        """Raise the first fault in a state that matters."""
        program = self.problem.program
        moves = t + 1 != program.horizon or program.terminal is not None
        for fault in (*stage.faults(moves), *self.shocks.faults(stage)):
            if error := stage.error(fault, value_of(stage.unflat(self.solvable[t]))):
                raise error

    def search(
        self, objective: Objective, start: Floats | None = None, verify: bool = True
    ) -> Optimum:
        """Maximize over the late entries, by default from the model's values.

        A step in the middle of an iteration need not `verify` its end point.
        """
        start = self.first.theta if start is None else start
        return second_step(self.task, objective, self.first, start, self.late, verify)

    def confirmed(self, objective: Objective, last: Optimum) -> tuple[Optimum, bool]:
        """Verify the step at which an iteration settled, and say whether its point stands."""
        if not self.first.converged:
            return last, True
        best = verified(self.task, objective, last, self.late)
        if best.theta is last.theta:
            return best, True
        if objective.value(best.theta) > objective.value(last.theta) + _WORTH_MOVING:
            return best, False
        return replace(best, theta=last.theta), True


def late_entries(task: Task) -> Ints:
    """Return the free entries that the choices estimate."""
    late = np.setdiff1d(task.free, task.sample.first_step)
    problem = task.problem
    for rule in problem.program.requirements:
        if len(own := np.intersect1d(problem.space.entries(symbols(rule.expr)), late)):
            names = listing(problem.space.names[k] for k in own)
            raise rule.span.error(
                f"choice probabilities cannot estimate {names}, which this uses",
                "hold it with `--fix`",
            )
    return late


def second_step(
    task: Task,
    objective: Objective,
    first: Optimum,
    start: Floats,
    late: Ints | None = None,
    verify: bool = True,
) -> Optimum:
    if not np.isfinite(objective.value(start)):
        raise task.problem.program.payoff.span.error(
            "the fit is not finite at the starting values", "start elsewhere with `--set`"
        )
    late = late_entries(task) if late is None else late
    optimum = maximize(objective, task.problem.space, start, late, task.options.max_iterations)
    if verify:
        optimum = verified(task, objective, optimum, late)
    return after_first_step(first, optimum)
