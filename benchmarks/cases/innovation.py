"""The innovation game, from its file."""

from __future__ import annotations

import numpy as np
from timing import race, report

import ddclang


def solve(firms: int) -> ddclang.Solution:
    level = [{"xi": [xi] * firms} for xi in np.linspace(-3, 0.2, 9)]
    return ddclang.load("hashmi_van_biesebroeck2012").set(firms=firms).solve(level)


def eight() -> None:
    """57,915 states, against a hand-written Numba loop"""
    from baselines import innovation_loop

    solve(5), innovation_loop.solve(3, 1e-3)  # compile both
    # Both stop when no value changes by 1e-10 of the largest.
    rivals = {"ours": lambda: solve(8), "theirs": lambda: innovation_loop.solve(8, 1e-10)}
    seconds, answers = race(rivals, rounds=3, warm=False)
    values = answers["ours"].to_frame()["value"][::8]
    np.testing.assert_allclose(values, answers["theirs"][0], rtol=1e-7)
    report("solve", *seconds.values(), 1 / 3)


def eleven() -> None:
    """393,822 states"""
    solution = solve(11)
    assert solution.converged
    print(f"  solve: {solution.seconds:.0f} s, in {solution.iterations} sweeps")
