"""Timing rivals in one run."""

from __future__ import annotations

import os
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

DATA = Path(os.environ.get("DDC_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data")


def race(
    rivals: Mapping[str, Callable[[], Any]], rounds: int
) -> tuple[dict[str, float], dict[str, Any]]:
    """Return each rival's median seconds, and its answer.

    They take turns, so that a busy machine slows all alike. A first round, which pays for imports
    and compilation, is not counted. An answer with `seconds` has timed itself.
    """
    answers = {name: run() for name, run in rivals.items()}
    times: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(rounds):
        for name, run in rivals.items():
            began = time.perf_counter()
            answer = run()
            times[name].append(getattr(answer, "seconds", time.perf_counter() - began))
    return {name: statistics.median(each) for name, each in times.items()}, answers
