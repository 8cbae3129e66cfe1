"""The built-in functions and operators."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce

import sympy

from ddclang.ir import nodes
from ddclang.ir.families import NORMAL
from ddclang.ir.nodes import Expr, Floor, Given, Max, Min, Not, is_number, number

MANY = 1000

# Each name has its least and most arguments, and what it builds.
FUNCTIONS: dict[str, tuple[int, int, Callable[..., Expr]]] = {
    "exp": (1, 1, nodes.Exp),
    "log": (1, 1, nodes.Log),
    "sqrt": (1, 1, lambda x: nodes.Power(x, 0.5)),
    "abs": (1, 1, lambda x: Max(x, -x)),
    "min": (2, MANY, lambda *xs: _balanced(Min, xs)),
    "max": (2, MANY, lambda *xs: _balanced(Max, xs)),
    "clip": (3, 3, lambda x, low, high: Min(Max(x, low), high)),
    "floor": (1, 1, Floor),
    "ceil": (1, 1, lambda x: -Floor(-x)),
    "round": (1, 1, lambda x: Floor(x + 0.5)),
    "sigmoid": (1, 1, nodes.Sigmoid),
    "normcdf": (1, 1, nodes.NormCdf),
    "normpdf": (1, 1, lambda x: nodes.Exp(nodes.LogDensity(Given(NORMAL), x))),
}

# Those of a statistic: across periods or agents, along an agent's life, and one period back.
AT_A_LEVEL = {"quantile": 2, "lorenz": 2}
AGGREGATES = {"mean": 1, "sd": 1, "var": 1, "median": 1, "cov": 2, "corr": 2, **AT_A_LEVEL}
OF_A_LIFE = {"lifetime": 1, "total": 1, "ever": 1}
SUMMARIES = {**AGGREGATES, **OF_A_LIFE, "prev": 1}

COMPARISONS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "==": nodes.Equal,
    "!=": lambda a, b: Not(nodes.Equal(a, b)),
    "<": nodes.Less,
    "<=": nodes.AtMost,
    ">": lambda a, b: nodes.Less(b, a),
    ">=": lambda a, b: nodes.AtMost(b, a),
}

REDUCTIONS: dict[str, Callable[[list[Expr]], Expr]] = {
    "sum": lambda terms: add(terms),
    "mean": lambda terms: divide(add(terms), number(len(terms))),
    "min": lambda terms: _balanced(Min, tuple(terms)),
    "max": lambda terms: _balanced(Max, tuple(terms)),
    "sd": lambda terms: _spread(terms),
}


def add(terms: list[Expr]) -> Expr:
    return _in_floats(sympy.Add(*terms))


def _spread(terms: list[Expr]) -> Expr:
    mean = REDUCTIONS["mean"]
    center = mean(terms)
    return nodes.Power(mean([nodes.Power(term - center, 2) for term in terms]), 0.5)


def multiply(a: Expr, b: Expr) -> Expr:
    return _in_floats(a * b)


def divide(a: Expr, b: Expr) -> Expr:
    if is_number(a) and is_number(b) and b != 0:
        return number(float(a) / float(b))
    return a * nodes.reciprocal(b)


def remainder(a: Expr, b: Expr) -> Expr:
    return a - b * Floor(divide(a, b))


def _in_floats(expr: Expr) -> Expr:
    """Keep constants as floats, so that no exact integer grows without limit."""
    return number(float(expr)) if is_number(expr) else expr


def _balanced(pair: Callable[[Expr, Expr], Expr], items: tuple[Expr, ...]) -> Expr:
    if len(items) < 4:
        return reduce(pair, items)
    half = len(items) // 2
    return pair(_balanced(pair, items[:half]), _balanced(pair, items[half:]))
