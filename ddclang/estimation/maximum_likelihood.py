"""Maximum likelihood, in one step or two, by whichever search a method brings.

    log L(θ) = Σ_rows log F(moves and outcomes | state, choice; θ) + Σ_rows log P(choice | state; θ)

The first sum is *separate*: it needs no solved model. In two steps (Rust 1987) it alone
gives the entries that it depends on, and the second sum then gives the rest.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.estimation.covariance import EstimatingEquations, ScoreBlock, Scores, sandwich
from ddclang.estimation.likelihood.contributions import (
    Contributions,
    agent_outer,
    is_finite,
    row_outer,
)
from ddclang.estimation.likelihood.sample import Sample
from ddclang.estimation.mixture.labels import hidden_traits
from ddclang.estimation.mixture.likelihood import Mixture
from ddclang.estimation.mixture.posterior import too_few_nodes
from ddclang.estimation.mixture.search import near_the_outcomes, search_types
from ddclang.estimation.restarts import swamps_the_choices, verified
from ddclang.estimation.task import Estimate, Task
from ddclang.numerics.derivatives import Derivatives
from ddclang.numerics.differences import directional_jacobian
from ddclang.numerics.magnitudes import best_magnitudes
from ddclang.numerics.maximize import Optimum, maximize, safe_value
from ddclang.typing import Bools, Floats, Ints

_AGENTS_EACH = 2  # for each parameter, for the product of agents' scores to be of any use


class ChoiceLikelihood(Protocol):
    """The part of the likelihood that needs the model solved."""

    second_order: bool  # whether it gives exact Hessians, at a bearable cost

    def __call__(
        self, theta: Floats, free: Ints | None = None, order: int = 0
    ) -> Contributions: ...

    def choices_alone(self, theta: Floats) -> float: ...

    def warnings(self, theta: Floats) -> Sequence[str]: ...


@runtime_checkable
class HasTypes(Protocol):
    def posterior(self, theta: Floats) -> Floats:
        """Return each agent's chance of each joint value of the hidden traits."""


@runtime_checkable
class HasHessian(Protocol):
    def hessian(self, theta: Floats, free: Ints) -> Floats | None:
        """Return it by a way that is quicker than a difference in each entry, if there is one."""


class Likelihood:
    """The objective: the choices if `choices` is given, and the separate terms if `separate`."""

    def __init__(self, sample: Sample, choices: ChoiceLikelihood | None, separate: bool) -> None:
        self.sample = sample
        self.choices = choices
        self.separate = separate
        self._values: dict[bytes, float] = {}
        self._steer = getattr(choices, "steer", None)  # a gradient that costs less than the scores

    def contributions(
        self, theta: Floats, free: Ints | None = None, order: int = 0
    ) -> Contributions:
        total = Contributions([])
        if self.separate:
            total += self.sample.separate_at(theta, free, order)
        if self.choices and (order or total.value > -np.inf):
            total += self.choices(theta, free, order)
        return total

    def value(self, theta: Floats) -> float:
        if (key := theta.tobytes()) not in self._values:
            self._values[key] = self.contributions(theta).value
        return self._values[key]

    def slopes(self, theta: Floats, free: Ints, second: bool) -> Derivatives:
        if self._steer:
            own = self._steer(theta, free)
            rest = Likelihood(self.sample, None, self.separate).slopes(theta, free, False)
            return Derivatives(
                own.gradient + rest.gradient, own.outer + rest.outer, None, own.count
            )
        second = second and (self.choices is None or self.choices.second_order)
        second = second and (not self.separate or self.sample.second_order)
        return self.contributions(theta, free, 1 + second).slopes(len(free), second)

    def hessian(self, theta: Floats, free: Ints) -> Floats:
        """Return the Hessian: exact if it can be, or else by differences of the gradient."""
        slopes = self.slopes(theta, free, True)
        space = self.sample.problem.space
        if slopes.hessian is not None:
            return slopes.hessian
        if (
            isinstance(self.choices, HasHessian)
            and (own := self.choices.hessian(theta, free)) is not None
        ):
            return own + Likelihood(self.sample, None, self.separate).hessian(theta, free)
        entries, moves = space.directions(theta, free)
        spread = np.diag(moves.T @ slopes.outer @ moves)
        room = np.minimum(theta - space.low, space.high - theta)[entries] / 2
        steps = np.fmin(np.fmin(0.05 / np.sqrt(spread), 0.01 * (1 + np.abs(theta[entries]))), room)
        directions = np.zeros((len(theta), len(entries)))
        directions[free] = moves

        def gradient(point: Floats) -> Floats:
            return np.asarray(moves.T @ self.slopes(point, free, False).gradient)

        changes = directional_jacobian(gradient, theta, directions, steps, len(entries))
        back = np.linalg.pinv(moves)
        return np.asarray(back.T @ (changes + changes.T) @ back / 2)

    def finite_near(self, theta: Floats, free: Ints) -> Floats:
        """Return `theta`, or if it rules rows out, the best of some nearby values that do not."""
        if np.isfinite(self.value(theta)):
            return theta
        for reach in (0.1, 0.3, 1.0):
            trials = list(self.sample.problem.space.scattered(theta, free, [reach] * 12))
            values = [safe_value(self, trial) for trial in trials]
            if max(values) > -np.inf:
                return trials[int(np.argmax(values))]
        return theta

    def require_finite(self, theta: Floats) -> None:
        if not np.isfinite(self.value(theta)):
            raise self.sample.explain_zero(self.contributions(theta))


# Takes the objective, the start, the free entries, and a limit on iterations or None for its own.
Search = Callable[[Likelihood, Floats, Ints, int | None], Optimum]


def first_step(task: Task, final: bool = True) -> Optimum:
    """Estimate the parameters of the moves and outcomes from those alone.

    Unless the estimates are `final` they are only a start, and their end point is not verified.
    """
    sample = task.sample
    space = task.problem.space
    objective = Likelihood(sample, None, separate=True)
    start = space.inside(space.start, task.free)
    objective.require_finite(start)
    free = sample.first_step
    if rows := [row for row in space.simplexes if set(row) <= set(free)]:
        # One EM step, which for a plain list of probabilities gives the frequencies at once.
        gradient = np.zeros(space.size)
        counted = start.copy()
        gradient[free] = objective.slopes(start, free, False).gradient
        for row in rows:
            if (expected := start[row] * gradient[row]).min() >= 0 and expected.sum() > 0:
                counted[row] = expected / expected.sum()
        start = counted if safe_value(objective, counted) > objective.value(start) else start
    if len(free) and swamps_the_choices(objective, start, sample.observations):
        start = best_magnitudes(objective, space, start, free)
    found = maximize(objective, space, start, free)
    return verified(task, objective, found, free, direct=free) if final else found


def after_first_step(first: Optimum, second: Optimum) -> Optimum:
    """Return the second step's end point, which has converged only if the first step's has too."""
    both = replace(
        second,
        unidentified=(*first.unidentified, *second.unidentified),
        notes=(*(f"First step: {note}" for note in first.notes), *second.notes),
    )
    if first.converged:
        return both
    return replace(both, converged=False, message=f"in the first step, {first.message}")


def maximum_likelihood(
    task: Task,
    choices: ChoiceLikelihood,
    search: Search,
    restart: Search | None = None,
    verifies: bool = False,
) -> Estimate:
    """Run a method's `search`, and from a doubtful end point its `restart`, by default the same.

    A search that `verifies` its own end point is not restarted from here.
    """
    sample = task.sample
    two_step = task.options.two_step
    first = first_step(task, final=two_step)  # also the full likelihood's start: cheap, consistent
    free = np.setdiff1d(task.free, sample.first_step) if two_step else task.free
    objective = Likelihood(sample, choices, separate=not two_step)
    start = (
        first.theta
        if two_step or first.converged
        else task.problem.space.inside(task.problem.space.start, free)
    )
    climb = partial(restart or search, objective)

    def run(theta: Floats, entries: Ints) -> Optimum:
        return search(objective, theta, entries, task.options.max_iterations)

    def verify(found: Optimum) -> Optimum:
        if verifies:
            return found
        return verified(task, objective, found, free, climb, direct=sample.first_step)

    if isinstance(choices, Mixture):
        start = near_the_outcomes(choices, objective, start, free)
    posterior = None
    types = hidden_traits(task.problem)
    if (types or task.problem.program.coefficients) and isinstance(choices, HasTypes):
        optimum, notes = search_types(task, objective, choices.posterior, run, verify, start, free)
        posterior = choices.posterior(optimum.theta)
    else:
        optimum = verify(run(start, free))
    if two_step:
        optimum = after_first_step(first, optimum)
    estimate = conclude(task, choices, optimum)
    if posterior is None:
        return estimate
    count = math.prod(trait.domain.size for trait in types)
    details = {**estimate.details, "types": count, "notes": notes}
    warnings = (*estimate.warnings, *too_few_nodes(task.problem, posterior))
    return replace(estimate, posterior=posterior, details=details, warnings=warnings)


def conclude(task: Task, choices: ChoiceLikelihood, optimum: Optimum) -> Estimate:
    """Add the log-likelihood, the covariance and the warnings to a maximum."""
    sample = task.sample
    theta = optimum.theta
    order = 1 if len(task.free) else 0
    of_moves = Likelihood(sample, None, separate=True).contributions(theta, task.free, order)
    of_choices = Likelihood(sample, choices, separate=False).contributions(theta, task.free, order)
    loglik = of_moves.value + of_choices.value
    estimate = Estimate(
        optimum,
        loglik=loglik,
        loglik_choices=choices.choices_alone(theta),
        observations=sample.observations,
        warnings=(*sample.warnings, *sample.departures(theta), *choices.warnings(theta)),
        se=task.options.se or "opg",
        details={"maximum_likelihood": True},
    )
    scores = [*of_moves.scores, *of_choices.scores]
    finite = np.isfinite(loglik) and all(is_finite(score) for _, score in scores)
    if not (order and finite):
        return estimate
    return _with_covariance(task, choices, estimate, of_moves.scores, of_choices.scores)


def _with_covariance(
    task: Task, choices: ChoiceLikelihood, estimate: Estimate, of_moves: Scores, of_choices: Scores
) -> Estimate:
    """The equations are the scores: those of one likelihood, or in two steps those of each part.

    | `se`    | A                        | B                          |
    | opg     | Σ s sᵀ                   | A, within each step        |
    | hessian | minus the Hessian        | A, within each step        |
    | robust  | minus the Hessian        | Σ s sᵀ                     |
    | cluster | minus the Hessian        | Σ s sᵀ, with s by agent    |
    """
    sample = task.sample
    panel = sample.panel
    free = task.free
    kind = estimate.se
    hidden = bool(task.problem.program.hidden)
    by_agent = hidden and panel.agents > _AGENTS_EACH * len(free)  # an agent's rows count together
    outer_product = agent_outer if by_agent else row_outer

    def block(entries: Bools, likelihood: Likelihood, scores: Scores) -> ScoreBlock:
        information = outer_product(scores, panel, len(free))
        jacobian = information
        if kind != "opg":
            jacobian = -likelihood.hessian(estimate.optimum.theta, free)
        return ScoreBlock(entries, jacobian, information, scores)

    whole = Likelihood(sample, choices, separate=True)
    first = np.isin(free, sample.first_step) & task.options.two_step
    if first.any():
        blocks = [
            block(first, Likelihood(sample, None, separate=True), of_moves),
            block(~first, Likelihood(sample, choices, separate=False), of_choices),
        ]
    else:
        blocks = [block(~first, whole, [*of_moves, *of_choices])]
    equations = EstimatingEquations(blocks, float(sample.observations))
    if kind in ("opg", "hessian"):
        variance = equations.implied_variance()
    elif kind == "cluster" or by_agent:
        variance = equations.variance_by_agent(panel)
    else:
        variance = equations.variance_by_row(panel)
    clusters = panel.clusters if kind == "cluster" else None
    space = task.problem.space
    inference = sandwich(equations, variance, space, free, estimate.optimum, whole, clusters)
    estimate = inference.added_to(estimate)
    if hidden and not by_agent and kind in ("opg", "robust"):
        message = (
            f"{panel.agents:,} agents are too few for a score for each, so the standard errors use "
            "each period's score, given the periods before"
        )
        return replace(estimate, warnings=(*estimate.warnings, Diagnostic("few-agents", message)))
    return estimate
