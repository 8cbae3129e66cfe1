"""The nonlinear operations, each with its first and second derivatives on arrays.

An operation sees many uses at once: `args` has a row for each argument and a column for each use.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Pairs: TypeAlias = Sequence[tuple[int, int]]
Partials: TypeAlias = Callable[[Floats, Floats], Any]  # of the arguments and the value


@dataclass(frozen=True, eq=False)
class Operation:
    """A function of a few arguments.

    `first` gives a row for each argument. `pairs` lists, for a number of arguments, the pairs
    i >= j whose second derivative may be nonzero, and `second` gives a row for each of them.
    """

    value: Callable[[Floats], Any]
    first: Partials
    second: Partials = lambda args, y: ()
    pairs: Callable[[int], Pairs] = lambda arity: ()


def _triangle(arity: int) -> Pairs:
    return [(i, j) for i in range(arity) for j in range(i + 1)]


def _unary(value: Callable[[Floats], Any], first: Partials, second: Partials) -> Operation:
    return Operation(lambda args: value(args[0]), first, second, _triangle)


def _step(value: Callable[[Floats], Any]) -> Operation:
    return Operation(value, lambda args, y: np.zeros_like(args))


def _extremum(value: Callable[..., Any], position: Callable[..., Any]) -> Operation:
    return Operation(
        lambda args: value(args, axis=0),
        lambda args, y: np.arange(len(args))[:, None] == position(args, axis=0),
    )


def _logsumexp(args: Floats) -> Any:
    top = args.max(axis=0)
    return np.logaddexp(*args) if len(args) == 2 else top + np.log(np.exp(args - top).sum(axis=0))


def _softmax(args: Floats, y: Floats) -> Any:
    weights = np.exp(args - args.max(axis=0))
    return weights / weights.sum(axis=0)


def _softmax_slopes(args: Floats, y: Floats) -> Any:
    p = _softmax(args, y)
    return [p[i] * ((i == j) - p[j]) for i, j in _triangle(len(args))]


def _power_first(args: Floats, y: Floats) -> Any:
    base, exponent = args
    return exponent * base ** (exponent - 1), special.xlogy(y, base)


def _power_second(args: Floats, y: Floats) -> Any:
    base, exponent = args
    return (
        exponent * (exponent - 1) * base ** (exponent - 2),
        base ** (exponent - 1) * (1 + exponent * np.log(base)),
        special.xlogy(special.xlogy(y, base), base),
    )


def _density(x: Floats) -> Any:
    return np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


def _mills(x: Floats) -> Any:
    """Return density over distribution function, by erfcx, as both underflow in the left tail."""
    return math.sqrt(2 / math.pi) / special.erfcx(-x / math.sqrt(2))


PRODUCT = Operation(
    lambda a: a[0] * a[1], lambda a, y: a[::-1], lambda a, y: [np.ones_like(y)], lambda _: [(1, 0)]
)
QUOTIENT = Operation(
    lambda a: a[0] / a[1],
    lambda a, y: (1 / a[1], -y / a[1]),
    lambda a, y: (-1 / a[1] ** 2, 2 * y / a[1] ** 2),
    lambda _: [(1, 0), (1, 1)],
)
POWER = Operation(lambda a: a[0] ** a[1], _power_first, _power_second, _triangle)
CONSTANT_POWER = Operation(
    lambda a: a[0] ** a[1],
    lambda a, y: (a[1] * a[0] ** (a[1] - 1), np.zeros_like(y)),
    lambda a, y: [a[1] * (a[1] - 1) * a[0] ** (a[1] - 2)],
    lambda _: [(0, 0)],
)
LOGSUMEXP = Operation(_logsumexp, _softmax, _softmax_slopes, _triangle)
MAXIMUM = _extremum(np.max, np.argmax)
MINIMUM = _extremum(np.min, np.argmin)
CHOICE = Operation(  # of the condition, the value if it holds, and the value otherwise
    lambda a: np.where(a[0] != 0, a[1], a[2]),
    lambda a, y: (np.zeros_like(y), a[0] != 0, a[0] == 0),
)
LESS = _step(lambda a: a[0] < a[1])
AT_MOST = _step(lambda a: a[0] <= a[1])
EQUAL = _step(lambda a: a[0] == a[1])
UNEQUAL = _step(lambda a: a[0] != a[1])

FUNCTIONS = {  # by the name that Pyomo's node carries
    "exp": _unary(np.exp, lambda x, y: y, lambda x, y: y),
    "log": _unary(np.log, lambda x, y: 1 / x, lambda x, y: -1 / x**2),
    "log10": _unary(
        np.log10, lambda x, y: 1 / (x * math.log(10)), lambda x, y: -1 / (x**2 * math.log(10))
    ),
    "sqrt": _unary(np.sqrt, lambda x, y: 0.5 / y, lambda x, y: -0.25 / (x * y)),
    "sin": _unary(np.sin, lambda x, y: np.cos(x), lambda x, y: -y),
    "cos": _unary(np.cos, lambda x, y: -np.sin(x), lambda x, y: -y),
    "tan": _unary(np.tan, lambda x, y: 1 + y**2, lambda x, y: 2 * y * (1 + y**2)),
    "sinh": _unary(np.sinh, lambda x, y: np.cosh(x), lambda x, y: y),
    "cosh": _unary(np.cosh, lambda x, y: np.sinh(x), lambda x, y: y),
    "tanh": _unary(np.tanh, lambda x, y: np.cosh(x) ** -2, lambda x, y: -2 * y / np.cosh(x) ** 2),
    "asin": _unary(np.arcsin, lambda x, y: (1 - x**2) ** -0.5, lambda x, y: x * (1 - x**2) ** -1.5),
    "acos": _unary(
        np.arccos, lambda x, y: -((1 - x**2) ** -0.5), lambda x, y: -x * (1 - x**2) ** -1.5
    ),
    "atan": _unary(np.arctan, lambda x, y: 1 / (1 + x**2), lambda x, y: -2 * x / (1 + x**2) ** 2),
    "asinh": _unary(
        np.arcsinh, lambda x, y: (x**2 + 1) ** -0.5, lambda x, y: -x * (x**2 + 1) ** -1.5
    ),
    "acosh": _unary(
        np.arccosh, lambda x, y: (x**2 - 1) ** -0.5, lambda x, y: -x * (x**2 - 1) ** -1.5
    ),
    "atanh": _unary(np.arctanh, lambda x, y: 1 / (1 - x**2), lambda x, y: 2 * x / (1 - x**2) ** 2),
    "abs": Operation(lambda a: np.abs(a[0]), lambda a, y: np.sign(a)),
    "ceil": _step(lambda a: np.ceil(a[0])),
    "floor": _step(lambda a: np.floor(a[0])),
    "normcdf": _unary(special.ndtr, lambda x, y: _density(x), lambda x, y: -x * _density(x)),
    "log_normcdf": _unary(
        special.log_ndtr, lambda x, y: _mills(x), lambda x, y: -_mills(x) * (x + _mills(x))
    ),
}
