"""A solution at listed states: for some values of the traits, or between a grid's points."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ddclang.errors import OptionError
from ddclang.ir.variables import ROUNDING, Domain
from ddclang.results.solution import Solution, position, require_states
from ddclang.typing import Floats, Ints


@dataclass(frozen=True, repr=False, eq=False)
class ListedSolution(Solution):
    """Its arrays have one period, whose states are the rows of `_values`."""

    _values: Mapping[str, Floats] = field(default_factory=dict)
    _count: int = 0

    @property
    def states(self) -> int:
        """How many states were solved."""
        return self._count

    def _select(self, place: Mapping[str, Any]) -> Ints:
        require_states(self._states, place)
        matches = np.ones(self._policies.value.size, dtype=bool)
        for name, given in place.items():
            value = number_at(name, self._states[name], given)
            matches &= np.abs(self._values[name] - value) <= ROUNDING * (1 + abs(value))
        if not matches.any():
            raise OptionError("the model was not solved for that state: give it to `solve`")
        return np.flatnonzero(matches)

    def _states_in(self, rows: Ints) -> dict[str, Any]:
        return {
            name: domain.column(domain.nearest(self._values[name][rows]))
            if _has_only_points(domain)
            else self._values[name][rows]
            for name, domain in self._states.items()
        }


def _has_only_points(domain: Domain) -> bool:
    return domain.finite and not domain.continuous


def number_at(name: str, domain: Domain, given: Any) -> float:
    """Return what `--at` gives a variable: a point of its domain, or any number if that may be."""
    if _has_only_points(domain):
        return float(domain.values[position(name, domain, given)])
    try:
        value = float(str(given))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise OptionError(f"`--at` gives `{name}` the value `{given}`, and it takes a number")
    return value
