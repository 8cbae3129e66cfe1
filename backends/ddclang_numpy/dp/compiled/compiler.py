"""Numba's compiler, with its cache on disk wherever one can be written."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numba

_LEAST_WORK = 2_000_000  # entries that are worth a thread


def compiled(*signatures: Any, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return `numba.njit` with these arguments. With no cache, each process compiles anew."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(*signatures, cache=True, **options)(function)
        except (RuntimeError, OSError):  # no folder can be written, or the disk is full
            return numba.njit(*signatures, **options)(function)

    return decorate


def shared_out(kernel: Callable[..., None], states: int, work: int, *arguments: Any) -> None:
    """Run `kernel(first, last, …)` on ranges of the states, with a thread for each core."""
    threads = max(1, min(numba.config.NUMBA_NUM_THREADS, work // _LEAST_WORK))
    first, *others = pairwise(states * k // threads for k in range(threads + 1))
    if not others:
        return kernel(*first, *arguments)
    with ThreadPoolExecutor(len(others)) as pool:
        running = [pool.submit(kernel, *part, *arguments) for part in others]
        kernel(*first, *arguments)
        for each in running:
            each.result()
