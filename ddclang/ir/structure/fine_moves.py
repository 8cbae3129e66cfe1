"""Moves that one noise carries over so many grid points that a cut at each would not pay."""

from __future__ import annotations

from ddclang.ir.nodes import symbols
from ddclang.ir.program import Program
from ddclang.ir.search import is_unbroken
from ddclang.ir.structure.structure import MoveFactor

FEWEST_POINTS = 100


def wants_even_nodes(factor: MoveFactor, program: Program) -> bool:
    smooth = [draw.symbol for draw in factor.draws if draw.law]
    if len(smooth) != 1 or program.players:
        return False
    (noise,) = smooth
    moved = [
        pair for pair in zip(factor.moves, factor.targets, strict=True) if noise in symbols(pair[1])
    ]
    if len(moved) != 1:
        return False
    ((move, target),) = moved
    grid = move.state.domain
    return (
        grid.is_grid
        and grid.size >= FEWEST_POINTS
        and not (grid.continuous or move.state.hidden)
        and any(action.symbol in symbols(target) for action in program.continuous_actions)
        and is_unbroken(target, noise)
        and noise not in symbols(factor.scale).union(*(draw.needs for draw in factor.draws))
    )
