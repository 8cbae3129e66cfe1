"""A panel's columns, by the symbols that stand for them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddclang.data.panel import Panel
from ddclang.estimation.likelihood.cells import Cells, count_cells
from ddclang.ir.nodes import Expr
from ddclang.ir.program import Program
from ddclang.ir.variables import Domain, Variable
from ddclang.typing import Bools, Floats, Ints


@dataclass(frozen=True)
class ObservedColumn:
    data: NDArray[Any]  # positions in `domain`, or numbers if there is none
    domain: Domain | None
    exact: Floats | None = None  # the values, if they lie between the points at `data`

    @property
    def key(self) -> NDArray[Any]:
        """What is equal in two rows if their values are."""
        return self.data if self.exact is None else self.exact

    @property
    def present(self) -> Bools:
        return self.data >= 0 if self.domain else ~np.isnan(self.data)

    def at(self, rows: Ints) -> Floats:
        if self.exact is not None:
            return self.exact[rows]
        return np.asarray(self.domain.values[self.data[rows]] if self.domain else self.data[rows])

    def take(self, rows: Any) -> ObservedColumn:
        exact = None if self.exact is None else self.exact[rows]
        return ObservedColumn(self.data[rows], self.domain, exact)

    def filled(self, rows: Bools, other: ObservedColumn) -> ObservedColumn:
        """Return the column with its empty cells among `rows` taken from another."""
        empty = rows & ~self.present
        data = np.where(empty, other.data, self.data)
        if self.exact is None or other.exact is None:
            return ObservedColumn(data, self.domain)
        return ObservedColumn(data, self.domain, np.where(empty, other.exact, self.exact))


class Columns(dict[Expr, ObservedColumn]):
    """The period, the observed states, their next values and the actions, and any added."""

    def __init__(self, program: Program, panel: Panel) -> None:
        self.panel = panel
        if program.clock:
            self[program.clock.symbol] = ObservedColumn(panel.period - 1, program.clock.domain)
        batched = program.batch.values if program.batch else ()
        for variable in (*program.states, *program.actions, *batched):
            if not variable.hidden:
                self.add(variable.symbol, variable)
        for move in program.moves:
            if not move.state.hidden:
                state = move.state
                exact = panel.exact_moves[state.name] if state.domain.continuous else None
                self[move.symbol] = ObservedColumn(panel.moves[state.name], state.domain, exact)

    def add(self, symbol: Expr, variable: Variable) -> None:
        if variable.domain.finite:
            exact = self.panel.exact[variable.name] if variable.domain.continuous else None
            self[symbol] = ObservedColumn(self.panel.codes[variable.name], variable.domain, exact)
        else:
            self[symbol] = ObservedColumn(self.panel.numbers[variable.name], None)

    def among(self, wanted: Iterable[Expr]) -> list[Expr]:
        chosen = set(wanted)
        return [symbol for symbol in self if symbol in chosen]

    def complete(self, wanted: Iterable[Expr]) -> Bools:
        """Mark the rows that have a value for each wanted symbol that is a column."""
        rows = np.ones(len(self.panel), dtype=bool)
        for symbol in self.among(wanted):
            rows &= self[symbol].present
        return rows

    def cells(self, wanted: Iterable[Expr], rows: Bools) -> tuple[Cells, dict[Expr, Floats]]:
        """Return the distinct combinations of these columns in `rows`, and their values."""
        used = self.among(wanted)
        cells = count_cells([self[symbol].key for symbol in used], rows, self.panel.weights)
        return cells, {symbol: self[symbol].at(cells.example) for symbol in used}
