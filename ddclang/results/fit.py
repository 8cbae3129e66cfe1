"""An estimate: its numbers, the evidence that it converged, and all needed to use it again."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from ddclang.errors import Error, OptionError
from ddclang.options import LEVEL
from ddclang.results.export import formats
from ddclang.results.export.table import Cell, Table, count, figure, places_for
from ddclang.results.formulas import Function
from ddclang.results.hypotheses import delta_method, hausman_test, likelihood_ratio_test, wald_test
from ddclang.results.inference import ChiSquare, Delta, intervals, percent
from ddclang.results.plots.agreement import Curve, draw_agreement
from ddclang.results.posterior import Posterior
from ddclang.results.record import FitRecord
from ddclang.results.result import for_caller, plain, reported
from ddclang.results.shapes import shaped
from ddclang.runtime.lazy import mpl, pd
from ddclang.typing import Floats

FORMAT = 1
_ERRORS = {
    "opg": "the outer product of the scores",
    "hessian": "the Hessian",
    "robust": "the sandwich formula",
    "cluster": "the sandwich formula, clustered by {unit}",
    "bootstrap": "a bootstrap over {over}",
}


@dataclass(frozen=True, repr=False, eq=False)
class Fit(FitRecord):
    """An estimate, from `Model.estimate` or `load_fit`. Its frame has a row for each of `names`.

    Attributes
    ----------
    model, title : str
        The model's.
    method : str
        The estimator's name.
    converged : bool
        Whether the search reached its goal. `message` gives the evidence.
    estimates : dict
        A number or a nested list for each parameter. `std_errors` is laid out alike.
    names : list of str
        The name of each entry of the parameters, and `fixed` those that were held.
    covariance : ndarray
        By `names`. It is 0 for a fixed entry, and NaN for one that has no standard error.
    se : str
        The kind of standard error.
    loglik, loglik_choices : float or None
        The log-likelihood, and its part from the choices, if the method has them.
    observations, degrees_of_freedom : int
        The choices that were fitted, and the free parameters.
    iterations, seconds : number
        What the search took.
    details : dict
        What the method adds, such as `notes` and tests.
    maxima : list of dict
        Where the searches from several starts ended, best first.
    level : float or None
        The confidence level that was asked for.
    options, model_text, constants, frequencies, data_checksum, version
        What made the fit: `constants` are those that `set` changed, and `frequencies` what
        `empirical` counted.

    Examples
    --------
    >>> import ddclang
    >>> model = ddclang.load("rust1987")
    >>> fit = model.estimate(model.simulate())
    >>> fit.converged, fit.names[:2]
    (True, ['RC', 'theta11'])
    """

    _wald: Sequence[ChiSquare] = ()  # the tests and functions that were asked for with the fit
    _delta: Delta | None = None
    _posterior: Posterior | None = None
    # The picture, or the means to compute it given whether a long wait is in order.
    _curves: Sequence[Curve] | Callable[[bool], Sequence[Curve]] = ()

    _worded = ("warnings", "message")

    def __post_init__(self) -> None:
        super().__post_init__()
        if "notes" in self.details:
            notes = for_caller(self.details["notes"])
            object.__setattr__(self, "details", {**self.details, "notes": notes})

    def _shaped(self, flat: Floats) -> dict[str, Any]:
        return shaped(self.estimates, flat)

    @property
    def std_errors(self) -> dict[str, Any]:
        """Laid out like `estimates`, with None for an entry that is fixed or has no error."""
        return self._shaped(self._errors)

    @property
    def posterior(self) -> pd.DataFrame:
        """Each agent's chance of being of each hidden type, as a DataFrame by id."""
        if self._posterior is None:
            raise OptionError(
                "this fit has no posterior types. They come from a model with a `hidden trait`, "
                "fitted by `nfxp`, `mpec`, `em` or `em-ccp`, and are not kept in a saved fit: "
                "write them when you estimate, with `--posterior FILE`"
            )
        return self._posterior.to_frame()

    def conf_int(self, level: float | None = None) -> dict[str, Any]:
        """Return confidence intervals, from the normal approximation.

        Parameters
        ----------
        level : float, optional
            The confidence level. Default: the one asked for with the fit, or else 0.95.

        Returns
        -------
        dict
            Keyed like `estimates`, with ``[low, high]`` for each entry.

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> fit = model.estimate(model.simulate())
        >>> low, high = fit.conf_int(0.9)["RC"]
        >>> low < fit.estimates["RC"] < high
        True
        """
        return self._shaped(intervals(self._theta, self._errors, self._level(level)))

    def _level(self, level: float | None = None) -> float:
        return (self.level or LEVEL) if level is None else level

    def delta(self, *functions: Function, level: float | None = None) -> Delta:
        """Return functions of the parameters, with standard errors by the delta method.

        Parameters
        ----------
        *functions : str or callable
            Text such as ``"RC / theta11"``, or a function that takes a dictionary like
            `estimates` and returns one number or several.
        level : float, optional
            The confidence level. Default: the one asked for with the fit, or else 0.95.

        Returns
        -------
        Delta

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> fit = model.estimate(model.simulate())
        >>> doubled = fit.delta("2 * RC")
        >>> round(doubled.std_errors["2 * RC"] / fit.std_errors["RC"], 6)
        2.0
        """
        return delta_method(self, functions, self._level(level))

    def wald(self, *restrictions: Function) -> ChiSquare:
        """Test restrictions jointly, by Wald's test.

        Parameters
        ----------
        *restrictions : str or callable
            Text such as ``"RC = 10"``, or a function of a dictionary like `estimates`, which is
            tested against 0.

        Returns
        -------
        ChiSquare

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> fit = model.estimate(model.simulate())
        >>> test = fit.wald("RC = 5", "theta11 = 1")
        >>> test.degrees_of_freedom, test.p_value < 0.01
        (2, True)
        """
        return wald_test(self, restrictions)

    def lr_test(self, restricted: Fit) -> ChiSquare:
        """Test a special case of this model by the likelihood ratio.

        Parameters
        ----------
        restricted : Fit
            A fit to the same rows, with fewer free parameters.

        Returns
        -------
        ChiSquare

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> panel = model.simulate()
        >>> test = model.estimate(panel).lr_test(model.set(RC=5).estimate(panel, fix=["RC"]))
        >>> test.hypothesis, test.p_value < 0.01
        ('RC = 5', True)
        """
        if not isinstance(restricted, Fit):
            raise OptionError("`lr_test` takes another fit. `ddclang.load_fit` opens a saved one")
        return likelihood_ratio_test(self, restricted)

    def hausman(self, efficient: Fit) -> ChiSquare:
        """Test whether a more efficient fit agrees with this one, by Hausman's test.

        Parameters
        ----------
        efficient : Fit
            A fit to the same data, which assumes more.

        Returns
        -------
        ChiSquare

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> panel = model.simulate()
        >>> efficient = model.estimate(panel)
        >>> model.estimate(panel, where="id <= 100").hausman(efficient).test
        'Durbin-Wu-Hausman'
        """
        if not isinstance(efficient, Fit):
            raise OptionError("`hausman` takes another fit. `ddclang.load_fit` opens a saved one")
        return hausman_test(self, efficient)

    @property
    def aic(self) -> float | None:
        """Akaike's criterion, 2k - 2 log L, for k free parameters. None with no likelihood."""
        loglik = self._likelihood
        return None if loglik is None else 2 * self.degrees_of_freedom - 2 * loglik

    @property
    def bic(self) -> float | None:
        """Schwarz's criterion, k log n - 2 log L, for n observations. None with no likelihood."""
        if self._likelihood is None:
            return None
        return self.degrees_of_freedom * math.log(self.observations) - 2 * self._likelihood

    def to_dict(self) -> dict[str, Any]:
        keys = (
            *("model", "method", "converged", "message", "estimates", "std_errors", "se", "fixed"),
            *("loglik", "loglik_choices", "aic", "bic", "observations", "degrees_of_freedom"),
            *("iterations", "seconds", "details"),
        )
        return {
            "format": FORMAT,
            **plain({key: getattr(self, key) for key in keys}),
            **reported(self.warnings),
            "level": self._level(),
            "conf_int": self.conf_int(),
            **({"maxima": plain(self.maxima)} if self.maxima else {}),
            **({"wald": [test.to_dict() for test in self._wald]} if self._wald else {}),
            **({"delta": self._delta.to_dict()} if self._delta else {}),
        }

    def _stored(self) -> dict[str, Any]:
        keys = ("title", "names", "covariance", "options", "model_text", "data_checksum", "version")
        extra = {key: getattr(self, key) for key in (*keys, "constants", "frequencies")}
        try:
            curves = [asdict(curve) for curve in self._picture(patient=False)]
        except Error:
            curves = []  # a method that never solves the model may fit one that cannot be solved
        own = {"scalars": self._scalars, "terms": self._terms, "curves": curves}
        spread = {"delta_covariance": self._delta.covariance} if self._delta else {}
        return {**self.to_dict(), **extra, **own, **spread}

    def _picture(self, patient: bool) -> Sequence[Curve]:
        return self._curves(patient) if callable(self._curves) else self._curves

    def _draw(self, figure: mpl.Figure) -> None:
        if not (curves := self._picture(patient=True)):
            raise OptionError(
                "this fit has no picture. A large model's is not saved: draw it when you "
                "estimate, with `--plot FILE`"
            )
        mark = "" if self.converged else ", NOT CONVERGED"
        draw_agreement(figure, f"{self.title} ({self.method}{mark})", curves)

    def to_frame(self) -> pd.DataFrame:
        columns = {"estimate": self._theta, "std_error": self._errors}
        if self.level:
            columns["low"], columns["high"] = intervals(self._theta, self._errors, self.level).T
        return pd.DataFrame(columns, index=pd.Index(self.names, name="parameter"))

    def _csv(self) -> str:
        text = super()._csv()
        if self._delta is None:
            return text
        frame = self._delta.to_frame()[self.to_frame().columns]
        frame = frame if self.converged else frame.assign(converged=False)
        return text + formats.to_csv(frame).partition("\n")[2]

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
        rows = "shares" if self.details.get("unit") == "product" else "choices"
        return {
            "log-likelihood": figure(self.loglik, 3),
            "  of the choices": figure(self.loglik_choices, 3),
            rows: count(self.observations),
            "converged": "yes" if self.converged else "NO",
            "iterations": count(self.iterations),
            "seconds": figure(self.seconds, 3),
        }

    def _verdict(self) -> str:
        return f"{'Converged' if self.converged else 'NOT CONVERGED'}: {self.message}."

    def _errors_note(self) -> list[str]:
        over = self.details.get("bootstrap", {}).get("over", "agents")
        unit = self.details.get("unit", "agent")
        if clusters := self.details.get("clusters"):
            unit = f"`{clusters['column']}`, in {clusters['count']:,} clusters"
            over = f"the {clusters['count']:,} clusters of `{clusters['column']}`"
        source = _ERRORS.get(self.se, "").format(over=over, unit=unit)
        return [f"Standard errors, in brackets, are from {source}."] if source else []

    def _table(self) -> Table:
        header = ["", self.method, ""]
        if self.level:
            header += [f"{percent(self.level)} from", "to"]
        ends = intervals(self._theta, self._errors, self._level())
        rows: list[list[Cell]] = []
        for k, cells in enumerate(self._cells()):
            places = places_for(self._theta[k], self._errors[k])
            rows.append([self.names[k], *cells, *(figure(end, places) for end in ends[k])])
        facts = {**self._facts(), "AIC": figure(self.aic, 3), "BIC": figure(self.bic, 3)}
        listed: list[list[Cell]] = [
            [name, cell, "", "", ""]
            for name, cell in facts.items()
            if getattr(cell, "value", 0) is not None
        ]
        blocks = [rows, *([self._delta._rows()] if self._delta else []), listed]
        notes = [*self._errors_note(), *self.details.get("notes", ())]
        notes += [*(test._sentence() for test in self._wald), self._verdict()]
        sections = [[row[: len(header)] for row in block] for block in blocks]
        return Table(self.title, header, sections, notes)
