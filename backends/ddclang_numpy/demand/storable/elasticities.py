"""How purchases respond to an attribute, in the long run and as a static model would have it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ddclang.data.product_data import ProductData
from ddclang.diagnostics import Diagnostic
from ddclang.errors import OptionError, did_you_mean, listing
from ddclang.estimation.likelihood.cells import count_cells
from ddclang.estimation.likelihood.contributions import Contributions
from ddclang.ir.nodes import symbols
from ddclang.ir.program import Program
from ddclang.numerics import jets
from ddclang.numerics.derivatives import Derivatives
from ddclang.numerics.jets import Numbers
from ddclang.numerics.maximize import maximize
from ddclang.options import ElasticityOptions
from ddclang.problem.space import ParameterSpace
from ddclang.results.elasticities import Elasticities, Elasticity
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.demand.attributes import simulate_products, usual_products
from ddclang_numpy.demand.storable.consumer import Consumer, Occasions, with_zeros
from ddclang_numpy.demand.storable.offers import Offers

_RISE = 1e-3  # on each side of the baseline
_MOST_OCCASIONS = 2400
_MOST_PRODUCTS = 12
_MOST_SWEEPS = 5000
_SETTLED = 1e-10  # the mass that moves in one more period
_NOBODY = 1e-12  # a count of purchases
_SIMULATED = (10, 120)  # the markets and periods that sales are averaged over, with no data


class Shoppers:
    """Consumers who meet some markets' periods in order, again and again."""

    def __init__(self, offers: Offers, learned: Offers, accuracy: int) -> None:
        self.offers = offers
        self.consumer = Consumer(offers, accuracy, learned=learned)
        self.theta = self.consumer.space.start
        problem = Occasions(self.consumer, np.arange(offers.markets), moving=True)
        self.solved = problem.solved(self.theta)

    def settled(self, start: Floats | None = None) -> tuple[Floats, bool]:
        """Return the long-run mass on (own state, occasion), flat, and whether it was found."""
        chain = self.solved.chain()
        size = self.offers.size
        mass = np.repeat(self.consumer.start(self.theta) / size, size) if start is None else start
        for _ in range(_MOST_SWEEPS):
            before = mass
            mass = chain.forward(mass)
            if np.abs(mass - before).sum() < _SETTLED:
                return mass, True
        return mass, False

    def by_type(self, mass: Floats) -> Floats:
        """Add up the own states of each type, leaving (type, occasion) with unknown ones at 0."""
        members = self.consumer.types == np.arange(self.offers.types)[:, None]
        return np.asarray(members @ mass.reshape(-1, self.offers.size) * self.offers.known)

    def purchases(self, mass: Floats) -> Floats:
        """Return the mass that buys, by (type, occasion, group, product)."""
        offers = self.offers
        choice = self.solved.choice()
        groups = [self.by_type(mass * choice.mean(each.when)) for each in offers.inclusives]
        values = offers.values(self.consumer.space.bindings(self.theta))
        shares = np.exp(values - offers.inclusive(values)[..., None])
        return np.asarray(np.stack(groups, axis=2)[..., None] * shares)


class StaticLogit:
    """One logit over all products and none, with a constant for each group."""

    def __init__(self, offers: Offers, people: Floats, bought: Floats) -> None:
        self.offers = offers
        self.people = people
        program, self._constants = with_zeros(offers.program, "groups", (len(offers.inclusives),))
        self.space = ParameterSpace(program)
        counts = np.dstack([people - bought.sum(axis=(2, 3)), bought.reshape(*people.shape, -1)])
        counts = counts.ravel() * offers.size
        self._cells = count_cells([np.arange(len(counts))], counts > _NOBODY, counts)
        used = frozenset([self._constants]).union(*(symbols(x.value) for x in offers.inclusives))
        self.optimum = maximize(self, self.space, self.space.start, self.space.entries(used))

    def _logs(self, offers: Offers, theta: Floats, free: Ints | None = None) -> Numbers:
        """Return the log probabilities by (type, occasion, alternative). The first is none."""
        bindings = self.space.bindings(theta, free, int(free is not None))
        values = offers.values(bindings) + bindings[self._constants][:, None]
        values = jets.reshape(values, (offers.types * offers.size, -1))
        values = jets.linear(lambda array: array.swapaxes(0, 1), values)
        values = jets.concatenate([np.zeros((1, 1)), values])
        logs = values - jets.logsumexp(values, 0)[0]
        return jets.linear(lambda array: array.swapaxes(0, 1), logs)

    def _contributions(self, theta: Floats, free: Ints | None = None) -> Contributions:
        logs = jets.reshape(self._logs(self.offers, theta, free), (-1,))
        return Contributions([(self._cells, logs[self._cells.example])])

    def value(self, theta: Floats) -> float:
        return self._contributions(theta).value

    def slopes(self, theta: Floats, free: Ints, second: bool) -> Derivatives:
        return self._contributions(theta, free).slopes(len(free), False)

    def purchases(self, offers: Offers) -> Floats:
        probabilities = np.exp(self._logs(offers, self.optimum.theta))[:, 1:]
        shape = (offers.types, *offers.sold.shape)
        return np.asarray(self.people[:, :, None, None] * probabilities.reshape(shape))


def _attributes(program: Program, question: ElasticityOptions) -> tuple[ProductData, ProductData]:
    """Return those that the beliefs are fitted to, and those that sales are averaged over."""
    if question.base_period is not None:
        raise OptionError("`--base-period` has no effect on a panel's long run: leave it out")
    if program.stop:
        message = "consumers who stop have no long run, and so no elasticities in it"
        raise program.stop.span.error(message, "use `counterfactual` with a `stat`")
    kept = ProductData.kept_by(program)
    if kept is None:
        return usual_products(program), simulate_products(program, *_SIMULATED, [question.seed, 1])
    if question.seed:
        raise OptionError("`--seed` has no effect, since nothing is simulated: leave it out")
    markets, periods, _ = kept.listed.shape
    most_markets = max(1, _MOST_OCCASIONS // periods)
    some = slice(None, None, math.ceil(markets / most_markets))
    values = {name: each[some] for name, each in kept.values.items()}
    return kept, ProductData(values, kept.listed[some], kept.products)


def elasticities(program: Program, question: ElasticityOptions) -> Elasticities:
    history, product_data = _attributes(program, question)
    learned = Offers(program, history)
    offers = Offers(program, product_data)
    name = question.attribute
    base = Shoppers(offers, learned, question.accuracy)
    mass, converged = base.settled()
    bought = base.purchases(mass)
    static = StaticLogit(offers, base.by_type(mass), bought)
    settled = [converged, static.optimum.converged]

    def changed(product_data: ProductData, factors: Floats) -> Offers:
        values = {**product_data.values, name: product_data.values[name] * factors}
        return Offers(program, replace(product_data, values=values))

    def short_run(factors: Floats) -> Floats:
        return Shoppers(changed(product_data, factors), learned, question.accuracy).purchases(mass)

    def long_run(factors: Floats) -> Floats:
        after = Shoppers(
            changed(product_data, factors), changed(history, factors), question.accuracy
        )
        later, found = after.settled(mass)
        settled.append(found)
        return after.purchases(later)

    cases: dict[tuple[str, str], Callable[[Floats], Floats]] = {
        ("temporary", "short run"): short_run,
        ("permanent", "long run"): long_run,
        ("permanent", "static"): lambda factors: static.purchases(changed(product_data, factors)),
    }
    names = [str(product_data.products.value_at(k)) for k in range(product_data.products.size)]
    sales = bought.sum(axis=(0, 1, 2))
    rows = []
    for label, raised in _raised(names, sales, question.product):
        for case, purchases in cases.items():
            up, down = (purchases(1 + x * raised).sum(axis=(0, 1, 2)) for x in (_RISE, -_RISE))
            for who, own in ((label, raised), ("others", ~raised)):
                if sales[own].sum() > 0:
                    slope = (up - down)[own].sum() / (2 * _RISE)
                    level = (up + down)[own].sum() / 2
                    rows.append(Elasticity(label, who, *case, float(slope / level)))
    where = "the data's" if ProductData.kept_by(program) else "the simulated"
    notes = [
        f"Sales count purchases, over {int(offers.known.sum()):,} of {where} markets' periods. "
        "The short run is the period of a rise that consumers take for an ordinary one. In the "
        "long run their beliefs and their states have adjusted to a lasting rise. The static model "
        "is one logit over all products and none, fitted to the sales that this model predicts."
    ]
    warnings = []
    if not all(settled):
        warnings.append(Diagnostic("not-converged", "the long run or the static fit was not found"))
    title = program.title or program.name
    return Elasticities(program.name, title, name, all(settled), rows, notes, warnings)


def _raised(names: list[str], sales: Floats, asked: str | None) -> list[tuple[str, Bools]]:
    """Return the product that was asked for, or else the best sellers, and then all together."""
    chosen = np.sort(np.argsort(-sales)[: min(_MOST_PRODUCTS, np.count_nonzero(sales))]).tolist()
    if asked is not None:
        sold = [name for name, amount in zip(names, sales, strict=True) if amount > 0]
        if asked not in sold:
            hint = did_you_mean(asked, sold, f"those are {listing(sold)}")
            raise OptionError(f"no product `{asked}` is on sale; {hint}")
        chosen = [names.index(asked)]
    each = [(names[k], np.arange(len(names)) == k) for k in chosen]
    return [*each, ("all", np.ones(len(names), dtype=bool))]
