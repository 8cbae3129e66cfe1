"""The choice under normal and log-normal shocks in a large model, on quasi-random points.

As in Keane and Wolpin (1994), the expected maximum is a mean over R points of the shocks:

    E max ≈ (1/R) Σ_r max_a [level_a + scale_a X_ar],        X_ar = g_a(Σ_d loading_ad u_dr)

The points u are Sobol's, in opposite pairs, and are scaled to have exactly the normal's variances
and no correlation. Each log-normal X has its exact mean too. All states share the points, so that
differences of values are precise, and each period has its own, so that errors cancel over a life.

With P_a the share of the points at which a is best, and M_a the mean of X_a · 1(a is best), the
envelope theorem gives

    d E max = Σ_a [P_a d level_a + M_a d scale_a + scale_a (1/R) Σ_r 1(a is best) dX_ar].

P is a step function, so a likelihood takes its log probabilities from the smooth rule instead.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from ddclang.ir.families import NORMAL
from ddclang.ir.structure.scaled import POINTS, ScaledShock
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers, value_of
from ddclang.numerics.quadrature import antithetic_sobol
from ddclang.problem.problem import Stage
from ddclang.typing import Floats
from ddclang_numpy.dp.choice import Chosen

_BLOCKS = 64  # of the Sobol sequence, which the periods take in turn


def choose_sampled(
    stage: Stage, values: Numbers, axis: int, smooth: Callable[[], Numbers]
) -> Chosen:
    """`values` leave the draws out, and `smooth` gives the log probabilities."""
    worth = _Worth(stage, values, axis)
    has_slopes = any(isinstance(x, Jet) for x in (*worth.levels, *worth.scales, *worth.tables))
    emax, means = worth.averaged([_features(table, has_slopes) for table in worth.tables])
    shares = np.concatenate([own[0] for own in means], axis)
    if not has_slopes:
        return emax, shares, smooth
    terms = map(_envelope_term, worth.levels, worth.scales, worth.tables, means)
    total: Numbers = sum(terms, np.float64(0))
    return Jet(emax, total.grad, None, 1), shares, smooth


def sampled_maximum(stage: Stage, values: Floats, axis: int) -> Floats:
    """Return E max alone, which is quicker."""
    worth = _Worth(stage, values, axis)
    return worth.averaged([np.zeros((0, len(table))) for table in worth.tables])[0]


class _Worth:
    """Each alternative's level and scale, by cell, and its table X, by point."""

    def __init__(self, stage: Stage, values: Numbers, axis: int) -> None:
        shocks = stage.problem.structure.sampled
        count = POINTS * stage.problem.node_budget.accuracy
        points = _normal_points(len(shocks[0].loadings), count)[(stage.period.t or 1) % _BLOCKS]
        own = [values[(slice(None),) * axis + (slice(a, a + 1),)] for a in range(len(shocks))]
        self.barred = [value_of(x) == -np.inf for x in own]
        self.levels = [
            x if shock.level == 0 else x + stage.flat(stage.scope(shock.level))
            for x, shock in zip(own, shocks, strict=True)
        ]
        self.scales = [stage.flat(stage.scope(shock.scale)) for shock in shocks]
        self.tables = [_table(stage, shock, points) for shock in shocks]

    def averaged(self, features: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        """Return E max, and the mean of each alternative's `features` where it is the best."""
        from ddclang_numpy.dp.compiled.emax import means_over_points

        shape = np.broadcast_shapes(*(x.shape for x in (*self.levels, *self.scales)))

        def by_state(parts: Sequence[Numbers]) -> Any:
            return np.stack([np.broadcast_to(value_of(x), shape).ravel() for x in parts])

        level = by_state(self.levels)
        scale = by_state(self.scales)
        unsound = ~(np.isfinite(level) & np.isfinite(scale))  # as each barred one is
        level[unsound] = -np.inf
        scale[unsound] = 0.0
        counts = list(map(len, features))
        owners = np.repeat(np.arange(len(counts)), counts)
        drawn = np.stack([value_of(table) for table in self.tables])
        emax, means = means_over_points(level, scale, drawn, np.concatenate(features), owners)
        emax[(unsound & ~by_state(self.barred)).any(axis=0) | ~np.isfinite(drawn).all()] = np.nan
        by_alternative = np.split(means.reshape(len(owners), *shape), np.cumsum(counts)[:-1])
        return emax.reshape(shape), by_alternative


@cache
def _normal_points(draws: int, count: int) -> Floats:
    """Return standard normal points by (block, draw, point). Each block's covariance is I."""
    power = math.ceil(math.log2(max(count, 16 * draws) * _BLOCKS)) - 1
    uniform, _ = antithetic_sobol(draws, power)
    pairs = NORMAL.quantile(uniform).reshape(draws, 2, _BLOCKS, -1)
    points = pairs.transpose(2, 0, 1, 3).reshape(_BLOCKS, draws, -1)
    variances, axes = np.linalg.eigh(points @ points.swapaxes(1, 2) / points.shape[-1])
    whitening = (axes / np.sqrt(variances)[:, None]) @ axes.swapaxes(1, 2)
    return np.asarray(whitening @ points)


def _table(stage: Stage, shock: ScaledShock, points: Floats) -> Numbers:
    """Return g(z) at each point. The mean of exp(z) is exp(Var z / 2)."""
    loadings = [jets.reshape(jets.pad(stage.scope(x), 1), (1,)) for x in shock.loadings]
    index = sum(x * u for x, u in zip(loadings, points, strict=True))
    if not shock.logged:
        return index
    variance = sum(x * x for x in loadings)
    factor = jets.exp(index)
    return factor * (points.shape[1] * jets.exp(variance / 2) / jets.total(factor, 0, True))


def _moving(table: Numbers) -> list[int]:
    """Return the entries of the parameters that move a table."""
    return np.flatnonzero(table.grad.any(axis=0)).tolist() if isinstance(table, Jet) else []


def _features(table: Numbers, has_slopes: bool) -> Floats:
    """Return what is averaged where an alternative is best: 1, and for slopes X and each dX."""
    drawn = value_of(table)
    if not has_slopes:
        return np.ones((1, len(drawn)))
    slopes = [table.full().grad[:, entry] for entry in _moving(table)]
    return np.stack([np.ones(len(drawn)), drawn, *slopes])


def _envelope_term(level: Numbers, scale: Numbers, table: Numbers, means: Floats) -> Numbers:
    """Return P · level + scale · M, given the `means` of an alternative's `_features`."""
    share = means[0]
    mean: Numbers = means[1]
    if isinstance(table, Jet):
        slopes = np.zeros((*share.shape, table.grad.shape[-1]))
        slopes[..., _moving(table)] = np.moveaxis(means[2:], 0, -1)
        mean = Jet(mean, slopes, None, 1)
    return jets.where(share > 0, level * share + scale * mean, 0.0)
