"""Shocks, noise and outcomes as they are declared, and the laws that are counted from data."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ddclang.ir.check import laws
from ddclang.ir.check.context import Declared
from ddclang.ir.check.counted import stated_table
from ddclang.ir.check.nests import nested_draws
from ddclang.ir.check.timing import Time
from ddclang.ir.check.values import Scalar, Value, Vector
from ddclang.ir.families import NORMAL
from ddclang.ir.nodes import ONE, ZERO, Expr, Given, Lookup, Pick, Position, fresh_symbol
from ddclang.ir.nodes import number as as_expr
from ddclang.ir.program import Continuous, Draw, Empirical, Random
from ddclang.ir.variables import REALS, Variable
from ddclang.syntax import tree


def declared_random(names: Declared, statement: tree.Statement) -> Random:
    assert statement.name is not None and isinstance(statement.value, tree.Law)
    name = statement.name.id
    call = statement.value
    span = statement.span
    role: Any = statement.keyword
    domain = names.domain(statement.domain, {}) if statement.domain else None
    if statement.domain and domain and not domain.finite:
        hint = "leave the domain out for a continuous draw"
        raise statement.domain.span.error(f"a {role}'s domain must be finite", hint)
    over = tuple(map(partial(_index_of_shock, names), statement.indices))
    shape = [action.domain.size for action in over]
    names.translator.spend(span, math.prod(shape), 0)
    symbols = [fresh_symbol() for _ in range(math.prod(shape))]
    variable = Variable(name, role, domain or REALS, span, symbols[0])
    with names.known_by(Time.SHOCK if role == "shock" else Time.NOISE, f"a {role}'s law"):
        if call.function.id == "mvnormal" and over and domain is None:
            values, guards = laws.correlated(call, symbols, names.translator)
            law = Continuous(NORMAL, ZERO, ONE)
            draws = [Draw(name, u, REALS, span, law=law, guards=guards) for u in symbols]
        elif call.function.id == "nested_gumbel" and over and domain is None:
            values = symbols
            draws = nested_draws(
                call, variable, symbols, tuple(shape), names.translator, names.parameters
            )
        else:
            counted = frequencies(names, variable, symbols[0], "noise") if role == "noise" else None
            draws = []
            for symbol, places in zip(symbols, np.ndindex(*shape), strict=True):
                own = {
                    a.name: Scalar(as_expr(a.domain.values[k]), a.domain.labels[k : k + 1])
                    for a, k in zip(over, places, strict=True)
                }
                target = laws.Target(name, symbol, domain, span, frequencies=counted)
                draws.append(laws.draw(call, target, names.translator, own))
            values = [d.law.value(d.symbol) if d.law else d.symbol for d in draws]
    market = "market" in statement.flags
    variable = Variable(name, role, draws[0].domain, span, symbols[0], market=market)
    names.randoms.append(Random(variable, tuple(draws), tuple(values), over))
    return names.randoms[-1]


def _index_of_shock(names: Declared, name: tree.Name) -> Variable:
    statement = names.declaration(name.id)
    if statement and statement.keyword == "action" and names.variable(name).domain.finite:
        return names.variable(name)
    raise name.span.error(
        f"`{name.id}` is not a discrete action", "a shock has one draw for each action's value"
    )


def frequencies(
    names: Declared, target: Variable, symbol: Expr, use: str
) -> Callable[[tree.Call], Expr]:
    """Return what builds the mass of an `empirical(…)` for `target`."""

    def mass(call: tree.Call) -> Expr:
        law = last if isinstance(last := (None, *call.arguments)[-1], tree.Call) else None
        given = [_observed(names, argument) for argument in call.arguments if argument is not law]
        if target.hidden:
            raise call.span.error(f"`{target.name}` is hidden", "state its law with parameters")
        given = list(dict.fromkeys(given)) or ([target] if use == "next" else [])
        size = math.prod(v.domain.size for v in (*given, target))
        names.check_size(size, call.span, "this table of frequencies has {:,} entries")
        stated = None
        moves = use == "next"
        if law is not None:
            stated = stated_table(law, target, symbol, given, moves, names.translator)
        word = call.function.id
        table = Empirical(fresh_symbol(), target, tuple(given), use, call.span, word, stated)
        names.empiricals.append(table)
        places = [Position(Given(v.domain), v.symbol) for v in given]
        return Lookup(table.symbol, *places, Position(Given(target.domain), symbol))

    return mass


def _observed(names: Declared, node: tree.Node) -> Variable:
    if isinstance(node, tree.Name) and (node.id in names.index.declared or node.id == "t"):
        statement = names.declaration(node.id)
        if statement is None or statement.keyword in ("state", "trait", "action"):
            variable = names.variable(node)
            names.translator.uses.setdefault(node.id, node.span)
            if variable.domain.finite and not variable.hidden:
                return variable
    raise node.span.error(
        "frequencies cannot be counted by this",
        "name an observed state or trait, a discrete action, or `t`",
    )


def value_of(random: Random) -> Value:
    domain = random.variable.domain
    if not random.over:
        return Scalar(random.values[0], domain.labels, domain if domain.finite else None)
    axes = tuple(action.domain for action in random.over)

    def entry(*places: Expr) -> Expr:
        flat = ZERO
        for place, axis in zip(places, axes, strict=True):
            flat = flat * axis.size + place
        return Pick(flat, *random.values)

    return Vector(tuple(axis.size for axis in axes), entry, axes)
