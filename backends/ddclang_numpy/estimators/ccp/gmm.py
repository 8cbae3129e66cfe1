"""Two-step GMM: what the model cannot predict of a choice is unrelated to the instruments."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ddclang.errors import DataError, OptionError
from ddclang.estimation.identification import identify
from ddclang.estimation.likelihood.cells import count_cells
from ddclang.estimation.likelihood.contributions import agent_outer, row_outer
from ddclang.estimation.maximum_likelihood import Likelihood
from ddclang.estimation.task import Estimate, Task
from ddclang.ir.families import special
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers
from ddclang.numerics.maximize import basis
from ddclang.typing import Floats
from ddclang_numpy.estimators.ccp import inference
from ddclang_numpy.estimators.ccp.data import CcpData
from ddclang_numpy.estimators.ccp.first_stage import FirstStage
from ddclang_numpy.estimators.ccp.instruments import agent_lagged, instrument_columns
from ddclang_numpy.estimators.ccp.pseudo import PseudoLikelihood
from ddclang_numpy.estimators.ccp.squares import Squares
from ddclang_numpy.estimators.ccp.stages import first_stages
from ddclang_numpy.estimators.ccp.valuation import Valuation

_REDUNDANT = 1e-9  # an eigenvalue of the moments' correlation matrix


class Moments:
    """Σ over rows and alternatives of instrument · (chosen - probability).

    A constant and each instrument serve each alternative but the first. With no instruments
    given, they are the states, and the pseudo-likelihood's scores at `theta` are added.
    """

    def __init__(self, valuation: Valuation, theta: Floats) -> None:
        self.valuation = valuation
        setting = valuation.setting
        task = setting.task
        choices = setting.sample.choices
        program = setting.problem.program
        states = [variable.name for variable in (*program.states, *filter(None, [program.clock]))]
        texts = task.options.instruments or states
        lagged = partial(agent_lagged, task.panel)
        columns = instrument_columns(program, task.panel, texts, lagged)
        rows = np.logical_and.reduce([choices.cells.of_row >= 0, *map(np.isfinite, columns)])
        self.lost = (choices.cells.of_row >= 0) & ~rows
        self.cells = count_cells([choices.cells.of_row, *columns], rows, task.panel.weights)
        if not len(self.cells):
            raise DataError(
                f"no row of {task.panel.source} has every instrument. Use shorter lags, and check "
                "`--id` and `--time`."
            )
        cell = choices.cells.of_row[self.cells.example]
        self.site = setting.site_of_cell[cell]
        self.chosen = choices.alternative[cell]
        count = (len(columns) + 1) * setting.shape[1] ** 2 * len(cell)
        task.problem.effort.check(count, program.actions[-1].span, "listing the instruments")
        values = [column[self.cells.example] for column in columns]
        centred = [x - np.mean(x) for x in values if np.ptp(x) > 0]
        own = np.eye(setting.shape[1])[1:, None, :, None]
        blocks = [
            (own * np.array([np.ones(len(cell)), *centred])[:, None]).reshape(
                -1, own.shape[2], len(cell)
            )
        ]
        if not task.options.instruments and len(setting.late):
            blocks.append(self._scores(theta))
        self.instruments = np.concatenate(blocks)  # by (moment, alternative, cell)
        self.instruments = np.tensordot(self._first_weight(theta), self.instruments, 1)
        self.observed = self._at_choices(self.instruments) @ self.cells.counts
        self.loads = np.zeros((*self.instruments.shape[:2], len(setting.site_state)))
        np.add.at(self.loads.T, self.site, (self.instruments * self.cells.counts).T)

    def _scores(self, theta: Floats) -> Floats:
        setting = self.valuation.setting
        logs = setting.shocks.log_probability(self.valuation.index(theta, setting.late, 1)).full()
        scores = np.where(logs.value[..., None] > -np.inf, logs.grad, 0.0)
        return np.moveaxis(scores, -1, 0)[..., self.site]

    def _at_choices(self, array: Floats) -> Floats:
        return array[:, self.chosen, np.arange(len(self.site))]

    def _chances(self, index: Numbers) -> Numbers:
        logs = self.valuation.shocks.log_probability(index)
        open_ = jets.value_of(logs) > -np.inf
        return jets.where(open_, jets.exp(jets.where(open_, logs, 0.0)), 0.0)

    def _first_weight(self, theta: Floats) -> Floats:
        """Return the root of the weight by the model's own variance. It drops any repeats."""
        chances = self._chances(self.valuation.index(theta))[:, self.site]
        centred = self.instruments - (self.instruments * chances).sum(axis=1, keepdims=True)
        weighed = (centred * np.sqrt(chances * self.cells.counts)).reshape(-1, chances.size)
        return _inverse_root(weighed @ weighed.T, float(self.cells.counts.sum()))

    def __call__(self, index: Numbers) -> Numbers:
        chances = self._chances(index)
        return self.observed - jets.linear(lambda p: np.tensordot(self.loads, p, 2), chances)

    def scores(self, theta: Floats, first: FirstStage) -> inference.Scores:
        """Return what each row adds to the moments, with the first step's parameters held."""
        shocks = self.valuation.shocks
        logs = shocks.log_probability(self.valuation.index(theta))
        chances = np.exp(logs)
        expected = (self.instruments * chances[:, self.site]).sum(axis=1)
        centred = self.loads - (self.loads * chances).sum(axis=1, keepdims=True)
        pulls = -centred * chances * shocks.steepness(logs)
        own = (self.cells, (self._at_choices(self.instruments) - expected).T)
        return [own, *inference.first_stage_scores(self.valuation, first, theta, pulls)]

    def jacobian(self, theta: Floats) -> Floats:
        free = self.valuation.setting.task.free
        return np.asarray(self(self.valuation.index(theta, free, 1)).full().grad)

    def variance(self, theta: Floats, first: FirstStage) -> Floats:
        """Return the moments' covariance, with the error of all that was estimated before."""
        task = self.valuation.setting.task
        sample = self.valuation.setting.sample
        scores = self.scores(theta, first)
        regression = self.valuation.setting.regression
        early = sample.first_step
        jacobian = self.jacobian(theta) if regression or len(early) else np.zeros(0)
        if regression:
            rows, bread, _ = regression.conditions(theta)
            own = np.isin(task.free, regression.entries)
            effect = jacobian[:, own] @ np.linalg.pinv(bread[np.ix_(own, own)])
            scores += [(cells, score[:, own] @ effect.T) for cells, score in rows]
            jacobian = jacobian - effect @ bread[own]
        if len(early):
            moves = Likelihood(sample, None, separate=True).contributions(theta, early, 1).scores
            outer = row_outer(moves, task.panel, len(early))
            count = float(sample.observations)
            informed = identify(task.problem.space, theta, early, outer, count, None).informed
            effect = jacobian[:, np.isin(task.free, early)] @ informed @ informed.T
            scores += [(cells, score @ effect.T) for cells, score in moves]
        summed = agent_outer if task.options.se == "cluster" else row_outer
        return summed(scores, task.panel, len(self.observed))


def _inverse_root(variance: Floats, count: float) -> Floats:
    """Return R with R · variance · Rᵀ = I, leaving out the directions that do not vary."""
    live = np.diag(variance) > 1e-20 * count
    scale = np.sqrt(np.diag(variance)[live])
    values, vectors = np.linalg.eigh(variance[np.ix_(live, live)] / np.outer(scale, scale))
    kept = values > _REDUNDANT
    root = np.zeros((int(kept.sum()), len(variance)))
    root[:, live] = (vectors[:, kept] / np.sqrt(values[kept])).T / scale
    return root


def _second_weight(variance: Floats) -> Floats:
    """Return the root of the inverse of the data's variance, in units of the model's own.

    An alternative that is rare, and that nobody took, seems to have next to no variance, and its
    moments would get all the weight. So none counts as varying less than the model implies.
    """
    values, vectors = np.linalg.eigh(variance)
    return np.asarray((vectors / np.sqrt(np.maximum(values, 1.0))).T)


def gmm(task: Task) -> Estimate:
    setting, first = first_stages(task)
    valuation = Valuation(setting, first.logs)
    # The moments flatten out far from their zero, so start where the pseudo-likelihood peaks.
    start = setting.search(PseudoLikelihood(valuation).objective)
    moments = Moments(valuation, start.theta)
    _require_enough(setting, moments, start.theta)
    once = setting.search(Squares(valuation, moments), start.theta, verify=False)
    count = float(moments.cells.counts.sum())
    root = _second_weight(moments.variance(once.theta, first))
    objective = Squares(
        valuation, lambda index: jets.linear(lambda m: np.tensordot(root, m, 1), moments(index))
    )
    optimum = setting.search(objective, once.theta) if once.converged else once
    theta = optimum.theta
    optimum = replace(optimum, iterations=once.iterations + once.converged * optimum.iterations)
    test, note = _hansen(setting, objective, theta, len(root))
    details = {"moments": len(root), "hansen": test}
    notes = [note, *inference.solved_note(setting)]
    estimate = inference.bare_estimate(valuation, first, optimum, "robust", notes, details, True)
    warnings = [*estimate.warnings, *inference.coverage_warnings(valuation, theta)]
    if moments.lost.any():
        warnings.append(
            f"{moments.lost.sum():,} choices serve only the first stage, since they lack an "
            f"instrument or its lag ({task.panel.place(moments.lost)})"
        )
    observations = int(count) if count.is_integer() else count
    estimate = replace(estimate, observations=observations, warnings=tuple(warnings))
    if not len(task.free):
        return estimate
    slopes = root @ moments.jacobian(theta)
    scores = [(cells, -score @ root.T @ slopes) for cells, score in moments.scores(theta, first)]
    conditions = inference.Conditions(scores, slopes.T @ slopes, slopes.T @ slopes)
    return inference.with_errors(setting, estimate, objective, conditions)


def _require_enough(setting: CcpData, moments: Moments, theta: Floats) -> None:
    task = setting.task
    size = len(moments.observed)
    unknown = len(task.problem.space.directions(theta, setting.late)[0])
    if task.options.instruments and size < unknown:
        raise OptionError(
            f"the instruments give {size} distinct moments, too few for {unknown} parameters: "
            "add some, such as powers, products or lags of the states"
        )
    if task.options.se == "cluster" and task.panel.agents <= size:
        raise OptionError(
            f"{task.panel.agents} agents are too few to weight {size} moments by cluster: "
            "give fewer `instruments`, or use `--se robust`"
        )


def _hansen(
    setting: CcpData, objective: Squares, theta: Floats, size: int
) -> tuple[dict[str, Any], str]:
    space = setting.problem.space
    late = setting.late
    fitted = 0
    if len(late):
        entries, moves = space.directions(theta, late)
        slopes = objective.slopes(theta, late, False)
        fitted = basis(moves.T @ slopes.outer @ moves, theta[entries], slopes.count).informed.shape[
            1
        ]
    statistic = -2 * objective.value(theta)
    spare = size - fitted
    p_value = float(special().chdtrc(spare, statistic)) if spare > 0 else None
    test = {"statistic": statistic, "degrees_of_freedom": spare, "p_value": p_value}
    if p_value is None:
        return test, f"The {size} moments just identify the parameters, so none is left to test."
    return test, (
        f"Hansen's test of the {size} moments: J = {statistic:.3f} on {spare} degrees of freedom, "
        f"p = {p_value:.3f}."
    )
