"""A profile likelihood."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.results.export.table import Cell, Table, figure
from ddclang.results.inference import critical, percent
from ddclang.results.plots.panels import panels, short
from ddclang.results.result import Result, for_caller, plain, reported
from ddclang.results.run import Run
from ddclang.results.shapes import shaped
from ddclang.runtime.lazy import mpl, pd
from ddclang.typing import Floats


@dataclass(frozen=True, repr=False, eq=False)
class Profile(Result):
    """A profile likelihood, from `Model.profile`. Its frame has a row for each of `values`.

    Attributes
    ----------
    model, title, method : str
        What was fitted, and how.
    name : str
        The const or param that was held at each of `values`.
    best, best_loglik : float or None
        Where the likelihood is highest, and its value there.
    confidence_set : list or None
        The intervals ``[low, high]`` that a likelihood-ratio test accepts at `level`. An end beyond
        `values` is None.
    interval : list or None
        The ``[low, high]`` that spans them all.

    Examples
    --------
    >>> import ddclang
    >>> model = ddclang.load("rust1987")
    >>> model.profile(model.simulate(), "RC=7:13:3").values
    (7.0, 10.0, 13.0)
    """

    model: str
    title: str
    method: str
    name: str
    values: Sequence[float]
    level: float
    best: float | None
    best_loglik: float | None
    interval: Sequence[float | None] | None
    confidence_set: Sequence[Sequence[float | None]] | None
    _runs: Sequence[Run]
    _parameters: Mapping[str, Any]
    _shown: Mapping[str, int]  # the entries that were estimated
    _warnings: Sequence[str]

    _worded = ("_warnings",)

    @property
    def converged(self) -> bool:
        """Whether the fit at every value did."""
        return all(run.converged for run in self._runs)

    @property
    def logliks(self) -> Floats:
        """One for each of `values`, and not a number where the fit did not converge."""
        return np.array([run.merit if run.converged else None for run in self._runs], dtype=float)

    @property
    def _ratios(self) -> Floats:
        return 2 * ((np.nan if self.best_loglik is None else self.best_loglik) - self.logliks)

    @property
    def warnings(self) -> Sequence[str]:  # type: ignore[override]
        failures = [
            Diagnostic("failed-point", f"at {self.name} = {short(x)}, {run.failure}", [self.name])
            for x, run in zip(self.values, self._runs, strict=True)
            if not run.converged
        ]
        return [*self._warnings, *for_caller(failures)]

    def to_dict(self) -> dict[str, Any]:
        keys = ("model", "method", "name", "converged", "best", "best_loglik", "level", "interval")
        points = [
            {
                "value": x,
                "converged": run.converged,
                "loglik": plain(loglik),
                "estimates": shaped(self._parameters, run.point) if run.converged else None,
            }
            for x, run, loglik in zip(self.values, self._runs, self.logliks, strict=True)
        ]
        facts = plain({key: getattr(self, key) for key in (*keys, "confidence_set")})
        return {"format": 1, **facts, **reported(self.warnings), "points": points}

    def _estimates(self, k: int) -> list[float]:
        return [run.point[k] if run.converged else np.nan for run in self._runs]

    def to_frame(self) -> pd.DataFrame:
        columns = {
            **{name: self._estimates(k) for name, k in self._shown.items()},
            "log-likelihood": self.logliks,
            "likelihood ratio": self._ratios,
            "converged": [run.converged for run in self._runs],
        }
        return pd.DataFrame(columns, index=pd.Index(self.values, name=self.name))

    def _notes(self) -> list[str]:
        if self.best is None:
            return []
        edge = (
            ", the end of the values tried"
            if self.best in (self.values[0], self.values[-1])
            else ""
        )
        notes = [f"The likelihood is highest at {self.name} = {self.best:.4g}{edge}."]
        if self.confidence_set:
            kind = "interval" if len(self.confidence_set) == 1 else "confidence set"
            spans = ", and ".join(map(self._span, self.confidence_set))
            notes.append(f"The {percent(self.level)} {kind} runs {spans}.")
        return notes

    def _span(self, ends: Sequence[float | None]) -> str:
        tried = [x for x, run in zip(self.values, self._runs, strict=True) if run.converged]
        low = f"{short(tried[0])} or below" if ends[0] is None else f"{ends[0]:.4g}"
        high = f"{short(tried[-1])} or above" if ends[1] is None else f"{ends[1]:.4g}"
        return f"from {low} to {high}"

    def _table(self) -> Table:
        columns = [self._estimates(k) for k in self._shown.values()]
        rows: list[list[Cell]] = [
            [short(x), figure(loglik, 3), figure(ratio, 3), *map(figure, estimates)]
            for x, loglik, ratio, *estimates in zip(
                self.values, self.logliks, self._ratios, *columns, strict=True
            )
        ]
        header = [self.name, "log-likelihood", "χ²(1)", *self._shown]
        return Table(self.title, header, [rows], self._notes())

    def _draw(self, figure: mpl.Figure) -> None:
        (axes,) = panels(figure, 1, self.title, self._notes(), height=3.6)
        axes.plot(self.values, self.logliks, "o-", markersize=4)
        axes.set(xlabel=self.name, ylabel="profile log-likelihood")
        if self.best_loglik is not None:
            floor = self.best_loglik - critical(self.level) ** 2 / 2
            label = f"rejected below this, at {percent(self.level)} confidence"
            axes.axhline(floor, color="black", linestyle="--", linewidth=0.8, label=label)
            axes.legend()
