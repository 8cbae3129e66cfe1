"""`bbl` on simulated innovation games, started away from the truth.

With no arguments it fits one panel of eight firms. `3 20` fits 20 panels of three.
"""

from __future__ import annotations

import sys

import numpy as np
from scipy.stats import chi2

import ddclang

AWAY = {"t1": 1.0, "t2": 0.3, "t3": 1.0, "x1": 70.0, "x3": 15.0}


def main(firms: int = 8, panels: int = 1) -> None:
    model = ddclang.load("hashmi_van_biesebroeck2012").set(firms=firms)
    truth, estimates, errors, accepted = model.parameters, [], [], 0
    for seed in range(panels):
        fit = model.set(AWAY).estimate(model.simulate(200, 120, seed), method="bbl", seed=seed)
        tests = [fit.wald(*(f"{n} = {at[n]}" for n in ("x1", "x3"))) for at in (truth, AWAY)]
        true, away = (test.to_dict()["statistic"] for test in tests)
        accepted += true < chi2.isf(0.001, 2) < away
        estimates.append(list(fit.estimates.values()))
        errors.append(list(fit.std_errors.values()))
        print(f"panel {seed}: Wald {true:.2f} at the truth, {away:.0f} at the start", end=", ")
        print(f"{fit.seconds:.0f} s", *fit.warnings, flush=True)
    print(f"{'':4}{'truth':>10}{'mean':>10}{'sd':>10}{'mean se':>10}")
    columns = np.mean(estimates, 0), np.std(estimates, 0, ddof=panels > 1), np.mean(errors, 0)
    for name, *row in zip(truth, truth.values(), *columns, strict=True):
        print(f"{name:4}", *(f"{x:9.3f}" for x in row))
    print(f"At 0.1%, {accepted} of {panels} accept the true costs and reject the start")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
