"""The fixed point of values, inclusive values and beliefs, and of the hidden attribute with them.

One sweep improves all of them at once, and Anderson's method mixes the sweeps.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ddclang.numerics.fixed_points import Anderson
from ddclang.typing import Floats
from ddclang_numpy.demand.shares.beliefs import Beliefs
from ddclang_numpy.demand.shares.market import Calendar, Choices, Consumers, Offers, log_sum, sales

MOST_SWEEPS = 1000
_TOLERANCE = 1e-10
_STATIC_TOLERANCE = 1e-13
_WARM_UP = 3  # plain sweeps, before each run of mixed ones
_PATIENCE = 40  # sweeps with no new best
_ROUGH = 20  # sweeps, for a start
_MOST_CUTS = 10
_FAR = 30.0  # a gap in a log share
_NUDGE = 1e-5
_WEIGHT = 0.2  # of the values against the shares, in the mixing


@dataclass(frozen=True, eq=False)
class Guess:
    hidden: Floats  # by row
    values: Floats  # by (type, holding, point of the grid)
    inclusive: Floats  # by (type, period)


@dataclass(frozen=True, eq=False)
class Settled:
    guess: Guess
    choices: Choices
    beliefs: Beliefs | None  # none if the future does not matter
    residual: float  # the largest change in a value, or gap in a log share
    sweeps: int = 0
    gain: Floats | None = None  # what was taken off each type's values at each step

    @property
    def converged(self) -> bool:
        return self.residual < 100 * _TOLERANCE


@dataclass(frozen=True, eq=False)
class Market:
    consumers: Consumers
    calendar: Calendar
    offers: Callable[[Floats], Offers]  # given the hidden attribute

    def _choices(self, hidden: Floats, expected: Floats | None = None) -> Choices:
        if expected is None:
            expected = np.zeros((*self.consumers.start.shape, len(self.calendar)))
        return Choices(self.consumers, self.offers(hidden), self.calendar, expected)

    def sweep(self, guess: Guess) -> Settled:
        """Fit beliefs to the guess, take some steps of Bellman's equation, and choose."""
        consumers = self.consumers
        values = guess.values
        if not consumers.look_ahead:
            choices = self._choices(guess.hidden)
            return Settled(
                guess, choices, None, 0.0 if np.isfinite(choices.values).all() else np.inf
            )
        beliefs = Beliefs.fitted(guess.inclusive, consumers.grid)
        gain = 0 * consumers.discount
        weights = beliefs.weights(beliefs.points).swapaxes(1, 2).copy()
        for _ in range(int(np.clip(0.4 / (1 - consumers.discount.max()), 2, 30))):
            values = log_sum(consumers.action_values(values @ weights, beliefs.points))
            if consumers.free_level:
                gain = (values - guess.values).mean(axis=(1, 2))
                values -= gain[:, None, None]
        expected = values @ beliefs.weights(guess.inclusive).swapaxes(1, 2)
        choices = self._choices(guess.hidden, expected)
        change = _largest(values - guess.values, choices.inclusive - guess.inclusive)
        found = Guess(guess.hidden, values, choices.inclusive)
        return Settled(found, choices, beliefs, change, gain=gain)

    def solve(self, hidden: Floats, near: Guess | None = None, limit: int = MOST_SWEEPS) -> Settled:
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
    ) -> Settled:
        """Find also the hidden attribute at which these shares are sold."""
        if near:
            return self._iterate(near, shares, limit)
        start = self.solve(self._first_hidden(shares), limit=_ROUGH)
        found = self._iterate(start.guess, shares, limit)
        if found.converged or (lower := self._underselling(start, shares)) is start:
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

    def _underselling(self, at: Settled, shares: Floats) -> Settled:
        """Make all products worse alike, until none sells much more than it should.

        If consumers who buy once all buy early, later shares are too small at any attributes, and
        their gaps point the wrong way.
        """
        for _ in range(_MOST_CUTS):
            excess = -self._gaps(at.choices, shares).min()
            slopes = self._slopes(at)
            if not (1 < excess < np.inf and slopes.all()):
                break
            at = self.solve(at.guess.hidden - excess / slopes, limit=_ROUGH)
        return at

    def _slopes(self, at: Settled) -> Floats:
        """Return how fast each product's value to its buyers rises with its hidden attribute."""
        choices = at.choices
        moved = self._choices(at.guess.hidden + _NUDGE, choices.expected)
        buyers = (choices.picks + 1e-100) * self.consumers.start.sum(axis=1, keepdims=True)
        rise = (moved.product_values - choices.product_values) / _NUDGE
        return np.asarray((buyers * rise).sum(axis=0) / buyers.sum(axis=0))

    def _gaps(self, choices: Choices, shares: Floats) -> Floats:
        """Return the gaps in the log of each share over that of not buying."""
        calendar = self.calendar
        sold = np.maximum(sales(choices).shares, 1e-300)
        waiting = (1 - calendar.total(shares)) / np.maximum(1 - calendar.total(sold), 1e-12)
        return np.asarray(np.log(shares / sold) - calendar.spread(np.log(waiting)))

    def _iterate(self, guess: Guess, shares: Floats | None, limit: int) -> Settled:
        dynamic = self.consumers.look_ahead
        tolerance, stride = (_TOLERANCE, 1.0) if dynamic else (_STATIC_TOLERANCE, 5.0)
        gaps = np.zeros(len(guess.hidden))
        slopes = np.full(len(guess.hidden), float(shares is None))
        best: Settled | None = None
        mixer = None
        damping = 1.0
        age = 0
        since = 0
        count = 0
        while count < limit:
            found = self.sweep(guess)
            count = count + 1
            if shares is not None:
                gaps = self._gaps(found.choices, shares)
                found = replace(found, residual=max(found.residual, _largest(gaps)))
            better = best is None or found.residual < best.residual
            best, since = (found, 0) if best is None or better else (best, since + 1)
            stuck = best.converged and since > 5  # on rounding error
            if best.residual < tolerance or stuck or np.isinf(best.residual) or damping < 0.01:
                break
            lost = found.residual > (30 * best.residual if mixer else 1e100)
            if lost or since > _PATIENCE:
                damping *= 0.8 if lost else 0.5
                guess = best.guess
                mixer = None
                age = 0
                since = 0
                continue
            if mixer is None and shares is not None:
                new = self._slopes(found)  # which falls abruptly past the end of a holding's grid
                slopes = np.copysign(np.maximum(np.abs(new), 0.8 * np.abs(slopes)) + 1e-12, new)
            steps = np.clip(gaps, -stride, stride)
            old = _packed(guess, slopes)
            change = (
                _packed(replace(found.guess, hidden=guess.hidden + steps / slopes), slopes) - old
            )
            target = old + damping * change
            age = age + 1
            if mixer or (age > _WARM_UP and _largest(gaps) < stride):
                mixer = mixer or Anderson(len(old))
                target = mixer(target, change)
            guess = _unpacked(target, guess, slopes, keep_hidden=shares is None)
        assert best is not None
        return replace(self._levelled(best), residual=best.residual, sweeps=count)

    def _levelled(self, found: Settled) -> Settled:
        """Give the values their level back. It bears on no choice, and is slow to converge."""
        consumers = self.consumers
        guess = found.guess
        if found.gain is None or not consumers.free_level:
            return found
        level = (found.gain / (1 - consumers.discount))[:, None]
        lasting = consumers.discount[:, None] * (len(found.choices.offers.holding) > 0)
        values = guess.values + level[..., None]
        inclusive = guess.inclusive + lasting * level
        return self.sweep(Guess(guess.hidden, values, inclusive))


def _largest(*arrays: Floats) -> float:
    return float(
        np.nan_to_num(np.max([np.abs(x).max() for x in arrays]), nan=np.inf, posinf=np.inf)
    )


def _packed(guess: Guess, slopes: Floats) -> Floats:
    rest = (_WEIGHT * x.ravel() for x in (guess.values, guess.inclusive))
    return np.concatenate([guess.hidden * slopes, *rest])


def _unpacked(x: Floats, like: Guess, slopes: Floats, keep_hidden: bool) -> Guess:
    hidden, values, inclusive = np.split(x, np.cumsum([like.hidden.size, like.values.size]))
    return Guess(
        like.hidden if keep_hidden else hidden / slopes,
        values.reshape(like.values.shape) / _WEIGHT,
        inclusive.reshape(like.inclusive.shape) / _WEIGHT,
    )
