"""The first stage: choice probabilities in every state, and how each observation moves them.

Each kind has the form below, where n counts the choices, K smooths them over states, and Q is a
logit from `sieve.py` that is worth s choices in each state:

    P̂(a | x) = c(a, x) / Σ_b c(b, x),        c = K n + s Q

    kind        K           Q                   s
    logit       none        of the best degree  by empirical Bayes, or infinite so that P̂ = Q
    frequency   none        the overall shares  1 in a state with an empty cell, and otherwise 0
    kernel      Gaussian    the overall shares  likewise
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.estimation.likelihood.kernel import silverman
from ddclang.ir.families import special
from ddclang.typing import Floats
from ddclang_numpy.estimators.ccp.data import CcpData
from ddclang_numpy.estimators.ccp.sieve import Sieve, best_sieve, sieve_of_degree

EMPTY = 1e-3  # a smoothed count below this, in units of one choice, is none
_TINY = 1e-300
_STRENGTHS = 25  # that empirical Bayes tries
_CLEAR_GAIN = 2.0  # in the log marginal likelihood, for the frequencies to be let in
Smoother = Callable[[Floats], Floats]  # K: a symmetric linear map on tables


@dataclass(frozen=True, eq=False)
class FirstStage:
    """`logs` is the table of log P̂.

    `influence` takes a table of slopes in `logs`. It returns what one more choice in the data would
    add to Σ slope · logs, by (alternative, observed state).
    """

    logs: Floats
    influence: Callable[[Floats], Floats]
    text: str
    details: Mapping[str, Any]
    warnings: tuple[Diagnostic, ...] = ()


def first_stage(data: CcpData) -> FirstStage:
    stages = {"logit": logit_stage, "frequency": _frequency_stage, "kernel": _kernel_stage}
    return stages[data.task.options.smoother](data)


def logit_stage(data: CcpData) -> FirstStage:
    degree = data.task.options.degree
    sieve = best_sieve(data) if degree is None else sieve_of_degree(data, degree)
    strength = _strength(sieve) if degree is None else np.inf
    text = f"a logit of degree {sieve.degree}"
    details = {"kind": "logit", "degree": sieve.degree, "terms": len(sieve.design)}
    if strength == np.inf:
        return FirstStage(sieve.logs, sieve.influence, text, details)
    text += f", worth {strength:,.0f} choices in each state, and the state's own frequencies"
    blend = _Blend(data, sieve, strength, _unsmoothed)
    return FirstStage(blend.logs, blend.influence, text, {**details, "strength": strength})


def _strength(sieve: Sieve) -> float:
    """Return how many choices the logit is worth in a state, by empirical Bayes.

    Each state's probabilities are Dirichlet(s Q). The log marginal likelihood of the counts is

        Σ_{a, x} [log Γ(s Q + n) - log Γ(s Q)] - Σ_x [log Γ(s + n(x)) - log Γ(s)]

    Where the logit misses, the best s stays bounded as the data grow, so the frequencies take over:
    that makes the first stage consistent even when no polynomial within reach fits.
    """
    gammaln = special().gammaln
    visits = sieve.counts.sum(axis=0)
    taken = sieve.counts > 0
    counts = sieve.counts[taken]
    prior = np.maximum(np.exp(sieve.observed_logs[taken]), _TINY)

    def evidence(strength: float) -> float:
        cells = gammaln(strength * prior + counts) - gammaln(strength * prior)
        return float(cells.sum() - (gammaln(strength + visits) - gammaln(strength)).sum())

    best = float(max(np.geomspace(1, 10 * (visits.max() + 1), _STRENGTHS), key=evidence))
    logit_alone = counts @ np.log(prior)
    return best if evidence(best) > logit_alone + _CLEAR_GAIN else np.inf


def _frequency_stage(data: CcpData) -> FirstStage:
    blend, empty = _filled(data, _unsmoothed)
    message = (
        f"some frequencies are zero, which is apt to bias the estimates: in {empty:,} states the "
        "data never show some feasible action. Each got one more choice, split by the overall "
        "shares, and the standard errors do not allow for that. `--first-stage logit`, or `npl`, "
        "avoids this"
    )
    warnings = (Diagnostic("first-stage-bias", message),) if empty else ()
    return FirstStage(blend.logs, blend.influence, "frequencies", {"kind": "frequency"}, warnings)


def _kernel_stage(data: CcpData) -> FirstStage:
    program = data.problem.program
    grid = (*data.shape[:2], *program.shape)
    axes = {**({0: program.clock} if program.clock else {}), **dict(enumerate(program.states, 2))}
    bandwidth = data.task.options.bandwidth
    kernel = silverman(data.counts.reshape(grid), axes, data.counts.sum(), bandwidth)
    blend, _ = _filled(data, lambda table: kernel(table.reshape(grid)).reshape(data.shape))
    return FirstStage(blend.logs, blend.influence, kernel.text, kernel.details)


def _unsmoothed(table: Floats) -> Floats:
    return table


def _filled(data: CcpData, smooth: Smoother) -> tuple[_Blend, int]:
    """Add one choice in each state that has an empty cell, and count the states that need it."""
    unseen = data.allowed & (smooth(data.counts) < EMPTY * data.one_choice)
    empty = np.asarray(unseen.any(axis=1, keepdims=True))
    blend = _Blend(data, sieve_of_degree(data, 0), np.where(empty, data.one_choice, 0.0), smooth)
    undecided = empty[:, 0] & (data.allowed.sum(axis=1) > 1)
    return blend, int(undecided[data.seen].sum())


class _Blend:
    """P̂ = c / Σ c, with c = K n + s Q."""

    def __init__(
        self, data: CcpData, prior: Sieve, strength: Floats | float, smooth: Smoother
    ) -> None:
        self.data = data
        self.prior = prior
        self.smooth = smooth
        self.added = strength * np.exp(prior.logs)  # s Q
        counts = np.maximum(smooth(data.counts) + self.added, _TINY)
        self.counts = np.where(data.allowed, counts, 0.0)  # c
        self.total = np.maximum(self.counts.sum(axis=1, keepdims=True), _TINY)
        self.logs = np.log(self.counts / self.total)

    def influence(self, on_logs: Floats) -> Floats:
        """A choice moves c through K n, and through the logit Q."""
        on_counts = on_logs / self.counts - on_logs.sum(axis=1, keepdims=True) / self.total
        on_counts = np.where(self.data.allowed, on_counts, 0.0)
        through_counts = self.data.at_observed(self.smooth(on_counts))
        return np.asarray(through_counts + self.prior.influence(on_counts * self.added))
