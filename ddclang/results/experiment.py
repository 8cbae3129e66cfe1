"""How each method did on many panels from one set of true values."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.results.inference import critical
from ddclang.results.result import plain
from ddclang.results.run import UNDECIDED, Run, best_run, reasons
from ddclang.results.shapes import shaped
from ddclang.typing import Floats, Ints


def _mean(values: Floats, spent: int = 0) -> Floats:
    """Average each column's numbers, with `spent` fewer in the divisor."""
    divisor = np.count_nonzero(~np.isnan(values), axis=0) - spent
    return np.asarray(np.nansum(values, axis=0) / np.where(divisor > 0, divisor, np.nan))


def _best(runs: Sequence[Run]) -> Run | None:
    return None if (k := best_run(runs)) is None else runs[k]


@dataclass(frozen=True, eq=False)
class Performance:
    """One method's runs, by panel and start. A panel's estimate is its best converged run."""

    panels: Sequence[Sequence[Run]]
    reference: Sequence[Sequence[Run]]  # the first method's
    true: Floats
    untried: Ints  # the entries that this method does not estimate
    level: float

    @property
    def runs(self) -> list[Run]:
        return [run for runs in self.panels for run in runs]

    @cached_property
    def kept(self) -> list[Run]:
        return list(filter(None, map(_best, self.panels)))

    def _array(self, field: str) -> Floats:
        rows = [getattr(run, field) for run in self.kept]
        array = np.array(rows, dtype=float).reshape(len(rows), len(self.true))
        array[:, self.untried] = np.nan
        return array

    @property
    def estimates(self) -> Floats:
        return self._array("theta")

    @cached_property
    def counts(self) -> dict[str, Any]:
        runs = self.runs
        targets = map(_best, self.reference)
        return {
            "runs": len(runs),
            "converged": sum(run.converged for run in runs),
            "failed": sum(run.raised for run in runs),
            "same_estimates": sum(
                sum(map(target.agrees, own))
                for target, own in zip(targets, self.panels, strict=True)
                if target
            ),
            "mean_iterations": float(
                np.mean([r.iterations for r in runs if not r.raised] or np.nan)
            ),
            "mean_seconds": float(np.mean([r.seconds for r in runs if not r.raised] or np.nan)),
        }

    @cached_property
    def statistics(self) -> dict[str, Floats]:
        """For each entry, over the R panels that estimate it, with errors e = estimate - truth:

            bias = Σ e / R,    sd² = Σ (e - bias)² / (R - 1),    rmse² = Σ e² / R.

        Coverage is the share with |e| ≤ z · standard error, among the panels that give the entry
        an interval, which `intervals` counts.
        """
        estimates = self.estimates
        errors = self._array("errors")
        errors = np.where((errors > 0) & ~np.isnan(estimates), errors, np.nan)
        miss = estimates - self.true
        covered = np.where(np.isnan(errors), np.nan, np.abs(miss) <= critical(self.level) * errors)
        return {
            "mean": self.true + _mean(miss),
            "bias": _mean(miss),
            "sd": np.sqrt(_mean((miss - _mean(miss)) ** 2, spent=1)),
            "rmse": np.sqrt(_mean(miss**2)),
            "mean_std_error": _mean(errors),
            "coverage": _mean(covered),
            "intervals": np.count_nonzero(~np.isnan(errors), axis=0),
        }


@dataclass(frozen=True, eq=False)
class Experiment:
    value: float | None  # of the name that is varied
    truth: Mapping[str, Any]
    names: Sequence[str]
    free: Ints
    methods: Mapping[str, Performance]

    def to_dict(self) -> dict[str, Any]:
        methods = {
            name: {
                **plain(own.counts),
                **{key: shaped(self.truth, x) for key, x in own.statistics.items()},
            }
            for name, own in self.methods.items()
        }
        return {"truth": plain(self.truth), "methods": methods}

    def warnings(self) -> Iterator[Diagnostic]:
        for name, own in self.methods.items():
            runs = own.counts["runs"]
            converged = own.counts["converged"]
            if converged < runs:
                yield Diagnostic(
                    "failed-runs",
                    f"{name}: {runs - converged:,} of {runs:,} runs failed and were left out: "
                    f"{reasons(own.runs)}",
                )
            for warning in _tallied(own.kept):
                yield warning.prefixed(f"{name}: ")


def _tallied(runs: Sequence[Run]) -> Iterator[Diagnostic]:
    """Yield each of the runs' warnings once, commonest first, with how many panels gave it."""
    alike: dict[tuple[str, str], list[Diagnostic]] = {}
    for run in runs:
        for warning in map(Diagnostic.of, run.warnings):
            alike.setdefault((warning.code, warning.headline), []).append(warning)
    for (code, headline), group in sorted(alike.items(), key=lambda item: -len(item[1])):
        message = f"in {len(group):,} of {len(runs):,} panels {headline}"
        if code in UNDECIDED:
            message += ". Those values were left out of the statistics"
        names = dict.fromkeys(name for warning in group for name in warning.names)
        yield Diagnostic(code, message, names)
