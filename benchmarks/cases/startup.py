"""The command line's start, as whole processes."""

from __future__ import annotations

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from timing import DATA, race, report

HEAVY = ("numpy", "scipy.linalg", "sympy", "lark", "pandas")
DDC = Path(sys.executable).with_name("ddc")
run = partial(subprocess.run, check=True, capture_output=True, text=True)


def command() -> None:
    """`ddc estimate rust1987 bus.csv`, against importing the libraries that it uses"""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "bus.csv"
        run([DDC, "data", "rust1987", "--groups", "4", "--from", DATA / "rust1987", "--out", file])
        rivals = {
            "estimate": partial(run, [DDC, "estimate", "rust1987", file]),
            "import": partial(run, [sys.executable, "-c", f"import {', '.join(HEAVY)}"]),
            "help": partial(run, [DDC, "--help"]),
        }
        seconds, answers = race(rivals, rounds=11)
    assert "-3304.155" in answers["estimate"].stdout
    report("estimate", seconds["estimate"], seconds["import"], 1.5)
    lines = run([sys.executable, "-X", "importtime", DDC, "--help"]).stderr.splitlines()
    loaded = {line.rpartition("|")[2].strip() for line in lines}.intersection(HEAVY)
    print(
        f"  ddc --help: {seconds['help']:.2f} s, and imports {', '.join(loaded) or 'none'} of them"
    )
