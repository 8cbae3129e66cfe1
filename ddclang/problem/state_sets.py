"""The points at which a period is evaluated.

Arrays over a set of states have its `shape` as their last axes, with length one along whatever
they do not depend on. So on the product grid a payoff that uses one state variable is a vector, and
a move that uses one is a small matrix: the transition stays factored.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ddclang.ir.nodes import Expr
from ddclang.ir.variables import Variable
from ddclang.typing import Floats, Ints


class StateSet(Protocol):
    @property
    def shape(self) -> tuple[int, ...]:
        """The axes that the states take in an array."""

    @property
    def positions(self) -> tuple[Ints, ...]:
        """Each state variable's place in its domain, in arrays that broadcast to `shape`."""

    def values(self) -> dict[Expr, Floats]:
        """Return each state variable's values likewise, by its symbol."""


@dataclass(frozen=True, eq=False)
class ProductGrid:
    """Every combination of the variables' values, with an axis for each. It is what is solved."""

    variables: Sequence[Variable]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(variable.domain.size for variable in self.variables) or (1,)

    @cached_property
    def positions(self) -> tuple[Ints, ...]:
        return tuple(np.ix_(*(np.arange(variable.domain.size) for variable in self.variables)))

    def values(self) -> dict[Expr, Floats]:
        return _values_at(self.variables, self.positions)


@dataclass(frozen=True, eq=False)
class ListedStates:
    """Some states of the grid, along one axis: those of simulated agents, or of the data's rows."""

    variables: Sequence[Variable]
    positions: tuple[Ints, ...]
    count: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.count,)

    def values(self) -> dict[Expr, Floats]:
        return _values_at(self.variables, self.positions)


def _values_at(variables: Sequence[Variable], positions: Sequence[Ints]) -> dict[Expr, Floats]:
    pairs = zip(variables, positions, strict=True)
    return {variable.symbol: variable.domain.values[places] for variable, places in pairs}
