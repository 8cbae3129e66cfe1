"""The likelihood of the choices, with the model solved at each parameter value."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ddclang.ir.nodes import Expr
from ddclang.ir.variables import Floats, Ints
from ddclang.likelihood.contributions import Contributions
from ddclang.likelihood.sample import Sample
from ddclang.problem import jets
from ddclang.problem.jets import Jet, Numbers
from ddclang_numpy.bellman import exact_hessian
from ddclang_numpy.choice import Choice
from ddclang_numpy.distribution import clipping_warnings
from ddclang_numpy.finite import Induction, solve_finite
from ddclang_numpy.infinite import FixedPoint, solve_infinite
from ddclang_numpy.solved import Solved

_MOST_HESSIAN = 3_000_000  # entries of one array; beyond this BFGS is quicker than Newton


class SolvedLikelihood:
    """Each solve starts from the last one, carried to the new parameters by its derivative."""

    def __init__(self, sample: Sample, solver: str = "newton") -> None:
        self.sample, self.problem, self.solver = sample, sample.problem, solver
        cells = math.prod(self.problem.period(1).cells) * (self.problem.program.horizon or 1)
        self.second_order = (
            exact_hessian(self.problem) and cells * len(sample.free) ** 2 < _MOST_HESSIAN
        )
        self._solved: dict[bytes, FixedPoint | Induction] = {}
        self._guide: tuple[Floats, Ints, Numbers, int | None] | None = None

    def solve(self, theta: Floats) -> FixedPoint | Induction:
        if (key := theta.tobytes()) not in self._solved:
            # A line search may return to the point before the last, so keep that one too.
            self._solved = dict(list(self._solved.items())[-1:])
            self._solved[key] = self._solve(theta)
        return self._solved[key]

    def _solve(self, theta: Floats) -> FixedPoint | Induction:
        problem = self.problem
        bindings = problem.space.bindings(theta)
        if problem.program.horizon:
            induction = solve_finite(problem, bindings)
            induction.require(self.sample.visited)
            return induction
        start = None
        if self._guide:
            before, free, x, reference = self._guide
            start = (
                x.value + x.grad @ (theta - before)[free] if isinstance(x, Jet) else x,
                reference,
            )
        point = solve_infinite(problem.stage(bindings), self.solver, start)
        if start and not point.converged:
            point = solve_infinite(problem.stage(bindings), self.solver)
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
        shared = self._shared(self.problem.space.bindings(theta, free, order))
        logs = {t: self._logs(t, choice, shared) for t, choice in self.choices(theta, free, order)}
        parts = [logs[t] for t in sorted(logs)]
        whole = parts[0] if len(parts) == 1 else jets.concatenate(parts)
        return Contributions([(self.sample.choices.cells, whole)])

    def _shared(self, bindings: Mapping[Expr, Any]) -> Numbers | None:
        """Return the log-likelihood of all that depends on the shocks, by node and choice cell."""
        total = None
        for term, cell in self.sample.choices.shared:
            logs = jets.where(cell >= 0, term.log_likelihood(bindings)[:, cell], 0.0)
            total = logs if total is None else total + logs
        return total

    def _logs(self, t: int, choice: Choice, shared: Numbers | None) -> Numbers:
        choices = self.sample.choices
        part = choices.of_period(t)
        alternative, state = choices.alternative[part], choices.state[part]
        if shared is None:
            return choice.log_probability[alternative, state]
        joint = choice.log_weights()[:, alternative, state] + shared[:, part]
        return jets.logsumexp(joint, 0)[0][0]

    def choices_alone(self, theta: Floats) -> float:
        logs = [self._logs(t, choice, None) for t, choice in self.choices(theta, None, 0)]
        return float(self.sample.choices.cells.counts @ np.concatenate(logs))

    def warnings(self, theta: Floats) -> list[str]:
        notes = [
            f"the likelihood has no term for the continuous action `{action.name}`: its column "
            "serves only the moves and outcomes that use it"
            for action in self.problem.program.continuous_actions
        ]
        return notes + clipping_warnings(Solved(self.problem, theta, self.solve(theta)))
