"""Solving an expression for one of its symbols."""

from __future__ import annotations

from functools import lru_cache

import sympy

from ddclang.ir import nodes
from ddclang.ir.nodes import ZERO, Expr, Pick, reciprocal, symbols


@lru_cache(maxsize=4096)
def affine(expr: Expr, symbol: Expr) -> tuple[Expr, Expr] | None:
    """Return (a, b) such that `expr` is a + b · symbol, or None if there are none."""
    if symbol not in symbols(expr):
        return expr, ZERO
    if expr == symbol:
        return ZERO, nodes.ONE
    if expr.is_Mul:
        rest, inside = split(expr, symbol)
        form = affine(inside[0], symbol) if len(inside) == 1 else None
        return form and (rest * form[0], rest * form[1])
    if not (expr.is_Add or (isinstance(expr, Pick) and symbol not in symbols(expr.args[0]))):
        return None
    head = () if expr.is_Add else expr.args[:1]
    forms = [form for arg in expr.args[len(head) :] if (form := affine(arg, symbol))]
    if len(head) + len(forms) < len(expr.args):
        return None
    return expr.func(*head, *(f[0] for f in forms)), expr.func(*head, *(f[1] for f in forms))


def split(expr: Expr, symbol: Expr) -> tuple[Expr, list[Expr]]:
    """Return the part of a sum or product that is free of `symbol`, and its other operands."""
    inside = [arg for arg in expr.args if symbol in symbols(arg)]
    return expr.func(*(arg for arg in expr.args if symbol not in symbols(arg))), inside


def undo(expr: Expr, level: Expr, symbol: Expr) -> tuple[Expr, Expr] | None:
    """Turn `expr = level` in an equation for the one operand that holds `symbol`.

    Return None if the outermost operation cannot be undone. An even power gives its positive root.
    """
    inside = [arg for arg in expr.args if symbol in symbols(arg)]
    if form := affine(expr, symbol):
        return symbol, (level - form[0]) * reciprocal(form[1])
    if len(inside) != 1:
        return None
    inner = inside[0]
    if expr.is_Add:
        return inner, level - split(expr, symbol)[0]
    if expr.is_Mul:
        return inner, level * reciprocal(split(expr, symbol)[0])
    if expr.is_Pow and expr.exp == -1:
        return inner, reciprocal(level)
    if expr.is_Pow or isinstance(expr, nodes.Power):
        base, power = expr.args
        if inner == base:
            return inner, nodes.Power(level, reciprocal(power))
        return inner, nodes.Log(level) * reciprocal(nodes.Log(base))
    if isinstance(expr, nodes.Sigmoid):
        return inner, nodes.Log(level) - nodes.Log(1 - level)
    if isinstance(expr, nodes.Exp | nodes.Log):
        return inner, (nodes.Log if isinstance(expr, nodes.Exp) else nodes.Exp)(level)
    return None


def solve(expr: Expr, level: Expr, symbol: Expr) -> Expr | None:
    """Return the one value of `symbol` at which `expr` equals `level`, if it can be written."""
    while expr != symbol:
        if isinstance(expr, Pick) and symbol not in symbols(expr.args[0]):
            roots = [
                solve(option, level, symbol) if symbol in symbols(option) else sympy.nan
                for option in expr.args[1:]
            ]
            return None if any(root is None for root in roots) else Pick(expr.args[0], *roots)
        if two_sided(expr, symbol) or (step := undo(expr, level, symbol)) is None:
            return None
        expr, level = step
    return level


def two_sided(expr: Expr, symbol: Expr) -> bool:
    """Say whether `expr` is a whole power of something that may have either sign."""
    if not (isinstance(expr, nodes.Power) or (expr.is_Pow and expr.exp != -1)):
        return False
    base, power = expr.args
    return bool(power.is_Integer) and symbol in symbols(base) and not isinstance(base, nodes.Exp)
