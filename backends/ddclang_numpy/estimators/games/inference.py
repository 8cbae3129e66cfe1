"""Standard errors that allow for the estimated policies of the player and of its rivals.

Every method here sets Σ w · ∂P/∂θ · (choice - P) to zero, with weights w of its own.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ddclang.estimation.task import Estimate
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers
from ddclang.numerics.maximize import Objective, Optimum
from ddclang.typing import Floats
from ddclang_numpy.estimators.ccp import inference
from ddclang_numpy.estimators.ccp.first_stage import FirstStage
from ddclang_numpy.estimators.ccp.support import Reliance
from ddclang_numpy.estimators.games.data import GameCcpData
from ddclang_numpy.estimators.games.valuation import FromProbabilities, Valuation
from ddclang_numpy.games.equations import factorized, scattered


class Linearized:
    """Ψ near some parameters, as matrices over the cells of all periods.

    A change dv in the values held moves Ψ by (I - own)⁻¹ · rivals · dv. A player's own policy is
    near its best, so to first order only the rivals' matter. `chances` is ∂P/∂Ψ.
    """

    def __init__(self, valuation: Valuation, theta: Floats) -> None:
        play = valuation(theta)
        parts = []
        chances = []
        for k, equations in enumerate(play.equations):
            held = valuation.held[k]
            held = held + play.worth[k] - equations.choice(held).value
            parts.append(equations.parts(held, equations.t is None or k + 1 < len(play.values)))
            nodes, count, size = equations.shape
            slopes = jets.exp(equations.seeded(play.values[k]).log_probability).full().grad
            rows = np.arange(count * size).reshape(count, size, 1)
            columns = np.arange(size)[:, None] + size * np.arange(nodes * count)
            chances.append(scattered(slopes, rows, columns, (count * size, held.size)))
        self.rivals, moves, shares, self.chances = (
            sparse.block_diag(blocks, "csr") for blocks in (*zip(*parts, strict=True), chances)
        )
        ahead = sparse.eye_array(shares.shape[0], k=0 if equations.t is None else size)
        self.kept = sparse.eye_array(moves.shape[0]) - moves @ ahead @ shares  # I - own
        self.shape = (len(parts), *equations.shape)

    @cached_property
    def _backward(self) -> Any:
        return factorized(self.kept.T)

    def pulled_back(self, slopes: Floats) -> Floats:
        """Turn columns of slopes in Ψ into slopes in the values held."""
        return np.asarray(self.rivals.T @ self._backward(slopes))


class Moments:
    """The conditions at an estimate, given the probabilities as a jet in all the free entries."""

    def __init__(
        self, setting: GameCcpData, chance: Numbers, weights: Floats | None = None
    ) -> None:
        """With no `weights`, they are those of a likelihood."""
        self.setting = setting
        size = len(setting.task.free)
        chance = chance if isinstance(chance, Jet) else Jet(chance, np.zeros(size), None, 1)
        value = chance.value
        slopes = np.nan_to_num(chance.full().grad)
        fisher = np.where(value > 1e-300, 1 / value, 0.0)
        instruments = slopes * (fisher if weights is None else weights)[..., None]
        visits = setting.counts.sum(axis=1, keepdims=True)[..., None]
        self.table = instruments - (value[..., None] * instruments).sum(axis=1, keepdims=True)
        self.pulls = (visits * instruments).reshape(-1, size)  # minus the slopes in P
        self.bread = self.pulls.T @ slopes.reshape(-1, size)
        informed = (np.sqrt(visits * fisher[..., None]) * slopes).reshape(-1, size)
        self.information = informed.T @ informed
        self.reliance: Reliance | None = None

    def add_first_stage(
        self, valuation: FromProbabilities, first: FirstStage, slopes: Floats
    ) -> None:
        """Add how a choice moves the conditions, given their `slopes` in the values held."""
        setting = self.setting
        on_logs = np.array([valuation.inversions[k].pulled_back(x) for k, x in enumerate(slopes)])
        self.reliance = Reliance(first, np.moveaxis(on_logs, -1, 0), sees_choices=True)
        for j in range(on_logs.shape[-1]):
            moved = first.influence(on_logs[..., j])
            self.table[setting.site_period, :, setting.site_state, j] += moved.T

    def conclude(self, estimate: Estimate, objective: Objective) -> Estimate:
        sample = self.setting.sample
        scores = [(sample.choices.cells, sample.summed(self.table))]
        conditions = inference.Conditions(scores, self.information, self.bread, 0.0, self.reliance)
        estimate = inference.with_errors(self.setting, estimate, objective, conditions)
        note = (
            "the standard errors take the `empirical` frequencies as known. `--se bootstrap` "
            "allows for them"
        )
        counted = any(table.use != "initial" for table in self.setting.problem.program.empiricals)
        if not counted or estimate.covariance is None:
            return estimate
        return replace(estimate, warnings=(*estimate.warnings, note))


def bare_estimate(
    setting: GameCcpData,
    first: FirstStage,
    optimum: Optimum,
    warnings: Sequence[str],
    details: Mapping[str, Any],
    notes: Sequence[str] = (),
) -> Estimate:
    """Return an estimate with no covariance yet."""
    notes = [f"Choice probabilities are first estimated by {first.text}.", *notes]
    return Estimate(
        optimum,
        observations=setting.sample.observations,
        se=setting.task.options.se or "robust",
        warnings=(*setting.sample.warnings, *warnings),
        details={"pseudo": True, "first_stage": first.details, **details, "notes": notes},
    )
