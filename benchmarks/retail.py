"""The six-regime model of Aguirregabiria (1999): bias and recovery over simulated panels.

Run `python benchmarks/retail.py [PANELS [CASE…]]`. Each panel has 534 brands over 29 months, and
each fit starts 40% away from the true values. A fit recovers the costs if a joint Wald test at
the 0.1% level accepts their true values and rejects the start.
"""

import sys

import numpy as np

import ddclang

COSTS = ("alpha", "eta_order", "eta_cut", "eta_rise", "sigma")
LAGS = [
    f"lag({name}, {lag})" if lag else name for name in ("b", "c", "stock") for lag in (0, 1, 2, 3)
]
PAPER = {"method": "gmm", "first_stage": "kernel", "instruments": LAGS}
CASES = {
    "default": {"method": "gmm"},
    "kernel-heckman": PAPER,
    "kernel-ahn-powell": {**PAPER, "selection": "ahn-powell"},
    "uncorrected": {"method": "gmm", "selection": "none", "fix": "selection"},
}


def accepts(fit, values):
    return fit.wald(*(f"{name} = {values[name]}" for name in COSTS)).p_value > 0.001


def study(case, panels):
    model = ddclang.load("aguirregabiria1999_discrete")
    truth = model.parameters
    start = model.set({name: 0.6 * np.array(value) for name, value in truth.items()})
    fits = [start.estimate(model.simulate(534, 29, seed), **CASES[case]) for seed in range(panels)]
    recovered = sum(
        fit.converged and accepts(fit, truth) and not accepts(fit, start.parameters) for fit in fits
    )
    seconds = np.median([fit.seconds for fit in fits])
    print(f"{case}: {recovered} of {panels} recover the costs, in {seconds:.0f} s each")
    for test in ("hansen", "goodness_of_fit"):
        print(f"  {test} rejects {sum(f.details[test]['p_value'] < 0.05 for f in fits)} at 5%")
    for name in COSTS:
        found = np.array([(fit.estimates[name], fit.std_errors[name]) for fit in fits])
        mean, error = found.mean(axis=0)
        print(
            f"  {name:10} true {truth[name]:6.1f}  mean {mean:6.1f}  "
            f"sd {found[:, 0].std(ddof=1):5.1f}  standard error {error:5.1f}",
            flush=True,
        )


if __name__ == "__main__":
    for name in sys.argv[2:] or CASES:
        study(name, int(sys.argv[1]) if len(sys.argv) > 1 else 10)
