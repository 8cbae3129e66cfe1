"""Fit the bus model with 90 bins by econirl's NFXP: `PANEL OUT`. The second fit is timed."""

from __future__ import annotations

import sys
import time

import numpy as np
import pandas as pd
from econirl.datasets import rust_bus_reward_spec
from econirl.estimators import NFXP


def main(file: str, out: str) -> None:
    panel = pd.read_csv(file)
    counts = np.bincount(panel.step.dropna().astype(int))
    moves, states = np.zeros((90, 90)), np.arange(90)
    for step, count in enumerate(counts):
        moves[states, np.minimum(states + step, 89)] += count / counts.sum()
    panel = panel.dropna(subset="decision")
    panel["replaced"] = (panel.decision == "replace").astype(int)
    for _ in range(2):  # the first compiles
        began = time.perf_counter()
        fit = NFXP(90, discount=0.9999, utility=rust_bus_reward_spec(90)).fit(
            panel, state="mileage", action="replaced", id="id", transitions=moves
        )
        seconds = time.perf_counter() - began
    answer = [fit.params_["replacement_cost"], 1000 * fit.params_["operating_cost"]]
    np.savez(out, seconds=seconds, answer=answer)


if __name__ == "__main__":
    main(*sys.argv[1:])
