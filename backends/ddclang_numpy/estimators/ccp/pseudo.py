"""A single agent's pseudo-likelihood estimators: `ccp`, `npl` and `finite-dependence`."""

from __future__ import annotations

from dataclasses import replace

from ddclang.estimation.maximum_likelihood import Likelihood
from ddclang.estimation.task import Estimate, Task
from ddclang_numpy.estimators.ccp.agent import (
    agent_estimate,
    coverage_warnings,
    first_stages,
    solved_notes,
)
from ddclang_numpy.estimators.ccp.dependence import OnePeriodAhead
from ddclang_numpy.estimators.ccp.first_stage import FirstStage
from ddclang_numpy.estimators.ccp.hotz_miller import AgentValuation
from ddclang_numpy.estimators.ccp.inference import warned, with_errors
from ddclang_numpy.estimators.ccp.npl import PseudoLikelihoodStep, iterate_npl
from ddclang_numpy.estimators.ccp.npl_variance import npl_equations
from ddclang_numpy.estimators.ccp.valuation import PseudoLikelihood, pseudo_loglik_note


def ccp(task: Task) -> Estimate:
    return _in_steps(task, 1)


def npl(task: Task) -> Estimate:
    return _in_steps(task, task.options.steps)


def finite_dependence(task: Task) -> Estimate:
    data, first = first_stages(task)
    valuation = OnePeriodAhead(data, first.logs)
    renewal = valuation.renewal
    optimum = data.search(PseudoLikelihood(valuation).objective)
    details = {"action": renewal.text}
    estimate = agent_estimate(valuation, first, optimum, "opg", [renewal.sentence], details)
    return _with_errors(valuation, first, _with_pseudo_loglik(valuation, estimate), steps=1)


def _in_steps(task: Task, asked: int | None) -> Estimate:
    data, first = first_stages(task)
    step = PseudoLikelihoodStep(AgentValuation(data, first.logs), verified=True)
    optimum = step.maximize(data.first_step.theta)
    path = iterate_npl(step, optimum, asked, task.options.max_iterations)
    valuation = path.step.valuation
    assert isinstance(valuation, AgentValuation)
    optimum = path.judged("nfxp")
    details = {"steps": path.steps}
    estimate = agent_estimate(valuation, first, optimum, "opg", solved_notes(data), details)
    if path.settled and not data.regression:
        estimate = _as_likelihood(valuation, estimate)
    else:
        estimate = _with_pseudo_loglik(valuation, estimate)
        if path.steps == 1:
            estimate = warned(estimate, *coverage_warnings(valuation, optimum.theta))
    return _with_errors(valuation, first, estimate, path.steps)


def _as_likelihood(valuation: AgentValuation, estimate: Estimate) -> Estimate:
    """At the fixed point the probabilities solve the model, and the first stage is forgotten."""
    sample = valuation.data.sample
    theta = estimate.optimum.theta
    of_choices = PseudoLikelihood(valuation).choices_alone(theta)
    return replace(
        estimate,
        loglik=of_choices + Likelihood(sample, None, separate=True).value(theta),
        loglik_choices=of_choices,
        warnings=tuple(sample.warnings),
        details={**estimate.details, "pseudo": False},
    )


def _with_pseudo_loglik(valuation: AgentValuation, estimate: Estimate) -> Estimate:
    value = PseudoLikelihood(valuation).choices_alone(estimate.optimum.theta)
    notes = [*estimate.details["notes"], pseudo_loglik_note(value)]
    return replace(estimate, details={**estimate.details, "pseudo_loglik": value, "notes": notes})


def _with_errors(
    valuation: AgentValuation, first: FirstStage, estimate: Estimate, steps: int
) -> Estimate:
    data = valuation.data
    if not len(data.task.free):
        return estimate
    equations = npl_equations(valuation, first, estimate.optimum.theta, steps, estimate.se)
    return with_errors(data, estimate, PseudoLikelihood(valuation).objective, equations)
