"""The pseudo-likelihood estimators: Hotz and Miller's, its iteration, and finite dependence."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ddclang.estimation.likelihood.contributions import Contributions
from ddclang.estimation.maximum_likelihood import Likelihood
from ddclang.estimation.task import Estimate, Task
from ddclang.numerics import jets
from ddclang.numerics.maximize import Optimum
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.ccp import inference
from ddclang_numpy.estimators.ccp.dependence import OnePeriodAhead
from ddclang_numpy.estimators.ccp.first_stage import FirstStage
from ddclang_numpy.estimators.ccp.stages import first_stages
from ddclang_numpy.estimators.ccp.support import Reliance
from ddclang_numpy.estimators.ccp.valuation import Valuation

_MOST_STEPS = 100
_SETTLED = 1e-8  # the largest change in the square root of a probability


class PseudoLikelihood:
    """The likelihood of the choices, if agents answer the values of a `Valuation`."""

    def __init__(self, valuation: Valuation) -> None:
        self.valuation = valuation
        self.second_order = valuation.second_order
        self.objective = Likelihood(valuation.setting.sample, self, separate=False)

    def __call__(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Contributions:
        setting = self.valuation.setting
        choices = setting.sample.choices
        logs = setting.shocks.log_probability(self.valuation.index(theta, free, order))
        used = self.valuation.used[choices.period]
        return Contributions([(choices.cells, jets.where(used, setting.at_cells(logs), 0.0))])

    def choices_alone(self, theta: Floats) -> float:
        return self(theta).value

    def warnings(self, theta: Floats) -> list[str]:
        return []

    def conditions(self, theta: Floats, first: FirstStage | None, se: str) -> inference.Conditions:
        valuation = self.valuation
        setting = self.valuation.setting
        free = setting.task.free
        cells = setting.sample.choices.cells
        logs = setting.shocks.log_probability(valuation.index(theta, free, 1)).full()
        used = valuation.used[setting.site_period]
        score = np.where(((logs.value > -np.inf) & used)[..., None], logs.grad, 0.0)
        # A change in the index moves the score by its covariance with the change in log P.
        weight = setting.at_sites(setting.counts).sum(axis=0) * np.exp(logs.value)
        pulls = -np.moveaxis(score, -1, 0) * weight * setting.shocks.steepness(logs.value)
        own = setting.at_cells(score)
        outer = (own.T * cells.counts) @ own
        reliance = None
        if first and not valuation.orthogonal:
            periods = list(valuation.periods(theta))[::-1]
            slopes = np.array([valuation.trace(theta, periods, pull).logs for pull in pulls])
            reliance = Reliance(first, slopes, sees_choices=True)
        return inference.Conditions(
            [(cells, own), *inference.first_stage_scores(valuation, first, theta, pulls)],
            outer,
            outer if se == "opg" else -self.objective.hessian(theta, free),
            reliance=reliance,
        )


def ccp(task: Task) -> Estimate:
    return _iterate(task, 1)


def npl(task: Task) -> Estimate:
    return _iterate(task, task.options.steps)


def finite_dependence(task: Task) -> Estimate:
    setting, first = first_stages(task)
    valuation = OnePeriodAhead(setting, first.logs)
    pseudo = PseudoLikelihood(valuation)
    renewal = valuation.renewal
    optimum = setting.search(pseudo.objective)
    details = {"action": renewal.text}
    estimate = inference.bare_estimate(
        valuation, first, optimum, "opg", [renewal.sentence], details
    )
    return _conclude(pseudo, first, _as_pseudo(pseudo, estimate))


def _iterate(task: Task, steps: int | None) -> Estimate:
    """Maximize, update the probabilities, and repeat: `steps` times, or until they settle."""
    setting, first = first_stages(task)
    logs = first.logs
    theta = setting.first.theta
    settled = False
    iterations = 0
    limit = steps or task.options.max_iterations or _MOST_STEPS
    tried: list[str] = []
    for step in range(1, limit + 1):
        pseudo = PseudoLikelihood(valuation := Valuation(setting, logs))
        optimum = setting.search(pseudo.objective, theta, verify=step in (1, steps))
        if step != steps:
            logs, change = valuation.improved(optimum.theta)
            if (settled := change < _SETTLED) and step > 1:
                optimum, settled = setting.confirmed(pseudo.objective, optimum)
        theta = optimum.theta
        iterations = iterations + optimum.iterations
        tried += optimum.notes
        if settled:
            break
    optimum = replace(optimum, iterations=iterations, notes=tuple(dict.fromkeys(tried)))
    if steps is None and optimum.converged:
        optimum = _verdict(optimum, settled, step, change)
    notes = inference.solved_note(setting)
    estimate = inference.bare_estimate(valuation, first, optimum, "opg", notes, {"steps": step})
    if (
        settled and not setting.regression
    ):  # the probabilities solve the model, so this is the likelihood itself
        choices = pseudo.choices_alone(theta)
        estimate = replace(
            estimate,
            loglik=choices + Likelihood(setting.sample, None, separate=True).value(theta),
            loglik_choices=choices,
            warnings=tuple(setting.sample.warnings),
            details={**estimate.details, "pseudo": False},
        )
    else:
        guessed = inference.coverage_warnings(valuation, theta) if step == 1 else ()
        estimate = _as_pseudo(pseudo, replace(estimate, warnings=(*estimate.warnings, *guessed)))
    # An update is a Newton step on the Bellman equation, which removes the first stage's error to
    # first order.
    return _conclude(pseudo, first if step == 1 else None, estimate)


def _verdict(optimum: Optimum, settled: bool, steps: int, change: float) -> Optimum:
    evidence = f"after {steps} steps the choice probabilities change by {change:.0e}"
    advice = "" if settled else ". Raise `--max-iterations`, or use `nfxp`"
    return replace(optimum, converged=settled, message=evidence + advice)


def _as_pseudo(pseudo: PseudoLikelihood, estimate: Estimate) -> Estimate:
    value = pseudo.choices_alone(estimate.optimum.theta)
    note = f"The pseudo log-likelihood of the choices is {value:,.3f}. It gives no AIC or LR test."
    notes = [*estimate.details["notes"], note]
    return replace(estimate, details={**estimate.details, "pseudo_loglik": value, "notes": notes})


def _conclude(pseudo: PseudoLikelihood, first: FirstStage | None, estimate: Estimate) -> Estimate:
    setting = pseudo.valuation.setting
    if not len(setting.task.free):
        return estimate
    conditions = pseudo.conditions(estimate.optimum.theta, first, estimate.se)
    return inference.with_errors(setting, estimate, pseudo.objective, conditions)
