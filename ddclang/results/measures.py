"""What an engine measures of one solved model, and how it is asked to."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ddclang.ir.variables import Variable
from ddclang.typing import Floats, Ints

Group = tuple[float, ...]  # a value for each `by`, with a label as its code


@dataclass(frozen=True)
class Sampling:
    agents: int | None = None  # by default as many as the length of their lives allows
    seed: int = 0
    always: bool = False  # simulate even what could be exact


@dataclass(frozen=True, eq=False)
class Start:
    """Where agents start: `mass` has an axis for each of `states`, or one for `positions`."""

    states: Sequence[Variable]
    mass: Floats
    positions: tuple[Ints, ...] = field(default=(), kw_only=True)  # of listed states


@dataclass(frozen=True, eq=False)
class Measures:
    """An exact statistic is an array of one number. A simulated one has `BATCHES` more, each
    computed without one batch of agents, so that a difference of two has a standard error too.
    """

    statistics: Mapping[str, Mapping[Group, Floats]]
    simulated: Sequence[str]
    agents: int | None
    value: float  # the agent's expected value in its first period
    start: Start
    warnings: Sequence[str]
    population: str | None = None  # who the agents are, unless `initial` gives them all exactly


def jackknife_error(numbers: Floats) -> float:
    """Return the standard error of a statistic, laid out as in `Measures`."""
    return float(np.sqrt((len(numbers) - 2) * numbers[1:].var())) if len(numbers) > 1 else 0.0
