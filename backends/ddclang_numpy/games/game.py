"""A game as arrays: a player's best response to its rivals' strategy."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ddclang.estimation.games import GameTask
from ddclang.estimation.likelihood.choices import PeriodRows
from ddclang.estimation.occasions import Occasions
from ddclang.ir.game import levels
from ddclang.ir.nodes import Expr
from ddclang.ir.reductions.view import View
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.problem.calculus import JetScope
from ddclang.problem.problem import Period, Problem, Stage
from ddclang.problem.state_sets import ObservedStates
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.bellman import bellman
from ddclang_numpy.dp.choice import Choice
from ddclang_numpy.dp.transition import Lookahead
from ddclang_numpy.games.nash import static_choices
from ddclang_numpy.games.strategy import Strategy

Bindings = dict[Expr, Any]


class _AtRows(Problem):
    """A listed view's problem. It has one period, and its states are the `rows`."""

    def __init__(
        self, view: View, accuracy: int, occasions: Occasions, states: ObservedStates
    ) -> None:
        super().__init__(view.program, accuracy, view.structure())
        self.size = states.count
        place = np.arange(self.size)
        period = Period(self, occasions.t, states, given={view.place: place.astype(float)})
        self.rows = PeriodRows(period, states, occasions.entries.ravel(), place)

    def period(self, t: int | None = None) -> Period:
        return self.rows.period


class Game(ABC):
    """One `problem` serves all players. Its flat state runs over the player if the players differ,
    the market's states, the player's own level, and its rivals' levels.

    A game `at` some occasions has their rows for its states, and looks ahead to the grid's.
    """

    tabulated = True  # whether `problem` holds the rivals' moves, so that a `Chain` on it is whole

    def __init__(self, view: View, accuracy: int, occasions: Occasions | None) -> None:
        self.view = view
        self.count = view.players.count
        self.levels = levels(view.base)
        self.markets = math.prod(state.domain.size for state in view.common)
        self.flags = 2 ** len(view.players.firsts)
        self.occasions = occasions
        if occasions is None:
            self.problem = Problem(view.program, accuracy, view.structure())
        else:
            nearest = self.locate(occasions.market, occasions.levels)
            self.problem = _AtRows(view, accuracy, occasions, occasions.states(view, nearest))

    @abstractmethod
    def at(self, occasions: Occasions) -> Game:
        """Return the same game on some occasions, whose states may lie between the points."""

    @property
    def rows(self) -> PeriodRows:
        """The states of a game `at` some occasions."""
        assert isinstance(self.problem, _AtRows)
        return self.problem.rows

    @abstractmethod
    def locate(self, market: Ints, levels: Ints) -> Ints:
        """Return each player's flat state, given the market's and all levels, player by player.

        `levels` and the result have the players along their last axis.
        """

    @abstractmethod
    def lineup(self, state: Ints) -> tuple[Ints, Ints, Ints]:
        """Return the market, all players' levels, and the player's place, in some flat states."""

    @abstractmethod
    def strategy(self, stage: Stage, weights: Numbers) -> Strategy:
        """Return the strategy of a player with these `Choice.weights`."""

    @abstractmethod
    def tables(self, rivals: Strategy) -> Bindings:
        """Return the view's tables, given `strategy.at(self.seats)`."""

    @abstractmethod
    def opening(self) -> Strategy:
        """Return some proper strategy, against which to make the first best response."""

    @cached_property
    def seats(self) -> Ints:
        """Each rival's own flat state: (rival, state)."""
        if self.occasions:
            first_row = self.count * np.arange(len(self.occasions.market))
            rows = first_row[:, None, None] + self._seated(self.occasions)
            return np.ascontiguousarray(rows.reshape(self.problem.size, self.count - 1).T)
        market, levels, place = self.lineup(np.arange(self.problem.size))
        rivals = np.arange(self.count - 1) + (np.arange(self.count - 1) >= place[:, None])
        return np.ascontiguousarray(np.take_along_axis(self.locate(market, levels), rivals, 1).T)

    def _seated(self, occasions: Occasions) -> Ints:
        """Return the rival in each of a player's seats, by (…, player, seat)."""
        return occasions.rivals

    @cached_property
    def node_flag(self) -> Ints:
        """The outcome of `first` at each node of the outer shocks."""
        nodes = self.problem.nodes
        absent = {draw.symbol: np.float64(0) for draw, _ in self.view.players.firsts}
        flag = JetScope({**absent, **nodes.values})(self.view.flag)
        return np.broadcast_to(flag, nodes.weight.shape).astype(np.intp)

    def given_flag(self, weights: Numbers) -> Numbers:
        """Return the cells' chances given each outcome of `first`, on a new first axis.

        An outcome that cannot occur in a state gets the chances of all together.
        """
        shape = (len(self.node_flag), self.problem.alternative_count, self.problem.size)
        weights = jets.broadcast_to(weights, (*weights.shape[:-3], *shape))[None]
        if self.flags == 1:
            return weights
        own = self.node_flag == jets.in_front(np.arange(self.flags), weights.ndim - 3)
        parts = weights * own[..., None, None]
        total = jets.total(parts, tuple(range(1, parts.ndim - 1)), keepdims=True)
        return jets.where(value_of(total) > 0, parts / total, weights)

    def bindings(
        self, theta: Floats, free: Ints | None = None, order: int = 0, t: int | None = None
    ) -> Bindings:
        """Return the parameters, as jets if `order` is 1 or 2, and the static choices at them."""
        parameters = self.problem.space.bindings(theta, free, order)
        return {**parameters, **static_choices(self, parameters, t)}

    def stage(self, bindings: Bindings, strategy: Strategy, t: int | None = None) -> Stage:
        return self.problem.stage({**bindings, **self.tables(self.seen(strategy))}, t)

    def seen(self, strategy: Strategy) -> Strategy:
        return strategy.at(self.seats)

    def ahead(
        self,
        values: Numbers | None,
        strategy: Strategy,
        stage: Stage,
        earlier: Mapping[Expr, Floats] | None = None,
    ) -> Lookahead:
        return Lookahead(values, earlier)

    def respond(
        self,
        bindings: Bindings,
        strategy: Strategy,
        values: Numbers | None,
        t: int | None = None,
        near: Mapping[Expr, Any] | None = None,
    ) -> Choice:
        """Return the best choice against rivals' `strategy`, given next period's `values`.

        Continuous actions may be sought only `near` some values.
        """
        stage = self.stage(bindings, strategy, t)
        ahead = self.ahead(values, strategy, stage, near)
        ahead.local = near is not None
        return bellman(stage, ahead)

    @cached_property
    def bounds(self) -> list[tuple[float, float]]:
        return []


def task_game(task: GameTask) -> Game:
    """Return the task's game, which this backend made and the core knows only as a `GameForm`."""
    assert isinstance(task.game, Game)
    return task.game
