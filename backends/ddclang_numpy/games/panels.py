"""Simulated markets as the columns of a panel."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddclang_numpy.games.played import Played
from ddclang_numpy.games.starts import Starts
from ddclang_numpy.simulation.panels import as_column, wanted_columns


def market_columns(
    played: Played, markets: int, periods: int, seed: Any, latent: bool
) -> dict[str, NDArray[Any]]:
    """Return the columns, with the rows in order of market, period and player."""
    view = played.game.view
    generator = np.random.default_rng(seed)
    wanted = wanted_columns(view.base, latent, ("id", "t"))
    rounds = played.rounds(Starts(played).draw(markets, generator), periods, generator)
    found = [[now(expr).reshape(now.shape) for _, _, expr in wanted] for now in rounds]
    market, t, player = np.indices((markets, len(found), view.players.count)).reshape(3, -1)
    columns = {"id": market + 1, "t": t + 1, "player": view.players.variable.domain.column(player)}
    for (name, variable, _), parts in zip(wanted, zip(*found, strict=True), strict=True):
        while name in columns:  # each `first(…)` has the same name
            name += "_"
        columns[name] = as_column(np.transpose(parts, (2, 0, 1)).ravel(), variable.domain)
    return columns
