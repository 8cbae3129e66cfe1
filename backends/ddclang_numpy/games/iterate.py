"""The iteration of Pakes and McGuire (1994), damped, and accelerated by Anderson's method.

A guess x holds a player's values V and the strategy σ that all follow. A sweep is one Bellman step
against rivals who play σ, and gives F(x) = (T_σ V, the best response). An equilibrium is x = F(x).
The iteration is x ← x + δ (F(x) - x), and the damping δ halves whenever it stops gaining.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ddclang.ir.search import inner_point
from ddclang.numerics.fixed_points import Anderson
from ddclang.typing import Floats
from ddclang_numpy.dp.choice import Choice
from ddclang_numpy.games.game import Bindings, Game
from ddclang_numpy.games.strategy import Strategy

TOLERANCE = 1e-10
ROUGH = 1e-6  # as near as a search for a continuous action lets the residual get
_WARM_UP = 4  # plain sweeps, which head for the limit of the games with a last period
_LAST_SWEEPS = 5  # with no new best, once the residual is as small as a search allows
_PATIENCE = 60  # sweeps with no new best


@dataclass(frozen=True, eq=False)
class Sweep:
    """A guess, and the best response to it. `values` are next period's."""

    values: Floats | None
    strategy: Strategy
    choice: Choice
    reply: Strategy
    residual: float  # the largest change in a probability, or relatively in a value or an action


class PeriodGame:
    """One period's game. With no horizon, next period's values are part of the guess."""

    def __init__(
        self, game: Game, bindings: Bindings, t: int | None = None, later: Floats | None = None
    ) -> None:
        self.game = game
        self.bindings = bindings
        self.t = t
        self.later = later
        self.endless = t is None
        self.sweeps = 0
        self.thorough = False  # whether every sweep searches all of a continuous action's range

    def sweep(self, values: Floats | None, strategy: Strategy, near: Choice | None = None) -> Sweep:
        """Respond to a guess. Continuous actions are sought `near` an earlier choice, if given."""
        values = values if self.endless else self.later
        actions = self.game.problem.program.continuous_actions
        around = {
            a.symbol: near.stage.scope(a.symbol) if near else inner_point(a.domain) for a in actions
        }
        local = bool(near or not self.sweeps) and not self.thorough
        choice = self.game.respond(
            self.bindings, strategy, values, self.t, around if local else None
        )
        if not self.sweeps:
            self.check(choice)
        self.sweeps += 1
        reply = self.game.strategy(choice.stage, choice.weights)
        changes = [
            np.abs(a - b).max()
            for a, b in zip(reply.probabilities, strategy.probabilities, strict=True)
        ]
        pairs: list[tuple[Any, Any]] = list(zip(reply.controls, strategy.controls, strict=True))
        if self.endless:
            pairs.append((choice.value, values))
        changes += [np.abs(new - old).max() / (np.abs(new).max() + 1e-300) for new, old in pairs]
        return Sweep(
            values, strategy, choice, reply, float(np.nan_to_num(np.max(changes), nan=np.inf))
        )

    def check(self, choice: Choice) -> None:
        for fault in choice.stage.faults(moves=choice.ahead.values is not None):
            if error := choice.stage.dated(self.t).error(fault):
                raise error

    def opening(self) -> Sweep:
        """Return the reply to a reply, in a game with no future."""
        first = self.sweep(np.zeros(self.game.problem.size), self.game.opening())
        return self.sweep(self.next_values(first), first.reply, first.choice)

    def next_values(self, sweep: Sweep) -> Floats:
        """Return the new values, moved at once to the level that repeating their change reaches."""
        value = sweep.choice.value
        problem = self.game.problem
        if not (self.endless and problem.structure.constant_discount):
            return np.asarray(value)
        beta = float(sweep.choice.stage.discount)
        players = 1 if self.game.view.players.symmetric else self.game.count
        change = (value - sweep.values).reshape(players, -1).mean(axis=1, keepdims=True)
        return np.asarray((value.reshape(players, -1) + beta / (1 - beta) * change).ravel())

    def packed(self, values: Floats | None, strategy: Strategy, unit: float) -> Floats:
        own = [np.asarray(values) / unit] if self.endless else []
        return np.concatenate([*own, strategy.flat()])

    def unpacked(self, x: Floats, like: Sweep, unit: float) -> tuple[Floats, Strategy]:
        size = self.game.problem.size if self.endless else 0
        return x[:size] * unit, like.reply.like(x[size:], self.game.bounds)


def pakes_mcguire(period: PeriodGame, sweep: Sweep, limit: int, accelerated: bool = True) -> Sweep:
    """Return the sweep with the least residual, once it is small or has stopped falling."""
    best = sweep
    since = 0
    damping = 1.0
    mixer = None
    unit = 1.0
    searched = bool(period.game.problem.program.continuous_actions)
    for count in range(limit):
        patience = _PATIENCE if accelerated else 4 * _PATIENCE
        if searched and best.residual < ROUGH:
            patience = _LAST_SWEEPS
        stalled = since > patience
        if best.residual < TOLERANCE or stalled or not np.isfinite(best.residual):
            break
        lost = mixer is not None and not sweep.residual < 10 * best.residual
        if lost or (since and since % 15 == 0):
            sweep = best if lost else sweep
            mixer = None
            damping = max(damping / 2, 0.05)
        values = period.next_values(sweep)
        if mixer is None:
            unit = float(np.ptp(values)) or 1.0
        x = period.packed(sweep.values, sweep.strategy, unit)
        residual = period.packed(values, sweep.reply, unit) - x
        x = x + damping * residual
        if accelerated and count >= _WARM_UP:
            mixer = mixer or Anderson(len(x))
            x = mixer(x, residual)
        sweep = period.sweep(*period.unpacked(x, sweep, unit), sweep.choice)
        warming_up = count < _WARM_UP and best.residual > 1e-3
        since += 1
        if sweep.residual < best.residual or warming_up:
            best = sweep
            since = 0
    return best
