"""How many numbers an expression's evaluation holds, found from shapes before any is computed."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import lru_cache
from itertools import zip_longest

import sympy

from ddclang.ir import nodes
from ddclang.ir.nodes import Expr, symbols
from ddclang.ir.scope import Scope
from ddclang.numerics import jets

Shape = tuple[int, ...]


def joint_size(shapes: Iterable[Shape]) -> int:
    """Return the size that these shapes broadcast to, even one that no array could have."""
    lengths = zip_longest(*(shape[::-1] for shape in shapes), fillvalue=1)
    return math.prod(max(each) for each in lengths)


@lru_cache(maxsize=1024)
def array_symbols(*exprs: Expr) -> frozenset[Expr]:
    """Return the symbols whose values broadcast together. A table is only looked up."""
    tables = {lookup.args[0] for expr in exprs for lookup in expr.atoms(nodes.Lookup)}
    return frozenset().union(*map(symbols, exprs)) - tables


def shapes_in(scope: Scope, wanted: Iterable[Expr]) -> dict[Expr, Shape]:
    """Return the shapes of those of the symbols that have a value."""
    return {symbol: jets.shape_of(scope(symbol)) for symbol in wanted if scope.knows(symbol)}


def held_at_once(exprs: Iterable[Expr], shapes: Mapping[Expr, Shape]) -> int:
    """Return the sum of the sizes of all operations, since a scope keeps each until the last."""
    operations = {each for expr in exprs for each in expr.atoms(sympy.Basic) if each.args}
    return sum(
        joint_size(shapes[symbol] for symbol in symbols(operation) & shapes.keys())
        for operation in operations
    )
