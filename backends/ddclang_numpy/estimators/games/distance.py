"""The parameters under which the estimated policies are nearest to best responses to themselves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from ddclang.estimation.games import GameTask
from ddclang.estimation.task import Estimate
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers
from ddclang.typing import Floats
from ddclang_numpy.estimators.ccp.first_stage import first_stage
from ddclang_numpy.estimators.games.data import GameCcpData
from ddclang_numpy.estimators.games.inference import Linearized, Moments, bare_estimate
from ddclang_numpy.estimators.games.squares import Distance
from ddclang_numpy.estimators.games.valuation import FromProbabilities
from ddclang_numpy.games.equations import factorized, scattered

_RAREST = 1e-3  # a probability below this gets no more weight


def pob(task: GameTask) -> Estimate:
    """Pakes, Ostrovsky and Berry (2007): each choice counts alike, with values from frequencies."""
    options = task.options
    if (options.first_stage, options.degree, options.bandwidth) == (None, None, None):
        task = replace(task, options=replace(options, first_stage="frequency"))
    return _least_squares(task, None)


def min_distance(task: GameTask) -> Estimate:
    """Pesendorfer and Schmidt-Dengler (2008): the same, and then again with better weights."""
    return _least_squares(task, task.options.weighting or "optimal")


def _least_squares(task: GameTask, weighting: str | None) -> Estimate:
    setting = GameCcpData(task)
    setting.require_one_policy()
    first = first_stage(setting)
    valuation = FromProbabilities(setting, first.logs)
    distance = Distance(valuation, np.ones(setting.shape))
    optimum = setting.search(distance)
    if weighting and optimum.converged:
        distance = Distance(valuation, 1 / np.maximum(distance.chance(optimum.theta), _RAREST))
        if weighting == "optimal":
            distance.adjust = _to_equilibrium(valuation, optimum.theta)
        second = setting.search(distance, optimum.theta)
        optimum = replace(second, iterations=optimum.iterations + second.iterations)
    theta = optimum.theta
    details = {"criterion": -2 * distance.value(theta), "weighting": weighting or "visits"}
    warnings = (*first.warnings, *valuation.warnings)
    estimate = bare_estimate(setting, first, optimum, warnings, details)
    if not len(task.free):
        return estimate
    moments = Moments(setting, distance.chance(theta, task.free, 1), distance.weights)
    if weighting != "optimal":  # with those weights the first stage's error cancels
        linear = Linearized(valuation, theta)
        slopes = -linear.pulled_back(linear.chances.T @ moments.pulls)
        moments.add_first_stage(valuation, first, slopes.reshape(*linear.shape, -1))
    return moments.conclude(estimate, distance)


def _to_equilibrium(valuation: FromProbabilities, theta: Floats) -> Callable[[Numbers], Numbers]:
    """Return the map from Ψ to P + (I - ∂Ψ/∂P)⁻¹ (Ψ - P), at the first stage's P.

    The residual Ψ - P has the covariance (I - ∂Ψ/∂P) Σ (I - ∂Ψ/∂P)', where Σ is that of the
    frequencies. So Pearson's weights after this map are the efficient ones.
    """
    linear = Linearized(valuation, theta)
    chance = np.exp(valuation.logs)
    blocks = []
    _, nodes, count, size = linear.shape
    cells = np.arange(nodes * count * size).reshape(nodes, count, size)
    for k, table in enumerate(chance):
        slopes = valuation.inversions[k].slopes() / np.where(table > 0, table, np.inf).T[:, None]
        rows = cells.swapaxes(1, 2)[..., None]
        columns = cells[0].T[:, None]
        blocks.append(scattered(slopes, rows, columns, (cells.size, table.size)))
    beliefs = linear.rivals @ sparse.block_diag(blocks, "csr")
    solve = factorized(linear.kept - beliefs @ linear.chances)

    def spread(miss: Floats) -> Floats:
        indirect = linear.chances @ solve(beliefs @ miss.reshape(chance.size, -1))
        return np.asarray(miss + indirect.reshape(miss.shape))

    return lambda predicted: chance + jets.linear(spread, predicted - chance)
