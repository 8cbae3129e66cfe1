"""Following one equilibrium while the model changes by degrees."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ddclang.errors import ModelError, NotSolved
from ddclang.ir.program import Program
from ddclang.problem.space import ParameterSpace
from ddclang_numpy.games.equations import has_equations
from ddclang_numpy.games.equilibrium import Equilibrium, game_of, solve_game
from ddclang_numpy.games.game import Game
from ddclang_numpy.games.played import is_smoothed

_NEAR = 0.1  # the most that one step may move a probability
_NEAR_CONTROL = 0.25  # or a continuous action, relative to its largest value
_SHORTEST = 2**-11  # step, as a share of the way
_JUMPY_STEP = 1 / 8  # where choices move in jumps, so that nearness says nothing
_CORRECTIONS = 8  # Newton steps: more would be a sign of heading elsewhere
_SMALL, _MOST_NEWTON = 300, 3000  # states
_SWEEPS = 100
_SHORT = 1 / 32  # a step so short that sweeps which go far have run away
_INSTEAD = "These results are for the equilibrium that the solver reached instead"


@dataclass(frozen=True)
class Followed:
    equilibrium: Equilibrium
    lost: str | None = None  # why it is not known to continue the one that it started from


def follow(start: Equilibrium, between: Callable[[float], Program]) -> Followed:
    """Return the equilibrium of `between(1)`, given one of `between(0)`."""
    goal = _game(start.game, program := between(1.0))
    theta = ParameterSpace(program).start
    if not _same_cells(start.game, goal):
        return Followed(solve_game(goal, theta), _lost("the states or the actions change"))
    smooth = is_smoothed(goal)
    here = start
    done = 0.0
    step = 1.0 if smooth else _JUMPY_STEP
    while done < 1:
        share = min(done + step, 1.0)
        try:
            there = program if share == 1 else between(share)
            game = goal if share == 1 else _game(goal, there)
            if not _same_cells(game, goal):
                reason = "the states or the actions change on the way"
                break
            found = _corrected(game, ParameterSpace(there).start, here, step < _SHORT)
        except NotSolved:
            found = None
        except ModelError:
            if share == 1:
                raise
            reason = "the model has no meaning at values on the way"
            break
        if found and (distance := _distance(here, found) if smooth else 0.0) <= 1:
            step = (share - done) * (min(2, 0.8 / max(distance, 0.1)) if smooth else 1)
            here = found
            done = share
        elif (step := (share - done) / (2 if not found else max(2, min(distance, 8)))) < _SHORTEST:
            reason = f"it ends about {done:.1%} of the way there, at a fold or a jump"
            break
    else:
        return Followed(here)
    last = solve_game(goal, theta, start=here)
    return Followed(last if last.converged else solve_game(goal, theta), _lost(reason))


def _lost(reason: str) -> str:
    return f"the baseline's equilibrium cannot be followed: {reason}. {_INSTEAD}"


def _game(like: Game, program: Program) -> Game:
    """Return the program's game, which is `like` if only the parameters' values differ."""
    old = like.view.base
    same = all(np.array_equal(x, old.constants[name]) for name, x in program.constants.items())
    if same and ParameterSpace(program).names == like.problem.space.names:
        return like
    return game_of(program, like.problem.node_budget.accuracy)


def _same_cells(a: Game, b: Game) -> bool:
    def layout(game: Game) -> tuple[object, ...]:
        problem = game.problem
        sizes = problem.program.shape, problem.action_shape, len(problem.nodes.weight)
        arrays = [each.shape for each in game.opening().probabilities]
        return type(game), game.count, problem.program.horizon, sizes, arrays

    return a is b or layout(a) == layout(b)


def _corrected(game: Game, theta: np.ndarray, near: Equilibrium, short: bool) -> Equilibrium | None:
    """Return an equilibrium close by. Newton's method stays with an unstable one too.

    Its steps are dear in all but small games, so there sweeps come first. It takes over where they
    fail, or go far in a `short` step.
    """
    size = game.problem.size
    if not (is_smoothed(game) and has_equations(game) and size <= _MOST_NEWTON):
        found = solve_game(game, theta, start=near)
        return found if found.converged else None
    if size > _SMALL:
        found = solve_game(game, theta, "pakes-mcguire", _SWEEPS, near)
        if found.converged and (_distance(near, found) <= 1 or not short):
            return found
    found = solve_game(game, theta, "newton", _CORRECTIONS, near)
    return found if found.converged else None


def _distance(a: Equilibrium, b: Equilibrium) -> float:
    """Return how far the choices moved, where 1 is as far as one step may take them."""
    gaps = []
    for old, new in zip(a.periods, b.periods, strict=True):
        gaps.append(np.abs(old.choice.probability - new.choice.probability).max() / _NEAR)
        for mine, theirs in zip(
            *(e.game.view.base.continuous_actions for e in (a, b)), strict=True
        ):
            x = old.choice.mean(mine.symbol)
            y = new.choice.mean(theirs.symbol)
            gaps.append(np.abs(x - y).max() / (_NEAR_CONTROL * np.abs([x, y]).max() + 1e-9))
    return float(max(gaps))
