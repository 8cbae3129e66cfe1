"""Putting rows in order, by agent and then by period."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddclang.data.column import Column, as_text
from ddclang.data.layouts.agents import read_agents
from ddclang.data.layouts.periods import calendar_periods, model_periods
from ddclang.data.places import place
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, OptionError, counted
from ddclang.flags import verbatim
from ddclang.options import DataOptions
from ddclang.typing import Bools

_NAME_THEM = "Name them with `--id` and `--time`, or give each state `s` a column `next_s`."


@dataclass(frozen=True)
class Timeline:
    """`order` picks the cells that make the panel's entries. The other arrays are in that order."""

    order: NDArray[Any] | slice
    agent: NDArray[Any]
    ids: NDArray[Any]
    period: NDArray[Any]
    followed: Bools  # whether the next entry is the same agent's next period


@dataclass(frozen=True)
class Keys:
    """What identifies each cell of the data."""

    source: str
    rows: NDArray[Any]
    id: Column | None
    time: Column | None
    has_next: bool  # whether `next_` columns supply moves
    filled: Bools | None = None  # in a wide file, the periods in which an agent has any value


def arrange(
    keys: Keys, horizon: int | None, options: DataOptions, warnings: list[Diagnostic]
) -> Timeline:
    source = keys.source
    size = len(keys.rows)
    if keys.time is None and horizon is not None and horizon > 1:
        raise DataError(
            f"{source} has no column `t`. A model with a `horizon` needs each row's period, from "
            f"1 to {horizon}: name its column with `--time`."
        )
    if options.first_period is not None and (horizon is None or keys.time is None):
        raise OptionError(
            "`--first-period` has no effect without a `horizon` and a time column: leave it out."
        )
    if keys.id is not None:
        agent, ids = read_agents(keys.id, warnings)
    else:
        agent = np.zeros(size, dtype=np.int32)
        ids = np.ones(1, dtype=np.int64)

    unit = ""
    if keys.time is None:
        period = np.ones(size, dtype=np.int32)
    elif horizon is not None:
        period = model_periods(keys.time, horizon, options, warnings)
    else:
        period, unit = calendar_periods(keys.time, agent, options, warnings)

    if keys.id is None and (keys.time is None or len(np.unique(period)) < size):
        if not keys.has_next:
            message = (
                f"{source} has no id or time column, so its rows are separate observations and no "
                f"moves were used. {_NAME_THEM}"
                if keys.time is None
                else f"{source} repeats periods and has no id column, so its rows are separate "
                "observations and no moves were used. Name the agents' column with `--id`."
            )
            warnings.append(Diagnostic("no-id-column", message))
        separate = np.arange(size, dtype=np.int32)
        return Timeline(slice(None), separate, keys.rows, period, np.zeros(size, dtype=bool))

    order = _order(agent, period)
    if keys.filled is not None:
        order = np.arange(size)[order][keys.filled[order]]
    agent = agent[order]
    period = period[order]
    same_agent = agent[1:] == agent[:-1]
    if keys.filled is not None:
        ids = ids[np.unique(agent)]
        agent = np.append(0, np.cumsum(~same_agent)).astype(np.int32)

    if keys.time is None:
        if horizon is not None and same_agent.any():
            raise DataError(f"{source} repeats ids, but the model has only one period.")
        if keys.has_next:  # the moves are given, so the order of the rows need not be trusted
            same_agent[:] = False
        elif same_agent.any():
            message = (
                f"{source} has no time column, so each agent's rows are taken as consecutive "
                "periods, in the order of the file. Name the column with `--time`."
            )
            warnings.append(Diagnostic("no-time-column", message))
        else:
            message = (
                f"{source} has no time column and one row for each id, so no moves were used. "
                "Give each state `s` a column `next_s`."
            )
            warnings.append(Diagnostic("no-time-column", message))
        period = (np.arange(size) - np.searchsorted(agent, agent) + 1).astype(np.int32)
    timeline = Timeline(
        order, agent, ids, period, np.append(same_agent & (np.diff(period) == 1), False)
    )
    if keys.time is not None:
        _check_spacing(keys, keys.time, timeline, unit, horizon, warnings)
    return timeline


def _order(agent: NDArray[Any], period: NDArray[Any]) -> NDArray[Any] | slice:
    later = (agent[1:] > agent[:-1]) | ((agent[1:] == agent[:-1]) & (period[1:] >= period[:-1]))
    if later.all():
        return slice(None)
    if period.dtype == np.int64:
        return np.lexsort((period, agent))
    return np.argsort(agent.astype(np.int64) << 32 | period, kind="stable")


def _check_spacing(
    keys: Keys,
    time: Column,
    timeline: Timeline,
    unit: str,
    horizon: int | None,
    warnings: list[Diagnostic],
) -> None:
    """Refuse a period that an agent has twice, and report the gaps between periods."""
    breaks = np.flatnonzero((np.diff(timeline.agent) == 0) & ~timeline.followed[:-1])
    if not breaks.size:
        return
    cells = np.arange(len(keys.rows))[timeline.order]
    apart = timeline.period[breaks + 1] - timeline.period[breaks]
    if (repeats := breaks[apart == 0]).size:
        both = cells[repeats[0] : repeats[0] + 2]
        more = f" There are {len(repeats):,} such repeats." if len(repeats) > 1 else ""
        raise DataError(
            f"{place(keys.source, keys.rows[both])}: both are id "
            f"{verbatim(as_text(timeline.ids[timeline.agent[repeats[0]]]))} in {unit or 'period'} "
            f"{verbatim(as_text(time.values[time.index[both[0]]]))}.{more} Keep one row for each "
            "agent and period, or check `--id` and `--time`. `--id a,b` takes two columns together."
        )
    if keys.has_next:
        return
    after = place(keys.source, keys.rows[cells[breaks]])
    if timeline.followed.any() or horizon is not None:
        count = counted(len(breaks), "gaps")
        weekends = " If weekends do not count, add `--period weekday`." if unit == "day" else ""
        message = (
            f"{count} between an agent's {unit or 'period'}s (after {after}). "
            f"No move across a gap was used.{weekends}"
        )
        warnings.append(Diagnostic("gaps", message, time.headers[:1]))
    else:
        length = f'"{apart.min()} {unit}s"' if unit else apart.min()
        message = (
            f"{keys.source}: no agent is seen in two consecutive {unit or 'period'}s, so no moves "
            f"were used. If the model's period is longer, say so, as in `--period {length}`."
        )
        warnings.append(Diagnostic("no-moves", message, time.headers[:1]))
