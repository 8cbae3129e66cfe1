"""How often a fit with no option reaches the best likelihood, from starts that a user might type.

Run: python benchmarks/starts.py [--shuffle SEED] [METHOD…]. The models and their twelve starts are
in `tests/starts/`. With `--shuffle`, each model gets another panel, and its starts are mixed entry
by entry, so that the search meets cases on which it was never tried.
"""

import argparse
import json
import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

import ddclang

FOLDER = Path(__file__).resolve().parent.parent / "tests" / "starts"
SAME = 0.01  # in log-likelihood
OUTCOMES = (
    "Reached the best",
    "Said that it failed",
    "Missed, with a warning",
    "Missed in silence",
)


def shuffled(starts: list[dict[str, Any]], seed: int) -> list[dict[str, Any]]:
    generator = np.random.default_rng(seed)
    return [
        {name: starts[generator.integers(len(starts))][name] for name in start} for start in starts
    ]


def outcome(fit: ddclang.Fit, best: float) -> str:
    if not fit.converged:
        return OUTCOMES[1]
    if fit.loglik is not None and fit.loglik > best - SAME:
        return OUTCOMES[0]
    return OUTCOMES[2] if fit.warnings else OUTCOMES[3]


def main(methods: list[str], seed: int | None) -> None:
    print(f"| Model | Method | {' | '.join(OUTCOMES)} | Seconds for each |")
    print("| --- " * (3 + len(OUTCOMES)) + "|")
    for name, case in json.loads((FOLDER / "starts.json").read_text(encoding="utf-8")).items():
        model = ddclang.load(FOLDER / f"{name}.ddc")
        data = model.simulate(case["agents"], case["periods"], seed or case["seed"])
        starts = case["starts"] if seed is None else shuffled(case["starts"], seed)
        best = model.estimate(data).loglik  # from the true values
        for method in methods:
            began = time.process_time()
            counts = Counter(outcome(model.set(x).estimate(data, method), best) for x in starts)
            seconds = (time.process_time() - began) / len(starts)
            figures = " | ".join(str(counts[each]) for each in OUTCOMES)
            print(f"| `{name}` | `{method}` | {figures} | {seconds:.2f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=["nfxp", "mpec"])
    parser.add_argument("--shuffle", type=int)
    arguments = parser.parse_args()
    main(arguments.methods, arguments.shuffle)
