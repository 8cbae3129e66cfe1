"""A model's statistics over the consumers and periods of its markets. All are exact.

With m[i, h, t] the mass of type i that opens period t with holding h, the mass that takes an
action a which buys nothing, and the mass that buys the product j, are

    m[i, h, t] P(a | i, h, t)        and        m[i, h, t] P(buy | i, h, t) P(j | i, t).

A statistic weighs these cases by their masses, over all markets and periods.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddclang.data.layouts.shares import SHARE
from ddclang.data.product_data import ProductData
from ddclang.diagnostics import Diagnostic
from ddclang.errors import OptionError
from ddclang.ir.nodes import Expr, symbols
from ddclang.ir.program import Program
from ddclang.ir.scope import Scope
from ddclang.ir.variables import Variable
from ddclang.results.measures import Measures, Sampling, Start
from ddclang.typing import Floats
from ddclang_numpy.demand.shares.history import ONE_PERIOD, History, history, own_products
from ddclang_numpy.demand.shares.market import sales
from ddclang_numpy.demand.shares.primitives import Demand, MarketData
from ddclang_numpy.demand.shares.share_inversion import MarketSolution
from ddclang_numpy.simulation.statistics.measure import results
from ddclang_numpy.simulation.statistics.query import Query
from ddclang_numpy.simulation.statistics.tally import Tally


@dataclass(frozen=True, eq=False)
class BaselineMarkets(Start):
    """Where consumers start, and the hidden attribute that the shares revealed, if data did."""

    revealed: Mapping[str, Floats]  # by (market, period, product), with NaN where not on sale


@np.errstate(all="ignore")
def measure(
    program: Program,
    accuracy: int,
    names: Collection[str],
    sampling: Sampling,
    start: Start | None,
) -> Measures:
    """Solve the markets, and compute the statistics `names`. `start` is the baseline's, if any.

    In the baseline the hidden attribute is what matches the data's shares. Every other case keeps
    it at that, and finds the shares, with beliefs that agree with its own inclusive values.
    """
    if sampling.always or sampling.agents:
        option = "--simulate" if sampling.always else "--agents"
        raise OptionError(f"`{option}` has no effect, since market shares are exact: leave it out")
    demand = Demand(program, accuracy)
    product_data = own_products(demand, sampling.seed)
    queries = [Query(statistic) for statistic in program.statistics if statistic.name in names]
    for query in queries:
        _require_measurable(query, demand, product_data)
    if isinstance(start, BaselineMarkets) and start.revealed:
        product_data = _with_revealed(demand, product_data, start.revealed)
    found = history(demand, product_data)
    found.require_converged()

    tallies = [Tally(query) for query in queries]
    for market, solution in zip(found.markets, found.solutions, strict=True):
        cases = _ConsumerCases(market, solution, found.bindings)
        for tally in tallies:
            cases.add_to(tally)
    warnings = list(found.warnings())
    numbers = results(tallies, found.bindings, warnings)

    own = demand.problem.program
    baseline = start or BaselineMarkets(
        own.states, found.consumers.start.reshape(own.shape), _revealed(found, product_data)
    )
    value = _value(demand, found, baseline)
    return Measures(numbers, [], None, value, baseline, [*warnings, *_doubts(demand, found, value)])


def _product_values(demand: Demand, product_data: ProductData) -> Floats | None:
    """Return each product's value of `product`. None if only the data name them, and in words."""
    domain = product_data.products
    if demand.products.listed or not domain.labels:
        return domain.values
    try:
        ids = np.array(domain.labels, dtype=float)
    except ValueError:
        return None
    return ids if np.isfinite(ids).all() and len(np.unique(ids)) == len(ids) else None


def _require_measurable(query: Query, demand: Demand, product_data: ProductData) -> None:
    program = demand.program
    error = query.span.error
    if query.lives or query.lags:
        raise error(
            "market shares follow no single consumer, so they have no `prev`, `lifetime`, `total` "
            "or `ever`",
            "summarize one period's variables, as in `mean(held) by t`",
        )
    used = frozenset().union(*map(symbols, query.exprs))
    drawn = {draw.symbol for draw in (*program.shock_draws, *program.noise_draws)}
    if used & (drawn | {move.symbol for move in program.moves}):
        raise error(
            "with market shares, a statistic cannot use a shock, a noise, `payoff` or `next(…)`",
            "use the states, the action, `t` and the attributes. The agent's value gives welfare",
        )
    if demand.products.variable.symbol in used and _product_values(demand, product_data) is None:
        raise error(
            "the data give the products names of their own, which `product` does not know",
            "list them on the `products` line, or tell them apart by an attribute",
        )
    for attribute in (each.variable for each in demand.products.attributes):
        if (
            attribute.symbol in used
            and not attribute.hidden
            and attribute.name not in product_data.values
        ):
            message = f"the data have no `{attribute.name}`, which this statistic uses"
            raise error(message, "give `--data` with a column for it")


def _revealed(found: History, product_data: ProductData) -> dict[str, Floats]:
    """Return the hidden attribute by its name, if it was found from the data's shares."""
    hidden = found.markets[0].demand.products.hidden
    if SHARE not in product_data.values or not hidden:
        return {}
    values = np.full(product_data.listed.shape, np.nan)
    for market, solution in zip(found.markets, found.solutions, strict=True):
        values[tuple(market.places.T)] = solution.guess.hidden
    return {hidden[0].name: values}


def _with_revealed(
    demand: Demand, product_data: ProductData, revealed: Mapping[str, Floats]
) -> ProductData:
    """Return the products with the baseline's hidden attribute in place of their shares."""
    on_sale = product_data.on_sale(demand.program, demand.offer)
    for name, values in revealed.items():
        if np.isnan(values[on_sale]).any():
            raise demand.offer.state.span.error(
                f"a product is on sale that is not in the baseline, so its `{name}` is unknown",
                "let the baseline sell every product, and the scenario withdraw some",
            )
    attributes = {name: values for name, values in product_data.values.items() if name != SHARE}
    return replace(product_data, values={**attributes, **revealed})


class _ConsumerCases:
    """All that one market's consumers are and do. Arrays are by (type, holding, period or row)."""

    def __init__(
        self, market: MarketData, solution: MarketSolution, parameters: Mapping[Expr, Floats]
    ) -> None:
        demand = market.demand
        products = demand.products
        self._demand = demand
        self._calendar = market.calendar
        self._sales = sales(solution.choices)
        self._of_holding = {s: x[:, None] for s, x in _joint_values(demand.own).items()}
        of_type = {s: x[:, None, None] for s, x in _joint_values(demand.traits).items()}
        self._of_consumer = {**parameters, **of_type, **self._of_holding}
        self._of_period = {
            products.time.symbol: market.places[market.calendar.firsts, 1] + 1.0,
            demand.offer.state.symbol: solution.choices.inclusive[:, None],
        }
        hidden = {variable.symbol: solution.guess.hidden for variable in products.hidden}
        self._of_product = {**market.values, **hidden}
        if (ids := _product_values(demand, market.product_data)) is not None:
            self._of_product[products.variable.symbol] = ids[market.places[:, 2]]

    def add_to(self, tally: Tally) -> None:
        demand = self._demand
        query = tally.query
        for number, action in enumerate(demand.alternatives):
            exprs = [expr.xreplace(action) for expr in query.exprs]
            if exprs[0].is_zero:  # its `where` leaves this action out
                continue
            used = frozenset().union(*map(symbols, exprs))
            mass = self._sales.holdings * self._sales.policy[:, number]
            if used.isdisjoint(self._of_holding):
                mass = mass.sum(axis=1, keepdims=True)
            known = self._of_period
            if not used.isdisjoint(demand.products.symbols):
                if number != demand.buy:
                    raise query.span.error(
                        "this statistic uses the product, and counts consumers who buy none",
                        "keep to buyers with `where`, or give the others a value with `if`",
                    )
                mass, known = self._by_product(mass, query)
            scope = Scope({**self._of_consumer, **known})
            tally.add([scope(expr) for expr in exprs], mass)

    def _by_product(self, buyers: Floats, query: Query) -> tuple[Floats, dict[Expr, Floats]]:
        """Split each period's buyers among its products. Return what each row knows too."""
        cells = math.prod(buyers.shape[:2]) * len(self._calendar.period)
        self._demand.problem.node_budget.check(cells, query.span, "listing who buys each product")
        mass = self._calendar.spread(buyers) * self._sales.product_probabilities[:, None]
        of_row = {symbol: self._calendar.spread(x) for symbol, x in self._of_period.items()}
        return mass, {**of_row, **self._of_product}


def _joint_values(variables: Sequence[Variable]) -> dict[Expr, Floats]:
    """Return each variable's value in each of their joint values. The last moves fastest."""
    grids = np.meshgrid(*(variable.domain.values for variable in variables), indexing="ij")
    return {variable.symbol: grid.ravel() for variable, grid in zip(variables, grids, strict=True)}


def _value(demand: Demand, found: History, start: Start) -> float:
    """Return the mean over markets of Σ start[i, h] scale[i] V[i, h] in the first period.

    If consumers carry nothing from period to period, every period is a first one.
    """
    domains = [state.domain for state in demand.problem.program.states]
    if [state.domain for state in start.states] != domains:
        return math.nan
    values = [solution.choices.values for solution in found.solutions]  # (type, holding, period)
    if not demand.unchanging:
        values = [each[..., :1] for each in values]
    mean = np.concatenate(values, axis=-1).mean(axis=-1)
    scale = demand.by_type(demand.scale, found.bindings)
    return float((start.mass.reshape(mean.shape) * scale[:, None] * mean).sum())


def _doubts(demand: Demand, found: History, value: float) -> Iterator[Diagnostic]:
    if math.isnan(value):
        message = "the value is not given: the baseline starts in states that are not here"
        yield Diagnostic("no-common-start", message)
    if demand.unchanging and found.consumers.discount.any():
        yield ONE_PERIOD
