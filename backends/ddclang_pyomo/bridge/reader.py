"""Record Pyomo expressions in a graph, with parameters and fixed variables as numbers."""

from __future__ import annotations

import math
from collections.abc import Callable

from pyomo.common.numeric_types import native_logical_types, native_numeric_types
from pyomo.core import expr as nodes
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from ddclang.errors import Error
from ddclang_pyomo.bridge import operations
from ddclang_pyomo.bridge.expressions import Expression
from ddclang_pyomo.bridge.external import External
from ddclang_pyomo.bridge.graph import Affine, Graph, Terms

Adder = Callable[[Expression, float, Terms], float]


class Reader:
    """Reads expressions into one graph. An expression object used twice is computed once.

    Objects are known by their `id`, so the expressions must outlive the reader.
    """

    def __init__(self) -> None:
        self.graph = Graph()
        self.variables: list[Expression] = []  # in the order of the graph's inputs
        self._nodes: dict[int, int] = {}
        self._known: dict[int, Affine] = {}
        self._adders: dict[type, Adder] = {}

    def read(self, expr: Expression) -> Affine:
        """Return the expression as an affine form in the graph's nodes."""
        known = self._known.get(id(expr))
        if known is None:
            terms: Terms = {}
            known = self._known[id(expr)] = terms, self._add(expr, 1.0, terms)
        return known

    # Each adder puts `scale * expr` in `terms`, and returns the constant part.

    def _add(self, expr: Expression, scale: float, terms: Terms) -> float:
        adder = self._adders.get(expr.__class__)
        if adder is None:
            adder = self._adders[expr.__class__] = self._choose_adder(expr)
        return adder(expr, scale, terms)

    def _choose_adder(self, expr: Expression) -> Adder:
        if expr.__class__ in native_numeric_types or expr.__class__ in native_logical_types:
            return lambda number, scale, terms: scale * float(number)
        if not hasattr(expr, "is_potentially_variable"):
            raise Error(f"it holds `{expr!r}`, which is not a number or an expression")
        if expr.is_variable_type():
            return self._add_variable
        if expr.is_named_expression_type():
            return lambda named, scale, terms: _merge(self.read(named.expr), scale, terms)
        if isinstance(expr, nodes.SumExpression):
            return self._add_sum
        if isinstance(expr, nodes.ProductExpression):
            return self._add_product
        if isinstance(expr, nodes.NegationExpression):
            return lambda negation, scale, terms: self._add(negation.arg(0), -scale, terms)
        if not expr.is_potentially_variable():
            return lambda constant, scale, terms: scale * _number(constant)
        return self._add_nonlinear

    def _add_variable(self, variable: Expression, scale: float, terms: Terms) -> float:
        node = self._nodes.get(id(variable))
        if node is None:
            if variable.fixed:
                return scale * _number(variable)
            if not variable.is_continuous():
                raise Error(
                    f"its variable `{variable.name}` is discrete, and IPOPT takes only "
                    "continuous variables. Fix it, or give it a continuous domain"
                )
            node = self._nodes[id(variable)] = self.graph.add_input()
            self.variables.append(variable)
        terms[node] = terms.get(node, 0.0) + scale
        return 0.0

    def _add_sum(self, expr: Expression, scale: float, terms: Terms) -> float:
        known = self._known.get(id(expr))
        if known is not None:
            return _merge(known, scale, terms)
        constant = 0.0
        find_node = self._nodes.get
        monomial = nodes.MonomialTermExpression
        for term in expr.args:
            if term.__class__ is monomial:  # most of a model: handled here to save two calls
                factor, variable = term.args
                node = find_node(id(variable))
                if node is not None and factor.__class__ is float and factor:
                    terms[node] = terms.get(node, 0.0) + scale * factor
                    continue
            constant += self._add(term, scale, terms)
        return constant

    def _add_product(self, expr: Expression, scale: float, terms: Terms) -> float:
        left, right = expr.args
        if right.__class__ in native_numeric_types:
            left, right = right, left
        if left.__class__ in native_numeric_types:
            return self._add(right, scale * float(left), terms) if left else 0.0
        product = self._known.get(id(expr))
        if product is None:
            first = self.read(left)
            second = self.read(right)
            if not second[0]:
                first, second = second, first
            if not first[0]:
                return _merge(second, scale * first[1], terms) if first[1] else 0.0
            product = self._known[id(expr)] = self.graph.apply(operations.PRODUCT, [first, second])
        return _merge(product, scale, terms)

    def _add_nonlinear(self, expr: Expression, scale: float, terms: Terms) -> float:
        known = self._known.get(id(expr))
        if known is None:
            known = self._known[id(expr)] = self._nonlinear(expr)
        return _merge(known, scale, terms)

    def _nonlinear(self, expr: Expression) -> Affine:
        if isinstance(expr, nodes.UnaryFunctionExpression):
            return self._function(expr.getname(), expr.arg(0))
        if isinstance(expr, nodes.Expr_ifExpression):
            varying, holds = self.read(expr.arg(0))
            if not varying:
                return self.read(expr.arg(1 if holds else 2))
            return self.graph.apply(operations.CHOICE, [self.read(arg) for arg in expr.args])
        if not expr.is_expression_type():
            raise Error(f"it holds `{expr}`, which is not a numeric expression")
        args = [self.read(arg) for arg in expr.args]
        apply = self.graph.apply
        match expr:
            case External():
                return apply(expr.operation, args)
            case nodes.DivisionExpression() if not args[1][0] and args[1][1]:
                terms: Terms = {}
                return terms, _merge(args[0], 1 / args[1][1], terms)
            case nodes.DivisionExpression():
                return apply(operations.QUOTIENT, args)
            case nodes.PowExpression() if args[1] == ({}, 0):
                return {}, 1.0
            case nodes.PowExpression() if args[1] == ({}, 1):
                return args[0]
            case nodes.PowExpression():
                return apply(operations.POWER if args[1][0] else operations.CONSTANT_POWER, args)
            case MaxExpression():
                return apply(operations.MAXIMUM, args)
            case MinExpression():
                return apply(operations.MINIMUM, args)
            case nodes.EqualityExpression():
                return apply(operations.EQUAL, args)
            case nodes.NotEqualExpression():
                return apply(operations.UNEQUAL, args)
            case nodes.InequalityExpression():
                return self._compare(args, expr.strict)
            case nodes.RangedExpression():
                sides = [self._compare(args[i : i + 2], expr.strict[i]) for i in (0, 1)]
                return apply(operations.MINIMUM, sides)
        raise _unknown(expr.getname())

    def _compare(self, args: list[Affine], strict: bool) -> Affine:
        return self.graph.apply(operations.LESS if strict else operations.AT_MOST, args)

    def _function(self, name: str, arg: Expression) -> Affine:
        if name == "log" and (exponents := self._exponents(arg)):
            return self.graph.apply(operations.LOGSUMEXP, exponents)
        if name not in operations.FUNCTIONS:
            raise _unknown(name)
        return self.graph.apply(operations.FUNCTIONS[name], [self.read(arg)])

    def _exponents(self, expr: Expression) -> list[Affine]:
        """Return the log of each term, if `expr` is a sum of `exp`s and positive numbers."""
        if not isinstance(expr, nodes.SumExpression):
            return []
        powers = []
        numbers = []
        for term in expr.args:
            if isinstance(term, nodes.UnaryFunctionExpression) and term.getname() == "exp":
                powers.append(term.arg(0))
            elif term.__class__ in native_numeric_types and term > 0:
                numbers.append(term)
            else:
                return []
        exponents = [self.read(power) for power in powers]
        return [*exponents, ({}, math.log(sum(numbers)))] if numbers else exponents


def _merge(form: Affine, scale: float, terms: Terms) -> float:
    for node, coefficient in form[0].items():
        terms[node] = terms.get(node, 0.0) + scale * coefficient
    return scale * form[1]


def _number(constant: Expression) -> float:
    try:
        return float(constant())
    except (ArithmeticError, TypeError, ValueError):
        raise Error(f"`{constant}` has no real value. Give it one") from None


def _unknown(name: str) -> Error:
    return Error(
        f"it uses the operation `{name}`, whose derivatives are unknown. "
        "Write it with arithmetic and Pyomo's intrinsic functions"
    )
