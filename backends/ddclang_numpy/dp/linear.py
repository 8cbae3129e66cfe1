"""Linear systems in I - βP, where P moves the state under a fixed policy.

    P(x' | x) = Σ_cells weights(cell | x) F(x' | cell)        (state, next state)

A cell is a node of the outer shocks and an alternative. A policy that pays r is worth
V = (I - βP)⁻¹ r, and Newton's step on the Bellman equation solves the same system (Rust 1987).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ddclang.numerics import jets
from ddclang.problem.problem import Stage
from ddclang.runtime.caching import cached_property
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.factored import FactoredTransition
from ddclang_numpy.dp.transition import Lookahead, push

Solver = Callable[[Floats, bool], Floats]  # takes columns, and whether to transpose
_MOST_ASSEMBLED = 20_000_000  # entries
MOST_DENSE = 1500  # states
_MOST_BLOCK = 500  # states, for each value of the traits
_MANY_COLUMNS = 4  # of right sides, from which factorizing such blocks beats Krylov steps
_FEW_ENTRIES = 300_000
_MOST_BAND_WORK = 2e9  # operations


class PolicyTransition:
    """The Markov chain of a policy. `weights` gives each cell's probability, given its state."""

    def __init__(
        self,
        stage: Stage,
        weights: Floats,
        factor: Any = 1.0,
        cells: tuple[Ints, ...] | None = None,
    ) -> None:
        """`factor` multiplies the weights. `cells` lists those that are not zero, if known."""
        self.stage = stage
        self._weights = weights
        self._factor = factor
        self._cells = cells
        self.size = stage.problem.size

    @cached_property
    def weights(self) -> Floats:
        plain = np.ndim(self._factor) == 0 and self._factor == 1
        return self._weights if plain else self._weights * self._factor

    def discounted(self, factor: Any = None) -> PolicyTransition:
        """Return βP, with the model's discount factor unless another is given."""
        factor = self.stage.flat(self.stage.discount) if factor is None else factor
        return PolicyTransition(self.stage, self._weights, self._factor * factor, self._cells)

    @cached_property
    def follower(self) -> FactoredTransition | None:
        stage = self.stage
        weights = self._weights
        whole = weights.shape[-3:] == (*stage.period.cells[:2], self.size)
        if self.size <= MOST_DENSE or stage.period.listed or not whole:
            return None
        if self._cells is None and 2 * np.count_nonzero(weights) > weights.size:
            every = weights.ndim == 3 and FactoredTransition.suits(stage, weights.size)
            return FactoredTransition(stage, None, self.weights) if every else None
        cells = self._cells or np.nonzero(weights)
        if not FactoredTransition.suits(stage, len(cells[0])):
            return None
        factor = np.broadcast_to(self._factor, weights.shape)[cells]
        return FactoredTransition(stage, cells, weights[cells] * factor)

    def backward(self, values: Floats) -> Floats:
        """Return P · values."""
        expected = self.stage.flat(Lookahead(values).expect(self.stage))
        return np.asarray((self.weights * expected).reshape(-1, self.size).sum(axis=0))

    def forward(self, mass: Floats) -> Floats:
        """Return mass · P."""
        shape = self.weights.shape[: self.stage.period.extra] + self.stage.period.cells[:2]
        cells = self.weights * mass
        if cells.shape[:-1] != shape:
            cells = np.broadcast_to(cells, (*shape, self.size)) * (
                cells.size / self.size / np.prod(shape)
            )
        return np.asarray(push(self.stage, cells))

    def entries(self) -> tuple[Ints, Ints, Floats] | None:
        """Return P's rows, columns and entries, repeats included, unless there are too many."""
        stage = self.stage
        branches = stage.joint_size // int(np.prod(stage.period.cells))
        live = self.weights != 0
        if branches * self.weights.size <= _MOST_ASSEMBLED and live.mean() > 0.3:
            index, weight = (flat_branches(stage, x) for x in stage.joint)
            data = weight * self.weights
            shape = np.broadcast_shapes(index.shape, data.shape)
            return np.arange(self.size), np.broadcast_to(index, shape), np.broadcast_to(data, shape)
        if branches * np.count_nonzero(live) > _MOST_ASSEMBLED:
            return None
        # Few cells are ever chosen, so take those alone from each factor.
        where = np.nonzero(live)
        index, weight = stage.joint_at(where)
        data = weight * self.weights[where]
        return where[-1], np.broadcast_to(index, data.shape), data

    @cached_property
    def direct(self) -> Solver | None:
        """A factorization of I - P, if one is cheap."""
        if not worth_assembling(self.stage):
            return None
        if (found := self.entries()) is None:
            return None
        rows, columns, data = found
        key = (columns.shape, *(factor.to for factor in self.stage.factors))
        kept = self.stage.period.plans.get(SparsityPattern)
        if kept is None or kept[0] != key or len(rows) != self.size or columns.ndim == 2:
            kept = self.stage.period.plans[SparsityPattern] = (
                key,
                SparsityPattern(rows, columns, self.size),
            )
        pattern: SparsityPattern = kept[1]
        if pattern.slots is not None:
            return pattern.factorize(data)
        one_dimension = sum(length > 1 for length in self.stage.period.shape) == 1
        return (
            _sparse(rows, columns, data, self.size)
            if data.size <= 4 * self.size or one_dimension
            else None
        )

    def solve(
        self,
        right: Floats,
        transpose: bool = False,
        level: float | None = None,
        tolerance: float = 1e-12,
    ) -> Floats:
        """Solve (I - P) x = right for a vector, or for each trailing index of an array.

        `level` is P's row sum, if all rows share one. Krylov steps then treat the constant apart,
        which is what would make them slow. They stop at a residual of `tolerance` times the first.
        """
        columns = right.reshape(self.size, -1)
        if self.direct is None and columns.shape[1] >= _MANY_COLUMNS:
            self.direct = self._by_blocks()
        if self.direct is None:
            solved = [
                self._iterated(column, transpose, level or 0.0, tolerance) for column in columns.T
            ]
            if all(column is not None for column in solved):
                return np.stack(solved, axis=1).reshape(right.shape)  # type: ignore[arg-type]
            if (found := self.entries()) is None:
                raise Stalled
            self.direct = _sparse(*found, self.size)
        return self.direct(columns, transpose).reshape(right.shape)

    def _by_blocks(self) -> Solver | None:
        """Factorize I - P for each value of the states that stay put, if those blocks are small."""
        problem = self.stage.problem
        width = self.size // math.prod(state.domain.size for state in problem.structure.kept)
        if width > _MOST_BLOCK or self.size * width > _MOST_ASSEMBLED:
            return None
        if (found := self.entries()) is None:
            return None
        rows, columns, data = found
        order = np.argsort(self.stage.flat(self.stage.period.kept).ravel(), kind="stable")
        place = np.argsort(order)  # of each state, with each block's states together
        slots = place[rows] * width + place[columns] % width
        matrices = np.bincount(slots.ravel(), -data.ravel(), self.size * width)
        factors = [lapack.dgetrf(np.eye(width) + m)[:2] for m in matrices.reshape(-1, width, width)]

        def solve(right: Floats, transpose: bool) -> Floats:
            pairs = zip(factors, right[order].reshape(len(factors), width, -1), strict=True)
            solved = [lapack.dgetrs(*own, part, trans=int(transpose))[0] for own, part in pairs]
            return np.asarray(np.concatenate(solved)[place])

        return solve

    def partly(self, right: Floats, periods: int) -> Floats:
        """Return the first terms of right + P · right + P² · right…, or all if that is as quick."""
        if self.follower and (x := self.follower.by_doubling(right, False)) is not None:
            return x
        move = (self.follower or self).backward
        total = right.copy()
        for _ in range(periods):
            total += (right := move(right))
        return total

    @cached_property
    def _preconditioner(self) -> Solver | None:
        return self.follower.preconditioner() if self.follower else None

    def _iterated(
        self, right: Floats, transpose: bool, level: float, tolerance: float
    ) -> Floats | None:
        if self.follower and (x := self.follower.by_doubling(right, transpose)) is not None:
            return x
        operator = self.follower or self
        move = operator.forward if transpose else operator.backward

        def rough(v: Floats) -> Floats:
            if self._preconditioner:
                return self._preconditioner(v, transpose)
            return np.asarray(v + level * v.mean() / (1 - level))

        def residual(v: Floats) -> Floats:
            x = rough(v)
            return x - move(x)

        y = krylov(residual, np.ascontiguousarray(right), tolerance)
        return None if y is None else rough(y)


def worth_assembling(stage: Stage) -> bool:
    """Say whether P may have a cheap factorization. Several large moving states leave none."""
    program = stage.problem.program
    kept = stage.problem.structure.kept
    moving = sum(state.domain.size > 1 and state not in kept for state in program.states)
    return stage.problem.size <= MOST_DENSE or moving <= 1 or stage.joint_size <= _FEW_ENTRIES


class Stalled(Exception):
    """Krylov steps did not solve a system that is too large to factorize."""


def krylov(
    operator: Callable[[Floats], Floats], right: Floats, tolerance: float = 1e-12
) -> Floats | None:
    from scipy.sparse import linalg

    if (norm := float(np.linalg.norm(right))) == 0:
        return np.zeros_like(right)
    matrix = linalg.LinearOperator((len(right),) * 2, operator, dtype=float)
    right = right / norm
    x = None
    for method, options in ((linalg.bicgstab, {"maxiter": 400}), (linalg.lgmres, {"maxiter": 60})):
        x, _ = method(matrix, right, x0=x, rtol=tolerance, **options)
        if not (miss := np.linalg.norm(operator(x) - right)) < 1:
            x = None
        elif miss <= max(2 * tolerance, 1e-10) * max(1.0, float(np.linalg.norm(x)) / 100):
            return np.asarray(x * norm)
    return None


def flat_branches(stage: Stage, array: Any) -> Any:
    front = array.shape[: stage.period.extra + 3]
    return jets.reshape(jets.broadcast_to(array, front + stage.period.shape), (*front, -1))


class SparsityPattern:
    """Where a matrix's entries go in LAPACK's storage: a band with a few full columns, or dense.

    A renewal action sends every state to the same few, which makes those columns full. Woodbury's
    identity adds them to the factorization of the band.
    """

    def __init__(self, rows: Ints, columns: Ints, size: int) -> None:
        self.size = size
        self.slots: Ints | None = None
        offset = (columns - rows).ravel()
        columns, rows = columns.ravel(), np.broadcast_to(rows, columns.shape).ravel()
        far = np.bincount(columns[np.abs(offset) > size // 4], minlength=size)
        self.border = np.flatnonzero(far)
        place = np.full(size, -1)
        place[self.border] = np.arange(len(self.border))
        near = place[columns] < 0
        self.below = int(max(0, -offset[near].min(initial=0)))
        self.above = int(max(0, offset[near].max(initial=0)))
        self.height = 2 * self.below + self.above + 1
        width = self.height + len(self.border)
        self.banded = 3 * width < size and size * width**2 < _MOST_BAND_WORK
        if self.banded:
            self._identity = np.eye(len(self.border))
            in_band = columns * self.height + self.below + self.above - offset
            self.slots = np.where(near, in_band, (self.height + place[columns]) * size + rows)
        elif size <= MOST_DENSE:
            self.slots = columns * size + rows

    def factorize(self, data: Floats) -> Solver:
        assert self.slots is not None
        size = self.size
        low = self.below
        high = self.above
        border = self.border
        length = size * (self.height + len(border) if self.banded else size)
        store: Any = np.bincount(self.slots, -data.ravel(), length)
        if not self.banded:
            store[:: size + 1] += 1
            lu, pivots, _ = lapack.dgetrf(store.reshape(size, size).T, overwrite_a=True)
            return lambda right, transpose: lapack.dgetrs(lu, pivots, right, trans=int(transpose))[
                0
            ]
        band = store[: size * self.height].reshape(size, self.height).T
        band[low + high] += 1
        triangle = low == 0 and band[high].all()  # as for a state that only rises
        if not triangle:
            lu, pivots, _ = lapack.dgbtrf(band, low, high, overwrite_ab=True)

        def in_band(right: Floats, transpose: bool) -> Floats:
            if triangle:
                return np.asarray(lapack.dtbtrs(band, right, trans="T" if transpose else "N")[0])
            return np.asarray(lapack.dgbtrs(lu, low, high, right, pivots, trans=int(transpose))[0])

        if not len(border):
            return in_band
        spread = in_band(store[size * self.height :].reshape(-1, size).T, False)
        small, order, _ = lapack.dgetrf(self._identity + spread[border])

        def solve(right: Floats, transpose: bool) -> Floats:
            if transpose:
                right = right.copy()
                right[border] -= lapack.dgetrs(small, order, spread.T @ right, trans=1)[0]
                return in_band(right, True)
            x = in_band(right, False)
            return np.asarray(x - spread @ lapack.dgetrs(small, order, x[border])[0])

        return solve


def _sparse(rows: Ints, columns: Ints, data: Floats, size: int) -> Solver:
    from scipy import sparse
    from scipy.sparse import linalg

    places = (np.broadcast_to(rows, columns.shape).ravel(), columns.ravel())
    matrix = sparse.eye_array(size) - sparse.coo_array((data.ravel(), places), shape=(size, size))
    try:
        factors = linalg.splu(matrix.tocsc())
    except RuntimeError:
        raise Stalled from None
    return lambda right, transpose: factors.solve(right, "T" if transpose else "N")
