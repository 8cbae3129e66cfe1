"""Timing rivals in one run."""

from __future__ import annotations

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

HERE = Path(__file__).resolve().parent
DATA = Path(os.environ.get("DDC_DATA") or HERE.parents[1] / "shared" / "data")
PEERS = HERE.parent / ".venv-peers"


def race(
    rivals: Mapping[str, Callable[[], Any]], rounds: int, warm: bool = True
) -> tuple[dict[str, float], dict[str, Any]]:
    """Return each rival's median seconds, and its answer.

    They take turns, so that a busy machine slows all alike. A first round, which pays for imports
    and compilation, is not counted. An answer with `seconds` has timed itself.
    """
    answers = {name: run() for name, run in rivals.items() if warm}
    times: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(rounds):
        for name, run in rivals.items():
            began, answers[name] = time.perf_counter(), None
            answers[name] = answer = run()
            times[name].append(getattr(answer, "seconds", time.perf_counter() - began))
    return {name: statistics.median(each) for name, each in times.items()}, answers


def peak(who: int = resource.RUSAGE_SELF) -> float:
    """Return the most memory that this process has held, in GB."""
    return resource.getrusage(who).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def peer(script: str, *arguments: object, limit: float | None = None) -> tuple[float, Any]:
    """Return the seconds and the answer of a script that runs in the peers' environment."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "result.npz"
        command = [PEERS / "bin" / "python", HERE / "peers" / script, *map(str, arguments), out]
        subprocess.run(command, check=True, timeout=limit, stdout=subprocess.DEVNULL)
        with np.load(out) as result:
            return float(result["seconds"]), result["answer"]


def report(what: str, ours: float, theirs: float, most: float | None = None) -> None:
    """Print our time beside another, and whether their ratio is within `most`."""
    ratio = ours / theirs
    times = f"{ratio:.3g} times" if ratio > 0.4 else f"{1 / ratio:,.1f} times as fast"
    verdict = (
        "" if most is None else "  meets its target" if ratio <= most else "  MISSES its target"
    )
    print(f"  {what}: {ours:.3g} s against {theirs:.3g} s, {times}{verdict}", flush=True)


def report_peak(most: float | None = None) -> None:
    verdict = (
        "" if most is None else "  meets its target" if peak() < most else "  MISSES its target"
    )
    others = peak(resource.RUSAGE_CHILDREN)
    print(f"  peak memory: {peak():.2f} GB{verdict}")
    if others > 0.01:
        print(f"  peak memory of the processes that it ran: {others:.2f} GB")
