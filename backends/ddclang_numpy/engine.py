"""What the core asks of the NumPy backend."""

from __future__ import annotations

from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddclang.errors import listing
from ddclang.ir.program import Program
from ddclang.ir.variables import Bools
from ddclang.problem.problem import Problem
from ddclang.results.solution import Policies, Progress
from ddclang_numpy.distribution import clipping_warnings, possible_starts
from ddclang_numpy.finite import Induction
from ddclang_numpy.likelihood import SolvedLikelihood as SolvedLikelihood
from ddclang_numpy.logit import choice_likelihood as choice_likelihood
from ddclang_numpy.mixture.likelihood import mixture_likelihood as mixture_likelihood
from ddclang_numpy.panels import simulate_columns
from ddclang_numpy.solved import solve_model
from ddclang_numpy.statistics.measure import measure as measure


def examine(problem: Problem) -> list[str]:
    """Raise the first fault in the payoffs or moves, and return any warnings."""
    program = problem.program
    if program.empiricals and not program.tables:
        return ["the payoffs and moves were not computed, since `empirical` needs data"]
    if program.lawless:
        names = listing(state.name for state in program.lawless)
        return [f"with no law of motion for {names}, the model cannot be solved or simulated"]
    solved = solve_model(problem, max_iterations=1)
    solved.require_from(possible_starts(solved))
    return []


def game_of(program: Program, accuracy: int = 1) -> Any:
    from ddclang_numpy.games import equilibrium

    return equilibrium.game_of(program, accuracy)


def examine_game(program: Program) -> tuple[Problem, list[str]]:
    """Return one player's problem, and the same."""
    from ddclang_numpy.games.iterate import Period

    game, t = game_of(program), program.horizon
    if program.empiricals and not program.tables:
        return game.problem, examine(game.problem)
    period = Period(game, game.bindings(game.problem.space.start, t=t), t)
    period.sweep(np.zeros(game.problem.size), game.opening())
    return game.problem, []


def games() -> ModuleType:
    """Return the same for games, which most models need not import."""
    from ddclang_numpy.games import engine

    return engine


def solve(
    problem: Problem, solver: str, max_iterations: int | None, wanted: Bools | None
) -> tuple[Policies, Progress]:
    """Solve the model. With a horizon, the states `wanted[t - 1]` must be among those solved."""
    solved, program = solve_model(problem, None, solver, max_iterations), problem.program
    if isinstance(inner := solved.inner, Induction):
        if inner.unsolved[0].any():
            solved.require_from(possible_starts(solved))
        if wanted is not None:
            inner.require(list(wanted))
        progress = Progress(True, len(inner.choices), 0.0, tuple(clipping_warnings(solved)))
    else:
        notes = clipping_warnings(solved) if inner.converged else []
        progress = Progress(inner.converged, inner.iterations, inner.residual, tuple(notes))
    periods = range(1, (program.horizon or 1) + 1)
    choices = [solved.at_points(t) for t in periods]
    shares = np.array([c.probability for c in choices]).reshape(
        len(periods), *problem.action_shape, -1
    )
    policy = {}
    for action in program.actions:
        if action.domain.finite:
            own = 1 + program.discrete_actions.index(action)
            policy[action.name] = shares.sum(axis=tuple({*range(1, shares.ndim - 1)} - {own}))
        else:
            means = [c.weights * c.stage.flat(c.stage.scope(action.symbol)) for c in choices]
            policy[action.name] = np.array([m.reshape(-1, problem.size).sum(axis=0) for m in means])
    value = np.array([solved.value(t) for t in periods])
    return Policies(value, policy, ~np.array([solved.unsolved(t) for t in periods])), progress


def simulate(
    problem: Problem, agents: int, periods: int | None, seed: Any, latent: bool, markets: int = 1
) -> dict[str, NDArray[Any]]:
    solved = solve_model(problem)
    solved.require_converged()
    return simulate_columns(solved, agents, periods, seed, latent, markets)
