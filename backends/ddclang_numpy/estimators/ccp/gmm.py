"""`gmm` for a single agent. The moments are in `moments.py`."""

from __future__ import annotations

from dataclasses import replace

from ddclang.estimation.task import Estimate, Task
from ddclang_numpy.estimators.ccp.agent import (
    agent_estimate,
    coverage_warnings,
    first_stages,
    solved_notes,
)
from ddclang_numpy.estimators.ccp.data import whole_if_possible
from ddclang_numpy.estimators.ccp.hotz_miller import AgentValuation
from ddclang_numpy.estimators.ccp.inference import warned, with_errors
from ddclang_numpy.estimators.ccp.moments import ChoiceGmmFit, ChoiceMoments
from ddclang_numpy.estimators.ccp.valuation import PseudoLikelihood


def gmm(task: Task) -> Estimate:
    data, first = first_stages(task)
    valuation = AgentValuation(data, first.logs)
    # The moments flatten out far from their zero, so start where the pseudo-likelihood peaks.
    start = data.search(PseudoLikelihood(valuation).objective)
    moments = ChoiceMoments(valuation, first, start.theta)
    fit = ChoiceGmmFit.of(moments)
    theta = fit.optimum.theta
    notes = [fit.test.sentence, *solved_notes(data)]
    estimate = agent_estimate(
        valuation, first, fit.optimum, "robust", notes, fit.details, always_tested=True
    )
    estimate = replace(estimate, observations=whole_if_possible(moments.count))
    estimate = warned(estimate, *coverage_warnings(valuation, theta), *moments.warnings)
    if not len(task.free):
        return estimate
    equations = moments.equations(theta, fit.root)
    return with_errors(data, estimate, moments.objective(fit.root), equations)
