"""A game's data: a row for each market, period and player, or a column for each player."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ddclang.data.column import Column, as_text, stack
from ddclang.data.layouts.agents import read_agents
from ddclang.data.layouts.headers import REQUIRED, Headers, Layout, key_columns, move_names
from ddclang.data.layouts.timeline import Keys, Timeline, arrange
from ddclang.data.panel import Panel
from ddclang.data.places import place
from ddclang.data.values import read_variable
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, OptionError, counted, listing
from ddclang.flags import verbatim
from ddclang.ir.program import Players
from ddclang.ir.variables import Variable
from ddclang.options import DataOptions
from ddclang.text.spelling import fold
from ddclang.typing import Ints


def find_seats(
    headers: Headers,
    variables: Sequence[Variable],
    wanted: dict[str, str],
    options: DataOptions,
    players: Players,
) -> Layout:
    """Return a layout whose `wide` columns are keyed by the player's place, from 0."""
    if options.market is not None:
        raise OptionError("in a game `--id` names the market's column: use it, not `--market`")
    common = [v for v in variables if v.market]
    shared = {v.name for v in common} | set(move_names(common).values())
    long = {name: k for name, header in wanted.items() if (k := headers.find(header)) is not None}
    wide: dict[str, dict[int, int]] = {}
    if options.player is not None:
        player: int | None = headers.require(str(options.player), "`--player`")
    elif (player := headers.find("player")) is None:
        own = [name for name in wanted if name not in shared]
        wide = {
            name: found for name in own if (found := _by_player(headers, wanted[name], players))
        }
        if players.count > 1 and (single := [n for n in own if n in long and n not in wide]):
            header = wanted[single[0]]
            raise DataError(
                f"{headers.table.name} has one column {verbatim(header)} and no column `player`. "
                f"Name the players' column with `--player`, or give each its own: `{header}1`, "
                f"`{header}2`…"
            )
        long = {name: k for name, k in long.items() if name not in wide}
    needed = dict.fromkeys([*(v.name for v in variables if v.role in REQUIRED), *options.columns])
    if absent := [name for name in needed if name not in long and name not in wide]:
        name = absent[0]
        fix = f"Say which one holds `{name}` with `--column {name}=COL`."
        if player is None and name not in shared:
            fix = f"If each player has one, `COL1`, `COL2`…, add `--column {name}=COL`."
        raise headers.absent([wanted[name] for name in absent], fix)
    return Layout(*key_columns(headers, wanted, options), long, wide, player)


def _by_player(headers: Headers, prefix: str, players: Players) -> dict[int, int]:
    """Return the columns `x1`, `x2`… or `x_sams`, `x_costco`…, if there are any."""
    table = headers.table
    labels = players.variable.domain.labels
    for suffixes in filter(None, [labels, [str(k + 1) for k in range(players.count)]]):
        found: dict[int, int] = {}
        if suffixes is labels:
            for seat, label in enumerate(labels):
                spelled = (headers.find(f"{prefix}{gap}{label}") for gap in ("_", "", ".", " "))
                found.update((seat, k) for k in spelled if k is not None)
        else:
            found = {number - 1: k for number, k in headers.by_period(prefix).items()}
        if found and set(found) != set(range(players.count)):
            stem = prefix + ("_" if suffixes is labels else "")
            raise DataError(
                f"{table.name} has {listing(table.headers[k] for k in found.values())}, and the "
                f"game's {players.count} players need {listing(stem + s for s in suffixes)}. Check "
                "`players`, or add an empty column for a player who is never seen."
            )
        if found:
            return found
    return {}


@dataclass(frozen=True)
class Seated:
    """The cells of each player in turn, with an empty one where the data lack a player."""

    keys: Keys
    timeline: Timeline
    named: dict[str, Column]
    columns: dict[int, Column]


def seat(
    source: str,
    layout: Layout,
    columns: Mapping[int, Column],
    has_next: bool,
    horizon: int | None,
    options: DataOptions,
    players: Players,
    warnings: list[Diagnostic],
) -> Seated:
    count = players.count
    given = next(iter(columns.values())).rows
    id_, time = (None if k is None else columns[k] for k in (layout.id, layout.time))
    if layout.player is None:
        cells = np.tile(np.arange(len(given)), (count, 1))
    else:
        cells = _cells(source, id_, time, columns[layout.player], options, players)
    example = cells.max(axis=0)  # a row of each market and period
    id_, time = (c and c.take(example, given[example]) for c in (id_, time))
    markets = arrange(Keys(source, given[example], id_, time, has_next), horizon, options, warnings)
    filled = np.where(cells < 0, example, cells).ravel()
    rows = given[filled]
    if (lacking := (cells < 0).any(axis=0)).any():
        message = (
            f"{counted(lacking.sum(), 'periods of a market', 'lacks', 'lack')} a row for some of "
            f"the {count} players (beside {place(source, given[example[lacking]])}). Those count "
            "as empty cells: give a player who is out of the market a row too"
        )
        warnings.append(Diagnostic("missing-players", message))
    padded = {k: column.take(filled, rows) for k, column in columns.items()}
    named = {
        name: replace(padded[k], index=np.where(cells.ravel() < 0, -1, padded[k].index))
        for name, k in layout.long.items()
    }
    for name, found in layout.wide.items():
        named[name] = stack([columns[found[k]] for k in range(count)], rows)
    return Seated(Keys(source, rows, id_, time, has_next), _for_each(markets, count), named, padded)


def _for_each(markets: Timeline, count: int) -> Timeline:
    """Turn the markets' timeline into the players'."""
    size = len(markets.agent)
    agent = (markets.agent.astype(np.int32) * count + np.arange(count)[:, None]).ravel()
    entries = np.argsort(agent, kind="stable")
    cells = (np.arange(size)[markets.order] + size * np.arange(count)[:, None]).ravel()
    period, followed = (np.tile(x, count)[entries] for x in (markets.period, markets.followed))
    return Timeline(cells[entries], agent[entries], np.repeat(markets.ids, count), period, followed)


def _cells(
    source: str,
    id_: Column | None,
    time: Column | None,
    player: Column,
    options: DataOptions,
    players: Players,
) -> Ints:
    """Return the row of each (player, market and period), or -1."""
    if id_ is None and time is None:
        raise DataError(
            f"{source} has no id or time column, so nothing says which rows are one market's "
            "players. Name the markets' column with `--id`, and the periods' with `--time`."
        )
    market = np.zeros(len(player.rows), np.intp) if id_ is None else read_agents(id_, [])[0]
    seats = _places(player, market, options, players)
    if time is None:  # a player's rows follow each other in time
        when = pd.Series(seats).groupby([market, seats]).cumcount().to_numpy()
    else:
        time.refuse_empty(time.missing, "period")
        when = time.spread(pd.factorize(time.values)[0], -1)
    group = pd.factorize(market.astype(np.int64) * (int(when.max()) + 1) + when)[0]
    cells = np.full((players.count, group.max() + 1), -1)
    cells[seats, group] = own = np.arange(len(group))
    if (repeats := np.flatnonzero(cells[seats, group] != own)).size:
        first = repeats[0]
        both = player.rows[[first, cells[seats[first], group[first]]]]
        name = as_text(player.values[player.index[first]])
        raise DataError(
            f"{place(source, both)}: both are player `{name}` in one market and period. Keep one "
            "row for each, or check `--id`, which names the market, `--time` and `--player`."
        )
    return cells


def _places(column: Column, market: NDArray[Any], options: DataOptions, players: Players) -> Ints:
    """Return each row's player, from 0. Symmetric players may go by any names."""
    variable = players.variable
    column = column.compact()
    column.refuse_empty(column.missing, "player")
    recode = options.labels.get(variable.name, {})
    numbered = np.isin(column.numbers, np.arange(1, players.count + 1)).all()
    if numbered and not recode:
        return np.asarray(column.spread(column.numbers.astype(np.intp) - 1, -1))
    known = {fold(word) for word in column.words} <= set(map(fold, variable.domain.labels))
    if recode or known or not players.symmetric:
        return read_variable(variable, [column], recode, [])[0].astype(np.intp)
    names = pd.Series(read_agents(column, [], "player")[0])
    seats = names.groupby(market).rank(method="dense").to_numpy().astype(np.intp) - 1
    if (beyond := np.flatnonzero(seats >= players.count)).size:
        raise DataError(
            f"{column.place(beyond)}: this market has more than the game's {players.count} "
            f"players. Number its places from 1 to {players.count}, with a newcomer in the place "
            "of one who has left, or raise `players`."
        )
    return np.asarray(seats)


def shared_out(panel: Panel, variables: Sequence[Variable]) -> Panel:
    """Give all of a market's players what any of their rows shows of the market."""
    entries = panel.lineups

    def filled(arrays: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
        found = dict(arrays)
        for name in (v.name for v in variables if v.market and v.name in arrays):
            found[name] = arrays[name].copy()
            found[name][entries] = np.fmax.reduce(arrays[name][entries], axis=1)[:, None]
        return found

    if panel.weights is not None and (odd := np.ptp(panel.weights[entries], axis=1) > 0).any():
        raise DataError(
            f"{panel.place(entries[np.argmax(odd)])}: the players of one market and period have "
            "different weights. They count together: give them one, the number of such markets."
        )
    has_move = panel.has_move.copy()
    has_move[entries] = panel.has_move[entries].any(axis=1, keepdims=True)
    return replace(panel.with_columns(filled), has_move=has_move)
