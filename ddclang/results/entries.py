"""The numbers of a counterfactual: one entry for each case, statistic and group."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

BASELINE = "baseline"
VALUE = "agent's value"  # no statistic can have this name


@dataclass(frozen=True)
class Quantity:
    """`std_error` and the interval are there with estimates, and include `simulation_error`."""

    value: float
    std_error: float = math.nan
    low: float = math.nan
    high: float = math.nan
    simulation_error: float = 0.0


@dataclass(frozen=True)
class Entry:
    scenario: str
    point: float | None  # of a sweep
    statistic: str
    group: tuple[str | float, ...]
    level: Quantity
    change: Quantity  # from the baseline, which is at no point of the sweep

    @property
    def drawn(self) -> Quantity:
        """What a picture or a sweep shows. A value's level says little, so it is its change."""
        return self.change if self.statistic == VALUE else self.level


def grouped(entries: Iterable[Entry], key: Callable[[Entry], Any]) -> dict[Any, list[Entry]]:
    groups: dict[Any, list[Entry]] = {}
    for entry in entries:
        groups.setdefault(key(entry), []).append(entry)
    return groups
