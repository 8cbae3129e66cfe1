"""A progress bar for long work, on a terminal's standard error."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")
_PATIENCE = 0.5  # seconds of work before a bar appears
_showing = threading.Lock()  # a terminal has room for one bar, so an inner loop shows none


def track(items: Iterable[T], total: int | None, description: str) -> Iterator[T]:
    """Yield the items. Once that has taken a while, show how many of `total` are done."""
    if not _has_terminal() or not _showing.acquire(blocking=False):
        yield from items
        return
    try:
        yield from _with_bar(items, total, description)
    finally:
        _showing.release()


def _has_terminal() -> bool:
    """A worker shares its parent's terminal, and leaves the bar to it."""
    if not (sys.stderr and sys.stderr.isatty()):
        return False
    from multiprocessing import parent_process

    return parent_process() is None


def _with_bar(items: Iterable[T], total: int | None, description: str) -> Iterator[T]:
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task(description, total=total)
    began = time.monotonic()
    try:
        for item in items:
            if time.monotonic() - began >= _PATIENCE:
                bar.start()
            yield item
            bar.advance(task)
    finally:
        if bar.live.is_started:
            bar.stop()
