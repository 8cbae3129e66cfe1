"""A policy's transition on a large state space, as two cheap steps that are never multiplied out.

The factors that no choice affects are applied one by one. The rest, with the policy, make one
sparse matrix with an entry for each branch of each cell that is ever chosen.
"""

from __future__ import annotations

import math
import string
from collections.abc import Callable
from typing import Any

import numpy as np

from ddclang.ir.variables import unravel
from ddclang.numerics import jets
from ddclang.problem.problem import Stage
from ddclang.runtime import clock
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.transition import first_axes, plan

_MOST_ENTRIES = 12  # for each state, or else the factors' own products are quicker
_MOST_GROUPS = 2000
_MOST_BAND_WORK = 2e8
LEAST_SHARED = 4_000_000  # entries from which a product on every core repays loading its kernel


class Routes:
    """Where each cell leads once the `early` factors are applied: a `column` with its `weight`.

    Both have an axis of branches in front. `cells` lists cells by (…, node, alternative, flat
    state). Without it they broadcast over all cells, as the `weight` that is given must.
    """

    @staticmethod
    def count(stage: Stage) -> float:
        """Return the branches of each cell, or infinity if they cannot be listed."""
        late = [factor for _, factor in plan(stage)[_early(stage) :]]
        return math.inf if any(f.tails for f in late) else math.prod(f.count for f in late)

    @staticmethod
    def certain(stage: Stage) -> bool:
        """Say whether each cell has one branch, whose column is the next state itself."""
        return Routes.count(stage) == 1 and not _early(stage)

    def __init__(self, stage: Stage, cells: tuple[Ints, ...] | None, weight: Floats) -> None:
        steps = plan(stage)
        count = _early(stage)
        self.early = steps[:count]
        self.shape = tuple(n for _, n in first_axes(stage))
        axes = self.early[-1][0].after if count else first_axes(stage)
        self.sizes = tuple(length for _, length in axes)
        self.strides = {label: math.prod(self.sizes[k + 1 :]) for k, (label, _) in enumerate(axes)}
        states = stage.period.states.positions
        strides = self.strides
        column: Any = sum((states[k] * strides[k] for k in strides if k < 0), 0)
        places = cells and (*cells[:-1], *np.unravel_index(cells[-1], stage.period.shape))

        def pick(array: Any) -> Any:
            if not places:
                return array
            index = [k if n > 1 else 0 for k, n in zip(places, array.shape[1:], strict=True)]
            return array[(slice(None), *index)].reshape(len(array), -1)

        column = pick(jets.pad(column, stage.period.rank + 1))
        weight = weight[None] if cells else jets.pad(weight, stage.period.rank + 1)
        for _, factor in steps[count:]:
            moved = unravel(factor.to.index, factor.to.sizes)
            shift = sum(
                (strides[k] * m for k, m in zip(factor.to.axes, moved, strict=True)),
                0 * factor.to.index,
            )
            column = column[:, None] + pick(shift)
            weight = weight[:, None] * pick(jets.value_of(factor.weight))
            column, weight = (array.reshape(-1, *array.shape[2:]) for array in (column, weight))
        self.column = column
        self.weight = weight

    def ahead(self, values: Floats) -> Floats:
        """Return the expected values that the columns point to."""
        tensor = values.reshape(self.shape)
        for step, factor in self.early:
            tensor = step.pull(factor, tensor)
        return np.asarray(tensor.ravel())

    def behind(self, mass: Floats) -> Floats:
        """The transpose of `ahead`."""
        tensor = mass.reshape(self.sizes)
        for step, factor in reversed(self.early):
            tensor = step.push(factor, tensor)
        return np.asarray(tensor.ravel())


class FactoredTransition:
    """`cells` lists the chosen cells, with their `weight`. Without it, that is over all cells."""

    @staticmethod
    def suits(stage: Stage, cells: int) -> bool:
        return cells * Routes.count(stage) <= _MOST_ENTRIES * stage.problem.size

    def __init__(self, stage: Stage, cells: tuple[Ints, ...] | None, weight: Floats) -> None:
        from scipy import sparse

        self._routes = routes = Routes(stage, cells, weight if cells else stage.unflat(weight))
        self.size = stage.problem.size
        self.shape = routes.shape
        strides = routes.strides
        column = routes.column
        weight = routes.weight
        states = stage.period.states.positions
        del routes.column, routes.weight  # the matrix holds them
        column, weight = np.broadcast_arrays(column, weight)
        size = (self.size, math.prod(routes.sizes))
        if cells and not np.array_equal(cells[-1], np.arange(self.size)):
            rows = np.broadcast_to(cells[-1], column.shape).ravel()
            self.matrix = sparse.csr_array((weight.ravel(), (rows, column.ravel())), size)
        else:  # each state has the same number of entries, in order
            data, index = (array.reshape(-1, self.size).T for array in (weight, column))
            kind = np.int32 if max(data.size, *size) < 2**31 else np.int64
            starts = np.arange(0, data.size + 1, data.shape[1], dtype=kind)
            self.matrix = sparse.csr_array(
                (data.ravel(), index.astype(kind, order="C").ravel(), starts), size
            )
        # States that the choice moves, or that stay put, each with its stride in a column.
        kept = [
            k
            for k, s in enumerate(stage.problem.program.states)
            if s in stage.problem.structure.kept
        ]
        slow = {k: strides[k] for k in strides if k >= 0} | {
            k: strides[k - len(states)] for k in kept
        }
        self._slow = slow
        self._states = states

    def backward(self, values: Floats) -> Floats:
        if self.matrix.nnz < LEAST_SHARED:
            return np.asarray(self.matrix @ self._routes.ahead(values))
        with clock.paused():
            from ddclang_numpy.dp.compiled import kernels
        return kernels.times(self.matrix, self._routes.ahead(values))

    def forward(self, mass: Floats) -> Floats:
        return self._routes.behind(self.matrix.T @ mass)

    def by_doubling(self, right: Floats, transpose: bool) -> Floats | None:
        """Solve (I - P) x = right if each state has one successor, by following 1, 2, 4… steps."""
        matrix = self.matrix
        if self._routes.early or (np.diff(matrix.indptr) > 1).any():
            return None
        to = np.zeros(self.size, dtype=np.intp)
        weight = np.zeros(self.size)
        moves = np.diff(matrix.indptr) > 0
        to[moves], weight[moves] = matrix.indices, matrix.data
        for _ in range(64):
            right = right + (
                np.bincount(to, weight * right, self.size) if transpose else weight * right[to]
            )
            to, weight = to[to], weight * weight[to]
            if weight.max() < 1e-17:
                return right
        return None

    def preconditioner(self) -> Callable[[Floats, bool], Floats] | None:
        """Return an exact solver of the slow states' own chain, averaged over all the others.

        Stocks that build up slowly, and the common level, are what hold Krylov steps back.
        """
        from scipy import sparse
        from scipy.sparse.linalg import splu

        grouped: list[int] = []
        count = 1
        entries = np.diff(self.matrix.indptr)
        source: Any = 0
        target: Any = 0
        for axis in sorted(self._slow, key=lambda k: -self.shape[k]):
            length = self.shape[axis]
            if count * length > (
                self.size // 2 if count == 1 else min(_MOST_GROUPS, self.size // 2)
            ):
                continue
            own = np.repeat(np.broadcast_to(self._states[axis], self.shape).ravel(), entries)
            to = self.matrix.indices // self._slow[axis] % length
            # One long axis factorizes as cheaply, if its moves stay in a narrow band.
            if length <= _MOST_GROUPS or length * float(np.ptp(to - own)) ** 2 < _MOST_BAND_WORK:
                grouped = [*grouped, axis]
                count = count * length
                source = source * length + own
                target = target * length + to
        source, target, data = np.broadcast_arrays(source, target, self.matrix.data)
        if count <= _MOST_GROUPS:
            pairs = np.bincount(source * count + target, data, count**2).reshape(count, count)
        else:
            pairs = sparse.csc_array((data, (source, target)), (count, count))
        try:
            solve = splu(
                sparse.eye_array(count, format="csc")
                - sparse.csc_array(pairs) * (count / self.size)
            ).solve
        except RuntimeError:
            return None
        axes = range(len(self.shape))
        letters = string.ascii_letters[: len(self.shape)]
        summed = letters + "->" + "".join(letters[k] for k in grouped)
        spread = [self.shape[k] if k in grouped else 1 for k in axes]

        def apply(right: Floats, transpose: bool) -> Floats:
            tensor = right.reshape(self.shape)
            mean = np.einsum(summed, tensor) * (count / self.size)
            change = solve(mean.ravel(), "T" if transpose else "N").reshape(mean.shape) - mean
            return np.asarray(
                (tensor + change.transpose(np.argsort(grouped)).reshape(spread)).ravel()
            )

        return apply


def _early(stage: Stage) -> int:
    """Return how many of the plan's steps come before the first that uses a shock or an action."""
    depth = len(stage.period.shape)
    chosen = [any(label < -depth for label, _ in step.after) for step, _ in plan(stage)]
    return chosen.index(True) if True in chosen else len(chosen)
