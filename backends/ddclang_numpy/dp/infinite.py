"""The fixed point of the Bellman equation with no last period, and its derivatives.

V = T V is solved by Newton's method, which is policy iteration (Rust 1987). With P the
transition under the best policy for V, the derivative of T is βP, so a step is

    V ← V + (I - βP)⁻¹ (T V - V),        and at the solution ∂V/∂θ = (I - βP)⁻¹ ∂T/∂θ.

Near a discount factor of one the values share a huge level, and only their differences matter.
So the unknown x holds the differences from one state, with that state's entry standing for the
level: x = T(x - x[reference]), and the true value is x + β · x[reference] / (1 - β).
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers
from ddclang.problem.problem import Stage
from ddclang.runtime.caching import cached_property
from ddclang.typing import Floats
from ddclang_numpy.dp.bellman import bellman, by_formula
from ddclang_numpy.dp.choice import Choice
from ddclang_numpy.dp.compiled import policy_iteration as fused
from ddclang_numpy.dp.egm import iteration as egm
from ddclang_numpy.dp.egm.lines import Unsuited
from ddclang_numpy.dp.egm.steps import method_for
from ddclang_numpy.dp.linear import PolicyTransition, Stalled
from ddclang_numpy.dp.transition import Lookahead

TOLERANCE = 1e-13  # on the residual, relative to the size of the values
_MOST_ITERATIONS = {"newton": 200, "policy": 200, "hybrid": 300, "value": 500_000}
_MOST_ROUGH_STEPS, _SWEEPS = 60, 25  # steps, and the periods that each follows its policy


@dataclass(frozen=True, eq=False)
class FixedPoint:
    x: Floats
    reference: int | None  # None if a stop or a varying discount factor makes the level matter
    choice: Choice
    iterations: int
    residual: float
    converged: bool

    @cached_property
    def beta(self) -> float | None:
        return None if self.reference is None else float(self.choice.stage.discount)

    @property
    def level(self) -> float:
        """What to add to `choice.value` to get the true values."""
        if self.beta is None:
            return 0.0
        return float(self.beta * self.x[self.reference] / (1 - self.beta))

    @cached_property
    def chain(self) -> PolicyTransition:
        return PolicyTransition(
            self.choice.stage, self.choice.weights, cells=self.choice.cells
        ).discounted()

    def step(self, residual: Floats, tolerance: float = 1e-12) -> Floats:
        """Return the change in x that removes a residual, to first order: Newton's step."""
        return self.levelled(
            residual, lambda right: self.chain.solve(right, False, self.beta, tolerance)
        )

    def levelled(self, residual: Floats, solve: Callable[[Floats], Floats]) -> Floats:
        """Return the change in x, given what solves for the change in the true values."""
        if self.beta is None:
            return solve(residual)
        common = residual[self.reference]  # a constant maps to itself, with no rounding error
        change = solve(residual - common)
        return np.asarray(change - self.beta * change[self.reference] + common)

    def differentiate(self, stage: Stage, order: int) -> tuple[Choice, Numbers]:
        """Return the choice and x as jets, given a stage whose parameters are jets.

        This is the implicit function theorem: a Newton step on jets, with the factorization at
        hand, makes one more order of derivatives exact.
        """
        x: Numbers = self.x
        choice = bellman(stage, looking_at(x, self.reference), self.choice)
        if not isinstance(choice.value, Jet):
            return choice, x
        x = Jet(x, self.step(choice.value.full().grad), None, order)
        choice = bellman(stage, looking_at(x, self.reference), self.choice)
        # A kernel with nodes has a slope that is its probabilities only nearly, so step again.
        for _ in range(0 if by_formula(stage.problem) else 4):
            gap = choice.value.full().grad - x.grad
            if np.abs(gap).max() <= 1e-10 * np.abs(x.grad).max():
                break
            x = Jet(self.x, x.grad + self.step(gap), None, order)
            choice = bellman(stage, looking_at(x, self.reference), self.choice)
        if order > 1 and choice.value.hess is not None:
            x = Jet(self.x, x.grad, self.step(choice.value.full().hess), order)
            choice = bellman(stage, looking_at(x, self.reference), self.choice)
        return choice, x


@dataclass(frozen=True, eq=False)
class SavingPoint(FixedPoint):
    """Found by the endogenous grid method."""

    found: egm.Iterate

    def differentiate(self, stage: Stage, order: int) -> tuple[Choice, Numbers]:
        choice = egm.differentiate(self.found, stage.layers[0])
        return choice, choice.value


def looking_at(x: Numbers, reference: int | None, before: Choice | None = None) -> Lookahead:
    earlier = None
    if before and not before.stage.problem.structure.shocks.swept:  # whose nodes move
        actions = before.stage.problem.program.continuous_actions
        earlier = {action.symbol: before.stage.scope(action.symbol) for action in actions}
    return Lookahead(x if reference is None else x - x[reference], earlier)


def solve_infinite(
    stage: Stage,
    solver: str = "newton",
    start: tuple[Floats, int | None] | None = None,
    max_iterations: int | None = None,
) -> FixedPoint:
    """Solve by Newton steps (`policy` is the same), `value` iteration, or a `hybrid` of both."""
    assert stage.bias is None, "`solve_stationary` allows for a present bias"
    if method := method_for(stage.problem):
        with suppress(Unsuited):
            end = egm.iterate(method, stage.layers[0], start is not None, max_iterations)
            progress = end.count, end.residual, end.converged
            return SavingPoint(end.choice.value, end.reference, end.choice, *progress, end)
    x, reference = start or (np.zeros(stage.problem.size), None)
    sweeping = solver in ("value", "hybrid")  # whether a step is just x ← T x
    limit = max_iterations or _MOST_ITERATIONS[solver]
    searched = not by_formula(stage.problem)
    previous = np.inf
    choice = None
    taken = 0
    fresh = start is None and stage.problem.structure.constant_discount
    if not sweeping and limit > 1 and fused.suits(stage):
        stage.check()
        x, taken = fused.approach(stage, x, limit - 1 if max_iterations else fused.MOST_STEPS)
        limit += 0 if max_iterations else taken
        if fresh:
            reference = int(np.argpartition(x, len(x) // 2)[len(x) // 2])
        if reference is not None:  # the first step finds the level
            x = x - x[reference]
    for iteration in range(taken + 1, limit + 1):
        before = choice
        choice = bellman(stage, looking_at(x, reference, choice))
        if iteration == 1:
            choice.stage.check()
        if taken and iteration == taken + 1:  # the compiled kernels gave x up to its level
            before = choice
            x = x + (0 if reference is None else choice.value[reference])
        if iteration == 1 and fresh:
            # A typical state, since an extreme one would swamp the differences between the rest.
            reference = int(np.argpartition(choice.value, len(x) // 2)[len(x) // 2])
        gap = choice.value - x
        residual = float(np.abs(gap).max())
        error = relative_error(gap, choice.value, reference)
        # Rounding puts a floor under the residual, which shows as steps that no longer help.
        floor = error < (1e-9 if searched else 1e-11) and residual > previous / 2 and not sweeping
        converged = error <= TOLERANCE * (10 if sweeping else 1) or floor
        point = FixedPoint(x, reference, choice, iteration, residual, converged)
        if converged or not np.isfinite(residual) or iteration == limit:
            break
        if solver == "hybrid" and sweeping:
            sweeping = iteration < 100 and (iteration < 5 or residual < 0.9 * previous)
        try:
            x = choice.value if sweeping else x + _step(point, gap, error, before)
        except Stalled:
            x = choice.value
        previous = residual
    if searched:
        point.choice.stage.check()
    return point


def _step(point: FixedPoint, gap: Floats, error: float, before: Choice | None) -> Floats:
    """Return a Newton step that is no more exact than it pays to be."""
    choice = point.choice
    chain = point.chain
    if point.iterations > _MOST_ROUGH_STEPS or chain.direct:
        return point.step(gap)
    structure = choice.stage.problem.structure
    enough = 0.02 * TOLERANCE / error
    if structure.logit or structure.inner_draws:
        return point.step(gap, min(max(error, enough), 0.01))
    # With no shock a rough Krylov step can lose ground, and following the policy a while cannot.
    if before and (before.best is None or np.array_equal(before.best, choice.best)):  # type: ignore[arg-type]
        return point.step(gap, min(max(1e-12, enough), 0.01))
    return point.levelled(gap, lambda right: chain.partly(right, _SWEEPS))


def relative_error(gap: Floats, value: Any, reference: int | None) -> float:
    size = np.abs(jets.value_of(value))
    rough = float(np.abs(gap).max() / max(size.max(), 1e-300))
    if not rough < 1e-9:
        return rough
    typical = np.partition(size, (3 * len(size)) // 4)[(3 * len(size)) // 4]
    return float((np.abs(gap) / (size + max(typical, 1e-4 * size.max(), 1e-300))).max())
