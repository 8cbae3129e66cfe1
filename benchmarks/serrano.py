"""Recover the parameters of `serrano2018` by `smm`, from the moments of a simulated panel.

python benchmarks/serrano.py [--agents N] [--points N] [--fix NAMES] [--seed S] [--exact]

With `--exact` the moments are the model's own values, with no sampling error.
"""

import argparse

import numpy as np
from scipy import stats

import ddclang

START = {
    **{"mu": 7.8, "sigma_r": 1.3, "delta": 0.8, "gamma_i": 0.94, "sigma_i": 0.6, "phi": 0.7},
    **{"tau": 4000, "sigma_e": 0.45, "gamma_e": 0.15, "epsilon": 0.01},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--agents", type=int, default=54_840)  # the paper's sample
    parser.add_argument("--points", type=int, default=120)
    parser.add_argument("--fix", default="sigma_i,phi,gamma_e")
    parser.add_argument("--exact", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    truth = ddclang.load("serrano2018").set(points=options.points)
    fix = [name for name in options.fix.split(",") if name]
    start = truth.set({name: value for name, value in START.items() if name not in fix})
    if options.exact:
        table = truth.counterfactual(scenario="baseline").to_frame()
        table = table[~table.statistic.str.startswith("worth")]
        fit = start.estimate(table, "smm", fix=fix, sample_agents=options.agents)
    else:
        fit = start.estimate(truth.simulate(options.agents, seed=options.seed), "smm", fix=fix)
    print(fit.summary())
    used = [k for k, name in enumerate(fit.names) if fit.std_errors[name]]
    for label, model in (("true values", truth), ("start", start)):
        gap = np.array([fit.estimates[n] - model.parameters[n] for n in fit.names])[used]
        wald = gap @ np.linalg.solve(fit.covariance[np.ix_(used, used)], gap)
        print(f"Wald test of the {label}: chi-squared({len(used)}) = {wald:,.1f}, ", end="")
        print(f"p = {stats.chi2.sf(wald, len(used)):.3g}")


if __name__ == "__main__":
    main()
