"""Nested pseudo-likelihood (NPL): the one iteration for single agents, games and mixtures.

From a first estimate P_0 of the choice probabilities, step k = 1, 2, … takes

    θ_k = argmax_θ Q(θ, P_{k-1}),        P_k = Ψ(θ_k, P_{k-1})

with Ψ and Q as in `valuation.py` (Aguirregabiria and Mira 2002, and 2007 for games). One step is
Hotz and Miller's estimator. `em-ccp` maximizes by EM, and `epl` has a Newton step for its Ψ.
The variances are in `npl_variance.py`, here for single agents and in `games/` for games.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from ddclang.numerics.maximize import Optimum, safe_value
from ddclang.typing import Floats
from ddclang_numpy.estimators.ccp.inversion import level
from ddclang_numpy.estimators.ccp.valuation import ChoicePolicy, PolicyValuation, PseudoLikelihood

MOST_STEPS = 100
SETTLED = 1e-8  # the largest change in the square root of a probability
_ROUNDING = 16 * float(np.finfo(float).eps)  # of a value that sums a few rounded terms
_MOST_ROUNDING = 1e-4  # a change above this is never excused as rounding error

Step = TypeVar("Step", bound="NplStep")


class NplStep(Protocol):
    """Step k, which holds P_{k-1}."""

    def maximize(self, start: Floats) -> Optimum:
        """Return θ_k."""

    def policies(self, theta: Floats) -> tuple[ChoicePolicy, ChoicePolicy]:
        """Return P_{k-1} and Ψ(θ, P_{k-1})."""

    def confirm(self, optimum: Optimum) -> tuple[Optimum, bool]:
        """Check the maximum of what may be the last step, and say whether it may be the last."""

    def following(self, held: ChoicePolicy, response: ChoicePolicy, theta: Floats) -> Self | None:
        """Return step k + 1, or None if its objective would rule out some choice in the data."""


@dataclass(frozen=True, eq=False)
class NplPath(Generic[Step]):
    """Where the iteration ended."""

    step: Step  # the last
    optimum: Optimum  # of that step, with the iterations and the notes of all
    steps: int
    settled: bool
    change: float  # the last that was measured
    as_asked: bool  # whether it ended at a number of steps that was asked for
    blocked: bool  # whether it ended since no further step could be taken

    def judged(self, other_method: str, unit: str = "steps") -> Optimum:
        """Return the optimum, which has converged only if the steps settled or were as asked."""
        if self.as_asked or not self.optimum.converged:
            return self.optimum
        message = f"after {self.steps} {unit} the choice probabilities change by {self.change:.0e}"
        if not self.settled:
            message += f". Raise `--max-iterations`, or use `{other_method}`"
        return replace(self.optimum, converged=self.settled, message=message)


def iterate_npl(
    step: Step,
    optimum: Optimum,
    asked: int | None,
    limit: int | None,
    tolerance: float = SETTLED,
) -> NplPath[Step]:
    """Go on from the first `step` and its `optimum`, until the probabilities settle.

    Stop sooner at the number of steps that was `asked` for, or else at the `limit`.
    """
    last = asked or limit or MOST_STEPS
    count = 1
    iterations = 0
    notes: list[str] = []
    change = np.inf
    settled = False
    blocked = False
    while True:
        if count == asked:
            optimum, _ = step.confirm(optimum)
        else:
            held, response = step.policies(optimum.theta)
            change = largest_change(held, response)
            if change < tolerance:
                optimum, settled = step.confirm(optimum)
        iterations += optimum.iterations
        notes += optimum.notes
        if settled or count == last:
            break
        following = step.following(held, response, optimum.theta)
        if following is None:
            blocked = True
            break
        step = following
        optimum = step.maximize(optimum.theta)
        count += 1
    optimum = replace(optimum, iterations=iterations, notes=tuple(dict.fromkeys(notes)))
    return NplPath(step, optimum, count, settled, change, count == asked, blocked)


def largest_change(before: ChoicePolicy, after: ChoicePolicy) -> float:
    """Return the largest |√P' - √P|, among the changes that rounding does not explain.

    The root gives rare choices their due. Rounding explains a small change in a state whose values
    moved, relative to each other, by less than their last digits. At a high level of payoffs such
    changes never die out.
    """
    moved = np.abs(np.sqrt(after.probabilities) - np.sqrt(before.probabilities))
    shift = np.abs(centred(after.values) - centred(before.values)).max(axis=-2, keepdims=True)
    last_digits = _ROUNDING * np.abs(level(after.values, axis=-2))
    rounded = (shift < last_digits) & (moved < _MOST_ROUNDING)
    return float(np.where(rounded, 0.0, moved).max())


def centred(values: Floats) -> Floats:
    """Return what matters to a choice: each value less the mean over the alternatives on offer."""
    offered = np.isfinite(values)
    finite = np.where(offered, values, 0.0)
    count = np.maximum(offered.sum(axis=-2, keepdims=True), 1)
    return np.where(offered, finite - finite.sum(axis=-2, keepdims=True) / count, 0.0)


@dataclass(eq=False)
class PseudoLikelihoodStep:
    """The step of a single agent or a game.

    `accelerate` takes P_{k-1} and Ψ(θ_k, P_{k-1}), and gives the values of a better P_k.
    """

    valuation: PolicyValuation
    verified: bool = False  # whether its maximum was verified when it was found
    accelerate: Callable[[ChoicePolicy, ChoicePolicy], Floats] | None = None

    def __post_init__(self) -> None:
        self.likelihood = PseudoLikelihood(self.valuation)

    def maximize(self, start: Floats) -> Optimum:
        return self.valuation.data.search(self.likelihood.objective, start, self.verified)

    def policies(self, theta: Floats) -> tuple[ChoicePolicy, ChoicePolicy]:
        response = self.valuation.response(theta)
        return self.valuation.policy(theta), response

    def confirm(self, optimum: Optimum) -> tuple[Optimum, bool]:
        if self.verified:
            return optimum, True
        return self.valuation.data.confirmed(self.likelihood.objective, optimum)

    def following(self, held: ChoicePolicy, response: ChoicePolicy, theta: Floats) -> Self | None:
        values = self.accelerate(held, response) if self.accelerate else response.values
        step = replace(self, valuation=self.valuation.holding(values), verified=False)
        return step if safe_value(step.likelihood.objective, theta) > -np.inf else None
