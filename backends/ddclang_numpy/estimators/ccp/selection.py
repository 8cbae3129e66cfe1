"""Least squares for outcomes that are selected by the choice.

An action is taken when its shock is high. Among those who take it, a standard Gumbel shock has the
mean γ - log P (Dubin and McFadden 1984), which Heckman's way puts in the shock's place. Ahn and
Powell (1993) compare rows that have the same action and nearly the same P, where any such term
cancels. So does a constant, and constants therefore keep Heckman's conditions. Either way,

    Σ_i z_i e_i(θ) = 0,        e_i = (y_i - mean_i(θ) - load_i(θ) (γ - log P̂_i)) / spread

The instruments z are the regressors -∂e/∂θ, or Ahn and Powell's differences of them.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, OptionError, counted, listing
from ddclang.estimation.covariance import ScoreBlock
from ddclang.estimation.likelihood.cells import count_cells
from ddclang.estimation.restarts import verified
from ddclang.ir.nodes import symbols
from ddclang.ir.program import Observable
from ddclang.ir.structure.structure import Structure
from ddclang.numerics import jets
from ddclang.numerics.derivatives import Derivatives
from ddclang.numerics.maximize import Optimum, maximize
from ddclang.numerics.squares import squares_derivatives
from ddclang.problem.calculus import JetScope
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.ccp.data import CcpData
from ddclang_numpy.estimators.ccp.first_stage import FirstStage
from ddclang_numpy.estimators.ccp.selected import SHOCK, mean_and_load
from ddclang_numpy.estimators.ccp.valuation import gradient_of

_BINS = 400  # of the probabilities that Ahn and Powell's kernel compares
_SILVERMAN = 1.06  # the bandwidth is this times the spread, over the fifth root of the rows
_NARROWEST = 1e-12  # bandwidth
_CONSTANT = 1e-9  # a regressor whose range is below this share of its size
_COLLINEAR = 1e-8  # a singular value of columns of length 1
_UNRELATED = 1e-3  # a canonical correlation between the instruments and the regressors
_CORRECTIONS = {
    "heckman": "least squares, corrected for selection in Heckman's way",
    "ahn-powell": "Ahn and Powell's differences, which remove selection",
    "none": "least squares, with NO correction for selection",
}


class OutcomeEquation:
    """One outcome: y = mean + load · shock + error, in the rows that show it."""

    def __init__(self, data: CcpData, structure: Structure, outcome: Observable) -> None:
        self.data = data
        self.name = outcome.variable.name
        self.mean, self.load = mean_and_load(structure, outcome)
        self.span = outcome.variable.span
        self.used = structure.program.closure(outcome.expr)
        sample = data.sample
        panel = data.task.panel
        if self.name not in panel.numbers:
            raise self.span.error(f"`{self.name}` is not a number", "use `nfxp`")
        choices = sample.choices
        y = panel.numbers[self.name]
        needed = symbols(self.mean + self.load * SHOCK) | symbols(outcome.seen)
        columns = {
            symbol: sample.columns[symbol].at(choices.cells.example)
            for symbol in sample.columns.among(needed)
        }
        shown = np.broadcast_to(JetScope(columns)(outcome.seen) == 1, len(choices.cells))
        seen = choices.cells.rows(shown)
        self.lost = seen & np.isnan(y)
        self.cells = count_cells([choices.cells.of_row, y], seen & ~self.lost, panel.weights)
        if not len(self.cells):
            raise DataError(f"{panel.source} shows no value of `{self.name}`: fill in its column.")
        choice = choices.cells.of_row[self.cells.example]
        self.y = y[self.cells.example]
        self.alternative = choices.alternative[choice]
        self.place = (self.alternative, data.observed_of_cell[choice])  # with an observed state
        self._columns = {symbol: values[choice] for symbol, values in columns.items()}

    def scope(self, theta: Floats, shock: Any, free: Ints | None = None) -> JetScope:
        problem = self.data.problem
        bindings = problem.space.bindings(theta, free, 0 if free is None else 1)
        return JetScope({**problem.tables, **self._columns, **bindings, SHOCK: shock})

    def fitted(self, theta: Floats, shock: Any, free: Ints | None = None) -> tuple[Floats, Floats]:
        """Return the mean of each cell, and its derivatives in `free`."""
        mean = self.scope(theta, shock, free)(self.mean + self.load * SHOCK)
        mean = jets.broadcast_to(mean, self.y.shape)
        return jets.value_of(mean), gradient_of(mean, 0 if free is None else len(free))


class SelectionRegression:
    """All the selected outcomes, which estimate `entries`. It is an objective to maximize.

    Arrays have the cells of all the outcomes, one outcome after another.
    """

    def __init__(
        self, data: CcpData, outcomes: list[OutcomeEquation], entries: Ints, first: FirstStage
    ) -> None:
        self.data = data
        self.outcomes = outcomes
        self.first = first
        self.correction = data.task.options.selection or "heckman"
        self.corrected = self.correction != "none"
        self.entries = entries
        self.shocks = [
            data.shocks.shortfall(first.observed_logs[each.place])
            if self.corrected
            else np.euler_gamma
            for each in outcomes
        ]
        self.counts = np.concatenate([each.cells.counts for each in outcomes])
        self.y = np.concatenate([each.y for each in outcomes])
        self.edges = np.cumsum([len(each.y) for each in outcomes])[:-1]
        self.spread = np.ones(len(self.y))
        self.instruments: Floats | None = None  # for least squares they are the regressors
        self._basis: Floats | None = None  # orthonormal, for those instruments

    @property
    def note(self) -> str:
        names = listing(outcome.name for outcome in self.outcomes)
        source = f", with probabilities from {self.first.text}" if self.corrected else ""
        return f"The mean of {names} is fitted first, by {_CORRECTIONS[self.correction]}{source}."

    @property
    def warnings(self) -> list[Diagnostic]:
        found = []
        for outcome in self.outcomes:
            if outcome.lost.any():
                values = counted(outcome.lost.sum(), f"values of `{outcome.name}`", "was", "were")
                place = self.data.task.panel.place(outcome.lost)
                message = f"{values} left out for empty cells ({place})"
                found.append(Diagnostic("empty-cells", message, [outcome.name]))
        return found

    def _errors(self, theta: Floats, free: Ints | None = None) -> tuple[Floats, Floats]:
        """Return e, and the regressors -∂e/∂θ by (cell, entry of `free`)."""
        pairs = zip(self.outcomes, self.shocks, strict=True)
        fits = [outcome.fitted(theta, shock, free) for outcome, shock in pairs]
        errors = (self.y - np.concatenate([mean for mean, _ in fits])) / self.spread
        regressors = np.vstack([slopes for _, slopes in fits]) / self.spread[:, None]
        return errors, regressors

    def _projected(self, array: Floats) -> Floats:
        weighed = (array.T * np.sqrt(self.counts)).T
        return np.asarray(weighed if self._basis is None else self._basis.T @ weighed)

    def value(self, theta: Floats) -> float:
        return -float(np.sum(self._projected(self._errors(theta)[0]) ** 2)) / 2

    def slopes(self, theta: Floats, free: Ints, second: bool) -> Derivatives:
        errors, regressors = map(self._projected, self._errors(theta, free))
        return squares_derivatives(errors, -regressors, float(self.counts.sum()), curvature=0.0)

    def fit(self, before: Optimum) -> Optimum:
        """Add the entries to what the first step found."""
        space = self.data.problem.space
        optimum = before
        if not np.isfinite(self.value(before.theta)):
            raise self.outcomes[0].span.error(
                "this is not finite at the starting values", "start elsewhere with `--set`"
            )
        for _ in range(2):  # the second time, each outcome weighs by its fitted errors
            self._rescale(optimum.theta)
            optimum = maximize(self, space, optimum.theta, self.entries)
        if self.correction == "ahn-powell" and len(self.entries):
            self._rescale(optimum.theta)
            self._difference(optimum.theta)
            optimum = maximize(self, space, optimum.theta, self.entries)
        optimum = verified(self.data.task, self, optimum, self.entries)
        if not before.converged:
            return replace(before, theta=optimum.theta)
        return replace(optimum, notes=(*before.notes, *optimum.notes))

    def _rescale(self, theta: Floats) -> None:
        """Give each outcome's errors a mean square of 1."""
        errors = np.split(self._errors(theta)[0], self.edges)
        spreads = [
            np.sqrt(np.average(error**2, weights=outcome.cells.counts)) or 1.0
            for error, outcome in zip(errors, self.outcomes, strict=True)
        ]
        self.spread = self.spread * np.repeat(spreads, [len(each.y) for each in self.outcomes])

    def _difference(self, theta: Floats) -> None:
        """Take as instruments Σ over j of K(P(i) - P(j)) · (x(i) - x(j)), within each action.

        They are the first-order conditions of the kernel-weighted regression on pairs of rows.
        """
        parts = []
        varies = np.zeros(len(self.entries), dtype=bool)
        for outcome in self.outcomes:
            _, plain = outcome.fitted(theta, np.float64(np.euler_gamma), self.entries)
            probabilities = np.exp(self.first.observed_logs[outcome.place])
            part = np.zeros(plain.shape)
            for alternative in np.unique(outcome.alternative):
                rows = outcome.alternative == alternative
                x = plain[rows]
                varies |= np.ptp(x, axis=0) > _CONSTANT * np.abs(x).max(axis=0)
                part[rows] = pairwise(x, probabilities[rows], outcome.cells.counts[rows])
            parts.append(part)
        _, regressors = self._errors(theta, self.entries)
        self.instruments = np.where(varies, np.vstack(parts) / self.spread[:, None], regressors)
        wanted = _span(self._projected(regressors))
        self._basis = _span(self._projected(self.instruments))
        correlations = np.linalg.svd(self._basis.T @ wanted, compute_uv=False)
        if np.sum(correlations > _UNRELATED) < wanted.shape[1]:
            raise OptionError(
                "`ahn-powell` finds no rows alike in probability and not in regressors. It needs "
                "a state that moves the choice and not the outcome: add one, or use `heckman`"
            )

    def equations(self, theta: Floats) -> ScoreBlock:
        """Return Σ z e = 0, with a place for every free entry.

        A row counts by its own z e, and by how it moves P̂, where ∂e/∂log P̂ = load / spread.
        """
        data = self.data
        own = np.isin(data.task.free, self.entries)
        errors, regressors = self._errors(theta, data.task.free)
        own_regressors = np.where(own, regressors, 0.0)
        instruments = own_regressors.copy()
        if self.instruments is not None:
            instruments[:, own] = self.instruments
        weighed = instruments * self.counts[:, None]
        terms = np.split(instruments * errors[:, None], self.edges)
        scores = [(each.cells, term) for each, term in zip(self.outcomes, terms, strict=True)]
        if self.corrected:
            loads = [
                np.broadcast_to(each.scope(theta, 0.0)(each.load), each.y.shape)
                for each in self.outcomes
            ]
            on_logs = weighed * (np.concatenate(loads) / self.spread)[:, None]
            places = tuple(np.concatenate([each.place for each in self.outcomes], axis=1))
            through_first_stage = np.zeros((len(data.sample.choices.cells), len(own)))
            for k in np.flatnonzero(own):
                on_observed = np.zeros(data.observed_counts.shape)
                np.add.at(on_observed, places, on_logs[:, k])
                of_choice = self.first.influence(np.zeros(data.shape), on_observed)
                through_first_stage[:, k] = data.at_cells(of_choice)
            scores.append((data.sample.choices.cells, through_first_stage))
        informative = self._projected(own_regressors)
        return ScoreBlock(own, weighed.T @ regressors, informative.T @ informative, scores)


def regressed_entries(data: CcpData, equations: list[OutcomeEquation]) -> Ints:
    """Return the free entries that the outcomes' means estimate. Refuse any that nothing does."""
    space = data.problem.space
    corrected = data.task.options.selection != "none"
    means = frozenset().union(*(symbols(e.mean) for e in equations))
    loads = frozenset().union(*(symbols(e.load) for e in equations))
    found = means | loads
    for e in equations:
        names = data.second_step_among(symbols(e.load))
        if names and not corrected:
            raise e.span.error(
                f"with no correction for selection, nothing estimates {listing(names)}",
                f"hold it, as in `--fix {names[0].partition('[')[0]}`",
            )
        names = data.second_step_among(e.used - found - data.problem.structure.in_choice)
        if names:
            raise e.span.error(
                f"a regression for the mean of `{e.name}` cannot estimate {listing(names)}",
                "hold it with `--fix`, or use `nfxp`",
            )
    return np.intersect1d(space.entries(found), data.second_step)


def pairwise(x: Floats, probabilities: Floats, counts: Floats) -> Floats:
    """Return Σ over j of K(P(i) - P(j)) · (x(i) - x(j)) / n, with Silverman's bandwidth."""
    spread = np.sqrt(np.cov(probabilities, aweights=counts, ddof=0))
    width = max(_SILVERMAN * float(spread) * counts.sum() ** -0.2, _NARROWEST)
    points = np.linspace(probabilities.min(), probabilities.max(), _BINS)
    nearest = np.searchsorted((points[1:] + points[:-1]) / 2, probabilities)
    kernel = np.exp(-0.5 * ((points[:, None] - points) / width) ** 2) / counts.sum()
    sums = np.zeros((_BINS, x.shape[1]))
    np.add.at(sums, nearest, x * counts[:, None])
    near = kernel @ np.bincount(nearest, counts, _BINS)
    return np.asarray(x * near[nearest, None] - (kernel @ sums)[nearest])


def _span(columns: Floats) -> Floats:
    """Return an orthonormal basis for the columns."""
    lengths = np.linalg.norm(columns, axis=0)
    basis, sizes, _ = np.linalg.svd(columns / np.where(lengths, lengths, 1), full_matrices=False)
    return np.asarray(basis[:, sizes > _COLLINEAR])
