"""Reading a file or a frame as a panel that has been checked against a model."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ddclang.data.column import Column, stack
from ddclang.data.derived.plan import Wanted
from ddclang.data.derived.table import Opened, open_data
from ddclang.data.layouts.agents import read_agents, read_clusters
from ddclang.data.layouts.headers import (
    Headers,
    Layout,
    find_layout,
    move_names,
    observed,
    wanted_headers,
)
from ddclang.data.layouts.markets import check_markets, find_market
from ddclang.data.layouts.players import find_seats, seat, shared_out
from ddclang.data.layouts.timeline import Keys, Timeline, arrange
from ddclang.data.off_grid import settled
from ddclang.data.panel import Panel
from ddclang.data.places import place
from ddclang.data.values import read_extra, read_unrounded, read_variable, read_weights
from ddclang.data.where import chosen_rows
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError
from ddclang.flags import verbatim
from ddclang.ir.program import Players, Program
from ddclang.ir.variables import REALS, Variable
from ddclang.options import DataOptions
from ddclang.text.spelling import fold
from ddclang.typing import Bools, Floats


def read_panel(
    source: str | os.PathLike[str] | pd.DataFrame | Opened,
    variables: Sequence[Variable],
    horizon: int | None,
    options: DataOptions,
    extras: Sequence[str] = (),
    players: Players | None = None,
    program: Program | None = None,
) -> Panel:
    """Read the columns of a model's variables, and the further columns named in `extras`.

    The `program` supplies constants for derived columns, and the rules of derived states.
    """
    every = variables
    variables = observed(variables)
    if not isinstance(source, Opened):
        source = open_data(
            source, options, wanted_in_panel(every, horizon, extras, program, players)
        )
        options = source.options
    table = source.table
    recoded = {n: codes for n, codes in options.labels.items() if not players or n != "player"}
    wanted = wanted_headers(variables, replace(options, labels=recoded))
    names = [*wanted.values(), str(options.id or "id"), str(options.time or "t")]
    headers = Headers(table, names)
    if players:
        layout = find_seats(headers, variables, wanted, options, players)
        market = None
    else:
        layout = find_layout(headers, variables, wanted, options)
        market = find_market(headers, every, options)
    others = {name: headers.require(name, "the column's name") for name in extras}
    weight = None if options.weights is None else headers.require(options.weights, "`--weights`")
    cluster = None if options.cluster is None else headers.require(options.cluster, "`--cluster`")

    warnings: list[Diagnostic] = []
    positions = {layout.id, layout.time, weight, market, *layout.long.values(), *others.values()}
    positions.update([source.condition, layout.player, cluster])
    positions.update(*(by_period.values() for by_period in layout.wide.values()))
    unread = {text for k, text in enumerate(headers.folded) if k not in positions} - source.operands
    warnings += [
        Diagnostic(
            "hidden-column",
            f"{table.name} has a column `{v.name}`, which was not read, since the model makes it "
            "hidden. To use it, remove `hidden`.",
            [v.name],
        )
        for v in every
        if v.hidden and fold(v.name) in unread
    ]
    columns = table.load(sorted(k for k in positions if k is not None), warnings)
    columns = _without_blank_rows(table.name, columns, layout, warnings)
    if source.condition is not None:
        columns = _keep(
            columns, chosen_rows(columns[source.condition], str(options.where), warnings)
        )
    for column in columns.values():
        column.refuse_failures()

    next_names = move_names(variables)
    has_next = any(name in layout.long or name in layout.wide for name in next_names.values())
    timeline = None
    if players:
        seated = seat(table.name, layout, columns, has_next, horizon, options, players, warnings)
        keys = seated.keys
        timeline = seated.timeline
        named = seated.named
        columns = seated.columns
    elif layout.wide:
        keys, named, columns = _lengthen(table.name, layout, columns, has_next, variables)
    else:
        id_, time = (None if k is None else columns[k] for k in (layout.id, layout.time))
        keys = Keys(table.name, next(iter(columns.values())).rows, id_, time, has_next)
        named = {name: columns[k] for name, k in layout.long.items()}
    timeline = timeline or arrange(keys, horizon, options, warnings)
    order = timeline.order
    rows = keys.rows[timeline.order]

    codes = {}
    numbers = {}
    moves = {}
    exact = {}
    exact_moves = {}
    has_move = timeline.followed.copy()
    for variable in variables:
        name = variable.name
        if name not in named:
            continue
        alike = [named[key] for key in (name, next_names.get(name)) if key in named]
        read = read_variable(variable, alike, options.labels.get(name, {}), warnings)
        values, *stated = (cells[order] for cells in read)
        if variable.role == "trait":
            values = _constant(variable, values, timeline, table.name, rows)
        if not variable.domain.finite:
            numbers[name] = values
            continue
        codes[name] = values
        if variable.domain.is_grid and variable.role in ("state", "trait"):
            unrounded = read_unrounded(variable, alike, options.labels.get(name, {}))
            exact[name], *following = (cells[order] for cells in unrounded)
            if variable.market:
                numbers[name] = exact[name]
            if variable.role == "trait":
                exact[name] = _lasting(variable, exact[name], timeline, table.name, rows, options)
            else:
                exact_moves[name] = _next_values(exact[name], following, timeline)
        if variable.role == "state":
            moves[name] = np.where(timeline.followed, np.roll(values, -1), -1)
        for given in stated:
            known = given >= 0
            if (differs := known & (moves[name] >= 0) & (moves[name] != given)).any():
                message = (
                    f"{place(table.name, rows[differs])}: {verbatim(wanted[next_names[name]])} "
                    f"differs from `{name}` in the agent's next period, and was used for the move."
                )
                warnings.append(Diagnostic("next-differs", message, [name]))
            moves[name][known] = given[known]
            has_move |= known

    weights = None if weight is None else read_weights(columns[weight], warnings)[order]
    if weights is not None and not weights.any():
        raise DataError(f"{table.name}, column {verbatim(options.weights)}: every weight is 0.")
    further = {name: read_extra(columns[k], warnings)[order] for name, k in others.items()}
    clusters = None if cluster is None else read_clusters(columns[cluster], order, warnings)
    markets = None
    if players:
        markets = timeline.agent // players.count
    elif market is not None:
        markets = read_agents(columns[market], warnings, "market")[0][order]
    elif any(variable.market for variable in every):
        markets = np.zeros(len(rows), dtype=np.int32)
    panel = Panel(
        source=table.name,
        rows=rows,
        agent=timeline.agent,
        ids=timeline.ids,
        period=timeline.period,
        codes=codes,
        numbers=numbers,
        moves=moves,
        has_move=has_move,
        weights=weights,
        extras=further,
        warnings=tuple(warnings),
        market=markets,
        cluster=clusters,
        ordered=keys.time is not None or not has_next,
        exact=exact,
        exact_moves=exact_moves,
    )
    panel = settled(panel, variables, options.off_grid)
    check_markets(panel, variables, market is not None or players is not None)
    return shared_out(panel, variables) if players else panel


def wanted_in_panel(
    variables: Sequence[Variable],
    horizon: int | None,
    extras: Sequence[str],
    program: Program | None,
    players: Players | None = None,
) -> Wanted:
    """Return what a panel of these variables may have columns for."""
    seen = observed(variables)
    names = [*(variable.name for variable in seen), *move_names(seen).values()]
    owners = ["id", "player"] if players else ["id"]
    in_markets = any(variable.market for variable in variables) and not players
    keys = [*owners, "t", *(["market"] if in_markets else [])]
    across = players.variable.domain if players else None
    return Wanted(names, seen, keys, owners, extras, program, horizon, across)


def _without_blank_rows(
    source: str, columns: dict[int, Column], layout: Layout, warnings: list[Diagnostic]
) -> dict[int, Column]:
    filled = np.any([(column.index >= 0) | column.failed for column in columns.values()], axis=0)
    if not filled.any():
        raise DataError(f"{source} has no rows of data for the model.")
    if layout.id is None and layout.time is None:  # a blank row may be an observation
        blank = np.flatnonzero(~filled[: np.flatnonzero(filled)[-1]])
        if blank.size:
            rows = next(iter(columns.values())).rows[blank]
            message = f"{place(source, rows)}: left out, with no value for the model."
            warnings.append(Diagnostic("blank-rows", message))
    return _keep(columns, np.asarray(filled))


def _keep(columns: dict[int, Column], kept: Bools) -> dict[int, Column]:
    if kept.all():
        return columns
    rows = next(iter(columns.values())).rows[kept]
    return {k: column.take(kept, rows) for k, column in columns.items()}


def _lengthen(
    source: str,
    layout: Layout,
    columns: Mapping[int, Column],
    has_next: bool,
    variables: Sequence[Variable],
) -> tuple[Keys, dict[str, Column], dict[int, Column]]:
    """Turn a wide file into a long one: its keys, its variables, and its single columns."""
    periods = sorted({period for by_period in layout.wide.values() for period in by_period})
    first = next(iter(columns.values()))
    size = len(first.rows)
    rows = np.tile(first.rows, len(periods))
    cells = np.tile(np.arange(size), len(periods))
    named = {
        name: stack([columns[found[p]] if p in found else None for p in periods], rows)
        for name, found in layout.wide.items()
    }
    labels = [label for variable in variables for label in variable.domain.labels]
    filled = np.zeros(len(rows), dtype=bool)
    for column in named.values():
        is_label = np.isin(column.values, labels) if column.is_text else False
        filled |= column.spread(~column.missing | is_label, False)
    if not filled.any():
        raise DataError(f"{source} has no rows of data for the model.")

    by_period = {k for found in layout.wide.values() for k in found.values()}
    single = {k: column.take(cells, rows) for k, column in columns.items() if k not in by_period}
    titles = tuple(
        next(c.headers[k] for c in named.values() if c.headers[k]) for k in range(len(periods))
    )
    blocks = np.repeat(np.arange(len(periods), dtype=np.int32), size)
    time = Column(first.origin, titles, rows, blocks, np.array(periods))
    id_ = (
        Column(first.origin, ("",), rows, cells, first.rows)
        if layout.id is None
        else single[layout.id]
    )
    named |= {name: single[k] for name, k in layout.long.items()}
    return Keys(source, rows, id_, time, has_next, filled), named, single


def _next_values(values: Floats, stated: Sequence[Floats], timeline: Timeline) -> Floats:
    """Return each entry's value one period later: that of a `next_` column, or of the next row."""
    following = np.where(timeline.followed, np.roll(values, -1), np.nan)
    for given in stated:
        following = np.where(np.isnan(given), following, given)
    return following


def _lasting(
    trait: Variable,
    values: Floats,
    timeline: Timeline,
    source: str,
    rows: NDArray[Any],
    options: DataOptions,
) -> Floats:
    """Return a trait's values between grid points. If they are to be rounded, they may vary."""
    if options.off_grid == "nearest":
        return values
    return _constant(replace(trait, domain=REALS), values, timeline, source, rows)


def _constant(
    trait: Variable, values: NDArray[Any], timeline: Timeline, source: str, rows: NDArray[Any]
) -> NDArray[Any]:
    """Return a trait in every entry of each agent for whom some entry gives it."""
    empty = -1 if trait.domain.finite else np.nan
    given = np.flatnonzero(values >= 0 if trait.domain.finite else ~np.isnan(values))
    agent = timeline.agent[given]
    known = values[given]
    if (changes := np.flatnonzero((agent[1:] == agent[:-1]) & (known[1:] != known[:-1]))).size:
        first = changes[0]
        raise DataError(
            f"{place(source, rows[given[first : first + 2]])}: the trait `{trait.name}` changes "
            f"within id {verbatim(timeline.ids[agent[first]])}. Correct the data, or make it a "
            "`state`."
        )
    by_agent = np.full(len(timeline.ids), empty, dtype=values.dtype)
    by_agent[agent] = known
    return np.asarray(by_agent[timeline.agent])
