"""Least squares for outcomes that are selected by the choice.

An action is taken when its shock is high. Among those who take it, a standard Gumbel shock has the
mean γ - log P (Dubin and McFadden 1984), which Heckman's way puts in the shock's place. Ahn and
Powell (1993) compare rows that have the same action and nearly the same P, where any such term
cancels. So does a constant, and constants therefore keep Heckman's conditions.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ddclang.errors import DataError, OptionError, counted, listing
from ddclang.estimation.likelihood.cells import Cells, count_cells
from ddclang.estimation.restarts import verified
from ddclang.ir.nodes import symbols
from ddclang.ir.program import Outcome
from ddclang.ir.structure.structure import Structure
from ddclang.numerics import jets
from ddclang.numerics.derivatives import Derivatives
from ddclang.numerics.jets import Jet
from ddclang.numerics.maximize import Optimum, maximize
from ddclang.problem.calculus import JetScope
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.ccp.selected import SHOCK, mean_and_load

if TYPE_CHECKING:
    from ddclang_numpy.estimators.ccp.data import CcpData
    from ddclang_numpy.estimators.ccp.first_stage import FirstStage

_BINS = 400  # of the probabilities that Ahn and Powell's kernel compares
_WAYS = {
    "heckman": "least squares, corrected for selection in Heckman's way",
    "ahn-powell": "Ahn and Powell's differences, which remove selection",
    "none": "least squares, with NO correction for selection",
}


class Equation:
    """One outcome: y = mean + load · shock + error, in the rows that show it."""

    def __init__(self, setting: CcpData, structure: Structure, outcome: Outcome) -> None:
        self.setting = setting
        self.name = outcome.variable.name
        self.mean, self.load = mean_and_load(structure, outcome)
        self.span = outcome.variable.span
        self.used = structure.program.closure(outcome.expr)
        sample = setting.sample
        panel = setting.task.panel
        if self.name not in panel.numbers:
            raise self.span.error(f"`{self.name}` is not a number", "use `nfxp`")
        choices = sample.choices
        y = panel.numbers[self.name]
        wanted = sample.columns.among(
            symbols(self.mean + self.load * SHOCK) | symbols(outcome.seen)
        )
        own = {symbol: sample.columns[symbol].at(choices.cells.example) for symbol in wanted}
        seen = choices.cells.rows(
            np.broadcast_to(JetScope(own)(outcome.seen) == 1, len(choices.cells))
        )
        self.lost = seen & np.isnan(y)
        self.cells = count_cells([choices.cells.of_row, y], seen & ~self.lost, panel.weights)
        if not len(self.cells):
            raise DataError(f"{panel.source} shows no value of `{self.name}`: fill in its column.")
        self.choice = choices.cells.of_row[self.cells.example]
        self.y, self.alternative = y[self.cells.example], choices.alternative[self.choice]
        self.place = choices.period[self.choice], self.alternative, choices.state[self.choice]
        self._columns = {symbol: values[self.choice] for symbol, values in own.items()}

    def scope(self, theta: Floats, shock: Any, free: Ints | None = None) -> JetScope:
        problem = self.setting.problem
        bindings = problem.space.bindings(theta, free, int(free is not None))
        return JetScope({**problem.tables, **self._columns, **bindings, SHOCK: shock})

    def fitted(self, theta: Floats, shock: Any, free: Ints | None = None) -> tuple[Floats, Floats]:
        """Return the mean of each cell, and its derivatives in `free`."""
        mean = self.scope(theta, shock, free)(self.mean + self.load * SHOCK)
        mean = jets.broadcast_to(mean, self.y.shape)
        none = np.zeros((len(self.y), 0 if free is None else len(free)))
        return jets.value_of(mean), mean.full().grad if isinstance(mean, Jet) else none


class Regression:
    """All the selected outcomes, which estimate `entries`. It is an objective to maximize."""

    def __init__(
        self, setting: CcpData, equations: list[Equation], entries: Ints, first: FirstStage
    ) -> None:
        self.setting = setting
        self.equations = equations
        self.first = first
        self.way = setting.task.options.selection or "heckman"
        self.entries = entries
        logs = [first.logs[e.place] for e in equations]
        self.shocks = [np.euler_gamma - (self.way != "none") * each for each in logs]
        self.counts = np.concatenate([e.cells.counts for e in equations])
        self.y = np.concatenate([e.y for e in equations])
        self.edges = np.cumsum([len(e.y) for e in equations])[:-1]
        self.scale = np.ones(len(self.y))
        self.instruments: Floats | None = None  # for least squares they are the regressors
        self._basis: Floats | None = None

    @property
    def note(self) -> str:
        names = listing(equation.name for equation in self.equations)
        source = f", with probabilities from {self.first.text}" * (self.way != "none")
        return f"The mean of {names} is fitted first, by {_WAYS[self.way]}{source}."

    @property
    def warnings(self) -> list[str]:
        return [
            f"{counted(e.lost.sum(), f'values of `{e.name}`', 'was', 'were')} left out for "
            f"empty cells ({self.setting.task.panel.place(e.lost)})"
            for e in self.equations
            if e.lost.any()
        ]

    def _errors(self, theta: Floats, free: Ints | None = None) -> tuple[Floats, Floats]:
        """Return the residuals and the regressors, in units of each outcome's error."""
        pairs = zip(self.equations, self.shocks, strict=True)
        means, slopes = zip(*(e.fitted(theta, shock, free) for e, shock in pairs), strict=True)
        return (self.y - np.concatenate(means)) / self.scale, np.vstack(slopes) / self.scale[
            :, None
        ]

    def _projected(self, array: Floats) -> Floats:
        weighed = (array.T * np.sqrt(self.counts)).T
        return np.asarray(weighed if self._basis is None else self._basis.T @ weighed)

    def value(self, theta: Floats) -> float:
        return -float(np.sum(self._projected(self._errors(theta)[0]) ** 2)) / 2

    def slopes(self, theta: Floats, free: Ints, second: bool) -> Derivatives:
        errors, regressors = map(self._projected, self._errors(theta, free))
        outer = regressors.T @ regressors
        return Derivatives(regressors.T @ errors, outer, -outer, float(self.counts.sum()))

    def fit(self, before: Optimum) -> Optimum:
        """Add the entries to what the first step found."""
        space = self.setting.problem.space
        optimum = before
        if not np.isfinite(self.value(before.theta)):
            raise self.equations[0].span.error(
                "this is not finite at the starting values", "start elsewhere with `--set`"
            )
        for step in range(2 + (self.way == "ahn-powell" and len(self.entries) > 0)):
            self.scale = self.scale * self._spreads(optimum.theta)
            if step == 2:
                self._difference(optimum.theta)
            optimum = maximize(self, space, optimum.theta, self.entries)
        optimum = verified(self.setting.task, self, optimum, self.entries)
        if not before.converged:
            return replace(before, theta=optimum.theta)
        return replace(optimum, notes=(*before.notes, *optimum.notes))

    def _spreads(self, theta: Floats) -> Floats:
        parts = (np.split(x, self.edges) for x in (self._errors(theta)[0], self.counts))
        spreads = [np.sqrt(np.average(e**2, weights=n)) or 1.0 for e, n in zip(*parts, strict=True)]
        return np.repeat(spreads, [len(e.y) for e in self.equations])

    def _difference(self, theta: Floats) -> None:
        """Take as instruments Σ over j of K(P(i) - P(j)) · (x(i) - x(j)), within each action.

        They are the first-order conditions of the kernel-weighted regression on pairs of rows.
        """
        parts = []
        varies = np.zeros(len(self.entries), dtype=bool)
        for e in self.equations:
            plain = e.fitted(theta, np.float64(np.euler_gamma), self.entries)[1]
            chances = np.exp(self.first.logs[e.place])
            part = np.zeros(plain.shape)
            for rows in (e.alternative == k for k in np.unique(e.alternative)):
                varies |= np.ptp(plain[rows], axis=0) > 1e-9 * np.abs(plain[rows]).max(axis=0)
                part[rows] = pairwise(plain[rows], chances[rows], e.cells.counts[rows])
            parts.append(part)
        regressors = self._errors(theta, self.entries)[1]
        self.instruments = np.where(varies, np.vstack(parts) / self.scale[:, None], regressors)
        wanted, self._basis = (_span(self._projected(x)) for x in (regressors, self.instruments))
        agreement = np.linalg.svd(self._basis.T @ wanted, compute_uv=False)
        if np.sum(agreement > 1e-3) < wanted.shape[1]:
            raise OptionError(
                "`ahn-powell` finds no rows alike in probability and not in regressors. It needs "
                "a state that moves the choice and not the outcome: add one, or use `heckman`"
            )

    def conditions(self, theta: Floats) -> tuple[list[tuple[Cells, Floats]], Floats, Floats]:
        """Return the rows' scores, minus their sum's derivatives, and the information.

        Each has a place for every free entry. A row counts by its own residual, and by how it
        moves the choice probabilities in the correction.
        """
        setting = self.setting
        own = np.isin(self.setting.task.free, self.entries)
        errors, regressors = self._errors(theta, setting.task.free)
        instruments = regressors * own
        if self.instruments is not None:
            instruments[:, own] = self.instruments
        weighed = instruments * self.counts[:, None]
        each = np.split(instruments * errors[:, None], self.edges)
        scores = [(e.cells, score) for e, score in zip(self.equations, each, strict=True)]
        if self.way != "none":
            loads = [
                np.broadcast_to(e.scope(theta, 0.0)(e.load), e.y.shape) for e in self.equations
            ]
            pulls = weighed * (np.concatenate(loads) / self.scale)[:, None]
            places = tuple(np.concatenate([e.place for e in self.equations], axis=1))
            moved = np.zeros((len(setting.sample.choices.cells), len(own)))
            for k in np.flatnonzero(own):
                np.add.at(table := np.zeros(setting.shape), places, pulls[:, k])
                moved[:, k] = setting.at_cells(self.first.influence(table))
            scores.append((setting.sample.choices.cells, moved))
        informative = self._projected(regressors * own)
        return scores, weighed.T @ regressors, informative.T @ informative


def regressed_entries(setting: CcpData, equations: list[Equation]) -> Ints:
    """Return the free entries that the outcomes' means estimate. Refuse any that nothing does."""
    space = setting.problem.space
    corrected = setting.task.options.selection != "none"
    means = frozenset().union(*(symbols(e.mean) for e in equations))
    loads = frozenset().union(*(symbols(e.load) for e in equations))
    found = means | loads
    for e in equations:
        if not corrected and (names := setting.late_among(symbols(e.load))):
            raise e.span.error(
                f"with no correction for selection, nothing estimates {listing(names)}",
                f"hold it, as in `--fix {names[0].partition('[')[0]}`",
            )
        if names := setting.late_among(e.used - found - setting.problem.structure.in_choice):
            raise e.span.error(
                f"a regression for the mean of `{e.name}` cannot estimate {listing(names)}",
                "hold it with `--fix`, or use `nfxp`",
            )
    return np.intersect1d(space.entries(found), setting.late)


def pairwise(x: Floats, chances: Floats, counts: Floats) -> Floats:
    """Return Σ over j of K(P(i) - P(j)) · (x(i) - x(j)) / n, with Silverman's bandwidth."""
    spread = np.sqrt(np.cov(chances, aweights=counts, ddof=0))
    width = max(1.06 * float(spread) * counts.sum() ** -0.2, 1e-12)
    points = np.linspace(chances.min(), chances.max(), _BINS)
    nearest = np.searchsorted((points[1:] + points[:-1]) / 2, chances)
    kernel = np.exp(-0.5 * ((points[:, None] - points) / width) ** 2) / counts.sum()
    np.add.at(sums := np.zeros((_BINS, x.shape[1])), nearest, x * counts[:, None])
    near = kernel @ np.bincount(nearest, counts, _BINS)
    return np.asarray(x * near[nearest, None] - (kernel @ sums)[nearest])


def _span(columns: Floats) -> Floats:
    """Return an orthonormal basis for the columns."""
    lengths = np.linalg.norm(columns, axis=0)
    basis, sizes, _ = np.linalg.svd(columns / np.where(lengths, lengths, 1), full_matrices=False)
    return np.asarray(basis[:, sizes > 1e-8])
