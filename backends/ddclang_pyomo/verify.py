"""IPOPT's last point, held against the likelihood of the model solved at its parameters."""

from __future__ import annotations

import numpy as np

from ddclang.errors import ModelError
from ddclang.estimation.maximum_likelihood import Likelihood
from ddclang.numerics.derivatives import Derivatives
from ddclang.numerics.maximize import basis, safe_value
from ddclang.typing import Floats, Ints

_AGREEMENT = 1e-7  # between the two log-likelihoods, relative to their size
_NEAR = 1e-4  # to a bound, for an entry to be tried on it
_SHORT = 1e-4  # a step to the maximum, in standard errors, that no longer matters


def snapped(objective: Likelihood, theta: Floats, free: Ints, units: Floats) -> Floats:
    """Put on its bound each entry that the barrier kept just inside, if the fit is no worse."""
    space = objective.sample.problem.space
    bound = np.where(theta - space.low < space.high - theta, space.low, space.high)
    close = np.abs(theta - bound) < _NEAR * (units + np.abs(theta))
    near = np.intersect1d(np.flatnonzero(close), free)
    if not len(near):
        return theta
    value = safe_value(objective, theta)
    for entries in [near, *(near[:, None] if len(near) > 1 else [])]:
        moved = theta.copy()
        moved[entries] = bound[entries]
        moved = space.on_simplexes(moved, free)
        if (new := safe_value(objective, moved)) > value - 1e-13 * (1 + abs(value)):
            theta = moved
            value = new
            if entries is near:
                break
    return theta


def mismatch(objective: Likelihood, theta: Floats, claimed: float) -> str:
    """Say why `claimed` is not the log-likelihood at `theta`, or return nothing if it is."""
    try:
        value = objective.value(theta)
    except ModelError as error:
        return f"the model does not exist there: {error.diagnostics[0].message}"
    if abs(value - claimed) <= _AGREEMENT * (1 + abs(claimed)):
        return ""
    return f"its log-likelihood is {claimed:.10g}, and the solved model's there is {value:.10g}"


def at_maximum(objective: Likelihood, theta: Floats, free: Ints, slopes: Derivatives) -> bool:
    """Say whether a step within the bounds could gain nothing, whatever the parameters' units."""
    space = objective.sample.problem.space
    if not np.isfinite(slopes.outer).all():
        return False
    entries, moves = space.directions(theta, free)
    x = theta[entries]
    gradient = moves.T @ slopes.gradient
    held = np.where(gradient < 0, x <= space.low[entries], x >= space.high[entries])
    moves = moves[:, ~held]
    whitening = moves @ basis(moves.T @ slopes.outer @ moves, x[~held], slopes.count).informed
    score = whitening.T @ slopes.gradient
    if np.linalg.norm(score) < _SHORT:
        return True
    # Toward an infinite estimate the scores' outer product vanishes faster than the curvature.
    curvature = -whitening.T @ objective.hessian(theta, free) @ whitening
    if not np.isfinite(curvature).all():
        return False
    eigenvalues, eigenvectors = np.linalg.eigh(curvature)
    return bool(
        ((eigenvectors.T @ score) ** 2 / np.maximum(eigenvalues, 1)).sum() < (10 * _SHORT) ** 2
    )
