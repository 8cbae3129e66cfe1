"""Each market and period's choice probabilities, where own states or traits are continuous.

Every date has a logit of its own, on polynomials in the agents' exact values. Few dates have the
choices to tell how the index curves, so each adds its own terms to a curve that all dates share.

The Euler equations average the logs over many dates, which removes their noise and leaves their
bias. So the leading bias goes first, as it does when a half is added to a frequency. With s²(a, x)
the variance of log Q(a | x), that takes two steps:

    refit with the counts  n(a, x) + n(x) Q(a | x) s²(a, x) / 2        (Firth 1993)
    log P̂(a | x) = log Q(a | x) + Σ_b Q(b | x) s²(b, x) / 2            (by Jensen's inequality)
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from ddclang.errors import DataError, listing
from ddclang.estimation.likelihood.cells import count_cells
from ddclang.estimation.task import Task
from ddclang.ir.variables import Variable
from ddclang.problem.problem import Stage
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.estimators.ccp.axes import Axis, Term, degrees_of, design, products
from ddclang_numpy.estimators.ccp.inversion import shock_inversion
from ddclang_numpy.estimators.ccp.logit import Logit
from ddclang_numpy.estimators.ccp.own_states import OwnStates
from ddclang_numpy.estimators.ccp.sieve import best_terms

_CHOICES_FOR_EACH = 50  # coefficient beyond the linear ones, at the median date
_FEWEST_FOR_EACH = 5  # likewise, for the linear ones
_MOST_TERMS = 100
_MOST_WORK = 1e9  # operations in a Newton step for the shared curve
_REFITS = 3


class DatedChoices:
    """The distinct choices of each date, in order of date."""

    def __init__(self, task: Task, own: OwnStates, date_of_row: Ints, theta: Floats) -> None:
        choices = task.sample.choices
        of_row = choices.cells.of_row
        cells = count_cells([date_of_row, of_row], of_row >= 0, task.panel.weights)
        cell = of_row[cells.example]
        self.counts = np.zeros((task.problem.alternative_count, len(cells)))
        self.counts[choices.alternative[cell], np.arange(len(cells))] = cells.counts
        self.offset = np.where(_allowed(task, theta)[:, cell], 0.0, -np.inf)
        dates, starts = np.unique(date_of_row[cells.example], return_index=True)
        parts = map(slice, starts, [*starts[1:], len(cells)])
        self.of_date = dict(zip(dates.tolist(), parts, strict=True))
        self.usual = float(np.median(np.add.reduceat(cells.counts, starts)))
        batch = task.problem.program.batch
        states = [state for state in own.variables if not batch or state != batch.variable]
        self.axes = []
        for variable in (*states, *own.traits):
            observed = task.sample.columns[variable.symbol].at(cells.example)
            self.axes.append(Axis(variable, 0, observed, observed, bool(variable.domain.labels)))


def _allowed(task: Task, theta: Floats) -> Bools:
    """Return what could be chosen, by (alternative, cell of the sample's choices)."""
    choices = task.sample.choices
    problem = task.problem
    bindings = {**problem.space.bindings(theta), **shock_inversion(problem.structure).at_mean}
    parts = []
    for t, rows in choices.rows.items():
        stage = Stage(rows.period, bindings)
        choices.check_rows(t, stage)
        allowed = stage.flat(stage.allowed)[0][:, rows.place]
        parts.append(np.broadcast_to(allowed, (problem.alternative_count, len(rows.place))))
    return np.concatenate(parts, axis=1)


class _Polynomial:
    """Some terms, at the choices and elsewhere."""

    def __init__(self, axes: Sequence[Axis], terms: Sequence[Term]) -> None:
        self.axes = axes
        self.terms = terms
        self.size = len(terms)
        self.degrees = degrees_of(axes, terms)
        self.design = self.at({axis.variable: axis.observed for axis in axes})

    def at(self, values: Mapping[Variable, Floats]) -> Floats:
        columns = [values[axis.variable] for axis in self.axes]
        return design(self.axes, self.terms, columns, len(columns[0]))


class _SharedCurve(_Polynomial):
    """One logit for all the dates, which adds to an `offset` that holds their differences."""

    def __init__(
        self, counts: Floats, offset: Floats, axes: Sequence[Axis], terms: Sequence[Term]
    ) -> None:
        super().__init__(axes, terms)
        self.fit = Logit(counts, offset, self.design, self.degrees)
        self.criterion = self.fit.criterion


class _DateLogit(Logit):
    spread = 200.0  # a ridge's bias would be the same at every date, and would not average out


class MarketLogits(_Polynomial):
    """The logits of all the dates, on given terms."""

    def __init__(
        self,
        choices: DatedChoices,
        shared: _SharedCurve | None,
        axes: Sequence[Axis],
        terms: Sequence[Term],
    ) -> None:
        super().__init__(axes, terms)
        self.choices = choices
        self.shared = shared
        self.offset = choices.offset
        if shared:
            self.offset = shared.fit.logs_at(shared.design, choices.offset)
        self.fits = [self._fit(part, choices.counts[:, part]) for part in choices.of_date.values()]
        self.criterion = sum(fit.criterion for fit in self.fits)

    def _fit(self, part: slice, counts: Floats, near: Logit | None = None) -> Logit:
        return _DateLogit(counts, self.offset[:, part], self.design[:, part], self.degrees, near)

    @property
    def text(self) -> str:
        names = listing((axis.variable.name for axis in self.axes), 30)
        text = f"a logit of degree {self.degrees.max()} in {names}"
        if self.shared and self.shared.degrees.max() > self.degrees.max():
            text += f", added to one of degree {self.shared.degrees.max()} for them all"
        return text

    def logs(self, values: Mapping[Variable, Floats], allowed: Bools) -> Floats:
        """Return log P̂ by (alternative, date, own state), at `values` by (date, own state)."""
        logs = np.where(allowed, 0.0, -np.inf)
        for (date, part), fit in zip(self.choices.of_date.items(), self.fits, strict=True):
            counts = self.choices.counts[:, part]
            for _ in range(_REFITS):
                variances = fit.log_variances(fit.design, fit.observed_logs)
                expected = counts.sum(axis=0) * np.exp(fit.observed_logs)
                fit = self._fit(part, counts + expected * variances / 2, fit)
            points = {variable: by_date[date] for variable, by_date in values.items()}
            offset = logs[:, date]
            if self.shared:
                offset = self.shared.fit.logs_at(self.shared.at(points), offset)
            terms = self.at(points)
            plain = fit.logs_at(terms, offset)
            mean_variance = (np.exp(plain) * fit.log_variances(terms, plain)).sum(axis=0)
            logs[:, date] = plain + mean_variance / 2
        return np.where(allowed, logs, -np.inf)


def market_logits(task: Task, own: OwnStates, date_of_row: Ints, theta: Floats) -> MarketLogits:
    """Return the logits of the best degree, which is 1 or more."""
    choices = DatedChoices(task, own, date_of_row, theta)
    room = choices.usual / max(task.problem.alternative_count - 1, 1)
    linear = list(products(choices.axes, 1))
    if room < _FEWEST_FOR_EACH * len(linear):
        raise DataError(
            f"`eccp` fits a logit with {len(linear)} terms in each market and period, since "
            f"{listing(v.name for v in own.unlisted)} may take any value, and most of those in "
            f"{task.panel.source} have {choices.usual:,.0f} choices or fewer. Use larger markets, "
            "or write the market's laws and use `nfxp`."
        )

    def most_shared(degree: int) -> int:
        return int(min(_MOST_TERMS, math.sqrt(_MOST_WORK / choices.counts.size)))

    def most_own(degree: int) -> int:
        for_each = _FEWEST_FOR_EACH if degree == 1 else _CHOICES_FOR_EACH
        return max(len(linear), int(min(_MOST_TERMS, room / for_each)))

    lines = MarketLogits(choices, None, choices.axes, linear)
    offset = np.concatenate([fit.observed_logs for fit in lines.fits], axis=1)
    curves = partial(_SharedCurve, choices.counts, offset)
    shared = best_terms(curves, choices.axes, own.traits, most_shared, len(linear))
    logits = partial(MarketLogits, choices, shared)
    return best_terms(logits, choices.axes, own.traits, most_own, len(linear))
