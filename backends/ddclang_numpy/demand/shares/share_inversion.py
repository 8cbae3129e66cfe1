"""The fixed point of values, inclusive values and beliefs, and of the hidden attribute with them.

The model is that of Gowrisankaran and Rysman (2012), in the notation of `market`. It asks that

    the beliefs be the regression of the inclusive value δ[i, t] on its lag,
    the values V[i, h, δ] solve Bellman's equation under those beliefs,
    δ be the log-sum of the products' values, which hold V, and
    the hidden attribute ξ[j] make the model's shares s(ξ) equal the data's, S.

The last is reached by a step like that of Berry, Levinsohn and Pakes (1995), taken in the log odds
against not buying, which for a plain logit is exact at once. With m the slope of a product's value
in its ξ, and 0 standing for no purchase,

    ξ[j] ← ξ[j] + (log(S[j] / s[j]) - log(S[0] / s[0])) / m[j].

No loop is nested in another. One sweep improves all four, and Anderson's method mixes the sweeps.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ddclang.numerics.fixed_points import Anderson
from ddclang.typing import Floats
from ddclang_numpy.demand.shares.beliefs import Beliefs
from ddclang_numpy.demand.shares.market import (
    Calendar,
    ConsumerChoices,
    Consumers,
    ProductPayoffs,
    log_sum,
    sales,
)

MOST_SWEEPS = 1000
_TOLERANCE = 1e-10
_STATIC_TOLERANCE = 1e-13
_CONVERGED = 100 * _TOLERANCE  # what is accepted, if rounding keeps the tolerance out of reach
_TINY = 1e-300  # stands for a share of 0 in a logarithm
_LEAST_UNSOLD = 1e-12  # the same for the share of not buying, which is found by subtraction
_LEAST_BUYERS = 1e-100  # so that a product which nobody buys has a slope too
_NUDGE = 1e-5  # of the hidden attribute, for its slope

# A sweep takes this share of 1 / (1 - β) steps of Bellman's equation, within these limits.
_BELLMAN_SHARE = 0.4
_BELLMAN_STEPS = (2, 30)

# The start.
_ROUGH_SWEEPS = 20
_MOST_CUTS = 10  # of every product's hidden attribute, while the model oversells
_FAR = 30.0  # a gap in a log share

# The mixing, and its safeguards.
_LONGEST_STEP = 1.0  # in a log share
_LONGEST_STATIC_STEP = 5.0
_VALUE_WEIGHT = 0.2  # of the values against the shares
_WARM_UP = 3  # plain sweeps, before each run of mixed ones
_PATIENCE = 40  # sweeps with no new best, before a restart from the best
_ROUNDING_PATIENCE = 5  # the same before stopping, once the best has converged
_DIVERGED = 30.0  # times the best residual, at which mixing has gone astray
_OVERFLOW = 1e100  # the residual at which plain sweeps have
_DAMPING_IF_DIVERGED = 0.8
_DAMPING_IF_STALLED = 0.5
_LEAST_DAMPING = 0.01
_SLOPE_KEPT = 0.8  # the least share of its last size that a slope m keeps
_LEAST_SLOPE = 1e-12


@dataclass(frozen=True, eq=False)
class Guess:
    hidden: Floats  # ξ, by row
    values: Floats  # V, by (type, holding, point of the grid)
    inclusive: Floats  # δ, by (type, period)


@dataclass(frozen=True, eq=False)
class MarketSolution:
    """Where a sweep, or the last of many, has led."""

    guess: Guess
    choices: ConsumerChoices
    beliefs: Beliefs | None  # none if the future does not matter
    residual: float  # the largest change in a value, or gap in a log share
    sweeps: int = 0
    gain: Floats | None = None  # what was taken off each type's values at each step

    @property
    def converged(self) -> bool:
        return self.residual < _CONVERGED


@dataclass(frozen=True, eq=False)
class MarketSolver:
    consumers: Consumers
    calendar: Calendar
    offers: Callable[[Floats], ProductPayoffs]  # given the hidden attribute

    def _choices(self, hidden: Floats, expected: Floats | None = None) -> ConsumerChoices:
        if expected is None:
            expected = np.zeros((*self.consumers.start.shape, len(self.calendar)))
        return ConsumerChoices(self.consumers, self.offers(hidden), self.calendar, expected)

    def sweep(self, guess: Guess) -> MarketSolution:
        """Fit beliefs to the guess, take some steps of Bellman's equation, and choose.

        Where the values' level is free, each step takes off their mean change, as relative value
        iteration does.
        """
        consumers = self.consumers
        if not consumers.look_ahead:
            choices = self._choices(guess.hidden)
            residual = 0.0 if np.isfinite(choices.values).all() else np.inf
            return MarketSolution(guess, choices, None, residual)
        beliefs = Beliefs.fitted(guess.inclusive, consumers.grid)
        transition = beliefs.weights(beliefs.points).swapaxes(1, 2).copy()  # (type, to, from)
        values = guess.values
        gain = np.zeros_like(consumers.discount)
        steps = np.clip(_BELLMAN_SHARE / (1 - consumers.discount.max()), *_BELLMAN_STEPS)
        for _ in range(int(steps)):
            values = log_sum(consumers.action_values(values @ transition, beliefs.points))
            if consumers.free_level:
                gain = (values - guess.values).mean(axis=(1, 2))
                values -= gain[:, None, None]
        expected = values @ beliefs.weights(guess.inclusive).swapaxes(1, 2)
        choices = self._choices(guess.hidden, expected)
        change = _largest(values - guess.values, choices.inclusive - guess.inclusive)
        improved = Guess(guess.hidden, values, choices.inclusive)
        return MarketSolution(improved, choices, beliefs, change, gain=gain)

    def solve(
        self, hidden: Floats, near: Guess | None = None, limit: int = MOST_SWEEPS
    ) -> MarketSolution:
        """Find the beliefs and values that agree with what is on sale."""
        if near:
            return self._iterate(replace(near, hidden=hidden), None, limit)
        consumers = self.consumers
        values = np.zeros((*consumers.start.shape, consumers.grid.size))
        inclusive = self._choices(hidden).inclusive
        if not consumers.look_ahead:
            values = values[..., :0]
            inclusive = inclusive[:, :0]
        return self._iterate(Guess(hidden, values, inclusive), None, limit)

    def invert(
        self, shares: Floats, near: Guess | None = None, limit: int = MOST_SWEEPS
    ) -> MarketSolution:
        """Find also the hidden attribute at which these shares are sold."""
        if near:
            return self._iterate(near, shares, limit)
        start = self.solve(self._first_hidden(shares), limit=_ROUGH_SWEEPS)
        found = self._iterate(start.guess, shares, limit)
        if found.converged:
            return found
        lower = self._underselling(start, shares)
        if lower is start:
            return found
        again = self._iterate(lower.guess, shares, limit)
        best = min(found, again, key=lambda each: each.residual)
        return replace(best, sweeps=found.sweeps + again.sweeps)

    def _first_hidden(self, shares: Floats) -> Floats:
        """Return 0, or if payoffs are then far from the shares, a plain logit's hidden attribute.

        That is where the mean payoff is log(share) - log(share of not buying), as in Berry (1994).
        """
        calendar = self.calendar
        weights = self.consumers.start.sum(axis=1)
        hidden = np.zeros(len(shares))
        payoff = weights @ self.offers(hidden).payoff
        gaps = np.log(shares / calendar.spread(1 - calendar.total(shares))) - payoff
        slopes = weights @ self.offers(hidden + 1).payoff - payoff
        steps = gaps / slopes
        return steps if _largest(gaps) > _FAR and np.isfinite(steps).all() else hidden

    def _underselling(self, at: MarketSolution, shares: Floats) -> MarketSolution:
        """Return another start, with all products worse alike, so that none oversells by much.

        If consumers who buy once all buy early, later shares are too small at any attributes, and
        their gaps point the wrong way.
        """
        for _ in range(_MOST_CUTS):
            excess = -self._gaps(at.choices, shares).min()
            slopes = self._slopes(at)
            if not (1 < excess < np.inf and slopes.all()):
                break
            at = self.solve(at.guess.hidden - excess / slopes, limit=_ROUGH_SWEEPS)
        return at

    def _slopes(self, at: MarketSolution) -> Floats:
        """Return m: how fast each product's value to its buyers rises with its hidden attribute."""
        choices = at.choices
        moved = self._choices(at.guess.hidden + _NUDGE, choices.expected)
        type_masses = self.consumers.start.sum(axis=1, keepdims=True)
        buyers = (choices.product_probabilities + _LEAST_BUYERS) * type_masses
        rise = (moved.product_values - choices.product_values) / _NUDGE
        return np.asarray((buyers * rise).sum(axis=0) / buyers.sum(axis=0))

    def _gaps(self, choices: ConsumerChoices, shares: Floats) -> Floats:
        """Return log(S[j] / s[j]) - log(S[0] / s[0]), by row."""
        calendar = self.calendar
        sold = np.maximum(sales(choices).shares, _TINY)
        unsold = np.maximum(1 - calendar.total(sold), _LEAST_UNSOLD)
        outside_ratio = (1 - calendar.total(shares)) / unsold
        return np.asarray(np.log(shares / sold) - calendar.spread(np.log(outside_ratio)))

    def _iterate(self, guess: Guess, shares: Floats | None, limit: int) -> MarketSolution:
        """Return the best of up to `limit` sweeps, whose `residual` says if it has converged.

        With no `shares` the hidden attribute stays as it is. If the sweeps go astray or stall,
        they begin again from the best, with shorter steps.
        """
        dynamic = self.consumers.look_ahead
        tolerance = _TOLERANCE if dynamic else _STATIC_TOLERANCE
        longest = _LONGEST_STEP if dynamic else _LONGEST_STATIC_STEP
        rows = len(guess.hidden)
        gaps = np.zeros(rows)
        slopes = np.ones(rows) if shares is None else np.zeros(rows)
        best: MarketSolution | None = None
        mixer = None
        damping = 1.0
        sweeps = 0
        since_start = 0
        since_best = 0
        while sweeps < limit:
            found = self.sweep(guess)
            sweeps += 1
            if shares is not None:
                gaps = self._gaps(found.choices, shares)
                found = replace(found, residual=max(found.residual, _largest(gaps)))
            if best is None or found.residual < best.residual:
                best = found
                since_best = 0
            else:
                since_best += 1

            at_rounding = best.converged and since_best > _ROUNDING_PATIENCE
            hopeless = np.isinf(best.residual) or damping < _LEAST_DAMPING
            if best.residual < tolerance or at_rounding or hopeless:
                break
            diverged = found.residual > (_DIVERGED * best.residual if mixer else _OVERFLOW)
            if diverged or since_best > _PATIENCE:
                damping *= _DAMPING_IF_DIVERGED if diverged else _DAMPING_IF_STALLED
                guess = best.guess
                mixer = None
                since_start = 0
                since_best = 0
                continue

            if mixer is None and shares is not None:
                slopes = _steadied(self._slopes(found), slopes)
            hidden = guess.hidden + np.clip(gaps, -longest, longest) / slopes
            here = _packed(guess, slopes)
            change = _packed(replace(found.guess, hidden=hidden), slopes) - here
            target = here + damping * change
            since_start += 1
            if mixer or (since_start > _WARM_UP and _largest(gaps) < longest):
                mixer = mixer or Anderson(len(here))
                target = mixer(target, change)
            guess = _unpacked(target, guess, slopes, keep_hidden=shares is None)
        assert best is not None
        return replace(self._levelled(best), residual=best.residual, sweeps=sweeps)

    def _levelled(self, found: MarketSolution) -> MarketSolution:
        """Give the values their level back. It bears on no choice, and is slow to converge.

        A gain g in each period is worth g / (1 - β). If δ holds next period's value, it rises by
        β times that.
        """
        consumers = self.consumers
        guess = found.guess
        if found.gain is None or not consumers.free_level:
            return found
        level = (found.gain / (1 - consumers.discount))[:, None]
        inclusive = guess.inclusive
        if len(found.choices.offers.holding):
            inclusive = inclusive + consumers.discount[:, None] * level
        return self.sweep(Guess(guess.hidden, guess.values + level[..., None], inclusive))


def _steadied(slopes: Floats, before: Floats) -> Floats:
    """Let a slope shrink only slowly, since it falls abruptly past the end of a holding's grid."""
    size = np.maximum(np.abs(slopes), _SLOPE_KEPT * np.abs(before)) + _LEAST_SLOPE
    return np.asarray(np.copysign(size, slopes))


def _largest(*arrays: Floats) -> float:
    """Return the largest absolute entry, or infinity if one is not a number."""
    largest = np.max([np.abs(array).max() for array in arrays])
    return float(np.nan_to_num(largest, nan=np.inf, posinf=np.inf))


def _packed(guess: Guess, slopes: Floats) -> Floats:
    """Return the guess as the one vector that is mixed, all in units of the payoff."""
    rest = (_VALUE_WEIGHT * x.ravel() for x in (guess.values, guess.inclusive))
    return np.concatenate([guess.hidden * slopes, *rest])


def _unpacked(x: Floats, like: Guess, slopes: Floats, keep_hidden: bool) -> Guess:
    hidden, values, inclusive = np.split(x, np.cumsum([like.hidden.size, like.values.size]))
    return Guess(
        like.hidden if keep_hidden else hidden / slopes,
        values.reshape(like.values.shape) / _VALUE_WEIGHT,
        inclusive.reshape(like.inclusive.shape) / _VALUE_WEIGHT,
    )
