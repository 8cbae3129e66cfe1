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

from ddclang.ir.program import Draw
from ddclang.ir.structure.fine_moves import FEWEST_POINTS
from ddclang.numerics.jets import Numbers, in_front
from ddclang.problem.calculus import JetScope
from ddclang.problem.integrate import Integral

_MOST_NODES = 160
_REACH = 6.0  # standard deviations
_STRETCH = 1.2  # s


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
