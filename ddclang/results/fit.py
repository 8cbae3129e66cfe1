"""An estimate: its numbers, the evidence that it converged, and all needed to use it again."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ddclang.ir.variables import Floats
from ddclang.results.result import Result, plain
from ddclang.results.table import Cell, Table, count, figure, places_for

FORMAT = 1
_ERRORS = {
    "opg": "the outer product of the scores",
    "hessian": "the Hessian",
    "robust": "the sandwich formula",
    "cluster": "the sandwich formula, clustered by agent",
    "bootstrap": "a bootstrap over agents",
}


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """`estimates` and `std_errors` hold a number or a nested list for each parameter.

    `covariance` has a row for each of `names`. It is 0 for a fixed parameter, and not a number
    for one that has no standard error.
    """

    model: str
    title: str
    method: str
    converged: bool
    message: str
    estimates: dict[str, Any]
    names: Sequence[str]
    covariance: Floats
    se: str
    fixed: Sequence[str]
    loglik: float | None
    loglik_choices: float | None
    observations: int | float
    degrees_of_freedom: int
    iterations: int
    seconds: float
    warnings: Sequence[str]
    details: Mapping[str, Any]
    options: Mapping[str, Any]
    model_text: str
    data_checksum: str
    version: str
    constants: Mapping[str, Any] = field(default_factory=dict)  # those that `set` changed
    frequencies: Mapping[str, Any] = field(default_factory=dict)  # what `empirical` counted

    @property
    def _theta(self) -> Floats:
        return np.concatenate(
            [[], *(np.ravel(np.array(x, dtype=float)) for x in self.estimates.values())]
        )

    @property
    def _errors(self) -> Floats:
        errors = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        return np.where([name in self.fixed for name in self.names], np.nan, errors)

    def _shaped(self, flat: Floats) -> dict[str, Any]:
        """Return an array whose first axis is `names` as nested lists, keyed like `estimates`."""
        shapes = {name: np.shape(value) for name, value in self.estimates.items()}
        parts = np.split(
            flat, np.cumsum([math.prod(shape) for shape in shapes.values()], dtype=int)
        )
        return {
            n: plain(p.reshape(s + flat.shape[1:]))
            for (n, s), p in zip(shapes.items(), parts, strict=False)
        }

    @property
    def std_errors(self) -> dict[str, Any]:
        return self._shaped(self._errors)

    @property
    def aic(self) -> float | None:
        return None if self.loglik is None else 2 * self.degrees_of_freedom - 2 * self.loglik

    @property
    def bic(self) -> float | None:
        if self.loglik is None:
            return None
        return self.degrees_of_freedom * math.log(self.observations) - 2 * self.loglik

    def to_dict(self) -> dict[str, Any]:
        keys = (
            *("model", "method", "converged", "message", "estimates", "std_errors", "se", "fixed"),
            *("loglik", "loglik_choices", "aic", "bic", "observations", "degrees_of_freedom"),
            *("iterations", "seconds", "warnings", "details"),
        )
        return {"format": FORMAT, **plain({key: getattr(self, key) for key in keys})}

    def _stored(self) -> dict[str, Any]:
        keys = ("title", "names", "covariance", "options", "model_text", "data_checksum", "version")
        extra = {key: getattr(self, key) for key in (*keys, "constants", "frequencies")}
        return {**self.to_dict(), **extra}

    def to_frame(self) -> Any:
        import pandas as pd

        columns = {"estimate": self._theta, "std_error": self._errors}
        return pd.DataFrame(columns, index=pd.Index(self.names, name="parameter"))

    def _cells(self) -> list[tuple[Cell, Cell]]:
        """Return each entry's estimate and standard error, to the same decimals."""
        cells: list[tuple[Cell, Cell]] = []
        for name, value, error in zip(self.names, self._theta, self._errors, strict=True):
            places = places_for(value, error)
            cells.append(
                (
                    figure(value, places),
                    "(fixed)" if name in self.fixed else figure(error, places, True),
                )
            )
        return cells

    def _facts(self) -> dict[str, Cell]:
        return {
            "log-likelihood": figure(self.loglik, 3),
            "  of the choices": figure(self.loglik_choices, 3),
            "choices": count(self.observations),
            "converged": "yes" if self.converged else "NO",
            "iterations": count(self.iterations),
            "seconds": figure(self.seconds, 3),
        }

    def _verdict(self) -> str:
        return f"{'Converged' if self.converged else 'NOT CONVERGED'}: {self.message}."

    def _errors_note(self) -> list[str]:
        return (
            [f"Standard errors, in brackets, are from {_ERRORS[self.se]}."]
            if self.se in _ERRORS
            else []
        )

    def _table(self) -> Table:
        rows = [[name, *cells] for name, cells in zip(self.names, self._cells(), strict=True)]
        facts = {**self._facts(), "AIC": figure(self.aic, 3), "BIC": figure(self.bic, 3)}
        listed = [
            [name, cell, ""]
            for name, cell in facts.items()
            if getattr(cell, "value", 0) is not None
        ]
        notes = [*self._errors_note(), *self.details.get("notes", ()), self._verdict()]
        return Table(self.title, ["", self.method, ""], [rows, listed], notes)
