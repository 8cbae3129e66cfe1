"""Observed traits as a batch: one problem for each listed combination of their values.

The traits become entries of tables, and one new trait says which combination an agent has. So the
states grow with the combinations that occur, and never with the product of the traits' domains.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy

from ddclang.ir.nodes import Exp, Expr, Given, Lookup, fresh_symbol
from ddclang.ir.program import COMBINATION, Draw, Move, Program, TraitBatch
from ddclang.ir.reductions.rewrite import rewritten
from ddclang.ir.structure.structure import landing
from ddclang.ir.variables import Variable, integers
from ddclang.typing import Floats


def batched(
    program: Program, values: Mapping[Variable, Floats], shares: Floats | None = None
) -> Program:
    """Return the program for these combinations of traits, with an entry of `values` for each.

    Agents start in the combinations in proportion to `shares`. Without those, the traits are taken
    as given, and their `initial` lines count only for what they tell of hidden variables.
    """
    traits = list(values)
    count = len(values[traits[0]]) if traits else 1
    market = bool(traits) and all(trait.market for trait in traits)
    span = traits[0].span if traits else program.payoff.span
    domain = integers(0, count - 1)
    combination = Variable(COMBINATION, "trait", domain, span, fresh_symbol(), market=market)

    def entry(table: Floats) -> Expr:
        return Lookup(Given(np.asarray(table, dtype=float)), combination.symbol)

    own_lines = [move for move in program.initials if move.state in values]
    initials = [move for move in program.initials if move.state not in values]
    if shares is not None:
        initials.insert(0, _start(combination, entry(shares / shares.sum())))
    elif telling := _about_hidden(program, own_lines):
        initials.append(_start(combination, sympy.Mul(*map(start_likelihood, telling))))
    program = replace(
        program,
        states=(combination, *(state for state in program.states if state not in values)),
        covariates=tuple(trait for trait in program.covariates if trait not in values),
        initials=tuple(initials),
        batch=TraitBatch(combination, dict(values), {t: entry(values[t]) for t in traits}),
    )
    assert program.batch is not None
    entries = {trait.symbol: expr for trait, expr in program.batch.exprs.items()}
    return rewritten(program, lambda expr: expr.xreplace(entries))


def _start(combination: Variable, mass: Expr) -> Move:
    span = combination.span
    draw = Draw(combination.name, combination.symbol, combination.domain, span, mass)
    return Move(combination, combination.symbol, span, draw=draw)


def _about_hidden(program: Program, lines: Sequence[Move]) -> list[Move]:
    hidden = {variable.symbol for variable in program.hidden}
    return [move for move in lines if move.needs & hidden]


def start_likelihood(move: Move) -> Expr:
    """Return the probability that an `initial` line gives to its variable's value, or the density.

    A density serves wherever the value need not be a point of a finite domain.
    """
    domain = move.state.domain
    law = move.draw and (move.draw.law or move.draw.unrounded)
    if law and (domain.continuous or not domain.finite):
        return Exp(law.log_density(move.symbol))
    return landing(move)
