"""The distinct choices in a panel, on the grid and at the values that the data give."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddclang.data.panel import Panel
from ddclang.errors import ModelError
from ddclang.estimation.likelihood.cells import Cells, count_cells
from ddclang.estimation.likelihood.columns import Columns
from ddclang.estimation.likelihood.terms import Term
from ddclang.numerics import jets
from ddclang.problem.problem import Period, Problem, Stage
from ddclang.problem.state_sets import ObservedStates
from ddclang.runtime.caching import cached_property
from ddclang.typing import Bools, Ints


@dataclass(frozen=True, eq=False)
class PeriodRows:
    """One period's distinct observed states, each with every value of the hidden variables."""

    period: Period
    states: ObservedStates
    example: Ints  # a row of the panel for each observed state
    place: Ints  # for each of the period's cells, its flat place among `states`

    def check(self, stage: Stage, panel: Panel) -> None:
        """Raise the first fault in the rules at a row's own values, and name that row."""
        for fault in stage.faults(moves=False):
            mask = jets.pad(fault.mask, max(1, np.ndim(fault.mask)))
            bad = np.broadcast_to(mask.reshape(-1, mask.shape[-1]).any(axis=0), len(self.example))
            first = np.arange(len(bad)) == bad.argmax()
            if bad.any() and (error := stage.error(fault, first)):
                raise _in_row(error, panel.place(self.example[first]))


@dataclass(frozen=True, eq=False)
class Choices:
    """The distinct choices, in order of period. A cell also fixes each shared term's cell."""

    cells: Cells
    period: Ints  # from 0, and all 0 with no horizon
    state: Ints  # flat, with a continuous state at its nearest point
    alternative: Ints
    shared: tuple[tuple[Term, Ints], ...]  # -1 where a term is left out
    problem: Problem
    columns: Columns

    @classmethod
    def counted(
        cls, problem: Problem, columns: Columns, rows: Bools, shared: Sequence[Term]
    ) -> Choices:
        """Group the `rows`. A hidden variable with no column is held at its first value."""
        program = problem.program
        panel = columns.panel
        period = [panel.period - 1] if program.clock else []
        first = np.broadcast_to(np.int8(0), len(panel))
        states = [panel.codes.get(state.name, first) for state in program.states]
        actions = [panel.codes.get(action.name, first) for action in program.discrete_actions]
        exact = [columns[state.symbol].key for state in program.continuous]
        keys = [*period, *states, *exact, *actions, *(term.cells.of_row for term in shared)]
        cells = count_cells(keys, rows, panel.weights)

        def flat(codes: list[Any], shape: tuple[int, ...]) -> Ints:
            if not codes:
                return np.zeros(len(cells), dtype=np.intp)
            return np.asarray(np.ravel_multi_index([c[cells.example] for c in codes], shape))

        return cls(
            cells,
            flat(period, (program.horizon or 1,)),
            flat(states, program.shape),
            flat(actions, problem.action_shape),
            tuple((term, term.cells.of_row[cells.example]) for term in shared),
            problem,
            columns,
        )

    def of_period(self, t: int) -> slice:
        return slice(*np.searchsorted(self.period, [t - 1, t]))

    @cached_property
    def rows(self) -> dict[int, PeriodRows]:
        """The states of each period that has choices, as the data give them. Periods are from 1."""
        return {t: self._rows_of(t) for t in (np.unique(self.period) + 1).tolist()}

    def _rows_of(self, t: int) -> PeriodRows:
        program = self.problem.program
        columns = self.columns
        example = self.cells.example[self.of_period(t)]
        known = [state for state in program.states if not state.hidden]
        keys = [columns[state.symbol].key[example] for state in known]
        distinct = count_cells(keys, np.ones(len(example), dtype=bool), None)
        rows = example[distinct.example]
        values = {state: columns[state.symbol].at(rows) for state in known}
        states = ObservedStates(program.states, values, len(rows))
        hidden = np.zeros(len(example), dtype=np.intp)
        for state in states.unknown:
            own = columns[state.symbol].data[example] if state.symbol in columns else 0
            hidden = hidden * state.domain.size + own
        period = Period(self.problem, t, states, given={})
        return PeriodRows(period, states, rows, hidden * len(rows) + distinct.of_row)

    def check_rows(self, t: int, stage: Stage) -> None:
        self.rows[t].check(stage, self.columns.panel)


def _in_row(error: ModelError, place: str) -> ModelError:
    fault = error.diagnostics[0]
    return fault.span.error(f"{fault.message}, at {place}", fault.hint)
