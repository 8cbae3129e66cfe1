"""What the core asks about products that no `next` remembers: a `StorableEngine`."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddclang.data.product_data import ProductData, column_name
from ddclang.diagnostics import Diagnostic
from ddclang.errors import listing
from ddclang.ir.nodes import ONE, Given
from ddclang.ir.program import Program
from ddclang.ir.reductions.reduced import on_grids
from ddclang.ir.structure.findings import findings
from ddclang.ir.structure.shocks import joint_position
from ddclang.problem.problem import Problem
from ddclang.typing import Floats, Ints
from ddclang_numpy.demand.attributes import simulate_products, usual_products
from ddclang_numpy.demand.storable.consumer import Consumer, Occasions
from ddclang_numpy.demand.storable.consumer import reduced as reduced
from ddclang_numpy.demand.storable.elasticities import elasticities as elasticities
from ddclang_numpy.demand.storable.offers import Offers
from ddclang_numpy.engine.agent import examine as examine_agent
from ddclang_numpy.estimators.storable.steps import information as information
from ddclang_numpy.simulation.panels import as_column, wanted_columns
from ddclang_numpy.simulation.paths import lives, start_in_markets


def examine(program: Program) -> tuple[Problem, list[str], list[Diagnostic]]:
    """Return the reduced problem, what was found in it, and any warnings."""
    assert program.products is not None
    products = program.products
    bare = [a.variable.name for a in products.attributes if a.expr is None]
    if bare and not ProductData.kept_by(program):
        problem = _unfitted(program)
        message = f"beliefs were not fitted, since {listing(bare)} must come from data"
        warnings = [Diagnostic("needs-data", message, bare)]
    else:
        problem = reduced(program, 1)
        warnings = []
    names = listing(state.name for state in products.states)
    found = [
        f"no `next` uses the product, so the choice of one is static, and is summed up in {names}"
    ]
    return problem, [*found, *findings(problem.structure)], [*warnings, *examine_agent(problem)]


def _unfitted(program: Program) -> Problem:
    """Return the same with standard normal beliefs, to check a model that needs data."""
    assert program.products is not None
    states = program.products.states
    types = np.prod([state.domain.size for state in program.states if state.role == "trait"])
    beliefs = np.zeros((int(types), len(states), 2 * len(states) + 1))
    beliefs[..., -1] = 1
    grids = [state.domain for state in states]
    values = [state.symbol for state in states]
    return Problem(on_grids(program, grids, values, Given(beliefs)))


def _replayed(product_data: ProductData, markets: int, periods: int) -> ProductData:
    """Return the data's own markets and periods, and begin again where they run out."""
    known = np.asarray(product_data.listed.any(axis=2))
    rows = np.resize(np.flatnonzero(known.any(axis=1)), markets)
    columns = np.array([np.resize(np.flatnonzero(known[row]), periods) for row in rows])
    values = {name: each[rows[:, None], columns] for name, each in product_data.values.items()}
    return ProductData(values, product_data.listed[rows[:, None], columns], product_data.products)


def simulate(
    program: Program,
    accuracy: int,
    agents: int,
    periods: int,
    markets: int,
    seed: int,
    latent: bool,
) -> dict[str, NDArray[Any]]:
    """Return a panel, with a column for each attribute of each product."""
    assert program.products is not None
    of_attributes, of_start, of_lives, of_products = np.random.SeedSequence(seed).spawn(4)
    kept = ProductData.kept_by(program)
    product_data = (
        _replayed(kept, markets, periods)
        if kept
        else simulate_products(program, markets, periods, of_attributes)
    )
    offers = Offers(program, product_data)
    consumer = Consumer(offers, accuracy, learned=Offers(program, usual_products(program)))
    problem = Occasions(consumer, np.arange(markets), moving=True)
    theta = consumer.space.start
    market = np.arange(agents) * markets // agents
    common, ranks = np.random.default_rng(of_start).random((2, agents))
    start = start_in_markets(program, consumer.start(theta), common[market], ranks)
    start = start * offers.size + market * periods  # the last state is the market and period
    wanted = wanted_columns(problem.program, latent, ("id", "t", "market"))
    exprs = {name: expr for name, variable, expr in wanted if variable is not problem.occasion}
    # The inclusive value whose products an action buys, from 0, or -1 if it buys none.
    groups = sum(((j + 1) * each.when for j, each in enumerate(offers.inclusives)), -ONE)
    keys = [joint_position(offers.traits), problem.occasion.symbol, groups]
    moments = lives(problem.solved(theta), agents, periods, of_lives, start, market)
    by_period = [
        [now.agents, np.full_like(now.agents, now.t), *map(now, (*keys, *exprs.values()))]
        for now in moments
    ]
    table = np.hstack(by_period)  # by (variable, row)
    table = table[:, np.argsort(table[0], kind="stable")]
    agent, t, traits, occasion, group = table[:5].astype(np.intp)
    columns: dict[str, NDArray[Any]] = {"id": agent + 1, "t": t, "market": market[agent] + 1}
    domains = {name: variable.domain for name, variable, _ in wanted}
    columns |= {name: as_column(x, domains[name]) for name, x in zip(exprs, table[5:], strict=True)}
    values = offers.values(consumer.space.bindings(theta))
    bought = _bought(values, (traits, occasion, group), np.random.default_rng(of_products))
    columns["product"] = as_column(
        np.where(group < 0, np.nan, product_data.products.values[bought]), product_data.products
    )
    if latent:
        inclusive = np.where(offers.offered, offers.inclusive(values), np.nan)[traits, occasion]
        columns |= {each.state.name: inclusive[:, j] for j, each in enumerate(offers.inclusives)}
    for variable in (attribute.variable for attribute in program.products.attributes):
        if variable.name not in product_data.values or (variable.hidden and not latent):
            continue
        by_product = product_data.values[variable.name].reshape(offers.size, -1).T
        for product, own in enumerate(by_product):
            name = column_name(variable, product_data.products, product)
            if name in columns:
                raise variable.span.error(f"a panel has another column `{name}`", "rename one")
            columns[name] = own[occasion]
    return columns


def _bought(values: Floats, places: tuple[Ints, ...], generator: np.random.Generator) -> Ints:
    """Given the group, the best product is independent of the best draw that decided for it."""
    own = values[places]
    return np.asarray((own + generator.gumbel(size=own.shape)).argmax(axis=1))
