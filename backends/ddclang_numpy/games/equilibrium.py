"""Solving a game, and the evidence that the result is an equilibrium."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ddclang.ir import multisets
from ddclang.ir.game import common_draws, levels, state_count, why_apart
from ddclang.ir.program import Program
from ddclang.problem.problem import Stage
from ddclang.runtime import clock
from ddclang.typing import Floats
from ddclang_numpy.games.apart import ApartGame
from ddclang_numpy.games.counted import CountedGame
from ddclang_numpy.games.game import Game
from ddclang_numpy.games.iterate import ROUGH, TOLERANCE, PeriodGame, Sweep, pakes_mcguire
from ddclang_numpy.games.newton import MOST_STEPS, newton

MOST_TABULATED = 500_000  # entries of the table of counted rivals' moves
MOST_SWEEPS = 2000


def game_of(program: Program, accuracy: int = 1) -> Game:
    """Return the quickest form that fits the game."""
    assert program.players is not None
    if why_apart(program):
        return ApartGame(program, accuracy)
    counts = multisets.count(levels(program), program.players.count - 1)
    luck = np.prod([draw.domain.size for draw in common_draws(program)])
    if counts == 1 or luck * counts * state_count(program, counted=True) <= MOST_TABULATED:
        return CountedGame(program, accuracy)
    with clock.paused():
        from ddclang_numpy.games.large import LargeGame  # Numba is slow to import

    return LargeGame(program, accuracy)


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """`periods` has one sweep for each period of a horizon, or one for all time."""

    game: Game
    theta: Floats
    periods: Sequence[Sweep]
    iterations: int
    gain: float  # no player gains more than this by any deviation, in any state

    @property
    def residual(self) -> float:
        return max(sweep.residual for sweep in self.periods)

    @property
    def converged(self) -> bool:
        return all(settled(self.game, sweep) for sweep in self.periods)

    def at(self, t: int = 1) -> Sweep:
        return self.periods[t - 1 if self.game.problem.program.horizon else 0]


def settled(game: Game, sweep: Sweep) -> bool:
    searched = game.problem.program.continuous_actions or game.problem.structure.shocks.swept
    return sweep.residual < (ROUGH if searched else 10 * TOLERANCE)


def solve_game(
    game: Game,
    theta: Floats | None = None,
    solver: str | None = None,
    max_iterations: int | None = None,
    start: Equilibrium | None = None,
    thorough: bool = False,
) -> Equilibrium:
    """Solve by `pakes-mcguire`, by the same with no acceleration (`value`), or by `newton`.

    By default each is tried where the one before fails. `start` is an equilibrium of a game with
    the same states and actions. Continuous actions follow one peak from sweep to sweep. If the
    final search finds a higher one, the game is solved again with a `thorough` search each time.
    """
    theta = game.problem.space.start if theta is None else theta
    horizon = game.problem.program.horizon
    periods = []
    later = None
    sweeps: list[Sweep] = []
    for t in range(horizon, 0, -1) if horizon else [None]:
        period = PeriodGame(game, game.bindings(theta, t=t), t, later)
        period.thorough = thorough
        if t is not None and t == horizon and game.problem.program.terminal:
            period.later = game.problem.stage(period.bindings, t).terminal()
        guess = start.at(t or 1) if start else sweeps[-1] if sweeps else None
        first = period.sweep(guess.values, guess.reply) if guess else period.opening()
        sweeps.append(solve_period(period, first, solver, max_iterations))
        periods.append(period)
        later = sweeps[-1].choice.value
        stage = sweeps[-1].choice.stage.dated(t)
        if t == horizon and not np.isfinite(later).all() and (error := stage.terminal_error()):
            raise error
        stage.check(later)
    found = verified(game, theta, periods[::-1], sweeps[::-1])
    if all(settled(game, sweep) for sweep in sweeps) and not (found.converged or thorough):
        return solve_game(game, theta, solver, max_iterations, found, thorough=True)
    return found


def solve_period(period: PeriodGame, sweep: Sweep, solver: str | None, limit: int | None) -> Sweep:
    structure = period.game.problem.structure
    smooth = bool(structure.logit or structure.inner_draws or structure.program.continuous_actions)
    if solver == "newton":
        return newton(period, sweep, limit or MOST_STEPS)
    best = pakes_mcguire(period, sweep, limit or MOST_SWEEPS, smooth and solver != "value")
    if solver or limit or not smooth or settled(period.game, best):
        return best
    best = min(best, newton(period, best), key=lambda each: each.residual)
    if not settled(period.game, best):
        slow = pakes_mcguire(period, sweep, MOST_SWEEPS, accelerated=False)
        best = min(best, slow, newton(period, slow), key=lambda each: each.residual)
    return best


def verified(
    game: Game, theta: Floats, periods: Sequence[PeriodGame], sweeps: Sequence[Sweep]
) -> Equilibrium:
    """Play each period's strategy against itself once more, with a search over all actions."""
    finals = []
    gain = 0.0
    for period, sweep in zip(periods, sweeps, strict=True):
        final = period.sweep(sweep.values, sweep.reply)
        period.check(final.choice)
        gain += _gain(period, sweep, final)
        finals.append(final)
    return Equilibrium(game, theta, finals, sum(period.sweeps for period in periods), gain)


def _gain(period: PeriodGame, played: Sweep, best: Sweep) -> float:
    """Bound what a player gains by leaving the policy in `played`, while its rivals keep to it.

    One period of the best policy adds at most `above` to the values, and one of its own at least
    `below`. Repeated for ever, each is divided by 1 - β.
    """
    own = played.choice
    stage = Stage(own.stage.period, best.choice.stage.layers[0], *own.stage.layers[1:])
    change = np.where(own.weights > 0, best.choice.ahead.total(stage) - own.values, 0.0)
    kept = own.value + (own.weights * change).reshape(-1, len(own.value)).sum(axis=0)
    if not period.endless:
        return max(float((best.choice.value - kept).max()), 0.0)
    above = max(float((best.choice.value - played.values).max()), 0.0)
    below = min(float((kept - played.values).min()), 0.0)
    return (above - below) / (1 - float(np.max(stage.discount)))
