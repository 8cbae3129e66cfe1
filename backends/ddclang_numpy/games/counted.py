"""Symmetric games, whose rivals are counted by their levels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ddclang.estimation.occasions import Occasions
from ddclang.ir import multisets
from ddclang.ir.game import common_draws
from ddclang.ir.nodes import ONE, Expr
from ddclang.ir.program import Move, Program
from ddclang.ir.reductions.view import CountedView
from ddclang.ir.structure.shocks import assignments
from ddclang.ir.structure.structure import one_factor
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers
from ddclang.problem.branches import Brancher, Destinations, joint, merged
from ddclang.problem.problem import Stage
from ddclang.typing import Bools, Ints
from ddclang_numpy.games.game import Bindings, Game
from ddclang_numpy.games.strategy import Strategy


class CountedGame(Game):
    """A strategy holds the chance of each next level, as (flag, market noise, level, state). If
    there are sums over actions, it also holds that of each class, as (flag, class, state)."""

    view: CountedView

    def __init__(
        self, base: Program, accuracy: int = 1, occasions: Occasions | None = None
    ) -> None:
        view = CountedView(base, self.tabulated, listed=occasions is not None)
        self.lists = view.lists
        super().__init__(view, accuracy, occasions)
        luck = assignments(common_draws(base))  # type: ignore[arg-type]
        self.luck = [{s: np.float64(x) for s, x in each.items()} for each in luck]
        self.kinds = math.prod(variable.domain.size for variable in self.view.classes)
        size = self.flags * multisets.count(self.kinds, self.count - 1) * self.problem.size
        self.problem.node_budget.check(size, self.view.count.span, "counting the rivals' actions")

    def at(self, occasions: Occasions) -> CountedGame:
        return CountedGame(self.view.base, self.problem.node_budget.accuracy, occasions)

    def _seated(self, occasions: Occasions) -> Ints:
        order = np.argsort(occasions.levels[:, occasions.rivals], axis=-1, kind="stable")
        return np.take_along_axis(occasions.rivals[None], order, -1)

    def locate(self, market: Ints, levels: Ints) -> Ints:
        rivals = [multisets.rank(np.delete(levels, k, -1), self.levels) for k in range(self.count)]
        return (market[..., None] * self.levels + levels) * len(self.lists) + np.stack(rivals, -1)

    def lineup(self, state: Ints) -> tuple[Ints, Ints, Ints]:
        market, own, rivals = np.unravel_index(state, (self.markets, self.levels, len(self.lists)))
        return market, np.column_stack([own, self.lists[rivals]]), np.zeros_like(own)

    def opening(self) -> Strategy:
        moves = np.full(
            (self.flags, len(self.luck), self.levels, self.problem.size), 1 / self.levels
        )
        classes = np.full((self.flags, self.kinds, self.problem.size), 1 / self.kinds)
        return Strategy((moves, classes) if self.view.classes else (moves,))

    def strategy(self, stage: Stage, weights: Numbers) -> Strategy:
        given = stage.unflat(self.given_flag(weights))
        moves = []
        for luck in self.luck:
            index, weight = self._own_moves(stage, luck)
            moves.append(self._by_place(index[:, None], weight[:, None] * given, self.levels)[None])
        probabilities = [jets.linear(lambda a: a.swapaxes(0, 1), jets.concatenate(moves))]
        if self.view.classes:
            index = np.zeros((1,) * (given.ndim + 1), dtype=np.intp)
            for variable in self.view.classes:
                place = variable.domain.nearest(stage.scope(variable.symbol))
                index = index * variable.domain.size + place
            probabilities.append(self._by_place(index, given[None], self.kinds))
        return Strategy(tuple(probabilities))

    def _by_place(self, index: Ints, flow: Numbers, size: int) -> Numbers:
        """Sum a flow over (branch, flag, cells…) by its destination, to (flag, place, state)."""
        inner = range(2, flow.ndim - len(self.problem.period(1).shape))
        flow = jets.total(flow, tuple(k for k in inner if index.shape[k] == 1), keepdims=True)
        flow = jets.total(merged(Destinations((), (size,), index), flow)[1], tuple(inner))
        return jets.linear(lambda a: a.swapaxes(0, 1), jets.reshape(flow, (size, self.flags, -1)))

    def _own_moves(self, stage: Stage, luck: Bindings) -> tuple[Ints, Numbers]:
        """Return the branches of the level in a player's slot, which goes on even after a stop."""
        if CountedGame not in stage.period.plans:
            program = self.problem.program
            noises = tuple(noise for noise in program.noises if noise.draws[0].symbol not in luck)
            moves = [move for move in program.moves if move.state in self.view.own]
            stage.period.plans[CountedGame] = Destiny(
                stage, replace(program, noises=noises), moves, ONE, self.view.own
            )
        destiny: Destiny = stage.period.plans[CountedGame]
        return destiny.at(*stage.layers, luck)

    def tables(self, rivals: Strategy) -> Bindings:
        found = {}
        if self.tabulated:
            found[self.view.moves] = self._spread(rivals.probabilities[0], self._next_counts)
        if self.view.classes:
            found[self.view.tally] = self._spread(rivals.probabilities[-1], self._tallies)
        return found

    @cached_property
    def eligible(self) -> Bools:
        """The states in which a player meets the condition of `first`."""
        return np.zeros(self.problem.size, dtype=bool)

    def bindings(
        self, theta: Any, free: Any = None, order: int = 0, t: int | None = None
    ) -> Bindings:
        bindings = super().bindings(theta, free, order, t)
        for _, condition in self.view.players.firsts:
            stage = self.problem.stage(bindings, t)
            self.eligible = stage.flat(stage.scope(self.view.written(condition)))[0, 0] == 1
        return bindings

    @cached_property
    def _next_counts(self) -> list[Any]:
        return _adders(self.levels, self.count - 1)

    @cached_property
    def _tallies(self) -> list[Any]:
        return _adders(self.kinds, self.count - 1)

    def _spread(self, probabilities: Numbers, adders: Sequence[Any]) -> Numbers:
        """Return the distribution of the rivals' counts, by adding them one at a time.

        `probabilities` is (rival, flag, …, place, state). A second track follows the cases in which
        `first` has picked one of the rivals so far.
        """
        probabilities = jets.linear(
            lambda a: np.moveaxis(a, probabilities.ndim - 2, 2), probabilities
        )
        none = np.ones((1, *probabilities.shape[3:]))
        one: Numbers = 0 * none
        eligible = self.eligible[self.seats]
        for k, adder in enumerate(adders):
            if self.flags > 1:
                one = _add(adder, one, probabilities[k, 0]) + _add(
                    adder, none, probabilities[k, 1] * eligible[k]
                )
            none = _add(adder, none, probabilities[k, 0])
        if self.flags > 1:
            others = eligible.sum(axis=0)
            none = jets.concatenate([jets.where(others > 0, one / others, none)[None], none[None]])
        table = none if self.flags > 1 else none[None]
        return jets.linear(lambda a: np.moveaxis(a, 1, table.ndim - 2), table)


def _adders(places: int, size: int) -> list[Any]:
    return [
        sparse.csc_array((np.ones(table.size), table.ravel(), np.arange(table.size + 1)))
        for table in multisets.successors(places, size)
    ]


def _add(adder: Any, counts: Numbers, probabilities: Numbers) -> Numbers:
    def summed(array: Any) -> Any:
        return (adder @ array.reshape(adder.shape[1], -1)).reshape(-1, *array.shape[2:])

    return jets.linear(summed, counts[:, None] * probabilities[None])


class Destiny:
    """Where some moves lead, as one flat index over the states and traits `over`."""

    def __init__(
        self,
        stage: Stage,
        program: Program,
        moves: Sequence[Move],
        weight: Expr,
        over: Sequence[Any],
    ) -> None:
        period = stage.period
        factor = one_factor(program, list(moves), weight, {})
        self.brancher = Brancher(
            factor, program, period.scope, period.rank, stage.problem.node_budget
        )
        self.shape = tuple(state.domain.size if state in over else 1 for state in program.states)
        self.kept = np.zeros((1,) * period.rank, dtype=np.intp)
        for axis, state in enumerate(program.states):
            if state in over and state.role == "trait":
                self.kept = self.kept + period.states.positions[axis] * math.prod(
                    self.shape[axis + 1 :]
                )

    def at(self, *layers: Any) -> tuple[Ints, Numbers]:
        branches = self.brancher.at(*layers)
        return joint([(branches.to, branches.to.index, branches.weight)], self.shape, self.kept)
