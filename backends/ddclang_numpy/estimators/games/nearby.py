"""The likelihood of a game, in the equilibrium that lies near given choice probabilities."""

from __future__ import annotations

import numpy as np

from ddclang.estimation.games import GameTask
from ddclang.typing import Floats
from ddclang_numpy.dp.infinite import solve_infinite
from ddclang_numpy.estimators.games.data import GameCcpData
from ddclang_numpy.estimators.games.likelihood import FollowedEquilibrium


class NearbyLikelihood(FollowedEquilibrium):
    """For a game with no horizon. Call `start_from` first."""

    def __init__(self, task: GameTask) -> None:
        super().__init__(GameCcpData(task), [])

    def start_from(self, theta: Floats, probabilities: Floats) -> None:
        """Start from the best reply to these probabilities, by (alternative, state)."""
        game = self.data.game
        probabilities = np.clip(probabilities, 0, 1)
        bindings = game.bindings(theta)
        own = game.stage(bindings, game.opening())
        beliefs = game.strategy(
            own, own.flat(own.node_weight) * probabilities / probabilities.sum(axis=0)
        )
        reply = solve_infinite(game.stage(bindings, beliefs))
        shape = (*own.period.cells[:2], game.problem.size)
        self._values = [np.broadcast_to(reply.choice.values + reply.level, shape)]
        self._guide = None
        self._solved = {}
