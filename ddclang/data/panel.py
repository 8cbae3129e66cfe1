"""Data that have been checked against a model."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ddclang.data.places import place
from ddclang.data.product_data import ProductData
from ddclang.ir.program import COMBINATION
from ddclang.typing import Bools, Floats


@dataclass(frozen=True)
class Panel:
    """One entry for each agent and period, sorted by agent and then by period.

    A variable with a finite domain is held in `codes`, as positions in that domain with -1 for
    an empty cell. Any other is held in `numbers`, with NaN, and so is a market's state on a grid,
    unrounded. A noise appears only if the data have a column for it. Positions come in the
    narrowest integer type that holds them, so widen them before doing arithmetic.

    A value between a grid's points has the nearest point's position. The states and traits that
    have such values are in `exact` too, and their next values in `exact_moves`.
    """

    source: str  # the file's name, for messages
    rows: NDArray[Any]  # where each entry is in the source, for `place`
    agent: NDArray[Any]  # 0, 1, 2…
    ids: NDArray[Any]  # each agent's id as the data give it
    period: NDArray[Any]  # with a horizon, the model's `t`; otherwise consecutive ones differ by 1
    codes: Mapping[str, NDArray[Any]]
    numbers: Mapping[str, Floats]
    moves: Mapping[str, NDArray[Any]]  # each state's position one period later, or -1
    has_move: NDArray[Any]  # whether the data hold the next period: a row, or a `next_` column
    weights: Floats | None = None  # frequency weights
    extras: Mapping[str, Floats] = field(default_factory=dict)  # other columns that were asked for
    warnings: tuple[str, ...] = ()
    market: NDArray[Any] | None = None  # 0, 1, 2…, if the model has markets
    ordered: bool = True  # whether an agent's entries are known to be in the order of time
    product_data: ProductData | None = None  # what was on sale, in a model with products
    exact: Mapping[str, Floats] = field(default_factory=dict)
    exact_moves: Mapping[str, Floats] = field(default_factory=dict)
    cluster: NDArray[Any] | None = None  # 0, 1, 2…, if `--cluster` names a column
    must_be_exact: bool = False  # whether `--off-grid exact` forbids rounding those values

    def __len__(self) -> int:
        return len(self.agent)

    @property
    def agents(self) -> int:
        return len(self.ids)

    @property
    def clusters(self) -> int:
        """How many groups clustered standard errors sum over: by default, the agents."""
        return self.agents if self.cluster is None else len(np.unique(self.cluster))

    @cached_property
    def market_period(self) -> NDArray[Any]:
        """Each entry's pair of market and period, numbered in that order."""
        period = np.unique(self.period, return_inverse=True)[1]
        market = 0 if self.market is None else self.market.astype(np.int64)
        return np.unique(market * len(self) + period, return_inverse=True)[1]

    @cached_property
    def lineups(self) -> NDArray[Any]:
        """In a game, the entries by (market and period, player).

        Every player has an entry in each of its market's periods, if only of empty cells, and
        an agent is a player in one market: number `market * players + place`.
        """
        assert self.market is not None
        count = self.agents // (int(self.market.max()) + 1)
        return np.argsort(self.market_period, kind="stable").reshape(-1, count)

    def once_in_each_market(self, entries: Bools) -> Bools:
        """Keep one marked entry of each market and period. The agents take turns."""
        marked = np.flatnonzero(entries)
        marked = marked[np.argsort(self.market_period[marked], kind="stable")]
        _, first, size = np.unique(
            self.market_period[marked], return_index=True, return_counts=True
        )
        kept = np.zeros(len(self), dtype=bool)
        kept[marked[first + np.arange(len(first)) % size]] = True
        return kept

    def place(self, entries: ArrayLike) -> str:
        """Say where entries, given by position or by a mask, are in the source."""
        chosen = np.asarray(entries)
        return place(self.source, self.rows[chosen if chosen.dtype == bool else chosen.astype(int)])

    def with_columns(
        self, change: Callable[[Mapping[str, NDArray[Any]]], Mapping[str, NDArray[Any]]]
    ) -> Panel:
        """Return the panel with the same change to each group of the variables' columns."""
        return replace(
            self,
            codes=change(self.codes),
            numbers=change(self.numbers),
            moves=change(self.moves),
            exact=change(self.exact),
            exact_moves=change(self.exact_moves),
        )

    def take_agents(self, agent_positions: ArrayLike) -> Panel:
        """Return the panel of these agents. One that is named twice becomes two agents."""
        chosen = np.asarray(agent_positions, dtype=np.intp)
        all_sizes = np.bincount(self.agent, minlength=self.agents)
        sizes = all_sizes[chosen]
        shifts = np.cumsum(all_sizes)[chosen] - np.cumsum(sizes)
        entries = np.arange(sizes.sum()) + np.repeat(shifts, sizes)
        agent = np.repeat(np.arange(len(chosen), dtype=self.agent.dtype), sizes)
        return replace(self.take(entries), agent=agent, ids=self.ids[chosen])

    def take(self, entries: NDArray[Any]) -> Panel:
        """Return these entries. Agents keep their numbers, and entries their moves."""

        def taken(arrays: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
            return {name: array[entries] for name, array in arrays.items()}

        return replace(
            self,
            rows=self.rows[entries],
            agent=self.agent[entries],
            period=self.period[entries],
            codes=taken(self.codes),
            numbers=taken(self.numbers),
            moves=taken(self.moves),
            has_move=self.has_move[entries],
            weights=None if self.weights is None else self.weights[entries],
            extras=taken(self.extras),
            exact=taken(self.exact),
            exact_moves=taken(self.exact_moves),
            market=None if self.market is None else self.market[entries],
            cluster=None if self.cluster is None else self.cluster[entries],
        )

    @cached_property
    def checksum(self) -> str:
        """SHA-256 of the content. The file's format and the spelling of its ids play no part."""
        arrays = {"agent": self.agent, "period": self.period, "has_move": self.has_move}
        if self.weights is not None:
            arrays["weights"] = self.weights
        if self.market is not None:
            arrays["market"] = self.market
        if self.cluster is not None:
            arrays["cluster"] = self.cluster
        for group in ("codes", "numbers", "moves", "extras", "exact", "exact_moves"):
            arrays |= {f"{group}.{name}": array for name, array in getattr(self, group).items()}
        arrays.pop(f"codes.{COMBINATION}", None)  # which follows from the traits
        arrays |= self.product_data.as_tables() if self.product_data else {}
        digest = hashlib.sha256()
        for name, array in sorted(arrays.items()):
            digest.update(f"{name}:{len(array)}:".encode())
            if array.dtype.kind == "f":  # NaN and zero each have more than one bit pattern
                digest.update(np.where(np.isnan(array), np.nan, array + 0.0).astype("<f8").data)
            else:
                digest.update(array.astype("<i8").data)
        return digest.hexdigest()


def narrowest(size: int) -> np.dtype[Any]:
    """Return the smallest integer type that holds -1 to `size`."""
    return np.min_scalar_type(-size - 1)
