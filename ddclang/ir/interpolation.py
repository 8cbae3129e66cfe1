"""A function known at a grid's points, at any value: a cubic between them, and a line beyond.

Between the points x_i and x_{i+1}, at the distance d from x_i, it is Hermite's cubic

    f(x) = f_i + m_i d + (3 s - 2 m_i - m_{i+1}) d² / h + (m_i + m_{i+1} - 2 s) d³ / h²

where h is the cell's width, s = (f_{i+1} - f_i) / h, and m_i is the slope at x_i of the parabola
through the three nearest points. So f has a continuous slope, is exact for parabolas, and is a
weighted sum of four neighbouring values. Past an end it follows the tangent there.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ddclang.ir.nodes import Expr, Primitive
from ddclang.ir.variables import Domain
from ddclang.typing import Floats, Ints

_DEGREE = 3


class Spline:
    """Piece 0 lies below the grid, piece i is the cell that ends at point i, and one lies above."""

    def __init__(self, points: Floats) -> None:
        size = len(points)
        self.points = points
        self.width = min(_DEGREE + 1, size)  # how many points each piece uses
        piece = np.arange(size + 1)
        self._first = np.clip(piece - 2, 0, size - self.width)
        left = np.clip(piece - 1, 0, size - 1)
        right = np.clip(piece, 0, size - 1)
        self._origin = points[left]
        # Each of these is a weight on the piece's points: (piece, point).
        level = self._value_at(left)
        slope = self._slope_at(left)
        next_slope = self._slope_at(right)
        inside = (left < right)[:, None]
        length = np.where(inside, (points[right] - points[left])[:, None], 1.0)
        secant = (self._value_at(right) - level) / length
        square = np.where(inside, (3 * secant - 2 * slope - next_slope) / length, 0.0)
        cube = np.where(inside, (slope + next_slope - 2 * secant) / length**2, 0.0)
        self._coefficients = np.stack([level, slope, square, cube])

    def _value_at(self, point: Ints) -> Floats:
        return np.asarray(self._first[:, None] + np.arange(self.width) == point[:, None], float)

    def _slope_at(self, point: Ints) -> Floats:
        x = self.points
        if len(x) == 2:
            return np.tile(np.array([-1.0, 1.0]) / (x[1] - x[0]), (len(point), 1))
        middle = np.clip(point, 1, len(x) - 2)
        slope = np.zeros((len(point), self.width))
        for own, one, other in ((-1, 0, 1), (0, -1, 1), (1, -1, 0)):  # Lagrange's three parabolas
            a, b, c = (x[middle + offset] for offset in (own, one, other))
            weight = ((x[point] - b) + (x[point] - c)) / ((a - b) * (a - c))
            slope += weight[:, None] * self._value_at(middle + own)
        return slope

    def first(self, x: Any) -> Ints:
        """Return the position of the first of the points that the value at `x` uses."""
        return np.asarray(self._first[np.searchsorted(self.points, x, side="right")])

    def weight(self, x: Any, offset: Any, order: int = 0) -> Floats:
        """Return the weight of the point `first(x) + offset`, or its derivative of this order."""
        piece = np.searchsorted(self.points, x, side="right")
        distance = x - self._origin[piece]
        entry = piece * self.width + np.asarray(offset, dtype=np.intp)
        total = np.zeros(np.shape(entry))
        for power in range(_DEGREE, order - 1, -1):  # Horner's rule
            factor = np.prod(np.arange(power, power - order, -1))
            total = total * distance + factor * self._coefficients[power].take(entry)
        return total


@lru_cache(maxsize=64)
def spline(grid: Domain) -> Spline:
    return Spline(grid.values)


class FirstPoint(Primitive):
    """`FirstPoint(grid, x)` is the position of the first point that interpolation at `x` uses."""

    @staticmethod
    def compute(grid: Any, x: Any) -> Any:
        return np.where(np.isfinite(x), spline(grid).first(x), np.nan)


class PointWeight(Primitive):
    """`PointWeight(grid, x, offset, order)` is `Spline.weight`. It may be negative."""

    @staticmethod
    def compute(grid: Any, x: Any, offset: Any, order: Any) -> Any:
        return spline(grid).weight(x, offset, int(order))

    def slope(self, by: Callable[[Expr], Expr]) -> Expr:
        grid, x, offset, order = self.args
        return PointWeight(grid, x, offset, order + 1) * by(x)
