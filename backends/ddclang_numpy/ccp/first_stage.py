"""The first stage: choice probabilities in every state, and how each observation moves them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddclang.ir.families import special
from ddclang.ir.variables import Floats
from ddclang_numpy.ccp.setting import Setting
from ddclang_numpy.ccp.sieve import Axis, Sieve, best_sieve, grid_axes, sieve_of_degree

_EMPTY = 1e-3  # a count below this, in units of the lightest cell, is none
Smoother = Callable[[Floats], Floats]  # a symmetric linear map on tables


@dataclass(frozen=True, eq=False)
class FirstStage:
    """`influence` takes a table of slopes in `logs`, and returns an array by (alternative, site):
    what one more such choice in the data would add to Σ slope · logs.
    """

    logs: Floats
    influence: Callable[[Floats], Floats]
    text: str
    details: Mapping[str, Any]
    warnings: tuple[str, ...] = ()


def first_stage(setting: Setting) -> FirstStage:
    stages = {"logit": _logit, "frequency": _frequency, "kernel": _kernel}
    return stages[setting.task.options.smoother](setting)


def _logit(setting: Setting) -> FirstStage:
    degree = setting.task.options.degree
    sieve = best_sieve(setting) if degree is None else sieve_of_degree(setting, degree)
    strength = _strength(sieve) if degree is None else np.inf
    text = f"a logit of degree {sieve.degree}"
    details = {"kind": "logit", "degree": sieve.degree, "terms": len(sieve.design)}
    if strength == np.inf:
        return FirstStage(sieve.logs, sieve.influence, text, details)
    text += f", worth {strength:,.0f} choices in each state, and the state's own frequencies"
    blend = _blend(setting, sieve, strength, lambda table: table)
    return FirstStage(*blend, text, {**details, "strength": strength})


def _strength(sieve: Sieve) -> float:
    """Return how many choices the logit is worth in a state, by empirical Bayes.

    Each state's probabilities are Dirichlet around the logit's. Where the logit misses, the
    strength stays bounded as the data grow, so the frequencies take over: that makes the first
    stage consistent even when no polynomial within reach fits.
    """
    counts, total, gammaln = sieve.counts, sieve.counts.sum(axis=0), special().gammaln
    taken = counts > 0
    chance, counts = np.maximum(np.exp(sieve.at_sites[taken]), 1e-300), counts[taken]

    def evidence(strength: float) -> float:
        cells = gammaln(strength * chance + counts) - gammaln(strength * chance)
        return float(cells.sum() - (gammaln(strength + total) - gammaln(strength)).sum())

    best = float(max(np.geomspace(1, 10 * total.max() + 10, 25), key=evidence))
    return best if evidence(best) > counts @ np.log(chance) + 2 else np.inf


def _frequency(setting: Setting) -> FirstStage:
    blend, empty = _filled(setting, lambda table: table)
    warning = (
        f"in {empty:,} states the data never show some feasible action, so frequencies are a poor "
        "guide there and the estimates may be biased. Each got one more choice, split by the "
        "overall shares. The default first stage, or `npl`, avoids this"
    )
    return FirstStage(*blend, "frequencies", {"kind": "frequency"}, (warning,) * bool(empty))


def _kernel(setting: Setting) -> FirstStage:
    axes = grid_axes(setting)
    widths = _bandwidths(setting, axes)
    periods, alternatives, _ = setting.shape
    grid = (periods, alternatives, *setting.problem.program.shape)

    def smooth(table: Floats) -> Floats:
        table = table.reshape(grid)
        for k, (variable, width) in widths.items():
            table = _smoothed(table, k + (k > 0), variable.domain, width)
        return table.reshape(setting.shape)

    named = {variable.name: width for variable, width in widths.values()}
    shown = ", ".join(f"{width:.3g} for `{name}`" for name, width in named.items())
    text = f"a Gaussian kernel, with a bandwidth of {shown}" if named else "frequencies"
    return FirstStage(*_filled(setting, smooth)[0], text, {"kind": "kernel", "bandwidths": named})


def _bandwidths(setting: Setting, axes: list[Axis]) -> dict[int, tuple[Any, float]]:
    """Return Silverman's rule for each axis of numbers. Labels are never smoothed over."""
    weights = setting.at_sites(setting.counts).sum(axis=0)
    smooth = {
        k: axis.variable
        for k, axis in enumerate(axes)
        if axis.variable and not axis.variable.domain.labels and len(axis.shown) > 1
    }
    rule = (4 / ((len(smooth) + 2) * weights.sum())) ** (1 / (len(smooth) + 4))
    rule *= setting.task.options.bandwidth or 1
    widths = {}
    for k, variable in smooth.items():
        x = variable.domain.values[axes[k].places]
        variance = np.average((x - np.average(x, weights=weights)) ** 2, weights=weights)
        widths[k] = variable, float(rule * np.sqrt(variance))
    return widths


def _smoothed(table: Floats, axis: int, domain: Any, width: float) -> Floats:
    x = domain.values
    if domain.kind in ("range", "grid"):
        from scipy.ndimage import correlate1d

        side = np.exp(-0.5 * ((x - x[0]) / width) ** 2)
        side = side[side > 1e-16]
        return np.asarray(correlate1d(table, np.append(side[:0:-1], side), axis, mode="constant"))
    parts = [np.tensordot(np.exp(-0.5 * ((x - at) / width) ** 2), table, (0, axis)) for at in x]
    return np.stack(parts, axis)


Blend = tuple[Floats, Callable[[Floats], Floats]]


def _filled(setting: Setting, smooth: Smoother) -> tuple[Blend, int]:
    """Return smoothed frequencies, with one more choice in each state that has an empty cell."""
    unit = min(1.0, float(setting.sample.choices.cells.counts.min()))
    unseen = setting.allowed & (smooth(setting.counts) < _EMPTY * unit)
    empty = np.asarray(unseen.any(axis=1, keepdims=True))
    blend = _blend(setting, sieve_of_degree(setting, 0), unit * empty, smooth)
    undecided = empty[:, 0] & (setting.allowed.sum(axis=1) > 1)
    return blend, int(undecided[setting.seen].sum())


def _blend(setting: Setting, prior: Sieve, strength: Any, smooth: Smoother) -> Blend:
    """Return the shares of the smoothed counts, after adding `strength` choices from `prior`."""
    allowed, added = setting.allowed, strength * np.exp(prior.logs)
    counts = np.where(allowed, np.maximum(smooth(setting.counts) + added, 1e-300), 0.0)
    total = np.maximum(counts.sum(axis=1, keepdims=True), 1e-300)

    def influence(slope: Floats) -> Floats:
        on_counts = np.where(allowed, slope / counts - slope.sum(axis=1, keepdims=True) / total, 0)
        return setting.at_sites(smooth(on_counts)) + prior.influence(on_counts * added)

    return np.log(counts / total), influence
