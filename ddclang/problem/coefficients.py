"""Random coefficients as hidden types: the nodes of a Gauss rule, with its weights for shares.

    E L(x) ≈ Σ_k w_k L(location + scale · u_k)

The nodes u_k are those of the standard law, so they stay put as the parameters move. Several
coefficients take the product of their rules.
"""

from __future__ import annotations

from dataclasses import replace

from ddclang.ir.nodes import Given, Lookup, Position
from ddclang.ir.program import Draw, Move, Program
from ddclang.ir.variables import Domain
from ddclang.problem.integrate import gauss

_NODES = (15, 9, 6, 4, 3)  # for each coefficient, of one, two, three, four or more


def with_nodes(program: Program, accuracy: int = 1) -> Program:
    """Return the program with each random coefficient among its states, on enough nodes."""
    if not program.coefficients:
        return program
    if program.batch and program.coefficients[0].variable in program.batch.values:
        return program  # each combination has draws of its own
    size = accuracy * _NODES[min(len(program.coefficients), len(_NODES)) - 1]
    coefficients = []
    starts = []
    for coefficient in program.coefficients:
        old = coefficient.variable
        assert coefficient.draw.law is not None
        points, weights = gauss(coefficient.draw.law.family, size)
        domain = Domain("set", points[0], points[-1], len(points), tuple(points.tolist()))
        mass = Lookup(Given(weights), Position(Given(domain), old.symbol))
        draw = Draw(old.name, old.symbol, domain, old.span, mass)
        coefficients.append(replace(coefficient, variable=replace(old, domain=domain)))
        starts.append(Move(coefficients[-1].variable, old.symbol, old.span, draw=draw))
    former = [coefficient.variable for coefficient in program.coefficients]
    if all(old.domain == new.state.domain for old, new in zip(former, starts, strict=True)):
        return program
    return replace(
        program,
        states=(*(s for s in program.states if s not in former), *(m.state for m in starts)),
        initials=(*starts, *(move for move in program.initials if move.state not in former)),
        coefficients=tuple(coefficients),
    )
