"""Arrays of Pyomo expressions, held as arrays of integers that point into one list.

NumPy can then broadcast, index and compare them. An operation builds one expression for each
distinct combination of its arguments, so cells that are alike share one, which is computed once.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from pyomo.core.expr.numeric_expr import (
    LinearExpression,
    MonomialTermExpression,
    ProductExpression,
    SumExpression,
)

from ddclang.estimation.likelihood.cells import count_cells
from ddclang.typing import Ints
from ddclang_pyomo.bridge.expressions import Expression

Handles: TypeAlias = Any  # an array of places in `Algebra.items`, or one place
ZERO, ONE, NEVER = 0, 1, 2  # the handles of 0, 1 and minus infinity


class Algebra:
    """Each item is a `float` or a Pyomo expression."""

    def __init__(self) -> None:
        self.items: list[Expression] = []
        self._of_number: dict[float, int] = {}
        self._of_object: dict[int, int] = {}
        self.hold([0.0, 1.0, -math.inf])

    def hold(self, items: Iterable[Expression]) -> Ints:
        """Return a handle for each item."""
        kept = self.items
        numbers = self._of_number
        objects = self._of_object
        handles = []
        for item in items:
            if item.__class__ is float:
                handle = numbers.setdefault(item, len(kept))
            else:
                handle = objects.setdefault(id(item), len(kept))
            if handle == len(kept):
                kept.append(item)
            handles.append(handle)
        return np.array(handles, dtype=np.intp)

    def numbers(self, values: Any) -> Handles:
        found, places = np.unique(np.asarray(values, dtype=float), return_inverse=True)
        return self.hold(found.tolist())[places].reshape(np.shape(values))

    def take(self, handles: Handles) -> list[Expression]:
        """Return the items, as a flat list."""
        return list(map(self.items.__getitem__, np.ravel(handles).tolist()))

    def map(self, function: Callable[..., Expression], *args: Handles) -> Handles:
        """Apply a function to arrays that broadcast against one another."""
        spread = np.broadcast_arrays(*args)
        columns = [array.ravel() for array in spread]
        example, places = distinct(columns)
        results = map(function, *(self.take(column[example]) for column in columns))
        return self.hold(results)[places].reshape(spread[0].shape)

    def add(self, *terms: Handles) -> Handles:
        return self.map(plus, *terms)

    def multiply(self, left: Handles, right: Handles) -> Handles:
        return self.map(times, left, right)

    def total(self, terms: Handles, count: int = 1) -> Handles:
        """Sum over the first `count` axes."""
        if not terms.size:
            return np.full(terms.shape[count:], ZERO)
        return self.add(*terms.reshape(-1, *terms.shape[count:]))


def distinct(columns: Iterable[Ints]) -> tuple[Ints, Ints]:
    """Return one row of each distinct kind, and the kind of each row."""
    listed = list(columns)
    cells = count_cells(listed, np.ones(len(listed[0]), dtype=bool), None)
    return cells.example, cells.of_row.astype(np.intp)


def plus(*terms: Expression) -> Expression:
    constant = 0.0
    rest = []
    for term in terms:
        if term.__class__ is float:
            constant += term
        else:
            rest.append(term)
    if not rest or not math.isfinite(constant):
        return constant
    if constant:
        rest.append(constant)
    if len(rest) == 1:
        return rest[0]
    linear = all(term.__class__ is MonomialTermExpression for term in rest)
    return LinearExpression(rest) if linear else SumExpression(rest)


def times(left: Expression, right: Expression) -> Expression:
    """Return a product in which zero outweighs anything, as a probability of zero must."""
    if right.__class__ is float:
        left, right = right, left
    if left.__class__ is not float:
        return ProductExpression((left, right))
    if left == 0.0 or left == 1.0:
        return left and right
    if right.__class__ is float:
        return right and left * right
    if right.is_variable_type():
        return MonomialTermExpression((left, right))
    return ProductExpression((left, right))


def minus(left: Expression, right: Expression) -> Expression:
    return plus(left, times(-1.0, right))
