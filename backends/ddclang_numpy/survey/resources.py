"""How a model will be solved, and the memory that this will take, from the solver's first step."""

from __future__ import annotations

import tracemalloc
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ddclang_numpy.dp.compiled import policy_iteration as fused
from ddclang_numpy.dp.egm.envelope import Saved
from ddclang_numpy.dp.factored import Routes
from ddclang_numpy.dp.infinite import FixedPoint
from ddclang_numpy.dp.linear import MOST_DENSE, worth_assembling
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.simulation.clipping import can_clip

T = TypeVar("T")
# Bytes, as measured on the models in `benchmarks/`.
_KRYLOV = 150  # for each state: the steps' vectors
_FOLLOWED, _ASSEMBLED = 40, 100  # for each entry of a policy's transition, while it is built


def traced(work: Callable[[], T]) -> tuple[T, int, int]:
    """Return a result, the bytes that it holds, and the most that were held while making it."""
    ours = not tracemalloc.is_tracing()
    tracemalloc.start()
    try:
        tracemalloc.reset_peak()
        before = tracemalloc.get_traced_memory()[0]
        result = work()
        held, peak = tracemalloc.get_traced_memory()
    finally:
        if ours:
            tracemalloc.stop()
    return result, held - before, peak - before


def forecast(solved: Solved, held: int, peak: int) -> tuple[str, int]:
    """Return the solver and its bytes, given a first step and what was `traced` of it."""
    if isinstance(solved.at_points().ahead, Saved):
        outer = "backward induction" if solved.problem.program.horizon else "iteration"
        return (f"{outer} by the endogenous grid method", peak)
    if not isinstance(solved.inner, FixedPoint):
        # Counting the moves that a grid clips works through the transition a second time.
        return ("backward induction", peak * (1 + can_clip(solved.problem.program)))
    choice = solved.inner.choice
    size = solved.problem.size
    stage = choice.stage
    chosen = int(np.count_nonzero(choice.weights))
    # A step keeps the choice before it too.
    steps = peak + min(held, 2 * (choice.weights.nbytes + choice.values.nbytes))
    entries = chosen * (stage.joint_size // int(np.prod(stage.period.cells)))
    if fused.suits(stage):
        # Certain paths are summed exactly, which leaves the general solver no step to take.
        memory = peak if Routes.certain(stage) else steps
        return ("policy iteration in compiled kernels", memory + _KRYLOV * size)
    if worth_assembling(stage) and (size <= MOST_DENSE or entries < 2e7):
        return ("Newton steps, each by a factorization", steps + _ASSEMBLED * entries)
    followed = min(chosen * Routes.count(stage), 12 * size)
    memory = steps + _KRYLOV * size + int(_FOLLOWED * followed)
    return ("Newton steps, each by Krylov's method", memory)
