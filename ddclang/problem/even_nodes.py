"""Noise that moves a state on a fine grid, where a continuous action says from where.

Splitting the integral at each of the grid's n points takes 4 n nodes for each cell, at each value
of the action. The lottery between two points has no jumps, so the trapezoid rule serves instead.
Its nodes are evenly spaced in u, for the normal score z = s sinh(u), and so are closest where the
mass is. A kink costs it the square of their spacing.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ddclang.ir.nodes import symbols
from ddclang.ir.program import Draw, Program
from ddclang.ir.search import is_unbroken
from ddclang.ir.structure.structure import MoveFactor
from ddclang.numerics.jets import Numbers, in_front
from ddclang.problem.calculus import JetScope
from ddclang.problem.integrate import Integral

FEWEST_POINTS = 100
_MOST_NODES = 160
_REACH = 6.0  # standard deviations
_STRETCH = 1.2  # s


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


class EvenNodes(Integral):
    points = FEWEST_POINTS  # of the grid

    def _continuous(
        self, draw: Draw, scope: JetScope, rank: int, later: Sequence[Draw], count: int
    ) -> tuple[Numbers, Numbers]:
        assert draw.law is not None
        size = min(self.points, _MOST_NODES) * self.node_budget.accuracy
        u = math.asinh(_REACH / _STRETCH) * np.linspace(-1, 1, math.ceil(size))
        scores = _STRETCH * np.sinh(u)
        weights = np.exp(-(scores**2) / 2) * np.cosh(u)
        nodes = draw.law.family.from_normal(scores)
        return in_front(nodes, rank), in_front(weights / weights.sum(), rank)
