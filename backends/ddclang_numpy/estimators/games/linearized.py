"""The derivatives of a game's Ψ, as sparse matrices over the cells of all periods.

Ψ takes values v that are held, and gives each cell's value if everyone keeps to the policies of v.
A change dv moves the rivals' choices. That moves a cell's value at once, and also through the
player's own value in later periods:

    dΨ = X dv + O dΨ,        so        R = ∂Ψ/∂v = (I - O)⁻¹ X

X is the slope in the rivals' cells, and O = β · (transition) · (own probabilities). The player's
own policy is a best response, so a change in it has no effect to first order.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ddclang.numerics import jets
from ddclang.typing import Floats
from ddclang_numpy.estimators.games.data import GameCcpData, Play
from ddclang_numpy.estimators.games.rows import RowChoice
from ddclang_numpy.games.equations import Solver, factorized, scattered


class LinearizedGame:
    """Ψ near a `play`, which is its result for the values `held`. `rows` is Ψ in the data's."""

    def __init__(
        self, data: GameCcpData, play: Play, held: Sequence[Floats], rows: Sequence[RowChoice]
    ) -> None:
        self.data = data
        self.rows = rows
        nodes, alternatives, states = play.equations[0].shape
        self.shape = (len(held), nodes, alternatives, states)  # of the cells
        endless = play.equations[0].t is None
        entries = np.arange(alternatives * states).reshape(alternatives, states, 1)
        columns = np.arange(states)[:, None] + states * np.arange(nodes * alternatives)
        blocks = []
        for k, equations in enumerate(play.equations):
            # The same policies, at the level of the states' values under them.
            values = held[k] + play.state_values[k] - equations.choice(held[k]).value
            parts = equations.parts(values, moves=endless or k + 1 < len(held))
            slopes = jets.exp(equations.seeded(play.values[k]).log_probability).full().grad
            blocks.append(
                (*parts, scattered(slopes, entries, columns, (entries.size, values.size)))
            )
        rivals, moves, own_choice, choice = (
            sparse.block_diag(periods, "csr") for periods in zip(*blocks, strict=True)
        )
        next_period = sparse.eye_array(own_choice.shape[0], k=0 if endless else states)
        self.rivals = rivals  # X
        self.complement = sparse.eye_array(moves.shape[0]) - moves @ next_period @ own_choice  # I-O
        self.choice = choice  # ∂P/∂Ψ: (entry of a table, cell)

    @cached_property
    def _solve_transposed(self) -> Solver:
        return factorized(self.complement.T)

    def slopes_in_values(self, on_probability: Floats) -> Floats:
        """From (equation, alternative, observed state) in P, to (cell, equation) in Ψ."""
        data = self.data
        if not data.rows:
            tables = np.array([data.as_table(each).ravel() for each in on_probability])
            return np.asarray(self.choice.T @ tables.T)
        count = len(on_probability)
        on_rows = np.zeros((*on_probability.shape[:2], data.sample.choices.state.size))
        on_rows[..., data.observed_row] = on_probability
        ends = np.cumsum([rows.states.count for rows in data.rows.values()])
        by_period = np.split(on_rows, ends[:-1], axis=-1)
        on_values = np.zeros((self.shape[0], math.prod(self.shape[1:]), count))
        for (k, period), found, own in zip(data.periods.items(), self.rows, by_period, strict=True):
            on_values[k] = period.slopes(found, self.shape[-1]).T @ own.reshape(count, -1).T
        return on_values.reshape(-1, count)

    def pulled_back(self, on_values: Floats) -> Floats:
        """Turn columns of slopes in Ψ into slopes in v: Rᵀ · on_values."""
        return np.asarray(self.rivals.T @ self._solve_transposed(on_values))

    def feedback(self, direct: Floats) -> Floats:
        """Return (R + R² + …) · direct = (I - O - X)⁻¹ X · direct.

        That is what the rivals' responses add to a direct change in Ψ, if v = Ψ is to hold.
        """
        return factorized(self.complement - self.rivals)(self.rivals @ direct)
