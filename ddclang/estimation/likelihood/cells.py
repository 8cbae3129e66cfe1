"""Rows that are alike, counted once, so that an iteration's cost does not grow with the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddclang.typing import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Cells:
    of_row: NDArray[Any]  # each row's cell, or -1 for a row that is left out
    example: Ints  # one row of each cell
    counts: Floats  # the rows in each cell, by their weights

    def __len__(self) -> int:
        return len(self.example)

    def rows(self, chosen: Bools) -> Bools:
        """Mark the rows of the chosen cells."""
        return np.asarray(np.append(chosen, False)[self.of_row])


def count_cells(columns: Sequence[NDArray[Any]], used: Bools, weights: Floats | None) -> Cells:
    """Group the `used` rows by their values in `columns`, which hold numbers or codes from -1.

    Cells are in the order of the first column, then the second, and so on.
    """
    rows = np.flatnonzero(used if weights is None else used & (weights > 0))
    key = np.zeros(len(rows), dtype=np.int64)
    size = 1
    for column in columns:
        values = column[rows]
        if values.dtype.kind == "f":
            values = np.unique(values, return_inverse=True)[1]
        width = int(values.max(initial=0)) + 2
        if size * width > 2**62:
            key, size = _renumber(key, size)
        key *= width
        key += values
        key += 1
        size *= width
    key, size = _renumber(key, size)
    of_row = np.full(len(used), -1, dtype=np.int32)
    of_row[rows] = key
    example = np.empty(size, dtype=np.intp)
    example[key] = rows
    counts = np.bincount(key, None if weights is None else weights[rows], size)
    return Cells(of_row, example, counts.astype(float))


def _renumber(key: NDArray[Any], size: int) -> tuple[NDArray[Any], int]:
    if size > 4 * len(key) + 10_000:
        distinct, key = np.unique(key, return_inverse=True)
        return key, len(distinct)
    present = np.zeros(size, dtype=bool)
    present[key] = True
    return (np.cumsum(present) - 1)[key], int(present.sum())
