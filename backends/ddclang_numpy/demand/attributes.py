"""Simulating the products' attributes by the rules in the model's file."""

from __future__ import annotations

from typing import Any

import numpy as np

from ddclang.data.product_data import ProductData
from ddclang.ir.nodes import Expr
from ddclang.ir.program import Attribute, Program
from ddclang.ir.variables import Variable
from ddclang.problem.calculus import JetScope
from ddclang.problem.integrate import QuadratureBudget
from ddclang.typing import Floats
from ddclang_numpy.simulation.paths import drawn

RUN_IN = 200  # periods before the first, all with `t` at 1, so that `prev` forgets its start of 0
_SAMPLE = (100, 120, 0)  # the markets, periods and seed that give beliefs when there are no data


def usual_products(program: Program) -> ProductData:
    return ProductData.kept_by(program) or simulate_products(program, *_SAMPLE)


def simulate_products(program: Program, markets: int, periods: int, seed: Any) -> ProductData:
    """Return every attribute, the hidden ones too. Markets are independent."""
    products = program.products
    assert products is not None
    domain = products.variable.domain
    generator = np.random.default_rng(seed)
    size = markets * domain.size
    node_budget = QuadratureBudget(1, program.limits.max_cells)
    node_budget.check(size * periods, products.variable.span, "simulating the attributes")
    before: dict[Expr, Any] = {symbol: np.zeros(size) for symbol in products.previous.values()}
    rows: dict[str, list[Floats]] = {a.variable.name: [] for a in products.attributes}
    sizes: dict[Variable, list[float]] = {a.variable: [] for a in products.attributes}
    for t in range(1 - RUN_IN * bool(before), periods + 1):
        values = {**before, products.time.symbol: np.float64(max(t, 1))}
        values[products.variable.symbol] = np.tile(domain.values, markets)
        for attribute in products.attributes:
            uniform = generator.random(size) * (1 - 2e-16) + 1e-16
            values[attribute.variable.symbol] = own = _value(attribute, values, uniform)
            if t > 0:
                rows[attribute.variable.name].append(own)
            if before and t < 1:
                sizes[attribute.variable].append(np.abs(own).max())
        before = {earlier: values[symbol] for symbol, earlier in products.previous.items()}
    _require_settled(sizes)
    shape = (periods, markets, domain.size)
    found = {name: np.reshape(each, shape).swapaxes(0, 1) for name, each in rows.items()}
    return ProductData(found, np.ones((markets, periods, domain.size), dtype=bool), domain)


def _require_settled(sizes: dict[Variable, list[float]]) -> None:
    """Refuse a rule that explodes in the run-in, during which a unit root would only double."""
    for variable, size in sizes.items():
        if size and min(size[-10:]) > 30 * max(size[: RUN_IN // 2]) > 0:
            raise variable.span.error(
                f"`{variable.name}` grows without end: it reaches {size[-1]:.3g} in the {RUN_IN} "
                "periods that are run before the first",
                "keep the weight on `prev(…)` below 1, or set the start with `if t == 1 then …`",
            )


def _value(attribute: Attribute, values: dict[Expr, Any], uniform: Floats) -> Floats:
    name = attribute.variable.name
    span = attribute.variable.span
    if attribute.expr is None:
        raise span.error(
            f"`{name}` has no rule to simulate it by, and there are no data here",
            f"write `attribute {name} ~ …`, or add `--data FILE` or `--estimates FILE`",
        )
    scope = JetScope(values)
    if draw := attribute.draw:
        for guard in draw.guards:
            if (bad := np.broadcast_to(scope(guard.condition) != 1, uniform.shape)).any():
                shown = np.broadcast_to(scope(guard.shown), uniform.shape)[bad][0]
                raise guard.span.error(f"{guard.message}, and it is {shown:g}", "correct the rule")
        scope = scope.bind({draw.symbol: drawn(draw, scope, uniform)})
    value = np.broadcast_to(scope(attribute.expr), uniform.shape)
    if not np.isfinite(value).all():
        message = f"`{name}` comes to {value[~np.isfinite(value)][0]:g}"
        raise span.error(message, "keep it finite: in the first period `prev(…)` starts from 0")
    return value
