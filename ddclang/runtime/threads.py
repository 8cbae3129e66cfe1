"""Array work on every core. NumPy lets other threads run while it computes."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")
_MOST_THREADS = 8  # each holds its own arrays, and beyond this they wait for Python's lock


def thread_count() -> int:
    """Return the cores that this process may use, or `OMP_NUM_THREADS` if that is set."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdecimal() and int(asked) > 0:
        return int(asked)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def in_threads(work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Return each item's result, in order. The first item that fails raises its error."""
    if (count := min(thread_count(), len(items))) <= 1:
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(count)
    try:
        # The context carries NumPy's error state, and how messages spell options.
        futures = [pool.submit(copy_context().run, work, item) for item in items]
        return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)
