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
from ddclang_numpy.demand.attributes import simulate_products
from ddclang_numpy.demand.shares.beliefs import FEWEST_PERIODS
from ddclang_numpy.demand.shares.market import Consumers, sales
from ddclang_numpy.demand.shares.needs import invertible
from ddclang_numpy.demand.shares.primitives import Bindings, Demand, MarketData
from ddclang_numpy.demand.shares.share_inversion import MOST_SWEEPS, MarketSolution
from ddclang_numpy.simulation.clipping import MUCH_CLIPPED

ONE_PERIOD = Diagnostic(
    "one-period-values", "no choice bears on the future, so the values are of one period alone"
)


@dataclass(frozen=True, eq=False)
class History:
    markets: Sequence[MarketData]
    bindings: Bindings
    consumers: Consumers
    solutions: Sequence[MarketSolution]

    @property
    def converged(self) -> bool:
        return all(each.converged for each in self.solutions)

    @property
    def residual(self) -> float:
        return max(each.residual for each in self.solutions)

    @property
    def sweeps(self) -> int:
        return max(each.sweeps for each in self.solutions)

    def require_converged(self) -> None:
        if not self.converged:
            error = self.markets[0].demand.offer.state.span.error(
                f"no beliefs were found that agree with the values they produce: after "
                f"{self.sweeps:,} sweeps they still differ by {self.residual:.1e}",
                "try a lower discount factor, more periods, or a grid with fixed ends",
            )
            raise NotSolved(error.diagnostics)

    def clipped(self) -> dict[Variable, float]:
        """Return the share of purchases that lead past the ends of each grid."""
        demand = self.markets[0].demand
        pairs = list(zip(self.markets, self.solutions, strict=True))
        purchases = np.hstack([sales(found.choices).purchases for found in self.solutions])

        def share(state: Variable) -> float:
            past = [
                market.clipped(self.bindings, each.guess.hidden, state) for market, each in pairs
            ]
            return float((purchases * np.hstack(past)).sum() / purchases.sum())

        if not demand.products.lasting:
            return {}
        return {state: share(state) for state in demand.own if state.domain.is_grid}

    def warnings(self) -> Iterator[Diagnostic]:
        """Say where a grid is too short."""
        demand = self.markets[0].demand
        for state, share in self.clipped().items():
            if share > MUCH_CLIPPED:
                yield Diagnostic(
                    "grid-clips",
                    f"{share:.0%} of purchases lead past the ends of `{state.name}`, "
                    f"{state.domain}, and are clipped: widen its grid",
                    [state.name],
                )
        weights = self.consumers.start.sum(axis=1)
        discount = self.consumers.discount
        outside = [
            weights @ found.beliefs.off_grid(found.guess.inclusive, discount)
            for found in self.solutions
            if found.beliefs
        ]
        share = float(np.mean(outside)) if outside else 0.0
        if share > MUCH_CLIPPED:
            yield Diagnostic(
                "grid-clips",
                f"consumers expect `{demand.offer.state.name}` to be past the ends of its grid for "
                f"{share:.0%} of their discounted future, where it is clipped: give it wider ones, "
                "with `grid(lo, hi, n)`",
                [demand.offer.state.name],
            )


def open_markets(demand: Demand, product_data: ProductData, look_ahead: bool) -> list[MarketData]:
    """Return the markets, if their periods can be followed and beliefs fitted to them."""
    markets = demand.markets(product_data)
    if not markets:
        raise DataError("no product is on sale in any period. Check the attributes, and `where`.")
    for market in () if demand.unchanging else markets:
        period = market.places[:, 1]
        periods = np.unique(period)
        gaps = np.diff(periods) > 1
        if gaps.any():
            before = product_data.place(*market.places[period == periods[np.argmax(gaps)]].T)
            raise DataError(
                f"{before}: this market has nothing on sale in the next period. Consumers are "
                "followed through every period: fill it in, or check `--time` and `--period`."
            )
        if look_ahead and len(periods) < FEWEST_PERIODS:
            raise DataError(
                f"{product_data.place(*market.places.T)}: this market has "
                f"{counted(len(periods), 'periods')}, and beliefs are fitted to {FEWEST_PERIODS} "
                "or more. Give more, or set the discount factor to 0."
            )
    return markets


def own_products(demand: Demand, seed: Any = 0) -> ProductData:
    """Return the data that the model was given, or else one simulated market."""
    return ProductData.kept_by(demand.program) or simulate_products(
        demand.program, 1, PERIODS, seed
    )


def _known_hidden(market: MarketData) -> Floats:
    """Return the hidden attribute where it was simulated, and otherwise 0."""
    names = [v.name for v in market.demand.products.hidden if v.name in market.product_data.values]
    return market.column(names[0]) if names else np.zeros(len(market.places))


def prepared(demand: Demand, product_data: ProductData) -> History:
    """Return the markets, checked and not yet solved."""
    bindings = demand.bindings()
    consumers = demand.consumers(bindings)
    markets = open_markets(demand, product_data, consumers.look_ahead)
    for market in markets:
        market.check(bindings, _known_hidden(market))
    return History(markets, bindings, consumers, ())


def history(demand: Demand, product_data: ProductData, limit: int = MOST_SWEEPS) -> History:
    """Where the data have shares, the hidden attribute is what matches them."""
    ready = prepared(demand, product_data)
    solutions = []
    matched = SHARE in product_data.values and bool(demand.products.hidden)
    fault = invertible(demand.structure) if matched else None
    if fault:
        raise ModelError([fault])
    for market in ready.markets:
        solver = market.solver(ready.consumers, ready.bindings)
        if matched:
            solutions.append(solver.invert(market.column(SHARE), limit=limit))
        else:
            solutions.append(solver.solve(_known_hidden(market), limit=limit))
    return History(ready.markets, ready.bindings, ready.consumers, solutions)
