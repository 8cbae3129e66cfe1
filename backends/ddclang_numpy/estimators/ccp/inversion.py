"""Hotz and Miller's inversion: from choice probabilities to values, and back.

An index is a value over the shocks' scale. Arrays have alternatives first and states last, and an
alternative that cannot be chosen has an index and a log probability of -inf.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ddclang.ir.families import NORMAL, special
from ddclang.ir.nodes import Expr
from ddclang.ir.structure.structure import Structure
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers, value_of
from ddclang.problem.faults import Fault
from ddclang.problem.stage import Stage
from ddclang.typing import Floats

_ROUNDING = 16 * float(np.finfo(float).eps)  # of a value that sums a few rounded terms
MOST_ROUNDING = 1e-4  # a change in a probability above this is never excused as rounding error


class Logit:
    """A Gumbel shock for each alternative, or one logistic shock between two."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.mean = float(np.euler_gamma) if structure.logit else 0.0

    @property
    def at_mean(self) -> Mapping[Expr, Any]:
        """The values that take the shocks out of the payoff."""
        return {draw.symbol: np.float64(0) for draw in self.structure.inner_draws}

    def scale(self, stage: Stage) -> Numbers:
        """Return the scale of the shocks in each state."""
        if self.structure.logit:
            return stage.flat(stage.scope(self.structure.logit.scale))[0, 0]
        variance: Numbers = 0.0
        payoff = self.structure.payoff
        for draw in self.structure.inner_draws:
            moved = Stage(stage.period, {**stage.layers[0], draw.symbol: np.float64(1)})
            slope = stage.flat(moved.expect(payoff) - stage.expect(payoff))[0]
            gap = slope[-1] - slope[0]
            variance = variance + gap * gap
        return jets.where(stage.flat(stage.allowed)[0].all(axis=0), variance, 1.0) ** 0.5

    def faults(self, stage: Stage) -> list[Fault]:
        if self.structure.logit or not (flat := ~(value_of(self.scale(stage)) > 0)).any():
            return []
        message = "the shocks move both actions' payoffs alike, so the choice is certain"
        hint = "keep their scale above 0, or use `nfxp`"
        span = self.structure.inner_draws[0].span
        return [Fault(stage.unflat(flat), 0.0, message, hint, span, of_action=False)]

    def log_probability(self, index: Numbers) -> Numbers:
        """Return log P(a) = index(a) - log Σ exp(index).

        The level goes first. Its rounding error would keep the probabilities from summing to one,
        and a valuation multiplies that miss by the level again.
        """
        centred = index - level(value_of(index))
        return centred - jets.logsumexp(centred, 0)[0]

    def best(self, index: Numbers) -> Numbers:
        """Return the expected maximum of index plus shock."""
        return jets.logsumexp(index, 0)[0][0] + self.mean

    def shortfall(self, logs: Floats) -> Floats:
        """Return the expected maximum less each index, from log probabilities. It is 0 at -inf."""
        return np.where(logs > -np.inf, self.mean - logs, 0.0)

    def steepness(self, logs: Floats) -> Floats:
        """Return κ in d log P(a) = κ · (d index(a) - Σ P · d index)."""
        return np.ones(logs.shape[1:])


class Probit(Logit):
    """Normal shocks, and two alternatives."""

    def log_probability(self, index: Numbers) -> Numbers:
        both, lead = _lead(index)
        z = value_of(lead)
        logs = NORMAL.log_cdf(z)
        if isinstance(lead, Jet):
            hazard = np.exp(NORMAL.log_pdf(z) - logs)
            logs = jets.chain(logs, [lead], [hazard], [[-hazard * (z + hazard)]])
        return jets.where(both, logs, np.where(value_of(index) > -np.inf, 0.0, -np.inf))

    def best(self, index: Numbers) -> Numbers:
        both, lead = _lead(index)
        z = value_of(lead)[1]
        below = special().ndtr(z)
        density = np.exp(NORMAL.log_pdf(z))
        gain = z * below + density
        if isinstance(lead, Jet):
            gain = jets.chain(gain, [lead[1]], [below], [[density]])
        only = jets.where(value_of(index)[0] > -np.inf, index[0], index[1])
        return only + jets.where(both, gain, 0.0)

    def shortfall(self, logs: Floats) -> Floats:
        both, z = _quantiles(logs)
        return np.where(both, np.exp(NORMAL.log_pdf(z)) - z * special().ndtr(-z), 0.0)

    def steepness(self, logs: Floats) -> Floats:
        both, z = _quantiles(logs)
        return np.where(both, np.exp(NORMAL.log_pdf(z[0]) - NORMAL.log_cdf(z).sum(axis=0)), 1.0)


def level(index: Floats, axis: int = 0) -> Floats:
    """Return the highest index among the alternatives, or 0 where none can be chosen."""
    highest = index.max(axis=axis, keepdims=True)
    return np.where(np.isfinite(highest), highest, 0.0)


def rounding_error(index: Floats, axis: int = 0) -> Floats:
    """Return how far rounding alone may move the differences between a state's indices."""
    return _ROUNDING * np.abs(level(index, axis))


def _lead(index: Numbers) -> tuple[Any, Numbers]:
    """Return where both alternatives are open, and there each one's index less the other's."""
    both = (value_of(index) > -np.inf).all(axis=0)
    finite = jets.where(both, index, 0.0)
    return both, finite - finite[::-1]


def _quantiles(logs: Floats) -> tuple[Any, Floats]:
    """Return the same from log probabilities, by the smaller one since it is the more accurate."""
    both = (logs > -np.inf).all(axis=0)
    behind = special().ndtri_exp(np.where(both, logs.min(axis=0), np.log(0.5)))
    return both, np.where(logs <= logs[::-1], behind, -behind)


def inversion(structure: Structure) -> Logit:
    normal = any(draw.law and draw.law.family is NORMAL for draw in structure.inner_draws)
    return (Probit if normal else Logit)(structure)
