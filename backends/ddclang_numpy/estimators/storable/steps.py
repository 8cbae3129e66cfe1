"""Hendel and Nevo's three steps: the product given the action, the beliefs, and the action."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddclang.data.panel import Panel
from ddclang.errors import OptionError, listing
from ddclang.estimation.covariance import (
    EstimatingEquations,
    ScoreBlock,
    sandwich,
)
from ddclang.estimation.likelihood.contributions import agent_outer, row_outer
from ddclang.estimation.maximum_likelihood import HasTypes, Likelihood
from ddclang.estimation.mixture.labels import hidden_traits
from ddclang.estimation.restarts import verified
from ddclang.estimation.task import Estimate, Task
from ddclang.ir.program import Program
from ddclang.numerics.derivatives import Derivatives
from ddclang.numerics.maximize import Optimum, basis, maximize
from ddclang.problem.space import ParameterSpace
from ddclang.typing import Floats, Ints
from ddclang_numpy.demand.storable.consumer import Consumer
from ddclang_numpy.demand.storable.offers import Offers
from ddclang_numpy.estimators.storable.likelihood import (
    ProductLikelihood,
    action_likelihoods,
    households_by_part,
)

_MOST_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class LastStep:
    """The actions' likelihood, along the directions that leave the products' likelihood alone.

    Each `late` entry has a column of `moves`, which says how the `free` entries move with it. So
    the constants of one group's products move together, and keep the first step's differences.
    """

    parts: Sequence[Likelihood]
    space: ParameterSpace
    anchor: Floats
    free: Ints
    late: Ints
    moves: Floats

    def whole(self, theta: Floats) -> Floats:
        moved = self.anchor.copy()
        moved[self.free] += self.moves @ (theta - self.anchor)[self.late]
        moved[self.late] = theta[self.late]
        return moved

    def value(self, theta: Floats) -> float:
        theta = self.whole(theta)
        if ((theta < self.space.low) | (theta > self.space.high))[self.free].any():
            return -np.inf
        return sum(part.value(theta) for part in self.parts)

    def slopes(self, theta: Floats, free: Ints, second: bool) -> Derivatives:
        moving = self.moves.any(axis=1)
        each = [part.slopes(self.whole(theta), self.free[moving], False) for part in self.parts]
        gradient = sum(s.gradient for s in each)
        outer = sum(s.outer for s in each)
        moves = self.moves[moving]
        return Derivatives(
            moves.T @ gradient, moves.T @ outer @ moves, None, sum(s.count for s in each)
        )


@dataclass(frozen=True, eq=False)
class _OwnParameters:
    """A step's objective in the file's parameters alone, with the beliefs' errors held at 0."""

    step: ProductLikelihood | LastStep
    entries: Ints  # those that the step estimates

    def padded(self, theta: Floats) -> Floats:
        return np.append(theta, self.step.space.start[len(theta) :])

    def value(self, theta: Floats) -> float:
        return self.step.value(self.padded(theta))

    def slopes(self, theta: Floats, free: Ints, second: bool) -> Derivatives:
        found = self.step.slopes(self.padded(theta), self.entries, second)
        return found.of(np.isin(self.entries, free))


def _maximized(
    task: Task, step: ProductLikelihood | LastStep, theta: Floats, free: Ints
) -> Optimum:
    objective = _OwnParameters(step, free)
    space = task.problem.space
    found = maximize(objective, space, theta[: space.size], free, task.options.max_iterations)
    found = verified(task, objective, found, free, costly=isinstance(step, LastStep))
    return replace(found, theta=objective.padded(found.theta))


def _left_open(first: ProductLikelihood, theta: Floats, free: Ints) -> tuple[Ints, Floats]:
    """Return an entry for each direction of which the products say nothing, and the directions."""
    from scipy.linalg import qr

    slopes = first.slopes(theta, free, False)
    null = basis(slopes.outer, theta[free], max(slopes.count, 1.0)).null
    if not null.size:
        return free[:0], null
    pivots = np.sort(qr(null.T, pivoting=True)[2][: null.shape[1]])
    moves = null @ np.linalg.inv(null[pivots])
    return free[pivots], np.where(np.abs(moves) < 1e-9, 0.0, moves)


def _search(
    task: Task, first: ProductLikelihood, parts: Sequence[Likelihood]
) -> tuple[Optimum, LastStep]:
    """One round is enough if the open directions are straight, as they are for constants."""
    space = first.space
    free = task.free
    theta = space.inside(space.start, free)
    iterations = 0
    for _ in range(_MOST_ROUNDS):
        early = np.setdiff1d(free, _left_open(first, theta, free)[0])
        one = _maximized(task, first, theta, early)
        last = LastStep(parts, space, one.theta, free, *_left_open(first, one.theta, free))
        for part in parts:
            part.require_finite(one.theta)
        three = _maximized(task, last, one.theta, last.late)
        theta = last.whole(three.theta)
        iterations = iterations + one.iterations + three.iterations
        found = replace(three if len(last.late) else one, theta=theta, iterations=iterations)
        if not one.converged:
            return replace(found, converged=False, message=f"in step 1, {one.message}"), last
        settled = first.value(theta) > first.value(one.theta) - 1e-6
        if not three.converged or (settled and np.isin(free, [*early, *last.late]).all()):
            return found, last
    return replace(found, converged=False, message="steps 1 and 3 keep undoing each other"), last


def _covariance(
    task: Task, first: ProductLikelihood, last: LastStep, consumer: Consumer, estimate: Estimate
) -> Estimate:
    """Stack the steps' conditions, as Murphy and Topel (1985) do for two.

    The beliefs are refitted wherever the likelihood is computed, so its scores carry the first
    step's error through them. Their own error comes from the attributes' innovations, which are
    uncorrelated with the households' choices given the attributes.
    """
    free = task.free
    size = len(task.free)
    theta = estimate.optimum.theta
    every = np.concatenate([free, consumer.errors])
    late = np.isin(free, last.late)
    onto = np.zeros((size, size))  # from the actions' scores to the conditions that they enter
    onto[late] = last.moves.T
    ones = first.contributions(theta, free, 1).scores
    threes = [(p.sample.panel, p.contributions(theta, every, 1).scores) for p in last.parts]
    one = row_outer(ones, task.panel, size)
    three: Any = sum(row_outer(scores, panel, len(every)) for panel, scores in threes)
    if not np.isfinite(one).all() or not np.isfinite(three).all():
        return estimate
    if estimate.se == "cluster":
        meat = _by_household(task, ones, threes, np.diag(1.0 * ~late), onto)
    else:
        meat = np.outer(~late, ~late) * one + onto @ three[:size, :size] @ onto.T
    influence = consumer.belief_influence(theta)
    carried = onto @ three[:size, size:] @ influence.T
    jacobian = ~late[:, None] * one + onto @ three[:size, :size]
    # The steps share entries, as a group's constants move together, so they form one block.
    both = ScoreBlock(np.ones(size, dtype=bool), jacobian, one + three[:size, :size])
    equations = EstimatingEquations([both], float(estimate.observations))
    variance = meat + carried @ carried.T
    probe = _Both(first, last.parts)
    clusters = task.panel.agents if estimate.se == "cluster" else None
    inference = sandwich(
        equations, variance, consumer.space, free, estimate.optimum, probe, clusters
    )
    return inference.added_to(estimate)


def _by_household(task: Task, ones: Any, threes: Any, kept: Floats, onto: Floats) -> Floats:
    """Return the outer product of each household's conditions."""
    size = len(onto)
    meat = np.zeros(onto.shape)
    for panel, scores in threes:
        rows = np.flatnonzero(np.isin(task.panel.ids, panel.ids)[task.panel.agent])
        own = [(replace(c, of_row=c.of_row[rows]), score @ kept) for c, score in ones]
        own += [(cells, score[:, :size] @ onto.T) for cells, score in scores]
        meat += agent_outer(own, panel, size)
    return meat


@dataclass(frozen=True)
class _Both:
    first: ProductLikelihood
    parts: Sequence[Likelihood]

    def value(self, theta: Floats) -> float:
        return self.first.value(theta) + sum(part.value(theta) for part in self.parts)

    def slopes(self, theta: Floats, free: Ints, second: bool) -> Derivatives:
        total = self.first.contributions(theta, free, 1)
        for part in self.parts:
            total += part.contributions(theta, free, 1)
        return total.slopes(len(free), False)


def _notes(last: LastStep) -> list[str]:
    names = np.array([name.partition("[")[0] for name in last.space.names])[last.free]
    late = np.isin(last.free, last.late)
    early = dict.fromkeys(names[~late])
    own, shared = ([n for n in dict.fromkeys(names[late]) if (n in early) == x] for x in (0, 1))
    third = [listing(own, 30)] * bool(own)
    third += [f"what step 1 leaves open of {listing(shared, 30)}"] * bool(shared)
    return [
        f"Step 1, the product given the action, fits {listing(early, 30) or 'nothing'}.",
        f"Step 3, the action, fits {', and '.join(third) or 'nothing'}.",
    ]


def information(program: Program, panel: Panel, free: Ints) -> Floats:
    """Return the outer product of both likelihoods' scores, at the model's values."""
    assert panel.shelf is not None
    consumer = Consumer(Offers(program, panel.shelf))
    first = ProductLikelihood(consumer.offers, consumer.space, panel, False)
    both = _Both(first, action_likelihoods(consumer, panel, free, False))
    return both.slopes(consumer.space.start, free, False).outer


def estimate(task: Task) -> Estimate:
    panel = task.panel
    options = task.options
    if options.two_step:
        raise OptionError(
            "`--two-step` has no effect: a model of products is fitted in steps anyway"
        )
    assert panel.shelf is not None
    offers = Offers(task.problem.program, panel.shelf)
    consumer = Consumer(offers, options.accuracy, options.solver)
    first = ProductLikelihood(offers, consumer.space, panel, options.skip_impossible)
    parts = action_likelihoods(consumer, panel, task.free, options.skip_impossible)
    optimum, last = _search(task, first, parts)
    theta = optimum.theta
    choices = [part.choices for part in parts if part.choices]
    warnings = [*first.warnings, *(note for part in parts for note in part.sample.warnings)]
    warnings += choices[0].warnings(theta)
    warnings += offers.warnings()
    products = first.value(theta)
    actions = sum(part.value(theta) for part in parts)
    found = Estimate(
        optimum,
        observations=sum(part.sample.observations for part in parts),
        se=options.se or "opg",
        loglik=products + actions,
        loglik_choices=products + sum(each.choices_alone(theta) for each in choices),
        warnings=tuple(warnings),
        details={
            "pseudo": True,  # no one likelihood is at its maximum, so no ratio of two is a test
            "loglik_products": products,
            "loglik_actions": actions,
            "purchases": float(first.cells.counts.sum()),
            "notes": _notes(last),
        },
    )
    if hidden_traits(task.problem):
        chances = np.vstack([c.posterior(theta) for c in choices if isinstance(c, HasTypes)])
        order = np.argsort(np.concatenate(households_by_part(consumer, panel)))
        found = replace(found, posterior=chances[order])
    if len(task.free) and np.isfinite(products + actions):
        found = _covariance(task, first, last, consumer, found)
    return replace(found, optimum=replace(optimum, theta=theta[: task.problem.space.size]))
