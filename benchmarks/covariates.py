"""Bias and coverage with continuous traits, dummies, a state off its grid and a random coefficient.

Run `python benchmarks/covariates.py [--reps R] [--people N] [--points K]`. The panels come from the
solver in `tests/support/participation.py`, which makes no use of ddclang. It prints a Markdown
table, and fails unless every 95% interval covers between 90% and 99% of the time.
"""

import argparse
import os
import sys
import time
from collections import Counter
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import ddclang

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parent / "tests"))
from support import participation as by_hand  # noqa: E402

LEAST, MOST = 0.90, 0.99


def fit_one(seed, people, points):
    model = ddclang.load(HERE / "models" / "participation.ddc")
    assert model.parameters == by_hand.TRUTH
    fit = model.set(by_hand.START, points=points).estimate(by_hand.simulate(people, seed))
    frame = fit.to_frame().loc[list(by_hand.TRUTH)].astype(float)
    return fit.converged, frame["estimate"], frame["std_error"], fit.diagnostics


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=200)
    parser.add_argument("--people", type=int, default=1000)
    parser.add_argument("--points", type=int, default=21)
    given = parser.parse_args()

    began = time.perf_counter()
    fits = []
    os.environ["OMP_NUM_THREADS"] = "1"  # for the workers, which fill the cores already
    work = partial(fit_one, people=given.people, points=given.points)
    with get_context("spawn").Pool() as pool:
        for fit in pool.imap(work, range(given.reps)):
            fits.append(fit)
            print(f"\r{len(fits)} of {given.reps}", end="", file=sys.stderr, flush=True)
    print(file=sys.stderr)
    converged, estimates, errors = (np.array([fit[k] for fit in fits]) for k in range(3))
    misses = estimates - list(by_hand.TRUTH.values())
    # A fit that did not converge, or has no standard error, counts as a miss.
    coverage = np.mean(converged[:, None] & (np.abs(misses) <= 1.96 * errors), axis=0)

    print("| Parameter | True | Bias | Spread | Mean std. error | Coverage |")
    print("| --- | --- | --- | --- | --- | --- |")
    for k, (name, true) in enumerate(by_hand.TRUTH.items()):
        print(
            f"| `{name}` | {true:g} | {misses[:, k].mean():.4f} | {misses[:, k].std(ddof=1):.4f} | "
            f"{np.nanmean(errors[:, k]):.4f} | {coverage[k]:.1%} |"
        )
    print(
        f"\n{converged.sum()} of {given.reps} fits of {given.people:,} people converged, on "
        f"{given.points} points, in {time.perf_counter() - began:.0f} s. Coverage is from "
        f"{coverage.min():.1%} to {coverage.max():.1%}."
    )
    warned = Counter(code for *_, found in fits for code in {each.code for each in found})
    for code, count in warned.most_common():
        print(f"{count} of them warned of `{code}`.")
    if coverage.min() < LEAST or coverage.max() > MOST:
        sys.exit(f"The target is from {LEAST:.0%} to {MOST:.0%}.")


if __name__ == "__main__":
    main()
