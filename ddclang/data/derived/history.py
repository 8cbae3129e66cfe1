"""Whose each row is, and when, among all of a file's rows: those that `--where` leaves out too."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from ddclang.data.column import Column, as_text
from ddclang.data.derived.lenient import where_possible
from ddclang.data.layouts.agents import read_agents
from ddclang.data.layouts.periods import calendar_periods, model_periods
from ddclang.data.places import place
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError
from ddclang.options import DataOptions
from ddclang.typing import Bools, Floats, Ints


def joint_key(parts: Sequence[Column], header: str, warnings: list[Diagnostic]) -> Column:
    """Return one id for each combination of the parts, in their order, and none if one has none."""
    size = len(parts[0].index)
    codes = np.full((len(parts), size), -1)
    names = []
    for own, part in zip(codes, parts, strict=True):
        given = np.flatnonzero(part.index >= 0)
        found, cells = where_possible(lambda some, _: read_agents(some, warnings), part, given)
        own[cells], ids = found or (-1, np.empty(0))
        names.append([_quoted(as_text(name)) for name in ids])
    complete = np.flatnonzero((codes >= 0).all(axis=0))
    joint = np.zeros(len(complete), dtype=np.int64)
    for own, known in zip(codes, names, strict=True):
        _, first, joint = np.unique(
            joint * len(known) + own[complete], return_index=True, return_inverse=True
        )
    index = np.full(size, -1, dtype=np.int32)
    index[complete] = joint
    combinations = codes[:, complete[first]].T.tolist()
    values = [", ".join(map(list.__getitem__, names, each)) for each in combinations]
    failures = next((part.failures for part in parts if part.failures is not None), None)
    origin = parts[0].origin
    ids = np.array(values, dtype=object)
    return Column(origin, (header,), parts[0].rows, index, ids, failures=failures, is_key=True)


def _quoted(name: str) -> str:
    """Keep `a, b` and `c` apart from `a` and `b, c`."""
    return json.dumps(name, ensure_ascii=False) if "," in name or '"' in name else name


@dataclass(frozen=True)
class History:
    """Each cell's agent, or -1 if it has none, and its period. Consecutive periods differ by 1."""

    agent: Ints
    period: Ints
    clock: Floats | None = None  # with a horizon, the model's `t`, or NaN outside it
    group: Ints | None = None  # each cell's market, where an agent is one of several in it

    @cached_property
    def order(self) -> Ints:
        """The cells that have an agent, by agent and then by period."""
        placed = np.flatnonzero(self.agent >= 0)
        return placed[np.lexsort((self.period[placed], self.agent[placed]))]

    @cached_property
    def first(self) -> Bools:
        """Each agent's first cell."""
        first = np.zeros(len(self.agent), dtype=bool)
        first[self.order] = np.diff(self.agent[self.order], prepend=-1) != 0
        return first

    def earlier(self, periods: int) -> Ints:
        """Return the same agent's cell so many periods before each, or -1."""
        order = self.order
        agent = self.agent[order]
        period = self.period[order]
        known = pd.MultiIndex.from_arrays([agent, period])
        found = known.get_indexer(pd.MultiIndex.from_arrays([agent, period - periods]))
        cells = np.full(len(self.agent), -1)
        cells[order] = np.append(order, -1)[found]
        return cells

    def side_by_side(self, count: int) -> History:
        """Return the history of `count` columns laid end to end, each with agents of its own."""
        agent = np.where(self.agent < 0, -1, self.agent * count + np.arange(count)[:, None])
        clock = None if self.clock is None else np.tile(self.clock, count)
        return History(
            agent.ravel(), np.tile(self.period, count), clock, np.tile(self.agent, count)
        )

    def lineups(self, count: int) -> Ints:
        """Return the cells of each cell's market and period, its own first: (cell, `count`).

        They are -1 unless there are just that many.
        """
        order = self.order
        group = self.agent if self.group is None else self.group
        order = order[np.lexsort((self.period[order], group[order]))]
        is_new = np.ones(len(order), dtype=bool)
        is_new[1:] = (np.diff(group[order]) != 0) | (np.diff(self.period[order]) != 0)
        starts = np.flatnonzero(is_new)
        whole = starts[np.diff(starts, append=len(order)) == count]
        together = order[whole[:, None] + np.arange(count)]
        lineups = np.full((len(self.agent), count), -1)
        for seat in range(count):
            lineups[together[:, seat]] = np.roll(together, -seat, axis=1)
        return lineups


def read_history(
    owners: Sequence[Column],
    time: Column | None,
    used: Bools,
    horizon: int | None,
    options: DataOptions,
) -> History:
    """Place the `used` cells. The `owners` together name an agent, and there is one or a `time`."""
    agent = np.where(used, 0, -1)
    if owners:
        agent = np.where(used, joint_key(owners, "", []).index, -1).astype(np.intp)
    group = joint_key(owners[:1], "", []).index if len(owners) > 1 else None
    if time is None:  # an agent's rows follow each other in time
        return History(agent, pd.Series(agent).groupby(agent).cumcount().to_numpy(), group=group)

    spacing = options if horizon is None else replace(options, period=options.period or 1)
    dated = np.flatnonzero((agent >= 0) & time.spread(~time.missing, False))

    def read_periods(some: Column, at: Ints) -> Ints:
        return calendar_periods(some, agent[at], spacing, [])[0]

    periods, cells = where_possible(read_periods, time, dated)
    if 2 * len(cells) < len(dated):  # these are no stray notes, so let their error be seen
        read_periods(time.take(dated, time.rows[dated]), dated)
    period = np.zeros(len(agent), dtype=np.int64)
    period[cells] = 0 if periods is None else periods
    placed = np.full(len(agent), -1)
    placed[cells] = agent[cells]
    clock = None
    if horizon is not None:
        in_model = partial(model_periods, horizon=horizon, options=options, warnings=[])
        found, inside = where_possible(lambda some, _: in_model(some), time, cells)
        clock = np.full(len(agent), np.nan)
        clock[inside] = np.nan if found is None else found
    history = History(placed, period, clock, group)
    _refuse_repeats(history, time)
    return history


def _refuse_repeats(history: History, time: Column) -> None:
    order = history.order
    same = (np.diff(history.agent[order]) == 0) & (np.diff(history.period[order]) == 0)
    if same.any():
        first = int(np.argmax(same))
        raise DataError(
            f"{place(time.origin.name, time.rows[order[first : first + 2]])}: both are one agent "
            "in one period, so the row before another is not known. Keep one row for each agent "
            "and period, or check `--id` and `--time`. Rows are lined up before `--where` applies, "
            "so name every column that tells agents apart, as in `--id group,id`."
        )
