"""Arcidiacono and Miller's (2011) EM algorithm, with choice probabilities updated by the model.

Each round values the actions under the last choice probabilities, to first order in the parameters.
That leaves a static mixture, which EM fits. The probabilities then become those of an agent who
answers these values. At a fixed point they solve the model and the pseudo-likelihood has the
likelihood's gradient (Aguirregabiria and Mira 2002), so the estimate is maximum likelihood.
"""

from __future__ import annotations

import numpy as np

from ddclang.errors import ModelError
from ddclang.estimation.likelihood.contributions import Contributions
from ddclang.estimation.maximum_likelihood import Likelihood, maximum_likelihood
from ddclang.estimation.mixture.likelihood import Mixture
from ddclang.estimation.mixture.prior import Prior
from ddclang.estimation.task import Estimate, Task
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers
from ddclang.numerics.maximize import Optimum
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.ccp.data import CcpData
from ddclang_numpy.estimators.ccp.sieve import sieve_of_degree
from ddclang_numpy.estimators.ccp.valuation import Valuation
from ddclang_numpy.estimators.mixture.em import climb
from ddclang_numpy.estimators.mixture.likelihood import mixture_likelihood

_MOST_ROUNDS = 100
_SETTLED = 1e-7  # the largest change in the square root of a probability
_GAIN = 1e-9  # likewise, a round's gain in log-likelihood


class _Line:
    """A jet at `anchor` in the entries `free`, as a linear function of the parameters."""

    def __init__(self, jet: Numbers, anchor: Floats, free: Ints) -> None:
        self.anchor = anchor
        self.free = free
        self.jet = (Jet(0.0, np.zeros(len(free)), None, 1) + jet).full()

    def __call__(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Numbers:
        value = self.jet.value + self.jet.grad @ (theta - self.anchor)[self.free]
        return Jet(value, self.jet.grad, None, order) if order else value


class _Static:
    """The choices' likelihood, if each action's value is a given function of the parameters."""

    second_order = True

    def __init__(self, setting: CcpData, index: _Line | Valuation) -> None:
        self.setting = setting
        self.index = index if isinstance(index, _Line) else index.index

    def __call__(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Contributions:
        logs = self.setting.shocks.log_probability(self.index(theta, free, order))
        return Contributions([(self.setting.sample.choices.cells, self.setting.at_cells(logs))])

    def choice_logs(self, theta: Floats) -> Floats:
        return np.asarray(self(theta).parts[0][1])

    def warnings(self, theta: Floats) -> list[str]:
        return []


class _StaticPrior(Prior):
    """For agents who are first seen late, the prior needs the model solved: once in each round."""

    def __init__(self, prior: Prior, anchor: Floats, free: Ints) -> None:
        vars(self).update(vars(prior))
        self._line = _Line(prior.logs(anchor, free, 1), anchor, free)

    def logs(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Numbers:
        logs = self._line(theta, free, order)
        return logs - jets.logsumexp(logs, 1)[0]


def estimate(task: Task) -> Estimate:
    mixture = mixture_likelihood(task.sample)

    def search(objective: Likelihood, start: Floats, free: Ints, limit: int | None) -> Optimum:
        if not len(free):
            objective.require_finite(start)
            return Optimum(start, True, 0, "no parameter is free")
        return _iterate(task, mixture, objective.separate, start, free, limit or _MOST_ROUNDS)

    return maximum_likelihood(task, mixture, search)


def _iterate(
    task: Task, mixture: Mixture, separate: bool, theta: Floats, free: Ints, limit: int
) -> Optimum:
    setting = CcpData(task, mixture.complete)
    logs, _ = Valuation(setting, sieve_of_degree(setting, 0).logs).improved(theta)
    for count in range(1, limit + 1):
        valuation = Valuation(setting, logs)
        prior = mixture.prior
        static = mixture.using(
            _Static(setting, _Line(valuation.index(theta, free, 1), theta, free)),
            _StaticPrior(prior, theta, free) if prior.filtered else prior,
        )
        objective = Likelihood(task.sample, static, separate)
        objective.require_finite(theta)
        found = climb(objective, static, theta, free, None)
        gain = objective.value(found.theta) - objective.value(theta)
        pseudo = Likelihood(
            task.sample, mixture.using(_Static(setting, valuation), prior), separate
        )
        theta = _toward(pseudo, theta, found.theta, objective.value(theta))
        logs, change = valuation.improved(theta)
        evidence = f"after {count} rounds of EM the choice probabilities change by {change:.0e}"
        if change < _SETTLED and gain < _GAIN + 1e-13 * abs(objective.value(theta)):
            return Optimum(
                theta, found.converged, count, evidence if found.converged else found.message
            )
    return Optimum(theta, False, limit, f"{evidence}. Raise `--max-iterations`, or use `nfxp`")


def _toward(pseudo: Likelihood, theta: Floats, goal: Floats, value: float) -> Floats:
    """Go as far as the pseudo-likelihood gains, since values need not be linear."""
    for length in 0.5 ** np.arange(20):
        point = goal if length == 1 else theta + length * (goal - theta)
        try:
            if pseudo.value(point) > value - 1e-12 * (1 + abs(value)):
                return np.asarray(point)
        except ModelError:
            continue  # the model does not exist that far away
    return theta
