"""The steps of one pattern, as arrays over all that they leave unknown.

The axes are the shocks' nodes, the unknown actions' joint values, the distinct cells of the data,
and one for each unknown state.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ddclang.estimation.likelihood.cells import count_cells
from ddclang.estimation.likelihood.choices import PeriodRows
from ddclang.estimation.likelihood.evidence import Evidence
from ddclang.estimation.likelihood.histories import Histories, HistoryPattern
from ddclang.ir.nodes import Expr
from ddclang.ir.variables import Variable
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers
from ddclang.problem.calculus import JetScope
from ddclang.problem.problem import Period
from ddclang.problem.state_sets import ObservedStates
from ddclang.typing import Ints
from ddclang_numpy.dp.choice import Choice


class Sight:
    """What a pattern shows of the model. `columns` holds that by symbol, for each distinct step."""

    def __init__(self, histories: Histories, pattern: HistoryPattern) -> None:
        self.pattern = pattern
        self.problem = histories.sample.problem
        self.program = program = self.problem.program
        known = pattern.known
        steps = histories.examples[pattern]
        unseen = {o.variable.name for o in program.outcomes if o.variable not in known}
        self.size = len(steps)
        self.unknown = [state for state in program.states if state not in known]
        self.unknown_next = [state for state in program.states if state not in pattern.known_next]
        self.undecided = [action for action in program.discrete_actions if action not in known]
        empty = {variable.symbol for variable in (*self.unknown, *self.undecided)}
        empty |= {move.symbol for move in program.moves if move.state in self.unknown_next}
        self.evidence = Evidence(self.problem.structure, {v.name for v in known}, unseen, empty)
        found = {
            v.symbol: histories.now[v] for v in (*program.states, *program.actions) if v in known
        }
        for shown in self.evidence.shown:
            if shown.variable and shown.kind != "move":
                found[shown.symbol] = histories.now[shown.variable]
        for move in program.moves:
            if move.state in pattern.known_next:
                found[move.symbol] = histories.after[move.state]
        self.columns = {symbol: column.take(steps) for symbol, column in found.items()}
        self._panel_rows = histories.panel_rows(steps)
        # The solved model gives these their values, at each node.
        self.chosen = {draw.symbol for draw in program.shock_draws}
        self.chosen |= {action.symbol for action in program.continuous_actions}
        self.shape = tuple(state.domain.size for state in self.unknown)
        self.rank = 3 + len(self.shape)

    @cached_property
    def rows(self) -> PeriodRows | None:
        """The steps' distinct states, if they show one that may lie between its points."""
        program = self.program
        known = {s: self.columns[s.symbol] for s in program.states if s not in self.unknown}
        if not any(state.domain.continuous for state in known):
            return None
        cells = count_cells([c.key for c in known.values()], np.ones(self.size, bool), None)
        values = {state: column.at(cells.example) for state, column in known.items()}
        states = ObservedStates(program.states, values, len(cells))
        period = Period(self.problem, self.pattern.t, states, given={})
        return PeriodRows(period, states, self._panel_rows[cells.example], cells.of_row)

    @property
    def place(self) -> set[Expr]:
        """The symbols that say where a step is in the solved model."""
        return {v.symbol for v in (*self.program.states, *self.program.discrete_actions)}


class Frame:
    """The distinct cells of the columns that some expressions need."""

    def __init__(self, sight: Sight, needs: Collection[Expr]) -> None:
        self.sight = sight
        program = sight.program
        self.chosen = [symbol for symbol in sight.chosen if symbol in needs]
        wanted = {*needs, *(sight.place if self.chosen else ())}
        columns = {s: column for s, column in sight.columns.items() if s in wanted}
        cells = count_cells([c.key for c in columns.values()], np.ones(sight.size, bool), None)
        self.cell, self.size = cells.of_row, len(cells)  # each distinct step's cell
        self._example = cells.example
        depth = len(sight.shape)
        values = {}
        self.positions: dict[Expr, Ints] = {}
        for symbol, column in columns.items():
            values[symbol] = jets.in_front(column.at(cells.example), depth)
            if column.domain:
                self.positions[symbol] = jets.in_front(column.data[cells.example], depth)
        sizes = [action.domain.size for action in sight.undecided]
        grids = np.indices(sizes).reshape(len(sizes), math.prod(sizes))
        actions = [jets.in_front(grid, depth + 1) for grid in grids]
        states = np.ix_(*map(np.arange, sight.shape))
        for variable, places in zip(
            (*sight.undecided, *sight.unknown), (*actions, *states), strict=True
        ):
            self.positions[variable.symbol] = places
            values[variable.symbol] = variable.domain.values[places]
        if program.clock:
            values[program.clock.symbol] = np.float64(sight.pattern.t)
        self.scope = JetScope({**sight.problem.tables, **values})

    def _index(self, variables: Collection[Variable]) -> Ints:
        index = np.zeros((1,) * (self.sight.rank - 1), dtype=np.intp)
        for variable in variables:
            index = index * variable.domain.size + self.positions[variable.symbol]
        return index

    @cached_property
    def state(self) -> Ints:
        """The flat state among the sight's `rows` if it has those, or else on the grid."""
        sight = self.sight
        if sight.rows is None:
            return self._index(sight.program.states)
        row = jets.in_front(sight.rows.place[self._example], len(sight.shape))
        return np.asarray(self._index(sight.unknown) * sight.rows.states.count + row)

    @cached_property
    def alternative(self) -> Ints:
        return self._index(self.sight.program.discrete_actions)

    def gather(self, array: Numbers) -> Numbers:
        """Pick these cells from an array over (…nodes, alternative, flat state)."""
        array = jets.reshape(array, (-1, *array.shape[-2:]))
        return array[:, self.alternative * (array.shape[1] > 1), self.state]

    def layers(self, bindings: Mapping[Expr, Any], choice: Choice) -> list[Mapping[Expr, Any]]:
        """Return the parameters, and then the shocks and continuous actions that are needed."""
        values = {}
        for symbol in self.chosen:
            table = choice.stage.flat(choice.stage.scope(symbol))
            shape = (*choice.weights.shape[:-2], *table.shape[-2:])
            values[symbol] = self.gather(jets.broadcast_to(table, shape))
        return [bindings, values] if values else [bindings]

    def by_step(self, array: Numbers) -> Numbers:
        """Return an array over these cells by distinct step, or once if they are all alike."""
        array = jets.pad(array, self.sight.rank)
        return array if array.shape[2] == 1 else array[:, :, self.cell]
