"""A multinomial logit on polynomials in the states, as a first stage.

With terms t(x), and the commonest alternative's coefficients held at 0,

    Q(a | x) ∝ exp(b_aᵀ t(x)),        b maximizes  Σ n(a, x) log Q(a | x) - Σ ridge · b² / 2

If H is minus the Hessian of that, one more choice (a, x) moves b by H⁻¹ ∂ log Q(a | x)/∂b.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ddclang.errors import OptionError
from ddclang.ir.variables import Variable
from ddclang.numerics import jets
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.ccp.data import CcpData

_MOST_COEFFICIENTS = 400  # when the data choose the degree
_MOST_WORK = 1e9  # likewise, operations in one Newton step
_MOST_ASKED = 3000  # coefficients, at a degree that the user gives
_MOST_NEWTON = 500  # steps
_HALVINGS = 50  # of a step that does not gain
_CONVERGED = 1e-11  # a step's predicted gain, relative to the objective
_PATIENCE = 3  # degrees in a row that may fail to lower Akaike's criterion
_HIGHEST_DEGREE = 30
_SPREAD = 20.0  # a term of degree d has a normal prior with this standard deviation over (1 + d)


@dataclass(frozen=True, eq=False)
class Axis:
    """The period or a state, as an axis of the grid, and the observed states' places on it."""

    variable: Variable | None  # None for an axis with one point
    places: Ints

    @cached_property
    def shown(self) -> Ints:
        return np.unique(self.places)

    def degree(self, term: int) -> int:
        return min(term, 1) if self.variable and self.variable.domain.labels else term

    def curve(self, term: int) -> Floats:
        """Return a label's indicator, or a Legendre polynomial that is flat beyond the data."""
        if self.variable is None or not term:
            return np.ones(self.variable.domain.size if self.variable else 1)
        domain = self.variable.domain
        if domain.labels:
            return np.asarray(np.arange(domain.size) == self.shown[term], dtype=float)
        x = np.arange(domain.size, dtype=float) if domain.is_grid else domain.values
        low = x[self.shown].min()
        high = x[self.shown].max()
        scaled = np.clip(2 * (x - low) / (high - low) - 1, -1, 1)
        return np.asarray(np.polynomial.Legendre.basis(term)(scaled))


def grid_axes(data: CcpData) -> list[Axis]:
    program = data.problem.program
    places = data.problem.positions(data.observed_state)
    states = list(program.states)
    if program.players and not program.players.symmetric:  # players' numbers are mere names
        names = tuple(map(str, range(program.players.count)))
        states[0] = replace(states[0], domain=replace(states[0].domain, labels=names))
    return [Axis(program.clock, data.observed_period), *map(Axis, states, places)]


def _terms(axes: list[Axis], degree: int) -> Iterator[tuple[int, ...]]:
    """Yield the products of one curve from each axis, up to a total degree."""
    if not axes:
        yield ()
        return
    for term in range(len(axes[0].shown)):
        left = degree - axes[0].degree(term)
        if left < 0:
            break
        yield from ((term, *rest) for rest in _terms(axes[1:], left))


class Sieve:
    """The logit of one degree. A weak ridge keeps it finite where an action is never taken."""

    def __init__(self, data: CcpData, axes: list[Axis], terms: list[tuple[int, ...]]) -> None:
        self.data = data
        self.counts = data.at_observed(data.counts)
        self.offset = data.at_observed(np.where(data.allowed, 0.0, -np.inf))
        self.others = np.delete(np.arange(len(self.counts)), self.counts.sum(axis=1).argmax())
        self.curves = [list(map(Axis.curve, axes, term)) for term in terms]
        self.design = np.array(
            [math.prod(c[a.places] for c, a in zip(cs, axes, strict=True)) for cs in self.curves]
        )
        degrees = np.array([sum(map(Axis.degree, axes, term)) for term in terms])
        self.degree = int(degrees.max())
        self.ridge = np.tile(((1 + degrees) / _SPREAD) ** 2, len(self.others))
        self.coefficients = self._fit()
        self.observed_logs = self._logs(self.coefficients)
        self.curvature = self._curvature(self.observed_logs)

    def _logs(self, coefficients: Floats) -> Floats:
        index = self.offset.copy()
        index[self.others] += coefficients.reshape(-1, len(self.design)) @ self.design
        return np.asarray(index - jets.logsumexp(index, 0)[0])

    def _loglik(self, logs: Floats) -> float:
        return float((self.counts * np.where(self.counts > 0, logs, 0.0)).sum())

    def _curvature(self, logs: Floats) -> Floats:
        """Return H = ridge + Σ_x n(x) (diag Q - Q Qᵀ) ⊗ t tᵀ."""
        size = len(self.design)
        total = self.counts.sum(axis=0)
        rows = np.exp(logs[self.others, None]) * self.design
        flat = rows.reshape(-1, len(total)) * np.sqrt(total)
        curvature = np.diag(self.ridge) - flat @ flat.T
        for k, row in enumerate(rows):
            block = slice(k * size, (k + 1) * size)
            curvature[block, block] += (row * total) @ self.design.T
        return np.asarray(curvature)

    def _fit(self) -> Floats:
        """Take Newton steps, halved until they gain. The objective is strictly concave."""

        def objective(x: Floats) -> float:
            return self._loglik(self._logs(x)) - float(self.ridge @ x**2) / 2

        x = np.zeros(len(self.ridge))
        for _ in range(_MOST_NEWTON):
            logs = self._logs(x)
            value = objective(x)
            misses = (self.counts - np.exp(logs) * self.counts.sum(axis=0))[self.others]
            gradient = (misses @ self.design.T).ravel() - self.ridge * x
            step = np.linalg.solve(self._curvature(logs), gradient)
            if gradient @ step < _CONVERGED * (1 + abs(value)):
                return np.asarray(x + step)
            lengths = (n for n in 0.5 ** np.arange(_HALVINGS) if objective(x + n * step) > value)
            x = x + next(lengths, 0.0) * step
        raise OptionError(
            f"the first stage's logit of degree {self.degree} did not converge: "
            "give a lower `--degree`, or another `--first-stage`"
        )

    @property
    def aic(self) -> float:
        """Akaike's criterion, with the effective number of coefficients under the ridge."""
        effective = len(self.ridge) - self.ridge @ np.diag(np.linalg.inv(self.curvature))
        return float(2 * effective - 2 * self._loglik(self.observed_logs))

    def _columns(self) -> Iterator[Floats]:
        """Yield each term by (period, state), one at a time since the grid may be large."""
        for curves in self.curves:
            yield np.reshape(math.prod(np.ix_(*curves)), (len(curves[0]), -1))

    @cached_property
    def logs(self) -> Floats:
        """The table of log probabilities."""
        index = np.where(self.data.allowed, 0.0, -np.inf)
        by_term = self.coefficients.reshape(-1, len(self.design)).T
        for coefficients, column in zip(by_term, self._columns(), strict=True):
            index[:, self.others] += coefficients[:, None] * column[:, None]
        return np.where(self.data.allowed, index - jets.logsumexp(index, 1)[0], -np.inf)

    def influence(self, slope: Floats) -> Floats:
        """Return what one more choice adds to Σ slope · logs: see `FirstStage`."""
        on_index = (slope - np.exp(self.logs) * slope.sum(axis=1, keepdims=True))[:, self.others]
        on_coefficients = np.array(
            [np.einsum("tas,ts->a", on_index, column) for column in self._columns()]
        )
        step = np.linalg.solve(self.curvature, on_coefficients.T.ravel())
        gain = np.zeros(self.counts.shape)
        gain[self.others] = step.reshape(-1, len(self.design)) @ self.design
        return np.asarray(gain - (np.exp(self.observed_logs) * gain).sum(axis=0))


def sieve_of_degree(data: CcpData, degree: int) -> Sieve:
    axes = grid_axes(data)
    width = max(data.shape[1] - 1, 1)
    observed = len(data.observed_state)
    most = max(1, min(_MOST_ASKED, data.problem.program.limits.max_cells // observed) // width)
    terms = list(itertools.islice(_terms(axes, degree), most + 1))
    if len(terms) > most:
        raise OptionError(f"a logit of degree {degree} has over {most:,} terms: lower `--degree`")
    return Sieve(data, axes, terms)


def best_sieve(data: CcpData) -> Sieve:
    """Raise the degree until three in a row fail to lower Akaike's criterion.

    A logit with fewer coefficients than the choices have parameters would decide some of those.
    """
    axes = grid_axes(data)
    coefficients = min(_MOST_COEFFICIENTS, math.sqrt(_MOST_WORK / len(data.observed_state)))
    most = int(coefficients / max(data.shape[1] - 1, 1))
    unknown = len(data.problem.space.directions(data.first_step.theta, data.second_step)[0])
    best = last = sieve_of_degree(data, 0)
    while last.degree < min(best.degree + _PATIENCE, _HIGHEST_DEGREE):
        terms = list(itertools.islice(_terms(axes, last.degree + 1), most + 1))
        if not len(last.design) < len(terms) <= most:
            break
        last = Sieve(data, axes, terms)
        if len(best.ridge) < unknown or last.aic < best.aic:
            best = last
    return best
