"""A χ² test of whether the model's choice probabilities fit the data, in groups of states.

In each group, sum the counts n and their expectations e(θ) = n(x) Ψ(a | x), and whiten the
difference by its multinomial variance: r = R (n - e). With G = ∂(R e)/∂θ, the statistic is

    |r - G (Gᵀ G)⁻¹ Gᵀ r|²

That is Pearson's, less what a change in the free parameters could explain. It is Neyman's C(α)
test, which is χ² whichever consistent method gave θ.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ddclang.ir.families import special
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.ccp.axes import observed_axes
from ddclang_numpy.estimators.ccp.valuation import PolicyValuation

_MOST_SPLITS = 6
_LEAST_VARIANCE = 5.0  # of a count, for it to be about normal
_NEGLIGIBLE = 1e-7  # a column of G, or a singular value of G with columns of length 1


def goodness_of_fit(valuation: PolicyValuation, theta: Floats) -> tuple[dict[str, Any], str]:
    """Return the test, and a sentence about it."""
    data = valuation.data
    free = data.task.free
    logs, scores = valuation.scores(theta, free)
    probabilities = np.exp(logs)
    expected = probabilities * data.visits  # e
    misses = data.observed_counts - expected
    slopes = scores * expected[..., None]  # ∂e/∂θ

    places = np.array([axis.ranks for axis in observed_axes(data)], dtype=np.intp)
    everywhere = np.arange(len(data.visits))
    groups = list(_groups(everywhere, places, probabilities, data.visits, _MOST_SPLITS))
    roots = [(group, _root(probabilities[:, group], data.visits[group])) for group in groups]
    residuals = np.concatenate([root @ misses[:, group].sum(axis=1) for group, root in roots])
    jacobian = np.vstack([root @ slopes[:, group].sum(axis=1) for group, root in roots])

    lengths = np.linalg.norm(jacobian, axis=0)
    matters = lengths * (1 + np.abs(theta[free])) > _NEGLIGIBLE
    basis, sizes, _ = np.linalg.svd(jacobian[:, matters] / lengths[matters], full_matrices=False)
    basis = basis[:, sizes > _NEGLIGIBLE]
    spare = len(residuals) - basis.shape[1]
    if spare <= 0:
        test = {"statistic": None, "p_value": None, "degrees_of_freedom": 0}
        return test, "The states or the choices are too few for a test of the goodness of fit."
    statistic = float(np.sum((residuals - basis @ (basis.T @ residuals)) ** 2))
    p_value = float(special().chdtrc(spare, statistic))
    return {"statistic": statistic, "degrees_of_freedom": spare, "p_value": p_value}, (
        f"Goodness of fit in {len(groups)} groups of states: χ² = {statistic:.3f} on {spare} "
        f"degrees of freedom, p = {p_value:.3f}."
    )


def _root(probabilities: Floats, visits: Floats) -> Floats:
    """Return R with R · V · Rᵀ = I for a group's counts, in the directions that vary enough."""
    variance = np.diag(probabilities @ visits) - (probabilities * visits) @ probabilities.T
    eigenvalues, axes = np.linalg.eigh(variance)
    kept = eigenvalues >= _LEAST_VARIANCE
    return np.asarray((axes[:, kept] / np.sqrt(eigenvalues[kept])).T)


def _groups(
    states: Ints, places: Ints, probabilities: Floats, visits: Floats, splits: int
) -> Iterator[Ints]:
    """Halve the states along each variable in turn, while the halves give more to test."""

    def directions(part: Ints) -> int:
        return len(_root(probabilities[:, part], visits[part]))

    for turn in range(len(places) if splits else 0):
        along = places[turn, states]
        variance = visits[states] * (1 - (probabilities[:, states] ** 2).sum(axis=0))
        below = np.cumsum(np.bincount(along, variance))
        low = along <= np.abs(below - below[-1] / 2).argmin()
        if directions(states[low]) + directions(states[~low]) > directions(states):
            for half in (states[low], states[~low]):
                yield from _groups(
                    half, np.roll(places, -turn - 1, 0), probabilities, visits, splits - 1
                )
            return
    yield states
