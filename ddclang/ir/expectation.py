"""The mean of an expression over draws, in closed form."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import sympy

from ddclang.errors import Span
from ddclang.ir.families import NORMAL
from ddclang.ir.inverse import affine, split
from ddclang.ir.nodes import Exp, Expr, Pick, derivative, number, present, symbols
from ddclang.ir.program import Draw


def expectation(
    expr: Expr, draws: Sequence[Draw], span: Span, spend: Callable[[int], None] = lambda _: None
) -> Expr:
    """Integrate out `draws`, each listed after those that its distribution uses.

    `spend` is told the size of each sum before it is written out.
    """
    for draw in reversed(draws):
        if draw.symbol not in symbols(expr):
            continue
        nested = {other.symbol for other in draws if draw.nest and other.nest == draw.nest}
        if nested and (nested - {draw.symbol}) & symbols(derivative(expr, draw.symbol)):
            raise span.error(
                f"the mean of this over `{draw.name}` has no closed form",
                "draws of one nest are correlated, so do not multiply them",
            )
        if draw.domain.finite:
            term = present(draw.mass) * expr
            spend(draw.domain.size * sum(1 for _ in sympy.preorder_traversal(term)))
            expr = sympy.Add(*(term.xreplace({draw.symbol: number(x)}) for x in draw.domain.values))
        elif (mean := _mean(expr, draw)) is not None:
            expr = mean
        else:
            raise span.error(
                f"the mean of this over `{draw.name}` has no closed form",
                "let that draw enter linearly, or through `exp` if it is normal",
            )
    return expr


def _mean(expr: Expr, draw: Draw) -> Expr | None:
    u = draw.symbol
    if affine(expr, u):
        return expr.xreplace({u: number(draw.law.family.mean) if draw.law else present(draw.mean)})
    if isinstance(expr, Exp) and draw.law and draw.law.family is NORMAL:
        form = affine(expr.args[0], u)
        return form and Exp(form[0] + form[1] * form[1] / 2)
    product = expr.is_Mul and len(split(expr, u)[1]) == 1
    if expr.is_Add or product or (isinstance(expr, Pick) and u not in symbols(expr.args[0])):
        means = [_mean(arg, draw) for arg in expr.args]
        return None if any(mean is None for mean in means) else expr.func(*means)
    return None
