"""Recover Pakes's parameters from the drop-out counts of three cohorts with different fees."""

from __future__ import annotations

from typing import Any

import ddclang

COHORTS = """
trait country in {cheap, usual, dear}
const level[country] = [0.3, 1, 5]
"""
START = {
    "mu": 4,
    "sigma_r": 1.2,
    "sigma": 4000,
    "gamma": 6000,
    "phi": 0.6,
    "delta": 0.8,
    "theta": 0.05,
}


def dropouts(panel: Any) -> Any:
    """Return one patent for each cohort and age of lapse, weighed by how many there were."""
    ends = panel.groupby("id").last().reset_index()
    counts = ends.groupby(["country", "t", "renew"]).id.agg(id="first", patents="size")
    return panel.merge(counts, on="id")


def main() -> None:
    text = ddclang.load("pakes1986").text.replace("fee_level * (", "level[country] * (")
    model = ddclang.parse(text + COHORTS)
    counts = dropouts(model.simulate(90_000, seed=1))
    fits = model.set(START).compare(counts, ["nfxp", "sml"], weights="patents")
    print(fits.summary())
    for fit in fits:
        misses = [
            abs(fit.estimates[k] - x) / fit.std_errors[k] for k, x in model.parameters.items()
        ]
        print(f"{fit.method}: at most {max(misses):.1f} standard errors from the truth")


if __name__ == "__main__":
    main()
