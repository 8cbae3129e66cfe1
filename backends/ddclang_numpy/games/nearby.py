"""The likelihood of a game, in the equilibrium that lies near given choice probabilities."""

from __future__ import annotations

import numpy as np

from ddclang.errors import NotSolved
from ddclang.ir.variables import Floats, Ints
from ddclang.likelihood.games import GameChoices, GameTask
from ddclang.problem import jets
from ddclang.problem.jets import Jet, Numbers
from ddclang_numpy.games.equations import Equations
from ddclang_numpy.games.newton import solve_equations
from ddclang_numpy.infinite import solve_infinite


class NearbyLikelihood(GameChoices):
    """For a game with no horizon and no `first`. Call `start_from` first."""

    def __init__(self, task: GameTask) -> None:
        super().__init__(task.sample)
        self.game = task.game

    def start_from(self, chances: Floats) -> None:
        self._chances = np.clip(chances, 0, 1) / np.clip(chances, 0, 1).sum(axis=0)

    def logs(self, theta: Floats, free: Ints | None, order: int) -> Numbers:
        game, bindings = self.game, self.game.bindings(theta)
        equations = Equations(game, bindings)
        own = game.stage(bindings, game.opening())
        beliefs = game.strategy(own, own.flat(own.node_weight) * self._chances)
        reply = solve_infinite(game.stage(bindings, beliefs))
        start = np.broadcast_to(reply.choice.values + reply.level, equations.shape)
        values: Numbers = solve_equations(equations, start)[0]
        allowed = np.isfinite(values)
        if not np.abs((equations(values) - values)[allowed]).max() < 1e-9 * (
            1 + np.abs(values[allowed]).max()
        ):
            span, hint = game.view.players.variable.span, "try other starting values"
            raise NotSolved(
                span.error("no equilibrium was found near this point", hint).diagnostics
            )
        if order:
            moving = Equations(game, game.bindings(theta, free, 1))
            if isinstance(direct := jets.where(allowed, moving(values), 0.0), Jet):
                values = Jet(values, equations.solver(values)(direct.full().grad), None, 1)
            equations = moving
        return equations.choice(values).log_probability[None, None]
