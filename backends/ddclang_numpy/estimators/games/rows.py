"""The players' choices at the data's own values, which may lie between a grid's points.

At a market's state x the payoff is x's own, and the continuation W is interpolated from the points
x_k around it. The rivals choose by their values h at x:

    v(x) = u(x, σ(h)) + β Σ_k w_k(x) W(x_k)                    (node, alternative, row)

A likelihood takes h = v, which is the equilibrium of that period's game at x. Newton's method finds
it from Σ_k w_k(x) v(x_k), so it lies on the grid's branch. A pseudo-likelihood interpolates the
values h that it holds. Where W may jump between two points, the moves are taken from x itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ddclang.data.panel import Panel
from ddclang.errors import NotSolved
from ddclang.estimation.occasions import Occasions
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.problem.problem import Stage
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.dp.choice import Choice
from ddclang_numpy.dp.off_grid import ahead_of
from ddclang_numpy.dp.transition import Lookahead
from ddclang_numpy.games.equations import Equations, Solver, factorized, scattered
from ddclang_numpy.games.game import Bindings, Game
from ddclang_numpy.games.newton import solve_equations

_SOLVED = 1e-10  # relative to the largest value
_MOST_NEWTON = 20
_REPLIES = 50  # half steps toward the best reply, where Newton's method has failed


class RowEquations(Equations):
    """v = Φ(v) in the rows, given what lies `ahead`. Each occasion is a game of its own."""

    def __init__(self, game: Game, bindings: Bindings, t: int, ahead: Lookahead) -> None:
        super().__init__(game, bindings, t)
        self.ahead = ahead

    def against(self, stage: Stage, value: Numbers) -> Numbers:
        return jets.broadcast_to(self.ahead.total(stage), self.shape)

    def solver(self, values: Floats) -> Solver:
        return factorized(sparse.eye_array(values.size) - self.jacobian(values), most_dense=0)


@dataclass(frozen=True, eq=False)
class RowChoice:
    """One period's rows: their equations, the cells' values, and the choice that those lead to."""

    equations: RowEquations
    values: Numbers

    @cached_property
    def choice(self) -> Choice:
        return self.equations.choice(self.values)


class ObservedPeriod:
    """One period's rows. `open_cells` marks what can be chosen on the grid."""

    def __init__(
        self, game: Game, occasions: Occasions, panel: Panel, theta: Floats, open_cells: Bools
    ) -> None:
        self.game = game.at(occasions)
        self.rows = self.game.rows
        self.t = occasions.t
        self.panel = panel
        equations = self._equations(theta, None, 0, Lookahead(None))
        self.open_cells = equations.open_cells
        self.stencil = self._stencil(open_cells)
        self._last: tuple[bytes, Floats] | None = None

    def _stencil(self, open_cells: Bools) -> tuple[Ints, Floats]:
        """Return the points that each row's values come from, and their weights: (row, point).

        A point that rules out something that the row allows has no value for it. Then the row takes
        a line between its nearest points that have all.
        """

        def serving(index: Ints) -> Bools:
            return np.asarray((open_cells[:, :, index] >= self.open_cells[..., None]).all((0, 1)))

        index, weight = self.rows.states.stencil
        whole = serving(index).all(axis=1, keepdims=True)
        if whole.all():
            return index, weight
        near, share = self.rows.states.shares
        share = (share + 1e-9) * serving(near) * ~whole
        share = share / np.maximum(share.sum(axis=1, keepdims=True), 1e-300)
        return np.hstack([index, near]), np.hstack([weight * whole, share])

    def _equations(
        self, theta: Floats, free: Ints | None, order: int, ahead: Lookahead
    ) -> RowEquations:
        bindings = self.game.bindings(theta, free, order, self.t)
        equations = RowEquations(self.game, bindings, self.t, ahead)
        if not order:
            self.rows.check(equations.stage, self.panel)
        return equations

    def _ahead(self, grid: Equations, held: Numbers, value: Numbers) -> Lookahead:
        """Return what lies ahead of the rows, if rivals on the `grid` choose by `held`."""
        choice = grid.choice(held)
        stage = grid.game.stage(grid.bindings, grid.strategy(choice), grid.t)
        later = Lookahead(value if grid.t is None else grid.later)
        return ahead_of(replace(choice, stage=stage, ahead=later), self.rows.states)

    def _interpolated(self, equations: RowEquations, values: Numbers) -> Numbers:
        finite = jets.where(np.isfinite(value_of(values)), values, 0.0)
        finite = jets.broadcast_to(finite, (*equations.shape[:2], finite.shape[-1]))
        allowed = equations.stage.flat(equations.stage.allowed)
        return jets.where(allowed, self.rows.states.read(finite, self.stencil), -np.inf)

    def reply(
        self,
        grid: Equations,
        held: Numbers,
        value: Numbers,
        theta: Floats,
        free: Ints | None,
        order: int,
    ) -> RowChoice:
        """Return the best reply to rivals who choose by `held`. `value` is each grid state's."""
        equations = self._equations(theta, free, order, self._ahead(grid, held, value))
        return RowChoice(equations, equations(self._interpolated(equations, held)))

    def equilibrium(
        self,
        grid: Equations,
        values: Numbers,
        value: Numbers,
        theta: Floats,
        free: Ints | None,
        order: int,
    ) -> RowChoice:
        """Return the equilibrium in each row, near that of the grid's cells' `values`."""
        ahead = self._ahead(grid, values, value)
        later = None if ahead.values is None else value_of(ahead.values)
        plain = self._equations(theta, None, 0, type(ahead)(later))
        if self._last and self._last[0] == theta.tobytes():
            start = self._last[1]
        else:
            start = self._interpolated(plain, value_of(values))
        found: Numbers = self._solved(plain, start)
        self._last = theta.tobytes(), found
        if not order:
            return RowChoice(plain, found)
        equations = self._equations(theta, free, order, ahead)
        solve = plain.solver(found)
        for _ in range(order):  # each Newton step on jets makes one more derivative exact
            found = found + jets.linear(solve, equations.miss(found))
        return RowChoice(equations, found)

    def _solved(self, equations: RowEquations, start: Floats) -> Floats:
        unit = 1 + np.abs(start[np.isfinite(start)]).max()
        for replies in (0, _REPLIES):
            for _ in range(replies):
                start = start + equations.miss(start) / 2
            values = solve_equations(equations, start, _MOST_NEWTON)[0]
            unsolved = ~(np.abs(equations.miss(values)).max(axis=(0, 1)) < _SOLVED * unit)
            if not unsolved.any():
                return values
        where = self.panel.place(self.rows.example[unsolved][:1])
        message = f"no equilibrium was found at the values in {where}"
        hint = "use a finer grid, or start elsewhere with `--set`"
        raise NotSolved(self.game.view.players.variable.span.error(message, hint).diagnostics)

    def slopes(self, found: RowChoice, size: int) -> sparse.csr_array:
        """Return ∂P/∂v, from the cells of a grid with `size` states to (alternative, row).

        A row's values are taken to move as those that are interpolated from the grid's do. That is
        exact but for the error of interpolation.
        """
        nodes, alternatives, count = found.equations.shape
        width = nodes * alternatives
        own = jets.exp(found.equations.seeded(found.values).log_probability).full().grad
        index, weight = self.stencil
        return scattered(
            np.nan_to_num(own)[..., None] * weight[:, None],
            np.arange(alternatives * count).reshape(alternatives, count, 1, 1),
            size * np.arange(width)[:, None] + index[:, None],
            (alternatives * count, width * size),
        )


def side_by_side(periods: Sequence[Numbers]) -> Numbers:
    """Join each period's array by (flag, alternative, row) along the rows."""
    rows = jets.concatenate([jets.linear(lambda a: np.moveaxis(a, 2, 0), x) for x in periods])
    return jets.linear(lambda a: np.moveaxis(a, 0, 2), rows)
