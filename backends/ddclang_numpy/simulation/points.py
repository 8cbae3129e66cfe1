"""A solved model at listed states, which may lie between the points of its grids."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ddclang.ir.nodes import Expr
from ddclang.problem.problem import Period, Stage
from ddclang.problem.state_sets import ObservedStates
from ddclang.results.solution import Policies
from ddclang.typing import Bools, Ints
from ddclang_numpy.dp.bellman import bellman
from ddclang_numpy.dp.infinite import FixedPoint
from ddclang_numpy.dp.off_grid import ahead_of
from ddclang_numpy.dp.present_bias import discounted_mean
from ddclang_numpy.dp.reachable import ReachableValues
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.dp.transition import Lookahead


def require_solved(solved: Solved, t: int, states: Ints) -> None:
    """Raise the first fault that an agent in one of these flat states in period `t` could meet."""
    if solved.unsolved(t)[states].any():
        solved.require_from(np.isin(np.arange(solved.problem.size), states), t)


def stage_at(
    solved: Solved, t: int, states: ObservedStates, shocks: Mapping[Expr, Any] | None = None
) -> tuple[Stage, Lookahead]:
    """Return period `t` at states that may lie between the points, and what lies ahead of them."""
    period = Period(solved.problem, t, states, shocks, given={})
    if isinstance(solved.inner, ReachableValues):
        return Stage(period, solved.bindings), solved.inner.ahead(t)
    return Stage(period, solved.bindings), ahead_of(solved.at_points(t), states)


def check_choices(stage: Stage, among: Any = True) -> None:
    """Raise the first fault in the payoffs of states that solving the grid did not check."""
    for fault in stage.faults(moves=False):
        if error := stage.error(fault, among):
            raise error


def policies_at(solved: Solved, t: int, states: ObservedStates, wanted: Bools) -> Policies:
    """Return the value and the policy in these states, as those of one period.

    Between the points they come from one more step of the Bellman operator, at the state itself.
    A state from which a fault can be reached is not solved, and is an error if it is `wanted`.
    """
    program = solved.problem.program
    points, weights = states.stencil
    require_solved(solved, t, points[wanted[:, None] & (weights != 0)])
    sound = ~(solved.unsolved(t)[points] & (weights != 0)).any(axis=1)
    if program.continuous:
        choice = bellman(*stage_at(solved, t, states))
        check_choices(choice.stage, sound)
        place = np.arange(states.count)
    else:
        choice = solved.at_points(t)
        place = points[:, 0]
    level: Any = solved.inner.level if isinstance(solved.inner, FixedPoint) else 0.0
    if (shortfall := solved.shortfall(t)) is not None:
        lost = Lookahead(shortfall)
        if program.continuous:
            lost = ahead_of(replace(solved.at_points(t), ahead=lost), states)
        level = level + discounted_mean(choice, lost)
    policy = {
        action.name: choice.shares(action) if action.domain.finite else choice.mean(action.symbol)
        for action in program.actions
    }
    return Policies(
        (choice.value + level)[None, place],
        {name: own[None, ..., place] for name, own in policy.items()},
        sound[None],
    )
