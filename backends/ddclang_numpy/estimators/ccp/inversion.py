"""Hotz and Miller's (1993) inversion: from choice probabilities to values, and back.

An agent takes the alternative a with the highest u(a) + ε(a), where the *index* u is a value over
the shocks' scale. The probabilities P then decide the *shortfall*

    ψ(a) = E max_b [u(b) + ε(b)] - u(a)

and so they decide the indices, up to a constant in each state. These are the closed forms. Games
allow any shocks, so `games/inversion.py` starts from one of these and goes on by Newton's method.

A nested logit is a plain one in other indices: see `dp/nested.py`.

Arrays have alternatives first and states last. An alternative that cannot be chosen has an index
and a log probability of -inf.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from ddclang.ir.families import NORMAL, special
from ddclang.ir.nodes import Expr
from ddclang.ir.structure.structure import Structure
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers, value_of
from ddclang.problem.faults import Fault
from ddclang.problem.problem import Stage
from ddclang.typing import Bools, Floats


class ShockInversion(ABC):
    """The map between indices and log probabilities, for one family of additive shocks."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure

    @abstractmethod
    def log_probability(self, index: Numbers) -> Numbers:
        """Return log P(a)."""

    @abstractmethod
    def expected_maximum(self, index: Numbers) -> Numbers:
        """Return E max_a [u(a) + ε(a)] in each state."""

    @abstractmethod
    def shortfall(self, logs: Floats) -> Floats:
        """Return ψ(a) from log probabilities. It is 0 where they are -inf."""

    @abstractmethod
    def steepness(self, logs: Floats) -> Floats:
        """Return each state's κ in d log P(a) = κ · (du(a) - Σ_b P(b) du(b))."""

    def index(self, logs: Floats) -> Floats:
        """Return indices that give these log probabilities: u = -ψ."""
        return np.where(logs > -np.inf, -self.shortfall(logs), -np.inf)

    def slopes_in_index(self, logs: Floats, on_probability: Floats) -> Floats:
        """Turn slopes g in P, by (…, alternative, state), into κ P (g - Σ P g), those in u."""
        probability = np.exp(logs)
        mean = (on_probability * probability).sum(axis=-2, keepdims=True)
        return np.asarray((on_probability - mean) * probability * self.steepness(logs))

    @property
    def at_mean(self) -> Mapping[Expr, Any]:
        """The values that take the shocks out of the payoff."""
        return {draw.symbol: np.float64(0) for draw in self.structure.inner_draws}

    def scale(self, stage: Stage) -> Numbers:
        """Return σ in each state: the Gumbel shocks' scale, or that of ε(1) - ε(0)."""
        if self.structure.logit:
            return stage.flat(stage.scope(self.structure.logit.scale))[0, 0]
        variance: Numbers = 0.0
        payoff = self.structure.payoff
        for draw in self.structure.inner_draws:
            moved = Stage(stage.period, {**stage.layers[0], draw.symbol: np.float64(1)})
            loading = stage.flat(moved.expect(payoff) - stage.expect(payoff))[0]
            gap = loading[-1] - loading[0]
            variance = variance + gap * gap
        both_allowed = stage.flat(stage.allowed)[0].all(axis=0)
        return jets.where(both_allowed, variance, 1.0) ** 0.5

    def faults(self, stage: Stage) -> list[Fault]:
        if self.structure.logit:
            return []
        certain = ~(value_of(self.scale(stage)) > 0)
        if not certain.any():
            return []
        message = "the shocks move both actions' payoffs alike, so the choice is certain"
        hint = "keep their scale above 0, or use `nfxp`"
        span = self.structure.inner_draws[0].span
        return [Fault(stage.unflat(certain), 0.0, message, hint, span, of_action=False)]


class LogitInversion(ShockInversion):
    """A Gumbel shock for each alternative, or one logistic shock between two.

        P(a) = exp u(a) / Σ exp u,        ψ(a) = γ - log P(a),        κ = 1

    γ is the shocks' mean: Euler's constant for Gumbel shocks, and 0 for a logistic one.
    """

    @property
    def _mean(self) -> float:
        return float(np.euler_gamma) if self.structure.logit else 0.0

    def log_probability(self, index: Numbers) -> Numbers:
        # The level goes first. Its rounding error would keep the probabilities from summing to
        # one, and a valuation multiplies that miss by the level again.
        centred = index - level(value_of(index))
        return centred - jets.logsumexp(centred, 0)[0]

    def expected_maximum(self, index: Numbers) -> Numbers:
        return jets.logsumexp(index, 0)[0][0] + self._mean

    def shortfall(self, logs: Floats) -> Floats:
        return np.where(logs > -np.inf, self._mean - logs, 0.0)

    def steepness(self, logs: Floats) -> Floats:
        return np.ones(logs.shape[1:])


class ProbitInversion(ShockInversion):
    """Normal shocks, and two alternatives. With z(a) = u(a) - u(the other),

    P(a) = Φ(z),        ψ(a) = φ(z) - z Φ(-z),        κ = φ(z) / (Φ(z) Φ(-z))
    """

    def log_probability(self, index: Numbers) -> Numbers:
        both, lead = _lead(index)
        z = value_of(lead)
        logs = NORMAL.log_cdf(z)
        if isinstance(lead, Jet):
            hazard = np.exp(NORMAL.log_pdf(z) - logs)
            logs = jets.chain(logs, [lead], [hazard], [[-hazard * (z + hazard)]])
        return jets.where(both, logs, np.where(value_of(index) > -np.inf, 0.0, -np.inf))

    def expected_maximum(self, index: Numbers) -> Numbers:
        """Return u(0) + z Φ(z) + φ(z), with z = u(1) - u(0)."""
        both, lead = _lead(index)
        z = value_of(lead)[1]
        below = special().ndtr(z)
        density = np.exp(NORMAL.log_pdf(z))
        gain = z * below + density
        if isinstance(lead, Jet):
            gain = jets.chain(gain, [lead[1]], [below], [[density]])
        first_allowed = jets.where(value_of(index)[0] > -np.inf, index[0], index[1])
        return first_allowed + jets.where(both, gain, 0.0)

    def shortfall(self, logs: Floats) -> Floats:
        both, z = _quantiles(logs)
        return np.where(both, np.exp(NORMAL.log_pdf(z)) - z * special().ndtr(-z), 0.0)

    def steepness(self, logs: Floats) -> Floats:
        both, z = _quantiles(logs)
        return np.where(both, np.exp(NORMAL.log_pdf(z[0]) - NORMAL.log_cdf(z).sum(axis=0)), 1.0)


def shock_inversion(structure: Structure) -> ShockInversion:
    normal = any(draw.law and draw.law.family is NORMAL for draw in structure.inner_draws)
    return ProbitInversion(structure) if normal else LogitInversion(structure)


def level(index: Floats, axis: int = 0) -> Floats:
    """Return the highest index among the alternatives, or 0 where none can be chosen."""
    highest = index.max(axis=axis, keepdims=True)
    return np.where(np.isfinite(highest), highest, 0.0)


def _lead(index: Numbers) -> tuple[Bools, Numbers]:
    """Return where both alternatives are allowed, and there each one's z."""
    both = (value_of(index) > -np.inf).all(axis=0)
    finite = jets.where(both, index, 0.0)
    return both, finite - finite[::-1]


def _quantiles(logs: Floats) -> tuple[Bools, Floats]:
    """Return the same from log probabilities, by the smaller one since it is the more accurate."""
    both = np.asarray((logs > -np.inf).all(axis=0))
    behind = special().ndtri_exp(np.where(both, logs.min(axis=0), np.log(0.5)))
    return both, np.where(logs <= logs[::-1], behind, -behind)
