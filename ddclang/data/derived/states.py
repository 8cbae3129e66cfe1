"""States that follow for certain from `initial` and an agent's earlier rows need no column.

With the rule s' = g(s, a), the state in a row is g of the agent's row one period before. Where
there is no such row it is unknown, and stays so until g no longer depends on it. `initial` gives it
only in a row that is known to be the first of a life.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ddclang.data.column import Column, Origin, of_numbers
from ddclang.data.derived.history import History
from ddclang.data.places import place
from ddclang.diagnostics import Diagnostic
from ddclang.errors import counted
from ddclang.ir.nodes import Across, Expr, Own, present, symbols
from ddclang.ir.program import Move, Program
from ddclang.ir.scope import Scope
from ddclang.ir.variables import Variable
from ddclang.typing import Bools, Floats, Ints

_MOST_TRIED = 1000  # values of an unknown state, to see whether its next value depends on it
_CHUNK = 1 << 21  # numbers that are held at once in doing so
_REDUCTIONS: dict[str, Any] = {
    "sum": np.sum,
    "mean": np.mean,
    "min": np.min,
    "max": np.max,
    "sd": np.std,
}


@dataclass(frozen=True)
class CertainStates:
    """The rules of the states that can be worked out, each in the program's order."""

    program: Program
    moves: tuple[Move, ...]
    initials: tuple[Move, ...]
    players: int  # in each market

    @classmethod
    def among(
        cls,
        program: Program,
        absent: Collection[Variable],
        given: Collection[Variable],
        players: int,
    ) -> CertainStates:
        """Find those of the `absent` states that follow from the `given` variables."""
        moves = [move for move in program.moves if move.state in absent and _is_formula(move)]
        while True:
            states = {move.state for move in moves}
            known = {v.symbol for v in (*given, *states, program.clock) if v is not None}
            following = {m.symbol for m in program.moves if m.state.symbol in known}
            initials = [
                start
                for start in program.initials
                if start.state in states and _is_formula(start) and start.needs <= known
                if not present(start.expr).has(Across)
            ]
            found = cls(program, tuple(moves), tuple(initials), players)
            without_start = found.accumulating - {start.state for start in initials}
            moves = [
                move
                for move in moves
                if move.needs <= known | following and move.state not in without_start
                if move.needs or any(start.state is move.state for start in initials)
            ]
            if len(moves) == len(found.moves):
                return found

    @property
    def states(self) -> list[Variable]:
        return [move.state for move in self.moves]

    @cached_property
    def accumulating(self) -> set[Variable]:
        """The states that depend on their own past. The others only repeat earlier rows."""
        uses = {
            move.state: {m.state for m in self.moves if {m.state.symbol, m.symbol} & move.needs}
            for move in self.moves
        }
        for through in uses:
            for used in uses.values():
                if through in used:
                    used |= uses[through]
        return {state for state, used in uses.items() if state in used}

    @cached_property
    def inputs(self) -> list[Variable]:
        """The variables of the data that the rules use."""
        needs = frozenset().union(*(move.needs for move in (*self.moves, *self.initials)))
        needs |= {move.state.symbol for move in self.program.moves if move.symbol in needs}
        return [v for v in self.program.variables if v.symbol in needs and v not in self.states]

    def starts(self, state: Variable, history: History) -> Bools:
        """Mark the cells in which `initial` holds.

        With a horizon that is where `t` is 1. With none it is each agent's first row, but a state
        that accumulates would carry a wrong guess for ever, so it starts only in the first period.
        """
        if all(start.state is not state for start in self.initials):
            return np.zeros(len(history.agent), dtype=bool)
        if history.clock is not None:
            return np.asarray(history.clock == 1)
        if state not in self.accumulating or not len(history.order):
            return history.first
        earliest = history.period[history.order].min()
        return np.asarray(history.first & (history.period == earliest))

    def follow(self, given: Mapping[Variable, Floats], history: History) -> dict[Variable, Floats]:
        """Return each state in each cell, or NaN."""
        size = len(history.agent)
        values = {
            variable.symbol: _by_agent(cells, history) if variable.role == "trait" else cells
            for variable, cells in given.items()
        }
        values |= {state.symbol: np.full(size, np.nan) for state in self.states}
        if self.program.clock:
            values[self.program.clock.symbol] = (
                np.ones(size) if history.clock is None else history.clock
            )
        following = {m.symbol: m.state.symbol for m in self.program.moves}
        before = history.earlier(1)
        starts = {state: self.starts(state, history) for state in self.states}
        after = np.full(size + 1, -1)
        after[before] = np.arange(size)
        after[-1] = -1
        sums = {move: present(move.expr).atoms(Across) for move in self.moves}
        lineups = history.lineups(self.players) if any(sums.values()) else None

        def known_in(cells: Ints, needs: Iterable[Expr]) -> dict[Expr, Floats]:
            """Return the values in these cells, and for `next(s)` in the periods after them."""
            known = {}
            for symbol in needs:
                at = after[cells] if symbol in following else cells
                known[symbol] = np.where(at < 0, np.nan, values[following.get(symbol, symbol)][at])
            return known

        for cells in self._steps(history, before):
            later = cells[before[cells] >= 0]
            for move in self.moves:
                known = known_in(before[later], move.needs)
                for each in sums[move]:
                    assert lineups is not None
                    seats = lineups[before[later]]
                    known[each] = _over_players(each, known_in(seats, symbols(each)), seats)
                values[move.state.symbol][later] = _reached(move, known, len(later))
            for start in self.initials:
                own = values[start.state.symbol]
                if len(first := cells[starts[start.state][cells] & np.isnan(own[cells])]):
                    own[first] = _reached(start, known_in(first, start.needs), len(first))
        return {state: values[state.symbol] for state in self.states}

    def _steps(self, history: History, before: Ints) -> list[Ints]:
        """Return the cells in groups, each of which needs only those before it."""
        order = history.order
        if not self.accumulating:  # each pass settles one more lag of a lag
            return [order] * len(self.moves)
        position = np.arange(len(order))
        depth = position - np.maximum.accumulate(np.where(before[order] < 0, position, 0))
        by_depth = order[np.argsort(depth, kind="stable")]
        return np.split(by_depth, np.cumsum(np.bincount(depth))[:-1])

    def notes(
        self, state: Variable, column: Column, history: History, kept: Bools
    ) -> Iterator[Diagnostic]:
        """Say how a state was worked out, and in which of the `kept` cells it could not be."""
        name = state.name
        starts = self.starts(state, history)
        has_initial = any(start.state is state for start in self.initials)
        note = f"`{name}` has no column, so it was worked out from each agent's row before"
        if starts.any():
            note += ", and from `initial` in the first row"
            latest = starts & kept & (history.period > history.period[starts].min())
            if latest.any() and history.clock is None:
                note += f", even for {counted(latest.sum(), 'agents')} first seen after the others"
        yield Diagnostic("derived-state", note, [name])

        unknown = kept & (history.agent >= 0) & (column.index < 0)
        if not has_initial:  # as is to be expected of a lag
            unknown &= ~history.first
        if not unknown.any():
            return
        late = np.isin(history.agent[history.first & ~starts], history.agent[unknown]).sum()
        message = (
            f"`{name}` cannot be worked out, and is missing, in {counted(unknown.sum(), 'rows')} "
            f"({place(column.origin.name, column.rows[unknown])}), for want of an earlier row or "
            "of a value in it. "
        )
        if late and has_initial:
            message += (
                f"`initial` was not used for {counted(late, 'agents')} first seen after the first "
                "period. If their lives do start then, count each agent's time from its own start. "
            )
        yield Diagnostic("derived-state-unknown", f"{message}A column would give it.", [name])


def state_column(state: Variable, values: Floats, origin: Origin, rows: Ints) -> Column:
    """Return a state's values as a file would hold them."""
    domain = state.domain
    if not domain.labels:
        return of_numbers(values, origin, state.name, rows)
    index = np.where(np.isnan(values), -1, domain.locate(values))
    return Column(origin, (state.name,), rows, index, np.array(domain.labels, dtype=object))


def _is_formula(move: Move) -> bool:
    """Say whether a rule is certain, and has no sum over players that is more than plain."""
    if move.draw is not None or move.expr is None:
        return False
    bodies = [each.args[1] for each in move.expr.atoms(Across)]
    return not any(body.has(Across, Own) for body in bodies)


def _by_agent(trait: Floats, history: History) -> Floats:
    """One of an agent's rows is enough to give a trait."""
    known = (history.agent >= 0) & ~np.isnan(trait)
    by_agent = np.full(int(history.agent.max()) + 2, np.nan)
    by_agent[history.agent[known]] = trait[known]
    return np.where(known, trait, by_agent[history.agent])


def _over_players(total: Expr, known: Mapping[Expr, Floats], seats: Ints) -> Floats:
    """Return a sum, or the like, over the cells `seats`: (cell, player), with its own first."""
    function, among = total.args[0].item
    terms = np.where(seats < 0, np.nan, Scope(known)(total.args[1]))
    return np.asarray(_REDUCTIONS[function](terms[:, int(among == "rivals") :], axis=1))


def _reached(move: Move, known: Mapping[Expr, Floats], size: int) -> Floats:
    """Return where a rule leads, or NaN if that is unknown or is no value of the state."""
    state = move.state
    domain = state.domain
    rule = present(move.expr)
    reached = np.array(np.broadcast_to(Scope(known)(rule), size))
    if domain.is_grid or not domain.finite:
        return np.where(np.isfinite(reached), reached, np.nan)
    if state.symbol in known and domain.size <= _MOST_TRIED:  # a reset, as in (1 - d) * (s + 1)
        unknown = np.flatnonzero(np.isnan(reached) & np.isnan(known[state.symbol]))
        step = _CHUNK // domain.size
        for cells in (unknown[k : k + step] for k in range(0, len(unknown), step)):
            tried: dict[Expr, Any] = {symbol: x[cells] for symbol, x in known.items()}
            each = Scope({**tried, state.symbol: domain.values[:, None]})(rule)
            each = np.broadcast_to(each, (domain.size, len(cells)))
            reached[cells] = np.where((each == each[0]).all(axis=0), each[0], np.nan)
    return np.append(domain.values, np.nan)[domain.locate(reached)]
