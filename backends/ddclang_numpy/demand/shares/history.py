"""The markets solved at a model's own values: on its data, or on simulated attributes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddclang.data.layouts.shares import SHARE
from ddclang.data.product_data import ProductData
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, ModelError, NotSolved, counted
from ddclang.ir.variables import Variable
from ddclang.options import PERIODS
from ddclang.typing import Floats
from ddclang_numpy.demand.attributes import simulate_shelf
from ddclang_numpy.demand.shares.beliefs import FEWEST_PERIODS
from ddclang_numpy.demand.shares.market import Consumers, sales
from ddclang_numpy.demand.shares.needs import invertible
from ddclang_numpy.demand.shares.primitives import Bindings, Demand, MarketData
from ddclang_numpy.demand.shares.share_inversion import MOST_SWEEPS, MarketSolution
from ddclang_numpy.simulation.distributions import MUCH_CLIPPED

ONE_PERIOD = Diagnostic(
    "one-period-values", "no choice bears on the future, so the values are of one period alone"
)


@dataclass(frozen=True, eq=False)
class History:
    stalls: Sequence[MarketData]
    bindings: Bindings
    consumers: Consumers
    settled: Sequence[MarketSolution]

    @property
    def converged(self) -> bool:
        return all(each.converged for each in self.settled)

    @property
    def residual(self) -> float:
        return max(each.residual for each in self.settled)

    @property
    def sweeps(self) -> int:
        return max(each.sweeps for each in self.settled)

    def require_converged(self) -> None:
        if not self.converged:
            error = self.stalls[0].demand.offer.state.span.error(
                f"no beliefs were found that agree with the values they produce: after "
                f"{self.sweeps:,} sweeps they still differ by {self.residual:.1e}",
                "try a lower discount factor, more periods, or a grid with fixed ends",
            )
            raise NotSolved(error.diagnostics)

    def clipped(self) -> dict[Variable, float]:
        """Return the share of purchases that lead past the ends of each grid."""
        demand = self.stalls[0].demand
        pairs = list(zip(self.stalls, self.settled, strict=True))
        purchases = np.hstack([sales(found.choices).purchases for found in self.settled])

        def share(state: Variable) -> float:
            past = [stall.clipped(self.bindings, each.guess.hidden, state) for stall, each in pairs]
            return float((purchases * np.hstack(past)).sum() / purchases.sum())

        if not demand.products.lasting:
            return {}
        return {state: share(state) for state in demand.own if state.domain.is_grid}

    def warnings(self) -> Iterator[Diagnostic]:
        """Say where a grid is too short."""
        demand = self.stalls[0].demand
        for state, share in self.clipped().items():
            if share > MUCH_CLIPPED:
                yield Diagnostic(
                    "clipped",
                    f"{share:.0%} of purchases lead past the ends of `{state.name}`, "
                    f"{state.domain}, and are clipped: widen its grid",
                    [state.name],
                )
        weights = self.consumers.start.sum(axis=1)
        discount = self.consumers.discount
        outside = [
            weights @ found.beliefs.off_grid(found.guess.inclusive, discount)
            for found in self.settled
            if found.beliefs
        ]
        share = float(np.mean(outside)) if outside else 0.0
        if share > MUCH_CLIPPED:
            yield Diagnostic(
                "clipped",
                f"consumers expect `{demand.offer.state.name}` to be past the ends of its grid for "
                f"{share:.0%} of their discounted future, where it is clipped: give it wider ones, "
                "with `grid(lo, hi, n)`",
                [demand.offer.state.name],
            )


def open_stalls(demand: Demand, shelf: ProductData, look_ahead: bool) -> list[MarketData]:
    """Return the stalls, if their periods can be followed and beliefs fitted to them."""
    stalls = demand.stalls(shelf)
    if not stalls:
        raise DataError("no product is on sale in any period. Check the attributes, and `where`.")
    for stall in () if demand.unchanging else stalls:
        period = stall.places[:, 1]
        periods = np.unique(period)
        gaps = np.diff(periods) > 1
        if gaps.any():
            before = shelf.place(*stall.places[period == periods[np.argmax(gaps)]].T)
            raise DataError(
                f"{before}: this market has nothing on sale in the next period. Consumers are "
                "followed through every period: fill it in, or check `--time` and `--period`."
            )
        if look_ahead and len(periods) < FEWEST_PERIODS:
            raise DataError(
                f"{shelf.place(*stall.places.T)}: this market has "
                f"{counted(len(periods), 'periods')}, and beliefs are fitted to {FEWEST_PERIODS} "
                "or more. Give more, or set the discount factor to 0."
            )
    return stalls


def own_shelf(demand: Demand, seed: Any = 0) -> ProductData:
    """Return the data that the model was given, or else one simulated market."""
    return ProductData.kept_by(demand.program) or simulate_shelf(demand.program, 1, PERIODS, seed)


def _known_hidden(stall: MarketData) -> Floats:
    """Return the hidden attribute where it was simulated, and otherwise 0."""
    names = [v.name for v in stall.demand.products.hidden if v.name in stall.shelf.values]
    return stall.column(names[0]) if names else np.zeros(len(stall.places))


def prepared(demand: Demand, shelf: ProductData) -> History:
    """Return the markets, checked and not yet solved."""
    bindings = demand.bindings()
    consumers = demand.consumers(bindings)
    stalls = open_stalls(demand, shelf, consumers.look_ahead)
    for stall in stalls:
        stall.check(bindings, _known_hidden(stall))
    return History(stalls, bindings, consumers, ())


def history(demand: Demand, shelf: ProductData, limit: int = MOST_SWEEPS) -> History:
    """Where the shelf has shares, the hidden attribute is what matches them."""
    ready = prepared(demand, shelf)
    settled = []
    matched = SHARE in shelf.values and bool(demand.products.hidden)
    fault = invertible(demand.structure) if matched else None
    if fault:
        raise ModelError([fault])
    for stall in ready.stalls:
        market = stall.market(ready.consumers, ready.bindings)
        if matched:
            settled.append(market.invert(stall.column(SHARE), limit=limit))
        else:
            settled.append(market.solve(_known_hidden(stall), limit=limit))
    return History(ready.stalls, ready.bindings, ready.consumers, settled)
