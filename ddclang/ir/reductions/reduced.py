"""A model of products that no `next` remembers, as an ordinary model with no products."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy

from ddclang.ir import nodes
from ddclang.ir.families import FAR, GUMBEL, NORMAL
from ddclang.ir.nodes import ONE, ZERO, Expr, Given, Lookup, Pick, Position, fresh_symbol, symbols
from ddclang.ir.program import Continuous, Draw, Move, Program, Rule
from ddclang.ir.structure.shocks import joint_position
from ddclang.ir.structure.structure import Structure
from ddclang.ir.variables import Domain, Variable
from ddclang.typing import Bools


def tastes(program: Program) -> list[Variable]:
    """Return the traits that a product's value depends on. Their joint values are the types."""
    assert program.products is not None
    used = frozenset().union(*(symbols(each.value) for each in program.products.inclusives))
    return [state for state in program.states if state.symbol in used]


def on_grids(
    program: Program, grids: Sequence[Domain], values: Sequence[Expr], beliefs: Expr
) -> Program:
    """Return the model with a last state for each inclusive value, which is worth `values`.

    `beliefs[type, j]` holds the regression of next period's j-th state on a constant, on all of
    this period's and on next period's earlier ones, padded with zeros, and then its error's spread.
    """
    assert program.products is not None
    pairs = zip(program.products.states, grids, strict=True)
    states = [replace(state, domain=grid) for state, grid in pairs]
    kind = joint_position(tastes(program))
    regressors = [ONE, *(s.symbol for s in states)]
    moves = []
    for j, state in enumerate(states):
        mean = sympy.Add(*(Lookup(beliefs, kind, j, k) * x for k, x in enumerate(regressors)))
        spread = Lookup(beliefs, kind, j, 2 * len(states))
        reached = fresh_symbol()
        points = state.domain.values
        place = Position(Given(state.domain), reached)
        edges = np.concatenate([[-FAR], (points[1:] + points[:-1]) / 2, [FAR]])
        ends = [(Lookup(Given(e), place) - mean) / spread for e in (edges[:-1], edges[1:])]
        draw = Draw(state.name, reached, state.domain, state.span, nodes.Mass(Given(NORMAL), *ends))
        moves.append(Move(state, reached, state.span, draw=draw))
        regressors.append(reached)
    plain = _buying_at(program, values)
    return replace(plain, states=(*program.states, *states), moves=(*program.moves, *moves))


def on_occasions(
    program: Program, occasion: Variable, values: Expr, offered: Bools, following: Expr | None
) -> Program:
    """Return the model with a last state that says which market and period it is.

    `values[type, occasion, j]` is the j-th inclusive value, and `offered[occasion, j]` says
    whether any of its products is on sale. The occasion stays, unless one is `following`.
    """
    assert program.products is not None
    inclusives = program.products.inclusives
    kind = joint_position(tastes(program))
    plain = _buying_at(
        program, [Lookup(values, kind, occasion.symbol, j) for j in range(len(inclusives))]
    )
    rules = [
        Rule(nodes.Or(nodes.Not(each.when), Lookup(Given(1.0 * own), occasion.symbol)), span)
        for each, own in zip(inclusives, offered.T, strict=True)
        if not own.all() and (span := each.state.span)
    ]
    moves = [] if following is None else [Move(occasion, fresh_symbol(), occasion.span, following)]
    return replace(
        plain,
        states=(*program.states, occasion),
        requirements=(*program.requirements, *rules),
        moves=(*program.moves, *moves),
        statistics=(),
    )


def _buying_at(program: Program, values: Sequence[Expr]) -> Program:
    """The best of some products' Gumbel draws is one such draw plus their inclusive value."""
    products = program.products
    logit = Structure(program).logit
    assert products is not None and logit is not None
    standard = Continuous(GUMBEL, ZERO, ONE)
    draws = tuple(replace(draw, law=standard) for draw in logit.shock.draws)
    shock = replace(logit.shock, draws=draws, values=tuple(draw.symbol for draw in draws))
    pairs = zip(products.inclusives, values, strict=True)
    best = sympy.Add(*(each.when * value for each, value in pairs))
    payoff = products.rest + logit.scale * (best + Pick(joint_position(shock.over), *shock.values))
    return replace(
        program,
        shocks=tuple(shock if each is logit.shock else each for each in program.shocks),
        payoff=replace(program.payoff, expr=payoff),
        products=None,
    )
