"""Fits of one model, side by side."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.results.export.table import Cell, Table, figure
from ddclang.results.fit import Fit
from ddclang.results.plots.comparison import draw
from ddclang.results.result import Result, for_caller, plain, reported
from ddclang.runtime.lazy import mpl, pd


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """Fits side by side, from `Model.compare`. Its frame has a row for each parameter's entry.

    It is a sequence of its fits, and ``comparison["mpec"]`` is one of them.

    Attributes
    ----------
    results : list of Fit
        In the order of the methods.
    skipped : dict
        Why each other method gave no fit.
    truth : dict or None
        The values that a simulated panel came from.

    Examples
    --------
    >>> import ddclang
    >>> model = ddclang.load("rust1987")
    >>> model.compare(methods="nfxp,ccp")["ccp"].method
    'ccp'
    """

    results: Sequence[Fit]
    skipped: Mapping[str, str]
    truth: Mapping[str, Any] | None = None  # the values that a simulated panel came from
    _failed: Sequence[str] = ()  # the skipped methods that were asked for by name

    _worded = ("skipped",)

    def __iter__(self) -> Iterator[Fit]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    def __getitem__(self, key: str | int) -> Fit:
        return self.results[key] if isinstance(key, int) else {f.method: f for f in self}[key]

    @property
    def converged(self) -> bool:
        """Whether every fit did."""
        return all(fit.converged for fit in self)

    @property
    def warnings(self) -> Sequence[str]:  # type: ignore[override]
        """Each warning once, with the methods that gave it unless all did."""
        warnings = []
        for warning in dict.fromkeys(each for fit in self for each in fit.diagnostics):
            givers = [fit.method for fit in self if warning in fit.warnings]
            shared = len(givers) == len(self)
            warnings.append(warning if shared else warning.prefixed(f"{', '.join(givers)}: "))
        for name in self._failed:
            warnings.append(Diagnostic("no-fit", f"{name} gave no fit: {self.skipped[name]}"))
        return [*warnings, *map(for_caller, self._lower_peaks())]

    def _lower_peaks(self) -> Iterator[Diagnostic]:
        """Name each method that converged well below another's value of the same likelihood."""
        peaks = {
            fit.method: fit.loglik
            for fit in self
            if fit.converged and fit.loglik is not None and fit.details.get("maximum_likelihood")
        }
        for method, loglik in peaks.items():
            if (gap := max(peaks.values()) - loglik) > 0.01:
                yield Diagnostic(
                    "local-maximum",
                    f"{method} stopped at a local maximum, {gap:,.2f} below the log-likelihood of "
                    f"{max(peaks, key=peaks.__getitem__)}. Start it elsewhere, or add `--starts N`",
                )

    def to_dict(self) -> dict[str, Any]:
        return {
            "results": [f.to_dict() for f in self],
            **plain({"skipped": self.skipped, "truth": self.truth}),
            **reported(self.warnings),
        }

    def _stored(self) -> dict[str, Any]:
        return {"format": 1, **self.to_dict(), "results": [fit._stored() for fit in self]}

    def _true(self) -> list[float]:
        return [x for value in (self.truth or {}).values() for x in np.ravel(value)]

    def to_frame(self) -> pd.DataFrame:
        frame = self.results[0].to_frame().iloc[:, :0]
        if self.truth:
            frame["true"] = self._true()
        for fit in self:
            frame[fit.method], frame[f"{fit.method}_se"] = fit._theta, fit._errors
        return frame

    def _table(self) -> Table:
        first = self.results[0]
        true = self._true()
        cells = [fit._cells() for fit in self]
        lead = [""] if true else []
        rows: list[list[Cell]] = []
        for k, name in enumerate(first.names):
            rows.append([name, *map(figure, true[k : k + 1]), *(each[k][0] for each in cells)])
            rows.append(["", *lead, *(each[k][1] for each in cells)])
        facts = [fit._facts() for fit in self]
        listed = [[name, *lead, *(each[name] for each in facts)] for name in facts[0]]
        sources = {
            note: [f.method for f in self if note in f._errors_note()]
            for fit in self
            for note in fit._errors_note()
        }
        notes = [
            note if len(sources) == 1 else f"{', '.join(by)}: {note}"
            for note, by in sources.items()
        ]
        notes += [f"{fit.method}: {note}" for fit in self for note in fit.details.get("notes", ())]
        notes += [f"{fit.method}: {fit._verdict()}" for fit in self if not fit.converged]
        notes += [f"{name} does not apply: {reason}." for name, reason in self.skipped.items()]
        header = ["", *(["true"] if true else []), *(fit.method for fit in self)]
        return Table(first.title, header, [rows, listed], notes)

    def _draw(self, figure: mpl.Figure) -> None:
        draw(self.results, self._true(), figure)
