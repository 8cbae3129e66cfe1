"""The IR's expressions as arrays of Pyomo expressions. What no free parameter moves is a number."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Collection
from functools import partial, reduce
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.numeric_expr import PowExpression

from ddclang.ir import nodes
from ddclang.ir.nodes import Expr, symbols
from ddclang.ir.rouwenhorst import RouwenhorstMass
from ddclang.numerics import jets
from ddclang.problem.calculus import JetScope
from ddclang.problem.integrate import Integral
from ddclang_pyomo import bridge
from ddclang_pyomo.algebra import Algebra, Handles
from ddclang_pyomo.bridge.expressions import Expression
from ddclang_pyomo.bridge.external import External
from ddclang_pyomo.parameters import Parameters
from ddclang_pyomo.size import Budget
from ddclang_pyomo.tables import Computation, TableFunction

_FUNCTIONS: dict[type, Callable[..., Expression]] = {
    nodes.Exp: pyo.exp,
    nodes.Log: pyo.log,
    nodes.Power: lambda base, exponent: PowExpression((base, exponent)),
    nodes.Sigmoid: bridge.sigmoid,
    nodes.NormCdf: bridge.normcdf,
    nodes.Max: lambda a, b: pyo.Expr_if(a >= b, a, b),
    nodes.Min: lambda a, b: pyo.Expr_if(a <= b, a, b),
}
_LOG_DENSITIES: dict[str, Callable[[Expression], Expression]] = {
    "normal": lambda u: -0.5 * u**2 - 0.5 * math.log(2 * math.pi),
    "gumbel": lambda u: -u - pyo.exp(-u),
    "logistic": lambda u: -u - 2 * bridge.softplus(-u),
}
_LABELS = {
    nodes.Mass: "mass",
    nodes.LogMass: "log_mass",
    nodes.PoissonMass: "poisson",
    RouwenhorstMass: "rouwenhorst",
    nodes.LogDensity: "log_density",
    nodes.ArgMax: "static",
}


class Writer:
    """Writes one program's expressions."""

    def __init__(self, parameters: Parameters, budget: Budget) -> None:
        self.parameters = parameters
        self.budget = budget
        self.algebra = Algebra()
        self.tables: list[str] = []
        self._symbols = {
            p.symbol: self.algebra.hold(self._variables([p.symbol])).reshape(p.value.shape)
            for p in parameters.space.parameters
            if p.symbol in parameters.symbols
        }

    def varies(self, *exprs: Expr) -> bool:
        return any(symbols(expr) & self.parameters.symbols for expr in exprs)

    def write(self, expr: Expr, scope: JetScope) -> Handles:
        """Return `expr`, where `scope` has a value for all but the parameters."""
        held = scope.bind(self.parameters.bindings)
        seen = dict(self._symbols)

        def written(part: Expr) -> Handles:
            if part not in seen:
                found = self._formula(part, held, written)
                if found is None:
                    label = _LABELS.get(type(part), "piecewise")
                    found = self.table(label, symbols(part), lambda at: scope.bind(at)(part))
                seen[part] = found
            return seen[part]

        return written(expr)

    def mean(self, expr: Expr, integral: Integral) -> Handles:
        """Return the expectation of `expr` over the integral's draws."""
        if not self.varies(expr, integral.mass):
            return self.algebra.numbers(integral.at(self.parameters.bindings).mean(expr))
        if not all(draw.domain.finite for draw in integral.draws):
            used = symbols(expr) | symbols(integral.mass)
            return self.table("integral", used, lambda at: integral.at(at).mean(expr))
        mass, value = (self.write(part, integral.scope) for part in (integral.mass, expr))
        terms = jets.pad(self.multiply(mass, value), integral.rank)
        return self.algebra.total(terms, integral.rank - integral.cell_rank)

    def multiply(self, left: Handles, right: Handles) -> Handles:
        self.budget.check(np.broadcast(left, right).size)
        return self.algebra.multiply(left, right)

    def apply(self, node: Any, *args: Handles) -> Handles:
        """Apply one of the language's functions, given by its class."""
        return self._map(node.compute, _FUNCTIONS[node], *args)

    def table(self, label: str, used: Collection[Expr], compute: Computation) -> Handles:
        """Return an array that the core computes from the parameters among `used`."""
        moved = self.parameters.symbols.intersection(used)
        table = TableFunction(compute, self.parameters, self.parameters.entries(moved))
        size = math.prod(table.shape)
        variables = self._variables(moved)
        self.budget.spend(size * len(variables))
        self.tables.append(label := f"{label}{len(self.tables) + 1}")
        entries = [External((k, *variables), label, table.operation) for k in range(size)]
        return self.algebra.hold(entries).reshape(table.shape)

    def _variables(self, used: Collection[Expr]) -> list[Expression]:
        return [self.parameters.variables[entry] for entry in self.parameters.entries(used)]

    def _formula(
        self, expr: Expr, held: JetScope, written: Callable[[Expr], Handles]
    ) -> Handles | None:
        """Return `expr` from its written arguments, or None if Pyomo has no formula for it."""
        algebra = self.algebra
        args = expr.args
        if not self.varies(expr):
            return algebra.numbers(held(expr))
        if expr.is_Add or expr.is_Mul:
            parts = [written(arg) for arg in args if self.varies(arg)]
            if known := [held(arg) for arg in args if not self.varies(arg)]:
                combine = operator.add if expr.is_Add else operator.mul
                parts.insert(0, algebra.numbers(reduce(combine, known)))
            return algebra.add(*parts) if expr.is_Add else reduce(self.multiply, parts)
        if expr.is_Pow or type(expr) in _FUNCTIONS:
            return self.apply(nodes.Power if expr.is_Pow else type(expr), *map(written, args))
        if isinstance(expr, nodes.LogDensity) and (family := args[0].item).name in _LOG_DENSITIES:
            return self._map(family.log_pdf, _LOG_DENSITIES[family.name], written(args[1]))
        if isinstance(expr, nodes.Pick) and not self.varies(args[0]):
            return self._chosen(nodes.Pick.compute(held(args[0]), *map(written, args[1:])))
        if isinstance(expr, nodes.Lookup) and not self.varies(*args[1:]):
            return self._chosen(nodes.Lookup.compute(written(args[0]), *map(held, args[1:])))
        return None

    def _chosen(self, handles: Any) -> Handles:
        """Return handles that were selected as numbers, and so may be NaN."""
        return np.where(np.isnan(handles), self.algebra.numbers(np.nan), handles).astype(np.intp)

    def _map(self, number: Any, formula: Any, *args: Handles) -> Handles:
        return self.algebra.map(partial(_either, number, formula), *args)


def _either(number: Any, formula: Any, *args: Expression) -> Expression:
    if all(arg.__class__ is float for arg in args):
        return float(number(*map(np.float64, args)))
    return formula(*args)
