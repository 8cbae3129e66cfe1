"""The derivative rules of the language's operations, and a scope that applies them to jets."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ddclang.ir import nodes
from ddclang.ir.families import NORMAL
from ddclang.ir.interpolation import PointWeight
from ddclang.ir.nodes import Expr, Primitive, derivative, symbols
from ddclang.ir.rouwenhorst import RouwenhorstMass
from ddclang.ir.scope import Scope
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers, value_of

Partials = tuple[list[Any], Any]  # first derivatives, and the lower triangle of the second


def _power(value: Any, base: Any, power: Any) -> Partials:
    log = np.log(np.where(base > 0, base, 1.0))  # x^p · log x vanishes with x
    below = np.where(power == 0, 0.0, base ** (power - 1))
    bend = np.where(power * (power - 1) == 0, 0.0, power * (power - 1) * base ** (power - 2))
    return [power * below, value * log], [[bend], [below * (1 + power * log), value * log**2]]


def _sigmoid(value: Any, x: Any) -> Partials:
    slope = value * nodes.Sigmoid.compute(-x)
    return [slope], [[slope * (1 - 2 * value)]]


def _normcdf(value: Any, x: Any) -> Partials:
    density = np.exp(NORMAL.log_pdf(x))
    return [density], [[-x * density]]


def _mass(value: Any, family: Any, low: Any, high: Any, log_total: Any = 0.0) -> Partials:
    a, b = (np.nan_to_num(np.exp(family.log_pdf(end) - log_total), posinf=0) for end in (low, high))
    bend_a = np.where(a == 0, 0.0, -a * family.score(low))
    bend_b = np.where(b == 0, 0.0, b * family.score(high))
    return [0, -a, b], [[0], [0, bend_a], [0, 0.0, bend_b]]


def _log_mass(value: Any, family: Any, low: Any, high: Any) -> Partials:
    (_, a, b), second = _mass(value, family, low, high, value)
    return [0, a, b], [[0], [0, second[1][1] - a * a], [0, -a * b, second[2][2] - b * b]]


def _poisson(value: Any, first: Any, last: Any, mean: Any) -> Partials:
    def at(count: Any) -> Any:
        return nodes.PoissonMass.compute(count, count, mean)

    bend = at(first - 2) - at(first - 1) - at(last - 1) + at(last)
    return [0, 0, at(first - 1) - at(last)], [[0], [0, 0], [0, 0, bend]]


def _rouwenhorst(value: Any, switches: Any, i: Any, j: Any, rho: Any, order: Any) -> Partials:
    slope, bend = (RouwenhorstMass.compute(switches, i, j, rho, order + more) for more in (1, 2))
    return [0, 0, 0, slope], [[0], [0, 0], [0, 0, 0], [0, 0, 0, bend]]


def _fraction(value: Any, x: Any, low: Any, high: Any) -> Partials:
    inside = nodes.AtMost.compute(low, x) * nodes.Less.compute(x, high)
    return [inside / (high - low), 0, 0], None


def _point_weight(value: Any, grid: Any, x: Any, offset: Any, order: Any) -> Partials:
    slope, bend = (PointWeight.compute(grid, x, offset, order + more) for more in (1, 2))
    return [0, slope], [[0], [0, bend]]


_PARTIALS: dict[type, Callable[..., Partials]] = {
    nodes.Exp: lambda value, x: ([value], [[value]]),
    nodes.Log: lambda value, x: ([1 / x], [[-1 / x**2]]),
    nodes.Power: _power,
    nodes.Sigmoid: _sigmoid,
    nodes.NormCdf: _normcdf,
    nodes.LogDensity: lambda value, f, u: ([0, f.score(u)], [[0], [0, f.curvature(u)]]),
    nodes.Mass: _mass,
    nodes.LogMass: _log_mass,
    nodes.PoissonMass: _poisson,
    RouwenhorstMass: _rouwenhorst,
    nodes.Fraction: _fraction,
    PointWeight: _point_weight,
}


def compute(node: Any, *args: Any) -> Numbers:
    """Apply one of the language's operations, given by its class, to arrays or jets."""
    plain = [value_of(arg) for arg in args]
    value = node.compute(*plain)
    if not any(isinstance(arg, Jet) for arg in args):
        return value
    if node in _PARTIALS:
        return jets.chain(value, args, *_PARTIALS[node](value, *plain))
    if node is nodes.Pick:
        chosen = args[1]
        for place, option in enumerate(args[2:], 1):
            chosen = jets.where(plain[0] == place, option, chosen)
    elif node in (nodes.Max, nodes.Min):
        chosen = jets.where(value == plain[0], *args)
    elif node is nodes.Lookup:
        chosen = args[0][tuple(np.fmax(place, 0).astype(np.intp) for place in plain[1:])]
    else:
        return value  # a step function
    return Jet(value, chosen.grad, chosen.hess, chosen.order) if isinstance(chosen, Jet) else value


class JetScope(Scope):
    def apply(self, expr: Expr, args: list[Any]) -> Any:
        if isinstance(expr, Primitive):
            return compute(type(expr), *args)
        return super().apply(expr, args)

    def plain(self, value: Any) -> Any:
        return value_of(value)

    def best(self, expr: Expr) -> Any:
        """Return a static choice, polished and differentiated through its first-order condition."""
        domain, symbol, objective = expr.args
        point = super().best(expr)
        if domain.item.finite:
            return point
        first = derivative(objective, symbol)
        plain = JetScope({each: value_of(self(each)) for each in symbols(expr)})
        at = plain.bind({symbol: point})
        bend = at(derivative(first, symbol))
        smooth = (bend < 0) & (np.abs(at(first) / bend) < 1e-5 * (1 + np.abs(point)))
        smooth &= np.minimum(point - domain.item.low, domain.item.high - point) > 1e-9
        result = point
        for _ in range(2):  # each step makes one more order of derivatives exact
            result = jets.where(smooth, result - self.bind({symbol: result})(first) / bend, point)
        return result
