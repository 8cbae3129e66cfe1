"""The solution with no last period, for an agent with or without a present bias.

Each starts from the fixed point with no bias. That is what a naive agent foresees. A sophisticated
agent foresees V = T V for the T of `present_bias`, which is no contraction: it may have several
fixed points, or with no shock none. The search for one always starts from the unbiased values, so
that the same parameters give the same solution.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count, islice

import numpy as np

from ddclang.errors import NotSolved
from ddclang.numerics.fixed_points import Anderson
from ddclang.numerics.jets import Jet, Numbers
from ddclang.problem.problem import Stage
from ddclang.runtime.caching import cached_property
from ddclang.typing import Floats
from ddclang_numpy.dp.bellman import bellman, by_formula, choose
from ddclang_numpy.dp.choice import Choice
from ddclang_numpy.dp.infinite import (
    TOLERANCE,
    FixedPoint,
    looking_at,
    relative_error,
    solve_infinite,
)
from ddclang_numpy.dp.linear import PolicyTransition, Stalled

NO_EQUILIBRIUM = "no equilibrium of the agent's selves was found, and there may be none"
REMEDY = "add a `horizon`, or larger shocks to the choice"
_MOST_STEPS = 2000
_MOST_SEARCHED_STEPS = 300  # where each takes a search or a quadrature
_PATIENCE = 6  # Newton's steps in a row that may fail to lower the residual by a tenth
_FIRST_SWEEPS = 10  # between two tries of Newton's method, doubling each time
_SHORTER = 0.6  # each time, the length of those sweeps' steps
_MOST_REFINEMENTS = 100  # of the derivatives


@dataclass(frozen=True, eq=False)
class NaivePoint(FixedPoint):
    """`x` is that of the `plan`, which has no bias, and `choice` is what is really chosen."""

    plan: FixedPoint

    @cached_property
    def shortfall(self) -> Floats:
        """D = (I - βP)⁻¹ (T V - V): the true values less the foreseen ones."""
        gap = self.choice.value - self.plan.choice.value
        return self.chain.solve(gap, False, self.beta)

    def differentiate(self, stage: Stage, order: int) -> tuple[Choice, Numbers]:
        _, x = self.plan.differentiate(stage.unbiased, order)
        return bellman(stage, looking_at(x, self.reference), self.choice), x


@dataclass(frozen=True, eq=False)
class SophisticatedPoint(FixedPoint):
    @cached_property
    def chain(self) -> PolicyTransition:
        """The derivative of T in V, which allows for the change in the choices.

        ∂P(a)/∂v(c) is symmetric, being the Hessian of E max. So the derivative is a chain whose
        cells weigh P + b (1 - b) ∂P/∂b, with V held. That leaves out how a continuous action and
        a swept shock's thresholds move.
        """
        choice = self.choice
        stage = choice.stage
        structure = stage.problem.structure
        weights = choice.weights
        if (structure.logit or structure.shocks.indexed) and stage.problem.alternative_count > 1:
            assert stage.bias is not None
            push = (1 - stage.bias) * stage.biased_discount * choice.ahead.expect(stage)
            values = Jet(choice.values, stage.flat(push)[..., None], None, 1)
            slopes = choose(stage, choice.ahead, values).log_weights().full().grad[..., 0]
            weights = np.where(weights > 0, weights * (1 + slopes), 0.0)
        return PolicyTransition(stage, weights).discounted()

    def differentiate(self, stage: Stage, order: int) -> tuple[Choice, Numbers]:
        """Where `chain` is only near the derivative, its steps are repeated, and mixed."""
        choice, x = super().differentiate(stage, order)
        if by_formula(stage.problem) or not isinstance(x, Jet):
            return choice, x
        mix = Anderson(x.grad.size)
        for _ in range(_MOST_REFINEMENTS):
            gap = choice.value.full().grad - x.grad
            if np.abs(gap).max() <= 1e-9 * np.abs(x.grad).max():
                return choice, x
            step = self.step(gap)
            slopes = mix((x.grad + step).ravel(), step.ravel())
            x = Jet(self.x, slopes.reshape(step.shape), None, order)
            choice = bellman(stage, looking_at(x, self.reference), self.choice)
        raise self.failure("the equilibrium of the agent's selves has no derivative here")

    def failure(self, message: str = NO_EQUILIBRIUM) -> NotSolved:
        bias = self.choice.stage.problem.program.bias
        assert bias is not None
        return NotSolved(bias.span.error(message, REMEDY).diagnostics)


def solve_stationary(
    stage: Stage,
    solver: str = "newton",
    start: tuple[Floats, int | None] | None = None,
    max_iterations: int | None = None,
) -> FixedPoint:
    bias = stage.problem.program.bias
    if bias is None:
        return solve_infinite(stage, solver, start, max_iterations)
    plan = solve_infinite(stage.unbiased, solver, start, max_iterations)
    if bias.naive or not plan.converged:
        choice = bellman(stage, looking_at(plan.x, plan.reference))
        choice.stage.check()
        if not plan.converged:
            return replace(plan, choice=choice)
        return NaivePoint(
            plan.x, plan.reference, choice, plan.iterations, plan.residual, True, plan
        )
    limit = _MOST_STEPS if by_formula(stage.problem) else _MOST_SEARCHED_STEPS
    if solver == "value":
        limit += 4 * plan.iterations
    if max_iterations:
        limit = max(1, max_iterations - plan.iterations)
    for point in islice(_steps(stage, plan, newton=solver != "value"), limit):
        if point.converged:
            break
    point.choice.stage.check()
    return point


def _steps(stage: Stage, plan: FixedPoint, newton: bool) -> Iterator[SophisticatedPoint]:
    """Yield points on the way to V = T V, from the values with no bias.

    The way is x ← (x + T x) / 2, since the full step often cycles. Newton's method is tried from
    its start, and again from further along each time that it stops making progress. After each
    failure the steps get shorter, as they must where small shocks make T steep.
    """
    problem = stage.problem
    iterations = count(plan.iterations + 1)
    exact = not (problem.structure.shocks.swept or problem.program.continuous_actions)
    # The error in a search for an action counts in full, since no envelope theorem holds.
    floor = 1e-7 if problem.program.continuous_actions else 1e-11 if by_formula(problem) else 1e-9

    def at(x: Floats, before: float = math.inf) -> SophisticatedPoint:
        choice = bellman(stage, looking_at(x, plan.reference))
        gap = choice.value - x
        residual = float(np.abs(gap).max())
        error = relative_error(gap, choice.value, plan.reference)
        converged = error <= TOLERANCE * (1 if newton else 10) or (
            error < floor and residual > 0.9 * before
        )
        return SophisticatedPoint(x, plan.reference, choice, next(iterations), residual, converged)

    def by_newton(point: SophisticatedPoint) -> Iterator[SophisticatedPoint]:
        mix = None if exact else Anderson(problem.size)
        least = point.residual
        wasted = 0
        while wasted < _PATIENCE:
            try:
                step = point.step(point.choice.value - point.x)
            except Stalled:
                return
            if not np.isfinite(step).all():
                return
            point = at(mix(point.x + step, step) if mix else point.x + step, point.residual)
            yield point
            wasted = 0 if point.residual < 0.9 * least else wasted + 1
            least = min(least, point.residual)

    yield (point := at(plan.x))
    for tries in count():
        if newton:
            yield from by_newton(point)
        length = 0.5 * _SHORTER**tries if newton else 0.5
        for _ in range(_FIRST_SWEEPS * 2**tries):
            yield (point := at(point.x + length * (point.choice.value - point.x)))
