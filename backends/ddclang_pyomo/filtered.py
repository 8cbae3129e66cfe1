"""The likelihood of a model with a hidden state, as one function of the parameters and the values.

Written out, the forward filter would be an expression as deep as the panel is long. So the engine
computes it, with its exact gradient, at the values that the program's variables hold.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ddclang.engines import engine
from ddclang.errors import ModelError
from ddclang.estimation.likelihood.contributions import Contributions
from ddclang.estimation.maximum_likelihood import ChoiceLikelihood
from ddclang.numerics.maximize import secant_correction
from ddclang.typing import Floats
from ddclang_pyomo.bellman import Bellman
from ddclang_pyomo.bridge.expressions import Expression
from ddclang_pyomo.bridge.external import External
from ddclang_pyomo.bridge.operations import Operation


def of_filter(choices: ChoiceLikelihood, bellman: Bellman) -> Expression:
    """Return log L(θ, V), where V is what each period of the program looks ahead to."""
    function = _Filter(choices, bellman)
    return External(tuple(function.arguments), "filter", function.operation)


class _Filter:
    """Its arguments are the free parameters, and then the values that are not plain numbers.

    IPOPT gets BHHH's curvature with a secant correction, as NFXP does for such a model.
    """

    def __init__(self, choices: ChoiceLikelihood, bellman: Bellman) -> None:
        parameters = bellman.writer.parameters
        self._start = parameters.start
        self._free = parameters.free
        self._filter = engine().agent_engine().filter_at_values(choices, parameters.start)
        handles = np.array(bellman.ahead)  # (period, state)
        values = bellman.algebra.take(handles)
        self._varying = np.reshape([x.__class__ is not float for x in values], handles.shape)
        numbers = [x if x.__class__ is float else 0.0 for x in values]
        self._numbers = np.nan_to_num(np.reshape(numbers, handles.shape), posinf=0, neginf=0)
        self.arguments = [parameters.variables[entry] for entry in self._free.tolist()]
        self.arguments += [x for x in values if x.__class__ is not float]
        self._lower = np.tril_indices(len(self.arguments))
        pairs = [(i, j) for i, j in np.transpose(self._lower).tolist()]
        self.operation = Operation(self._value, self._first, self._second, lambda arity: pairs)
        self._correction: Floats | None = None
        self._before: tuple[Floats, Floats] | None = None  # the last point and its gradient

    def __deepcopy__(self, memo: Any) -> _Filter:
        return self

    def _at(self, x: Floats, order: int) -> Contributions | None:
        theta = self._start.copy()
        values = self._numbers.copy()
        theta[self._free] = x[: len(self._free)]
        values[self._varying] = x[len(self._free) :]
        try:
            found: Contributions = self._filter.at(theta, self._free, values, self._varying, order)
        except ModelError:  # a trial point at which the model does not exist
            return None
        return found

    def _value(self, args: Floats) -> Floats:
        found = self._at(args[:, 0], 0)
        return np.array([found.value if found else np.nan])

    def _first(self, args: Floats, value: Floats) -> Floats:
        if (found := self._at(args[:, 0], 1)) is None:
            return np.full(args.shape, np.nan)
        self._slopes = found.slopes(len(args), False)
        return self._slopes.gradient[:, None]

    def _second(self, args: Floats, value: Floats) -> Floats:
        """The tape asks for this only at a point whose gradient it has just taken."""
        x = args[:, 0].copy()
        slopes = self._slopes
        self._correction = secant_correction(self._correction, slopes, x, self._before)
        self._before = x, slopes.gradient
        return np.asarray(-(slopes.outer + self._correction)[self._lower][:, None])
