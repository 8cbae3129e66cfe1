"""Standard errors from panels of agents, or of whole markets, drawn with replacement."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddclang.analysis.fit_once import Found, as_run, attempt, fit_once
from ddclang.analysis.runner import Runner, stream
from ddclang.data.panel import Panel
from ddclang.data.product_data import OCCASION
from ddclang.diagnostics import Diagnostic
from ddclang.estimation.resampling import halves, subsample
from ddclang.kinds import ModelKind
from ddclang.options import FitOptions
from ddclang.registry import Method
from ddclang.results.result import plain
from ddclang.results.run import Run, reasons
from ddclang.runtime import clock
from ddclang.typing import Bools, Floats

_STREAM = 1  # of random numbers


@dataclass(frozen=True)
class _Resampled:
    """The fit to each numbered panel that is drawn from the data."""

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
    theta = estimate.optimum.theta
    began = clock.now()
    if not estimate.optimum.converged:
        skipped = Diagnostic(
            "not-converged", "the fit did not converge, so it was not bootstrapped"
        )
        warnings = (*estimate.warnings, skipped)
        return replace(
            found, estimate=replace(estimate, covariance=None, se="none", warnings=warnings)
        )
    job = _Resampled(model.at(theta), task.panel, method, task.options, theta)
    decided = ~np.isnan(found.run().point)
    results = runner.map(job, reps, f"bootstrap-{method.name}")
    runs = [_failed_unless_finite(as_run(result), decided) for result in results]
    draws = np.array([run.point[task.free] for run in runs if run.converged])
    covariance = _sample_covariance(draws, len(task.free))
    # The bootstrap is no better than a formula for an entry that is undecided, or on its bound.
    without_error = (~decided | task.problem.space.on_bound(theta))[task.free]
    covariance[without_error] = np.nan
    covariance[:, without_error] = np.nan
    facts = {"reps": reps, "failed": reps - len(draws), "over": _drawn(task.panel, method)}
    note = f"The bootstrap used {len(draws):,} replications."
    estimate = replace(
        estimate,
        covariance=covariance,
        se="bootstrap",
        warnings=(*estimate.warnings, *_doubts(runs, task.panel)),
        details={
            **estimate.details,
            "bootstrap": plain(facts),
            "notes": [*estimate.details.get("notes", ()), note],
        },
        error_notes=(),
    )
    return replace(found, estimate=estimate, seconds=found.seconds + clock.now() - began)


def _sample_covariance(draws: Floats, size: int) -> Floats:
    """Return Σ (θ_b - θ̄)(θ_b - θ̄)' / (B - 1), from estimates by (replication b, free entry)."""
    if len(draws) < 2:
        return np.full((size, size), np.nan)
    centred = draws - draws.mean(axis=0)
    return np.asarray(centred.T @ centred / (len(draws) - 1))


def _failed_unless_finite(run: Run, decided: Bools) -> Run:
    """Count as failed a replication that leaves undecided an entry which the data decide."""
    if not run.converged or not np.isnan(run.point[decided]).any():
        return run
    return Run(
        Diagnostic.of(run.warnings[0]).headline if run.warnings else "an estimate is not finite"
    )


def _drawn(panel: Panel, method: Method) -> str:
    """Say what the replications drew."""
    if method.subsamples and halves(panel):
        return f"halves of the {halves(panel)}"
    if panel.cluster is not None:
        return "clusters"
    return "agents" if panel.market is None else "markets"


def _doubts(runs: Sequence[Run], panel: Panel) -> Iterator[Diagnostic]:
    failed = sum(not run.converged for run in runs)
    if failed:
        yield Diagnostic(
            "failed-runs",
            f"{failed:,} of {len(runs):,} bootstrap replications failed and were left out, so the "
            f"standard errors may be too small: {reasons(runs)}",
        )
    if panel.product_data and OCCASION in panel.codes:
        yield Diagnostic(
            "taken-as-known",
            "the bootstrap draws households and keeps the products' attributes, so it leaves out "
            "the error in the beliefs about those. `--se cluster` includes it",
        )
