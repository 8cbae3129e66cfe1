"""A game at the first step's parameters, with its payoff as a sum of terms."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ddclang.ir.nodes import Expr, symbols
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers
from ddclang.problem.calculus import JetScope
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.estimators.bbl.plan import BblStructure
from ddclang_numpy.games.rounds import GameRules, MarketPeriod


class FirstStepGame:
    """`rest` are the entries of the second step.

    The payoff is linear in them, so their values in `theta` serve only to tell which way each shock
    works.
    """

    def __init__(self, book: GameRules, plan: BblStructure, theta: Floats, rest: Ints) -> None:
        self.book = book
        self.game = book.game
        self.plan = plan
        self.rest = rest
        theta = theta.copy()
        theta[rest] = np.where(theta[rest] == 0, 1.0, theta[rest])
        self.theta = theta
        problem = self.game.problem
        self.bindings = self.game.bindings(theta)
        self.scope = self.at(theta)
        self.linear = JetScope({**problem.tables, **problem.space.bindings(theta, rest, 1)})
        self.discount = float(self.scope(plan.mine.discount.expr))

    def at(self, theta: Floats) -> JetScope:
        return JetScope({**self.game.problem.tables, **self.game.problem.space.bindings(theta)})

    def known(self, now: MarketPeriod, *exprs: Expr, rows: Any = slice(None)) -> dict[Expr, Floats]:
        """Return what a round has settled so far, of all that some expressions use."""
        origins = self.book.origins
        return {
            symbol: (now(symbol) if symbol in origins else now.values[symbol])[rows]
            for symbol in frozenset().union(*map(symbols, exprs))
            if origins.get(symbol, [symbol])[0] in now.values
        }

    def in_states(self, state: Ints, *exprs: Expr) -> dict[Expr, Floats]:
        """Return the same for a player in each of these states, before any shock."""
        market, levels, who = self.game.lineup(state)
        now = MarketPeriod(self.book, self.bindings, 1, (market, levels), np.random.default_rng(0))
        return self.known(now, *exprs, rows=rows_of(who))

    def draw_feasibility_shocks(self, now: MarketPeriod) -> None:
        if self.plan.feasibility_shocks:
            now.draw_shocks()

    def alternative(self, chosen: Any) -> dict[Expr, Any]:
        pairs = zip(self.plan.base.discrete_actions, self.game.problem.alternatives, strict=True)
        return {action.symbol: action.domain.values[place[chosen]] for action, place in pairs}

    def feasible(self, known: Mapping[Expr, Any], size: int) -> Bools:
        """Return whether each alternative is open, as (alternative, row)."""
        scope = self.scope.bind(known)
        rule = self.plan.structure.feasible
        every = map(self.alternative, range(self.game.problem.alternative_count))
        return np.array([np.broadcast_to(scope.bind(at)(rule) == 1, size) for at in every])

    def terms(self, payoff: Numbers, size: int, used: Any = True) -> Floats:
        """Return a payoff's constant and its slope in each of `rest`, as (row, term)."""
        payoff = jets.broadcast_to(payoff, (size,))
        terms = np.zeros((size, 1 + len(self.rest)))
        if isinstance(payoff, Jet):
            terms[:, 1:] = payoff.full().grad
        terms[:, 0] = jets.value_of(payoff) - terms[:, 1:] @ self.theta[self.rest]
        if not np.isfinite(terms).all():
            terms[~np.broadcast_to(used, size)] = 0.0
        if not np.isfinite(terms).all():
            message = "the payoff is not finite at an action that the estimated policy takes"
            raise self.plan.mine.payoff.span.error(message, "narrow the action's domain")
        return terms


def rows_of(who: Ints) -> Ints:
    """Return the row of one player of each market in a round."""
    return who * len(who) + np.arange(len(who))
