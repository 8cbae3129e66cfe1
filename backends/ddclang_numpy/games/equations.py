"""The equilibrium as equations v = Φ(v) in the values of each cell, with their exact Jacobian.

The values give each player's strategy and its value before the shocks. Those give new values.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ddclang.ir.variables import Floats
from ddclang.problem import jets
from ddclang.problem.jets import Jet, Numbers, value_of
from ddclang.problem.stage import Stage
from ddclang_numpy.bellman import choose
from ddclang_numpy.choice import Choice
from ddclang_numpy.games.game import Bindings, Game
from ddclang_numpy.games.strategy import Strategy
from ddclang_numpy.linear import flat_branches
from ddclang_numpy.transition import Lookahead

_MOST_DENSE = 4000


def has_equations(game: Game) -> bool:
    """Say whether the cells' values alone decide the choice, smoothly or not."""
    problem, indexed = game.problem, game.problem.structure.shocks.indexed
    program = problem.program
    noise = {draw.symbol for draw in program.noise_draws}
    tangled = indexed and noise & program.closure(*indexed.slopes)
    searched = program.continuous_actions or problem.structure.shocks.swept
    return game.tabulated and not (searched or tangled)


class Equations:
    """Values have the axes (node, alternative, state), and are -inf where an action is not allowed.

    `bindings` and the values may be jets. With a horizon, `later` holds next period's values.
    """

    def __init__(
        self, game: Game, bindings: Bindings, t: int | None = None, later: Numbers | None = None
    ) -> None:
        self.game, self.bindings, self.t, self.later = game, bindings, t, later
        self.shape = (*game.problem.period(t).cells[:2], game.problem.size)
        self._own = game.stage(bindings, game.opening(), t)  # rivals play no part in `choice`

    def choice(self, values: Numbers) -> Choice:
        """Return the choice that these values lead to."""
        return choose(self._own, Lookahead(None), values)

    def strategy(self, choice: Choice) -> Strategy:
        plain = not isinstance(choice.value, Jet)
        return self.game.strategy(
            self._own, choice.weights if plain else jets.exp(choice.log_weights())
        )

    def against(self, stage: Stage, value: Numbers) -> Numbers:
        """Return the cells' values in a stage, given the states' own."""
        total = Lookahead(value if self.t is None else self.later).total(stage)
        return jets.broadcast_to(total, self.shape)

    def __call__(self, values: Numbers) -> Numbers:
        choice = self.choice(values)
        return self.against(
            self.game.stage(self.bindings, self.strategy(choice), self.t), choice.value
        )

    def jacobian(self, values: Floats) -> Any:
        """Return ∂Φ/∂v as a sparse matrix over the flat cells. The bindings must be plain.

        A cell rests on rivals' cells only in the same state of the game. So one narrow jet, with a
        slot for each rival's cell, gives that part in all states at once.
        """
        game, (nodes, alternatives, size) = self.game, self.shape
        width, rivals = nodes * alternatives, game.count - 1
        seed = np.eye(width).reshape(nodes, alternatives, 1, width) * np.isfinite(values)[..., None]
        choice = self.choice(Jet(values, seed, None, 1))

        def apart(array: Numbers) -> Numbers:
            if not isinstance(array, Jet):
                return array
            own = np.eye(rivals).reshape(rivals, *[1] * (array.ndim - 1), rivals, 1)
            return Jet(
                array.value,
                (array.full().grad[..., None, :] * own).reshape(*array.shape, -1),
                None,
                1,
            )

        seen = game.seen(self.strategy(choice))
        stage = game.problem.stage(
            {**self.bindings, **game.tables(seen.map(apart if rivals else value_of))}, self.t
        )
        total, cells = self.against(stage, value_of(choice.value)), np.arange(width * size)
        matrix = sparse.csr_array((len(cells), len(cells)))
        if isinstance(total, Jet):
            slopes = np.where(np.isfinite(values)[..., None], total.full().grad, 0.0).reshape(
                width, size, rivals, width
            )
            matrix = _sparse(
                slopes,
                cells.reshape(width, size, 1, 1),
                game.seats.T[..., None] + size * np.arange(width),
                matrix.shape,
            )
        if self.t is None:
            plain = game.problem.stage({**self.bindings, **game.tables(seen.map(value_of))})
            index, weight = (flat_branches(plain, x) for x in plain.joint)
            weight = weight * plain.flat(plain.discount) * np.isfinite(values)
            moves = _sparse(weight, cells.reshape(self.shape), index, (len(cells), size))
            shares = _sparse(
                choice.weights, np.arange(size), cells.reshape(self.shape), (size, len(cells))
            )
            matrix = matrix + moves @ shares
        return matrix

    def solver(self, values: Floats) -> Callable[[Floats], Floats]:
        """Return what solves (I - ∂Φ/∂v) x = b. The first axes of b are those of the values."""
        matrix = sparse.eye_array(values.size) - self.jacobian(values)
        if values.size > _MOST_DENSE:
            solve = splu(matrix.tocsc()).solve
        else:
            factors = linalg.lapack.dgetrf(matrix.toarray(order="F"), overwrite_a=True)[:2]
            solve = lambda right: linalg.lapack.dgetrs(*factors, right)[0]  # noqa: E731
        return lambda right: np.asarray(solve(right.reshape(values.size, -1)).reshape(right.shape))


def _sparse(data: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    data, rows, columns = np.broadcast_arrays(data, rows, columns)
    live = data != 0
    return sparse.csr_array((data[live], (rows[live], columns[live])), shape=shape)
