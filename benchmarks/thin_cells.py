"""Whether fits that rest on rare choices say so, and how often their 95% intervals hold the truth.

Run `python benchmarks/thin_cells.py [--reps R] [--cases bus,machine]`. It prints a Markdown table.
Each rate of coverage is that of the parameter with the lowest.
"""

import argparse

import numpy as np
from intervals import ZOO, covers, flat

import ddclang
from ddclang.diagnostics import with_codes
from ddclang.results.run import BIASED

ONE_AGENT = ("finite-dependence", "min-distance")
GAMES = ("ccp", "pob")
# Each case has a model, values to set, the size of its panels, and its methods.
CASES = {
    "bus": ("rust1987", {}, {"agents": 104, "periods": 80}, (*ONE_AGENT, "ccp", "nfxp")),
    "bus-large": ("rust1987", {}, {"agents": 400, "periods": 120}, ONE_AGENT),
    "bus-cheap": ("rust1987", {"RC": 5}, {"agents": 104, "periods": 80}, ONE_AGENT),
    "machine": (ZOO / "machine.ddc", {}, {"agents": 1000, "periods": 10}, ONE_AGENT),
    "machine-dear": (ZOO / "machine.ddc", {"cost": 7}, {"agents": 300, "periods": 10}, ONE_AGENT),
    "entry": ("aguirregabiria_mira2007", {}, {"agents": 400, "periods": 2}, GAMES),
    "scott": ("scott_land_use", {}, {"agents": 300, "periods": 200}, ("eccp",)),
    "scott-small": ("scott_land_use", {}, {"agents": 40, "periods": 200}, ("eccp",)),
}


def lowest(hits):
    return f"{np.mean(hits, axis=0).min():.0%}" if len(hits) >= 20 else ""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=200)
    parser.add_argument("--cases", default=",".join(CASES))
    given = parser.parse_args()
    print("| Model | Agents × periods | Method | Warned | Covered if warned | Covered if not |")
    print("| --- | --- | --- | --- | --- | --- |")
    for case in given.cases.split(","):
        path, values, size, methods = CASES[case]
        model = ddclang.load(path).set(values)
        truth = flat(model.parameters)
        frames = [model.simulate(seed=seed, **size) for seed in range(given.reps)]
        changes = "".join(f", {name} = {value}" for name, value in values.items())
        for method in methods:
            fits = [model.estimate(frame, method) for frame in frames]
            hits = np.array([covers(fit, truth) for fit in fits])
            warned = np.array([bool(with_codes(fit.warnings, *BIASED)) for fit in fits])
            print(
                f"| `{model.name}`{changes} | {size['agents']:,} × {size['periods']} | {method} | "
                f"{warned.mean():.0%} | {lowest(hits[warned])} | {lowest(hits[~warned])} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
