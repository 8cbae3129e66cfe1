"""How an expression rests on several continuous draws."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import sympy

from ddclang.ir.inverse import affine, solve
from ddclang.ir.nodes import ZERO, Expr, fresh_symbol, symbols

INDEX = fresh_symbol()
LEVEL = fresh_symbol()


def loadings(expr: Expr, draws: Collection[Expr]) -> tuple[Expr, dict[Expr, Expr]] | None:
    """Return a and each b such that `expr` is a + Σ b · draw, or None if it is not affine."""
    slopes = {}
    for draw in draws:
        form = affine(expr, draw)
        if form is None or not symbols(form[1]).isdisjoint(draws):
            return None
        expr, slopes[draw] = form
    return expr, slopes


@dataclass(frozen=True)
class SingleIndex:
    """An expression that is `curve` at INDEX = Σ slopes · draws.

    The curve is monotone, and `inverse` is the INDEX at which it equals LEVEL.
    """

    slopes: dict[Expr, Expr]
    curve: Expr
    inverse: Expr


def single_index(expr: Expr, draws: Collection[Expr]) -> SingleIndex | None:
    parts = set(_affine_parts(expr, draws))
    if not parts:
        return SingleIndex(dict.fromkeys(draws, ZERO), expr + INDEX, LEVEL - expr)
    if len(parts) > 1 or (form := loadings(part := parts.pop(), draws)) is None:
        return None
    curve = expr.xreplace({part: form[0] + INDEX})
    inverse = solve(curve, LEVEL, INDEX)
    return None if inverse is None else SingleIndex(form[1], curve, inverse)


def _affine_parts(expr: Expr, draws: Collection[Expr]) -> Iterator[Expr]:
    """Yield the largest parts of `expr` that are affine in the draws."""
    if not symbols(expr).isdisjoint(draws):
        if loadings(expr, draws):
            yield expr
        else:
            for arg in expr.args:
                yield from _affine_parts(arg, draws)


def split_terms(expr: Expr, draws: Collection[Expr]) -> tuple[Expr, Expr]:
    """Return the terms of a sum that are free of the draws, and the others."""
    terms = sympy.Add.make_args(expr)
    free = [term for term in terms if symbols(term).isdisjoint(draws)]
    return sympy.Add(*free), sympy.Add(*(term for term in terms if term not in free))
