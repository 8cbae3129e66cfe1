"""The equilibrium as equations v = Φ(v) in the values of each cell, with their exact Jacobian.

The values v give each player's strategy σ(v), and its value before shocks, V(v) = E max [v + ε].
Those give new values, in which the payoff u and the transition F average over the rivals' choices:

    Φ(v) = u(σ(v)) + β F(σ(v)) V(v)        (node, alternative, state)
    ∂Φ/∂v = (the slopes through the rivals' σ) + β F · ∂V/∂v

The slope of V in a cell's value is that cell's probability.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers, value_of
from ddclang.problem.problem import Stage
from ddclang.typing import Bools, Floats
from ddclang_numpy.dp.bellman import choose
from ddclang_numpy.dp.choice import Choice
from ddclang_numpy.dp.linear import flat_branches
from ddclang_numpy.dp.transition import Lookahead
from ddclang_numpy.games.game import Bindings, Game
from ddclang_numpy.games.strategy import Strategy

_MOST_DENSE = 4000
Solver = Callable[[Floats], Floats]


def has_equations(game: Game) -> bool:
    """Say whether the cells' values alone decide the choice, smoothly or not."""
    problem = game.problem
    indexed = game.problem.structure.shocks.indexed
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
        self.game = game
        self.bindings = bindings
        self.t = t
        self.later = later
        self.shape = (*game.problem.period(t).cells[:2], game.problem.size)
        self.stage = game.stage(bindings, game.opening(), t)  # rivals play no part in `choice`

    def choice(self, values: Numbers) -> Choice:
        """Return the choice that these values lead to."""
        return choose(self.stage, Lookahead(None), values)

    def strategy(self, choice: Choice) -> Strategy:
        plain = not isinstance(choice.value, Jet)
        return self.game.strategy(
            self.stage, choice.weights if plain else jets.exp(choice.log_weights())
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

    def miss(self, values: Numbers) -> Numbers:
        """Return Φ(v) - v."""
        return jets.where(np.isfinite(value_of(values)), self(values) - values, 0.0)

    @property
    def open_cells(self) -> Bools:
        """What can occur and be chosen."""
        stage = self.stage
        occurs = stage.flat(stage.allowed & (value_of(stage.node_weight) > 0))
        return np.broadcast_to(occurs, self.shape)

    def seeded(self, values: Floats) -> Choice:
        """Return the choice as a jet in its own state's cells. The bindings must be plain."""
        nodes, alternatives, _ = self.shape
        seed = np.eye(nodes * alternatives).reshape(nodes, alternatives, 1, -1)
        return self.choice(Jet(values, seed * np.isfinite(values)[..., None], None, 1))

    def parts(self, values: Floats, moves: bool) -> tuple[Any, Any, Any]:
        """Return Φ's slopes through the rivals' cells and in next period's worth, and the worth's.

        A cell rests on rivals' cells only in the same state of the game. So one narrow jet, with a
        slot for each rival's cell, gives that part in all states at once. Without `moves`, the
        second matrix is left at zero.
        """
        game = self.game
        (nodes, alternatives, size) = self.shape
        width = nodes * alternatives
        rivals = game.count - 1
        choice = self.seeded(values)

        def apart(array: Numbers) -> Numbers:
            if not isinstance(array, Jet):
                return array
            own = np.eye(rivals).reshape(rivals, *[1] * (array.ndim - 1), rivals, 1)
            slopes = array.full().grad[..., None, :] * own
            return Jet(array.value, slopes.reshape(*array.shape, -1), None, 1)

        seen = game.seen(self.strategy(choice))
        stage = game.problem.stage(
            {**self.bindings, **game.tables(seen.map(apart if rivals else value_of))}, self.t
        )
        total = self.against(stage, value_of(choice.value))
        count = width * size
        cells = np.arange(count).reshape(self.shape)
        others = sparse.csr_array((count, count))
        ahead = sparse.csr_array((count, size))
        if isinstance(total, Jet):
            slopes = np.where(np.isfinite(values)[..., None], total.full().grad, 0.0)
            others = scattered(
                slopes.reshape(width, size, rivals, width),
                cells.reshape(width, size, 1, 1),
                game.seats.T[..., None] + size * np.arange(width),
                others.shape,
            )
        if moves:
            plain = game.problem.stage({**self.bindings, **game.tables(seen.map(value_of))}, self.t)
            index, weight = (flat_branches(plain, x) for x in plain.joint)
            weight = weight * plain.flat(plain.discount) * np.isfinite(values)
            ahead = scattered(weight, cells, index, ahead.shape)
        return others, ahead, scattered(choice.weights, np.arange(size), cells, (size, count))

    def jacobian(self, values: Floats) -> Any:
        """Return ∂Φ/∂v as a sparse matrix over the flat cells."""
        others, ahead, shares = self.parts(values, moves=self.t is None)
        return others + ahead @ shares

    def solver(self, values: Floats) -> Solver:
        """Return what solves (I - ∂Φ/∂v) x = b. The first axes of b are those of the values."""
        return factorized(sparse.eye_array(values.size) - self.jacobian(values))


def factorized(matrix: Any, most_dense: int = _MOST_DENSE) -> Solver:
    size = matrix.shape[0]
    if size > most_dense:
        solve = splu(matrix.tocsc()).solve
    else:
        factors = linalg.lapack.dgetrf(matrix.toarray(order="F"), overwrite_a=True)[:2]
        solve = lambda right: linalg.lapack.dgetrs(*factors, right)[0]  # noqa: E731
    return lambda right: np.asarray(solve(right.reshape(size, -1)).reshape(right.shape))


def scattered(data: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    data, rows, columns = np.broadcast_arrays(data, rows, columns)
    live = data != 0
    return sparse.csr_array((data[live], (rows[live], columns[live])), shape=shape)
