"""How often each method's 95% interval holds the true value, over many simulated panels.

Run `python benchmarks/intervals.py [--reps R] [--cases machine,scott]`. It prints a Markdown table.
"""

import argparse
from pathlib import Path

import numpy as np

import ddclang

ZOO = Path(__file__).resolve().parent.parent / "tests" / "zoo"
LIKELIHOODS = {name: {"method": name} for name in ("nfxp", "ccp", "npl")}
OTHERS = {name: {"method": name} for name in ("finite-dependence", "min-distance", "gmm", "hmss")}
IV = {"method": "eccp", "instruments": "demand"}
# Each case has a model, values to set, the size of its panels, and its fits.
CASES = {
    "bus": ("rust1987", {}, {"agents": 200, "periods": 120}, LIKELIHOODS),
    "machine": (ZOO / "machine.ddc", {}, {"agents": 1000, "periods": 10}, LIKELIHOODS | OTHERS),
    "exporter": (ZOO / "exporter.ddc", {}, {"agents": 500, "periods": 10}, LIKELIHOODS),
    "search": (ZOO / "search.ddc", {}, {"agents": 2000, "periods": 20}, LIKELIHOODS),
    "scott": (
        "scott_land_use",
        {"feedback": 1},
        {"agents": 12_000, "periods": 12, "markets": 40},
        {"eccp, IV": IV, "eccp, IV, robust": {**IV, "se": "robust"}},
    ),
    "scott-long": (
        "scott_land_use",
        {},
        {"agents": 300, "periods": 200},
        {"eccp, OLS": {"method": "eccp"}},
    ),
}


def flat(values):
    return np.concatenate([np.ravel(np.array(x, dtype=float)) for x in values.values()])


def covers(fit, truth):
    """A fit that did not converge, or has no standard error, counts as a miss."""
    return fit.converged & (np.abs(flat(fit.estimates) - truth) <= 1.96 * flat(fit.std_errors))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=300)
    parser.add_argument("--cases", default=",".join(CASES))
    given = parser.parse_args()
    print("| Model | Agents × periods | Method | Converged | Lowest | Highest |")
    print("| --- | --- | --- | --- | --- | --- |")
    for case in given.cases.split(","):
        path, values, size, fits = CASES[case]
        model = ddclang.load(path).set(values)
        truth, hits, converged = flat(model.parameters), {name: [] for name in fits}, {}
        for seed in range(given.reps):
            frame = model.simulate(seed=seed, **size)
            for name, options in fits.items():
                fit = model.estimate(frame, seed=seed, **options)
                hits[name].append(covers(fit, truth))
                converged[name] = converged.get(name, 0) + fit.converged
        for name, found in hits.items():
            rates = np.mean(found, axis=0)
            print(
                f"| `{model.name}` | {size['agents']:,} × {size['periods']} | {name} | "
                f"{converged[name]} | {rates.min():.1%} | {rates.max():.1%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
