"""Agents' histories as a tree, so that all who share a beginning are computed once.

A step is one period of one agent. Periods that the data skip, and with a horizon those before an
agent's first row, are steps with nothing known but the traits.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddclang.estimation.likelihood.cells import Cells, count_cells
from ddclang.estimation.likelihood.columns import ObservedColumn
from ddclang.estimation.likelihood.sample import Sample
from ddclang.ir.nodes import ONE, symbols
from ddclang.ir.variables import Variable
from ddclang.problem.calculus import JetScope
from ddclang.typing import Bools, Ints


@dataclass(frozen=True)
class HistoryPattern:
    """What some steps show."""

    t: int  # 1 with no horizon
    in_data: bool
    moves_on: bool
    known: frozenset[Variable]  # states, discrete actions, noises and outcomes
    known_next: frozenset[Variable]


@dataclass(frozen=True, eq=False)
class Batch:
    """The nodes at one depth that have one pattern."""

    pattern: HistoryPattern
    kind: Ints  # each node's place among its pattern's `examples`
    parent: Ints  # its parent's place among all the nodes one level up


class Histories:
    """`now` and `after` hold each variable, and each state's next value, step by step."""

    def __init__(self, sample: Sample, used: Bools) -> None:
        self.sample = sample
        self.program = sample.problem.program
        panel = sample.panel
        self._lay_out(np.flatnonzero(used if panel.weights is None else used & (panel.weights > 0)))
        self.now = dict(self._columns())
        self.after = {
            state: self._following(state) for state in self.program.states if state in self.now
        }
        columns = [*self.now.values(), *self.after.values()]
        moves_on = np.logical_or.reduce([self._follows, *(c.present for c in self.after.values())])
        flags = [self.t, self.row >= 0, moves_on, *(column.present for column in columns)]
        every = np.ones(len(self.row), dtype=bool)
        groups = count_cells(flags, every, None)
        kinds = count_cells([groups.of_row, *(column.key for column in columns)], every, None)
        patterns = [self._pattern(k, bool(moves_on[k])) for k in groups.example]
        first = np.searchsorted(groups.of_row[kinds.example], np.arange(len(groups) + 1))
        # One step of each distinct kind.
        self.examples = {p: kinds.example[first[k] : first[k + 1]] for k, p in enumerate(patterns)}
        self._grow(kinds, first)

    def _lay_out(self, rows: Ints) -> None:
        panel = self.sample.panel
        horizon = self.program.horizon
        agent = panel.agent[rows]
        period = panel.period[rows].astype(np.int64)
        starts = np.diff(agent, prepend=-1) != 0
        spans = np.where(starts, period if horizon else 1, np.diff(period, prepend=0))
        what = "following agents through the periods that the data skip"
        self.sample.problem.node_budget.check(int(spans.sum()), self.program.hidden[0].span, what)
        ends = np.cumsum(spans)
        self._upcoming = np.repeat(rows, spans)  # the step's own row, or else the agent's next
        self.row = np.full(ends[-1], -1)
        self.row[ends - 1] = rows
        self.agent = panel.agent[self._upcoming]
        self._follows = np.append(np.diff(self.agent) == 0, False)
        self._depth = np.arange(ends[-1]) - np.searchsorted(self.agent, self.agent)
        self.t = self._depth + 1 if horizon else np.ones_like(self._depth)

    def _spread(self, column: ObservedColumn, rows: Any = True) -> ObservedColumn:
        """Return a column of the panel by step, empty outside the data and outside `rows`."""
        kept = (self.row >= 0) & np.broadcast_to(rows, column.data.shape)[self._upcoming]
        data = np.where(kept, column.data[self._upcoming], -1 if column.domain else np.nan)
        if column.exact is None:
            return ObservedColumn(data, column.domain)
        exact = np.where(kept, column.exact[self._upcoming], np.nan)
        return ObservedColumn(data, column.domain, exact)

    def _columns(self) -> Iterator[tuple[Variable, ObservedColumn]]:
        columns = self.sample.columns
        program = self.program
        for variable in (*program.states, *program.discrete_actions):
            if variable.role == "trait" and not variable.hidden:
                yield variable, columns[variable.symbol].take(self._upcoming)
            elif not variable.hidden:
                yield variable, self._spread(columns[variable.symbol])
        for shown in self.sample.evidence.shown:
            if shown.variable and shown.kind != "move":
                seen: Any = True
                if shown.seen != ONE:
                    cells, values = columns.cells(
                        symbols(shown.seen), columns.complete(symbols(shown.seen))
                    )
                    holds = JetScope({**self.sample.problem.tables, **values})(shown.seen) == 1
                    seen = cells.rows(np.broadcast_to(holds, len(cells)))
                yield shown.variable, self._spread(columns[shown.symbol], seen)

    def _following(self, state: Variable) -> ObservedColumn:
        """Return a state's next values. A `next_` column also fills an empty cell after it."""
        now = self.now[state]
        if state.role == "trait":
            return ObservedColumn(np.where(self._follows, now.data, -1), state.domain)
        panel = self.sample.panel
        exact = panel.exact_moves[state.name] if state.domain.continuous else None
        moved = self._spread(ObservedColumn(panel.moves[state.name], state.domain, exact))
        steps = np.arange(len(self.row))
        moved = moved.filled(self._follows, now.take(np.roll(steps, -1)))
        self.now[state] = now.filled(np.roll(self._follows, 1), moved.take(np.roll(steps, 1)))
        return moved

    def _pattern(self, step: int, moves_on: bool) -> HistoryPattern:
        def present(columns: dict[Variable, ObservedColumn]) -> frozenset[Variable]:
            return frozenset(v for v, column in columns.items() if column.take([step]).present[0])

        known = present(self.now)
        traits = frozenset(variable for variable in known if variable.role == "trait")
        in_data = bool(self.row[step] >= 0)
        return HistoryPattern(
            int(self.t[step]), in_data, moves_on, known, traits | present(self.after)
        )

    def _grow(self, kinds: Cells, first: Ints) -> None:
        """Number the nodes by depth, and within a depth by pattern."""
        patterns = list(self.examples)
        panel = self.sample.panel
        self.levels: list[list[Batch]] = []
        place, self.node = np.zeros((2, len(self.row)), dtype=np.int64)
        order = np.argsort(self._depth, kind="stable")
        count = 0
        width = 1
        for steps in np.split(order, np.cumsum(np.bincount(self._depth))[:-1]):
            parents: NDArray[Any] = place[steps - 1] if self.levels else np.zeros_like(steps)
            keys = kinds.of_row[steps].astype(np.int64) * width + parents
            distinct, place[steps] = np.unique(keys, return_inverse=True)
            kind, parent = np.divmod(distinct, width)
            cuts = np.searchsorted(kind, first)
            parts = {k: slice(cuts[k], cuts[k + 1]) for k in np.flatnonzero(np.diff(cuts))}
            self.levels.append(
                [
                    Batch(patterns[k], kind[part] - first[k], parent[part])
                    for k, part in parts.items()
                ]
            )
            self.node[steps] = count + place[steps]
            count = count + len(distinct)
            width = len(distinct)
        # What a skipped period rules out is charged to the row that follows it.
        of_row = np.full(len(panel), -1)
        example = np.zeros(count, dtype=np.intp)
        of_row[self.row[self.row >= 0]] = self.node[self.row >= 0]
        example[self.node] = self._upcoming
        weights = None if panel.weights is None else panel.weights[self._upcoming]
        self.cells = Cells(of_row, example, np.bincount(self.node, weights, count).astype(float))

    def panel_rows(self, steps: Ints) -> Ints:
        """Return each step's row of the panel, or the next row if the data skip it."""
        return np.asarray(self._upcoming[steps])

    def rows_at(self, nodes: Bools) -> Bools:
        """Mark the rows of these nodes, and the next row of those that the data skip."""
        rows = np.zeros(len(self.sample.panel), dtype=bool)
        rows[self._upcoming[nodes[self.node]]] = True
        return rows
