"""Simulated markets as the columns of a panel."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddclang.estimation.likelihood.cells import count_cells
from ddclang.ir.game import state_count, why_apart
from ddclang.ir.program import Program
from ddclang.limits import raise_with
from ddclang.problem.agents import for_traits
from ddclang.runtime.progress import track
from ddclang.typing import Floats, Ints
from ddclang_numpy.games.played import Played
from ddclang_numpy.games.starts import Starts
from ddclang_numpy.simulation.panels import as_column, wanted_columns
from ddclang_numpy.simulation.paths import inside
from ddclang_numpy.simulation.starts import stated_values

Columns = dict[str, NDArray[Any]]

_STATES_AT_ONCE = 2000


def market_columns(
    played: Played,
    markets: int,
    periods: int,
    seed: Any,
    latent: bool,
    combination: Ints | None = None,
) -> Columns:
    """Return the columns, with the rows in order of market, period and player.

    In a batch of games, `combination` says which each market plays.
    """
    view = played.game.view
    generator = np.random.default_rng(seed)
    wanted = wanted_columns(view.base, latent, ("id", "t"))
    if batch := view.base.batch:
        traits = [(trait.name, trait, expr) for trait, expr in batch.exprs.items()]
        wanted = [*traits, *(column for column in wanted if column[1] is not batch.variable)]
    lineup = Starts(played).draw(markets, generator, combination)
    rounds = played.rounds(lineup, periods, generator)
    found = [[now(expr).reshape(now.shape) for _, _, expr in wanted] for now in rounds]
    market, t, player = np.indices((markets, len(found), view.players.count)).reshape(3, -1)
    columns = {"id": market + 1, "t": t + 1, "player": view.players.variable.domain.column(player)}
    for (name, variable, _), parts in zip(wanted, zip(*found, strict=True), strict=True):
        while name in columns:  # each `first(…)` has the same name
            name += "_"
        columns[name] = as_column(np.transpose(parts, (2, 0, 1)).ravel(), variable.domain)
    return columns


def drawn_traits(
    program: Program, markets: int, generator: np.random.Generator
) -> dict[str, Floats]:
    """Draw the traits that each market's players share, from their `initial` lines."""
    started = {move.state for move in program.initials}
    for trait in (trait for trait in program.covariates if trait not in started):
        raise trait.span.error(
            f"nothing says what values of `{trait.name}` the markets have",
            f"add a line such as `initial {trait.name} ~ normal(0, 1)`",
        )
    common = [trait for trait in program.observed_traits if trait.market]
    return stated_values(program, {}, lambda _: inside(generator.random(markets)), common)


def distinct_markets(
    program: Program,
    traits: Mapping[str, Floats],
    solve: Callable[[Program], Played],
    periods: int,
    generator: np.random.Generator,
    latent: bool,
) -> Columns:
    """Return the columns of markets with these `traits`. A few games are solved at a time."""
    columns = list(traits.values())
    games = count_cells(columns, np.ones(len(columns[0]), dtype=bool), None)
    states = state_count(program, counted=not why_apart(program)) * (program.horizon or 1)
    if (total := len(games) * states) > (limit := program.limits.max_states):
        raise program.covariates[0].span.error(
            f"{len(games):,} distinct markets have {total:,} states, past the limit of {limit:,}",
            f"ask for fewer with `--agents`, or {raise_with('max_states')}",
        )
    size = max(_STATES_AT_ONCE // states, 1)
    part_of, combination = np.divmod(games.of_row, size)
    parts = []
    for k in track(range(count := math.ceil(len(games) / size)), count, "Solving the markets"):
        examples = games.example[k * size : (k + 1) * size]
        played = solve(for_traits(program, {name: x[examples] for name, x in traits.items()}))
        own = np.flatnonzero(part_of == k)
        part = market_columns(played, len(own), periods, generator, latent, combination[own])
        parts.append({**part, "id": own[part["id"] - 1] + 1})
    order = np.argsort(np.concatenate([part["id"] for part in parts]), kind="stable")
    return {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}
