"""A game as one player's own problem, in which what its rivals do is noise.

The view's states are the player if the players differ, the market's states, the player's own, and
then its rivals': seat by seat, or counted as one state. Tables, which the solver binds, hold the
rivals' strategies and the static choices. Their last index is the view's flat state.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import sympy

from ddclang.ir import multisets, nodes
from ddclang.ir.game import common_draws, levels, of_others, rules, tallied
from ddclang.ir.nodes import ZERO, Expr, Given, Lookup, Pick, Position, fresh_symbol, symbols
from ddclang.ir.player_symbols import PlayerSymbols, rewritten, rewritten_move, rewritten_random
from ddclang.ir.program import Draw, Move, Program, Random, Rule
from ddclang.ir.structure.shocks import joint_position
from ddclang.ir.structure.structure import Structure
from ddclang.ir.variables import Variable, integers, unravel
from ddclang.typing import Floats


@dataclass(frozen=True)
class StrategyCells:
    """What a rival's strategy gives a chance to, and each cell's action or shock."""

    count: int
    values: Mapping[Expr, Floats]


class View:
    """`flag` numbers the outcomes of `first` for the player: it is 0 if the game has none.

    The tables of a view that is `listed` are by the rows of a list of states. `row` numbers those.
    """

    def __init__(self, base: Program, seating: PlayerSymbols, listed: bool) -> None:
        assert base.players is not None
        self.base = base
        self.players = base.players
        self.seating = seating
        self.rivals = range(1, self.players.count)
        self.own = [state for state in base.states if not state.market]
        self.common = [state for state in base.states if state.market]
        self.flag = sympy.Add(*(2**k * d.symbol for k, (d, _) in enumerate(self.players.firsts)))
        self.statics = {variable: fresh_symbol() for variable, _ in base.statics}  # [seat, state]
        self.known: dict[Expr, Expr] = {}  # the other seats' symbols, in the view's own terms
        self.states: tuple[Variable, ...] = ()
        self.origins: dict[Variable, tuple[str, int]] = {}  # a rival's state's name, and its seat
        self.row = fresh_symbol() if listed else None
        self.program = base

    @property
    def place(self) -> Expr:
        return joint_position(self.states) if self.row is None else self.row

    def written(self, expr: Expr, seat: int = 0, free: Expr | None = None) -> Expr:
        """Return one of the file's expressions in the view's terms, for the player in a seat."""
        known = self.known if free is None else {**self.known, free: free}
        return self.seating.at(seat)(expr).xreplace(known)

    def structure(self) -> Structure:
        """Shocks that reach a rival's payoff need nodes, like those that move states."""
        drawn = {draw.symbol for draw in self.base.shock_draws}
        seen = drawn & frozenset().union(*(of_others(rule.expr) for rule in rules(self.base)))
        return Structure(self.program, tuple(sorted(seen, key=str)))

    def _look_up_statics(self) -> None:
        for variable, table in self.statics.items():
            for seat in range(self.players.count):
                self.known[self.seating.symbols[seat][variable.symbol]] = Lookup(
                    table, seat, self.place
                )

    def _finish(
        self, noises: Sequence[Random], moves: Sequence[Move], initials: Sequence[Move]
    ) -> None:
        """Statistics that the view cannot express are left out."""
        mine = rewritten(self.base, self.written)
        shown = [
            (replace(state, name=f"{state.name} of rival {k}"), self.written(state.symbol, k))
            for k in self.rivals
            for state in self.own
        ]
        program = replace(
            mine,
            states=self.states,
            noises=tuple(noises),
            moves=tuple(moves),
            initials=tuple(initials),
            players=replace(self.players, rivals=tuple(shown)),
        )
        lacking = {s for seat in self.seating.symbols[1:] for s in seat.values()}
        lacking -= {v.symbol for v in self.states} | {m.symbol for m in moves}
        lacking -= {draw.symbol for draw in program.noise_draws}
        statistics = [
            s
            for s in mine.statistics
            if not any(symbols(e) & lacking for e in (s.expr, s.where, *(g.expr for g in s.by)))
        ]
        self.program = replace(program, statistics=tuple(statistics))

    def _noise(self, size: int, mass: Expr, symbol: Expr) -> Random:
        span = self.players.variable.span
        domain = integers(0, size - 1)
        draw = Draw("the rivals' choices", symbol, domain, span, mass)
        return Random(Variable(draw.name, "noise", domain, span, symbol), (draw,), (symbol,))


class ApartView(View):
    """Each rival has its own states and moves. `probability` is [seat - 1, flag, cell, state],
    and each of `controls` is [seat - 1, cell, state]."""

    def __init__(self, base: Program, cells: StrategyCells, listed: bool = False) -> None:
        super().__init__(base, PlayerSymbols(base), listed)
        self.probability = fresh_symbol()
        self.controls = {action: fresh_symbol() for action in base.continuous_actions}
        player = self.players.variable
        seats = self.seating.symbols
        theirs = {
            (k, state): replace(state, name="", symbol=seats[k][state.symbol])
            for k in self.rivals
            for state in self.own
        }
        self.origins = {rival: (state.name, k) for (k, state), rival in theirs.items()}
        self.states = (
            *([] if self.players.symmetric else [player]),
            *self.common,
            *self.own,
            *theirs.values(),
        )
        self._look_up_statics()
        mine = Position(Given(player.domain), player.symbol)
        for k in self.rivals:
            place = k - 1 + nodes.AtMost(mine, k - 1)
            self.known[seats[k][player.symbol]] = Lookup(Given(player.domain.values), place)
        noises = [self._picked(draw, condition) for draw, condition in self.players.firsts]
        noises += [self._cell(k, cells) for k in self.rivals]
        for noise in base.noises:
            for k in [0] if noise.variable.market else range(self.players.count):
                copy = rewritten_random(noise, partial(self.written, seat=k))
                noises.append(
                    replace(copy, variable=replace(noise.variable, role="noise")) if k else copy
                )

        def for_all(moves: Sequence[Move]) -> list[Move]:
            return [
                replace(
                    rewritten_move(m, partial(self.written, seat=k)),
                    state=theirs.get((k, m.state), m.state),
                )
                for m in moves
                for k in ([0] if m.state.market else range(self.players.count))
            ]

        self._finish(noises, for_all(base.moves), for_all(base.initials))

    def _picked(self, first: Draw, condition: Expr) -> Random:
        """Return the seat that `first` picks among the rivals, or 0 if it picks none of them."""
        who = fresh_symbol()
        eligible = [self.written(condition, k) for k in self.rivals]
        others = sympy.Add(*eligible)
        shares = [(1 - first.symbol) * each / nodes.Max(others, 1) for each in eligible]
        for k in self.rivals:
            self.known[self.seating.symbols[k][first.symbol]] = nodes.Equal(who, k)
        mass = Pick(who, nodes.Or(first.symbol, nodes.Not(others)), *shares)
        return self._noise(self.players.count, mass, who)

    def _cell(self, k: int, cells: StrategyCells) -> Random:
        cell = fresh_symbol()
        seat = self.seating.symbols[k]
        for symbol, values in cells.values.items():
            self.known.setdefault(seat[symbol], Lookup(Given(values), cell))
        for action, table in self.controls.items():
            self.known[seat[action.symbol]] = Lookup(table, k - 1, cell, self.place)
        mass = Lookup(self.probability, k - 1, self.written(self.flag, k), cell, self.place)
        return self._noise(cells.count, mass, cell)


class CountedView(View):
    """The rivals are one state, whose seats are in rising order of their levels.

    `moves` is [flag, market noise, next count, state]. Unless the game is `tabulated` there is no
    such table, the count has no move, and the solver takes that expectation itself.
    `tally` is [flag, count of the rivals' `classes`, state], for sums over their actions.
    """

    def __init__(self, base: Program, tabulated: bool, listed: bool = False) -> None:
        super().__init__(base, PlayerSymbols(base, tallied=True), listed)
        self.moves = fresh_symbol()
        self.tally = fresh_symbol()
        self.tabulated = tabulated
        span = self.players.variable.span
        rivals = len(self.rivals)
        self.lists = multisets.members(levels(base), rivals)
        domain = integers(0, len(self.lists) - 1)
        self.count = Variable("", "state" if tabulated else "trait", domain, span, fresh_symbol())
        self.states = (*self.common, *self.own, self.count)
        self._look_up_statics()
        self._seat(self.own, self.lists, self.count.symbol, 0)
        exprs = [rule.expr for rule in rules(base)]
        exprs += [e for s in base.statistics for e in (s.expr, s.where, *(g.expr for g in s.by))]
        used = frozenset().union(*(tallied(base, expr) or () for expr in exprs))
        self.classes = [v for v in (*self.own, *base.discrete_actions) if v.symbol in used]
        noises = []
        if self.classes:
            drawn = fresh_symbol()
            kinds = math.prod(v.domain.size for v in self.classes)
            self._seat(self.classes, multisets.members(kinds, rivals), drawn, rivals)
            mass = Lookup(self.tally, self.flag, drawn, self.place)
            noises.append(self._noise(multisets.count(kinds, rivals), mass, drawn))
        mine = rewritten(base, self.written)
        self.luck = ZERO  # the place of the market's noise among its joint values
        for draw in common_draws(base):
            self.luck = self.luck * draw.domain.size + Position(Given(draw.domain), draw.symbol)
        moves = list(mine.moves)
        if tabulated:
            reached = fresh_symbol()
            mass = Lookup(self.moves, self.flag, self.luck, reached, self.place)
            moves.append(
                Move(
                    self.count, reached, span, draw=self._noise(domain.size, mass, reached).draws[0]
                )
            )
        self._finish([*noises, *mine.noises], moves, mine.initials)

    def _seat(
        self, variables: Sequence[Variable], lists: np.ndarray, which: Expr, offset: int
    ) -> None:
        """Give the rivals' `variables` the values in row `which` of `lists`."""
        places = unravel(lists, [v.domain.size for v in variables])
        for variable, table in zip(variables, places, strict=True):
            for k in self.rivals:
                symbol = self.seating.symbols[k + offset][variable.symbol]
                self.known[symbol] = Lookup(Given(variable.domain.values[table[:, k - 1]]), which)


def objectives(view: View) -> list[tuple[Variable, Rule]]:
    """Return what each static choice maximizes, with the player's own value of it left free."""
    return [
        (variable, Rule(view.written(rule.expr, free=variable.symbol), rule.span))
        for variable, rule in view.players.objectives
    ]
