"""The first stage: choice probabilities in every state, and how each observation moves them.

Each kind has the form below, where n counts the choices, K smooths them over states, and Q is a
logit from `sieve.py` that is worth s choices in each state:

    P̂(a | x) = c(a, x) / Σ_b c(b, x),        c = K n + s Q

    kind        K           Q                   s
    logit       none        of the best degree  by empirical Bayes, or infinite so that P̂ = Q
    frequency   none        the overall shares  1 in a state with an empty cell, and otherwise 0
    kernel      Gaussian    the overall shares  likewise

Where a state is observed between the grid's points it has no frequencies of its own, so the logit
stands alone, and `frequency` counts each choice at the nearest point.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.errors import NeedsPoints, OptionError, listing
from ddclang.ir.families import special
from ddclang.typing import Bools, Floats
from ddclang_numpy.estimators.ccp.data import CcpData
from ddclang_numpy.estimators.ccp.sieve import Sieve, best_sieve, sieve_of_degree
from ddclang_numpy.estimators.ccp.smoothing import Frequencies, GaussianWeights

EMPTY = 1e-3  # a smoothed count below this, in units of one choice, is none
_TINY = 1e-300
_STRENGTHS = 25  # that empirical Bayes tries
_CLEAR_GAIN = 2.0  # in the log marginal likelihood, for the frequencies to be let in
_FEW_NEIGHBOURS = 5  # choices that a probability is counted from


@dataclass(frozen=True, eq=False)
class FirstStage:
    fit: Sieve | _Blend
    text: str
    details: Mapping[str, Any]
    warnings: tuple[Diagnostic, ...] = ()

    @property
    def logs(self) -> Floats:
        """The table of log P̂."""
        return self.fit.logs

    @property
    def observed_logs(self) -> Floats:
        """log P̂ by (alternative, observed state), at the values that the data give."""
        return self.fit.observed_logs

    def influence(self, on_logs: Floats, on_observed: Floats | None = None) -> Floats:
        """Return what one more choice would add to a sum, by (alternative, observed state).

        The sum is Σ `on_logs` · `logs` + Σ `on_observed` · `observed_logs`.
        """
        return self.fit.influence(on_logs, on_observed)


def first_stage(data: CcpData, fitted_to: bool = False) -> FirstStage:
    """Return P̂. An estimator that is `fitted_to` it, and not to the choices, keeps its bias."""
    smoother = data.task.options.smoother
    if smoother == "logit":
        return logit_stage(data, fitted_to)
    return _kernel_stage(data) if smoother == "kernel" else _frequency_stage(data)


def logit_stage(data: CcpData, fitted_to: bool = False) -> FirstStage:
    degree = data.task.options.degree
    # On a grid, the frequencies make up for what the logit misses.
    undersmoothed = fitted_to and data.between_points
    sieve = best_sieve(data, undersmoothed) if degree is None else sieve_of_degree(data, degree)
    strength = _strength(sieve) if degree is None and not data.rows else np.inf
    text = f"a logit of degree {sieve.degree}"
    details = {"kind": "logit", "degree": sieve.degree, "terms": len(sieve.design)}
    if strength == np.inf:
        return FirstStage(sieve, text, details)
    text += f", worth {strength:,.0f} choices in each state, and the state's own frequencies"
    smoother = Frequencies(data)
    blend = _Blend(sieve, smoother, data.counts, strength)
    return FirstStage(blend, text, {**details, "strength": strength})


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
    blend = _filled(Frequencies(data))
    undecided = blend.on_grid.empty[:, 0] & (data.allowed.sum(axis=1) > 1)
    empty = int(undecided[data.seen].sum())
    message = (
        f"some frequencies are zero, which is apt to bias the estimates: in {empty:,} states the "
        "data never show some feasible action. Each got one more choice, split by the overall "
        "shares, and the standard errors do not allow for that. `--first-stage logit`, or `npl`, "
        "avoids this"
    )
    warnings = [Diagnostic("first-stage-bias", message)] if empty else []
    if data.rows:
        names = [state.name for state in data.problem.program.continuous]
        message = (
            f"frequencies count each choice at the nearest point of {listing(names)}, which is apt "
            "to bias the estimates unless the grid is fine. `--first-stage logit`, or `npl`, "
            "avoids this"
        )
        warnings.append(Diagnostic("first-stage-bias", message, names))
    return FirstStage(blend, "frequencies", {"kind": "frequency"}, tuple(warnings))


def _kernel_stage(data: CcpData) -> FirstStage:
    smoother = GaussianWeights(data)
    return FirstStage(_filled(smoother), smoother.kernel.text, smoother.kernel.details)


def _filled(smoother: Frequencies) -> _Blend:
    """Add one choice in each state that has an empty cell."""
    data = smoother.data
    smoothed = smoother.on_grid(data.observed_counts)
    if data.problem.program.batch and data.between_points:
        _require_neighbours(data, smoothed)
    return _Blend(sieve_of_degree(data, 0), smoother, smoothed, None)


def _require_neighbours(data: CcpData, smoothed: Floats) -> None:
    """Refuse to count probabilities where most agents are alone with their traits."""
    near = data.at_observed(smoothed).sum(axis=0)
    alone = data.visits[near < _FEW_NEIGHBOURS * data.one_choice].sum() / data.visits.sum()
    if alone > 0.5:
        why = (
            f"{alone:.0%} of the choices have under {_FEW_NEIGHBOURS} with states and traits like "
            f"their own, which is too few for `--first-stage {data.task.options.smoother}`"
        )
        batch = data.problem.program.batch
        if batch and all(trait.domain.finite for trait in batch.values):
            raise NeedsPoints(f"{why}, unlike `--first-stage logit`")
        raise OptionError(f"{why}: use `--first-stage logit`")


class _Shares:
    """P̂ = c / Σ c in some states, with c = K n + s Q. Alternatives are the last axis but one.

    With no `strength`, s is one choice in a state that has an empty cell.
    """

    def __init__(
        self, smoothed: Floats, prior: Floats, allowed: Bools, strength: float | None, unit: float
    ) -> None:
        self.allowed = allowed
        unseen = allowed & (smoothed < EMPTY * unit)
        self.empty = np.asarray(unseen.any(axis=-2, keepdims=True))
        worth = np.where(self.empty, unit, 0.0) if strength is None else strength
        self.added = worth * np.exp(prior)  # s Q
        self.counts = np.where(allowed, np.maximum(smoothed + self.added, _TINY), 0.0)  # c
        self.total = np.maximum(self.counts.sum(axis=-2, keepdims=True), _TINY)
        self.logs = np.log(self.counts / self.total)

    def on_counts(self, on_logs: Floats) -> Floats:
        """Turn slopes in log P̂ into slopes in c."""
        slopes = on_logs / self.counts - on_logs.sum(axis=-2, keepdims=True) / self.total
        return np.where(self.allowed, slopes, 0.0)


class _Blend:
    """Those shares on the grid, where K n is `smoothed`, and in the observed states."""

    def __init__(
        self, prior: Sieve, smoother: Frequencies, smoothed: Floats, strength: float | None
    ) -> None:
        self.data = data = prior.data
        self.prior = prior
        self.smoother = smoother
        self.strength = strength
        self.on_grid = _Shares(smoothed, prior.logs, data.allowed, strength, data.one_choice)
        self.logs = self.on_grid.logs

    @cached_property
    def _at_rows(self) -> _Shares:
        data = self.data
        smoothed = self.smoother.at_rows(data.observed_counts)
        prior = self.prior.observed_logs
        return _Shares(smoothed, prior, data.observed_allowed, self.strength, data.one_choice)

    @cached_property
    def observed_logs(self) -> Floats:
        data = self.data
        return np.asarray(self._at_rows.logs if data.rows else data.at_observed(self.logs))

    def influence(self, on_logs: Floats, on_observed: Floats | None = None) -> Floats:
        """A choice moves c through K n, and through the logit Q."""
        at_rows: Floats | float = 0.0
        on_prior = None
        if on_observed is not None and self.data.rows:
            on_rows = self._at_rows.on_counts(on_observed)
            at_rows = self.smoother.at_rows(on_rows)
            on_prior = on_rows * self._at_rows.added
        elif on_observed is not None:
            on_logs = on_logs + self.data.as_table(on_observed)
        on_counts = self.on_grid.on_counts(on_logs)
        through_prior = self.prior.influence(on_counts * self.on_grid.added, on_prior)
        return np.asarray(self.smoother.from_grid(on_counts) + at_rows + through_prior)
