"""Functions of the parameters that have no formula in Pyomo, such as an integral over noise.

The core computes such a table with its exact derivatives, and each entry becomes one expression.
No table holds a value function: those are always the program's variables.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ddclang.errors import ModelError
from ddclang.ir.nodes import Expr
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers
from ddclang.typing import Floats, Ints
from ddclang_pyomo.bridge.operations import Operation
from ddclang_pyomo.parameters import Parameters

Computation: TypeAlias = Callable[[dict[Expr, Any]], Numbers]  # of the parameters' values


class TableFunction:
    """As an operation, its arguments are an entry's flat position and the parameters `entries`."""

    def __init__(self, compute: Computation, parameters: Parameters, entries: Ints) -> None:
        self._compute = compute
        self._entries = entries
        self._space = parameters.space
        self._start = parameters.start
        with np.errstate(all="ignore"):
            self.shape = jets.shape_of(compute(parameters.bindings))
        self._last: dict[int, tuple[bytes, Jet]] = {}
        self._lower = np.tril_indices(len(entries))
        pairs = [(i + 1, j + 1) for i, j in np.transpose(self._lower).tolist()]
        self.operation = Operation(self._value, self._first, self._second, lambda arity: pairs)

    def __deepcopy__(self, memo: Any) -> TableFunction:
        return self  # it holds no Pyomo component, so a model's clone can share it

    def _value(self, args: Floats) -> Any:
        return self._at(args, 0).value

    def _first(self, args: Floats, value: Floats) -> Any:
        return np.vstack([np.zeros_like(value), self._at(args, 2).grad.T])

    def _second(self, args: Floats, value: Floats) -> Any:
        hessians = self._at(args, 2).hess
        if hessians is None:
            return np.zeros((len(self._lower[0]), len(value)))
        return hessians[:, *self._lower].T

    def _at(self, args: Floats, order: int) -> Jet:
        point = args[1:, 0]
        if order not in self._last or self._last[order][0] != point.tobytes():
            self._last[order] = point.tobytes(), self._whole(point, order)
        return self._last[order][1][args[0].astype(np.intp)]

    def _whole(self, point: Floats, order: int) -> Jet:
        theta = self._start.copy()
        theta[self._entries] = point
        try:
            found = self._compute(self._space.bindings(theta, self._entries, order))
        except ModelError:  # a trial point at which the model does not exist
            found = np.array(np.nan)
        if not isinstance(found, Jet):
            found = Jet(found, np.zeros(len(point) if order else 1), None, order)
        flat: Jet = jets.reshape(found.full(self.shape), (math.prod(self.shape),))
        return flat
