"""Counts of choices, pooled over neighbouring states: the map K of `first_stage.py`.

A choice made at x_i counts at x with the weight Π_j exp(-((x_j - x_ij) / h_j)² / 2), over the
period, the states and the traits j. Both x_i and x may lie between the grid's points.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ddclang.errors import NeedsPoints, OptionError, listing
from ddclang.estimation.likelihood.kernel import Kernel, silverman_factor
from ddclang.typing import Floats
from ddclang_numpy.estimators.ccp.axes import Axis, observed_axes
from ddclang_numpy.estimators.ccp.data import CcpData

_APART = 40.0  # bandwidths, at which a weight is exactly 0
_BLOCK = 4_000_000  # pairs that are weighed at once
_MOST_PAIRS = 200_000_000


class Frequencies:
    """No smoothing: a choice counts at the nearest point of the grid, and there alone."""

    def __init__(self, data: CcpData) -> None:
        self.data = data

    def on_grid(self, counts: Floats) -> Floats:
        """Return the table K n, from n by (alternative, observed state)."""
        return self.data.as_table(counts)

    def from_grid(self, table: Floats) -> Floats:
        """The transpose of `on_grid`."""
        return np.asarray(self.data.at_observed(table))

    def at_rows(self, counts: Floats) -> Floats:
        """Return K n in the observed states, if they lie between the points. K is symmetric."""
        names = listing(state.name for state in self.data.problem.program.continuous)
        raise NeedsPoints(
            f"This fit needs choice probabilities at the observed values of {names}, which "
            "`--first-stage logit` gives and frequencies do not"
        )


class GaussianWeights(Frequencies):
    """Silverman's bandwidth for each variable that varies. Labels are never smoothed over."""

    def __init__(self, data: CcpData) -> None:
        super().__init__(data)
        program = data.problem.program
        self.grid = (*data.shape[:2], *program.shape)
        self.axes = [axis for axis in observed_axes(data) if len(axis.shown) > 1]
        varying = [axis for axis in self.axes if not axis.variable.domain.labels]
        factor = silverman_factor(len(varying), data.visits.sum(), data.task.options.bandwidth)
        self.widths = {axis: factor * _spread(axis.observed, data.visits) for axis in varying}
        self.kernel = Kernel({k: (a.variable, h) for k, (a, h) in enumerate(self.widths.items())})
        batched = program.batch.values if program.batch else ()
        self.traits = [axis for axis in self.axes if axis.variable in batched]
        listed = [axis for axis in varying if axis not in self.traits]
        self.continuous = [a for a in listed if data.rows and a.variable.domain.continuous]
        self._along_grid = Kernel(
            {_of_table(a): (a.variable, self.widths[a]) for a in listed if a not in self.continuous}
        )

    def on_grid(self, counts: Floats) -> Floats:
        if not self.continuous:
            return self._smoothed(super().on_grid(counts))
        spread = (self._to_points.T @ counts.T).reshape(self.data.shape[0], -1, len(counts))
        return self._smoothed(spread.swapaxes(1, 2))

    def from_grid(self, table: Floats) -> Floats:
        table = self._smoothed(table)
        if not self.continuous:
            return super().from_grid(table)
        return np.asarray(self._to_points @ table.swapaxes(1, 2).reshape(-1, table.shape[1])).T

    def at_rows(self, counts: Floats) -> Floats:
        values = [axis.observed for axis in self.axes]
        return self._among(self.axes, values, counts.T, "distinct rows").T

    def _smoothed(self, table: Floats) -> Floats:
        """Smooth a table along all but the continuous states."""
        table = self._along_grid(table.reshape(self.grid))
        if self.traits:
            along = _of_table(self.traits[0])
            values = [axis.points for axis in self.traits]
            by_combination = np.moveaxis(table, along, 0)
            pooled = self._among(self.traits, values, by_combination, "combinations of traits")
            table = np.moveaxis(pooled, 0, along)
        return table.reshape(self.data.shape)

    @cached_property
    def _to_points(self) -> Any:
        """Each observed state's weight at the points of the continuous states: a sparse matrix."""
        from scipy.sparse import csr_array

        data = self.data
        shape = data.problem.program.shape
        count = len(data.observed_state)
        size = count * math.prod(len(axis.points) for axis in self.continuous)
        span = self.continuous[0].variable.span
        data.problem.node_budget.check(2 * size, span, "weighing each row at each point")
        index = (data.observed_period * data.problem.size + data.observed_state)[:, None]
        weight = np.ones((count, 1))
        for axis in self.continuous:
            nearest = axis.variable.domain.nearest(axis.observed)
            offset = (np.arange(len(axis.points)) - nearest[:, None]) * math.prod(
                shape[axis.along :]
            )
            distance = (axis.points - axis.observed[:, None]) / self.widths[axis]
            index = (index[:, :, None] + offset[:, None]).reshape(count, -1)
            weight = (weight[:, :, None] * np.exp(-0.5 * distance**2)[:, None]).reshape(count, -1)
        starts = np.arange(count + 1) * index.shape[1]
        columns = data.shape[0] * data.problem.size
        return csr_array((weight.ravel(), index.ravel(), starts), (count, columns))

    def _among(
        self, axes: Sequence[Axis], values: Sequence[Floats], array: Floats, what: str
    ) -> Floats:
        """Smooth an array whose first axis lists places, at which the `axes` have `values`."""
        from scipy.spatial.distance import cdist

        count = len(array)
        if count**2 > _MOST_PAIRS:
            why = (
                f"kernel would weigh each of {count:,} {what} against all the others, and the "
                f"limit is {math.isqrt(_MOST_PAIRS):,}"
            )
            if self.data.task.panel.exact:
                raise NeedsPoints(f"A {why}, which `--first-stage logit` does not have")
            raise OptionError(f"a {why}: use `--first-stage logit`")
        places = np.zeros((count, len(axes) + 1))
        for k, (axis, x) in enumerate(zip(axes, values, strict=True)):
            places[:, k] = x / self.widths.get(axis, 1 / _APART)
        columns = array.reshape(count, -1)
        blocks = np.array_split(places, math.ceil(count**2 / _BLOCK))
        sums = [np.exp(-0.5 * cdist(block, places, "sqeuclidean")) @ columns for block in blocks]
        return np.concatenate(sums).reshape(array.shape)


def _of_table(axis: Axis) -> int:
    """Return where a variable lies among (period, alternative, *states)."""
    return axis.along + 1 if axis.along else 0


def _spread(values: Floats, weights: Floats) -> float:
    centred = values - np.average(values, weights=weights)
    return float(np.sqrt(np.average(centred**2, weights=weights)))
