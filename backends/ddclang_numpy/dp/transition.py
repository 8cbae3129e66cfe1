"""The transition as an operator: the expectation of next period's values, and its transpose.

With independent moves, F(x' | cell) is a product of factors F_k(x'_k | cell), and so

    E V' = Σ_x'_1 F_1 … Σ_x'_K F_K V(x'_1, …, x'_K).

The values start with one axis for each next state. Each factor in turn trades its own next-state
axes for the axes of the cells that it depends on, by one matrix product. No matrix over the whole
state space is ever built.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddclang.ir.nodes import Expr
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers
from ddclang.problem.branches import Branches
from ddclang.problem.problem import Stage
from ddclang.typing import Floats

# A tensor's axes, each with its length. State k's next value is k, and a cell's axis is its
# negative position from the right.
Axes = tuple[tuple[int, int], ...]
_GATHER = 20_000  # up to this many entries, indexing is quicker than a sparse product


class Step:
    """One factor's product, for a tensor with the axes `before`."""

    def __init__(self, factor: Branches, before: Axes) -> None:
        self.shape = np.broadcast_shapes(factor.to.index.shape, factor.weight.shape)
        used = _cell_axes(factor)
        widths = dict(zip(factor.to.axes, factor.to.sizes, strict=True))
        before = tuple((label, widths.get(label, length)) for label, length in before)  # with tails
        self.place = next((k for k, (label, _) in enumerate(before) if label in widths), 0)
        shared = [axis for axis in used if axis in before]
        taken = [*shared, *zip(factor.to.axes, factor.to.sizes, strict=True)]
        rest = [axis for axis in before if axis not in taken]
        self.order = [before.index(axis) for axis in (*taken, *rest)]
        self.before = before
        self.after = (*used, *rest)
        self.arranged = (*taken, *rest)
        self.rows = _size(used)
        self.columns = _size(taken)
        offset: Any = 0
        for label, length in shared:
            offset = offset * length + jets.in_front(np.arange(length), -label - 1)
        index = offset * math.prod(factor.to.sizes) + factor.to.index
        self.index = np.ascontiguousarray(
            np.broadcast_to(index, self.shape).reshape(-1, self.rows).T
        )
        self.dense = self.columns <= 4 * self.shape[0]
        # One dense axis is multiplied where it stands, which saves copying the tensor.
        self.front = (
            _size(before[: self.place]) if self.dense and len(taken) == 1 and not shared else 1
        )
        if self.front > 1:
            self.order = list(range(len(before)))
            self.arranged = before
            self.after = (*before[: self.place], *used, *before[self.place + 1 :])
        self.width = math.prod(factor.to.sizes)
        self.blocked = self.width <= 2 * self.shape[0] and self.index.size > _GATHER

    def matrix(self, weight: Floats) -> Any:
        data = np.broadcast_to(weight, self.shape).reshape(-1, self.rows).T
        if self.dense:
            slots = self.index + self.columns * np.arange(self.rows)[:, None]
            summed = np.bincount(slots.ravel(), data.ravel(), self.rows * self.columns)
            return summed.reshape(self.rows, self.columns)
        if self.blocked:
            slots = self.index % self.width + self.width * np.arange(self.rows)[:, None]
            summed = np.bincount(slots.ravel(), data.ravel(), self.rows * self.width)
            rows = np.argsort(self.index[:, 0] // self.width, kind="stable")
            rows = rows.reshape(self.columns // self.width, -1)
            return _Blocks(summed.reshape(self.rows, self.width)[rows], rows)
        return _Sparse(np.ascontiguousarray(data), self.index, self.columns)

    def pull(self, factor: Branches, tensor: Numbers) -> Numbers:
        count = len(self.before)

        def times(matrix: Any, array: Any) -> Any:
            arranged = array.transpose(*self.order, *range(count, array.ndim))
            product = self._times(matrix, arranged, self.columns)
            return product.reshape(tuple(n for _, n in self.after) + array.shape[count:])

        tensor = factor.tails.extend(tensor, self.place) if factor.tails else tensor
        return self._apply(factor, times, tensor)

    def push(self, factor: Branches, mass: Numbers) -> Numbers:
        count = len(self.after)
        back = np.argsort(self.order)

        def times(matrix: Any, array: Any) -> Any:
            product = self._times(matrix.T, array, self.rows)
            product = product.reshape(tuple(n for _, n in self.arranged) + array.shape[count:])
            return product.transpose(*back, *range(len(back), product.ndim))

        moved = self._apply(factor, times, mass)
        return factor.tails.collect(moved, self.place) if factor.tails else moved

    def _times(self, matrix: Any, array: Any, length: int) -> Any:
        if self.front == 1:
            return matrix @ array.reshape(length, -1)
        if array.size == self.front * length:
            return array.reshape(self.front, length) @ matrix.T
        return matrix @ array.reshape(self.front, length, -1)

    def _apply(
        self, factor: Branches, times: Callable[[Any, Any], Any], tensor: Numbers
    ) -> Numbers:
        matrix = self._own_matrix(factor)
        result = jets.linear(lambda array: times(matrix, array), tensor)
        if not isinstance(factor.weight, Jet):
            return result
        # The product rule, for the parameters that move this factor's weights.
        weight = factor.weight.full()
        plain = jets.value_of(tensor)
        shape = jets.shape_of(result)
        size = weight.grad.shape[-1]
        grad = np.zeros((*shape, size))
        crossed = weight.order > 1 and isinstance(tensor, Jet)
        hess = np.zeros((*shape, size, size)) if crossed or weight.hess is not None else None
        for k in np.flatnonzero(weight.grad.reshape(-1, size).any(axis=0)):
            if (k, self) not in factor.plans:
                factor.plans[k, self] = self.matrix(weight.grad[..., k])
            grad[..., k] = times(factor.plans[k, self], plain)
            if crossed and hess is not None:
                hess[..., k, :] = times(factor.plans[k, self], tensor.full().grad)
        if hess is not None:
            hess = hess + hess.swapaxes(-1, -2)
        if hess is not None and weight.hess is not None:
            live = np.tril(weight.hess.reshape(-1, size, size).any(axis=0))
            for k, j in np.argwhere(live):
                hess[..., k, j] += times(self.matrix(weight.hess[..., k, j]), plain)
                hess[..., j, k] = hess[..., k, j]
        return Jet(np.zeros(()), grad, hess, weight.order) + result

    def _own_matrix(self, factor: Branches) -> Any:
        if self not in factor.plans:
            factor.plans[self] = self.matrix(jets.value_of(factor.weight))
        return factor.plans[self]


@dataclass(frozen=True, eq=False)
class _Blocks:
    """A dense block for each value of the states that stay put, and the rows of each block."""

    blocks: Any
    rows: Any
    transposed: bool = False

    @property
    def T(self) -> _Blocks:
        return replace(self, transposed=not self.transposed)

    def __matmul__(self, other: Floats) -> Any:
        count = other.shape[1]
        if self.transposed:
            return (self.blocks.swapaxes(1, 2) @ other[self.rows]).reshape(-1, count)
        product = np.empty((self.rows.size, count))
        product[self.rows] = self.blocks @ other.reshape(len(self.blocks), -1, count)
        return product


class _Sparse:
    """A matrix with the same number of entries in each row."""

    def __init__(self, data: Floats, index: Any, columns: int) -> None:
        self.data = data
        self.index = index
        self.columns = columns
        self._csr: Any = None

    @property
    def csr(self) -> Any:
        if self._csr is None:
            from scipy.sparse import csr_array

            rows, width = self.index.shape
            parts = (self.data.ravel(), self.index.ravel(), np.arange(rows + 1) * width)
            self._csr = csr_array(parts, shape=(rows, self.columns))
        return self._csr

    @property
    def T(self) -> Any:
        return self.csr.T

    def __matmul__(self, other: Floats) -> Any:
        if self.index.size * other.shape[1] > _GATHER:
            return self.csr @ other
        return np.einsum("rb,rbk->rk", self.data, other.take(self.index, axis=0))


def _cell_axes(factor: Branches) -> list[tuple[int, int]]:
    shape = np.broadcast_shapes(factor.to.index.shape, factor.weight.shape)[1:]
    return [(k - len(shape), length) for k, length in enumerate(shape) if length > 1]


def _size(axes: Sequence[tuple[int, int]]) -> int:
    return math.prod(length for _, length in axes)


def first_axes(stage: Stage) -> Axes:
    """Return the axes of next period's values. A state that stays put is a cell's axis already."""
    program = stage.problem.program
    kept = stage.problem.structure.kept
    count = len(program.states)
    pairs = enumerate(program.states)
    return tuple((k - count if s in kept else k, s.domain.size) for k, s in pairs)


def plan(stage: Stage) -> list[tuple[Step, Branches]]:
    """Order the factors so that the tensor stays small, with those that choices affect last."""
    factors = stage.factors
    kept = stage.period.plans.get(plan)
    if kept is not None and all(a is b for a, b in zip(kept[0], factors, strict=True)):
        found: list[tuple[Step, Branches]] = kept[1]
        return found
    searched = frozenset().union(*stage.layers[1:])
    searched_over = [bool(b.factor.needs & searched) for b in stage.period.branchers]
    axes = first_axes(stage)
    left = list(range(len(factors)))
    steps = []

    def growth(k: int) -> tuple[bool, bool, float]:
        new = [axis for axis in _cell_axes(factors[k]) if axis not in axes]
        ratio = _size(new) / math.prod(factors[k].to.sizes)
        chosen = any(label < -len(stage.period.shape) for label, _ in _cell_axes(factors[k]))
        return searched_over[k], chosen or ratio > 1, ratio

    while left:
        left.remove(chosen := min(left, key=growth))
        factor = factors[chosen]
        key = (axes, factor.weight.shape)
        if key not in factor.to.plans:
            factor.to.plans[key] = Step(factor, axes)
        steps.append((factor.to.plans[key], factor))
        axes = steps[-1][0].after
        at = stage.period.branchers[chosen].span
        stage.problem.node_budget.check(_size(axes), at, "taking the expectation over next states")
    stage.period.plans[plan] = factors, steps
    return steps


class Lookahead:
    """Next period's values, flat, ready to be averaged. None stands for no future.

    `earlier` holds the continuous actions that were best in a solver's step before. If `local`,
    it is enough to look around those.
    """

    def __init__(
        self, values: Numbers | None, earlier: Mapping[Expr, Floats] | None = None
    ) -> None:
        self.values = values
        self.earlier = earlier
        self.local = False
        self._done: list[tuple[Branches, Numbers]] = []

    def expect(self, stage: Stage) -> Numbers:
        """Return the expected value in each cell, counting 0 after a stop."""
        if self.values is None:
            return np.zeros(())
        if stage.period.listed:
            index, weight = stage.joint
            return jets.total(weight * self.values[index])
        axes = first_axes(stage)
        tensor = jets.reshape(self.values, tuple(length for _, length in axes))
        for k, (step, factor) in enumerate(plan(stage)):
            if k >= len(self._done) or self._done[k][0] is not factor:
                self._done[k:] = [(factor, step.pull(factor, tensor))]
            tensor = self._done[k][1]
            axes = step.after
        order = sorted(range(len(axes)), key=lambda k: axes[k][0])
        shape = tuple(dict(axes).get(label, 1) for label in range(-stage.period.rank, 0))

        def lay_out(array: Any) -> Any:
            moved = array.transpose(*order, *range(len(axes), array.ndim))
            return moved.reshape(shape + array.shape[len(axes) :])

        return jets.linear(lay_out, tensor)

    def total(self, stage: Stage) -> Numbers:
        """Return v = u + b β E V' by (node, alternative, flat state). With no bias, b is 1."""
        payoff = stage.payoff
        discount = stage.biased_discount
        ahead = self.expect(stage)
        parts = payoff, discount, ahead
        if any(isinstance(part, Jet) for part in parts):
            return stage.flat(payoff + discount * ahead)
        # Left to itself NumPy keeps the factors' order of axes, and flattening copies again.
        total = np.multiply(discount, ahead, out=np.empty(np.broadcast(*parts).shape))
        return stage.flat(np.add(payoff, total, out=total))


def push(stage: Stage, mass: Numbers) -> Numbers:
    """Return the mass on each next state, given the mass on each cell, with the states flat."""
    steps = plan(stage)
    start = first_axes(stage)
    labels = [label for label, _ in (steps[-1][0].after if steps else start)]
    mass = stage.unflat(mass)
    order = np.argsort(np.argsort(labels))
    mass = jets.total(mass, tuple(k for k in range(mass.ndim) if k - mass.ndim not in labels))
    mass = jets.linear(lambda a: a.transpose(*order, *range(len(order), a.ndim)), mass)
    for step, factor in reversed(steps):
        mass = step.push(factor, mass)
    return jets.reshape(mass, (stage.problem.size,))
