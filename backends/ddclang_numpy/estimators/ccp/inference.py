"""Standard errors that allow for all that was estimated beforehand.

Each estimator sets some sums over the rows to zero. A row moves those sums by its own term, and
through the choice probabilities and the `empirical` frequencies: its score is the total. The first
step's equations are stacked above them, and `sandwich` does the rest.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.errors import listing
from ddclang.estimation.covariance import (
    EstimatingEquations,
    Inference,
    ScoreBlock,
    Scores,
    sandwich,
)
from ddclang.estimation.likelihood.contributions import row_outer
from ddclang.estimation.maximum_likelihood import Likelihood
from ddclang.estimation.task import Estimate
from ddclang.numerics.derivatives import Derivatives
from ddclang.numerics.maximize import Objective, Optimum
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.estimators.ccp.data import CcpData, whole_if_possible
from ddclang_numpy.estimators.ccp.first_stage import FirstStage
from ddclang_numpy.estimators.ccp.support import Reliance, with_thin_cells

_STILL = 1e-4  # of the variance that the information implies
_ALONG = 0.1  # the share of an entry that must lie in some directions, for it to lie along them


@dataclass(frozen=True, eq=False)
class SecondStep:
    """The second step's equations, one for each free entry. Those of the first step are ignored."""

    scores: Scores
    jacobian: Floats  # minus the equations' derivatives: (free entry, free entry)
    information: Floats  # for telling which entries the data decide
    reliance: Reliance | None = None  # if the first stage's error moves them to first order
    simulation_variance: Floats | None = None  # what simulated values add to their variance


def bare_estimate(
    data: CcpData,
    first: FirstStage,
    optimum: Optimum,
    default_se: str,
    details: Mapping[str, Any],
    notes: Sequence[str] = (),
    warnings: Sequence[Diagnostic] = (),
    observations: float | None = None,
) -> Estimate:
    """Return an estimate with no covariance yet. By default all the choices count as observed."""
    opening = [f"Choice probabilities are first estimated by {first.text}."]
    if data.regression:
        opening.append(data.regression.note)
        details = {**details, "selection": data.regression.correction}
    details = {"pseudo": True, "first_stage": first.details, **details}
    count = data.sample.observations if observations is None else whole_if_possible(observations)
    return Estimate(
        optimum,
        observations=count,
        se=data.task.options.se or default_se,
        warnings=(*data.sample.warnings, *warnings),
        details={**details, "notes": [*opening, *notes]},
    )


def warned(estimate: Estimate, *warnings: Diagnostic) -> Estimate:
    return replace(estimate, warnings=(*estimate.warnings, *warnings))


def first_step_equations(data: CcpData, theta: Floats, by_hessian: bool) -> ScoreBlock:
    """Return the scores of the moves and outcomes, and the equations of any regression."""
    free = data.task.free
    likelihood = Likelihood(data.sample, None, separate=True)
    scores = likelihood.contributions(theta, free, 1).scores
    information = row_outer(scores, data.sample.panel, len(free))
    jacobian = -likelihood.hessian(theta, free) if by_hessian else information
    if data.regression:
        regression = data.regression.equations(theta)
        scores = [*scores, *regression.scores]
        jacobian = jacobian + regression.jacobian
        information = information + regression.information
    return ScoreBlock(~np.isin(free, data.second_step), jacobian, information, scores)


def with_errors(
    data: CcpData, estimate: Estimate, objective: Objective, second: SecondStep
) -> Estimate:
    """Stack both steps' equations, as in Murphy and Topel (1985), and add the covariance."""
    panel = data.sample.panel
    free = data.task.free
    kind = estimate.se
    first = first_step_equations(data, estimate.optimum.theta, by_hessian=kind != "opg")
    in_second_step = ~first.entries
    blocks = [first, ScoreBlock(in_second_step, second.jacobian, second.information, second.scores)]
    equations = EstimatingEquations(blocks, float(estimate.observations))
    if not equations.finite:
        message = "the derivatives are not finite at the estimate, so there are no standard errors"
        return warned(estimate, Diagnostic("derivatives-not-finite", message))

    by_row = equations.variance_by_row(panel)
    variance = equations.variance_by_agent(panel) if kind == "cluster" else by_row
    if kind == "opg" and not data.regression:  # by the model, moves and choices are uncorrelated
        variance = equations.within_steps(variance)
    if second.simulation_variance is not None:
        within = np.outer(in_second_step, in_second_step)
        variance = variance + np.where(within, second.simulation_variance, 0.0)

    probe = _AllSteps(data, objective)
    clusters = panel.clusters if kind == "cluster" else None
    space = data.task.problem.space
    inference = sandwich(equations, variance, space, free, estimate.optimum, probe, clusters)
    if second.reliance:
        inference = with_thin_cells(data, second.reliance, inference)
    dictated = _dictated(inference, equations.jacobian, by_row) & in_second_step
    if dictated.any():
        names = [space.names[k] for k in free[dictated]]
        message = (
            f"{listing(names, 30)} {'are' if len(names) > 1 else 'is'} not identified with this "
            "first stage: its form decides the value whatever the data, so there is no standard "
            "error, and other estimates may be biased. Raise `--degree`, lower `--bandwidth`, or "
            "use `npl`"
        )
        inference = inference.withheld(Diagnostic("not-identified", message, names), dictated)
    return inference.added_to(estimate)


class _AllSteps:
    """The sum of every step's objective, for probing a direction."""

    def __init__(self, data: CcpData, second: Objective) -> None:
        first = Likelihood(data.sample, None, separate=True)
        self.objectives = [first, data.regression, second] if data.regression else [first, second]

    def value(self, theta: Floats) -> float:
        return sum(objective.value(theta) for objective in self.objectives)

    def slopes(self, theta: Floats, free: Ints, second: bool) -> Derivatives:
        return self.objectives[-1].slopes(theta, free, second)


def _dictated(inference: Inference, jacobian: Floats, variance: Floats) -> Bools:
    """Mark the entries that lie along a direction in which no row moves the estimate.

    In directions of unit information, an estimate's variance should be about 1 or more.
    """
    directions = inference.identification.informed  # (free entry, direction)
    influence = np.linalg.pinv(directions.T @ jacobian @ directions) @ directions.T
    variances, axes = np.linalg.eigh(influence @ variance @ influence.T)
    shares = (directions @ axes) ** 2
    still = shares @ (variances < _STILL) > _ALONG * shares.sum(axis=1)
    return np.asarray(still & ~inference.identification.undecided)
