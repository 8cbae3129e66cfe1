"""The equations that `ccp`, `npl`, `pob` and `min-distance` solve in a game.

With the choices n(a, x), the predicted probabilities P, and weights w of each method's own,

    g(θ) = Σ_{a, x} z(a, x) · (n(a, x) - n(x) P(a | x)) = 0,        z = w ∂P/∂θ

A pseudo-likelihood has w = 1 / P. In expectation,

    a choice's score  s = z - Σ_a P z,        ∂g/∂P = -n(x) z,        H = -∂g/∂θ = Σ n(x) z ∂P/∂θᵀ
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ddclang.estimation.likelihood.frequencies import TAKEN_AS_KNOWN
from ddclang.estimation.task import Estimate
from ddclang.numerics.jets import Numbers, value_of
from ddclang.numerics.maximize import Objective
from ddclang.typing import Floats
from ddclang_numpy.estimators.ccp.empirical import tables_in_use
from ddclang_numpy.estimators.ccp.inference import SecondStep, warned, with_errors
from ddclang_numpy.estimators.ccp.valuation import FirstStageEffect, gradient_of
from ddclang_numpy.estimators.games.data import GameCcpData

_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class ChoiceEquations:
    """g at an estimate, with the policies that Ψ holds taken as known."""

    data: GameCcpData
    score: Floats  # s: (alternative, observed state, free entry)
    on_probability: Floats  # ∂g/∂P: (free entry, alternative, observed state)
    jacobian: Floats  # H
    information: Floats  # Fisher's, which is H for a pseudo-likelihood

    @classmethod
    def of(
        cls, data: GameCcpData, predicted: Numbers, weights: Floats | None = None
    ) -> ChoiceEquations:
        """Take P as a jet in all the free entries, and w, by (alternative, observed state)."""
        probability = value_of(predicted)
        slopes = np.nan_to_num(gradient_of(predicted, len(data.task.free)))  # ∂P/∂θ
        fisher = np.where(probability > _TINY, 1 / probability, 0.0)
        instruments = slopes * (fisher if weights is None else weights)[..., None]  # z
        score = instruments - (probability[..., None] * instruments).sum(axis=0)
        on_probability = -data.visits * np.moveaxis(instruments, -1, 0)
        jacobian = -np.tensordot(on_probability, slopes, 2)
        informed = slopes * np.sqrt(data.visits * fisher)[..., None]
        information = np.tensordot(informed, informed, ((0, 1), (0, 1)))
        return cls(data, score, on_probability, jacobian, information)

    def second_step(self, effect: FirstStageEffect | None = None) -> SecondStep:
        """Return the equations by market and period, with any `effect` of the first stage."""
        cells = self.data.sample.choices.cells
        score = self.score + effect.of_choice if effect else self.score
        scores = [(cells, self.data.at_cells(score))]
        reliance = effect.reliance if effect else None
        return SecondStep(scores, self.jacobian, self.information, reliance)


def with_game_errors(
    data: GameCcpData, estimate: Estimate, objective: Objective, second: SecondStep
) -> Estimate:
    estimate = with_errors(data, estimate, objective, second)
    if estimate.covariance is None or not tables_in_use(data):
        return estimate
    return warned(estimate, TAKEN_AS_KNOWN)
