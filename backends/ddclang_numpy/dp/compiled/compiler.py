"""Numba's compiler, with its cache on disk wherever one can be written."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba


def compiled(*signatures: Any, **options: bool) -> Callable[[Callable[..., Any]], Any]:
    """Return `numba.njit` with these arguments. With no cache, each process compiles anew."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(*signatures, cache=True, **options)(function)
        except (RuntimeError, OSError):  # no folder can be written, or the disk is full
            return numba.njit(*signatures, **options)(function)

    return decorate
