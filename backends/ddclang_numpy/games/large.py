"""Symmetric games too large for a table of the rivals' moves."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ddclang.ir import multisets
from ddclang.ir.nodes import Expr, fresh_symbol
from ddclang.ir.program import Move
from ddclang.ir.variables import Variable, integers
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers
from ddclang.problem.problem import Stage
from ddclang.typing import Bools, Floats
from ddclang_numpy.dp.transition import Lookahead
from ddclang_numpy.games import kernel
from ddclang_numpy.games.counted import CountedGame, Destiny
from ddclang_numpy.games.strategy import Strategy


class LargeGame(CountedGame):
    """The kernel averages next period's values over the rivals, for each *column*: a next market
    state, a next level of the player's own, and a value of the market's noise. It takes no jets."""

    tabulated = False

    def seen(self, strategy: Strategy) -> Strategy:
        return Strategy(strategy.probabilities[1:]).at(
            self.seats
        )  # the kernel gathers the moves itself

    def ahead(
        self,
        values: Numbers | None,
        strategy: Strategy,
        stage: Stage,
        earlier: Mapping[Expr, Floats] | None = None,
    ) -> Lookahead:
        if values is None or not values.any():
            return Lookahead(values, earlier)
        needed = self._needed(stage)
        table = values.reshape(-1, len(self.lists)).T.copy()
        moves = np.moveaxis(strategy.probabilities[0], (1, 2), (0, 3))
        averaged = [
            kernel.expect(
                np.ascontiguousarray(moves[k]),
                *self.layout(),
                np.ascontiguousarray(needed[..., k]),
                table,
            )
            for k in range(len(self.luck))
        ]
        return _OverRivals(self, values, np.stack(averaged, axis=-1), earlier)

    def layout(self) -> tuple[Any, ...]:
        """Return the kernel's `seats`, `eligible`, `successors` and `starts`."""
        return self._fixed[0], np.ascontiguousarray(self.eligible), *self._fixed[1:]

    @cached_property
    def _fixed(self) -> tuple[Any, ...]:
        tables = multisets.successors(self.levels, self.count - 1)
        successors = np.concatenate([np.zeros((0, self.levels)), *tables]).T.astype(
            np.uint32, order="C"
        )
        starts = np.cumsum([0, *map(len, tables)])
        return self.seats.T.astype(np.uint32, order="C"), successors, starts

    def destiny(self, stage: Stage) -> Destiny:
        """Return the branches of a player's column."""
        if LargeGame not in stage.period.plans:
            view = self.view
            program = stage.problem.program
            luck = Variable("", "state", integers(0, len(self.luck) - 1), view.count.span)
            moves = [*program.moves, Move(luck, fresh_symbol(), luck.span, view.luck)]
            wider = replace(program, states=(*program.states, luck))
            over = [*view.common, *view.own, luck]
            going_on = stage.problem.structure.survival
            stage.period.plans[LargeGame] = Destiny(stage, wider, moves, going_on, over)
        destiny: Destiny = stage.period.plans[LargeGame]
        return destiny

    def _needed(self, stage: Stage) -> Bools:
        """Mark the columns that each state can lead to: all, unless the destinations are fixed."""
        if self not in stage.period.plans:
            size = self.problem.size
            columns = self.markets * self.levels * len(self.luck)
            what = "averaging over the rivals"
            self.problem.node_budget.check(self.flags * size * columns, self.view.count.span, what)
            destiny = self.destiny(stage)
            needed = np.ones((size, columns), dtype=bool)
            factor = destiny.brancher.factor
            scope = destiny.brancher.integral.scope
            if all(map(scope.knows, factor.positions)):
                index = (
                    np.zeros((1,) * destiny.brancher.integral.rank, dtype=np.intp) + destiny.kept
                )
                for position, axis in zip(factor.positions, destiny.brancher.axes, strict=True):
                    stride = int(np.prod(destiny.shape[axis + 1 :]))
                    index = index + stride * np.fmax(scope(position), 0).astype(np.intp)
                live = scope(factor.weight) != 0 if scope.knows(factor.weight) else True
                state = np.arange(size).reshape(self.problem.program.shape)
                state, index, live = np.broadcast_arrays(state, index, live)
                needed[:] = False
                needed[state[live], index[live]] = True
            stage.period.plans[self] = needed.reshape(size, -1, len(self.luck))
        found: Bools = stage.period.plans[self]
        return found


class _OverRivals(Lookahead):
    def __init__(
        self, game: LargeGame, values: Floats, table: Floats, earlier: Mapping[Expr, Floats] | None
    ) -> None:
        super().__init__(values, earlier)
        self.game = game
        self.table = table.reshape(len(table), table.shape[1], -1)

    def expect(self, stage: Stage) -> Numbers:
        index, weight = self.game.destiny(stage).at(*stage.layers)
        flag = (
            np.asarray(stage.scope(self.game.view.flag), dtype=np.intp)
            if len(self.table) > 1
            else 0
        )
        state = np.ravel_multi_index(stage.period.states.positions, stage.problem.program.shape)
        return jets.total(weight * self.table[flag, state, index])
