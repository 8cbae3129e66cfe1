"""A panel of people who all differ: continuous traits, dummies and a random coefficient."""

from __future__ import annotations

import sys
import time
from typing import Any

import numpy as np
from timing import HERE, race, report, report_peak

import ddclang

sys.path.append(str(HERE.parent / "tests"))
from support import participation as by_hand

PEOPLE = 10_000
_SAME = 0.1  # standard errors: the two take different expectations on the same grid


def _fit(panel: Any) -> ddclang.Fit:
    model = ddclang.load(HERE / "models" / "participation.ddc").set(by_hand.START)
    fit = model.estimate(panel)
    assert fit.converged and fit.names == list(by_hand.START), fit.message
    return fit


def check_rival() -> None:
    """Compile it, and hold its value to the separate solver's and its gradient to differences."""
    from baselines.participation_numba import Likelihood

    panel = by_hand.simulate(120, seed=0)
    likelihood = Likelihood(panel)
    theta = np.array(list(by_hand.TRUTH.values()))
    value, gradient = likelihood(theta)
    np.testing.assert_allclose(value, sum(by_hand.log_likelihood(panel)), rtol=0, atol=1e-2)
    step = 1e-5
    shifts = step * np.eye(len(theta))
    rises = [likelihood(theta + shift)[0] - likelihood(theta - shift)[0] for shift in shifts]
    np.testing.assert_allclose(gradient, np.array(rises) / (2 * step), rtol=1e-6, atol=1e-6)


def against_numba(people: int = PEOPLE) -> None:
    """10,000 distinct people over 10 periods, against a hand-written Numba likelihood"""
    panel = by_hand.simulate(people, seed=1)
    _fit(panel)  # pays for imports and compilation, and shows our memory before the rival loads
    report_peak(2)

    from baselines.participation_numba import estimate

    check_rival()
    start = list(by_hand.START.values())
    # In a list the fit does not time itself, so reading the model and the panel counts too.
    rivals = {"ours": lambda: [_fit(panel)], "theirs": lambda: estimate(panel, start)}
    seconds, answers = race(rivals, rounds=3, warm=False)
    ours = answers["ours"][0].to_frame()
    theirs, loglik, evaluations = answers["theirs"]
    gap = np.max(np.abs(ours["estimate"] - theirs) / ours["std_error"])
    print(f"  the estimates differ by up to {gap:.3f} standard errors")
    print(f"  log-likelihoods: {answers['ours'][0].loglik:,.3f} and {loglik:,.3f}")
    print(f"  BFGS took {evaluations} evaluations")
    assert ours["std_error"].notna().all() and gap < _SAME
    report("fit", seconds["ours"], seconds["theirs"], 3)

    larger = by_hand.simulate(10 * people, seed=2)
    began = time.perf_counter()
    _fit(larger)
    report("ten times the people", time.perf_counter() - began, seconds["ours"], 12)
