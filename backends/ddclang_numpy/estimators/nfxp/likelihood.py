"""The likelihood of the choices, with the model solved at each parameter value."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.estimation.likelihood.choices import Choices
from ddclang.estimation.likelihood.contributions import Contributions
from ddclang.estimation.likelihood.sample import Sample
from ddclang.ir.nodes import Expr
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers, value_of
from ddclang.problem.problem import Period, Stage
from ddclang.problem.state_sets import ObservedStates
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.bellman import bellman, by_formula
from ddclang_numpy.dp.choice import Choice
from ddclang_numpy.dp.finite import Induction, solve_finite
from ddclang_numpy.dp.infinite import FixedPoint
from ddclang_numpy.dp.off_grid import ahead_of
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.dp.stationary import solve_stationary
from ddclang_numpy.simulation.clipping import can_clip, clipping_warnings

_MOST_HESSIAN = 3_000_000  # entries of one array; beyond this secant steps are quicker


class SolvedLikelihood:
    """Each solve starts from the last one, carried to the new parameters by its derivative."""

    def __init__(self, sample: Sample, solver: str = "newton") -> None:
        self.sample = sample
        self.problem = sample.problem
        self.solver = solver
        states = self.problem.size * (self.problem.program.horizon or 1)
        states += len(sample.choices.cells) if self.problem.program.continuous else 0
        cells = states * self.problem.alternative_count * len(self.problem.nodes.weight)
        exact = all(map(by_formula, [self.problem, *(joint.problem for joint in sample.joints)]))
        self.second_order = exact and cells * len(sample.free) ** 2 < _MOST_HESSIAN
        self.visited = sample.visited  # the states that must be solved
        self._solved: dict[bytes, FixedPoint | Induction] = {}
        self._guide: tuple[Floats, Ints, Numbers, int | None] | None = None

    def solve(self, theta: Floats) -> FixedPoint | Induction:
        if (key := theta.tobytes()) not in self._solved:
            # A line search may return to the point before the last, so keep that one too.
            self._solved = dict(list(self._solved.items())[-1:])
            self._solved[key] = self._solve(theta)
        return self._solved[key]

    def release(self) -> None:
        """Let go of all that is as large as the solution, but for a start of the next solve."""
        self._solved = {}
        self.problem.forget_periods()
        if self._guide:
            theta, _, x, reference = self._guide
            self._guide = theta, np.arange(0), value_of(x), reference

    def _solve(self, theta: Floats) -> FixedPoint | Induction:
        problem = self.problem
        bindings = problem.space.bindings(theta)
        if problem.program.horizon:
            induction = solve_finite(problem, bindings)
            induction.require(self.visited)
            return induction
        start = None
        if self._guide:
            before, free, x, reference = self._guide
            start = (
                x.value + x.grad @ (theta - before)[free] if isinstance(x, Jet) else x,
                reference,
            )
        point = solve_stationary(problem.stage(bindings), self.solver, start)
        if start and not point.converged:
            point = solve_stationary(problem.stage(bindings), self.solver)
        Solved(problem, theta, point).require_converged()
        self._guide = self._guide or (theta, np.arange(0), point.x, point.reference)
        return point

    def choices(self, theta: Floats, free: Ints | None, order: int) -> Iterable[tuple[int, Choice]]:
        """Return each period's choice, as jets in the entries `free` if `order` is 1 or 2."""
        solved = self.solve(theta)
        if not order or free is None:
            found = solved.choices if isinstance(solved, Induction) else [solved.choice]
            return enumerate(found, 1)
        bindings = self.problem.space.bindings(theta, free, order)
        if isinstance(solved, Induction):
            return solved.differentiate(self.problem, bindings)
        choice, x = solved.differentiate(self.problem.stage(bindings), order)
        self._guide = theta, free, x, solved.reference
        return [(1, choice)]

    def __call__(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Contributions:
        sample = self.sample
        bindings = self.problem.space.bindings(theta, free, order)
        jets_of = bindings if order else None
        shared = self._shared(bindings)
        plain: dict[int, Numbers] = {}
        joint: list[dict[int, Numbers]] = [{} for _ in sample.joints]
        for t, choice in self.choices(theta, free, order):
            plain[t] = self._choice_logs(sample.plain_choices, t, choice, theta, jets_of, shared)
            for term, logs in zip(sample.joints, joint, strict=True):
                if t in term.periods:  # the choice is made under the shocks that outcomes pin
                    place = term.periods[t], term.states[t]
                    again = self._again(*place, t, choice, theta, jets_of, term.alternative)
                    logs[t] = term.log_likelihood(again.stage, again.log_weights())
        cells = [sample.plain_choices.cells, *(term.cells for term in sample.joints)]
        return Contributions(list(zip(cells, map(in_order, (plain, *joint)), strict=True)))

    def _choice_logs(
        self,
        choices: Choices,
        t: int,
        choice: Choice,
        theta: Floats,
        jets_of: dict[Expr, Any] | None = None,
        shared: Numbers | None = None,
    ) -> Numbers:
        part = choices.of_period(t)
        alternative = choices.alternative[part]
        state = choices.state[part]
        at_rows = self.problem.program.continuous or self.problem.structure.sampled
        if at_rows and t in choices.rows:
            rows = choices.rows[t]
            choice = self._again(rows.period, rows.states, t, choice, theta, jets_of)
            state = rows.place
            if jets_of is None:
                choices.check_rows(t, choice.stage)
        if shared is None:
            return choice.log_probability[alternative, state]
        weights = choice.log_weights()
        joint = (
            weights[(slice(None),) * (weights.ndim - 2) + (alternative, state)] + shared[:, part]
        )
        by_node = jets.reshape(joint, (math.prod(joint.shape[:-1]), len(state)))
        return jets.logsumexp(by_node, 0)[0][0]

    def _again(
        self,
        period: Period,
        states: ObservedStates,
        t: int,
        choice: Choice,
        theta: Floats,
        jets_of: dict[Expr, Any] | None,
        only: int | None = None,
    ) -> Choice:
        """Make period t's `choice` again at the `states` of another `period`."""
        problem = period.problem
        again = None
        if jets_of is None or problem.structure.shocks.swept or problem.program.continuous_actions:
            solved = Solved(self.problem, theta, self.solve(theta))
            stage = Stage(period, solved.bindings)
            again = bellman(stage, ahead_of(solved.choice(t), states), None, only)
        if jets_of is not None:
            again = bellman(Stage(period, jets_of), ahead_of(choice, states), again, only)
        assert again is not None
        return again

    def _shared(self, bindings: Mapping[Expr, Any]) -> Numbers | None:
        """Return the log-likelihood of all that depends on the shocks, by node and choice cell."""
        total = None
        for term, cell in self.sample.choices.shared:
            logs = jets.where(cell >= 0, term.log_likelihood(bindings)[:, cell], 0.0)
            total = logs if total is None else total + logs
        return total

    def choice_logs(self, theta: Floats) -> Floats:
        """Return the log probability of each distinct choice, whatever else its row shows."""
        logs = [
            self._choice_logs(self.sample.choices, t, choice, theta)
            for t, choice in self.choices(theta, None, 0)
        ]
        return np.concatenate(logs)

    def choices_alone(self, theta: Floats) -> float:
        return float(self.sample.choices.cells.counts @ self.choice_logs(theta))

    def warnings(self, theta: Floats) -> list[Diagnostic]:
        notes = list(_unused_actions(self.sample))
        if not can_clip(self.problem.program):
            return notes
        return notes + clipping_warnings(Solved(self.problem, theta, self.solve(theta)))


def _unused_actions(sample: Sample) -> Iterator[Diagnostic]:
    program = sample.problem.program
    for action in program.continuous_actions:
        name = action.name
        if action in program.measured:
            continue
        message = f"the likelihood has no term for the continuous action `{name}`: "
        if action.hidden:
            message += "only the moves that use it tell of it. If the data measure it, add"
        else:
            message += (
                "its column serves only the moves and outcomes that use it. To fit it, declare it "
                "a `hidden action`, name its column as an outcome, and add"
            )
        law = f"lognormal(log({name}), sd)" if action.domain.low >= 0 else f"normal({name}, sd)"
        message += f" an error of measurement, as in `observe {name}_seen ~ {law}`"
        yield Diagnostic("continuous-action-unused", message, [name])
    for move in sample.evidence.unfitted:
        message = (
            f"the moves of `{move.state.name}` have no term in the likelihood, since they would "
            "show the hidden action with no error. Each row counts given its state, so a parameter "
            f"of line {move.span.line} is known only by what agents do"
        )
        yield Diagnostic("budget-not-fitted", message, [move.state.name])


def in_order(by_period: dict[int, Numbers]) -> Numbers:
    parts = [by_period[t] for t in sorted(by_period)]
    return parts[0] if len(parts) == 1 else jets.concatenate(parts)
