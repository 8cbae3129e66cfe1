"""Sparse products whose patterns are found once, for matrices whose entries change."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ddclang_pyomo.bridge.operations import Floats, Integers


@dataclass(frozen=True)
class Pattern:
    """The places of a matrix's entries, each once, sorted by row and then by column."""

    rows: Integers
    columns: Integers
    shape: tuple[int, int]

    @staticmethod
    def of(rows: Integers, columns: Integers, shape: tuple[int, int]) -> tuple[Pattern, Integers]:
        """Return the pattern of some places, and the position of each of them in it."""
        keys, positions = np.unique(rows * shape[1] + columns, return_inverse=True)
        return Pattern(keys // shape[1], keys % shape[1], shape), positions

    def starts(self) -> Integers:
        """Return the position of each row's first entry, and then the number of entries."""
        return np.searchsorted(self.rows, np.arange(self.shape[0] + 1))

    def above(self, other: Pattern) -> Pattern:
        return Pattern(
            np.concatenate([self.rows, other.rows + self.shape[0]]),
            np.concatenate([self.columns, other.columns]),
            (self.shape[0] + other.shape[0], self.shape[1]),
        )

    def matrix(self, entries: Floats) -> sparse.csr_array:
        return sparse.csr_array((entries, self.columns, self.starts()), self.shape)


def product_map(left: sparse.csr_array, right: Pattern) -> tuple[Pattern, sparse.csr_array]:
    """Return the pattern of `left @ R`, and the linear map from R's entries to the product's."""
    starts = right.starts()
    counts = np.diff(starts)[left.indices]
    offsets = starts[left.indices] - (np.cumsum(counts) - counts)
    sources = np.repeat(offsets, counts) + np.arange(counts.sum())
    rows = np.repeat(_rows(left), counts)
    pattern, targets = Pattern.of(rows, right.columns[sources], (left.shape[0], right.shape[1]))
    shape = len(pattern.rows), len(right.rows)
    return pattern, sparse.csr_array((np.repeat(left.data, counts), (targets, sources)), shape)


class Congruence:
    """The lower triangle of `U' D U`, where D is symmetric with entries at (`left`, `right`).

    With L a triangle of D and its diagonal halved, the result is `U' L U` plus its transpose.
    """

    def __init__(self, outer: Pattern, left: Integers, right: Integers) -> None:
        size, self._n = outer.shape
        inner, positions = Pattern.of(left, right, (size, size))
        self._order = np.argsort(positions)
        self._halves = np.where(inner.rows == inner.columns, 0.5, 1.0)
        self._inner = inner.matrix(np.ones(len(left)))
        self._outer = outer.matrix(np.ones(len(outer.rows)))
        self._by_column = np.argsort(outer.columns, kind="stable")
        self._transpose = self._outer.T.tocsr()
        keys = np.sort(self._half()[0])  # sums of ones never cancel, so no entry is missed
        self._keys = keys[np.diff(keys, prepend=-1) > 0]
        self.pattern = Pattern(self._keys // self._n, self._keys % self._n, (self._n, self._n))
        self._doubles = np.where(self.pattern.rows == self.pattern.columns, 2.0, 1.0)

    def __call__(self, outer: Floats, inner: Floats) -> Floats:
        """Return the entries of the result, given those of U and D."""
        self._outer.data = outer
        self._transpose.data = outer[self._by_column]
        self._inner.data = inner[self._order] * self._halves
        keys, entries = self._half()
        positions = np.searchsorted(self._keys, keys)  # SciPy drops the entries that are zero
        return self._doubles * np.bincount(positions, entries, len(self._keys))

    def _half(self) -> tuple[Integers, Floats]:
        """Return the entries of `U' L U`, each keyed by its mirror image in the lower triangle."""
        product = self._transpose @ (self._inner @ self._outer)
        rows = _rows(product)
        columns = product.indices
        return np.maximum(rows, columns) * self._n + np.minimum(rows, columns), product.data


def _rows(matrix: sparse.csr_array) -> Integers:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
