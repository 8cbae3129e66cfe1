"""Keane and Wolpin's careers, at full size."""

from __future__ import annotations

import numpy as np
from baselines import careers_numba as by_hand
from scipy.stats import chi2
from timing import race, report

import ddclang


def _race(name: str, places: list[dict], rival, right: list[float], close: float, most: float):
    model = ddclang.load(name)
    rivals = {"ours": lambda: model.solve(places).to_frame()["value"].to_numpy(), "theirs": rival}
    seconds, answers = race(rivals, rounds=3)
    for who, values in answers.items():
        print(f"  {who}: off by up to {np.abs(values / np.array(right) - 1).max():.3%}")
    np.testing.assert_allclose(answers["ours"], right, rtol=close)
    report("solve", seconds["ours"], seconds["theirs"], most)


def solve_1994() -> None:
    """Keane and Wolpin (1994), against a hand-written Numba loop"""
    start = {"t": 1, "xa": 0, "xb": 0, "s": 10, "enrolled": 1}

    def rival() -> float:
        return by_hand.values_1994()[0, 0, 0, 0, 1]

    _race("keane_wolpin1994", [start], rival, [358_446], 5e-4, 3)


def solve_1997() -> None:
    """Keane and Wolpin (1997), against a hand-written Numba loop"""
    start = {"t": 1, "ten": 1, "s": 10, "xw": 0, "xb": 0, "xm": 0}
    places = [{**start, "k": k} for k in range(1, 5)]
    right = [215_990, 146_330, 102_245, 190_940]
    _race("keane_wolpin1997", places, by_hand.values_1997, right, 1e-3, 5)


def fit_1994() -> None:
    """All 20 parameters of the 1994 model, from 1,000 lives that the hand-written loop simulates"""
    truth = by_hand.DATA_SET_ONE
    away = {"a0": 9.15, "b0": 8.55, "reentry": 3000, "home0": 17_000, "sd_a": 0.25, "sd_edu": 2000}
    fit = ddclang.load("keane_wolpin1994").set(away).estimate(by_hand.panel_1994(1000, seed=1))
    print(fit)
    gap = np.array([fit.estimates[name] - truth[name] for name in fit.names])
    wald = gap @ np.linalg.solve(fit.covariance, gap)
    print(f"  Wald's test of the true values: {wald:.1f} on {len(gap)} degrees of freedom")
    assert fit.converged and wald < chi2.ppf(0.999, len(gap))
