"""The clock behind each result's `seconds`, which leaves out loading and compiling kernels."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_paused = ContextVar("paused", default=0.0)


def now() -> float:
    return time.perf_counter() - _paused.get()


@contextmanager
def paused() -> Iterator[None]:
    began = now()
    try:
        yield
    finally:
        _paused.set(time.perf_counter() - began)
