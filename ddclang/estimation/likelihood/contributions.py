"""A log-likelihood, cell by cell, and the sums of it that optimizers and inference need."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ddclang.data.panel import Panel
from ddclang.estimation.likelihood.cells import Cells
from ddclang.numerics.derivatives import Derivatives
from ddclang.numerics.jets import Jet, Numbers, value_of
from ddclang.typing import Floats, Ints

_CHUNK = 2_000_000  # entries of the rows' scores that are held at once
_MOST_DENSE = 64  # entries, past which scores are a sparse array: most rows then move with few

ScoreArray: TypeAlias = Any  # by (cell, entry): an array, or one of SciPy's sparse arrays


def widened(
    scores: Floats,
    places: Ints,
    size: int,
    indices: Sequence[tuple[Floats, Floats]] = (),
    combination: Ints | None = None,
) -> ScoreArray:
    """Return scores in `size` entries, from those in the entries `places` and in some indices.

    Each index has its score by cell, and its slopes by (the cell's `combination`, entry).
    """
    if size <= _MOST_DENSE:
        wide = np.zeros((len(scores), size))
        wide[:, places] = scores
        for score, slopes in indices:
            wide += score[:, None] * slopes[combination]
        return wide
    from scipy.sparse import csr_array

    starts = np.arange(len(scores) + 1) * len(places)
    total = csr_array((scores.ravel(), np.tile(places, len(scores)), starts), (len(scores), size))
    for score, slopes in indices:
        total = total + as_scores(slopes)[combination] * score[:, None]
    return total.tocsr()


def as_scores(table: Floats) -> ScoreArray:
    """Return a table by (…, entry) as `widened` would hold it."""
    if table.shape[1] <= _MOST_DENSE:
        return table
    from scipy.sparse import csr_array

    return csr_array(table)


def stacked(parts: Sequence[ScoreArray]) -> ScoreArray:
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)
    from scipy import sparse

    return sparse.vstack(parts, format="csr")


def is_finite(scores: ScoreArray) -> bool:
    return bool(np.isfinite(scores if isinstance(scores, np.ndarray) else scores.data).all())


def dense(matrix: ScoreArray) -> Floats:
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())


class Contributions:
    """`bend` is a part of the total's Hessian that was found whole, and not cell by cell."""

    def __init__(self, parts: Sequence[tuple[Cells, Numbers]], bend: Floats | float = 0.0) -> None:
        self.parts = list(parts)
        self.bend = bend

    def __add__(self, other: Contributions) -> Contributions:
        return Contributions([*self.parts, *other.parts], self.bend + other.bend)

    @cached_property
    def value(self) -> float:
        return float(sum(cells.counts @ value_of(logs) for cells, logs in self.parts))

    @property
    def scores(self) -> list[tuple[Cells, Floats]]:
        return [(cells, logs.full().grad) for cells, logs in self.parts if isinstance(logs, Jet)]

    def slopes(self, size: int, second: bool) -> Derivatives:
        gradient = np.zeros(size)
        outer = np.zeros((size, size))
        hessian = np.zeros((size, size))
        for cells, logs in self.parts:
            if isinstance(logs, Jet):
                logs = logs.full()
                weighed = logs.grad.T * cells.counts
                gradient += weighed.sum(axis=1)
                outer += dense(weighed @ logs.grad)
                if logs.hess is not None:
                    hessian += np.tensordot(cells.counts, logs.hess, 1)
        count = max((float(cells.counts.sum()) for cells, _ in self.parts), default=0.0)
        return Derivatives(gradient, outer, hessian + self.bend if second else None, count)


def _row_scores(
    scores: Sequence[tuple[Cells, Floats]], panel: Panel, size: int
) -> Iterator[tuple[slice, Floats]]:
    padded = [(cells.of_row, np.vstack([score, np.zeros(size)])) for cells, score in scores]
    step = max(1, _CHUNK // max(size, 1))
    for start in range(0, len(panel), step):
        rows = slice(start, min(start + step, len(panel)))
        total = np.zeros((rows.stop - start, size))
        for of_row, score in padded:
            total += score.take(of_row[rows], axis=0)
        yield rows, total


def _is_sparse(scores: Sequence[tuple[Cells, ScoreArray]]) -> bool:
    return not all(isinstance(score, np.ndarray) for _, score in scores)


def _sparse_outer(
    scores: Sequence[tuple[Cells, ScoreArray]], unit: Ints, weights: Floats, copies: Floats
) -> Floats:
    """Return Σ_units copies · s sᵀ, where s sums the weighed scores of a unit's rows."""
    sums = _sparse_sums(scores, unit, weights, len(copies))
    return dense((sums.T * copies) @ sums)


def _sparse_sums(
    scores: Sequence[tuple[Cells, ScoreArray]], unit: Ints, weights: Floats, count: int
) -> ScoreArray:
    from scipy.sparse import csr_array

    total: Any = 0
    for cells, score in scores:
        rows = np.flatnonzero(cells.of_row >= 0)
        entries = weights[rows], (unit[rows], cells.of_row[rows])
        total = csr_array(entries, (count, len(cells))) @ csr_array(score) + total
    return total


def row_outer(scores: Sequence[tuple[Cells, Floats]], panel: Panel, size: int) -> Floats:
    """Return the outer product of each row's whole score, summed over rows."""
    if _is_sparse(scores):
        ones = np.ones(len(panel))
        copies = ones if panel.weights is None else panel.weights
        return _sparse_outer(scores, np.arange(len(panel)), ones, copies)
    outer = np.zeros((size, size))
    for rows, total in _row_scores(scores, panel, size):
        outer += (total.T if panel.weights is None else total.T * panel.weights[rows]) @ total
    return outer


def agent_outer(scores: Sequence[tuple[Cells, Floats]], panel: Panel, size: int) -> Floats:
    """Return the same with each agent's scores summed first.

    A weight that is the same in all an agent's rows counts that many agents. One that varies
    counts repeated rows of one agent.
    """
    weights = np.ones(len(panel)) if panel.weights is None else panel.weights
    copies = np.ones(panel.agents)
    copies[panel.agent] = weights
    if (weights == copies[panel.agent]).all():
        weights = np.ones(len(panel))
    else:
        copies[:] = 1
    if _is_sparse(scores):
        return _sparse_outer(scores, panel.agent, weights, copies)
    sums = _sums(scores, panel, size, weights, panel.agent, panel.agents)
    return np.asarray((sums * copies) @ sums.T)


def cluster_outer(scores: Sequence[tuple[Cells, Floats]], panel: Panel, size: int) -> Floats:
    """Return the same with the scores summed by `--cluster`'s column, or else by agent."""
    if panel.cluster is None:
        return agent_outer(scores, panel, size)
    sums = cluster_sums(scores, panel, size, int(panel.cluster.max()) + 1)
    return np.asarray(sums @ sums.T)


def cluster_sums(
    scores: Sequence[tuple[Cells, Floats]], panel: Panel, size: int, count: int
) -> Floats:
    """Return the scores by (entry, cluster). A weight repeats a row within its cluster."""
    assert panel.cluster is not None
    weights = np.ones(len(panel)) if panel.weights is None else panel.weights
    return _sums(scores, panel, size, weights, panel.cluster, count)


def _sums(
    scores: Sequence[tuple[Cells, Floats]],
    panel: Panel,
    size: int,
    weights: Floats,
    group: Ints,
    count: int,
) -> Floats:
    if _is_sparse(scores):
        return dense(_sparse_sums(scores, group, weights, count)).T
    sums = np.zeros((size, count))
    for rows, total in _row_scores(scores, panel, size):
        for k in range(size):
            sums[k] += np.bincount(group[rows], total[:, k] * weights[rows], count)
    return sums
