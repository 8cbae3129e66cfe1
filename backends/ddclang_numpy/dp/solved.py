"""A solved model, with or without a horizon."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ddclang.errors import NotSolved
from ddclang.ir.market import missing_law
from ddclang.ir.nodes import Expr
from ddclang.problem.problem import Problem
from ddclang.runtime.caching import cached_property
from ddclang.typing import Bools, Floats
from ddclang_numpy.dp.choice import Choice
from ddclang_numpy.dp.cutoffs import with_cutoffs
from ddclang_numpy.dp.finite import Induction, solve_finite
from ddclang_numpy.dp.infinite import FixedPoint
from ddclang_numpy.dp.linear import PolicyTransition
from ddclang_numpy.dp.present_bias import discounted_mean
from ddclang_numpy.dp.reachable import ReachableValues
from ddclang_numpy.dp.stationary import NaivePoint, SophisticatedPoint, solve_stationary
from ddclang_numpy.dp.transition import Lookahead


@dataclass(frozen=True, eq=False)
class Solved:
    """Periods count from 1. With no horizon they are all the same."""

    problem: Problem
    theta: Floats
    inner: FixedPoint | Induction | ReachableValues
    given: Mapping[Expr, Any] = field(default_factory=dict)  # other symbols that statistics use
    _choices: dict[int, Choice] = field(default_factory=dict)
    signed: bool = False  # whether masses move by the cubics' weights, which may be negative

    @property
    def bindings(self) -> dict[Expr, Any]:
        return self.problem.space.bindings(self.theta)

    def at_points(self, t: int = 1) -> Choice:
        """Return the choice of an agent who is exactly at each state."""
        assert not isinstance(self.inner, ReachableValues)  # which keeps no choices
        return self.inner.choices[t - 1] if isinstance(self.inner, Induction) else self.inner.choice

    def choice(self, t: int = 1) -> Choice:
        """Return the choice of the agents that each state stands for."""
        if (key := t if self.problem.program.horizon else 1) not in self._choices:
            self._choices[key] = with_cutoffs(self.at_points(t))
        return self._choices[key]

    def chain(self, t: int = 1, share: Any = 1.0) -> PolicyTransition:
        """Return the chain that moves the agents, or a `share` of each cell's, from period `t`."""
        choice = self.choice(t)
        stage = choice.stage if self.signed else choice.stage.on_points
        return PolicyTransition(stage, choice.weights * share)

    def value(self, t: int = 1) -> Floats:
        level: Any = self.inner.level if isinstance(self.inner, FixedPoint) else 0.0
        if (shortfall := self.shortfall(t)) is not None:
            level = level + discounted_mean(self.at_points(t), Lookahead(shortfall))
        return np.asarray(self.choice(t).value + level)

    def shortfall(self, t: int = 1) -> Floats | None:
        """Return next period's true values less those that a naive agent foresees, if any."""
        if isinstance(self.inner, Induction):
            return self._shortfalls.get(t + 1)
        return self.inner.shortfall if isinstance(self.inner, NaivePoint) else None

    @cached_property
    def _shortfalls(self) -> dict[int, Floats]:
        """D_t = (the value of period t's choice, less that of its plan) + β P_t D_{t+1}."""
        assert isinstance(self.inner, Induction)
        found: dict[int, Floats] = {}
        for t in range(len(self.inner.plans), 1, -1):
            choice = self.at_points(t)
            later = discounted_mean(choice, Lookahead(found.get(t + 1)))
            own = choice.value - self.inner.plans[t - 1].value
            found[t] = np.where(self.unsolved(t), 0.0, own + later)
        return found

    def policy(self) -> dict[str, Floats]:
        """Return each action's probabilities, or its mean, as `Policies` holds them."""
        program = self.problem.program
        choices = [self.at_points(t) for t in range(1, (program.horizon or 1) + 1)]
        policy = {}
        for action in program.actions:
            each = [
                c.shares(action) if action.domain.finite else c.mean(action.symbol) for c in choices
            ]
            policy[action.name] = np.array(each) if len(each) > 1 else each[0][None]
        return policy

    def unsolved(self, t: int = 1) -> Bools:
        if isinstance(self.inner, Induction):
            return self.inner.unsolved[t - 1]
        return np.zeros(self.problem.size, dtype=bool)

    def require_from(self, start: Bools, t: int = 1) -> None:
        """Raise the first fault that an agent in one of these states in period `t` could meet."""
        if isinstance(self.inner, Induction):
            wanted = [np.zeros_like(start)] * len(self.inner.choices)
            wanted[t - 1] = start
            self.inner.require(wanted)

    def require_converged(self) -> None:
        if isinstance(self.inner, SophisticatedPoint) and not self.inner.converged:
            raise self.inner.failure()
        if isinstance(self.inner, FixedPoint) and not self.inner.converged:
            message = (
                f"the Bellman equation was not solved: its residual is {self.inner.residual:.1e}"
            )
            hint = "run `ddc solve` to see how far it got, and check the payoff's scale"
            raise NotSolved(self.problem.program.discount.span.error(message, hint).diagnostics)


def solve_model(
    problem: Problem,
    theta: Floats | None = None,
    solver: str = "newton",
    max_iterations: int | None = None,
) -> Solved:
    if fault := missing_law(problem.program):
        message = f"{fault.message}, so the model cannot be solved or simulated"
        raise fault.span.error(message, fault.hint)
    theta = problem.space.start if theta is None else theta
    bindings = problem.space.bindings(theta)
    if problem.program.horizon:
        return Solved(problem, theta, solve_finite(problem, bindings))
    found = solve_stationary(problem.stage(bindings), solver, None, max_iterations)
    found.choice.stage.check(found.choice.value + found.level)
    return Solved(problem, theta, found)
