"""Whether a search ended at a clean interior maximum, read from the derivatives it ended with."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ddclang.numerics.derivatives import Derivatives
from ddclang.numerics.maximize import Optimum, basis
from ddclang.numerics.region import Region
from ddclang.typing import Floats, Ints

_WEAK = 10  # a standard error this many times an entry's size, or 1, is all but flat
_CONVEX = -1e-3  # a curvature below this, in units of the information, is no rounding error
_INVOLVED = 0.02  # of a direction's largest relative change, for an entry to be part of it


@dataclass(frozen=True)
class Doubts:
    """Entries are positions in the parameter vector, and a direction is a change in all of it."""

    bounded: Ints
    flat: Floats  # rows: directions with no information
    weak: Floats  # rows: directions with almost none
    convex: Floats  # rows: directions in which the objective curves upward
    kinked: bool
    stopped: bool  # the search did not converge
    suspects: Ints  # the entries that any of these concern

    def __bool__(self) -> bool:
        return bool(len(self.suspects))

    @property
    def directions(self) -> Floats:
        """All the rows. Each changes some entry by its own size, or by 1 if that is more."""
        return np.vstack([self.convex, self.flat, self.weak])


def doubts_about(optimum: Optimum, slopes: Derivatives, space: Region, free: Ints) -> Doubts:
    """`slopes` are the objective's at the optimum, in the entries `free`."""
    theta = optimum.theta
    on_bound = space.on_bound(theta)
    bounded = free[on_bound[free]]
    if not slopes.finite:
        none = np.zeros((0, space.size))
        return Doubts(bounded, none, none, none, optimum.kinked, True, free)
    entries, moves = space.directions(theta, free)
    moves = moves[:, ~on_bound[entries]]
    split = basis(moves.T @ slopes.outer @ moves, theta[entries[~on_bound[entries]]], slopes.count)
    informed = moves @ split.informed  # (free entry, direction), each one standard error long
    size = np.maximum(np.abs(theta[free]), 1)

    def rows(columns: Floats) -> Floats:
        whole = np.zeros((columns.shape[1], space.size))
        if len(whole):
            whole[:, free] = columns.T / np.abs(columns.T / size).max(axis=1, keepdims=True)
        return whole

    flat = rows(moves @ split.null)
    weak = rows(weak_directions(informed, size, _WEAK))
    convex = rows(_convex_directions(informed, slopes.hessian))
    if optimum.kinked or not optimum.converged:
        suspects = free
    elif len(flat) or len(weak) or len(convex):
        changes = np.abs(np.vstack([flat, weak, convex])[:, free]) / size
        suspects = np.union1d(bounded, free[(changes > _INVOLVED).any(axis=0)])
    else:
        suspects = bounded
    return Doubts(bounded, flat, weak, convex, optimum.kinked, not optimum.converged, suspects)


def weak_directions(informed: Floats, size: Floats, least: float) -> Floats:
    """Return, as columns, the principal axes whose standard errors pass `least` times `size`."""
    relative = informed / size[:, None]
    if (relative**2).sum() <= least**2:  # the usual case needs no decomposition
        return informed[:, :0]
    axes, errors, _ = np.linalg.svd(relative, full_matrices=False)
    return np.asarray((axes * size[:, None])[:, errors > least])


def _convex_directions(informed: Floats, hessian: Floats | None) -> Floats:
    if hessian is None or not np.isfinite(hessian).all():
        return informed[:, :0]
    curvatures, axes = np.linalg.eigh(-informed.T @ hessian @ informed)
    return np.asarray(informed @ axes[:, curvatures < _CONVEX])
