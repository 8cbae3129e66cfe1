"""The results of tests and of the delta method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np

from ddclang.options import confidence_level
from ddclang.results.export.table import Cell, Figure, Table, count, figure, places_for
from ddclang.results.result import Result, plain, reported
from ddclang.runtime.lazy import pd
from ddclang.typing import Floats


def critical(level: Any) -> float:
    """Return z = -Φ⁻¹((1 - level) / 2): the standard errors that an interval reaches each way."""
    confidence_level(level)
    return -NormalDist().inv_cdf((1 - float(level)) / 2)


def intervals(values: Floats, errors: Floats, level: float) -> Floats:
    """Return value ± z · error, by (value, low and high)."""
    reach = critical(level) * errors
    return np.stack([values - reach, values + reach], axis=-1)


def percent(level: float) -> str:
    return f"{100 * level:.6g}%"


@dataclass(frozen=True, repr=False, eq=False)
class ChiSquare(Result):
    """A test whose statistic is χ² in large samples, if its `hypothesis` is true.

    Attributes
    ----------
    test, hypothesis : str
        The test's name, and what it tests.
    statistic : float
        With its `degrees_of_freedom`.
    converged : bool
        Whether the fits behind it did.
    """

    test: str
    hypothesis: str
    statistic: float
    degrees_of_freedom: int
    converged: bool
    warnings: Sequence[str]

    @property
    def p_value(self) -> float:
        """The probability of so large a statistic, if the hypothesis is true."""
        from scipy.special import chdtrc

        return float(chdtrc(self.degrees_of_freedom, self.statistic))

    def to_dict(self) -> dict[str, Any]:
        keys = ("test", "hypothesis", "statistic", "degrees_of_freedom", "p_value")
        facts = {key: plain(getattr(self, key)) for key in (*keys, "converged")}
        return {**facts, **reported(self.warnings)}

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame([self.to_dict()]).drop(columns=["warnings", "diagnostics"])

    def _p_value_cell(self) -> Figure:
        p = self.p_value
        return Figure(p, f"{p:.4f}" if p >= 1e-4 else f"{p:.1e}")

    def _sentence(self) -> str:
        return (
            f"{self.test} test of {self.hypothesis}: χ²({self.degrees_of_freedom}) = "
            f"{self.statistic:.3f}, p = {self._p_value_cell().text}."
        )

    def _table(self) -> Table:
        rows: list[list[Cell]] = [
            ["statistic", figure(self.statistic, 3)],
            ["degrees of freedom", count(self.degrees_of_freedom)],
            ["p-value", self._p_value_cell()],
        ]
        return Table(f"{self.test} test of {self.hypothesis}", ["", "χ²"], [rows])


@dataclass(frozen=True, repr=False, eq=False)
class Delta(Result):
    """Functions of the parameters, from `Fit.delta`. Its frame has a row for each.

    Attributes
    ----------
    names : list of str
        The functions, as they were written.
    values, covariance : ndarray
        In the order of `names`.
    level : float
        Of the confidence intervals.
    converged : bool
        Whether the fit did.
    """

    names: Sequence[str]
    values: Floats
    covariance: Floats
    level: float
    converged: bool
    warnings: Sequence[str]

    @property
    def _errors(self) -> Floats:
        return np.asarray(np.sqrt(np.maximum(np.diag(self.covariance), 0)))

    def _keyed(self, array: Floats) -> dict[str, Any]:
        return dict(zip(self.names, plain(array), strict=True))

    @property
    def estimates(self) -> dict[str, Any]:
        """Each function's value, by name."""
        return self._keyed(self.values)

    @property
    def std_errors(self) -> dict[str, Any]:
        """Each function's standard error by name, or None if it has none."""
        return self._keyed(self._errors)

    def conf_int(self, level: float | None = None) -> dict[str, Any]:
        """Return confidence intervals, from the normal approximation.

        Parameters
        ----------
        level : float, optional
            The confidence level. Default: this result's `level`.

        Returns
        -------
        dict
            ``[low, high]`` by name.

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> fit = model.estimate(model.simulate())
        >>> low, high = fit.delta("RC / theta11").conf_int(0.9)["RC / theta11"]
        >>> 0 < low < high
        True
        """
        level = self.level if level is None else level
        return self._keyed(intervals(self.values, self._errors, level))

    def to_dict(self) -> dict[str, Any]:
        keys = ("estimates", "std_errors", "level", "converged")
        facts = {key: plain(getattr(self, key)) for key in keys}
        return {**facts, **reported(self.warnings), "conf_int": self.conf_int()}

    def to_frame(self) -> pd.DataFrame:
        low, high = intervals(self.values, self._errors, self.level).T
        columns = {"estimate": self.values, "std_error": self._errors, "low": low, "high": high}
        return pd.DataFrame(columns, index=pd.Index(self.names, name="parameter"))

    def _rows(self) -> list[list[Cell]]:
        rows: list[list[Cell]] = []
        ends = intervals(self.values, self._errors, self.level)
        for name, x, error, pair in zip(self.names, self.values, self._errors, ends, strict=True):
            places = places_for(x, error)
            cells = [figure(x, places), figure(error, places, True)]
            rows.append([name, *cells, *(figure(end, places) for end in pair)])
        return rows

    def _table(self) -> Table:
        header = ["", "estimate", "", f"{percent(self.level)} from", "to"]
        notes = ["Standard errors, in brackets, are by the delta method."]
        return Table("Functions of the parameters", header, [self._rows()], notes)


@dataclass(frozen=True, repr=False, eq=False)
class FitTests(Result):
    """All that `ddc test` was asked of one fit."""

    title: str
    likelihood_ratio: ChiSquare | None
    wald: Sequence[ChiSquare]
    delta: Delta | None
    hausman: ChiSquare | None = None

    _worded = ()

    @property
    def _tests(self) -> list[ChiSquare]:
        return [*filter(None, [self.likelihood_ratio, self.hausman]), *self.wald]

    @property
    def _parts(self) -> list[ChiSquare | Delta]:
        return [*self._tests, *filter(None, [self.delta])]

    @property
    def converged(self) -> bool:
        return all(part.converged for part in self._parts)

    @property
    def warnings(self) -> Sequence[str]:  # type: ignore[override]
        return list(dict.fromkeys(warning for part in self._parts for warning in part.warnings))

    def to_dict(self) -> dict[str, Any]:
        return {
            "likelihood_ratio": self.likelihood_ratio.to_dict() if self.likelihood_ratio else None,
            "hausman": self.hausman.to_dict() if self.hausman else None,
            "wald": [test.to_dict() for test in self.wald],
            "delta": self.delta.to_dict() if self.delta else None,
            "converged": self.converged,
            **reported(self.warnings),
        }

    def to_frame(self) -> pd.DataFrame:
        frames = [test.to_frame() for test in self._tests]
        frames += [self.delta.to_frame().reset_index()] if self.delta else []
        return pd.concat(frames, ignore_index=True)

    def _table(self) -> Table:
        if self.delta:
            table = self.delta._table()
            notes = [*table.notes, *(test._sentence() for test in self._tests)]
            return replace(table, title=self.title, notes=notes)
        rows: list[list[Cell]] = [
            [
                t.test,
                t.hypothesis,
                figure(t.statistic, 3),
                count(t.degrees_of_freedom),
                t._p_value_cell(),
            ]
            for t in self._tests
        ]
        return Table(self.title, ["test", "hypothesis", "χ²", "d.f.", "p-value"], [rows], labels=2)
