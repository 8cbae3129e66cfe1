"""The parameters under which the estimated policies are nearest to best responses to themselves.

With the frequencies f of the n(x) choices in each state, `pob` and `min-distance` minimize

    Σ_{a, x} n(x) w(a, x) (Ψ(a | x; θ, P̂) - f(a | x))²

`pob` has w = 1. From its estimate, `min-distance` goes on with Pearson's w = 1 / Ψ, and for optimal
weights it also transforms Ψ: see `_to_equilibrium`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from ddclang.estimation.games import GameTask
from ddclang.estimation.task import Estimate
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers
from ddclang.numerics.squares import SumOfSquares
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.ccp.first_stage import first_stage
from ddclang_numpy.estimators.ccp.inference import bare_estimate
from ddclang_numpy.estimators.games.data import GameCcpData
from ddclang_numpy.estimators.games.inference import ChoiceEquations, with_game_errors
from ddclang_numpy.estimators.games.valuation import FirstStageGameValuation
from ddclang_numpy.games.equations import factorized, scattered

_RAREST = 1e-3  # a probability below this gets no more weight


class FrequencyDistance:
    """`weights` is w, by (alternative, observed state). `transform` is an affine map on Ψ."""

    def __init__(
        self,
        valuation: FirstStageGameValuation,
        weights: Floats | None = None,
        transform: Callable[[Numbers], Numbers] | None = None,
    ) -> None:
        data = valuation.data
        self.valuation = valuation
        self.transform = transform
        self.frequency = data.observed_counts / data.visits
        self.weights = np.ones(self.frequency.shape) if weights is None else weights

    @property
    def objective(self) -> SumOfSquares:
        data = self.valuation.data
        scale = np.sqrt(data.visits * self.weights)

        def residuals(theta: Floats, free: Ints | None, order: int) -> Numbers:
            return scale * (self.predicted(theta, free, order) - self.frequency)

        return SumOfSquares(residuals, float(data.counts.sum()), data.second_order)

    def predicted(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Numbers:
        valuation = self.valuation
        data = valuation.data
        if self.transform is None:
            return jets.exp(valuation.log_probabilities(theta, free, order))
        table = jets.exp(valuation.play(theta, free, order).logs)
        if not data.rows:
            return data.at_observed(self.transform(table))
        change = data.interpolated(self.transform(table) - table)
        return jets.exp(valuation.log_probabilities(theta, free, order)) + change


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
    data = GameCcpData(task)
    data.require_one_policy()
    first = first_stage(data)
    valuation = FirstStageGameValuation(data, first.logs)
    distance = FrequencyDistance(valuation)
    optimum = data.search(distance.objective)
    if weighting and optimum.converged:
        weights = 1 / np.maximum(distance.predicted(optimum.theta), _RAREST)
        transform = _to_equilibrium(valuation, optimum.theta) if weighting == "optimal" else None
        distance = FrequencyDistance(valuation, weights, transform)
        second = data.search(distance.objective, optimum.theta)
        optimum = replace(second, iterations=optimum.iterations + second.iterations)
    theta = optimum.theta
    criterion = -2 * distance.objective.value(theta)
    details = {"criterion": criterion, "weighting": weighting or "visits"}
    warnings = [*first.warnings, *valuation.warnings]
    estimate = bare_estimate(data, first, optimum, "robust", details, warnings=warnings)
    if not len(task.free):
        return estimate
    equations = ChoiceEquations.of(data, distance.predicted(theta, task.free, 1), distance.weights)
    effect = None  # after the transformation, the first stage's error cancels
    if distance.transform is None:
        effect = valuation.first_stage_effect(first, theta, equations.on_probability)
    return with_game_errors(data, estimate, distance.objective, equations.second_step(effect))


def _to_equilibrium(
    valuation: FirstStageGameValuation, theta: Floats
) -> Callable[[Numbers], Numbers]:
    """Return the map from the table Ψ to P̂ + (I - ∂Ψ/∂P)⁻¹ (Ψ - P̂).

    The residual Ψ - P̂ has the covariance (I - ∂Ψ/∂P) Σ (I - ∂Ψ/∂P)ᵀ, where Σ is that of the
    frequencies. So Pearson's weights after this map are the efficient ones.

    In the terms of `linearized.py`, with N = ∂v/∂P from the inversion and Q = ∂P/∂v,

        ∂Ψ/∂P = Q (I - O)⁻¹ X N,        (I - ∂Ψ/∂P)⁻¹ = I + Q (I - O - X N Q)⁻¹ X N
    """
    linear = valuation.linearized(theta)
    held = np.exp(valuation.logs)  # P̂
    _, nodes, alternatives, states = linear.shape
    cells = np.arange(nodes * alternatives * states).reshape(nodes, alternatives, states)
    rows = cells.swapaxes(1, 2)[..., None]
    columns = cells[0].T[:, None]
    blocks = []
    for k, table in enumerate(held):
        slopes = valuation.inversions[k].slopes() / np.where(table > 0, table, np.inf).T[:, None]
        blocks.append(scattered(slopes, rows, columns, (cells.size, table.size)))
    beliefs = linear.rivals @ sparse.block_diag(blocks, "csr")  # X N
    solve = factorized(linear.complement - beliefs @ linear.choice)

    def multiplied(residual: Floats) -> Floats:
        indirect = linear.choice @ solve(beliefs @ residual.reshape(held.size, -1))
        return np.asarray(residual + indirect.reshape(residual.shape))

    return lambda predicted: held + jets.linear(multiplied, predicted - held)
