"""The estimator: policies and moves, one forward simulation, and the least violations."""

from __future__ import annotations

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
from ddclang_numpy.estimators.bbl.criterion import Totals, Violations
from ddclang_numpy.estimators.bbl.deviations import STEP, Starts
from ddclang_numpy.estimators.bbl.first_step import FirstStepGame
from ddclang_numpy.estimators.bbl.plan import Plan
from ddclang_numpy.estimators.bbl.policy import Policy
from ddclang_numpy.games.rounds import GameRules

DRAWS = 10_000
_BATCH = 10_000


def estimate(task: GameTask) -> Estimate:
    space = task.problem.space
    sample = task.sample
    options = task.options
    book = GameRules(task.game)
    rest = np.setdiff1d(task.free, sample.first_step)
    plan = Plan(task.game.view.base, book.seating)
    steps = (_symbols(task, entries) for entries in (sample.first_step, rest))
    if fault := next(plan.parameter_faults(*steps), None):
        raise ModelError([replace(fault, message=f"`bbl` cannot go on: {fault.message}")])
    first = first_step(task)
    policy = Policy(task, FirstStepGame(book, plan, first.theta, rest))
    totals = _simulated(task, policy)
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


def _simulated(task: GameTask, policy: Policy) -> list[tuple[Totals, int]]:
    """Return each deviation's totals, with the number of starts that it applies to."""
    draws = task.options.draws or DRAWS
    seed = np.random.SeedSequence(task.options.seed)
    visits = np.cumsum(policy.counts.sum(axis=0))  # starts are spread evenly over the data
    state = np.searchsorted(visits, (np.arange(draws) + 0.5) / draws * visits[-1])
    groups = policy.features.groups(state)
    steps = {x: STEP * (np.nanstd(task.panel.numbers[x.name]) or 1.0) for x in policy.amounts}
    found: dict[int, tuple[Totals, int]] = {}
    for batch in np.array_split(np.arange(draws), -(-draws // _BATCH)):
        starts = Starts(policy, state[batch], steps, seed)
        for k, deviation in enumerate((*starts.of_amounts(), *starts.of_choices())):
            own = Totals.of(deviation, groups[:, batch])
            count = int(deviation.where.sum())
            found[k] = (found[k][0] + own, found[k][1] + count) if k in found else (own, count)
    return [each for each in found.values() if each[1]]


def _doubts(
    task: GameTask, plan: Plan, theta: Floats, ranges: dict[int, tuple[float, float]]
) -> Iterator[str]:
    if len(first := task.sample.first_step):
        moves = Likelihood(task.sample, None, separate=True)
        slopes = moves.slopes(theta, first, False)
        yield from identify(
            task.problem.space, theta, first, slopes.outer, slopes.count, moves
        ).warnings
    for k, (low, high) in ranges.items():
        name = task.problem.space.names[k]
        if np.isinf([low, high]).all():
            message = f"`{name}` is not identified: the criterion is flat. Hold one with `--fix`"
        else:
            message = f"`{name}` is not identified, but only bounded: from {low:.4g} to {high:.4g}"
        yield Diagnostic("not-identified", message, [name])
    if plan.spreads and task.game.problem.alternative_count > 1:
        actions = listing(action.name for action in plan.base.discrete_actions)
        yield (
            f"the first step takes {actions} to be independent of `{plan.spreads[0].name}`, so "
            "the estimates are biased in so far as that shock sways it"
        )
