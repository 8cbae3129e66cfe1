"""One period in many markets at once: draw the shocks, take the actions, and move."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ddclang.ir.nodes import Expr, symbols
from ddclang.ir.player_symbols import PlayerSymbols, rewritten
from ddclang.ir.program import Draw, Move
from ddclang.ir.variables import Variable
from ddclang.problem.calculus import JetScope
from ddclang.typing import Floats, Ints
from ddclang_numpy.games.game import Bindings, Game
from ddclang_numpy.simulation.nested_draws import nested_draws
from ddclang_numpy.simulation.paths import check_outcome, drawn, moved

Lineup = tuple[Ints, Ints]  # each market's flat state, and its players' levels: (market, player)


def positions(variables: Sequence[Variable], flat: Ints) -> dict[Variable, Ints]:
    """Split flat market states, or levels, in each variable's positions."""
    shape = [variable.domain.size for variable in variables]
    return dict(zip(variables, np.unravel_index(flat, shape) if shape else (), strict=True))


def joined(variables: Sequence[Variable], places: Mapping[Variable, Any], like: Ints) -> Ints:
    """Undo `positions`."""
    flat = np.zeros_like(like)
    for variable in variables:
        flat = flat * variable.domain.size + places[variable]
    return flat


class GameRules:
    """The file's rules, written out once for all the rounds of a game."""

    def __init__(self, game: Game) -> None:
        self.game = game
        self.seating = PlayerSymbols(game.view.base)
        self.write = self.seating.at(0)
        self.program = rewritten(game.view.base, self.write)
        self.origins = {
            theirs: (own, seat)
            for seat, names in enumerate(self.seating.symbols)
            for own, theirs in names.items()
            if seat
        }


class MarketPeriod:
    """Arrays have a row for each player in each market: row = player * markets + market.

    Call `draw_shocks`, `act` and `advance` in turn. Calling the round computes any of the file's
    expressions whose variables are known by then. `bindings` are those of `Game.bindings`. Rounds
    use up the same random numbers whatever is played in them.
    """

    def __init__(
        self,
        book: GameRules,
        bindings: Bindings,
        t: int,
        lineup: Lineup,
        generator: np.random.Generator,
    ) -> None:
        self.book = book
        self.bindings = bindings
        self.t = t
        self.generator = generator
        game = book.game
        view = book.game.view
        (market, levels) = lineup
        self.shape = (game.count, len(market))
        self.size = levels.size
        self.state: Ints = game.locate(market, levels).T.ravel()  # each row's own, in the view
        self.places = positions(view.common, np.tile(market, game.count))
        self.places |= positions(view.own, levels.T.ravel())
        player = view.players.variable
        self.values: dict[Expr, Any] = {
            player.symbol: np.repeat(player.domain.values, len(market)),
            **{state.symbol: state.domain.values[k] for state, k in self.places.items()},
            **{v.symbol: bindings[table][0][self.state] for v, table in view.statics.items()},
        }
        if clock := view.base.clock:
            self.values[clock.symbol] = np.float64(t)
        self.scope = JetScope({**game.problem.tables, **bindings}).bind(self.values)

    def __call__(self, expr: Expr) -> Floats:
        written = self.book.write(expr)
        return np.broadcast_to(self._knowing(symbols(written))(written), self.size)

    def _knowing(self, wanted: Iterable[Expr]) -> JetScope:
        """Return the scope, with the rivals' values of these symbols copied into each row."""
        players = np.arange(self.shape[0])
        for symbol in wanted:
            if symbol in self.book.origins and symbol not in self.values:
                own, seat = self.book.origins[symbol]
                table = np.broadcast_to(self.values[own], self.size).reshape(self.shape)
                self.values[symbol] = table[seat - (players >= seat)].ravel()
        return self.scope

    def uniform(self, common: bool = False) -> Floats:
        numbers = self.generator.random(self.shape[1] if common else self.size)
        return np.tile(numbers * (1 - 2e-16) + 1e-16, self.shape[0] if common else 1)

    def _shared(self, array: Any, common: bool) -> Any:
        """Players add up their rivals in different orders, so give all the first one's result."""
        return np.tile(array[: self.shape[1]], self.shape[0]) if common else array

    def _draw(self, draw: Draw, common: bool = False) -> None:
        found = drawn(draw, self._knowing(draw.needs), self.uniform(common))
        self.values[draw.symbol] = self._shared(found, common)

    def draw_shocks(self) -> None:
        for draw, condition in self.book.game.view.players.firsts:
            eligible = self(condition).reshape(self.shape)
            turn = np.ceil(self.uniform(common=True).reshape(self.shape) * eligible.sum(axis=0))
            self.values[draw.symbol] = (eligible * (eligible.cumsum(axis=0) == turn)).ravel()
        for draw in self.book.program.shock_draws:
            if draw.symbol not in self.values:
                self._draw(draw)
        self.values.update(nested_draws(self.book.program, self.values, self.scope))

    def act(self, actions: Mapping[Expr, Floats]) -> None:
        """Take each action's value in each row, by the action's symbol."""
        self.values.update(actions)

    def advance(self) -> Lineup:
        """Draw the noise, and return where the markets move. A stopped player's slot moves too."""
        for noise in self.book.program.noises:
            for draw in noise.draws:
                self._draw(draw, noise.variable.market)
        return self.apply(self.book.program.moves)

    def apply(self, moves: Sequence[Move]) -> Lineup:
        """Return the states after some of the playbook's `next` rules, or its `initial` rules."""
        reached = dict(self.places)
        view = self.book.game.view
        for move in moves:
            common = move.state.market
            place = moved(move, self._knowing(move.needs), self.uniform(common))
            reached[move.state] = self._shared(place, common)
            self.values[move.symbol] = move.state.domain.values[reached[move.state]]
        market, levels = (joined(each, reached, self.state) for each in (view.common, view.own))
        return market[: self.shape[1]], levels.reshape(self.shape).T

    def check_outcomes(self) -> None:
        program = self.book.program
        for outcome in program.outcomes:
            guards = outcome.random.draws[0].guards if outcome.random else ()
            exprs = [
                outcome.expr,
                outcome.seen,
                *(e for g in guards for e in (g.condition, g.shown)),
            ]
            scope = self._knowing(frozenset().union(*map(symbols, exprs)))
            check_outcome(outcome, program, scope, self.bindings)
