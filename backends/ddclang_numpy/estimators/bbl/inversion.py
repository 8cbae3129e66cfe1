"""From what players chose back to the private shocks that made them choose it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import integrate, special

from ddclang.ir.families import NORMAL, Family
from ddclang.ir.nodes import Expr, derivative, present, symbols
from ddclang.ir.variables import Variable
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.estimators.bbl.first_step import FirstStepGame

NODES = 11  # of a continuous shock to a continuous action
_SCORES = np.linspace(-8, 8, 8001)  # normal scores, at which the means of tails are tabulated
_OUTER_EDGE = 2  # the normal score beyond which a shock's tail has one node
_RAREST = 1e-14  # probability
_TINY = 1e-300  # keeps a divisor from 0


class ControlShock:
    """The shock behind the continuous actions, on nodes in rising order.

    An action is monotone in it, so at a node the action is the quantile of the same rank.
    """

    def __init__(self, first_step: FirstStepGame, seen: Ints) -> None:
        draw = next(iter(first_step.plan.control_shocks), None)
        self.draw = draw
        self.values = np.zeros(1)
        self.mass = np.ones(1)
        if draw and draw.law:
            count = NODES * first_step.game.problem.node_budget.accuracy
            edges = np.linspace(-_OUTER_EDGE, _OUTER_EDGE, count - 1)
            self.mass = np.diff(special.ndtr(edges), prepend=0, append=1)
            self.values = draw.law.family.quantile(np.cumsum(self.mass) - self.mass / 2)
        elif draw:
            points = np.sort(draw.domain.values)
            mass = np.broadcast_to(
                first_step.scope.bind({draw.symbol: points})(present(draw.mass)), points.shape
            )
            self.values = points[mass > 0]
            self.mass = mass[mass > 0]
        self.rising = {x: self._rises(first_step, x, seen) for x in first_step.plan.controls}

    def _rises(self, first_step: FirstStepGame, action: Variable, seen: Ints) -> bool:
        """Say whether the shock raises the action's marginal payoff, and so the action."""
        if self.draw is None:
            return True
        plan = first_step.plan
        margin = derivative(first_step.plan.payoff, action.symbol)
        known: dict[Expr, Any] = first_step.in_states(seen, margin)
        generator = np.random.default_rng(0)
        domains = {v.symbol: v.domain for v in plan.base.actions}
        domains |= {d.symbol: d.domain for d in (*plan.draws, *plan.mine.noise_draws)}
        domains |= {move.symbol: move.state.domain for move in plan.mine.moves}
        for own, domain in domains.items():
            inner = np.clip(0.5, domain.low, domain.high) + np.array([-0.1, 0.1])
            points = domain.values if domain.finite else np.clip(inner, domain.low, domain.high)
            for symbol in plan.of_all([own]) & symbols(margin):
                known[symbol] = generator.choice(points, len(seen))
        known[self.draw.symbol] = self.values[:, None]
        margins = np.broadcast_to(
            first_step.scope.bind(known)(margin), (len(self.values), len(seen))
        )
        steps = np.diff(margins, axis=0)
        if len(steps) and (steps > 0).any() == (steps < 0).any():
            message = f"`bbl` needs `{action.name}` to move one way with `{self.draw.name}`"
            raise self.draw.span.error(message, "let the shock shift its marginal cost")
        return not (steps < 0).any()

    def ranks(self, action: Variable) -> Floats:
        """Return the middle rank of each node's actions, from the smallest action up."""
        mass = self.mass if self.rising[action] else self.mass[::-1]
        return np.cumsum(mass) - mass / 2

    def at(self, node: Any) -> dict[Expr, Any]:
        return {self.draw.symbol: self.values[node]} if self.draw else {}


class ChoiceShocks:
    """The shocks behind a discrete choice. Their mean given a choice follows from its odds."""

    def __init__(self, first_step: FirstStepGame, seen: Ints) -> None:
        self.first_step = first_step
        self.draws = first_step.plan.choice_shocks
        self.logit = first_step.plan.logit
        self.exprs = [] if self.logit else list((first_step.plan.slopes or {}).values())
        self.tails = _tails(self.draws[0].law.family) if self.exprs and self.draws[0].law else None
        known = first_step.in_states(seen, *self.exprs)
        other = first_step.theta.copy()
        other[first_step.rest] *= np.random.default_rng(0).uniform(1, 2, len(first_step.rest))
        if not np.allclose(self.loadings(known, len(seen)), self.loadings(known, len(seen), other)):
            message = "`bbl` needs to know the relative sizes of these shocks"
            raise self.draws[-1].span.error(message, "hold their parameters with `--fix`")

    def loadings(self, known: Mapping[Expr, Any], size: int, theta: Floats | None = None) -> Floats:
        """Return the unit vector of draws that most favours the last alternative: (draw, row)."""
        scope = (self.first_step.scope if theta is None else self.first_step.at(theta)).bind(known)
        first, last = (scope.bind(self.first_step.alternative(k)) for k in (0, -1))
        gaps = np.reshape(
            [np.broadcast_to(last(e) - first(e), size) for e in self.exprs], (-1, size)
        )
        return np.asarray(gaps / np.maximum(np.linalg.norm(gaps, axis=0), _TINY))

    def sway(self, loadings: Floats) -> Bools:
        """Mark the rows whose choice the shocks can change."""
        return np.asarray(loadings.any(axis=0) | self.logit)

    def means(self, loadings: Floats, chosen: Any, probability: Floats) -> dict[Expr, Any]:
        """Return each draw's mean among those who choose an alternative that has this probability.

        For Gumbel draws that is γ - log p. With two alternatives, the choice is a threshold in the
        index l · ε, for the unit vector l of `loadings`. A draw's mean is then |l_k| times the mean
        of the upper or lower tail with the mass p. That is exact for one draw, or for normal ones.
        """
        probability = np.clip(probability, _RAREST, 1)
        if self.tails is None:  # only the chosen alternative's Gumbel draw reaches the payoff
            return dict.fromkeys(
                (d.symbol for d in self.draws), np.euler_gamma - np.log(probability)
            )
        low, high = (np.interp(special.ndtri(probability), _SCORES, tail) for tail in self.tails)
        toward = loadings * np.where(chosen == 0, -1, 1)
        means = np.where(
            toward == 0, self.tails[0][-1], abs(toward) * np.where(toward > 0, high, low)
        )
        return {draw.symbol: mean for draw, mean in zip(self.draws, means, strict=True)}


def _tails(family: Family) -> list[Floats]:
    """Return the mean of the lowest draws and of the highest, by their mass's normal score."""
    density = np.exp(NORMAL.log_pdf(_SCORES))

    def running(values: Floats) -> Any:
        return integrate.cumulative_trapezoid(values * density, _SCORES, initial=0) + _TINY

    points = family.from_normal(_SCORES)
    return [running(each) / running(np.ones_like(each)) for each in (points, points[::-1])]
