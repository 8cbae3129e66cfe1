"""The EM algorithm, with Varadhan and Roland's (2008) squared extrapolation, SQUAREM.

An EM step F weighs each agent's types by their posterior at θ, and climbs the weighted likelihood
of the complete data. With r = F(θ) - θ and v = F(F(θ)) - 2 F(θ) + θ, SQUAREM leaps to

    θ + 2 λ r + λ² v,        λ = |r| / |v|

At λ = 1 that is F(F(θ)), so a leap that fails is shortened toward 1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.estimation.batch_likelihood import BatchLikelihood
from ddclang.estimation.batch_parts import is_large_batch
from ddclang.estimation.likelihood.contributions import Contributions
from ddclang.estimation.maximum_likelihood import Likelihood, maximum_likelihood
from ddclang.estimation.mixture.likelihood import Mixture
from ddclang.estimation.task import Estimate, Task
from ddclang.numerics.derivatives import Derivatives
from ddclang.numerics.maximize import Optimum, maximize, safe_value
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.mixture.likelihood import mixture_likelihood, mixture_of
from ddclang_numpy.estimators.nfxp.batch import in_parts

MOST_CYCLES = 300
_NEAR = 1e-3  # a cycle's gain in log-likelihood, below which Newton's method takes over
_GROWTH = 4.0  # the first limit on λ, and later that limit over the longest λ that did well
_SHORTEST = 1.2  # a λ below this is not worth a leap
_SETBACK = 1.0  # the log-likelihood that a leap may lose, before the step that follows it
_TINY = 1e-300

Weighed = Mixture | BatchLikelihood


@dataclass
class _Expected:
    """The M step's choices: the complete data, weighed by the last E step."""

    mixture: Weighed
    second_order: bool

    def __call__(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Contributions:
        return self.mixture.expected(theta, free, order)

    def choices_alone(self, theta: Floats) -> float:
        return self.mixture.choices_alone(theta)

    def warnings(self, theta: Floats) -> list[Diagnostic]:
        return []


class _NewtonAtOnce(Likelihood):
    """An M step starts near its maximum, so it needs no cautious first step."""

    def slopes(self, theta: Floats, free: Ints, second: bool) -> Derivatives:
        return super().slopes(theta, free, True)


def em_step(objective: Likelihood, mixture: Weighed, theta: Floats, free: Ints) -> Floats:
    """Weigh the types, and take one step up the complete data's likelihood (Lange 1995)."""
    mixture.weigh(theta)
    choices = _Expected(mixture, mixture.second_order)
    expected = _NewtonAtOnce(objective.sample, choices, objective.separate)
    return maximize(expected, objective.sample.problem.space, theta, free, 1, verify=False).theta


def squarem(
    objective: Likelihood, mixture: Weighed, theta: Floats, free: Ints, limit: int
) -> Optimum:
    """Repeat two EM steps, a leap along them and a third step. No cycle lowers the likelihood."""
    space = objective.sample.problem.space
    value = objective.value(theta)
    longest = _GROWTH
    for cycle in range(1, limit + 1):
        once = em_step(objective, mixture, theta, free)
        twice = em_step(objective, mixture, once, free)
        best = twice
        step = once - theta
        curvature = twice - 2 * once + theta
        unit = 1 + np.abs(theta)
        length = float(np.linalg.norm(step / unit) / (np.linalg.norm(curvature / unit) + _TINY))
        length = min(longest, length)
        while length > _SHORTEST:
            leap = space.on_simplexes(theta + 2 * length * step + length**2 * curvature, free)
            inside = (leap >= space.low).all() and (leap <= space.high).all()
            if inside and safe_value(objective, leap) > value - _SETBACK:
                leap = em_step(objective, mixture, leap, free)
                if objective.value(leap) >= objective.value(twice):
                    best = leap
                    longest = max(longest, _GROWTH * length)
                break
            length = (1 + length) / 2
        theta = best
        gain = objective.value(best) - value
        value = objective.value(best)
        if gain < _NEAR:
            return Optimum(theta, True, cycle, f"after {cycle} cycles of EM")
    advice = f"after {limit} cycles, EM still gains {gain:.1e}. Raise `--max-iterations`"
    return Optimum(theta, False, limit, advice)


def climb(
    objective: Likelihood, mixture: Weighed, start: Floats, free: Ints, limit: int | None
) -> Optimum:
    """Run EM, and finish by Newton's method: EM's small steps are no proof of a maximum."""
    space = objective.sample.problem.space
    if not len(free):
        return maximize(objective, space, start, free)
    near = squarem(objective, mixture, start, free, limit or MOST_CYCLES)
    if not near.converged:
        return near
    found = maximize(objective, space, near.theta, free, limit)
    message = f"{near.message} and {found.iterations} Newton steps, {found.message}"
    return replace(found, iterations=near.iterations + found.iterations, message=message)


def estimate(task: Task) -> Estimate:
    mixture: Weighed
    if is_large_batch(task.sample):
        mixture = in_parts(task.sample, task.options.solver, mixture_of)
    else:
        mixture = mixture_likelihood(task.sample, task.options.solver)

    def search(objective: Likelihood, start: Floats, free: Ints, limit: int | None) -> Optimum:
        objective.require_finite(start)
        return climb(objective, mixture, start, free, limit)

    return maximum_likelihood(task, mixture, search)
