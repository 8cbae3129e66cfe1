"""Indices: the parts of a model in which the observed traits meet the parameters.

In `work * (b0 + b1 * income + a[firm] + c * z)` the traits enter through the one index
w = b0 + b1 * income + a[firm]. The problems of a batch are independent, so a derivative in a
common shift of w is, in each of them, the derivative in its own w. By the chain rule,

    ∂ log L_i/∂θ = ∂ log L_i/∂θ|indices held + Σ_j ∂ log L_i/∂w_j · ∂w_j(traits of i)/∂θ

So the model is solved with one derivative for each index, however many parameters are in it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from ddclang.ir.nodes import ONE, Expr, Given, Lookup, Pick, Position, fresh_symbol, symbols
from ddclang.ir.program import Parameter, Program, TraitBatch
from ddclang.ir.reductions.rewrite import rewritten, with_variables
from ddclang.ir.structure.shocks import assignments
from ddclang.ir.variables import Domain, Variable, integers
from ddclang.typing import Ints

_MOST_ALTERNATIVES = 30  # for which an expression is written out, to give each its own index
_ZERO_ONLY = Domain("interval", 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Index:
    expr: Expr  # in the combination of traits and the parameters
    table: Expr  # stands for its values, by combination
    shift: Parameter  # is added to them. It is always 0, and serves to take derivatives


def with_indices(program: Program) -> tuple[Program, list[Index]]:
    """Return a batched program that reads each index from a table, and those indices."""
    finder = _Finder(program)
    program = rewritten(replace(program, statistics=()), finder.rewrite)
    indices = list(finder.indices.values())
    shifts = tuple(index.shift for index in indices)
    return replace(program, parameters=(*program.parameters, *shifts)), indices


def part_of_batch(program: Program, combinations: Ints) -> Program:
    """Return a batched program for some of its combinations, which are numbered anew."""
    assert program.batch is not None
    old = program.batch.variable
    new = replace(old, domain=integers(0, len(combinations) - 1))
    renumbered = {old.symbol: Lookup(Given(combinations.astype(float)), old.symbol)}
    values = {trait: each[combinations] for trait, each in program.batch.values.items()}
    exprs = {trait: expr.xreplace(renumbered) for trait, expr in program.batch.exprs.items()}
    program = replace(with_variables(program, {old: new}), batch=TraitBatch(new, values, exprs))
    return rewritten(program, lambda expr: expr.xreplace(renumbered))


class _Finder:
    def __init__(self, program: Program) -> None:
        assert program.batch is not None
        self.combination = program.batch.variable
        self.parameters = frozenset(parameter.symbol for parameter in program.parameters)
        self.lasting = self.parameters | {self.combination.symbol}
        self.actions = () if program.players else program.discrete_actions
        self.indices: dict[Expr, Index] = {}

    def rewrite(self, expr: Expr) -> Expr:
        used = symbols(expr)
        if self.combination.symbol not in used or used.isdisjoint(self.parameters):
            return expr
        if used <= self.lasting:
            return self._index(expr)
        actions = [action for action in self.actions if action.symbol in used]
        few = math.prod(action.domain.size for action in actions) <= _MOST_ALTERNATIVES
        if few and used <= self.lasting.union(action.symbol for action in actions):
            return self._by_action(expr, actions)
        if expr.is_Add:
            return self._sum(expr)
        if expr.is_Mul:
            own, factor = self._split(expr, self.lasting)
            return self.rewrite(own) * sympy.Mul(*map(self.rewrite, _factors(factor)))
        return expr.func(*map(self.rewrite, expr.args))

    def _index(self, expr: Expr) -> Expr:
        if expr not in self.indices:
            span = self.combination.span
            shift = Parameter("", fresh_symbol(), np.zeros(()), _ZERO_ONLY, False, (), span)
            self.indices[expr] = Index(expr, fresh_symbol(), replace(shift, name=str(shift.symbol)))
        index = self.indices[expr]
        return Lookup(index.table, self.combination.symbol) + index.shift.symbol

    def _by_action(self, expr: Expr, actions: Sequence[Variable]) -> Expr:
        """Give each value of the first action its own index, as `b[mode] * income` needs."""
        action = actions[0]
        options = [self.rewrite(expr.xreplace(case)) for case in assignments([action])]
        return Pick(Position(Given(action.domain), action.symbol), *options)

    def _sum(self, expr: Expr) -> Expr:
        """Join the terms that have the same factor in the states, such as those with none."""
        known = self.lasting.union(action.symbol for action in self.actions)
        by_factor: dict[Expr, list[Expr]] = {}
        for term in expr.args:
            own, factor = self._split(term, known)
            by_factor.setdefault(factor, []).append(own)
        terms = []
        for factor, owns in by_factor.items():
            own = sympy.Add(*owns)
            if own == expr:  # it has too many alternatives to write out
                return sympy.Add(*map(self.rewrite, expr.args))
            terms.append(self.rewrite(own) * self.rewrite(factor))
        return sympy.Add(*terms)

    @staticmethod
    def _split(term: Expr, known: frozenset[Expr]) -> tuple[Expr, Expr]:
        """Return the product of a term's factors in the `known` symbols, and that of the rest."""
        factors = _factors(term)
        own = [factor for factor in factors if symbols(factor) <= known]
        return sympy.Mul(ONE, *own), sympy.Mul(ONE, *(f for f in factors if f not in own))


def _factors(term: Expr) -> tuple[Expr, ...]:
    return tuple(term.args) if term.is_Mul else (term,)
