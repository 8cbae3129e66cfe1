"""The response of sales to a surprise rise in an attribute, and the cost of living.

With s[j] the share of row j, and the attribute of some products multiplied by 1 + r,

    elasticity = Σ_(rows counted) ds[j]/dr / Σ_(rows of the periods in which the rise holds) s[j].

The hidden attribute stays as it was, and the slope is a central difference at r = 0.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.errors import OptionError, did_you_mean, listing
from ddclang.ir.nodes import derivative
from ddclang.ir.program import Program
from ddclang.numerics.differences import central_difference
from ddclang.options import ElasticityOptions
from ddclang.results.elasticities import Elasticities, Elasticity
from ddclang.typing import Bools, Floats
from ddclang_numpy.demand.shares.history import History, history, own_products
from ddclang_numpy.demand.shares.market import sales
from ddclang_numpy.demand.shares.primitives import Demand, MarketData
from ddclang_numpy.demand.shares.share_inversion import MarketSolution

_RISE = 1e-3  # on each side of the baseline
_TINY = 1e-300  # stands for a type of which all have stopped
_NOT_CONVERGED = Diagnostic(
    "not-converged",
    "the consumers' beliefs and the shares were not brought to agree, so these numbers are not to "
    "be used. Check the parameters' values, and the ends of the grids",
)


class AttributeRise:
    """Arrays run over the rows of every market that is open in the `base` period."""

    def __init__(self, found: History, attribute: str, base: int) -> None:
        self.found = found
        self.attribute = attribute
        self.base = base
        self.converged = True
        pairs = zip(found.markets, found.solutions, strict=True)
        self.pairs = [(market, each) for market, each in pairs if base in market.places[:, 1]]
        _, self.period, self.product = np.concatenate([s.places for s, _ in self.pairs]).T
        self.shares = np.concatenate([sales(each.choices).shares for _, each in self.pairs])

    def _sold(
        self, market: MarketData, before: MarketSolution, factors: Floats, permanent: bool
    ) -> Floats:
        """Return the shares when each product's attribute is multiplied by its factor."""
        product_data = market.product_data
        found = self.found
        hidden = before.guess.hidden

        def changed(periods: Bools) -> MarketData:
            values = product_data.values[self.attribute] * np.where(periods[:, None], factors, 1)
            return replace(
                market,
                product_data=replace(
                    product_data, values={**product_data.values, self.attribute: values}
                ),
            )

        periods = np.arange(product_data.listed.shape[1])
        expected = before.choices.expected
        if permanent:  # consumers come to believe what they would had it always been so
            solver = changed(periods >= 0).solver(found.consumers, found.bindings)
            after = solver.solve(hidden, before.guess)
            self.converged &= after.converged
            later = market.places[market.calendar.firsts, 1] >= self.base
            expected = np.where(later, after.choices.expected, expected)
        touched = changed(periods >= self.base if permanent else periods == self.base)
        offers = touched.offers(found.bindings, hidden)
        return sales(replace(before.choices, offers=offers, expected=expected)).shares

    def response(self, raised: Bools, permanent: bool) -> Floats:
        """Return the slope of each row's share in the log attribute of the products `raised`."""

        def shares(rise: float) -> Floats:
            factors = np.where(raised, 1 + rise, 1.0)
            return np.concatenate([self._sold(*pair, factors, permanent) for pair in self.pairs])

        return np.asarray(central_difference(shares, 0.0, 1.0, _RISE))

    def measured(self, changed: str, raised: Bools, groups: dict[str, Bools]) -> list[Elasticity]:
        """The long run is all later sales, over those of the periods in which the rise holds."""
        now = self.period == self.base
        later = self.period >= self.base
        found = []
        for change, held in (("temporary", now), ("permanent", later)):
            slopes = self.response(raised, change == "permanent")
            for name, rows in groups.items():
                for horizon, counted, over in (("short run", now, now), ("long run", later, held)):
                    ratio = slopes[rows & counted].sum() / self.shares[rows & over].sum()
                    found.append(Elasticity(changed, name, change, horizon, float(ratio)))
        return found


def elasticities(program: Program, question: ElasticityOptions) -> Elasticities:
    demand = Demand(program, question.accuracy)
    if question.seed and program.tables:
        raise OptionError("`--seed` has no effect, since nothing is simulated: leave it out")
    product_data = own_products(demand, question.seed)
    found = history(demand, product_data)
    periods = np.unique(np.concatenate([market.places[:, 1] for market in found.markets]))
    base = (
        int(periods[(len(periods) - 1) // 2])
        if question.base_period is None
        else question.base_period - 1
    )
    if base not in periods:
        raise OptionError(
            f"nothing is on sale in period {base + 1}: `--base-period` counts the data's periods, "
            f"from {periods[0] + 1} to {periods[-1] + 1}"
        )
    experiment = AttributeRise(found, question.attribute, base)
    names = [str(product_data.products.value_at(k)) for k in range(product_data.products.size)]
    chosen = _product(experiment, names, question.product)
    own = experiment.product == chosen
    every = np.ones(len(experiment.product), dtype=bool)
    groups = {names[chosen]: own, "others": ~own} if (~own).any() else {names[chosen]: own}
    rows = experiment.measured(names[chosen], np.arange(len(names)) == chosen, groups)
    rows += experiment.measured("all", np.ones(len(names), dtype=bool), {"all": every})
    notes = [
        f"The rise comes as a surprise in period {base + 1} of {periods[-1] + 1}"
        f"{'' if program.tables else ' in a simulated market'}, and consumers know whether it "
        "will last. The short run is that period. The long run is the change in sales from then "
        "on, over the sales of the periods in which the rise holds."
    ]
    converged = found.converged and experiment.converged
    warnings = list(found.warnings()) if converged else [_NOT_CONVERGED]
    index = cost_of_living(found, question.attribute)
    if not len(index):
        notes.append(
            f"There is no cost of living, since not all consumers lose by `{question.attribute}`."
        )
    title = program.title or program.name
    return Elasticities(
        program.name, title, question.attribute, converged, rows, notes, warnings, index.tolist()
    )


def _product(experiment: AttributeRise, names: list[str], asked: str | None) -> int:
    """Return the product that was asked for, or else the best seller of the base period."""
    now = experiment.period == experiment.base
    if asked is None:
        return int(np.bincount(experiment.product[now], experiment.shares[now]).argmax())
    sold = [names[k] for k in np.unique(experiment.product[now])]
    if asked not in sold:
        hint = did_you_mean(asked, sold, f"those are {listing(sold)}")
        raise OptionError(
            f"no product `{asked}` is on sale in period {experiment.base + 1}; {hint}"
        )
    return names.index(asked)


def cost_of_living(found: History, attribute: str) -> Floats:
    """Return the fall in the mean worth since the first period, chained over the open markets."""
    worth = np.full(found.markets[0].product_data.listed.shape[:2], np.nan)
    for market, solution in zip(found.markets, found.solutions, strict=True):
        own = _worth(found, market, solution, attribute)
        if own is None:
            return np.zeros(0)
        worth[tuple(market.places[market.calendar.firsts, :2].T)] = own
    falls = worth[:, :-1] - worth[:, 1:]
    return np.cumsum([0.0, *(np.nansum(falls, axis=0) / np.isfinite(falls).sum(axis=0))])


def _worth(
    found: History, market: MarketData, solution: MarketSolution, attribute: str
) -> Floats | None:
    """Return, for each period, the mean income for ever that consumers' values are worth.

        worth[t] = Σ_i mass[i] (1 - β[i]) E[V[i, h, t]] / α[i]

    The mean is over the type's holdings. Its weight α on income is its weight on the attribute,
    averaged over what it would pick. If the future bears on no choice, V is of one period.
    """
    demand = market.demand
    choices = solution.choices
    consumers = found.consumers
    symbols = {each.variable.name: each.variable.symbol for each in demand.products.attributes}
    expr = derivative(demand.offer.value, symbols[attribute])
    slope = market.evaluate(expr, found.bindings, solution.guess.hidden)
    money = -market.calendar.total(slope * choices.product_probabilities).mean(axis=1)
    if not (money > 0).all():
        return None
    annuity = (1 - consumers.discount) / money if consumers.look_ahead else 1 / money
    holdings = sales(choices).holdings
    present = np.maximum(holdings.sum(axis=1), _TINY)  # of each type, if some have stopped
    values = (holdings * choices.values).sum(axis=1) / present
    return np.asarray((consumers.start.sum(axis=1) * annuity) @ values)
