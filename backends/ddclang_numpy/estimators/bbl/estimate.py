"""Bajari, Benkard and Levin's (2007) estimator, which solves for no equilibrium.

The first step estimates the moves and the policy σ. The payoff is linear in the other parameters θ,
so a player's value is too, and one forward simulation gives its terms W:

    V(s; σ_i, σ_-i, θ) = W(s; σ_i, σ_-i) · (1, θ)

In equilibrium no perturbed policy σ' gains. The second step minimizes

    Q(θ) = Σ max{V(s; σ', σ_-i, θ) - V(s; σ_i, σ_-i, θ), 0}²

over perturbations and groups of states.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.errors import ModelError, listing
from ddclang.estimation.games import GameTask
from ddclang.estimation.identification import identify
from ddclang.estimation.maximum_likelihood import Likelihood, first_step
from ddclang.estimation.task import Estimate
from ddclang.ir.nodes import Expr
from ddclang.numerics.maximize import maximize
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.bbl.criterion import GainTotals, Violations
from ddclang_numpy.estimators.bbl.deviations import STEP, StartingStates
from ddclang_numpy.estimators.bbl.first_step import FirstStepGame
from ddclang_numpy.estimators.bbl.plan import BblStructure
from ddclang_numpy.estimators.bbl.policy import EstimatedPolicy
from ddclang_numpy.games.game import task_game
from ddclang_numpy.games.rounds import GameRules

DRAWS = 10_000
_BATCH = 10_000  # draws that are held at once


def estimate(task: GameTask) -> Estimate:
    space = task.problem.space
    sample = task.sample
    options = task.options
    book = GameRules(task_game(task))
    rest = np.setdiff1d(task.free, sample.first_step)
    plan = BblStructure(task.game.view.base, book.seating)
    steps = (_symbols(task, entries) for entries in (sample.first_step, rest))
    if fault := next(plan.parameter_faults(*steps), None):
        raise ModelError([replace(fault, message=f"`bbl` cannot go on: {fault.message}")])
    first = first_step(task)
    policy = EstimatedPolicy(task, FirstStepGame(book, plan, first.theta, rest))
    totals = _simulated(task, policy)
    # The first fit only gives the values at which each perturbation's noise is measured.
    rough = maximize(Violations(totals, rest), space, first.theta, rest)
    violations = Violations(totals, rest, rough.theta)
    best = maximize(violations, space, rough.theta, rest, options.max_iterations)
    gains = violations.gains(best.theta)
    if best.converged:
        best = replace(best, message="no step lowers the sum of squared violations")
    if policy.unconverged:
        message = (
            f"in the first step, {policy.unconverged[0]} did not converge. Use more markets, or "
            "fewer states"
        )
        best = replace(best, converged=False, message=message)
    if not first.converged:
        best = replace(best, converged=False, message=f"in the first step, {first.message}")
    ranges = violations.open_entries(space, best.theta)
    details = {
        "criterion": float(gains @ gains),
        "inequalities": len(gains),
        "violated": int((gains > 0).sum()),
        "draws": options.draws or DRAWS,
        "bounds": {space.names[k]: ends for k, ends in ranges.items()},
        "notes": [
            f"It tried {len(gains):,} perturbed policies, on {options.draws or DRAWS:,} draws."
        ],
    }
    warnings = (*sample.warnings, *_doubts(task, plan, first.theta, ranges))
    return Estimate(
        best, sample.observations, unidentified=len(ranges), warnings=warnings, details=details
    )


def _symbols(task: GameTask, entries: Ints) -> set[Expr]:
    space = task.problem.space
    return {p.symbol for p in space.parameters if np.isin(space.entries([p.symbol]), entries).any()}


def _simulated(task: GameTask, policy: EstimatedPolicy) -> list[tuple[GainTotals, int]]:
    """Return each deviation's totals, with the number of starts that it applies to."""
    draws = task.options.draws or DRAWS
    seed = np.random.SeedSequence(task.options.seed)
    visits = np.cumsum(policy.counts.sum(axis=0))  # starts are spread evenly over the data
    state = np.searchsorted(visits, (np.arange(draws) + 0.5) / draws * visits[-1])
    groups = policy.features.groups(state)
    steps = {x: STEP * (np.nanstd(task.panel.numbers[x.name]) or 1.0) for x in policy.amounts}
    found: dict[int, tuple[GainTotals, int]] = {}
    for batch in np.array_split(np.arange(draws), math.ceil(draws / _BATCH)):
        starts = StartingStates(policy, state[batch], steps, seed)
        for k, deviation in enumerate((*starts.of_amounts(), *starts.of_choices())):
            own = GainTotals.of(deviation, groups[:, batch])
            count = int(deviation.where.sum())
            found[k] = (found[k][0] + own, found[k][1] + count) if k in found else (own, count)
    return [each for each in found.values() if each[1]]


def _doubts(
    task: GameTask, plan: BblStructure, theta: Floats, ranges: dict[int, tuple[float, float]]
) -> Iterator[Diagnostic]:
    space = task.problem.space
    of_moves = task.sample.first_step
    if len(of_moves):
        moves = Likelihood(task.sample, None, separate=True)
        slopes = moves.slopes(theta, of_moves, False)
        yield from identify(space, theta, of_moves, slopes.outer, slopes.count, moves).warnings
    for k, (low, high) in ranges.items():
        name = space.names[k]
        if np.isinf([low, high]).all():
            message = f"`{name}` is not identified: the criterion is flat. Hold one with `--fix`"
        else:
            message = f"`{name}` is not identified, but only bounded: from {low:.4g} to {high:.4g}"
        yield Diagnostic("not-identified", message, [name])
    if plan.control_shocks and task.game.problem.alternative_count > 1:
        actions = [action.name for action in plan.base.discrete_actions]
        shock = plan.control_shocks[0].name
        message = (
            f"the first step takes {listing(actions)} to be independent of `{shock}`, so "
            "the estimates are biased in so far as that shock sways it"
        )
        yield Diagnostic("independence-assumed", message, [*actions, shock])
