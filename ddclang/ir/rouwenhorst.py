"""Rouwenhorst's (1995) chain for an autoregression, on N + 1 evenly spaced points.

Point i stands for N switches of which i are on. Each keeps its position with the probability
p = (1 + ρ) / 2, and flips with q = 1 - p. So the chance P_N(i, j) of a move from i to j is the
coefficient of s^j in

    (q + p s)^i (p + q s)^(N - i)

On points from m - h to m + h, the chain has exactly the moments of an AR(1):

    E[z' | z] = m + ρ (z - m),        Var[z' | z] = (1 - ρ²) h² / N,        Var z = h² / N
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ddclang.ir.nodes import Expr, Primitive
from ddclang.typing import Floats

MOST_POINTS = 500  # the matrix takes N³ steps, and its ends then lie 22 standard deviations out
_BLOCK = 2_000_000  # entries of the matrices that are held at once, where ρ has many values


class RouwenhorstMass(Primitive):
    """`RouwenhorstMass(N, i, j, ρ, order)` is P_N(i, j), or its derivative of that order in ρ."""

    @staticmethod
    def compute(switches: Any, origin: Any, target: Any, rho: Any, order: Any) -> Any:
        switches, order = int(switches), int(order)
        distinct, which = np.unique(rho, return_inverse=True)
        i, j = (np.fmax(place, 0).astype(np.intp) for place in (origin, target))
        which = which.reshape(np.shape(rho))
        if len(distinct) == 1:
            mass = _matrix(switches, float(distinct[0]), order)[i + which, j]
        else:
            i, j, which = np.broadcast_arrays(i, j, which)
            mass = np.empty(which.shape)
            step = max(1, _BLOCK // (switches + 1) ** 2)
            for first in range(0, len(distinct), step):
                block = matrices(switches, distinct[first : first + step], order)
                own = (which >= first) & (which < first + step)
                mass[own] = block[which[own] - first, i[own], j[own]]
        return np.where(np.isnan(origin + target), np.nan, mass)

    def slope(self, by: Callable[[Expr], Expr]) -> Expr:
        switches, origin, target, rho, order = self.args
        return RouwenhorstMass(switches, origin, target, rho, order + 1) * by(rho)


@lru_cache(maxsize=12)
def _matrix(switches: int, rho: float, order: int) -> Floats:
    return np.asarray(matrices(switches, np.array([rho]), order)[0])


def matrices(switches: int, rho: Floats, order: int = 0) -> Floats:
    """Return P_N, or a derivative of it, by (value of ρ, i, j).

    The product rule on the polynomial gives, with D(i, j) = P_{N-1}(i, j - 1) - P_{N-1}(i, j),

        ∂P_N(i, j)/∂ρ = [i D(i - 1, j) - (N - i) D(i, j)] / 2
    """
    if order > switches:
        return np.zeros((len(rho), switches + 1, switches + 1))
    if order:
        fewer = np.pad(matrices(switches - 1, rho, order - 1), ((0, 0), (1, 1), (1, 1)))
        difference = fewer[:, :, :-1] - fewer[:, :, 1:]  # D, from row -1 to row N
        i = np.arange(switches + 1)[:, None]
        return np.asarray(i * difference[:, :-1] - (switches - i) * difference[:, 1:]) / 2
    keep = ((1 + rho) / 2)[:, None, None]
    flip = ((1 - rho) / 2)[:, None, None]
    chain = np.ones((len(rho), 1, 1))
    for size in range(2, switches + 2):  # the new switch is on in the last row, and off in the rest
        larger = np.zeros((len(rho), size, size))
        larger[:, :-1, :-1] = keep * chain
        larger[:, :-1, 1:] += flip * chain
        larger[:, -1:, :-1] = flip * chain[:, -1:]
        larger[:, -1:, 1:] += keep * chain[:, -1:]
        chain = larger
    return np.where(np.abs(chain) < 1e-150, 0.0, chain)  # products of those are slow subnormals
