"""The parameters of a program whose traits enter by indices: see `ir.reductions.indices`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ddclang.ir.nodes import Expr, symbols
from ddclang.ir.program import Program
from ddclang.ir.reductions.indices import Index
from ddclang.ir.structure.structure import degree_in
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet
from ddclang.problem.calculus import JetScope
from ddclang.problem.space import ParameterSpace
from ddclang.typing import Floats, Ints


class IndexedSpace(ParameterSpace):
    """The model's own entries, and then a shift of each index. Bindings hold the indices too."""

    def __init__(self, program: Program, indices: Sequence[Index]) -> None:
        super().__init__(program)
        assert program.batch is not None
        self.indices = indices
        self._combination = program.batch.variable
        self._own = self.size - len(indices)
        self._last: tuple[bytes, dict[Expr, Floats]] | None = None

    def extended(self, theta: Floats) -> Floats:
        """Return the model's own parameters with no shifts, unless they have some already."""
        return np.concatenate([theta, np.zeros(self.size - len(theta))])

    def direct(self, free: Ints) -> Ints:
        """Return those of the model's `free` entries that also act outside the indices."""
        return free[~self.unused[free]]

    def moved(self, free: Ints) -> list[int]:
        """Return the numbers of the indices that the model's `free` entries move."""
        used = [self.entries(symbols(index.expr)) for index in self.indices]
        return [j for j, entries in enumerate(used) if np.isin(entries, free).any()]

    def solved_for(self, free: Ints) -> Ints:
        """Return the entries whose derivatives give those in the model's `free` entries."""
        shifts = self._own + np.array(self.moved(free), dtype=np.intp)
        return np.concatenate([self.direct(free), shifts])

    @property
    def is_linear(self) -> bool:
        """Whether every index is linear in the parameters."""
        unknown = frozenset(parameter.symbol for parameter in self.parameters)
        return all(degree_in(index.expr, unknown) <= 1 for index in self.indices)

    def tables(self, theta: Floats) -> dict[Expr, Floats]:
        """Return each index's values, by combination."""
        key = theta[: self._own].tobytes()
        if (last := self._last) is None or last[0] != key:
            every = self._combination.domain.values
            scope = JetScope({self._combination.symbol: every, **super().bindings(theta)})
            last = self._last = key, {index.table: scope(index.expr) for index in self.indices}
        return last[1]

    def bindings(self, theta: Floats, free: Ints | None = None, order: int = 0) -> dict[Expr, Any]:
        return super().bindings(theta, free, order) | self.tables(theta)

    def slopes(self, theta: Floats, free: Ints, combinations: Ints) -> list[Floats]:
        """Return ∂w_j/∂θ by (combination, free entry), for each index j that is `moved`."""
        values = {self._combination.symbol: combinations.astype(float)}
        scope = JetScope({**values, **super().bindings(theta, free, 1)})
        found = []
        for j in self.moved(free):
            index = jets.broadcast_to(scope(self.indices[j].expr), combinations.shape)
            slopes = index.grad if isinstance(index, Jet) else np.zeros((len(index), len(free)))
            found.append(np.where(np.isfinite(slopes), slopes, 0.0))  # an `if` may guard it
        return found
