"""A statistic of a panel, real or simulated, and each row's influence on it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from ddclang.ir.check.functions import AT_A_LEVEL
from ddclang.ir.nodes import Expr, fresh_symbol, symbols, truth
from ddclang.ir.player_symbols import PlayerSymbols
from ddclang.ir.program import Program, Statistic
from ddclang.ir.scope import Scope
from ddclang.numerics.differences import central_difference
from ddclang.results.measures import Group
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.simulation.statistics.query import Aggregate, Query
from ddclang_numpy.simulation.statistics.tally import Tally, lorenz, quantile

_STEP = 1e-6  # of a difference in a statistic's formula, relative to an aggregate's size


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows in order of agent, and then of `step`: the periods since the agent's first row."""

    agent: Ints  # 0, 1, 2…
    step: Ints
    weight: Floats
    values: Mapping[Expr, Floats]
    present: Mapping[Expr, Bools]  # for the columns that have empty cells

    @cached_property
    def first(self) -> Bools:
        return np.asarray(np.diff(self.agent, prepend=-1) != 0)

    @cached_property
    def follows(self) -> Bools:
        return np.asarray(~self.first & (np.diff(self.step, prepend=0) == 1))

    def complete(self, query: Query, *exprs: Expr) -> Bools:
        """Mark the rows that have every cell that these need, in this period and earlier ones."""
        rows = np.ones(len(self.agent), dtype=bool)
        for symbol in frozenset().union(*map(symbols, exprs)):
            if symbol in query.lags:
                rows &= self.follows & np.roll(self.complete(query, query.lags[symbol]), 1)
            elif symbol in self.present:
                rows &= self.present[symbol]
        return rows

    def counted(self, query: Query) -> Bools:
        """Mark the rows that a statistic is taken over. One over agents has their first rows."""
        complete = self.complete(query, *query.exprs)
        return complete & self.first if query.over_agents else complete


def leaves(query: Query) -> frozenset[Expr]:
    """Return the symbols that the rows must have values for."""
    terms = [*query.exprs, *query.lags.values(), *(life.term for life in query.lives.values())]
    return frozenset().union(*map(symbols, terms)) - {*query.lags, *query.lives}


class RowQueries(dict[str, Query]):
    """Statistics by name, each as a function of one agent's rows.

    In a game, sums over players are written out, and a row gets columns for its rivals' values.
    `columns` are symbols of the data, besides the model's own, of which each player has one.
    """

    def __init__(
        self, program: Program, statistics: Iterable[Statistic], columns: Iterable[Expr] = ()
    ) -> None:
        self._players = 1
        self._origins: dict[Expr, tuple[Expr, int]] = {}  # of a rival's symbol: (own, seat)
        if program.players:
            seats = PlayerSymbols(program)
            self._players = seats.count
            columns = list(columns)
            for seat in range(1, seats.count):
                seats.symbols[seat] |= {symbol: fresh_symbol() for symbol in columns}
                self._origins |= {s: (own, seat) for own, s in seats.symbols[seat].items()}
            statistics = [statistic.rewritten(seats.at(0)) for statistic in statistics]
        super().__init__({statistic.name: Query(statistic) for statistic in statistics})

    def _leaves(self) -> frozenset[Expr]:
        return frozenset().union(*map(leaves, self.values()))

    def own_symbols(self) -> frozenset[Expr]:
        """Return the symbols whose values each agent's rows must hold."""
        origins = self._origins
        return frozenset(origins[s][0] if s in origins else s for s in self._leaves())

    def with_rivals(self, rows: Rows, market: Ints) -> Rows:
        """Add the rivals' columns. `market` is by agent, and a market's agents are in order."""
        wanted = self._leaves() & self._origins.keys()
        if not wanted:
            return rows
        lineups = np.lexsort((rows.agent, rows.step, market[rows.agent]))
        lineups = lineups.reshape(-1, self._players)  # (market and period, player)
        players = np.arange(self._players)
        values = dict(rows.values)
        present = dict(rows.present)
        for symbol in wanted:
            own, seat = self._origins[symbol]
            rivals_row = np.empty(len(rows.agent), dtype=np.intp)
            rivals_row[lineups] = lineups[:, np.where(players < seat, seat, seat - 1)]
            values[symbol] = rows.values[own][rivals_row]
            if own in rows.present:
                present[symbol] = rows.present[own][rivals_row]
        return replace(rows, values=values, present=present)


class Summarized:
    """`known` holds the parameters and tables. `discount` is what a row's payoff counts for."""

    def __init__(
        self, query: Query, rows: Rows, known: Mapping[Expr, Any], discount: Floats | None
    ) -> None:
        self.query = query
        self.known = known
        values = {**known, **rows.values}
        scope = Scope(values)
        shape = rows.agent.shape
        for symbol, term in query.lags.items():  # each comes after those that it uses
            values[symbol] = np.roll(np.broadcast_to(scope(term), shape), 1)
        for symbol, life in query.lives.items():
            each = scope(truth(life.term) if life.kind == "ever" else life.term)
            if life.kind == "lifetime":
                each = each * discount
            total = np.bincount(rows.agent, np.where(rows.complete(query, life.term), each, 0.0))
            values[symbol] = (np.sign(total) if life.kind == "ever" else total)[rows.agent]
        parts = [np.broadcast_to(scope(expr), shape) for expr in query.exprs]
        kept = rows.counted(query) & (parts[0] != 0) & (rows.weight > 0)
        self._parts = [part[kept] for part in parts]
        self.agent = rows.agent[kept]
        self.weight = rows.weight[kept]
        self._tally = Tally(query)
        self._tally.add(self._parts, self.weight)
        self.values = {key: float(x[0]) for key, x in self._tally.result(known).items()}

    @cached_property
    def _members(self) -> dict[Group, Ints]:
        if not len(self.agent):
            return {}
        places = self._tally.places(self._parts[1 : len(self.query.filters)])
        places = np.broadcast_to(places, self.agent.shape)
        parts = np.split(np.argsort(places, kind="stable"), np.cumsum(np.bincount(places))[:-1])
        return {key: parts[k] for key, k in self._tally.groups.items()}

    def members(self, group: Group) -> Ints:
        return self._members.get(group[: len(self.query.by)], np.zeros(0, dtype=np.intp))

    def influence(self, group: Group) -> Floats:
        """Return what each of the group's rows adds to the statistic's error.

        By the delta method, for a formula f of aggregates a_j with influence functions ψ_j, a row
        with the share s of the group's weight adds s · Σ_j (∂f/∂a_j) ψ_j.
        """
        rows = self.members(group)
        query = self.query
        if not len(rows):
            return np.zeros(0)
        share = self.weight[rows] / self.weight[rows].sum()
        columns = [part[rows] for part in self._parts[len(query.filters) :]]
        found = {s: _influence(a, columns, share, group) for s, a in query.aggregates.items()}
        at = {**self.known, **{s: value for s, (value, _) in found.items()}}

        def formula(symbol: Expr, value: float) -> Any:
            return Scope({**at, symbol: value})(query.formula)

        total = np.zeros(len(rows))
        for symbol, (value, own) in found.items():
            step = _STEP * (abs(value) or np.sqrt(share @ own**2))
            if step:
                total += central_difference(partial(formula, symbol), value, 1.0, step) * own
        return np.asarray(np.nan_to_num(share * total, posinf=0, neginf=0))

    def by_cluster(self, groups: Sequence[Group], cluster: Ints, size: int) -> Any:
        """Return the influences summed over each cluster of agents, with a column for a group."""
        owners = [cluster[self.agent[self.members(group)]] for group in groups]
        columns = np.repeat(np.arange(len(groups)), list(map(len, owners)))
        entries = np.concatenate([self.influence(group) for group in groups])
        return sparse.csr_array((entries, (np.concatenate(owners), columns)), (size, len(groups)))


def _influence(
    aggregate: Aggregate, columns: Sequence[Floats], share: Floats, group: Group
) -> tuple[float, Floats]:
    """Return an aggregate's value and its influence function. With dx = x - mean(x), those are

    mean: dx        cov: dx dy - σ_xy        sd: (dx² - σ_x²) / (2 σ_x)
    corr: dx dy / (σ_x σ_y) - ρ (dx² / σ_x² + dy² / σ_y²) / 2
    """
    x = columns[aggregate.columns[0]]
    y = columns[aggregate.columns[-1]]
    if aggregate.kind in AT_A_LEVEL:
        p = group[-1] if isinstance(aggregate.level, tuple) else aggregate.level
        return _ranked(aggregate.kind, x, share, p)
    dx = _centred(x, share)
    dy = _centred(y, share)
    if aggregate.kind == "mean":
        return float(share @ x), dx
    xx = share @ dx**2
    xy = share @ (dx * dy)
    yy = share @ dy**2
    if aggregate.kind == "sd":
        return float(np.sqrt(xx)), np.nan_to_num((dx**2 - xx) / (2 * np.sqrt(xx)))
    if aggregate.kind == "corr":
        rho = xy / np.sqrt(xx * yy)
        return float(rho), dx * dy / np.sqrt(xx * yy) - rho / 2 * (dx**2 / xx + dy**2 / yy)
    return float(xy), dx * dy - xy


def _centred(x: Floats, share: Floats) -> Floats:
    """A constant gives zeros, and not rounding errors."""
    return x - share @ x if np.ptp(x) > 0 else np.zeros(len(x))


def _ranked(kind: str, x: Floats, share: Floats, p: float) -> tuple[float, Floats]:
    """Return the same at the level p, where the quantile function Q has the value q.

    quantile: Q'(p) (F(q) - 1{x ≤ q})        Lorenz curve L: (min(x - q, 0) + p q - L x) / mean(x)
    """
    order = np.argsort(x)
    width = min(p, 1 - p) * len(x) ** -0.2  # over which the quantile function's slope is taken
    low, q, high = quantile(x[order], share[order], np.array([p - width, p, p + width]))
    if kind == "quantile":
        slope = (high - low) / (2 * width) if width else 0.0
        return float(q), slope * (share @ (x <= q) - (x <= q))
    held = float(lorenz(x[order], share[order], np.array([p]))[0])
    return held, (np.minimum(x - q, 0) + p * q - held * x) / (share @ x)
