"""An equilibrium as a solved model of one player, and markets that play it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ddclang.errors import NotSolved
from ddclang.ir.structure.structure import Structure
from ddclang.problem.problem import Problem, Stage
from ddclang.typing import Floats
from ddclang_numpy.dp.choice import Choice
from ddclang_numpy.dp.linear import PolicyTransition
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.games.equilibrium import Equilibrium
from ddclang_numpy.games.game import Game
from ddclang_numpy.games.rounds import GameRules, Lineup, MarketPeriod
from ddclang_numpy.simulation.paths import best_actions


@dataclass(frozen=True, eq=False)
class Played(Solved):
    """A choice's own stage ends at the player's stop, while `chain` follows its slot for ever."""

    inner: Equilibrium  # type: ignore[assignment]

    @classmethod
    def of(cls, equilibrium: Equilibrium) -> Played:
        return cls(equilibrium.game.problem, equilibrium.theta, equilibrium)

    @property
    def game(self) -> Game:
        return self.inner.game

    def at_points(self, t: int = 1) -> Choice:
        return self.inner.at(t).choice

    def value(self, t: int = 1) -> Floats:
        return np.asarray(self.choice(t).value)

    def chain(self, t: int = 1, share: Any = 1.0) -> PolicyTransition:
        """The game must be `tabulated`."""
        return PolicyTransition(self._slot(t), self.choice(t).weights * share)

    @cached_property
    def _lasting(self) -> Problem:
        return without_stop(self.problem)

    def _slot(self, t: int) -> Stage:
        return same_stage(self._lasting, self.choice(t).stage)

    def check_slots(self) -> None:
        """Check the moves that follow a stop, which a player's own problem has no need of."""
        program = self.problem.program
        periods = (program.horizon or 1) - bool(program.horizon and not program.terminal)
        for t in range(1, periods + 1) if program.stop else ():
            self._slot(t).check()

    def require_converged(self) -> None:
        if not self.inner.converged:
            message = f"no equilibrium was found: the residual is {self.inner.residual:.1e}"
            span = self.game.view.players.variable.span
            raise NotSolved(span.error(message, advice(self.game)).diagnostics)
        self.check_slots()

    @cached_property
    def book(self) -> GameRules:
        return GameRules(self.game)

    def round(self, t: int, lineup: Lineup, generator: np.random.Generator) -> MarketPeriod:
        return MarketPeriod(self.book, dict(self.choice(t).stage.layers[0]), t, lineup, generator)

    def play(
        self, t: int, lineup: Lineup, generator: np.random.Generator
    ) -> tuple[MarketPeriod, Lineup]:
        """Return one period of equilibrium play, and where it leads."""
        now = self.round(t, lineup, generator)
        now.draw_shocks()
        now.act(best_actions(self, t, now.state, now.scope, now.uniform))
        return now, now.advance()

    def rounds(
        self, lineup: Lineup, periods: int | None, generator: np.random.Generator
    ) -> Iterator[MarketPeriod]:
        """Yield each period from the first, until `periods` or the horizon."""
        t = 1
        last = min(periods or math.inf, self.problem.program.horizon or math.inf)
        while t <= last:
            now, lineup = self.play(t, lineup, generator)
            now.check_outcomes()
            yield now
            t += 1


def without_stop(problem: Problem) -> Problem:
    """Return the problem with the same cells, in which nobody stops."""
    if problem.program.stop is None:
        return problem
    structure = Structure(replace(problem.program, stop=None))
    structure.shocks = problem.structure.shocks
    return Problem(structure.program, problem.node_budget.accuracy, structure)


def same_stage(problem: Problem, stage: Stage) -> Stage:
    """Return a stage's counterpart in a problem with the same cells."""
    if problem is stage.problem:
        return stage
    period = problem.period(stage.period.t)
    for _ in range(stage.period.extra):
        period = period.deeper
    return Stage(period, *stage.layers)


def is_smoothed(game: Game) -> bool:
    """Say whether the choices move by degrees with the values, and not in jumps."""
    structure = game.problem.structure
    return bool(structure.logit or structure.inner_draws or game.problem.alternative_count == 1)


def advice(game: Game) -> str:
    """Say what to do about a game that was not solved."""
    if is_smoothed(game):
        return "look for one from other starts, with `--starts 20`"
    return (
        "with no continuous private shock, an equilibrium in pure strategies may not exist: "
        "add one to the payoff, as with `shock eps[action] ~ gumbel()`"
    )
