"""The points at which the method works, and a function known there by its value and its slope."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.typing import Floats, Ints

_GROWTH = 1.2  # the most by which one point is further from the lowest than the point before
_NEAREST = 1e-5  # of the range: how far the second point is from the lowest, at most


def refined(points: Floats, fewest: float) -> tuple[Floats, Ints]:
    """Return about `fewest` points or more, and the places of the given ones among them.

    They crowd towards the lowest, where marginal utility changes fastest.
    """
    low = points[0]
    offsets = points - low
    parts = math.ceil(fewest / len(points))
    even = np.linspace(offsets[:-1], offsets[1:], parts, endpoint=False, axis=1).ravel()
    even = np.append(even, offsets[-1])
    nearest = min(_NEAREST * offsets[-1], even[1] / 2, 0.1 * low if low > 0 else np.inf)
    starts = np.append(max(nearest, 1e-12 * offsets[-1]), even[1:-1])
    ratios = even[1:] / starts
    counts = np.maximum(np.ceil(np.log(ratios) / math.log(_GROWTH)), 1).astype(np.intp)
    firsts = np.cumsum(counts) - counts
    cell = np.repeat(np.arange(len(counts)), counts)
    inner = starts[cell] * ratios[cell] ** ((np.arange(len(cell)) - firsts[cell]) / counts[cell])
    fine = low + np.concatenate([[0], inner, offsets[-1:]])
    places = np.concatenate([[0], firsts[1:] + 1, [len(fine) - 1]])[::parts]
    fine[places] = points
    return fine, places


def taken(x: Numbers, index: Any) -> Numbers:
    """Return some entries of a vector."""
    if isinstance(x, np.ndarray):
        return x.take(index)
    return jets.linear(lambda array: array.take(index, axis=0), x)


def joined(*parts: Numbers) -> Numbers:
    """Join tables by (line, point) along their points."""
    if not any(isinstance(part, jets.Jet) for part in parts):
        return np.concatenate(parts, axis=1)
    return _swapped(jets.concatenate([_swapped(part) for part in parts]))


def _swapped(table: Numbers) -> Numbers:
    return jets.linear(lambda array: array.swapaxes(0, 1), table)


class Curves:
    """Hermite's cubics through values f and slopes p at points x, each by (line, point).

    With n points a line has n + 1 pieces: one below them, the cells, and one above. At the distance
    d from a cell's start, with h its width and s = (f_1 - f_0) / h,

        f = f_0 + p_0 d + (3 s - 2 p_0 - p_1) d² / h + (p_0 + p_1 - 2 s) d³ / h²

    Slopes are held to 3 |s|, so that a rising function rises within each cell (Fritsch and Carlson
    1980). Past the ends it follows the tangent, or is `level`.
    """

    def __init__(self, x: Numbers, f: Numbers, p: Numbers, level: bool = False) -> None:
        h = x[:, 1:] - x[:, :-1]
        s = (f[:, 1:] - f[:, :-1]) / h
        most = s * (3 * np.sign(value_of(s)))
        p0, p1 = (jets.where(value_of(q) > value_of(most), most, q) for q in (p[:, :-1], p[:, 1:]))
        none = np.zeros((f.shape[0], 1))
        below, above = (none, none) if level else (p0[:, :1], p1[:, -1:])
        bend = p0 + p1 - 2 * s
        tables = (
            joined(f[:, :1], f),
            joined(below, p0, above),
            joined(none, (s - p0 - bend) / h, none),
            joined(none, bend / (h * h), none),
        )
        self._tables = [jets.reshape(table, (-1,)) for table in tables]

    def __call__(self, piece: Ints, d: Numbers) -> tuple[Numbers, Numbers]:
        """Return the value and the slope. `piece` counts through all the lines."""
        f, p, square, cube = (taken(table, piece) for table in self._tables)
        cubic = cube * d
        bent = square + cubic
        secant = p + bent * d
        return f + secant * d, secant + (bent + cubic) * d
