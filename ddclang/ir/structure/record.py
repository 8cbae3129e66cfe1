"""Moves to the better of what the agent has and a fresh draw, as on a job ladder.

If the draw has one distribution in every cell, the expectation over a grid of n points takes
cumulative sums, and not n × n probabilities.
"""

from __future__ import annotations

from dataclasses import dataclass

from ddclang.ir import nodes
from ddclang.ir.inverse import solve, split
from ddclang.ir.nodes import ONE, ZERO, Expr, Pick, symbols
from ddclang.ir.program import Draw, Program
from ddclang.ir.structure.loadings import LEVEL
from ddclang.ir.structure.structure import MoveFactor
from ddclang.ir.variables import Variable


@dataclass(frozen=True)
class Record:
    """The move goes to `max(held, offer)` where `drawn` is 1, and to `held` where it is 0."""

    draw: Draw
    held: Expr
    drawn: Expr
    offer: Expr  # of the draw, the parameters and the period alone
    inverse: Expr  # the draw at which the offer equals `LEVEL`


def as_record(factor: MoveFactor, program: Program) -> Record | None:
    endless = [draw for draw in factor.draws if not draw.domain.finite]
    if len(factor.moves) != 1 or len(factor.sides) != 1 or len(endless) != 1 or not endless[0].law:
        return None
    u = endless[0].symbol
    if u in symbols(factor.scale) or any(u in draw.needs for draw in factor.draws):
        return None
    common = {u, program.clock and program.clock.symbol, *(p.symbol for p in program.parameters)}
    steps: tuple[Variable | Draw, ...] = (*program.states, *program.actions, *factor.draws)
    switches = {s.symbol for s in steps if s.domain.size == 2 and set(s.domain.values) == {0, 1}}
    offers: set[Expr] = set()

    def parts(expr: Expr) -> tuple[Expr, Expr] | None:
        if u not in symbols(expr):
            return expr, ZERO
        if isinstance(expr, nodes.Max):
            held, offer = sorted(expr.args, key=lambda arg: u in symbols(arg))
            offers.add(offer)
            return None if u in symbols(held) else (held, ONE)
        if expr.is_Mul and (whole := split(expr, u))[1][1:] == []:
            gates = whole[0].args if whole[0].is_Mul else [whole[0]]
            if all(gate in switches or isinstance(gate, nodes.Condition) for gate in gates):
                return parts(Pick(whole[0], ZERO, whole[1][0]))
        if isinstance(expr, Pick) and u not in symbols(expr.args[0]):
            found = [pair for pair in map(parts, expr.args[1:]) if pair]
            if len(found) == len(expr.args) - 1:
                helds, drawns = zip(*found, strict=True)
                return Pick(expr.args[0], *helds), Pick(expr.args[0], *drawns)
        return None

    if not (pair := parts(factor.targets[0])) or len(offers) != 1:
        return None
    (offer,) = offers
    inverse = solve(offer, LEVEL, u) if symbols(offer) <= common else None
    return None if inverse is None else Record(endless[0], *pair, offer, inverse)
