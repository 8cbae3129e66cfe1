"""Computing expressions on arrays that broadcast against one another."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from functools import reduce
from typing import Any, Self, cast

import numpy as np
import sympy

from ddclang.ir.nodes import ArgMax, Expr, Given, Primitive, symbols
from ddclang.ir.search import maximize

_FLOATS: dict[int, tuple[Expr, np.float64]] = {}  # by identity, since a decimal's hash is slow


def _as_float(number: Expr) -> np.float64:
    """SymPy's own conversion takes longer than most operations on small arrays."""
    if (known := _FLOATS.get(id(number))) is None:
        if len(_FLOATS) > 10_000:
            _FLOATS.clear()
        known = _FLOATS[id(number)] = number, np.float64(number)
    return known[1]


class Scope:
    """Values for symbols. `bind` makes an inner scope.

    An expression that uses nothing bound by an inner scope is computed in the outer one and kept
    there. With states outside and parameters inside, whatever is free of parameters is therefore
    tabulated once.
    """

    def __init__(self, values: Mapping[Expr, Any], outer: Scope | None = None) -> None:
        self.values = values
        self.outer = outer
        self._kept: dict[Expr, Any] = {}

    def bind(self, values: Mapping[Expr, Any]) -> Self:
        return type(self)(values, self)

    def knows(self, expr: Expr) -> bool:
        """Say whether every symbol of `expr` has a value."""
        missing = set(symbols(expr))
        scope = cast("Scope | None", self)
        while scope is not None:
            missing = missing - scope.values.keys()
            scope = scope.outer
        return not missing

    def __call__(self, expr: Expr) -> Any:
        if expr.is_Number:
            return _as_float(expr)
        if (value := self._kept.get(expr)) is None:
            with np.errstate(all="ignore"):
                value = self._kept[expr] = self._compute(expr, {})
        return value

    def together(self, *exprs: Expr) -> list[Any]:
        """Return several values, computing what they share only once."""
        seen: dict[Expr, Any] = {}
        with np.errstate(all="ignore"):
            return [self._compute(expr, seen) for expr in exprs]

    def _compute(self, expr: Expr, seen: dict[Expr, Any]) -> Any:
        if expr.is_Number:
            return _as_float(expr)
        if isinstance(expr, Given):
            return expr.item
        if expr in self.values:
            return self.values[expr]
        if self.outer is not None and symbols(expr).isdisjoint(self.values):
            return self.outer(expr)
        if expr.is_Symbol:
            raise KeyError(expr)
        if (value := seen.get(expr)) is None:
            if isinstance(expr, ArgMax):
                value = self.best(expr)
            else:
                value = self.apply(expr, [self._compute(arg, seen) for arg in expr.args])
            seen[expr] = value
        return value

    def apply(self, expr: Expr, args: list[Any]) -> Any:
        """Return one operation's value. Subclasses extend it to other kinds of number."""
        if isinstance(expr, Primitive):
            return expr.compute(*args)
        if expr is sympy.zoo:  # a substitution divided by 0, and SymPy dropped the sign
            return np.float64(np.nan)
        if expr.is_Pow:
            return args[0] ** args[1]
        return reduce(operator.add if expr.is_Add else operator.mul, args)

    def plain(self, value: Any) -> Any:
        """Return the array within a subclass's kind of number."""
        return value

    def best(self, expr: Expr) -> Any:
        domain, symbol, objective = expr.args
        known = {each: self.plain(self(each)) for each in symbols(expr)}
        outer = Scope(known)
        start = outer.bind({symbol: np.float64(0)})(objective)
        return maximize(lambda x: outer.bind({symbol: x})(objective), domain.item, np.shape(start))
