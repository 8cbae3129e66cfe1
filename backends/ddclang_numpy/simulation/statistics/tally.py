"""Weighted rows to a statistic's value in each group. The rows are exact cells, or simulated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ddclang.ir.check.functions import AT_A_LEVEL
from ddclang.ir.nodes import Expr
from ddclang.ir.scope import Scope
from ddclang.results.measures import Group
from ddclang.typing import Floats, Ints
from ddclang_numpy.simulation.statistics.query import Aggregate, Query

MOST_GROUPS = 10_000


class Tally:
    """Keeps the weight, means and centred cross products of each group and batch."""

    def __init__(self, query: Query, batches: int = 1) -> None:
        self.query = query
        self.batches = batches
        self.share = 1.0  # of the whole population, that the rows now added stand for
        width = len(query.columns)
        self.groups: dict[Group, int] = {} if query.by else {(): 0}
        self.weight = np.zeros((len(self.groups), batches))
        self.mean = np.zeros((*self.weight.shape, width))
        self.cross = np.zeros((*self.weight.shape, width, width))
        self._rows: list[tuple[Ints, Floats, Floats]] = []  # kept only where they are ranked

    def add(self, row: Sequence[Any], weight: Any, batch: Any = 0) -> None:
        """Take arrays that broadcast together: one for each of `query.exprs`, and the weights.

        A weight may be negative, unless the rows are ranked.
        """
        *parts, weight, batch = np.broadcast_arrays(*row, self.share * weight, batch)
        kept = (np.abs(weight) > 0) & (parts[0] != 0)
        if not kept.any():
            return
        where, *parts = (part[kept] for part in parts)
        by = parts[: len(self.query.by)]
        columns = parts[len(self.query.by) :]
        if np.isnan([where, *by]).any():
            raise self.query.span.error(
                "this statistic's `where` or `by` is not a number for some agents",
                "guard it with `if`, or leave those agents out with `where`",
            )
        slot = self.places(by) * self.batches + batch[kept]
        values = np.array(columns).reshape(len(columns), len(slot))
        self._merge(slot, values, weight[kept])
        if self.query.used_by(*AT_A_LEVEL):
            self._rows.append((slot, values, weight[kept]))

    def places(self, by: Sequence[Floats]) -> Any:
        """Return each row's group, and make room for the new ones."""
        if not by:
            return 0
        code: Any = 0
        for column in by:
            points, own = np.unique(column, return_inverse=True)
            _, first, code = np.unique(code * len(points) + own, True, True)
        keys = zip(*(map(_rounded, column[first]) for column in by), strict=True)
        places = [self.groups.setdefault(key, len(self.groups)) for key in keys]
        if len(self.groups) > MOST_GROUPS:
            raise self.query.span.error(
                f"this statistic has more than {MOST_GROUPS:,} groups",
                "group by something coarser, as in `by floor(x / 10)`",
            )
        if new := len(self.groups) - len(self.weight):
            self.weight, self.mean, self.cross = (
                np.concatenate([kept, np.zeros((new, *kept.shape[1:]))])
                for kept in (self.weight, self.mean, self.cross)
            )
        return np.array(places)[code]

    def _merge(self, slot: Ints, values: Floats, weight: Floats) -> None:
        """Add the rows' own moments to those held, by the pairwise update of Chan and others."""
        size = self.weight.size
        width = len(values)
        held = self.weight.reshape(size)
        means = self.mean.reshape(size, width)
        cross = self.cross.reshape(size, width, width)
        added = np.bincount(slot, weight, size)
        share = np.where(added != 0, added / (held + added), 0.0)
        own = [np.bincount(slot, weight / added[slot] * x, size) for x in values]
        centred = [x - mean[slot] for x, mean in zip(values, own, strict=True)]
        gap = [mean - means[:, j] for j, mean in enumerate(own)]
        for j in range(width):
            means[:, j] += share * gap[j]
            for k in range(width):
                within = np.bincount(slot, weight * centred[j] * centred[k], size)
                cross[:, j, k] += within + held * share * gap[j] * gap[k]
        held += added

    def result(self, parameters: Mapping[Expr, Any]) -> dict[Group, Floats]:
        """Return each group's value and, if there are batches, its value without each of them."""
        used = np.ones((1, self.batches))
        if self.batches > 1:
            used = np.vstack([used, 1 - np.eye(self.batches)])
        mean, covariance = self._moments(used)
        found = {
            symbol: self._ranked(a, used) if a.kind in AT_A_LEVEL else _from(a, mean, covariance)
            for symbol, a in self.query.aggregates.items()
        }
        values = Scope({**parameters, **found})(self.query.formula)
        ends: list[Group] = [(level,) for level in self.query.levels] or [()]
        values = np.broadcast_to(values, (len(ends), len(self.groups), len(used)))
        return {
            (*key, *end): values[k, place]
            for key, place in sorted(self.groups.items())
            for k, end in enumerate(ends)
        }

    def _moments(self, used: Floats) -> tuple[Floats, Floats]:
        """Return the means and covariances in each group, for each set of batches."""
        total = self.weight @ used.T
        share = self.weight[:, None] * used / total[..., None]
        mean = share @ self.mean
        gap = self.mean[:, None] - mean[:, :, None]
        within = np.einsum("ub,gbjk->gujk", used, self.cross) / total[..., None, None]
        covariance = within + np.einsum("gub,gubj,gubk->gujk", share, gap, gap)
        # What rounding leaves of a constant's variance would give it a correlation.
        constant = np.einsum("gujj->guj", covariance) <= (1e-13 * mean) ** 2
        return mean, np.where(constant[..., None] | constant[..., None, :], 0.0, covariance)

    def _ranked(self, aggregate: Aggregate, used: Floats) -> Floats:
        """Return a quantile or a Lorenz curve, on (level, group, set of batches)."""
        levels = np.atleast_1d(aggregate.level)
        found = np.full((len(levels), len(self.groups), len(used)), np.nan)
        if not self._rows:
            return found
        slot, values, weight = (np.concatenate(x, axis=-1) for x in zip(*self._rows, strict=True))
        (group, batch) = np.divmod(slot, self.batches)
        x = values[aggregate.columns[0]]
        order = np.lexsort((x, group))
        compute = lorenz if aggregate.kind == "lorenz" else quantile
        for rows in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
            own = x[rows]
            batches = batch[rows]
            weights = weight[rows]
            for k, counted in enumerate(used if not np.isnan(own[-1]) else ()):
                if (mass := weights * counted[batches]).any():
                    found[:, group[rows[0]], k] = compute(own, mass, levels)
        return found


def quantile(ascending: Floats, mass: Floats, levels: Floats) -> Floats:
    """Return the least value at which the distribution function reaches each level."""
    below = np.cumsum(mass)
    place = np.searchsorted(below, levels * below[-1] * (1 - 1e-10), side="right")
    return np.asarray(ascending[np.where(levels == 1, np.flatnonzero(mass)[-1], place)])


def lorenz(ascending: Floats, mass: Floats, levels: Floats) -> Floats:
    """Return the share of the sum that the lowest values hold, up to each level of the mass."""
    below = np.cumsum(np.append(0, mass))
    held = np.cumsum(np.append(0, mass * ascending))
    return np.asarray(np.interp(levels * below[-1], below, held) / held[-1])


def _from(aggregate: Aggregate, mean: Floats, covariance: Floats) -> Floats:
    j = aggregate.columns[0]
    k = aggregate.columns[-1]
    if aggregate.kind == "mean":
        return mean[..., j]
    if aggregate.kind == "corr":
        scale = np.sqrt(covariance[..., j, j] * covariance[..., k, k])
        return np.asarray(np.clip(covariance[..., j, k] / scale, -1, 1))
    return np.sqrt(covariance[..., j, j]) if aggregate.kind == "sd" else covariance[..., j, k]


def _rounded(x: float) -> float:
    """Return one key for values that differ by rounding error alone."""
    return float(f"{x:.12g}") if abs(x) > 1e-13 else 0.0
