"""One market's consumers on plain arrays: what they choose, what they hold, and what is sold.

A row is a product on sale in a period. A holding is a joint value of a consumer's own states.

A consumer of type i with holding h, in period t, takes an action a. With Gumbel shocks, all in
units of their scale, and W[i, h', t] next period's expected value of the holding h':

    v[i, j] = u[i, j] + β[i] Σ_h' P(h' | i, j) W[i, h', t]          the value of a product j
    δ[i, t] = log Σ_j exp v[i, j]                                   the inclusive value
    v[i, a, h, t] = u[i, a, h] + β[i] Σ_h' P(h' | i, a, h) W[i, h', t], plus δ[i, t] if a buys
    V[i, h, t] = log Σ_a exp v[i, a, h, t]

So P(a | i, h, t) = exp(v[i, a, h, t] - V[i, h, t]), and P(j | i, t) = exp(v[i, j] - δ[i, t]) given
a purchase. Just one of the two sums over h' counts for a buyer: the first if the product lasts.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddclang.typing import Floats, Ints
from ddclang_numpy.demand.shares.beliefs import Grid


@dataclass(frozen=True, eq=False)
class Consumers:
    """All of their problem that does not depend on the product."""

    start: Floats  # the mass of each (type, holding) in the first period
    payoff: Floats  # by (type, action, holding), with the shock's mean; -inf if not allowed
    moves: Floats  # by (type, action, holding, next holding); 0 where the product decides
    discount: Floats  # by type
    buy: int  # the action that buys
    grid: Grid
    unchanging: bool  # whether they have no state of their own, and never stop
    free_level: bool  # whether adding a constant to a type's values changes none of its choices

    @cached_property
    def look_ahead(self) -> bool:
        """Whether the future bears on any choice."""
        return bool(self.discount.any() and not self.unchanging)

    def action_values(self, expected: Floats, inclusive: Floats) -> Floats:
        """Return values by (type, action, holding, case), from next period's by holding."""
        later = self.moves @ (self.discount[:, None, None] * expected)[:, None]
        values = later + self.payoff[..., None]
        values[:, self.buy] += inclusive[:, None]
        return values


@dataclass(frozen=True, eq=False)
class ProductPayoffs:
    """What each product gives each type now, and the holdings that it may lead to."""

    payoff: Floats  # by (type, row)
    holding: Ints  # by (branch, type, row), with no branch if the product has no effect on it
    probability: Floats


@dataclass(frozen=True, eq=False)
class Calendar:
    """Rows come in the order of their periods, and each period has some."""

    period: Ints  # of each row, from 0

    @cached_property
    def firsts(self) -> Ints:
        """The first row of each period."""
        return np.flatnonzero(np.diff(self.period, prepend=-1))

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.period)

    def __len__(self) -> int:
        return len(self.firsts)

    def total(self, by_row: Floats) -> Floats:
        """Sum over each period's rows, along the last axis."""
        return np.add.reduceat(by_row, self.firsts, axis=-1)

    def spread(self, by_period: Floats) -> Floats:
        """Give each row its period's entry, along the last axis."""
        return np.repeat(by_period, self.sizes, axis=-1)


def log_sum(values: Floats) -> Floats:
    """Return the log-sum over the actions."""
    top = values.max(axis=1)
    return np.asarray(top + np.log(np.exp(values - top[:, None]).sum(axis=1)))


@dataclass(frozen=True, eq=False)
class ConsumerChoices:
    """Choices in each period, given the `expected` next value by (type, holding, period)."""

    consumers: Consumers
    offers: ProductPayoffs
    calendar: Calendar
    expected: Floats

    @cached_property
    def _cells(self) -> Ints:
        """Where each branch of each offer lies in an array like `expected`."""
        types, holdings, periods = self.expected.shape
        first = np.arange(types)[:, None] * holdings
        return np.asarray((self.offers.holding + first) * periods + self.calendar.period)

    @cached_property
    def product_values(self) -> Floats:
        """v[i, j], by (type, row)."""
        later = (self.offers.probability * self.expected.ravel()[self._cells]).sum(axis=0)
        return np.asarray(self.offers.payoff + self.consumers.discount[:, None] * later)

    @cached_property
    def _logit(self) -> tuple[Floats, Floats]:
        calendar = self.calendar
        top = np.maximum.reduceat(self.product_values, calendar.firsts, axis=1)
        odds = np.exp(self.product_values - calendar.spread(top))
        total = calendar.total(odds)
        return top + np.log(total), odds / calendar.spread(total)

    @property
    def inclusive(self) -> Floats:
        """By (type, period)."""
        return self._logit[0]

    @property
    def product_probabilities(self) -> Floats:
        """The probability of each product given a purchase, by (type, row)."""
        return self._logit[1]

    @cached_property
    def action_values(self) -> Floats:
        return self.consumers.action_values(self.expected, self.inclusive)

    @cached_property
    def values(self) -> Floats:
        """By (type, holding, period)."""
        return log_sum(self.action_values)

    @cached_property
    def policy(self) -> Floats:
        """By (type, action, holding, period)."""
        return np.asarray(np.exp(self.action_values - self.values[:, None]))

    @cached_property
    def arrivals(self) -> Floats:
        """Where the product that is picked leads, by (type, next holding, period)."""
        masses = (self.offers.probability * self.product_probabilities).ravel()
        found = np.bincount(self._cells.ravel(), masses, self.expected.size)
        return found.reshape(self.expected.shape).astype(float, copy=False)


@dataclass(frozen=True, eq=False)
class Sales:
    """A market's history. `holdings` are masses by (type, holding, period), as it opens."""

    calendar: Calendar
    holdings: Floats
    policy: Floats
    product_probabilities: Floats
    buy: int

    @cached_property
    def buyers(self) -> Floats:
        """By (type, period)."""
        return np.asarray((self.holdings * self.policy[:, self.buy]).sum(axis=1))

    @cached_property
    def purchases(self) -> Floats:
        """By (type, row)."""
        return self.product_probabilities * self.calendar.spread(self.buyers)

    @cached_property
    def shares(self) -> Floats:
        return np.asarray(self.purchases.sum(axis=0))


def sales(choices: ConsumerChoices) -> Sales:
    """Follow consumers from their first holdings.

    With m[i, h] the masses as a period opens, and b[i] = Σ_h m[i, h] P(buy | i, h) its buyers,

        m'[i, h'] = Σ_a Σ_h m[i, h] P(a | i, h) P(h' | i, a, h) + b[i] Σ_j P(j | i) P(h' | i, j),

    and the share of product j is Σ_i b[i] P(j | i).
    """
    consumers = choices.consumers
    policy = choices.policy
    mass = consumers.start
    holdings = np.zeros(policy.shape[-1:] + mass.shape)
    moves = consumers.moves.reshape(len(mass), -1, mass.shape[1])
    if consumers.unchanging:
        holdings[:] = mass
    else:
        policy_by_period = np.moveaxis(policy, -1, 0).copy()
        arrivals = np.moveaxis(choices.arrivals, -1, 0).copy()
        for t in range(len(holdings)):
            holdings[t] = mass
            acting = policy_by_period[t] * mass[:, None]
            bought = acting[:, consumers.buy].sum(axis=1, keepdims=True)
            moved = (acting.reshape(len(mass), 1, -1) @ moves)[:, 0]
            mass = moved + bought * arrivals[t]
    by_type = np.moveaxis(holdings, 0, -1)
    return Sales(choices.calendar, by_type, policy, choices.product_probabilities, consumers.buy)
