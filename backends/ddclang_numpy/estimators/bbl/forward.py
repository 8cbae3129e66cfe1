"""Forward simulation: the terms of a player's value, as all follow the estimated policy."""

from __future__ import annotations

import numpy as np

from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.bbl.first_step import FirstStepGame, rows_of
from ddclang_numpy.estimators.bbl.policy import EstimatedPolicy
from ddclang_numpy.games.rounds import Lineup, MarketPeriod

_NEGLIGIBLE = 1e-4  # the discount at which all paths end


class PeriodOfFamilies(MarketPeriod):
    """Markets with the same `family`, which runs 0, 1, 2…, get the same random numbers."""

    def __init__(
        self,
        first_step: FirstStepGame,
        lineup: Lineup,
        generator: np.random.Generator,
        family: Ints,
    ) -> None:
        super().__init__(first_step.book, first_step.bindings, 1, lineup, generator)
        self.family = family

    def uniform(self, common: bool = False) -> Floats:
        players = self.shape[0]
        numbers = self.generator.random((1 if common else players, self.family[-1] + 1))
        numbers = (numbers * (1 - 2e-16) + 1e-16).take(self.family, axis=1)
        return np.broadcast_to(numbers, self.shape).ravel()


def values(
    policy: EstimatedPolicy, lineup: Lineup, who: Ints, family: Ints, generator: np.random.Generator
) -> Floats:
    """Return one path's discounted terms of the payoff for player `who` of each market.

    That estimates Σ_t βᵗ payoff_t. Each period a family goes on with the probability √β, and the
    rest of the discount, √βᵗ, is a weight. Only differences within a family are used, so where no
    player stops, a family ends once its paths have met.
    """
    first_step = policy.first_step
    plan = policy.plan
    total = np.zeros((len(who), 1 + len(first_step.rest)))
    paths = np.arange(len(who))
    weight = 1.0
    root_discount = np.sqrt(first_step.discount)
    while len(paths) and weight**2 > _NEGLIGIBLE:
        first = np.diff(family[paths], prepend=-1) != 0
        family_number = np.cumsum(first) - 1
        rows = rows_of(who[paths])
        now = PeriodOfFamilies(first_step, lineup, generator, family_number)
        policy.play(now)
        market, levels = now.advance()
        payoff = first_step.linear.bind(first_step.known(now, plan.payoff, rows=rows))(plan.payoff)
        total[paths] += weight * first_step.terms(payoff, len(paths))
        going = (generator.random(family_number[-1] + 1) < root_discount)[family_number]
        if plan.mine.stop:
            going &= now(plan.structure.survival)[rows] == 1
        else:
            head = np.flatnonzero(first)[family_number]
            apart = (market != market[head]) | (levels != levels[head]).any(axis=1)
            going &= (np.bincount(family_number, apart) > 0)[family_number]
        paths = paths[going]
        lineup = (market[going], levels[going])
        weight = weight * root_discount
    return total
