"""The first stage: choice probabilities in every state, and how each observation moves them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddclang.estimation.likelihood.kernel import silverman
from ddclang.ir.families import special
from ddclang.results.run import BIASED
from ddclang.typing import Floats
from ddclang_numpy.estimators.ccp.data import CcpData
from ddclang_numpy.estimators.ccp.sieve import Sieve, best_sieve, sieve_of_degree

_EMPTY = 1e-3  # a count below this, in units of the lightest cell, is none
Smoother = Callable[[Floats], Floats]  # a symmetric linear map on tables


@dataclass(frozen=True, eq=False)
class FirstStage:
    """`influence` takes a table of slopes in `logs`, and returns an array by (alternative, site):
    what one more such choice in the data would add to Σ slope · logs.
    """

    logs: Floats
    influence: Callable[[Floats], Floats]
    text: str
    details: Mapping[str, Any]
    warnings: tuple[str, ...] = ()


def first_stage(setting: CcpData) -> FirstStage:
    stages = {"logit": logit_stage, "frequency": _frequency, "kernel": _kernel}
    return stages[setting.task.options.smoother](setting)


def logit_stage(setting: CcpData) -> FirstStage:
    degree = setting.task.options.degree
    sieve = best_sieve(setting) if degree is None else sieve_of_degree(setting, degree)
    strength = _strength(sieve) if degree is None else np.inf
    text = f"a logit of degree {sieve.degree}"
    details = {"kind": "logit", "degree": sieve.degree, "terms": len(sieve.design)}
    if strength == np.inf:
        return FirstStage(sieve.logs, sieve.influence, text, details)
    text += f", worth {strength:,.0f} choices in each state, and the state's own frequencies"
    blend = _blend(setting, sieve, strength, lambda table: table)
    return FirstStage(*blend, text, {**details, "strength": strength})


def _strength(sieve: Sieve) -> float:
    """Return how many choices the logit is worth in a state, by empirical Bayes.

    Each state's probabilities are Dirichlet around the logit's. Where the logit misses, the
    strength stays bounded as the data grow, so the frequencies take over: that makes the first
    stage consistent even when no polynomial within reach fits.
    """
    counts = sieve.counts
    total = sieve.counts.sum(axis=0)
    gammaln = special().gammaln
    taken = counts > 0
    chance = np.maximum(np.exp(sieve.at_sites[taken]), 1e-300)
    counts = counts[taken]

    def evidence(strength: float) -> float:
        cells = gammaln(strength * chance + counts) - gammaln(strength * chance)
        return float(cells.sum() - (gammaln(strength + total) - gammaln(strength)).sum())

    best = float(max(np.geomspace(1, 10 * total.max() + 10, 25), key=evidence))
    return best if evidence(best) > counts @ np.log(chance) + 2 else np.inf


def _frequency(setting: CcpData) -> FirstStage:
    blend, empty = _filled(setting, lambda table: table)
    warning = (
        f"some frequencies are zero, which is apt {BIASED}: in {empty:,} states the data never "
        "show some feasible action. Each got one more choice, split by the overall shares, and the "
        "standard errors do not allow for that. `--first-stage logit`, or `npl`, avoids this"
    )
    return FirstStage(*blend, "frequencies", {"kind": "frequency"}, (warning,) * bool(empty))


def _kernel(setting: CcpData) -> FirstStage:
    program = setting.problem.program
    counts = setting.counts
    grid = (*setting.shape[:2], *program.shape)
    axes = {**({0: program.clock} if program.clock else {}), **dict(enumerate(program.states, 2))}
    kernel = silverman(counts.reshape(grid), axes, counts.sum(), setting.task.options.bandwidth)
    blend, _ = _filled(setting, lambda table: kernel(table.reshape(grid)).reshape(setting.shape))
    return FirstStage(*blend, kernel.text, kernel.details)


Blend = tuple[Floats, Callable[[Floats], Floats]]


def _filled(setting: CcpData, smooth: Smoother) -> tuple[Blend, int]:
    """Return smoothed frequencies, with one more choice in each state that has an empty cell."""
    unit = min(1.0, float(setting.sample.choices.cells.counts.min()))
    unseen = setting.allowed & (smooth(setting.counts) < _EMPTY * unit)
    empty = np.asarray(unseen.any(axis=1, keepdims=True))
    blend = _blend(setting, sieve_of_degree(setting, 0), unit * empty, smooth)
    undecided = empty[:, 0] & (setting.allowed.sum(axis=1) > 1)
    return blend, int(undecided[setting.seen].sum())


def _blend(setting: CcpData, prior: Sieve, strength: Any, smooth: Smoother) -> Blend:
    """Return the shares of the smoothed counts, after adding `strength` choices from `prior`."""
    allowed = setting.allowed
    added = strength * np.exp(prior.logs)
    counts = np.where(allowed, np.maximum(smooth(setting.counts) + added, 1e-300), 0.0)
    total = np.maximum(counts.sum(axis=1, keepdims=True), 1e-300)

    def influence(slope: Floats) -> Floats:
        on_counts = np.where(allowed, slope / counts - slope.sum(axis=1, keepdims=True) / total, 0)
        return setting.at_sites(smooth(on_counts)) + prior.influence(on_counts * added)

    return np.log(counts / total), influence
