"""The expectation over counted rivals' next levels, compiled and run on every core."""

from __future__ import annotations

from typing import Any

import numba
import numpy as np

_CHUNKS = 256


@numba.njit(cache=True, inline="always")  # type: ignore[untyped-decorator]
def _convolve(
    chances: Any,
    seats: Any,
    eligible: Any,
    successors: Any,
    starts: Any,
    work: Any,
    ranks: Any,
    slot: Any,
) -> tuple[int, int]:
    """Add the rivals one at a time, keeping only the counts that can occur.

    Return the side of `ranks` and `work` that holds the result, and its length. Track 0 of `work`
    has no rival picked by `first`, and track 1 has one.
    """
    side, size, picks = 0, 1, len(chances) > 1
    ranks[0, 0], work[0, 0, 0], work[0, 1, 0] = 0, 1.0, 0.0
    for k in range(len(seats)):
        seat, other, reached = seats[k], 1 - side, 0
        for level in range(chances.shape[2]):
            plain = chances[0, seat, level]
            picked = chances[1, seat, level] if picks and eligible[seat] else 0.0
            if plain == 0 and picked == 0:
                continue
            for i in range(size):
                rank = successors[level, starts[k] + ranks[side, i]]
                j = slot[rank]
                if j < 0:
                    j = slot[rank] = reached
                    ranks[other, j], work[other, 0, j], work[other, 1, j] = rank, 0.0, 0.0
                    reached += 1
                work[other, 0, j] += plain * work[side, 0, i]
                if picks:
                    work[other, 1, j] += plain * work[side, 1, i] + picked * work[side, 0, i]
        for j in range(reached):
            slot[ranks[other, j]] = -1
        side, size = other, reached
    return side, size


@numba.njit(cache=True, parallel=True)  # type: ignore[untyped-decorator]
def expect(
    chances: Any, seats: Any, eligible: Any, successors: Any, starts: Any, needed: Any, values: Any
) -> Any:
    """Return E[values[column, next count]] as (flag, state, column), where it is `needed`.

    `chances` is (flag, state, next level), and `seats` is (state, rival).
    """
    result = np.zeros((len(chances), needed.shape[0], needed.shape[1]))
    counts = values.shape[1]
    for chunk in numba.prange(_CHUNKS):
        work, ranks = np.empty((2, 2, counts)), np.empty((2, counts), dtype=np.int32)
        slot = np.full(counts, -1, dtype=np.int32)
        for state in range(np.int64(chunk), len(seats), _CHUNKS):
            side, size = _convolve(
                chances, seats[state], eligible, successors, starts, work, ranks, slot
            )
            others = 0
            for seat in seats[state]:
                others += eligible[seat]
            for column in range(needed.shape[1]):
                for flag in range(len(chances) if needed[state, column] else 0):
                    track, total = int(flag == 0 and others > 0), 0.0
                    for i in range(size):
                        total += work[side, track, i] * values[column, ranks[side, i]]
                    result[flag, state, column] = total / others if track else total
    return result
