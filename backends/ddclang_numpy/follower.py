"""A policy's transition on a large state space, as two cheap steps that are never multiplied out.

The factors that no choice affects are applied one by one. The rest, with the policy, make one
sparse matrix with an entry for each branch of each cell that is ever chosen.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ddclang.ir.variables import Floats, Ints, unravel
from ddclang.problem import jets
from ddclang.problem.stage import Stage
from ddclang_numpy.transition import first_axes, plan

_MOST_ENTRIES = 12  # for each state, or else the factors' own products are quicker
_MOST_GROUPS = 2000


class Follower:
    """`cells` lists the chosen cells by (…, node, alternative, flat state), with their `weight`.

    Without it, `weight` is over all cells.
    """

    @staticmethod
    def suits(stage: Stage, cells: int) -> bool:
        late = plan(stage)[_early(stage) :]
        size = cells * math.prod(factor.count for _, factor in late)
        return size <= _MOST_ENTRIES * stage.problem.size and not any(f.tails for _, f in late)

    def __init__(self, stage: Stage, cells: tuple[Ints, ...] | None, weight: Floats) -> None:
        steps, count, self.size = plan(stage), _early(stage), stage.problem.size
        self.early, self.shape = steps[:count], tuple(n for _, n in first_axes(stage))
        axes = self.early[-1][0].after if count else first_axes(stage)
        self.sizes = tuple(length for _, length in axes)
        strides = {label: math.prod(self.sizes[k + 1 :]) for k, (label, _) in enumerate(axes)}
        states, rank = stage.period.states, len(stage.period.states)
        column: Any = sum((states[k] * strides[k] for k in strides if k < 0), 0)
        shape = (*stage.period.cells[:2], *stage.period.shape)
        places = cells and (*cells[:-1], *np.unravel_index(cells[-1], stage.period.shape))

        def pick(array: Any) -> Any:
            if not places:
                return np.broadcast_to(array, (len(array), *shape))
            index = [k if n > 1 else 0 for k, n in zip(places, array.shape[1:], strict=True)]
            return array[(slice(None), *index)].reshape(len(array), -1)

        column = pick(jets.pad(column, stage.period.rank + 1))
        weight = weight[None] if cells else weight.reshape(1, *shape)
        for _, factor in steps[count:]:
            moved = unravel(factor.to.index, factor.to.sizes)
            shift = sum(
                (strides[k] * m for k, m in zip(factor.to.axes, moved, strict=True)),
                0 * factor.to.index,
            )
            column = column[:, None] + pick(shift)
            weight = weight[:, None] * pick(jets.value_of(factor.weight))
            column, weight = (array.reshape(-1, *array.shape[2:]) for array in (column, weight))
        column, weight = np.broadcast_arrays(column, weight)
        size = (self.size, math.prod(self.sizes))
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
        slow = {k: strides[k] for k in strides if k >= 0} | {k: strides[k - rank] for k in kept}
        self._slow, self._states = slow, states

    def backward(self, values: Floats) -> Floats:
        tensor = values.reshape(self.shape)
        for step, factor in self.early:
            tensor = step.pull(factor, tensor)
        return np.asarray(self.matrix @ tensor.ravel())

    def forward(self, mass: Floats) -> Floats:
        tensor = (self.matrix.T @ mass).reshape(self.sizes)
        for step, factor in reversed(self.early):
            tensor = step.push(factor, tensor)
        return np.asarray(tensor.ravel())

    def by_doubling(self, right: Floats, transpose: bool) -> Floats | None:
        """Solve (I - P) x = right if each state has one successor, by following 1, 2, 4… steps."""
        matrix = self.matrix
        if self.early or (np.diff(matrix.indptr) > 1).any():
            return None
        to, weight = np.zeros(self.size, dtype=np.intp), np.zeros(self.size)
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
        from scipy.sparse.linalg import splu

        grouped: list[int] = []
        count = 1
        for axis in sorted(self._slow, key=lambda k: -self.shape[k]):
            if count * self.shape[axis] <= min(_MOST_GROUPS, self.size // 2):
                grouped, count = sorted([*grouped, axis]), count * self.shape[axis]
        source: Any = 0
        target: Any = 0
        for axis in grouped:
            source = source * self.shape[axis] + self._states[axis]
            target = (
                target * self.shape[axis]
                + self.matrix.indices // self._slow[axis] % self.shape[axis]
            )
        source = np.repeat(np.broadcast_to(source, self.shape).ravel(), np.diff(self.matrix.indptr))
        pairs = np.bincount(source * count + target, self.matrix.data, count**2) * count / self.size
        try:
            solve = splu(sparse.csc_array(np.eye(count) - pairs.reshape(count, count))).solve
        except RuntimeError:
            return None
        others = tuple(k for k in range(len(self.shape)) if k not in grouped)

        def apply(right: Floats, transpose: bool) -> Floats:
            mean = right.reshape(self.shape).mean(axis=others, keepdims=True)
            change = solve(mean.ravel(), "T" if transpose else "N").reshape(mean.shape) - mean
            return np.asarray((right.reshape(self.shape) + change).ravel())

        return apply


def _early(stage: Stage) -> int:
    """Return how many of the plan's steps come before the first that uses a shock or an action."""
    depth = len(stage.period.shape)
    chosen = [any(label < -depth for label, _ in step.after) for step, _ in plan(stage)]
    return chosen.index(True) if True in chosen else len(chosen)
