"""Data that have been checked against a model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from ddclang.ir.variables import Floats


@dataclass(frozen=True)
class DataOptions:
    """How to read a data file or frame."""

    id: str | None = None
    time: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    labels: Mapping[str, Mapping[Any, Any]] = field(default_factory=dict)
    weights: str | None = None
    where: str | None = None


@dataclass(frozen=True)
class Panel:
    """One entry for each agent and period, sorted by agent and then by period.

    A variable with a finite domain is held in `codes`, as positions in that domain with -1 for
    an empty cell. Any other is held in `numbers`, with NaN. A noise appears only if the data
    have a column for it.
    """

    source: str  # the file's name, for messages
    rows: NDArray[Any]  # where each entry is in the source, for `place`
    agent: NDArray[Any]  # 0, 1, 2…
    ids: NDArray[Any]  # each agent's id as the data give it
    period: NDArray[Any]  # the model's `t` with a horizon; otherwise consecutive periods differ by 1
    codes: Mapping[str, NDArray[Any]]
    numbers: Mapping[str, Floats]
    moves: Mapping[str, NDArray[Any]]  # each state's position one period later, or -1
    has_move: NDArray[Any]  # whether the data hold the next period: a row, or a `next_` column
    weights: Floats | None = None  # frequency weights
    extras: Mapping[str, Floats] = field(default_factory=dict)  # other columns that were asked for
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.agent)
