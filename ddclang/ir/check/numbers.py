"""The numbers that a `const`, a `param` or a scenario is given, and their bounds."""

from __future__ import annotations

import numpy as np

from ddclang.errors import listing
from ddclang.ir.check.context import Declared
from ddclang.ir.check.timing import Time
from ddclang.ir.check.translate import Locals
from ddclang.ir.check.values import Scalar, Vector, describe
from ddclang.ir.nodes import fresh_symbol
from ddclang.ir.program import Parameter
from ddclang.ir.scope import Scope
from ddclang.ir.variables import REALS, Domain
from ddclang.syntax import tree
from ddclang.typing import Floats

SIMPLEX_SLACK = 5e-3  # a simplex typed to two or three decimals is rescaled to sum to one


def numbers(
    names: Declared,
    statement: tree.Statement,
    given: tree.Node | Floats,
    latest: Time,
    local: Locals,
) -> Floats:
    """Return the array that `given` sets a `const` or `param` to."""
    assert statement.name is not None
    name = statement.name.id
    axes = names.axes(statement)
    shape = tuple(axis.size for axis in axes)
    span = given.span if isinstance(given, tree.Node) else statement.name.span
    if isinstance(given, tree.Node):
        array = _evaluate(names, statement, given, latest, local)
    else:
        array = np.array(given, dtype=float)
    if axes and np.ndim(array) == 0:
        array = np.full(shape, array)
    if axes and array.shape != shape and array.shape != tuple(n for n in shape if n > 1):
        by = listing(index.id for index in statement.indices)
        hint = f"give one entry for each value of {by}, or a single number for them all"
        if isinstance(given, tree.Call) and array.ndim > len(shape):
            hint += '. To load one column, name it: `load("FILE", "COLUMN")`'
        raise span.error(
            f"`{name}` is given {describe(array.shape)}, and needs {describe(shape)}", hint
        )
    if np.isnan(array).any() or (statement.keyword == "param" and np.isinf(array).any()):
        bad = array.flat[int(np.argmin(np.isfinite(array)))]
        raise span.error(f"`{name}` comes to {bad}", "give it a finite value")
    return array.reshape(shape) if axes else array


def _evaluate(
    names: Declared, statement: tree.Statement, node: tree.Node, latest: Time, local: Locals
) -> Floats:
    axes = names.axes(statement)
    points = {fresh_symbol(): grid for grid in np.ix_(*(axis.values for axis in axes))}
    bound = {
        name.id: Scalar(symbol, axis.labels, axis)
        for name, symbol, axis in zip(statement.indices, points, axes, strict=True)
    }
    what = f"a `{statement.keyword}`" if latest == Time.CONSTANT else "a scenario"
    with names.known_by(latest, what):
        value = names.translator.value(node, {**bound, **local})
    if isinstance(value, Scalar) and value.labels:
        raise node.span.error(f"{what} holds numbers, not labels", "name a label with `let`")
    if isinstance(value, Vector) and value.known is not None:
        return value.known
    scope = Scope({**points, **{symbol: p.value for symbol, p in names.parameters.items()}})
    if isinstance(value, Scalar):
        return np.array(np.broadcast_to(scope(value.expr), [axis.size for axis in axes]))
    if axes and value.shape != tuple(axis.size for axis in axes):
        return np.zeros(value.shape)  # the caller reports the shape
    grids = np.ix_(*(np.arange(size, dtype=float) for size in value.shape))
    places = {fresh_symbol(): grid for grid in grids}
    return np.array(np.broadcast_to(scope.bind(places)(value.entry(*places)), value.shape))


def declared_parameter(names: Declared, statement: tree.Statement) -> Parameter:
    assert statement.name is not None and statement.value is not None
    name = statement.name.id
    value = names.constant(statement.name)
    span = statement.value.span
    bounds = names.domain(statement.domain, {}) if statement.domain else REALS
    if bounds.kind != "interval" and statement.domain:
        hint = "write `in (0, inf)` or `in [0, 1]`"
        raise statement.domain.span.error("a parameter's bounds are an interval", hint)
    simplex = "simplex" in statement.flags
    if simplex:
        if value.ndim == 0 or statement.domain:
            hint = "write `param p = [0.2, 0.8] simplex`, or `param p = 0.2 in [0, 1]`"
            raise statement.span.error("a `simplex` is a list, with no other bounds", hint)
        totals = value.sum(axis=-1, keepdims=True)
        worst = totals.flat[int(np.argmax(np.abs(totals - 1)))]
        if (value < 0).any() or abs(worst - 1) > SIMPLEX_SLACK:
            fault = "has a negative entry" if (value < 0).any() else f"sums to {worst:.6g}"
            hint = "give probabilities of 0 or more that sum to one"
            raise span.error(f"the simplex `{name}` {fault}", hint)
        value = value if abs(worst - 1) < 1e-14 else value / totals
        bounds = Domain("interval", 0.0, 1.0)
    above = value >= bounds.low if bounds.closed[0] else value > bounds.low
    below = value <= bounds.high if bounds.closed[1] else value < bounds.high
    if not np.all(above & below):
        message = f"`{name}` is {value[~(above & below)].flat[0]:g}, outside {bounds}"
        raise span.error(message, "give it a value within its bounds")
    axes = names.axes(statement)
    parameter = Parameter(name, fresh_symbol(), value, bounds, simplex, axes, statement.span)
    names.parameters[parameter.symbol] = parameter
    return parameter
