"""What an expression in a model file can stand for: a number, a label, or a list."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from ddclang.errors import Span
from ddclang.ir.nodes import Expr, Given, Lookup, Pick, is_number, number, reciprocal
from ddclang.ir.variables import Domain
from ddclang.typing import Floats


@dataclass(frozen=True)
class Scalar:
    expr: Expr
    labels: tuple[str, ...] = ()  # the labels that it may equal; none for a number
    domain: Domain | None = None  # set where it is just a variable


@dataclass(frozen=True)
class Vector:
    """A list or a table. `entry` takes one position for each axis, as an expression."""

    shape: tuple[int, ...]
    entry: Callable[..., Expr]
    axes: tuple[Domain, ...] = ()  # what `c[e]` looks up in; empty if it has no index
    known: Floats | None = None  # its numbers, if they are all constant


Value = Scalar | Vector


def known_value(array: Floats, axes: tuple[Domain, ...] = ()) -> Value:
    if array.ndim == 0:
        return Scalar(number(float(array)))
    table = Given(array)
    return Vector(array.shape, lambda *places: Lookup(table, *places), axes, array)


def stack(items: Sequence[Value], spans: Sequence[Span]) -> Vector:
    """Return the list of `items`, which must all have one shape."""
    shapes = [item.shape if isinstance(item, Vector) else () for item in items]
    for item, shape, span in zip(items, shapes, spans, strict=True):
        if isinstance(item, Scalar) and item.labels:
            raise span.error("a list holds numbers, and this is a label", "use `match` for labels")
        if shape != shapes[0]:
            raise span.error(
                f"this is {describe(shape)}, and the list's first entry is {describe(shapes[0])}",
                "give every row the same length",
            )
    numbers = [item.known if isinstance(item, Vector) else _known(item.expr) for item in items]
    if all(entry is not None for entry in numbers):
        whole = known_value(np.array(numbers, dtype=float))
        assert isinstance(whole, Vector)
        return whole

    def entry(place: Expr, *rest: Expr) -> Expr:
        return Pick(place, *(i.entry(*rest) if isinstance(i, Vector) else i.expr for i in items))

    return Vector((len(items), *shapes[0]), entry)


def normalized(counts: Vector, span: Span) -> Vector:
    """Return `counts` scaled so that each row sums to one."""
    if counts.known is None:

        def entry(*places: Expr) -> Expr:
            row = [counts.entry(*places[:-1], number(k)) for k in range(counts.shape[-1])]
            return counts.entry(*places) * reciprocal(sympy.Add(*row))

        return Vector(counts.shape, entry, counts.axes)
    totals = counts.known.sum(axis=-1, keepdims=True)
    if (counts.known < 0).any() or not (np.isfinite(totals) & (totals > 0)).all():
        raise span.error(
            "these counts have a negative entry, or a row of zeros",
            "`normalize` needs counts of 0 or more, and a count above 0 in each row",
        )
    result = known_value(counts.known / totals, counts.axes)
    assert isinstance(result, Vector)
    return result


def describe(shape: tuple[int, ...]) -> str:
    if len(shape) < 2:
        return f"a list of {shape[0]}" if shape else "a single number"
    return f"a {' × '.join(map(str, shape))} table"


def _known(expr: Expr) -> float | None:
    return float(expr) if is_number(expr) else None
