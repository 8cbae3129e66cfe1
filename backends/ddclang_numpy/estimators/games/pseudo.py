"""`ccp` and `npl` for games (Aguirregabiria and Mira 2007).

The iteration is in `ccp/npl.py`, and the variance in `npl_variance.py`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.estimation.games import GameTask
from ddclang.estimation.task import Estimate
from ddclang.numerics.maximize import Optimum, safe_value
from ddclang_numpy.estimators.ccp.first_stage import FirstStage, first_stage
from ddclang_numpy.estimators.ccp.inference import bare_estimate
from ddclang_numpy.estimators.ccp.npl import NplPath, PseudoLikelihoodStep, iterate_npl
from ddclang_numpy.estimators.ccp.valuation import PseudoLikelihood, pseudo_loglik_note
from ddclang_numpy.estimators.games.data import GameCcpData
from ddclang_numpy.estimators.games.distance import FrequencyDistance
from ddclang_numpy.estimators.games.inference import with_game_errors
from ddclang_numpy.estimators.games.npl_variance import fixed_point_equations, k_step_equations
from ddclang_numpy.estimators.games.spectral import SpectralSteps
from ddclang_numpy.estimators.games.valuation import FirstStageGameValuation, GameValuation

_MARGIN = 2.0  # in the pseudo log-likelihood, besides 1 for each estimated probability


@dataclass(frozen=True, eq=False)
class TwoStepStart:
    """The estimate from the first stage's probabilities, which also starts the other methods."""

    data: GameCcpData
    first: FirstStage
    valuation: FirstStageGameValuation
    optimum: Optimum

    @classmethod
    def of(cls, task: GameTask) -> TwoStepStart:
        data = GameCcpData(task)
        first = first_stage(data)
        valuation = FirstStageGameValuation(data, first.logs)
        objective = PseudoLikelihood(valuation).objective
        start = data.first_step.theta
        if safe_value(objective, start) == -np.inf:  # squares do not mind a probability of zero
            start = data.search(FrequencyDistance(valuation).objective, verify=False).theta
            start = objective.finite_near(start, data.second_step)
        return cls(data, first, valuation, data.search(objective, start))


def ccp(task: GameTask) -> Estimate:
    return _in_steps(task, 1)


def npl(task: GameTask) -> Estimate:
    return _in_steps(task, task.options.steps)


def _in_steps(task: GameTask, asked: int | None) -> Estimate:
    """Of several fixed points, the estimate is the one with the highest pseudo-likelihood.

    One that fits much worse than the first step is doubtful: sampling error lets that step gain
    only about a half for each probability that it estimates.
    """
    start = TwoStepStart.of(task)
    data = start.data
    warnings = []
    if asked:
        data.require_one_policy()
        warnings += [*start.first.warnings, *start.valuation.warnings]
    estimated = len(data.observed_state) * (data.shape[1] - 1)
    first_fit = PseudoLikelihood(start.valuation).choices_alone(start.optimum.theta)
    floor = first_fit - estimated - _MARGIN

    def follow(accelerate: SpectralSteps | None) -> tuple[NplPath[PseudoLikelihoodStep], float]:
        step = PseudoLikelihoodStep(start.valuation, verified=True, accelerate=accelerate)
        path = iterate_npl(step, start.optimum, asked, task.options.max_iterations)
        return path, path.step.likelihood.choices_alone(path.optimum.theta)

    spectral = SpectralSteps()
    path, fit = follow(None if asked else spectral)
    if spectral.used and not (path.settled and fit > floor):
        other, other_fit = follow(SpectralSteps(local=True))
        if (other.settled, other_fit) > (path.settled, fit):
            path = other
            fit = other_fit
    optimum = path.judged("epl")
    if asked != 1 and optimum.converged and fit < floor:
        message = (
            "the steps ended at a much worse fit than that of the first, so the estimates may be "
            "biased: they may have run off to another fixed point. Compare with `epl`"
        )
        warnings.append(Diagnostic("worse-fixed-point", message))
    notes = [pseudo_loglik_note(fit)]
    if spectral.used:
        notes.append("Plain steps did not settle quickly, so spectral ones were taken.")
    details = {"steps": path.steps, "spectral": spectral.used, "pseudo_loglik": fit}
    estimate = bare_estimate(data, start.first, optimum, "robust", details, notes, warnings)
    if not len(task.free) or not (asked or path.settled):
        return estimate

    valuation = path.step.valuation
    assert isinstance(valuation, GameValuation)
    theta = optimum.theta
    if path.settled:
        equations = fixed_point_equations(valuation, theta)
    else:
        equations = k_step_equations(valuation, start.valuation, start.first, theta, path.steps)
    return with_game_errors(data, estimate, path.step.likelihood.objective, equations)
