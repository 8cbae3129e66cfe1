"""The Bellman operator."""

from __future__ import annotations

import numpy as np

from ddclang.ir.structure.shocks import ShockPlan
from ddclang.numerics.jets import Numbers
from ddclang.problem.problem import Problem
from ddclang.problem.stage import Stage
from ddclang_numpy.dp.choice import Choice, averaged, cell_values, certain, choose_plainly
from ddclang_numpy.dp.shocks.indexed import choose_indexed, closed_form
from ddclang_numpy.dp.shocks.swept import choose_swept
from ddclang_numpy.dp.transition import Lookahead


def bellman(
    stage: Stage, ahead: Lookahead, like: Choice | None = None, only: int | None = None
) -> Choice:
    """Return the best choice against next period's values, by the kernel that fits the shocks.

    When the stage or the values hold jets, `like` is the same choice without them. With `only`,
    nothing but that alternative's probability has to be right.
    """
    shocks = stage.problem.structure.shocks

    def inner(stage: Stage, chance: Numbers | None = None) -> Choice:
        stage, values = cell_values(stage, ahead, like.stage if like else None)
        return choose(stage, ahead, values, chance, only)

    return choose_swept(stage, ahead, like, inner) if shocks.swept else inner(stage)


def choose(
    stage: Stage,
    ahead: Lookahead,
    values: Numbers,
    chance: Numbers | None = None,
    only: int | None = None,
) -> Choice:
    """Return the choice among cells with these values. `chance` is a swept shock's, by node."""
    axis = stage.period.extra + 1
    shocks = stage.problem.structure.shocks
    if (
        shocks == ShockPlan(())
        and isinstance(values, np.ndarray)
        and values.shape[-1] > 100 * values.shape[-2]
        and axis == 1
    ):
        return certain(stage, ahead, values)
    if shocks.indexed:
        return averaged(stage, ahead, values, choose_indexed(stage, values, axis, only), chance)
    return averaged(stage, ahead, values, choose_plainly(stage, values, axis), chance)


def by_formula(problem: Problem) -> bool:
    """Say whether `bellman` needs no search and no nodes of its own.

    Then its second derivatives are exact, and so is its slope in next period's values.
    """
    shocks = problem.structure.shocks
    simulated = shocks.indexed and not closed_form(shocks.indexed, problem.alternative_count)
    return not (problem.program.continuous_actions or shocks.swept or simulated)
