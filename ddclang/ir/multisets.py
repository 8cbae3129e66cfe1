"""Counting rivals: lists of levels in rising order, each with its rank among all such lists."""

from __future__ import annotations

import math

import numpy as np

from ddclang.typing import Ints


def count(levels: int, size: int) -> int:
    return math.comb(levels + size - 1, size)


def members(levels: int, size: int) -> Ints:
    """Return every list of `size` levels, a row each, in order of rank."""
    table = np.zeros((1, 0), dtype=np.intp)
    for k in range(size):
        lengths = [count(top + 1, k) for top in range(levels)]
        rows = np.concatenate([np.arange(length) for length in lengths])
        table = np.column_stack([table[rows], np.repeat(np.arange(levels), lengths)])
    return table


def rank(lists: Ints, levels: int) -> Ints:
    """Return the rank of each list along the last axis, whatever its order."""
    size = lists.shape[-1]
    below = np.array(
        [[math.comb(a + k, k + 1) for a in range(levels)] for k in range(size)], np.intp
    )
    return np.asarray(below.reshape(size, levels)[np.arange(size), np.sort(lists)].sum(axis=-1))


def successors(levels: int, size: int) -> list[Ints]:
    """For lists of 0 to `size` - 1 levels, return the rank of each with each level added."""
    tables = []
    for k in range(size):
        lists = members(levels, k)
        added = (np.column_stack([lists, np.full(len(lists), level)]) for level in range(levels))
        tables.append(np.column_stack([rank(longer, levels) for longer in added]))
    return tables
