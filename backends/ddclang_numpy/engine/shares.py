"""What the core asks about market shares: a `SharesEngine`."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddclang.data.layouts.shares import SHARE
from ddclang.data.product_data import ProductData
from ddclang.diagnostics import Diagnostic
from ddclang.errors import counted, listing
from ddclang.ir.program import Program
from ddclang.ir.variables import Domain
from ddclang.problem.problem import Problem
from ddclang.results.solution import Policies, Progress
from ddclang.typing import Floats
from ddclang_numpy.demand.attributes import simulate_products
from ddclang_numpy.demand.shares.beliefs import FEWEST_PERIODS
from ddclang_numpy.demand.shares.elasticities import elasticities as elasticities
from ddclang_numpy.demand.shares.history import ONE_PERIOD, history, own_products, prepared
from ddclang_numpy.demand.shares.market import log_sum, sales
from ddclang_numpy.demand.shares.primitives import Demand
from ddclang_numpy.demand.shares.share_inversion import MOST_SWEEPS
from ddclang_numpy.demand.shares.statistics import measure as measure
from ddclang_numpy.estimators.shares.instruments import endogenous

_NEEDS_DATA = Diagnostic(
    "needs-data", "the products' payoffs were not computed, since an attribute needs data"
)


def examine(program: Program) -> tuple[Problem, list[str], list[Diagnostic]]:
    """Raise the first fault in the payoffs or moves. Return the structure found, and warnings."""
    demand = Demand(program)
    products = demand.products
    name = demand.offer.state.name
    found = [f"market shares, from {counted(demand.types, 'types of consumer')}"]
    if not demand.consumers(demand.bindings()).look_ahead:
        found.append("static demand: the future bears on no choice")
    elif products.lasting:
        found.append(f"a durable good: `{name}` counts the value of holding what is bought")
    suspect = endogenous(products) if products.hidden else ()
    if suspect:
        found.append(f"endogenous: {listing(variable.name for variable in suspect)}")
    if not program.tables and any(each.expr is None for each in demand.products.attributes):
        return demand.problem, found, [_NEEDS_DATA]
    prepared(
        demand, ProductData.kept_by(program) or simulate_products(program, 1, FEWEST_PERIODS, 0)
    )
    return demand.problem, found, []


def solve(
    program: Program, accuracy: int, max_iterations: int | None
) -> tuple[dict[str, Domain], Policies, Progress]:
    """Return the states too. Each type's own grid is replaced by one that spans their values."""
    demand = Demand(program, accuracy)
    product_data = own_products(demand)
    found = history(demand, product_data, max_iterations or MOST_SWEEPS)
    first = found.solutions[0]
    consumers = found.consumers
    state = demand.offer.state
    seen = first.choices.inclusive
    ends = consumers.grid.ends or (float(np.floor(seen.min())), float(np.floor(seen.max()) + 1))
    domain = Domain("grid", *ends, state.domain.size)
    points = np.tile(domain.values, (demand.types, 1))
    if first.beliefs:
        expected = first.guess.values @ first.beliefs.weights(points).swapaxes(1, 2)
    else:
        expected = np.zeros((demand.types, demand.holdings, domain.size))
    by_action = consumers.action_values(expected, points)
    value = log_sum(by_action)
    joint = np.exp(by_action - value[:, None]).swapaxes(0, 1)
    joint = joint.reshape(*demand.problem.action_shape, -1)  # an axis for each action, and states
    policy = {}
    for axis, action in enumerate(program.actions):
        by_others = np.moveaxis(joint, axis, -2).reshape(-1, action.domain.size, value.size)
        policy[action.name] = by_others.sum(axis=0)[None]
    value = value * demand.by_type(demand.scale, found.bindings)[:, None, None]
    warnings = list(found.warnings()) if found.converged else []
    if first.beliefs and len(found.markets) > 1:
        warnings.append(
            Diagnostic(
                "first-market-only",
                "each market has beliefs of its own, and these are the first one's policies",
            )
        )
    if demand.unchanging and consumers.discount.any():
        warnings.append(ONE_PERIOD)
    states = {v.name: v.domain for v in demand.problem.program.states} | {state.name: domain}
    policies = Policies(value.reshape(1, -1), policy, np.ones((1, value.size), dtype=bool))
    return states, policies, Progress(found.converged, found.sweeps, found.residual, (*warnings,))


def simulate(
    program: Program, accuracy: int, markets: int, periods: int, seed: Any, latent: bool
) -> tuple[dict[str, NDArray[Any]], list[Diagnostic]]:
    """Return a row for each product on sale, and warnings. Consumers are countless."""
    demand = Demand(program, accuracy)
    for attribute in demand.products.attributes:
        if attribute.expr is None:
            name = attribute.variable.name
            message = f"`{name}` has no rule to simulate it by"
            raise attribute.variable.span.error(message, f"write `attribute {name} ~ …`")
    product_data = simulate_products(program, markets, periods, seed)
    found = history(demand, product_data)
    found.require_converged()
    places = np.concatenate([market.places for market in found.markets])
    shares: Floats = np.concatenate([sales(each.choices).shares for each in found.solutions])
    columns = {"market": places[:, 0] + 1} if markets > 1 else {}
    columns |= {
        "t": places[:, 1] + 1,
        "product": product_data.products.column(places[:, 2]),
        SHARE: shares,
    }
    shown = [a.variable for a in demand.products.attributes if latent or not a.variable.hidden]
    columns |= {v.name: product_data.values[v.name][tuple(places.T)] for v in shown}
    return columns, list(found.warnings())
