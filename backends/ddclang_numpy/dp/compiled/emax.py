"""The expected maximum as a mean over points, in a compiled loop over the states."""

from __future__ import annotations

from typing import Any

import numpy as np

from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.compiled.compiler import compiled, shared_out


@compiled(nogil=True, fastmath={"reassoc", "contract", "nsz"})
def _means(
    first: int,
    last: int,
    levels: Any,
    scales: Any,
    shocks: Any,
    features: Any,
    owners: Any,
    emax: Any,
    means: Any,
) -> None:
    alternatives, points = shocks.shape
    best = np.empty(points)
    chosen = np.empty(points)  # a float, so that it shares the vector lanes of `best`
    for state in range(first, last):
        best[:] = -np.inf
        chosen[:] = -1.0
        for a in range(alternatives):
            level = levels[a, state]
            scale = scales[a, state]
            if level == -np.inf:
                continue
            for r in range(points):
                worth = level + scale * shocks[a, r]
                beaten = worth < best[r]  # a tie goes to the last
                chosen[r] = chosen[r] if beaten else a
                best[r] = best[r] if beaten else worth
        total = 0.0
        for r in range(points):
            total += best[r]
        emax[state] = total / points
        for f in range(len(owners)):
            owner = float(owners[f])
            total = 0.0
            for r in range(points):
                total += features[f, r] * (chosen[r] == owner)
            means[f, state] = total / points


@compiled(nogil=True, fastmath={"reassoc", "contract", "nsz", "nnan"})
def _maxima(first: int, last: int, levels: Any, scales: Any, shocks: Any, emax: Any) -> None:
    """The mean of the maximum alone. Each pass over the points takes three alternatives."""
    alternatives, points = shocks.shape
    best = np.empty(points)
    for state in range(first, last):
        total = 0.0
        for a in range(0, alternatives, 3):
            b = min(a + 1, alternatives - 1)
            c = min(a + 2, alternatives - 1)
            level_a, level_b, level_c = levels[a, state], levels[b, state], levels[c, state]
            scale_a, scale_b, scale_c = scales[a, state], scales[b, state], scales[c, state]
            total = 0.0
            for r in range(points):
                top = max(level_a + scale_a * shocks[a, r], level_b + scale_b * shocks[b, r])
                top = max(top, level_c + scale_c * shocks[c, r])
                best[r] = top = max(top, best[r]) if a else top
                total += top
        emax[state] = total / points


def means_over_points(
    levels: Floats, scales: Floats, shocks: Floats, features: Floats, owners: Ints
) -> tuple[Floats, Floats]:
    """Return the mean of the maximum, and of each feature where its owner is the best.

    levels, scales: (alternative, state)        shocks: (alternative, point)
    features: (feature, point)                  the results: (state,) and (feature, state)
    """
    states = levels.shape[1]
    emax = np.empty(states)
    means = np.empty((len(owners), states))
    arrays = [np.ascontiguousarray(x) for x in (levels, scales, shocks, features, owners)]
    if len(owners):
        shared_out(_means, states, states * shocks.size, *arrays, emax, means)
    else:
        shared_out(_maxima, states, states * shocks.size, *arrays[:3], emax)
    return emax, means
