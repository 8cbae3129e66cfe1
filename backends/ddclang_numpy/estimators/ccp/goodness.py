"""A χ² test of whether the model's choice probabilities fit the data, in groups of states."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ddclang.ir.families import special
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.ccp.valuation import Valuation

_MOST_SPLITS = 6
_LEAST_VARIANCE = 5.0  # of a count, for it to be about normal


def goodness_of_fit(valuation: Valuation, theta: Floats) -> tuple[dict[str, Any], str]:
    """Return Pearson's statistic, less what a change in the free parameters could explain.

    That makes it Neyman's C(α) test, which is χ² whichever consistent method gave `theta`.
    """
    setting = valuation.setting
    free = setting.task.free
    counts = setting.at_sites(setting.counts)
    index = valuation.index(theta, free, 1) if len(free) else valuation.index(theta)
    logs = setting.shocks.log_probability(index)
    chances = np.exp(logs.value if len(free) else logs)
    total = counts.sum(axis=0)
    scores = logs.full().grad if len(free) else np.zeros((*chances.shape, 0))
    expected = chances * total
    slopes = np.where(chances[..., None] > 0, scores, 0.0) * expected[..., None]
    places = np.array([setting.site_period, *setting.problem.positions(setting.site_state)])
    groups = list(_groups(np.arange(len(total)), places, chances, total, _MOST_SPLITS))
    roots = [(sites, _root(chances[:, sites], total[sites])) for sites in groups]
    misses = np.concatenate([root @ (counts - expected)[:, at].sum(axis=1) for at, root in roots])
    jacobian = np.vstack([root @ slopes[:, at].sum(axis=1) for at, root in roots])
    lengths = np.linalg.norm(jacobian, axis=0)
    live = lengths * (1 + np.abs(theta[free])) > 1e-7
    basis, sizes, _ = np.linalg.svd(jacobian[:, live] / lengths[live], full_matrices=False)
    basis = basis[:, sizes > 1e-7]
    spare = len(misses) - basis.shape[1]
    if spare <= 0:
        test = dict.fromkeys(("statistic", "p_value")) | {"degrees_of_freedom": 0}
        return test, "The states or the choices are too few for a test of the goodness of fit."
    statistic = float(np.sum((misses - basis @ (basis.T @ misses)) ** 2))
    p_value = float(special().chdtrc(spare, statistic))
    return {"statistic": statistic, "degrees_of_freedom": spare, "p_value": p_value}, (
        f"Goodness of fit in {len(groups)} groups of states: χ² = {statistic:.3f} on {spare} "
        f"degrees of freedom, p = {p_value:.3f}."
    )


def _root(chances: Floats, total: Floats) -> Floats:
    """Return R with R · V · Rᵀ = I for a group's counts, in the directions that vary enough."""
    variance = np.diag(chances @ total) - (chances * total) @ chances.T
    sizes, axes = np.linalg.eigh(variance)
    kept = sizes >= _LEAST_VARIANCE
    return np.asarray((axes[:, kept] / np.sqrt(sizes[kept])).T)


def _groups(
    sites: Ints, places: Ints, chances: Floats, total: Floats, splits: int
) -> Iterator[Ints]:
    """Halve the sites along each variable in turn, while the halves give more to test."""

    def directions(part: Ints) -> int:
        return len(_root(chances[:, part], total[part]))

    for turn in range(len(places) if splits else 0):
        along = places[turn, sites]
        variance = total[sites] * (1 - (chances[:, sites] ** 2).sum(axis=0))
        below = np.cumsum(np.bincount(along, variance))
        low = along <= np.abs(below - below[-1] / 2).argmin()
        if directions(sites[low]) + directions(sites[~low]) > directions(sites):
            for half in (sites[low], sites[~low]):
                yield from _groups(half, np.roll(places, -turn - 1, 0), chances, total, splits - 1)
            return
    yield sites
