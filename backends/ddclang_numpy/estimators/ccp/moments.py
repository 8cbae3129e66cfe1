"""GMM on the choices: what the model cannot predict of a choice is unrelated to the instruments.

For choices i in the states x_i, with instruments z_i(a) for each alternative, the moments are

    g(θ) = Σ_i [ z_i(a_i) - Σ_a z_i(a) Ψ(a | x_i; θ, P̂) ]        (moment,)

The instruments are first transformed so that g has the variance I under the model, if P̂ is known.
The first step then minimizes gᵀ g, and the second |R g|² with Rᵀ R = Var(g)⁻¹. That variance allows
for P̂ and for the first step's parameters. Single agents and games differ only in Ψ and in z.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, OptionError
from ddclang.estimation.covariance import EstimatingEquations, ScoreBlock, Scores, sandwich
from ddclang.estimation.gmm import HansenTest, two_step_gmm
from ddclang.estimation.likelihood.cells import count_cells
from ddclang.estimation.likelihood.contributions import cluster_outer, row_outer
from ddclang.ir.program import COMBINATION
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers
from ddclang.numerics.maximize import Optimum, basis
from ddclang.numerics.squares import SumOfSquares
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.ccp.first_stage import FirstStage
from ddclang_numpy.estimators.ccp.inference import SecondStep, first_step_equations
from ddclang_numpy.estimators.ccp.instruments import agent_lagged, instrument_columns
from ddclang_numpy.estimators.ccp.valuation import (
    FirstStageEffect,
    TwoStepValuation,
    gradient_of,
)

_REDUNDANT = 1e-9  # an eigenvalue of the moments' correlation matrix
_CONSTANT = 1e-20  # a moment with less variance than this, for each choice, has none


class ChoiceMoments:
    """The `MomentConditions` of choices. Their weights are the root R.

    A constant and each instrument serve each alternative but the first. With no instruments
    given, they are the states, and the pseudo-likelihood's scores at `start` are added.

    A row of the sample holds one choice, or in a game one for each player. Alike rows form a cell.
    """

    clusters = "agents"  # what `--se cluster` sums over

    def __init__(self, valuation: TwoStepValuation, first: FirstStage, start: Floats) -> None:
        self.valuation = valuation
        self.data = valuation.data
        self.first = first
        self.start = start
        columns = self._list_choices()
        instruments = self._instruments(columns)  # z: (moment, alternative, choice)
        probability = valuation.probabilities(start)
        whitening = _inverse_root(self._own_variance(instruments, probability), self.count)
        self.instruments = np.tensordot(whitening, instruments, 1)
        self.size = len(self.instruments)
        self.observed = self._at_chosen(self.instruments) @ self.weight  # Σ z_i(a_i)
        # Σ z_i(a) over the choices in each state: (moment, alternative, observed state)
        self.totals = np.zeros((*self.instruments.shape[:2], len(self.data.observed_state)))
        np.add.at(self.totals.T, self.state, (self.instruments * self.weight).T)

    def entries(self) -> Ints:
        """Return the place of each choice in the panel, by (row, player)."""
        return np.arange(len(self.data.task.panel))[:, None]

    def expanded(self, columns: Floats) -> Floats:
        """Return all the instruments that some named ones stand for, by (column, cell, player)."""
        return columns

    def _list_choices(self) -> Floats:
        """List the choices that have every instrument, and return those by (column, choice)."""
        data = self.data
        panel = data.task.panel
        program = data.task.problem.program
        choices = data.sample.choices
        known = (*program.states, *(program.batch.values if program.batch else ()), program.clock)
        states = [each.name for each in known if each and each.name != COMBINATION]
        texts = data.task.options.instruments or states
        entries = self.entries()
        named = instrument_columns(program, panel, texts, partial(agent_lagged, panel))
        columns = np.reshape([column[entries] for column in named], (len(named), *entries.shape))
        of_row = choices.cells.of_row
        complete = np.isfinite(columns).all(axis=(0, 2))
        keys = [of_row, *(player for column in columns for player in column.T)]
        self.cells = count_cells(keys, (of_row >= 0) & complete, data.sample.panel.weights)
        if not len(self.cells):
            raise DataError(
                f"no row of {panel.source} has every instrument. Use shorter lags, and check "
                "`--id` and `--time`."
            )
        players = entries.shape[1]
        alternative = choices.alternative.reshape(-1, players)  # -1 if a player's is left out
        lacking = (of_row >= 0) & ~complete
        self.lost = np.zeros(len(panel), dtype=bool)
        self.lost[entries[lacking]] = alternative[of_row[lacking]] >= 0

        wider_cell = of_row[self.cells.example]
        self.cell, player = np.nonzero(alternative[wider_cell] >= 0)
        self.chosen = alternative[wider_cell[self.cell], player]
        self.state = data.observed_of_cell.reshape(-1, players)[wider_cell[self.cell], player]
        self.weight = self.cells.counts[self.cell]
        self.count = float(self.weight.sum())
        return self.expanded(columns[:, self.cells.example])[:, self.cell, player]

    def _instruments(self, columns: Floats) -> Floats:
        data = self.data
        alternatives = data.shape[1]
        choices = len(self.chosen)
        span = data.task.problem.program.actions[-1].span
        size = (len(columns) + 1) * alternatives**2 * choices
        data.problem.node_budget.check(size, span, "listing the instruments")
        varying = [column - column.mean() for column in columns if np.ptp(column) > 0]
        regressors = np.array([np.ones(choices), *varying])
        served = np.eye(alternatives)[1:]
        instruments = np.einsum("ba,ki->bkai", served, regressors).reshape(
            -1, alternatives, choices
        )
        if data.task.options.instruments or not len(data.second_step):
            return np.asarray(instruments)
        _, scores = self.valuation.scores(self.start, data.second_step)
        return np.concatenate([instruments, np.moveaxis(scores, -1, 0)[..., self.state]])

    def _at_chosen(self, instruments: Floats) -> Floats:
        return instruments[:, self.chosen, np.arange(len(self.chosen))]

    def _own_variance(self, instruments: Floats, probability: Floats) -> Floats:
        """Return Σ_i Var(z_i(a)), if each a is drawn from Ψ."""
        probability = probability[:, self.state]
        centred = instruments - (instruments * probability).sum(axis=1, keepdims=True)
        weighed = (centred * np.sqrt(probability * self.weight)).reshape(-1, probability.size)
        return np.asarray(weighed @ weighed.T)

    def moments(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Numbers:
        """Return g."""
        probability = self.valuation.probabilities(theta, free, order)
        return self.observed - jets.linear(lambda p: np.tensordot(self.totals, p, 2), probability)

    def jacobian(self, theta: Floats) -> Floats:
        """Return G = ∂g/∂θ: (moment, free entry)."""
        free = self.data.task.free
        return gradient_of(self.moments(theta, free, 1), len(free))

    def objective(self, root: Floats) -> SumOfSquares:
        """Return -|R g|² / 2."""

        def residuals(theta: Floats, free: Ints | None, order: int) -> Numbers:
            return jets.linear(lambda g: np.tensordot(root, g, 1), self.moments(theta, free, order))

        count = float(self.data.counts.sum())
        return SumOfSquares(residuals, count, self.valuation.second_order, self.valuation.linear)

    def first_step(self) -> tuple[Optimum, Floats]:
        self._require_enough()
        root = np.eye(self.size)
        return self.data.search(self.objective(root), self.start, verify=False), root

    def efficient_weights(self, first: Optimum, weights: Floats) -> Floats | None:
        """Return R, with no direction counted as varying less than the model implies.

        An alternative that is rare, and that nobody took, seems to have next to no variance, and
        its moments would otherwise get all the weight.
        """
        if not first.converged:
            return None
        theta = first.theta
        scores, effect = self._scores(theta, np.eye(self.size))
        scores = [*scores, *self._first_step_scores(theta)]
        summed = cluster_outer if self.data.task.options.se == "cluster" else row_outer
        variance = summed(scores, self.data.sample.panel, self.size)
        whitening = np.eye(self.size)
        if not self.valuation.orthogonal:
            whitening = _inverse_root(self._implied_variance(theta, effect), self.count)
        eigenvalues, eigenvectors = np.linalg.eigh(whitening @ variance @ whitening.T)
        return np.asarray((eigenvectors / np.sqrt(np.maximum(eigenvalues, 1.0))).T @ whitening)

    def second_step(self, start: Floats, weights: Floats) -> tuple[Optimum, Floats]:
        return self.data.search(self.objective(weights), start), weights

    def _scores(self, theta: Floats, mix: Floats) -> tuple[Scores, FirstStageEffect]:
        """Return what each row adds to `mix` · g, by its own choices and through P̂."""
        probability = self.valuation.probabilities(theta)[:, self.state]
        residuals = self._at_chosen(self.instruments) - (self.instruments * probability).sum(axis=1)
        own = np.zeros((len(self.cells), len(mix)))
        np.add.at(own, self.cell, (mix @ residuals).T)
        on_probability = -np.tensordot(mix, self.totals, 1)
        effect = self.valuation.first_stage_effect(self.first, theta, on_probability)
        return [(self.cells, own), *effect.scores(self.data)], effect

    def _first_step_scores(self, theta: Floats) -> Scores:
        """Return what each row adds to g through the first step's entries: G₁ A₁⁻¹ s₁."""
        task = self.data.task
        if len(task.free) == len(self.data.second_step):
            return []
        block = first_step_equations(self.data, theta, by_hessian=False)
        own = block.entries
        within = np.ix_(own, own)
        alone = ScoreBlock(own[own], block.jacobian[within], block.information[within])
        equations = EstimatingEquations([alone], float(self.data.sample.observations))
        point = Optimum(theta, True, 0, "")
        inference = sandwich(
            equations, alone.information, task.problem.space, task.free[own], point
        )
        effect = self.jacobian(theta)[:, own] @ inference.influence
        return [(cells, score[:, own] @ effect.T) for cells, score in block.scores]

    def _implied_variance(self, theta: Floats, effect: FirstStageEffect) -> Floats:
        """Return Σ_i Var(z_i(a) + m(a, x_i)) under Ψ, where m is a choice's effect through P̂.

        A choice that lacks an instrument has z = 0.
        """
        probability = self.valuation.probabilities(theta)
        through = np.moveaxis(effect.of_choice, -1, 0)  # m: (moment, alternative, observed state)
        through = through - (through * probability).sum(axis=1, keepdims=True)
        weighed = through * probability
        cells = ((1, 2), (1, 2))
        covariance = np.tensordot(self.totals, weighed, cells)  # Σ Cov(z, m)
        of_first_stage = np.tensordot(through * self.data.visits, weighed, cells)  # Σ Var(m)
        own = self._own_variance(self.instruments, probability)
        return np.asarray(own + covariance + covariance.T + of_first_stage)

    def equations(self, theta: Floats, root: Floats) -> SecondStep:
        """Return the first-order conditions, -Gᵀ Rᵀ R g = 0."""
        slopes = root @ self.jacobian(theta)
        scores, effect = self._scores(theta, -slopes.T @ root)
        information = slopes.T @ slopes
        return SecondStep(scores, information, information, effect.reliance)

    def hansen_test(self, theta: Floats, root: Floats) -> HansenTest:
        objective = self.objective(root)
        fitted = 0
        if len(self.data.second_step):
            entries, moves = self.data.problem.space.directions(theta, self.data.second_step)
            slopes = objective.slopes(theta, self.data.second_step, False)
            directions = basis(moves.T @ slopes.outer @ moves, theta[entries], slopes.count)
            fitted = directions.informed.shape[1]
        return HansenTest(-2 * objective.value(theta), len(root), fitted)

    def _require_enough(self) -> None:
        task = self.data.task
        unknown = len(task.problem.space.directions(self.start, self.data.second_step)[0])
        if task.options.instruments and self.size < unknown:
            raise OptionError(
                f"the instruments give {self.size} distinct moments, too few for {unknown} "
                "parameters: add some, such as powers, products or lags of the states"
            )
        clusters = self.data.sample.panel.clusters
        what = self.clusters if task.panel.cluster is None else "clusters"
        if task.options.se == "cluster" and clusters <= self.size:
            raise OptionError(
                f"{clusters} {what} are too few to weight {self.size} moments by cluster: "
                "give fewer `--instruments`, or use `--se robust`"
            )

    @property
    def warnings(self) -> Sequence[Diagnostic]:
        if not self.lost.any():
            return []
        message = (
            f"{self.lost.sum():,} choices serve only the first stage, since they lack an "
            f"instrument or its lag ({self.data.task.panel.place(self.lost)})"
        )
        return [Diagnostic("missing-instruments", message)]


@dataclass(frozen=True, eq=False)
class ChoiceGmmFit:
    optimum: Optimum
    root: Floats  # R
    test: HansenTest

    @classmethod
    def of(cls, moments: ChoiceMoments) -> ChoiceGmmFit:
        fit = two_step_gmm(moments)
        return cls(fit.optimum, fit.weights, moments.hansen_test(fit.optimum.theta, fit.weights))

    @property
    def details(self) -> dict[str, Any]:
        return {"moments": self.test.moments, "hansen": self.test.to_dict()}


def _inverse_root(variance: Floats, count: float) -> Floats:
    """Return R with R · variance · Rᵀ = I, leaving out the directions that do not vary."""
    varies = np.diag(variance) > _CONSTANT * count
    scale = np.sqrt(np.diag(variance)[varies])
    correlation = variance[np.ix_(varies, varies)] / np.outer(scale, scale)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    kept = eigenvalues > _REDUNDANT
    root = np.zeros((int(kept.sum()), len(variance)))
    root[:, varies] = (eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])).T / scale
    return root
