"""Functions that build Pyomo expressions: stable special functions, and fast sums.

`pyomo.value` and `pprint` work on all of them. All but `normcdf` and `log_normcdf` are made of
Pyomo's standard operations, so any solver can take them through the NL writer.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.expr.numeric_expr import (
    LinearExpression,
    MonomialTermExpression,
    ProductExpression,
    SumExpression,
    UnaryFunctionExpression,
)
from scipy import special

Expression: TypeAlias = Any  # a number, or a Pyomo variable, parameter or expression

_LOG_MAX = math.log(sys.float_info.max)


def linear(
    constant: float, coefficients: Iterable[float], variables: Iterable[Expression]
) -> Expression:
    """Return `constant + sum(c * x)`, where each `c` is a number and each `x` a Pyomo variable."""
    if isinstance(coefficients, np.ndarray):
        coefficients = coefficients.tolist()
    terms = list(map(MonomialTermExpression, zip(coefficients, variables, strict=True)))
    if not terms:
        return float(constant)
    if constant:
        terms.append(float(constant))
    return LinearExpression(terms)


def total(terms: Iterable[Expression]) -> Expression:
    """Return the sum of any expressions, without copying the terms of those that are sums."""
    args = list(terms)
    if all(arg.__class__ in native_numeric_types for arg in args):
        return float(sum(args))
    return SumExpression(args) if len(args) > 1 else args[0]


def dot(left: Iterable[Expression], right: Iterable[Expression]) -> Expression:
    """Return `sum(a * b)`, where each `a` and `b` is any expression."""
    return total(map(ProductExpression, zip(left, right, strict=True)))


def logsumexp(args: Iterable[Expression]) -> Expression:
    """Return `log(sum(exp(a)))`, which neither the bridge nor `pyomo.value` lets overflow.

    Another solver sees the plain formula, and so needs arguments below 700.
    """
    terms = list(args)
    if not terms:
        raise ValueError("logsumexp needs at least one argument")
    if len(terms) == 1:
        return terms[0]
    if all(term.__class__ in native_numeric_types for term in terms):
        return float(np.logaddexp.reduce(terms))
    powers = [UnaryFunctionExpression((term,), "exp", _exp) for term in terms]
    return UnaryFunctionExpression((SumExpression(powers),), "log", _log)


def softplus(x: Expression) -> Expression:
    """Return `log(1 + exp(x))`, without overflow."""
    return logsumexp((0.0, x))


def sigmoid(x: Expression) -> Expression:
    """Return `1 / (1 + exp(-x))`, without overflow."""
    return _call("exp", math.exp, -softplus(-x))


def normpdf(x: Expression) -> Expression:
    """Return the standard normal density."""
    return _call("exp", math.exp, -0.5 * x**2) / math.sqrt(2 * math.pi)


def normcdf(x: Expression) -> Expression:
    """Return the standard normal distribution function. The NL format cannot express it."""
    return _call("normcdf", _normcdf, x)


def log_normcdf(x: Expression) -> Expression:
    """Return `log(normcdf(x))`, accurate far in the tails. The NL format cannot express it."""
    return _call("log_normcdf", _log_normcdf, x)


def _call(name: str, function: Any, x: Expression) -> Expression:
    if x.__class__ in native_numeric_types:
        return function(x)
    return UnaryFunctionExpression((x,), name, function)


def _normcdf(x: float) -> float:
    return float(special.ndtr(x))


def _log_normcdf(x: float) -> float:
    return float(special.log_ndtr(x))


class _Power(float):
    """A power of e that keeps its exponent through sums, so that its log is always finite."""

    exponent: float

    def __add__(self, other: float) -> float:
        if isinstance(other, _Power):
            return _exp(float(np.logaddexp(self.exponent, other.exponent)))
        return super().__add__(other)


def _exp(x: float) -> float:
    power = _Power(math.inf if x > _LOG_MAX else math.exp(x))
    power.exponent = x
    return power


def _log(x: float) -> float:
    return x.exponent if isinstance(x, _Power) else math.log(x)
