"""Domains, from what follows an `in`."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise

from ddclang.errors import listing
from ddclang.ir.check.translate import check_count
from ddclang.ir.variables import ROUNDING, Domain, integers
from ddclang.syntax import tree

Constant = Callable[[tree.Node], float]
_LARGEST = 1e15  # beyond this, floats no longer tell neighbouring whole numbers apart
_FARTHEST = 1e100  # a point: sums and products of a few stay finite


def labelled(node: tree.Node, names: list[str], every_label: list[str]) -> Domain:
    for place, name in enumerate(names):
        if name in names[:place]:
            raise node.span.error(f"`{name}` is listed twice", "list each value once")
    codes = tuple(float(every_label.index(name)) for name in names)
    return Domain("labels", size=len(names), listed=codes, labels=tuple(names))


def numeric(node: tree.Node, constant: Constant) -> Domain:
    if isinstance(node, tree.Range):
        first = whole(node.low, constant)
        last = whole(node.high, constant)
        if last < first:
            raise node.span.error(f"{first}..{last} is empty", "put the smaller end first")
        return integers(first, last)
    if isinstance(node, tree.SetOf):
        values = tuple(_point(item, constant) for item in node.items)
        ordered = sorted(values)
        pairs = pairwise(ordered)
        if twice := [a for a, b in pairs if b - a <= ROUNDING * (1 + abs(a))]:
            message = f"{listing(f'{value:g}' for value in twice)} is listed twice"
            raise node.span.error(message, "list each value once")
        return Domain("set", ordered[0], ordered[-1], len(values), values)
    if isinstance(node, tree.Interval):
        low = constant(node.low)
        high = constant(node.high)
        if not low < high:
            raise node.span.error(f"{low:g} is not below {high:g}", "put the smaller end first")
        return Domain("interval", low, high, closed=node.closed)
    if isinstance(node, tree.Call) and node.function.id in ("grid", "loggrid"):
        return _grid(node, constant)
    raise node.span.error(
        "this is not a domain", "write `0..9`, `{a, b}`, `grid(lo, hi, n)` or `[0, inf)`"
    )


def _grid(node: tree.Call, constant: Constant) -> Domain:
    check_count(node, 3, 3)
    low, high = (_point(argument, constant) for argument in node.arguments[:2])
    size = whole(node.arguments[2], constant)
    if not low < high or size < 2:
        raise node.span.error(
            f"no grid has {size} points from {low:g} to {high:g}",
            "give the smaller end, the larger end, and 2 or more points",
        )
    even = node.function.id == "grid"
    if even:
        step = (high - low) / (size - 1)
        near = max(-low, high)
    else:  # the first step is the shortest
        step = math.expm1(math.log1p(high - low) / (size - 1))
        near = low
    if step < 4 * math.ulp(near):
        raise node.span.error(
            "this grid's points are too close to tell apart", "widen it, or use fewer points"
        )
    return Domain("grid" if even else "loggrid", low, high, size)


def around(node: tree.Node, constant: Constant) -> Domain:
    """Return an inclusive value's grid. The ends of `grid(n)` are set once its values are known."""
    if not isinstance(node, tree.Call) or node.function.id != "grid" or len(node.arguments) == 2:
        hint = "write `grid(n)` for n points around its values, or `grid(lo, hi, n)`"
        raise node.span.error("an inclusive value is kept on a grid", hint)
    if len(node.arguments) != 1:
        return numeric(node, constant)
    if (size := whole(node.arguments[0], constant)) < 2:
        raise node.span.error(
            f"no grid has {size} {'point' if size == 1 else 'points'}", "give 2 or more"
        )
    return Domain("grid", -1.0, 1.0, size)


def whole(node: tree.Node, constant: Constant) -> int:
    value = _finite(node, constant)
    if abs(value - round(value)) > ROUNDING or abs(value) > _LARGEST:
        hint = "use `round(…)`, or a `grid` for fractions" if abs(value) < _LARGEST else "reduce it"
        raise node.span.error(f"this is {value:g}, where a whole number up to 1e15 belongs", hint)
    return round(value)


def _point(node: tree.Node, constant: Constant) -> float:
    if abs(value := _finite(node, constant)) > _FARTHEST:
        raise node.span.error(
            f"this is {value:g}, and a point must be within 1e100 of 0", "use larger units"
        )
    return value


def _finite(node: tree.Node, constant: Constant) -> float:
    if not math.isfinite(value := constant(node)):
        raise node.span.error(f"this is {value}", "a finite number is needed here")
    return value
