"""Recovery, coverage and elasticities for `hendel_nevo2006`, on 200 households over 104 weeks.

python benchmarks/storable.py [PANELS]
"""

import sys

import numpy as np
import pandas as pd
from scipy.stats import chi2

import ddclang

START = {"alpha": 0.5, "promo": 0, "xi": 0, "gamma": 3, "storage": 0.5}


def flat(values):
    return np.hstack(list(values.values()))


def own_price(model):
    frame = model.elasticities().to_frame()
    own = frame[frame.changed == frame.sales]
    table = own.pivot(index="changed", columns="horizon", values="elasticity")
    return table.assign(ratio=table["static"] / table["long run"])


def show_elasticities(tables):
    by_product = pd.concat(tables).groupby("changed")
    ratio = by_product["ratio"]
    table = by_product.mean().assign(
        least=ratio.min(), most=ratio.max(), overstated=ratio.agg(lambda x: (x > 1).sum())
    )
    print("\nOwn-price elasticities at the first five fits. The ratio is static / long run.")
    print(table.round(3).to_string())


def main(panels):
    truth = ddclang.load("hendel_nevo2006")
    start, true = truth.set(START), flat(truth.parameters)
    gaps, errors, seconds, elasticities = [], [], [], []
    print("seed  converged  p(truth)  p(start)  seconds")
    for seed in range(panels):
        data = truth.simulate(200, 104, seed)
        fit = start.estimate(data)
        theta, inverse = flat(fit.estimates), np.linalg.inv(fit.covariance)
        p = [
            chi2.sf(x @ inverse @ x, len(x)) for x in (theta - true, theta - flat(start.parameters))
        ]
        if seed < 5:
            elasticities.append(own_price(truth.with_estimates(fit)))
        print(
            f"{seed:4}  {fit.converged!s:9}  {p[0]:8.4f}  {p[1]:8.1e}  {fit.seconds:7.1f}",
            flush=True,
        )
        gaps.append(theta - true)
        errors.append(np.sqrt(np.diag(fit.covariance)))
        seconds.append(fit.seconds)
    gaps, errors = np.array(gaps), np.array(errors)
    print(f"\n{'':12}   truth    bias  spread  mean se  95% cover")
    for k, name in enumerate(fit.names):
        covered = np.mean(np.abs(gaps[:, k]) < 1.96 * errors[:, k])
        row = true[k], gaps[:, k].mean(), gaps[:, k].std(ddof=1), np.nanmean(errors[:, k]), covered
        print(f"{name:12}", *(f"{x:7.3f}" for x in row))
    print(f"\nmedian seconds: {np.median(seconds):.1f}")
    show_elasticities(elasticities)
    finer = ddclang.parse(truth.text.replace("grid(7)", "grid(11)")).with_estimates(fit)
    moved = np.abs(flat(finer.estimate(data).estimates) - theta) / errors[-1]
    print(
        f"11 points in place of 7 move the last panel's estimates by {moved.max():.3f} se at most"
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20)
