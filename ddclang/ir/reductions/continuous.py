"""States on grids that are taken as continuous, as when the data show them between the points.

The grid then serves only to hold the value function. A law such as `next z ~ normal(m, s)` becomes
`next z = m + s u` with a standard noise u, and the value where a move lands is interpolated by
`ir.interpolation`, with no clipping. A table that is indexed by such a state is read at the
nearest point.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from ddclang.ir.nodes import Expr, Given, Lookup, Position, fresh_symbol, symbols
from ddclang.ir.program import Draw, Program, Random, Statistic
from ddclang.ir.reductions.rewrite import rewritten, with_variables
from ddclang.ir.search import is_smooth
from ddclang.ir.variables import REALS, Variable


def off_grid(program: Program, precisions: Mapping[str, float]) -> Program:
    """Return the program in which these states are continuous, each recorded to a precision."""
    new = {
        state: replace(
            state, domain=replace(state.domain, continuous=True, precision=precisions[state.name])
        )
        for state in program.states
        if state.name in precisions
    }
    if not new:
        return program
    program = _with_noises(with_variables(program, new))
    loose = {state.symbol for state in program.continuous}
    loose |= {move.symbol for move in program.moves if move.state.domain.continuous}

    def at_nearest(expr: Expr) -> Expr:
        places = [place for place in expr.atoms(Position) if symbols(place) & loose]
        return expr.xreplace({place: nearest(place.args[0], place.args[1]) for place in places})

    def nearest(domain: Given, value: Expr) -> Expr:
        return Position(Given(replace(domain.item, continuous=True)), at_nearest(value))

    return rewritten(program, at_nearest)


def grouped_at_points(program: Program) -> Program:
    """Return the program in which `by z`, for a continuous state, groups by z's nearest point."""
    points = {
        s.symbol: Lookup(Given(s.domain.values), Position(Given(s.domain), s.symbol))
        for s in program.continuous
    }

    def grouped(statistic: Statistic) -> Statistic:
        by = [
            replace(group, expr=group.expr.xreplace(points))
            if is_smooth(group.expr, *points)
            else group
            for group in statistic.by
        ]
        twin = statistic.recorded and grouped(statistic.recorded)
        return replace(statistic, by=tuple(by), recorded=twin)

    if not points:
        return program
    return replace(program, statistics=tuple(map(grouped, program.statistics)))


def back_on_grid(program: Program) -> Program:
    """Return the program with those states' moves shared between two points, and clipped."""
    points = {s: replace(s, domain=replace(s.domain, continuous=False)) for s in program.continuous}
    return with_variables(program, points)


def _with_noises(program: Program) -> Program:
    """Write each continuous law of a continuous state as an expression in a noise of its own."""
    moves = []
    noises = list(program.noises)
    for move in program.moves:
        if move.state.domain.continuous and move.draw and (law := move.draw.unrounded):
            name = f"next {move.state.name}"
            standard = fresh_symbol()
            draw = Draw(name, standard, REALS, move.span, law=law, guards=move.draw.guards)
            variable = Variable(name, "noise", REALS, move.span, standard, market=move.state.market)
            noises.append(Random(variable, (draw,), (law.value(standard),)))
            move = replace(move, expr=law.value(standard), draw=None)
        moves.append(move)
    return replace(program, moves=tuple(moves), noises=tuple(noises))
