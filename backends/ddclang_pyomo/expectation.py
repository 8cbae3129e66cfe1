"""The expected next value in a list of cells, taken over one factor of the transition at a time.

Cells with the same laws share one expectation, and so do the partial sums on the way.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ddclang.typing import Ints
from ddclang_pyomo.algebra import ZERO, Handles, distinct, plus, times
from ddclang_pyomo.primitives import Primitives

_WIDE = 10  # values in a sum, past which a variable for it keeps the Hessian sparse


@dataclass(frozen=True)
class _Sums:
    of_point: Ints  # the sum that each point before asks for
    starts: Ints  # each sum's first term, and then the number of terms
    weight: Handles


class Expectation:
    """Finds the terms first, so that their number and the states `reached` are known early."""

    def __init__(self, primitives: Primitives, cells: tuple[Ints, ...]) -> None:
        self._algebra = primitives.writer.algebra
        self._levels: list[_Sums] = []
        # A point is a law for each factor still to come, and the next state's index so far.
        laws = [factor.of_cell[cells] for factor in primitives.laws]
        index = primitives.spread(primitives.period.kept)[cells]
        for factor in primitives.laws:
            example, of_point = distinct([*laws, index])
            law = laws[0][example]
            possible = factor.weight != ZERO
            counts = possible.sum(axis=1)[law]
            primitives.writer.budget.spend(int(counts.sum()))
            row, branch = np.nonzero(possible[law])
            starts = np.concatenate([[0], np.cumsum(counts)])
            self._levels.append(_Sums(of_point, starts, factor.weight[law[row], branch]))
            laws = [later[example][row] for later in laws[1:]]
            index = index[example][row] + factor.offset[law[row], branch]
        self.reached: Ints = index

    def write(self, values: Handles, name: Callable[[Handles], Handles]) -> Handles:
        """Return each cell's expectation of `values`. `name` gives sums variables of their own."""
        algebra = self._algebra
        found = values[self.reached]
        width = 1
        for level in reversed(self._levels):
            terms = list(map(times, algebra.take(level.weight), algebra.take(found)))
            sums = algebra.hold(plus(*terms[a:b]) for a, b in pairwise(level.starts.tolist()))
            width *= int(np.diff(level.starts).max(initial=1))
            if width > _WIDE:
                sums = name(sums)
                width = 1
            found = sums[level.of_point]
        return found
