"""A game's markets in one period, at the values that the data give."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ddclang.ir.reductions.view import View
from ddclang.ir.variables import unravel
from ddclang.problem.state_sets import ObservedStates
from ddclang.typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class Occasions:
    """A *row* is one player on one occasion, and has the number occasion · players + player."""

    t: int  # 1 with no horizon
    market: Ints  # each occasion's flat market state, at the nearest points
    levels: Ints  # likewise the players' own, by (occasion, player)
    exact: Mapping[str, Floats]  # each continuous state's values, by (occasion, player)
    entries: Ints  # the rows' places in the panel, by (occasion, player)

    @property
    def rivals(self) -> Ints:
        """Each player's rivals in their order, by (player, rival)."""
        player = np.arange(self.levels.shape[1])
        return player[:-1] + (player[:-1] >= player[:, None])

    def states(self, view: View, nearest: Ints) -> ObservedStates:
        """Return the rows as a view's states, given its `nearest` flat state for each."""
        places = unravel(nearest.ravel(), view.program.shape)
        known = {s: s.domain.values[k] for s, k in zip(view.states, places, strict=True)}
        for state in view.program.continuous:
            name, seat = view.origins.get(state, (state.name, 0))
            values = self.exact[name]
            known[state] = (values[:, self.rivals[:, seat - 1]] if seat else values).ravel()
        return ObservedStates(view.states, known, nearest.size)
