"""The innovation game from its file, beside a hand-written Numba loop. `11` solves eleven firms."""

from __future__ import annotations

import resource
import sys

import numpy as np
from baselines import innovation_loop
from timing import race

import ddclang

MODEL = ddclang.load("hashmi_van_biesebroeck2012")


def solve(firms: int) -> ddclang.Solution:
    level = [{"xi": [xi] * firms} for xi in innovation_loop.QUALITY]
    return MODEL.set(firms=firms).solve(level)


def main() -> None:
    solve(5), innovation_loop.solve(3, 1e-3)  # compile both
    if firms := sys.argv[1:]:
        solution = solve(int(firms[0]))
        assert solution.converged
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{solution.states:,} states, {solution.iterations} sweeps")
        print(f"{solution.seconds:.0f} s, {peak:.1f} GB")
        return
    # Both stop when no value changes by 1e-10 of the largest.
    rivals = {"by hand": lambda: innovation_loop.solve(8, 1e-10), "ddclang": lambda: solve(8)}
    seconds, answers = race(rivals, rounds=1)
    values = answers["ddclang"].to_frame()["value"][::8]
    np.testing.assert_allclose(values, answers["by hand"][0], rtol=1e-7)
    for name, time in seconds.items():
        print(f"{name:8} {time:6.1f} s {seconds['by hand'] / time:5.1f} times as fast")


if __name__ == "__main__":
    main()
