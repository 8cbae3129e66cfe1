"""Standard errors from panels of agents, or of whole markets, drawn with replacement."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddclang.analysis.fit_once import Found, as_run, attempt, fit_once
from ddclang.analysis.runner import Runner, stream
from ddclang.data.panel import Panel
from ddclang.data.product_data import OCCASION
from ddclang.estimation.resampling import halves, subsample
from ddclang.kinds import ModelKind
from ddclang.options import FitOptions
from ddclang.registry import Method
from ddclang.results.result import plain
from ddclang.results.run import Run, reasons
from ddclang.runtime import clock
from ddclang.typing import Floats

_STREAM = 1


@dataclass(frozen=True)
class _Replication:
    model: ModelKind
    panel: Panel
    method: Method
    options: FitOptions
    like: Floats

    def __call__(self, number: int) -> dict[str, Any]:
        generator = stream(self.options.seed, _STREAM, number)
        draw = subsample if self.method.subsamples else self.model.resample
        panel = draw(self.panel, generator)
        options = replace(self.options, seed=int(generator.integers(2**32)))
        return attempt(lambda: fit_once(self.model, panel, self.method, options, self.like))


def bootstrap(model: ModelKind, found: Found, method: Method, reps: int, runner: Runner) -> Found:
    """Return the fit with the covariance of `reps` replications, each started at its estimates."""
    task = found.task
    estimate = found.estimate
    began = clock.now()
    if not estimate.optimum.converged:
        warnings = (*estimate.warnings, "the fit did not converge, so it was not bootstrapped")
        return replace(
            found, estimate=replace(estimate, covariance=None, se="none", warnings=warnings)
        )
    start = model.set(task.problem.space.unpack(estimate.optimum.theta))
    job = _Replication(start, task.panel, method, task.options, estimate.optimum.theta)
    decided = ~np.isnan(found.run().point)
    runs = [as_run(result) for result in runner.map(job, reps, f"bootstrap-{method.name}")]
    runs = [
        Run([*run.warnings, "an estimate is not finite"][0].partition(":")[0])
        if run.converged and np.isnan(run.point[decided]).any()
        else run
        for run in runs
    ]
    draws = np.array([run.point[task.free] for run in runs if run.converged])
    covariance = np.full((len(task.free),) * 2, np.nan)
    if len(draws) > 1:
        centred = draws - draws.mean(axis=0)
        covariance = centred.T @ centred / (len(draws) - 1)
    # The bootstrap is no better than a formula for an entry that is undecided, or on its bound.
    none = (~decided | task.problem.space.on_bound(estimate.optimum.theta))[task.free]
    covariance[none], covariance[:, none] = np.nan, np.nan
    warnings = estimate.warnings
    if failed := reps - len(draws):
        warnings += (
            f"{failed:,} of {reps:,} bootstrap replications failed and were left out, so the "
            f"standard errors may be too small: {reasons(runs)}",
        )
    if task.panel.shelf and OCCASION in task.panel.codes:
        warnings += (
            "the bootstrap draws households and keeps the products' attributes, so it leaves out "
            "the error in the beliefs about those. `--se cluster` includes it",
        )
    note = f"The bootstrap used {len(draws):,} replications."
    notes = [n for n in estimate.details.get("notes", ()) if not n.startswith("Standard errors")]
    over = "agents" if task.panel.market is None else "markets"
    if method.subsamples and halves(task.panel):
        over = f"halves of the {halves(task.panel)}"
    details = {
        **estimate.details,
        "bootstrap": plain({"reps": reps, "failed": failed, "over": over}),
        "notes": [*notes, note],
    }
    estimate = replace(
        estimate, covariance=covariance, se="bootstrap", warnings=warnings, details=details
    )
    return replace(found, estimate=estimate, seconds=found.seconds + clock.now() - began)
