"""A search among hidden types, guarded against identical types, empty ones and a chance order."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ddclang.estimation.likelihood.contributions import Contributions
from ddclang.estimation.mixture.labels import TypePrimitives, hidden_traits, in_order, told_apart
from ddclang.estimation.mixture.likelihood import Mixture
from ddclang.estimation.restarts import swamps_the_choices
from ddclang.estimation.task import Task
from ddclang.numerics.derivatives import Derivatives
from ddclang.numerics.magnitudes import best_magnitudes
from ddclang.numerics.maximize import Objective, Optimum, maximize, safe_value
from ddclang.typing import Floats, Ints

_EMPTY = 1e-4  # the mean posterior of a type that explains no agent
_MOST_SPLITS = 4


def search_types(
    task: Task,
    objective: Objective,
    posterior: Callable[[Floats], Floats],
    search: Callable[[Floats, Ints], Optimum],
    verify: Callable[[Optimum], Optimum],
    start: Floats,
    free: Ints,
) -> tuple[Optimum, list[str]]:
    """Return the best point found, and notes on what was done to the types."""
    problem = task.problem
    start, notes = told_apart(problem, objective, start, free)
    best = search(start, free)
    for _ in range(_MOST_SPLITS):
        value = safe_value(objective, best.theta)
        if not np.isfinite(value) or (not best.converged and task.options.max_iterations):
            break
        if (
            split := _split(task, objective, posterior(best.theta), best.theta, start, free)
        ) is None:
            break
        held = search(*split)
        again = search(held.theta, free)
        spent = best.iterations + held.iterations + again.iterations
        better = safe_value(objective, again.theta) > value + 1e-6
        best = replace(again if better else best, iterations=spent)
        if not better:
            break
        notes.append("A type came to explain no agent, so the search went on by splitting another.")
    best = verify(best)
    theta, order = in_order(problem, objective, best.theta, free, task.like)
    return replace(best, theta=theta, slopes=None), list(dict.fromkeys([*notes, *order]))


def near_the_outcomes(mixture: Mixture, objective: Objective, theta: Floats, free: Ints) -> Floats:
    """Return the start, with the outcomes' parameters fitted first if they swamp the choices.

    That fit pools the types, so they are then moved apart. The other parameters may multiply an
    outcome's mean in the payoff, so they get their orders of magnitude last.
    """
    problem = mixture.complete.problem
    space = problem.space
    terms = mixture.complete.separate
    entries = np.intersect1d(space.entries(frozenset().union(*(t.needs for t in terms))), free)
    outcomes = _Outcomes(mixture)
    if not len(entries) or not swamps_the_choices(outcomes, theta, outcomes.count):
        return theta
    theta = best_magnitudes(outcomes, space, theta, entries)
    pooled = maximize(outcomes, space, theta, entries).theta
    apart, _ = told_apart(problem, objective, pooled, free)
    return best_magnitudes(objective, space, apart, np.setdiff1d(free, entries))


@dataclass(frozen=True)
class _Outcomes:
    """The likelihood of the moves and outcomes that tell of the type, if every agent had each."""

    mixture: Mixture

    @property
    def count(self) -> float:
        return float(self.mixture.types * self.mixture.complete.seen.observations)

    def _at(self, theta: Floats, free: Ints | None, order: int) -> Contributions:
        complete = self.mixture.complete
        return complete.separate_likelihood(complete.problem.space.bindings(theta, free, order))

    def value(self, theta: Floats) -> float:
        return self._at(theta, None, 0).value

    def slopes(self, theta: Floats, free: Ints, second: bool) -> Derivatives:
        return self._at(theta, free, 2 if second else 1).slopes(len(free), second)


def _split(
    task: Task, objective: Objective, posterior: Floats, theta: Floats, start: Floats, free: Ints
) -> tuple[Floats, Ints] | None:
    """Put an empty type beside the commonest. Return that point, and the entries but the shares."""
    problem = task.problem
    traits = hidden_traits(task.problem)
    mass = np.nanmean(posterior, axis=0).reshape([*(trait.domain.size for trait in traits), -1])
    for axis, trait in enumerate(traits):
        own = np.moveaxis(mass, axis, 0).reshape(trait.domain.size, -1).sum(axis=1)
        primitives = TypePrimitives(problem, trait, shares=False)
        shares = np.setdiff1d(
            TypePrimitives(problem, trait, shares=True).entries, primitives.entries
        )
        if own.min() > _EMPTY or not np.isin(shares, free).any():
            continue
        order = np.arange(len(own))
        order[own.argmin()] = own.argmax()
        if (point := primitives.twin(theta, free, order)) is None:
            continue
        point[shares] = start[shares]
        point = told_apart(problem, objective, point, free)[0]
        if np.isfinite(safe_value(objective, point)):
            return point, np.setdiff1d(free, shares)
    return None
