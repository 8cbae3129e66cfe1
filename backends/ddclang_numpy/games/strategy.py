"""What a player does in each state, as far as its rivals need to know."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers
from ddclang.typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class Strategy:
    """Each array's last axis is the flat state. `probabilities` sum to one on the one before."""

    probabilities: tuple[Numbers, ...]
    controls: tuple[Numbers, ...] = ()

    def map(self, change: Callable[[Numbers], Numbers]) -> Strategy:
        return Strategy(tuple(map(change, self.probabilities)), tuple(map(change, self.controls)))

    def at(self, seats: Ints) -> Strategy:
        """Return each rival's strategy, on a new first axis, by the player's own state."""

        def gathered(array: Numbers) -> Numbers:
            axis = array.ndim - 1
            return jets.linear(lambda a: np.moveaxis(a.take(seats, axis), axis, 0), array)

        return self.map(gathered)

    def flat(self) -> Floats:
        return np.concatenate([np.ravel(array) for array in (*self.probabilities, *self.controls)])

    def like(self, vector: Floats, bounds: list[tuple[float, float]]) -> Strategy:
        """Return the nearest proper strategy to a vector laid out like `flat`."""
        arrays = (*self.probabilities, *self.controls)
        pieces = np.split(vector, np.cumsum([array.size for array in arrays])[:-1])
        shaped = [piece.reshape(array.shape) for piece, array in zip(pieces, arrays, strict=True)]
        probabilities = [np.maximum(each, 0) for each in shaped[: len(self.probabilities)]]
        controls = [
            np.where((x >= low) & (x <= high), x, old)
            for x, old, (low, high) in zip(
                shaped[len(probabilities) :], self.controls, bounds, strict=True
            )
        ]
        return Strategy(
            tuple(p / p.sum(axis=-2, keepdims=True) for p in probabilities), tuple(controls)
        )
