"""Minimum distance between the values that the choices reveal and those that the model gives."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ddclang.estimation.identification import identify
from ddclang.estimation.task import Estimate, Task
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers
from ddclang.results.run import BIASED
from ddclang.typing import Floats
from ddclang_numpy.estimators.ccp import inference
from ddclang_numpy.estimators.ccp.data import CcpData
from ddclang_numpy.estimators.ccp.first_stage import FirstStage
from ddclang_numpy.estimators.ccp.paths import LONGEST, Simulated, path_length
from ddclang_numpy.estimators.ccp.pseudo import PseudoLikelihood
from ddclang_numpy.estimators.ccp.squares import Squares
from ddclang_numpy.estimators.ccp.stages import first_stages
from ddclang_numpy.estimators.ccp.support import Reliance
from ddclang_numpy.estimators.ccp.valuation import Valuation

_NOISY = 0.25
_BIASED = 1.0  # standard errors


class Distance:
    """The gaps between the model's index and the inverted probabilities, such as the log odds.

    Each is weighted by the information in a state's choices, which is the efficient weight.
    """

    def __init__(self, setting: CcpData, first: FirstStage) -> None:
        self.first = first
        logs = setting.at_sites(first.logs)
        self.open = logs > -np.inf
        self.chances = np.exp(logs)
        self.shortfall = setting.shocks.shortfall(logs)
        self.steepness = setting.shocks.steepness(logs)
        counts = setting.at_sites(setting.counts).sum(axis=0)
        self.weight = np.sqrt(counts * self.chances) * self.steepness

    def __call__(self, index: Numbers) -> Numbers:
        gap = jets.where(self.open, index, 0.0) + self.shortfall
        return (gap - jets.total(gap * self.chances)) * self.weight

    def conditions(
        self, exact: Valuation, theta: Floats, simulated: Simulated | None
    ) -> inference.Conditions:
        slopes = np.moveaxis(self(exact.index(theta, exact.setting.task.free, 1)).full().grad, 2, 0)
        information = np.tensordot(slopes, slopes, ((1, 2), (1, 2)))
        pulls = -slopes * self.weight
        direct = -pulls / self.steepness
        setting = exact.setting
        on_logs = np.zeros((len(direct), *setting.shape))
        on_logs[:, setting.site_period, :, setting.site_state] = direct.transpose(2, 0, 1)
        return inference.Conditions(
            inference.first_stage_scores(exact, self.first, theta, pulls, direct),
            information,
            information,
            simulated.variance(theta, pulls) if simulated else 0.0,
            Reliance(self.first, on_logs, sees_choices=False),
        )


def min_distance(task: Task) -> Estimate:
    setting, first = first_stages(task)
    exact = Valuation(setting, first.logs)
    distance = Distance(setting, first)
    optimum = setting.search(Squares(exact, distance))
    notes = inference.solved_note(setting)
    estimate = inference.bare_estimate(exact, first, optimum, "robust", notes)
    return _conclude(exact, distance, estimate, None)


def hmss(task: Task) -> Estimate:
    setting, first = first_stages(task)
    exact = Valuation(setting, first.logs)
    distance = Distance(setting, first)
    theta = setting.first.theta
    length = 0
    needed = path_length(exact, theta)
    while needed > length:  # an estimated discount factor may call for longer paths
        length = min(LONGEST, max(needed, 2 * length)) if length else needed
        simulated = Simulated(setting, first.logs, length)
        optimum = setting.search(Squares(simulated, distance), theta)
        theta = optimum.theta
        if setting.late_among(task.problem.program.closure(task.problem.program.discount.expr)):
            needed = path_length(exact, theta)
    notes = [
        f"Values are from {simulated.draws:,} paths of up to {length:,} periods from each state.",
        *inference.solved_note(setting),
    ]
    details = {"draws": simulated.draws, "path_length": length}
    estimate = inference.bare_estimate(exact, first, optimum, "robust", notes, details)
    if needed == LONGEST and not task.problem.program.horizon:
        warning = (
            f"paths end after {LONGEST:,} periods, when a choice still matters, so the estimates "
            "may be biased. `min-distance` uses exact values"
        )
        estimate = replace(estimate, warnings=(*estimate.warnings, warning))
    return _conclude(exact, distance, estimate, simulated)


def _conclude(
    exact: Valuation, distance: Distance, estimate: Estimate, simulated: Simulated | None
) -> Estimate:
    theta = estimate.optimum.theta
    warnings = (*estimate.warnings, *inference.coverage_warnings(exact, theta))
    estimate = replace(estimate, warnings=warnings)
    if not len(exact.setting.task.free):
        return estimate
    conditions = distance.conditions(exact, theta, simulated)
    objective = Squares(simulated or exact, distance)
    estimate = inference.with_errors(exact.setting, estimate, objective, conditions)
    if simulated and (share := _simulated_share(exact.setting, estimate, conditions)) > _NOISY:
        warning = (
            f"simulation makes up to {share:.0%} of an estimate's variance, and biases it too: "
            f"raise `--draws` from {simulated.draws:,}, or use `min-distance`, which has none"
        )
        return replace(estimate, warnings=(*estimate.warnings, warning))
    return replace(estimate, warnings=(*estimate.warnings, *_smoothing_bias(exact, estimate)))


def _smoothing_bias(exact: Valuation, estimate: Estimate) -> Iterator[str]:
    """Warn if the choices themselves, by one scoring step, lead away from the estimate."""
    setting = exact.setting
    theta = estimate.optimum.theta
    space = setting.problem.space
    late = setting.late
    if estimate.covariance is None or not estimate.optimum.converged or not len(late):
        return
    slopes = PseudoLikelihood(exact).objective.slopes(theta, late, False)
    if not np.isfinite(slopes.outer).all():
        return
    informed = identify(space, theta, late, slopes.outer, slopes.count, None).informed
    errors = np.sqrt(np.diag(estimate.covariance))[np.isin(setting.task.free, late)]
    shifts = np.nan_to_num(np.abs(informed @ informed.T @ slopes.gradient) / errors)
    if shifts.max() > _BIASED:
        yield (
            f"the first stage seems {BIASED}: the choices themselves put "
            f"`{space.names[late[shifts.argmax()]]}` about {shifts.max():.1f} standard errors "
            "away. This method takes the first stage's smoothing for fact. Smooth less "
            "(`--bandwidth`, `--degree`), or use `ccp` or `npl`"
        )


def _simulated_share(setting: CcpData, estimate: Estimate, found: inference.Conditions) -> float:
    late = np.isin(setting.task.free, setting.late)
    if estimate.covariance is None:
        return 0.0
    block = np.ix_(late, late)
    influence = np.linalg.pinv(found.bread[block])
    added = np.diag(influence @ np.asarray(found.noise)[block] @ influence)
    return float(np.nan_to_num(added / np.diag(estimate.covariance)[late]).max(initial=0))
