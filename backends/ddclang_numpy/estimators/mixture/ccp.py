"""Arcidiacono and Miller's (2011) EM algorithm, with choice probabilities updated by the model.

It is NPL, as in `ccp/npl.py`, with the hidden type as one more state. With the types' prior π,

    Q(θ, P) = Σ_agents log Σ_types π(type) Π_t Ψ(a_t | x_t, type; θ, P)

Each round takes Ψ's indices to first order in θ. That leaves a static mixture, which EM fits. At a
fixed point P solves the model and Q has the likelihood's gradient (Aguirregabiria and Mira 2002),
so the estimate is maximum likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ddclang.errors import ModelError
from ddclang.estimation.maximum_likelihood import Likelihood, maximum_likelihood
from ddclang.estimation.mixture.likelihood import Mixture
from ddclang.estimation.mixture.prior import Prior
from ddclang.estimation.task import Estimate, Task
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers
from ddclang.numerics.maximize import Optimum
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.ccp.data import CcpData, require_room
from ddclang_numpy.estimators.ccp.hotz_miller import AgentValuation
from ddclang_numpy.estimators.ccp.npl import iterate_npl
from ddclang_numpy.estimators.ccp.sieve import sieve_of_degree
from ddclang_numpy.estimators.ccp.valuation import ChoicePolicy, PseudoLikelihood, Tangent
from ddclang_numpy.estimators.mixture.em import climb
from ddclang_numpy.estimators.mixture.likelihood import mixture_likelihood

_SETTLED = 1e-7  # the largest change in the square root of a probability
_GAIN = 1e-9  # likewise, a round's gain in log-likelihood,
_ROUNDING = 1e-13  # besides this share of the log-likelihood itself
_LOSS = 1e-12  # the share of it that a step may lose
_HALVINGS = 20  # of a step that loses more


class _StaticValuation(AgentValuation):
    """The indices of another valuation, to first order around `anchor` in the entries `free`."""

    def __init__(self, exact: AgentValuation, anchor: Floats, free: Ints) -> None:
        super().__init__(exact.data, exact.logs)
        self.second_order = True
        self._expansion = exact.tangent(anchor, free)

    def index(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Numbers:
        return self._expansion(theta, order)


class _StaticPrior(Prior):
    """For agents who are first seen late, the prior needs the model solved: once in each round."""

    def __init__(self, prior: Prior, anchor: Floats, free: Ints) -> None:
        vars(self).update(vars(prior))
        self._expansion = Tangent(prior.logs(anchor, free, 1), anchor, free)

    def logs(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Numbers:
        logs = self._expansion(theta, order)
        return logs - jets.logsumexp(logs, 1)[0]


@dataclass(eq=False)
class _EmRound:
    """An `NplStep` that maximizes by EM."""

    task: Task
    mixture: Mixture
    separate: bool  # whether the likelihood has the moves and outcomes too
    free: Ints
    valuation: AgentValuation
    still_gains: bool = True

    def maximize(self, start: Floats) -> Optimum:
        sample = self.task.sample
        prior = self.mixture.prior
        static = self.mixture.using(
            PseudoLikelihood(_StaticValuation(self.valuation, start, self.free)),
            _StaticPrior(prior, start, self.free) if prior.filtered else prior,
        )
        objective = Likelihood(sample, static, self.separate)
        objective.require_finite(start)
        found = climb(objective, static, start, self.free, None)
        before = objective.value(start)
        gain = objective.value(found.theta) - before
        self.still_gains = not gain < _GAIN + _ROUNDING * abs(before)
        exact = self.mixture.using(PseudoLikelihood(self.valuation), prior)
        theta = _toward(Likelihood(sample, exact, self.separate), start, found.theta, before)
        return Optimum(theta, found.converged, 1, found.message)

    def policies(self, theta: Floats) -> tuple[ChoicePolicy, ChoicePolicy]:
        return self.valuation.policy(theta), self.valuation.response(theta)

    def confirm(self, optimum: Optimum) -> tuple[Optimum, bool]:
        return optimum, not self.still_gains

    def following(self, held: ChoicePolicy, response: ChoicePolicy, theta: Floats) -> _EmRound:
        return replace(self, valuation=self.valuation.holding(response.values))


def estimate(task: Task) -> Estimate:
    require_room(task)
    mixture = mixture_likelihood(task.sample)

    def search(objective: Likelihood, start: Floats, free: Ints, limit: int | None) -> Optimum:
        if not len(free):
            objective.require_finite(start)
            return Optimum(start, True, 0, "no parameter is free")
        # The types are hidden, so the first stage is the answer to the overall shares.
        data = CcpData(task, mixture.complete)
        overall = AgentValuation(data, sieve_of_degree(data, 0).logs)
        valuation = overall.holding(overall.response(start).values)
        step = _EmRound(task, mixture, objective.separate, free, valuation)
        path = iterate_npl(step, step.maximize(start), None, limit, _SETTLED)
        return path.judged("nfxp", "rounds of EM")

    return maximum_likelihood(task, mixture, search)


def _toward(pseudo: Likelihood, theta: Floats, goal: Floats, value: float) -> Floats:
    """Go as far as the pseudo-likelihood gains, since values need not be linear."""
    for length in 0.5 ** np.arange(_HALVINGS):
        point = goal if length == 1 else theta + length * (goal - theta)
        try:
            if pseudo.value(point) > value - _LOSS * (1 + abs(value)):
                return np.asarray(point)
        except ModelError:
            continue  # the model does not exist that far away
    return theta
