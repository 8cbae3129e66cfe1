"""A logit on polynomials in the states and traits, as a first stage.

It is fitted at the values that the data give, and evaluated on the grid.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Protocol, TypeVar

import numpy as np

from ddclang.errors import OptionError
from ddclang.ir.variables import Variable
from ddclang.numerics import jets
from ddclang.typing import Floats
from ddclang_numpy.estimators.ccp.axes import (
    Axis,
    Term,
    degrees_of,
    design,
    observed_axes,
    products,
)
from ddclang_numpy.estimators.ccp.data import CcpData
from ddclang_numpy.estimators.ccp.logit import Logit

_MOST_COEFFICIENTS = 400  # when the data choose the degree
_MOST_WORK = 1e9  # likewise, operations in one Newton step
_LINEAR_WORK = 2e10  # the same for a logit of degree 1, without which the data would go unused
_MOST_ASKED = 3000  # coefficients, at a degree that the user gives
_PATIENCE = 3  # degrees in a row that may fail to lower the criterion
_HIGHEST_DEGREE = 30
_BLOCK = 4_000_000  # entries of the terms on the grid that are held at once


class Sieve(Logit):
    """The logit on some products of the axes' curves."""

    def __init__(self, data: CcpData, axes: Sequence[Axis], terms: Sequence[Term]) -> None:
        self.data = data
        self.axes = axes
        self.terms = terms
        self._grid = (data.shape[0], *data.problem.program.shape)
        self._longest = int(np.argmax(self._grid))
        at_observed = design(axes, terms, [a.observed for a in axes], len(data.observed_state))
        degrees = degrees_of(axes, terms)
        offset = np.where(data.observed_allowed, 0.0, -np.inf)
        super().__init__(data.observed_counts, offset, at_observed, degrees)

    def _blocks(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield some terms on the grid, as a factor along its longest axis and one across it."""
        length = self._grid[self._longest]
        across = list(self._grid)
        across[self._longest] = 1
        places = list(np.indices(across).reshape(len(across), -1))
        places[self._longest] = np.arange(length)
        rest = math.prod(across)
        step = max(1, _BLOCK // max(length, rest))

        def factor(terms: Sequence[Term], longest: bool) -> Floats:
            own = [k for k, a in enumerate(self.axes) if (a.along == self._longest) == longest]
            axes = [self.axes[k] for k in own]
            parts = [tuple(term[k] for k in own) for term in terms]
            values = [axis.points[places[axis.along]] for axis in axes]
            return design(axes, parts, values, length if longest else rest)

        for first in range(0, len(self.terms), step):
            block = slice(first, first + step)
            yield block, factor(self.terms[block], True), factor(self.terms[block], False)

    def _folded(self, table: Floats) -> Floats:
        """Turn (period, alternative, state) into (alternative, longest axis, the other axes)."""
        by_axis = table.swapaxes(0, 1).reshape(-1, *self._grid)
        shape = (len(by_axis), self._grid[self._longest], -1)
        return np.moveaxis(by_axis, 1 + self._longest, 1).reshape(shape)

    def _unfolded(self, folded: Floats) -> Floats:
        across = np.delete(self._grid, self._longest)
        by_axis = np.moveaxis(folded.reshape(*folded.shape[:2], *across), 1, 1 + self._longest)
        return by_axis.reshape(len(folded), self._grid[0], -1).swapaxes(0, 1)

    @cached_property
    def logs(self) -> Floats:
        """The table of log probabilities."""
        index = np.where(self.data.allowed, 0.0, -np.inf)
        for block, along, across in self._blocks() if len(self.others) else ():
            folded = (self.coefficients[:, None, block] * along.T) @ across
            index[:, self.others] += self._unfolded(folded)
        return np.where(self.data.allowed, index - jets.logsumexp(index, 1)[0], -np.inf)

    @cached_property
    def probabilities(self) -> Floats:
        return np.exp(self.logs)

    def influence(self, on_logs: Floats, on_observed: Floats | None = None) -> Floats:
        """Return what one more choice adds to a weighted sum of logs: see `FirstStage`."""
        on_index = on_logs - self.probabilities * on_logs.sum(axis=1, keepdims=True)
        folded = self._folded(on_index)[self.others]
        on_coefficients = np.zeros(self.coefficients.shape)
        for block, along, across in self._blocks():
            on_coefficients[:, block] = ((along @ folded) * across).sum(axis=-1)
        if on_observed is not None:
            on_coefficients += self.on_coefficients(on_observed)
        return self.effect_of_choice(on_coefficients)


def sieve_of_degree(data: CcpData, degree: int) -> Sieve:
    axes = observed_axes(data)
    width = max(data.shape[1] - 1, 1)
    observed = len(data.observed_state)
    most = max(1, min(_MOST_ASKED, data.problem.program.limits.max_cells // observed) // width)
    terms = list(itertools.islice(products(axes, degree), most + 1))
    if len(terms) > most:
        raise OptionError(f"a logit of degree {degree} has over {most:,} terms: lower `--degree`")
    return Sieve(data, axes, terms)


def best_sieve(data: CcpData, undersmoothed: bool = False) -> Sieve:
    """Return the logit that Akaike's criterion prefers, or if `undersmoothed` the next degree.

    That criterion trades bias against noise. An estimator that fits the logit itself averages the
    noise away and keeps the bias. But k coefficients from n choices bring a bias of order k / n,
    which is small beside a standard error only while k < √n.
    """
    unknown = len(data.problem.space.directions(data.first_step.theta, data.second_step)[0])
    width = max(data.shape[1] - 1, 1)
    batch = data.problem.program.batch

    def most(degree: int) -> int:
        work = _LINEAR_WORK if degree == 1 and data.between_points else _MOST_WORK
        return int(min(_MOST_COEFFICIENTS, math.sqrt(work / len(data.observed_state))) / width)

    finer = math.sqrt(data.visits.sum() / data.one_choice) if undersmoothed else 0
    traits = batch.values if batch and data.between_points else ()
    return best_terms(partial(Sieve, data), observed_axes(data), traits, most, unknown, finer)


class Ranked(Protocol):
    @property
    def size(self) -> int:
        """The number of coefficients."""

    @property
    def criterion(self) -> float:
        """Lower is better."""


Fit = TypeVar("Fit", bound=Ranked)


def best_terms(
    fit: Callable[[Sequence[Axis], Sequence[Term]], Fit],
    axes: Sequence[Axis],
    traits: Collection[Variable],
    most: Callable[[int], int],
    unknown: int,
    finer: float = 0,
) -> Fit:
    """Return the best `fit`, of those with at `most` so many terms for their degree.

    One with fewer coefficients than the choices have `unknown` parameters would decide some of
    those. The products of a dozen dummies leave no room for curves in the other variables, so fits
    in which the discrete ones among the `traits` only add to the index are tried too.

    The degree after the best is taken instead if it has no more coefficients than `finer`.
    """
    found = [_best_degree(partial(fit, axes), partial(products, axes), most, unknown)]
    if apart := [axis for axis in axes if axis.variable in traits and _is_discrete(axis)]:
        joint = [axis for axis in axes if axis not in apart]
        apart = [replace(axis, labelled=True) for axis in apart]
        terms_of = partial(_with_additive, joint, apart)
        found.append(_best_degree(partial(fit, [*joint, *apart]), terms_of, most, unknown))
    found.sort(key=lambda fits: (fits[0].size < unknown, fits[0].criterion))
    following = (each for fits in found for each in fits[1:] if each.size <= finer)
    return next(following, found[0][0])


def _is_discrete(axis: Axis) -> bool:
    domain = axis.variable.domain
    return len(axis.shown) <= 2 or (domain.finite and not domain.is_grid)


def _with_additive(joint: Sequence[Axis], apart: Sequence[Axis], degree: int) -> Iterator[Term]:
    """Yield the products of the `joint` axes, and each curve of the other axes by itself."""
    yield from ((*term, *[0] * len(apart)) for term in products(joint, degree))
    alone = products(apart, min(degree, 1))
    yield from ((*[0] * len(joint), *term) for term in alone if any(term))


def _best_degree(
    fit: Callable[[Sequence[Term]], Fit],
    terms_of: Callable[[int], Iterator[Term]],
    most: Callable[[int], int],
    unknown: int,
) -> list[Fit]:
    """Raise the degree until three in a row fail to lower the criterion.

    Return the best fit, and any of the next degree.
    """
    terms = list(terms_of(0))
    kept = [fit(terms)]
    best_degree = 0
    for degree in range(1, _HIGHEST_DEGREE + 1):
        before = len(terms)
        terms = list(itertools.islice(terms_of(degree), most(degree) + 1))
        if degree > best_degree + _PATIENCE or not before < len(terms) <= most(degree):
            break
        last = fit(terms)
        if kept[0].size < unknown or last.criterion < kept[0].criterion:
            kept = [last]
            best_degree = degree
        elif degree == best_degree + 1:
            kept.append(last)
    return kept
