"""The expectation over counted rivals' next levels, compiled and run on every core.

Indices are unsigned, and the inner loops have no branches, which halves the time.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np

from ddclang_numpy.dp.compiled.compiler import compiled

_CHUNKS = 256
_EMPTY = np.uint32(2**32 - 1)


@compiled()
def _merge(
    successors: Any,
    ranks: Any,
    mass: Any,
    probability: float,
    slot: Any,
    found: Any,
    total: Any,
    size: int,
) -> int:
    """Add `probability` times the mass on each rank's successor to `found`, of length `size`."""
    reached = np.uint32(size)
    for i in range(len(ranks)):
        rank = successors[ranks[i]]
        new = slot[rank] == _EMPTY
        place = reached if new else slot[rank]
        slot[rank], found[place] = place, rank
        total[place] += probability * mass[i]
        reached = np.uint32(reached + np.uint32(new))
    return np.int64(reached)  # type: ignore[return-value]


@compiled()
def convolve(
    probabilities: Any,
    seats: Any,
    eligible: Any,
    successors: Any,
    starts: Any,
    work: Any,
    ranks: Any,
    slot: Any,
) -> tuple[int, int]:
    """Add the rivals in `seats` one at a time, keeping only the counts that can occur.

    Return the side of `ranks` and `work` that holds the result, and its length. Track 0 of `work`
    has no rival picked by `first`, and track 1 has one.
    """
    side = 0
    size = 1
    tracks = len(probabilities)
    ranks[0, 0], work[0, 0, 0], work[0, 1, 0] = 0, 1.0, 0.0
    for k in range(len(seats)):
        seat = seats[k]
        other = 1 - side
        reached = 0
        work[other, :tracks, : size * probabilities.shape[2]] = 0.0
        for level in range(probabilities.shape[2]):
            for way in range(2 * tracks - 1):  # track 0 stays, track 1 stays, or 0 turns to 1
                probability = probabilities[way // 2, seat, level]
                if probability > 0 and (way < 2 or eligible[seat]):
                    reached = _merge(
                        successors[level, starts[k] :], ranks[side, :size], work[side, way % 2],
                        probability, slot, ranks[other], work[other, min(way, 1)], reached,
                    )  # fmt: skip
        for j in range(reached):
            slot[ranks[other, j]] = _EMPTY
        side = other
        size = reached
    return side, size


@compiled()
def _means(successors: Any, ranks: Any, mass: Any, values: Any, columns: Any, sums: Any) -> None:
    """Put the columns' means in `sums`, three at a time, so that they share the look-ups."""
    last = len(columns) - 1
    for k in range(0, len(columns), 3):
        a = columns[k]
        b = columns[min(k + 1, last)]
        c = columns[min(k + 2, last)]
        x = y = z = 0.0
        for i in range(len(ranks)):
            rank = successors[ranks[i]]
            share = mass[i]
            x += share * values[rank, a]
            y += share * values[rank, b]
            z += share * values[rank, c]
        sums[a], sums[b], sums[c] = x, y, z


@compiled(parallel=True)
def expect(
    probabilities: Any,
    seats: Any,
    eligible: Any,
    successors: Any,
    starts: Any,
    needed: Any,
    values: Any,
) -> Any:
    """Return E[values[next count, column]] as (flag, state, column), where it is `needed`.

    `probabilities` is (flag, state, next level), and `seats` is (state, rival), with
    at least one rival.
    """
    tracks = len(probabilities)
    counts = len(values)
    last = seats.shape[1] - 1
    result = np.zeros((tracks, needed.shape[0], needed.shape[1]))
    for chunk in numba.prange(_CHUNKS):
        work = np.empty((2, 2, counts))
        ranks = np.empty((2, counts), dtype=np.uint32)
        slot = np.full(counts, _EMPTY, dtype=np.uint32)
        sums = np.empty(needed.shape[1])
        wanted = np.empty(needed.shape[1], dtype=np.uint32)
        for state in range(np.int64(chunk), len(seats), _CHUNKS):
            side, size = convolve(
                probabilities, seats[state, :last], eligible, successors, starts, work, ranks, slot
            )
            others = 0
            width = 0
            seat = seats[state, last]
            for column in range(needed.shape[1]):
                wanted[width] = column
                width += needed[state, column]
            for rival in seats[state]:
                others += eligible[rival]
            # The last rival's moves go straight into the sum.
            for level in range(probabilities.shape[2]):
                for way in range(2 * tracks - 1 if others else 1):
                    probability = probabilities[way // 2, seat, level] * (way < 2 or eligible[seat])
                    if not probability > 0:
                        continue
                    _means(
                        successors[level, starts[last] :], ranks[side, :size],
                        work[side, way % 2], values, wanted[:width], sums,
                    )  # fmt: skip
                    for column in wanted[:width]:
                        if way:
                            result[0, state, column] += probability * sums[column] / others
                        else:
                            for flag in range(min(others, 1), tracks):
                                result[flag, state, column] += probability * sums[column]
    return result
