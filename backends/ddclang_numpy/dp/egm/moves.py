"""Where the best savings lead, for the warnings about a grid's ends.

These come from the method's own nodes, with savings shared between the two nearest of its points.
That is far quicker than the model's exact chain, which statistics use.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ddclang.typing import Floats
from ddclang_numpy.dp.choice import Choice
from ddclang_numpy.dp.egm.envelope import Saved


def wealth_moves(choice: Choice) -> WealthMoves | None:
    """Return the moves of a choice on the grid, if the endogenous grid method made it."""
    return WealthMoves(choice, choice.ahead) if isinstance(choice.ahead, Saved) else None


class WealthMoves:
    def __init__(self, choice: Choice, saved: Saved) -> None:
        assert saved.chosen is not None
        self.choice = choice
        self.saved = saved
        self.euler = saved.euler
        self.move = saved.euler.lines.saving.move
        self.grid = self.move.state.domain
        self.axis = choice.stage.problem.program.states.index(self.move.state)
        piece, a = saved.chosen
        line, piece = np.divmod(piece, saved.pieces)
        size = saved.pieces - 1
        self.below = line * size + np.minimum(np.maximum(piece - 1, 0), size - 2)
        low, high = saved.savings.take(self.below), saved.savings.take(self.below + 1)
        self.share = np.minimum((a - low) / (high - low), 1.0)

    def _mean(self, x: Any) -> Floats:
        """Return the expectation in each cell of an array over the landings."""
        table = np.broadcast_to(self.euler.mean(x), (*self.saved.shape, self.saved.pieces - 1))
        low, high = table.take(self.below), table.take(self.below + 1)
        return np.asarray(low + self.share * (high - low))

    def chance_past(self) -> Floats:
        wealth = self.euler.landings.wealth
        slack = 1e-9 * (self.grid.high - self.grid.low)
        return self._mean((wealth < self.grid.low - slack) | (wealth > self.grid.high + slack))

    def overshoots(self) -> tuple[Floats, Floats]:
        """Return E[(low - m')⁺] and E[(m' - high)⁺]."""
        wealth = self.euler.landings.wealth
        under = np.maximum(self.grid.low - wealth, 0)
        return self._mean(under), self._mean(np.maximum(wealth - self.grid.high, 0))

    def expect(self, values: Floats) -> Floats:
        """Return the expectation of values by flat state, which do not depend on wealth."""
        by_others = values.reshape(self.choice.stage.problem.program.shape).take(0, self.axis)
        return self._mean(by_others.ravel()[self.euler.landings.others])

    def forward(self, mass: Floats) -> Floats:
        """Return next period's masses on the model's grid."""
        stage = self.choice.stage
        lines = self.euler.lines
        landings = self.euler.landings
        flow = stage.unflat(self.choice.weights * mass)
        below, share, flow = (x.ravel() for x in np.broadcast_arrays(self.below, self.share, flow))
        size = self.saved.savings.size
        raised = flow * share
        saved = np.bincount(below, flow - raised, size) + np.bincount(below + 1, raised, size)
        moved = landings.weight * saved.reshape(*self.saved.shape, -1)

        # The mass on each piece of wealth, and then its lottery over the model's own points.
        piece, distance, moved = np.broadcast_arrays(landings.piece, landings.distance, moved)
        shape = (stage.problem.size // self.grid.size, len(lines.origins))
        total, moment = (
            np.bincount(piece.ravel(), x.ravel(), shape[0] * shape[1]).reshape(shape)
            for x in (moved, moved * distance)
        )
        starts = lines.places[:-1] + 1
        whole = np.add.reduceat(total[:, :-1], starts, axis=1)
        moment = np.add.reduceat((moment + total * lines.origins)[:, :-1], starts, axis=1)
        points = self.grid.values
        upper = np.clip((moment - whole * points[:-1]) / np.diff(points), 0, whole)
        later = np.hstack([whole - upper, total[:, -1:]]) + np.hstack([total[:, :1], upper])
        return np.ravel(np.moveaxis(later.reshape(*lines.shape, -1), -1, self.axis))
