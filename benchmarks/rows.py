"""CPU time and peak memory of `ddc estimate rust1987` on CSV files of one and ten million rows."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

PERIODS, ROWS = 100, (1_000_000, 10_000_000)
MOST_BYTES, MOST_RATIO = 3e9, 12


def ddc(*arguments: object) -> tuple[dict, float, int]:
    """Run a command in a fresh process. Return its JSON, its CPU seconds and its peak bytes."""
    command = [sys.executable, "-m", "ddclang", *map(str, arguments), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
        printed = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"`ddc {arguments[0]}` failed")
    unit = 1 if sys.platform == "darwin" else 1024
    return json.loads(printed), usage.ru_utime + usage.ru_stime, usage.ru_maxrss * unit


def main() -> None:
    seconds, peaks = [], []
    with tempfile.TemporaryDirectory() as folder:
        for rows in ROWS:
            path, size = Path(folder, "bus.csv"), ("--agents", rows // PERIODS)
            ddc("simulate", "rust1987", *size, "--periods", PERIODS, "--out", path)
            fit, cpu, peak = ddc("estimate", "rust1987", path, "--set", "RC=4,theta11=1")
            if fit["observations"] != rows:
                sys.exit(f"only {fit['observations']:,} of {rows:,} rows were fitted")
            seconds.append(cpu)
            peaks.append(peak)
            print(
                f"{rows:>10,} rows {path.stat().st_size / 1e6:5.0f} MB file {cpu:6.1f} s "
                f"{peak / 1e9:5.2f} GB  RC = {fit['estimates']['RC']:.3f} "
                f"({fit['std_errors']['RC']:.3f})"
            )
    ratio = seconds[1] / seconds[0]
    print(f"Ten times the rows take {ratio:.1f} times the time.")
    if ratio > MOST_RATIO or max(peaks) >= MOST_BYTES:
        sys.exit(f"The targets are {MOST_RATIO} times the time, and {MOST_BYTES / 1e9:g} GB.")


if __name__ == "__main__":
    main()
