"""`gmm` for a game. The moments are in `ccp/moments.py`, with one term for each player's choice."""

from __future__ import annotations

import numpy as np

from ddclang.errors import DataError
from ddclang.estimation.games import GameTask
from ddclang.estimation.task import Estimate
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.ccp.inference import bare_estimate
from ddclang_numpy.estimators.ccp.moments import ChoiceGmmFit, ChoiceMoments
from ddclang_numpy.estimators.games.data import GameCcpData
from ddclang_numpy.estimators.games.inference import with_game_errors
from ddclang_numpy.estimators.games.pseudo import TwoStepStart


class GameChoiceMoments(ChoiceMoments):
    """A name stands for two instruments: the player's own value, and the sum of its rivals'.

    Players who are not symmetric each have moments of their own.
    """

    data: GameCcpData
    clusters = "markets"

    def entries(self) -> Ints:
        return self.data.task.panel.lineups

    def expanded(self, columns: Floats) -> Floats:
        _, cells, players = columns.shape
        columns = columns[np.ptp(columns, axis=(1, 2)) > 0]
        own = columns - columns.mean(axis=(1, 2), keepdims=True)
        differs = np.ptp(own, axis=2).any(axis=1)  # a market's variable has nothing more to add
        of_rivals = own[differs].sum(axis=2, keepdims=True) - own[differs]
        both = np.concatenate([own, of_rivals])
        if self.data.game.view.players.symmetric:
            return both
        with_constant = np.concatenate([np.ones((1, cells, players)), both])
        by_player = np.einsum("jp,kcp->jkcp", np.eye(players), with_constant)
        return np.asarray(by_player.reshape(-1, cells, players))


def gmm(task: GameTask) -> Estimate:
    # The moments flatten out far from their zero, so start where the pseudo-likelihood peaks.
    start = TwoStepStart.of(task)
    data = start.data
    data.require_one_policy()
    moments = GameChoiceMoments(start.valuation, start.first, start.optimum.theta)
    if not moments.size:
        raise DataError(
            "there is no moment to match, since no row has a choice between two actions: "
            "check each `require`"
        )
    fit = ChoiceGmmFit.of(moments)
    warnings = [*start.first.warnings, *start.valuation.warnings, *moments.warnings]
    notes = [fit.test.sentence]
    estimate = bare_estimate(
        data, start.first, fit.optimum, "robust", fit.details, notes, warnings, moments.count
    )
    if not len(task.free):
        return estimate
    equations = moments.equations(fit.optimum.theta, fit.root)
    return with_game_errors(data, estimate, moments.objective(fit.root), equations)
