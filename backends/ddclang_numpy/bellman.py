"""The Bellman operator."""

from __future__ import annotations

from ddclang.problem.problem import Problem
from ddclang.problem.stage import Stage
from ddclang_numpy.choice import Choice, discrete
from ddclang_numpy.transition import Lookahead


def bellman(stage: Stage, ahead: Lookahead, like: Choice | None = None) -> Choice:
    """Return the best choice against next period's values, by the kernel that fits the shocks.

    When the stage or the values hold jets, `like` is the same choice without them.
    """
    if (inner := stage.problem.structure.inner_draws) and not stage.period.drawn:
        raise inner[0].span.error(
            "this version of ddclang cannot integrate over this shock",
            "add a Gumbel shock for each action to the payoff, or give this one a finite domain",
        )
    return discrete(stage, ahead, like)


def exact_hessian(problem: Problem) -> bool:
    """Say whether jets of order 2 pass through `bellman` exactly. First derivatives always do."""
    return not problem.program.continuous_actions
