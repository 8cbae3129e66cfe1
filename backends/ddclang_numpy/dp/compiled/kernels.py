"""Compiled loops over the states of a large model, shared out among the cores.

Importing this loads Numba and its cache on disk, so only large models do. Each state's result is
one thread's work, and so the same on any number of cores. The threads are Python's: Numba's own
spin while they wait, and would fight those of BLAS.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import boolean, float64, int32, int64, intp, uint32, void

from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.compiled.compiler import compiled, shared_out

_BLOCK = 1024  # states whose running best stays in the cache


def _given(kind: Any, axes: int, layout: str = "C") -> Any:
    return numba.types.Array(kind, axes, layout, readonly=True)


def _compiled(*signatures: tuple[Any, ...]) -> Callable[[Callable[..., None]], Any]:
    return compiled([void(*signature) for signature in signatures], nogil=True)


_VECTOR = _given(float64, 1)
_INDICES = _given(int32, 1), _given(int64, 1)
_TABLES = _given(float64, 2), _given(uint32, 3), _given(float64, 3, "A")


@_compiled((intp, intp, *_TABLES, _VECTOR, float64[::1], intp[::1]))
def _best(
    low: int, high: int, payoff: Any, column: Any, weight: Any, ahead: Any, top: Any, best: Any
) -> None:
    sums = np.empty(_BLOCK)
    for start in range(low, high, _BLOCK):
        block = slice(start, min(start + _BLOCK, high))
        tops = top[block]
        bests = best[block]
        tops[:], bests[:] = -np.inf, 0
        for alternative in range(len(payoff)):
            now = payoff[alternative, block]
            for branch in range(len(column)):
                to = column[branch, alternative, block]
                probability = weight[branch, alternative, block]
                for k in range(len(to)):
                    sums[k] = (sums[k] if branch else now[k]) + probability[k] * ahead[to[k]]
            for k in range(len(now)):
                bests[k] = alternative if sums[k] >= tops[k] else bests[k]
                tops[k] = max(sums[k], tops[k])


def best_choice(payoff: Floats, column: Any, weight: Floats, ahead: Floats) -> tuple[Floats, Ints]:
    """Return max over a of payoff[a] + Σ_b weight[b, a] · ahead[column[b, a]], and that a."""
    states = payoff.shape[1]
    top = np.empty(states)
    best = np.empty(states, dtype=np.intp)
    shared_out(_best, states, column.size, payoff, column, weight, ahead, top, best)
    return top, best


_ROWS = _given(float64, 2), _given(uint32, 2), _given(float64, 2, "A")
_POLICY = intp[::1], uint32[::1], float64[::1], float64[::1]


@_compiled((*_ROWS, boolean, float64[::1], *_POLICY))
def _sweep(
    payoff: Any,
    column: Any,
    weight: Any,
    back: bool,
    values: Any,
    best: Any,
    to: Any,
    probability: Any,
    earned: Any,
) -> None:
    for k in range(len(values)):
        state = np.uint64(len(values) - 1 - k if back else k)
        top = -np.inf
        choice = 0
        for a in range(payoff.shape[1]):
            worth = payoff[state, a] + weight[state, a] * values[column[state, a]]
            if worth >= top:
                top = worth
                choice = a
        values[state], best[state], to[state] = top, choice, column[state, choice]
        probability[state], earned[state] = weight[state, choice], payoff[state, choice]


def sweep(
    payoff: Floats, column: Any, weight: Floats, values: Floats, back: bool
) -> tuple[Floats, Ints, tuple[Any, Floats, Floats]]:
    """Do the same for one branch by Gauss–Seidel: each state sees the new values before it.

    The tables have a row for each state, since states are taken one at a time. The best entries
    of `column`, `weight` and `payoff` come last.
    """
    size = len(values)
    top = values.copy()
    best = np.empty(size, dtype=np.intp)
    chosen = np.empty(size, dtype=np.uint32), np.empty(size), np.empty(size)
    _sweep(payoff, column, weight, back, top, best, *chosen)
    return top, best, chosen


@_compiled(*((intp, intp, k, k, _VECTOR, _VECTOR, float64[::1]) for k in _INDICES))
def _times(low: int, high: int, starts: Any, column: Any, data: Any, x: Any, out: Any) -> None:
    for row in range(np.uint64(low), np.uint64(high)):
        total = 0.0
        for k in range(np.uint64(starts[row]), np.uint64(starts[row + np.uint64(1)])):
            total += data[k] * x[np.uint64(column[k])]
        out[row] = total


def times(matrix: Any, x: Floats) -> Floats:
    """Return a CSR matrix times a vector."""
    out = np.empty(matrix.shape[0])
    shared_out(_times, len(out), matrix.nnz, matrix.indptr, matrix.indices, matrix.data, x, out)
    return out


@_compiled((_VECTOR, _given(uint32, 2), _given(float64, 2), _VECTOR, float64[::1]))
def _followed(earned: Any, to: Any, probability: Any, ahead: Any, out: Any) -> None:
    for branch in range(len(to)):
        before = out if branch else earned
        for k in range(len(out)):
            out[k] = before[k] + probability[branch, k] * ahead[to[branch, k]]


def followed(earned: Floats, to: Any, probability: Floats, ahead: Floats) -> Floats:
    """Return earned + Σ_b probability[b] · ahead[to[b]]: one period of following a policy."""
    out = np.empty(len(earned))
    _followed(earned, to, probability, ahead, out)
    return out


@_compiled((_given(uint32, 1), _VECTOR, _VECTOR, float64[::1]))
def _along_paths(to: Any, weight: Any, right: Any, x: Any) -> None:
    walk = np.zeros(len(to), dtype=np.uint32)  # which walk first met each state, from 1
    path = np.empty(len(to), dtype=np.uint32)
    for start in range(len(to)):
        length = 0
        here = np.uint32(start)
        while not walk[here]:
            walk[here], path[length] = start + 1, here
            length = length + 1
            here = to[here]
        closed = length > 0 and walk[here] == start + 1
        if closed:  # a new cycle, whose sum is a geometric series
            total = right[here]
            decay = weight[here]
            there = to[here]
            while there != here:
                total = total + decay * right[there]
                decay = decay * weight[there]
                there = to[there]
            x[here] = total / (1 - decay) if decay < 1 else np.nan
        for k in range(length - 1, -1, -1):
            if not (closed and path[k] == here):
                x[path[k]] = right[path[k]] + weight[path[k]] * x[to[path[k]]]


def along_paths(to: Any, weight: Floats, right: Floats) -> Floats:
    """Solve x = right + weight · x[to], in one visit to each state."""
    x = np.empty(len(to))
    _along_paths(to, weight, right, x)
    return x
