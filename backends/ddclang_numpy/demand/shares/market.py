"""One market's consumers on plain arrays: what they choose, what they hold, and what is sold.

A row is a product on sale in a period. A holding is a joint value of a consumer's own states.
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
class Offers:
    """What each product gives each type now, and the holdings that it may lead to."""

    payoff: Floats  # by (type, row)
    holding: Ints  # by (branch, type, row), with no branch if the product has no effect on it
    chance: Floats


@dataclass(frozen=True, eq=False)
class Calendar:
    """Rows come in the order of their periods, and each period has some."""

    period: Ints  # of each row, from 0

    @cached_property
    def firsts(self) -> Ints:
        return np.flatnonzero(np.diff(self.period, prepend=-1))

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.period)

    def __len__(self) -> int:
        return len(self.firsts)

    def total(self, by_row: Floats) -> Floats:
        return np.add.reduceat(by_row, self.firsts, axis=-1)

    def spread(self, by_period: Floats) -> Floats:
        return np.repeat(by_period, self.sizes, axis=-1)


def log_sum(values: Floats) -> Floats:
    """Return the log-sum over the actions."""
    top = values.max(axis=1)
    return np.asarray(top + np.log(np.exp(values - top[:, None]).sum(axis=1)))


@dataclass(frozen=True, eq=False)
class Choices:
    """Choices in each period, given the `expected` next value by (type, holding, period)."""

    consumers: Consumers
    offers: Offers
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
        later = (self.offers.chance * self.expected.ravel()[self._cells]).sum(axis=0)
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
    def picks(self) -> Floats:
        """The chance of each product given a purchase, by (type, row)."""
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
        masses = (self.offers.chance * self.picks).ravel()
        found = np.bincount(self._cells.ravel(), masses, self.expected.size)
        return found.reshape(self.expected.shape).astype(float, copy=False)


@dataclass(frozen=True, eq=False)
class Sales:
    """A market's history. `holdings` are masses by (type, holding, period), as it opens."""

    calendar: Calendar
    holdings: Floats
    policy: Floats
    picks: Floats
    buy: int

    @cached_property
    def buyers(self) -> Floats:
        """By (type, period)."""
        return np.asarray((self.holdings * self.policy[:, self.buy]).sum(axis=1))

    @cached_property
    def purchases(self) -> Floats:
        """By (type, row)."""
        return self.picks * self.calendar.spread(self.buyers)

    @cached_property
    def shares(self) -> Floats:
        return np.asarray(self.purchases.sum(axis=0))


def sales(choices: Choices) -> Sales:
    """Follow consumers from their first holdings."""
    consumers = choices.consumers
    policy = choices.policy
    mass = choices.consumers.start
    holdings = np.zeros(policy.shape[-1:] + mass.shape)
    moves = consumers.moves.reshape(len(mass), -1, mass.shape[1])
    if consumers.unchanging:
        holdings[:] = mass
    else:
        chances, arrivals = (np.moveaxis(x, -1, 0).copy() for x in (policy, choices.arrivals))
        for t in range(len(holdings)):
            holdings[t] = mass
            acting = chances[t] * mass[:, None]
            bought = acting[:, consumers.buy].sum(axis=1, keepdims=True)
            mass = (acting.reshape(len(mass), 1, -1) @ moves)[:, 0] + bought * arrivals[t]
    by_type = np.moveaxis(holdings, 0, -1)
    return Sales(choices.calendar, by_type, policy, choices.picks, consumers.buy)
