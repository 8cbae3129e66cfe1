"""Hendel and Nevo's (2006) three steps for a panel of households.

1. The product given the action is a conditional logit. Its likelihood is L₁(θ).
2. The beliefs β about the inclusive values are a VAR(1), which is refitted wherever θ moves.
3. The actions' likelihood L₃(θ, β) is maximized along the directions M in which L₁ is flat.

With the scores s₁ = ∂L₁/∂θ and s₃ = ∂L₃/∂θ, the estimate solves

    Σ s₁ = 0  in the entries of step 1,        Mᵀ Σ s₃ = 0  in those of step 3.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddclang.data.panel import Panel
from ddclang.errors import OptionError, listing
from ddclang.estimation.covariance import EstimatingEquations, ScoreBlock, Scores, sandwich
from ddclang.estimation.likelihood.contributions import agent_outer, cluster_sums, row_outer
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

_MOST_ROUNDS = 20  # of steps 1 and 3
_SETTLED = 1e-6  # what step 3 may cost the products' log-likelihood
_NO_MOVE = 1e-9  # a smaller entry of a direction is rounding error


@dataclass(frozen=True, eq=False)
class LastStep:
    """The actions' likelihood, along the directions that leave the products' likelihood alone.

    Each of `entries` has a column of `directions`, which says how the `free` entries move with it.
    So the constants of one group's products move together, and keep step 1's differences:

        θ[free] = anchor[free] + M (θ - anchor)[entries]
    """

    parts: Sequence[Likelihood]
    space: ParameterSpace
    anchor: Floats  # step 1's estimate
    free: Ints
    entries: Ints  # those that this step estimates
    directions: Floats  # M: (free entry, entry of this step)

    def whole(self, theta: Floats) -> Floats:
        moved = self.anchor.copy()
        moved[self.free] += self.directions @ (theta - self.anchor)[self.entries]
        moved[self.entries] = theta[self.entries]
        return moved

    def value(self, theta: Floats) -> float:
        theta = self.whole(theta)
        if ((theta < self.space.low) | (theta > self.space.high))[self.free].any():
            return -np.inf
        return sum(part.value(theta) for part in self.parts)

    def slopes(self, theta: Floats, free: Ints, second: bool) -> Derivatives:
        moving = self.directions.any(axis=1)
        each = [part.slopes(self.whole(theta), self.free[moving], False) for part in self.parts]
        gradient = sum(s.gradient for s in each)
        outer = sum(s.outer for s in each)
        count = sum(s.count for s in each)
        directions = self.directions[moving]
        return Derivatives(directions.T @ gradient, directions.T @ outer @ directions, None, count)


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
    """Return an entry for each direction of which the products say nothing, and the directions.

    M spans the null space of step 1's information, and is the identity in those entries.
    """
    from scipy.linalg import qr

    slopes = first.slopes(theta, free, False)
    null = basis(slopes.outer, theta[free], max(slopes.count, 1.0)).null
    if not null.size:
        return free[:0], null
    pivots = np.sort(qr(null.T, pivoting=True)[2][: null.shape[1]])
    directions = null @ np.linalg.inv(null[pivots])
    return free[pivots], np.where(np.abs(directions) < _NO_MOVE, 0.0, directions)


def _search(
    task: Task, first: ProductLikelihood, parts: Sequence[Likelihood]
) -> tuple[Optimum, LastStep]:
    """One round is enough if the open directions are straight, as they are for constants."""
    space = first.space
    free = task.free
    theta = space.inside(space.start, free)
    iterations = 0
    for _ in range(_MOST_ROUNDS):
        first_entries = np.setdiff1d(free, _left_open(first, theta, free)[0])
        products = _maximized(task, first, theta, first_entries)
        last_entries, directions = _left_open(first, products.theta, free)
        last = LastStep(parts, space, products.theta, free, last_entries, directions)
        for part in parts:
            part.require_finite(products.theta)
        actions = _maximized(task, last, products.theta, last_entries)
        theta = last.whole(actions.theta)
        iterations += products.iterations + actions.iterations
        found = actions if len(last_entries) else products
        found = replace(found, theta=theta, iterations=iterations)
        if not products.converged:
            return replace(found, converged=False, message=f"in step 1, {products.message}"), last
        settled = first.value(theta) > first.value(products.theta) - _SETTLED
        all_estimated = np.isin(free, [*first_entries, *last_entries]).all()
        if not actions.converged or (settled and all_estimated):
            return found, last
    return replace(found, converged=False, message="steps 1 and 3 keep undoing each other"), last


def _covariance(
    task: Task, first: ProductLikelihood, last: LastStep, consumer: Consumer, estimate: Estimate
) -> Estimate:
    """Stack the steps' equations, as Murphy and Topel (1985) do for two.

    Let F keep the entries of step 1, and let T hold Mᵀ in the rows of step 3's entries. Then the
    equations are F Σ s₁ + T Σ s₃ = 0. By the information equality, with I₁ = Σ s₁ s₁ᵀ,
    I₃ = Σ s₃ s₃ᵀ and C = Σ s₃ (∂L₃/∂β)ᵀ,

        A = F I₁ + T I₃                                     (free entries, free entries)
        B = F I₁ F + T I₃ Tᵀ + T C Var(β̂) Cᵀ Tᵀ

    Clustering replaces the first two terms of B. The beliefs are refitted wherever L₃ is computed,
    so s₃ carries step 1's error through them. Their own error comes from the attributes'
    innovations, which are uncorrelated with the households' choices given the attributes.
    """
    free = task.free
    size = len(free)
    theta = estimate.optimum.theta
    with_beliefs = np.concatenate([free, consumer.errors])
    in_last_step = np.isin(free, last.entries)
    to_first = np.diag(np.where(in_last_step, 0.0, 1.0))  # F
    to_last = np.zeros((size, size))  # T
    to_last[in_last_step] = last.directions.T

    product_scores = first.contributions(theta, free, 1).scores
    action_scores = [
        (part.sample.panel, part.contributions(theta, with_beliefs, 1).scores)
        for part in last.parts
    ]
    of_products = row_outer(product_scores, task.panel, size)  # I₁
    outer = np.sum([row_outer(s, panel, len(with_beliefs)) for panel, s in action_scores], axis=0)
    if not (np.isfinite(of_products).all() and np.isfinite(outer).all()):
        return estimate
    of_actions = outer[:size, :size]  # I₃
    cross = outer[:size, size:]  # C

    clustered = estimate.se == "cluster"
    if clustered:
        variance = _by_household(task.panel, product_scores, action_scores, to_first, to_last)
    else:
        variance = to_first @ of_products @ to_first + to_last @ of_actions @ to_last.T
    through_beliefs = to_last @ cross @ consumer.belief_influence(theta).T
    variance = variance + through_beliefs @ through_beliefs.T

    # The steps share entries, as a group's constants move together, so they form one block.
    jacobian = to_first @ of_products + to_last @ of_actions
    block = ScoreBlock(np.ones(size, dtype=bool), jacobian, of_products + of_actions)
    equations = EstimatingEquations([block], float(estimate.observations))
    objective = _BothLikelihoods(first, last.parts)
    clusters = task.panel.clusters if clustered else None
    inference = sandwich(
        equations, variance, consumer.space, free, estimate.optimum, objective, clusters
    )
    return inference.added_to(estimate)


def _by_household(
    panel: Panel,
    product_scores: Scores,
    action_scores: Sequence[tuple[Panel, Scores]],
    to_first: Floats,
    to_last: Floats,
) -> Floats:
    """Return Σ_households e eᵀ, for e = Σ_t (F s₁ + T s₃), or the same over clusters."""
    size = len(to_last)
    variance = np.zeros((size, size))
    count = 0 if panel.cluster is None else int(panel.cluster.max()) + 1
    by_cluster = np.zeros((size, count))  # a cluster may have households in several parts
    for part, scores in action_scores:
        rows = np.flatnonzero(np.isin(panel.ids, part.ids)[panel.agent])
        terms = [
            (replace(cells, of_row=cells.of_row[rows]), score @ to_first)
            for cells, score in product_scores
        ]
        terms += [(cells, score[:, :size] @ to_last.T) for cells, score in scores]
        if count:
            by_cluster += cluster_sums(terms, part, size, count)
        else:
            variance += agent_outer(terms, part, size)
    return variance + by_cluster @ by_cluster.T


@dataclass(frozen=True)
class _BothLikelihoods:
    """L₁ + L₃."""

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
    in_last_step = np.isin(last.free, last.entries)
    of_first = dict.fromkeys(names[~in_last_step])
    of_last = dict.fromkeys(names[in_last_step])
    own = [name for name in of_last if name not in of_first]
    shared = [name for name in of_last if name in of_first]
    fitted = [listing(own, 30)] if own else []
    if shared:
        fitted.append(f"what step 1 leaves open of {listing(shared, 30)}")
    return [
        f"Step 1, the product given the action, fits {listing(of_first, 30) or 'nothing'}.",
        f"Step 3, the action, fits {', and '.join(fitted) or 'nothing'}.",
    ]


def information(program: Program, panel: Panel, free: Ints) -> Floats:
    """Return the outer product of both likelihoods' scores, at the model's values."""
    assert panel.product_data is not None
    consumer = Consumer(Offers(program, panel.product_data))
    first = ProductLikelihood(consumer.offers, consumer.space, panel, False)
    both = _BothLikelihoods(first, action_likelihoods(consumer, panel, free, False))
    return both.slopes(consumer.space.start, free, False).outer


def estimate(task: Task) -> Estimate:
    panel = task.panel
    options = task.options
    if options.two_step:
        raise OptionError(
            "`--two-step` has no effect: a model of products is fitted in steps anyway"
        )
    assert panel.product_data is not None
    offers = Offers(task.problem.program, panel.product_data)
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
        posterior = np.vstack([c.posterior(theta) for c in choices if isinstance(c, HasTypes)])
        order = np.argsort(np.concatenate(households_by_part(consumer, panel)))
        found = replace(found, posterior=posterior[order])
    if len(task.free) and np.isfinite(products + actions):
        found = _covariance(task, first, last, consumer, found)
    return replace(found, optimum=replace(optimum, theta=theta[: task.problem.space.size]))
