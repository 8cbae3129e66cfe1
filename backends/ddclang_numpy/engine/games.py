"""What the core asks about a game: a `GameEngine`."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddclang.diagnostics import Diagnostic
from ddclang.errors import ModelError, OptionError
from ddclang.estimation.games import GameChoices, GameTask
from ddclang.ir.program import Program
from ddclang.options import EquilibriumSelection
from ddclang.problem.agents import Agents
from ddclang.problem.problem import Problem, Stage
from ddclang.results.measures import Measures, Sampling, Start
from ddclang.results.overview import Survey
from ddclang.results.situations import Situations
from ddclang.results.solution import Policies, Progress
from ddclang.typing import Floats
from ddclang_numpy.engine.agent import NEEDS_DATA
from ddclang_numpy.estimators.games.likelihood import NearbyLikelihood
from ddclang_numpy.games import statistics
from ddclang_numpy.games.apart import ApartGame
from ddclang_numpy.games.equilibrium import Equilibrium, solve_game
from ddclang_numpy.games.equilibrium import game_of as game_of
from ddclang_numpy.games.follow import follow as follow_branch
from ddclang_numpy.games.game import Game, task_game
from ddclang_numpy.games.iterate import PeriodGame
from ddclang_numpy.games.panels import distinct_markets, drawn_traits, market_columns
from ddclang_numpy.games.played import Played, advice, same_stage, without_stop
from ddclang_numpy.games.search import equilibria
from ddclang_numpy.simulation.clipping import steered_moves
from ddclang_numpy.simulation.distortion import distortion_warnings
from ddclang_numpy.survey.resources import traced
from ddclang_numpy.survey.unreachable import never_feasible

_SWEEPS_HELD = 3  # the memory of a solve, over that of its first sweep
_SWEEPS_KEPT = 0.25  # and what each period of a horizon adds to that


def examine(program: Program) -> tuple[Game, Stage | None]:
    """Raise the first fault in the rules. Return the last period's stage, unless it needs data."""
    game = game_of(program)
    t = program.horizon
    if program.uncounted:
        return game, None
    period = PeriodGame(game, game.bindings(game.problem.space.start, t=t), t)
    stage = period.sweep(np.zeros(game.problem.size), game.opening()).choice.stage
    if program.stop and not t:
        same_stage(without_stop(game.problem), stage).check()
    return game, stage


def survey(program: Program) -> tuple[Problem, Survey]:
    """Do the same. Return one player's problem, and how the game would be solved."""
    (game, stage), _, peak = traced(lambda: examine(program))
    found = [] if game.tabulated else ["a compiled kernel takes the expectation over the rivals"]
    if stage is None:
        return game.problem, Survey(found, [NEEDS_DATA])
    mistakes = [] if program.horizon else list(never_feasible([stage]))
    solver = "best responses, accelerated, and then Newton steps if they fail"
    memory = int(peak * (_SWEEPS_HELD + (program.horizon or 1) * _SWEEPS_KEPT))
    return game.problem, Survey(found, distortion_warnings(game.problem), mistakes, solver, memory)


def choice_likelihood(task: GameTask, theta: Floats) -> GameChoices:
    from ddclang_numpy.estimators.games.data import GameCcpData
    from ddclang_numpy.estimators.games.likelihood import from_solution

    return from_solution(GameCcpData(task), theta)


def search(
    program: Program,
    accuracy: int,
    wanted: EquilibriumSelection,
    solver: str | None = None,
    max_iterations: int | None = None,
) -> tuple[Equilibrium, list[Equilibrium]]:
    """Return the equilibrium that is `wanted`, and all that a search found, if there was one."""
    first = solve_game(game_of(program, accuracy), None, solver, max_iterations)
    found = equilibria(first, wanted.tries) if wanted.tries else []
    if (wanted.equilibrium or 0) > len(found):
        raise OptionError(
            f"there is no equilibrium {wanted.equilibrium}: {wanted.tries} starts found "
            f"{len(found)}. Choose one of those, or raise `--starts`"
        )
    return found[(wanted.equilibrium or 1) - 1] if found else first, found


def follow(
    start: Equilibrium, between: Callable[[float], Program]
) -> tuple[Equilibrium, Diagnostic | None]:
    followed = follow_branch(start, between)
    return followed.equilibrium, Diagnostic.of(followed.lost) if followed.lost else None


def describe(equilibrium: Equilibrium, situations: Situations) -> tuple[Policies, Progress, float]:
    """Return the values and policies in the rows of `situations`, and the gain from deviating."""
    played = Played.of(equilibrium)
    game = equilibrium.game
    lists = situations.lists
    periods = range(1, len(equilibrium.periods) + 1)
    market = np.repeat(np.arange(game.markets), len(lists))
    rows = game.locate(market, np.tile(lists, (game.markets, 1))).ravel()
    policy = played.policy()
    for variable, table in game.view.statics.items():
        chosen = np.array([played.choice(t).stage.layers[0][table][0] for t in periods])
        codes = variable.domain.values[:, None] if variable.domain.labels else None
        policy[variable.name] = chosen if codes is None else 1.0 * (chosen[:, None] == codes)
    value = np.array([played.value(t)[rows] for t in periods])
    policies = Policies(value, {n: x[..., rows] for n, x in policy.items()}, np.isfinite(value))
    if equilibrium.converged:
        played.check_slots()
        notes = [*statistics.clipping_gains(played), *statistics.clipping(played)]
    else:
        notes = [Diagnostic("no-equilibrium", f"no equilibrium was found: {advice(game)}")]
    progress = Progress(
        equilibrium.converged, equilibrium.iterations, equilibrium.residual, (*notes,)
    )
    return policies, progress, equilibrium.gain


def measure(
    equilibrium: Equilibrium, names: Collection[str], sampling: Sampling, start: Start | None
) -> Measures:
    return statistics.measure(Played.of(equilibrium), names, sampling, start)


def simulate(
    program: Program,
    accuracy: int,
    wanted: EquilibriumSelection,
    markets: int,
    periods: int,
    seed: Any,
    latent: bool,
    listed: Agents | None = None,
) -> tuple[dict[str, NDArray[Any]], list[Diagnostic]]:
    doubts: dict[tuple[str, ...], Diagnostic] = {}

    def solved(game: Program) -> Played:
        played = Played.of(search(game, accuracy, wanted)[0])
        played.require_converged()
        for doubt in statistics.clipping_gains(played):
            doubts.setdefault((doubt.code, *doubt.names), doubt)
        return played

    if not program.covariates:
        columns = market_columns(solved(program), markets, periods, seed, latent)
        return columns, list(doubts.values())
    if wanted.tries:
        raise OptionError(
            f"each value of `{program.covariates[0].name}` is a game with equilibria of its own, "
            "so they have no common numbers: leave out `--equilibrium` and `--starts`"
        )
    generator = np.random.default_rng(seed)
    traits = listed.values if listed else drawn_traits(program, markets, generator)
    columns = distinct_markets(program, traits, solved, periods, generator, latent)
    return columns, list(doubts.values())


def clipping_gains(program: Program, accuracy: int) -> list[Diagnostic]:
    """Warn of best actions that gain from clipping, in the equilibrium that the solver finds."""
    if not steered_moves(program):
        return []
    try:
        played = Played.of(search(program, accuracy, EquilibriumSelection())[0])
        played.require_converged()
    except ModelError:  # some methods fit a game that cannot be solved
        return []
    return statistics.clipping_gains(played)


def told_apart(task: GameTask) -> ApartGame:
    game = task_game(task)
    if isinstance(game, ApartGame):
        return game
    return ApartGame(game.view.base, task.options.accuracy)


def likelihood_near(task: GameTask) -> NearbyLikelihood:
    return NearbyLikelihood(task)
