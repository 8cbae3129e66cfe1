"""What a player gains by a perturbed policy for one period, from states that the data show.

The player's own alternatives, shock and next state are integrated over. Its rivals' play and all
later periods are drawn, once, and serve every perturbation. Each value is a vector of
terms, to be multiplied by (1, θ). For an alternative a that is taken with the probability p_a,

    v_a(p_a) = E[payoff | a, the shocks that choose it with that probability] + β E[W(s') | a]

and a policy is worth Σ_a p_a v_a(p_a).
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddclang.ir.nodes import Expr
from ddclang.ir.structure.structure import one_factor
from ddclang.ir.variables import Variable
from ddclang.problem.branches import Brancher
from ddclang.problem.integrate import Integral
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.estimators.bbl import forward
from ddclang_numpy.estimators.bbl.first_step import rows_of
from ddclang_numpy.estimators.bbl.policy import EstimatedPolicy, ends
from ddclang_numpy.games.rounds import MarketPeriod, joined, positions

STEP = 1e-3  # of a perturbation: in log odds, or in standard deviations of an action
_ROUNDING = 1e-13  # relative
_CORNER = 0.02  # standard deviations, within which an estimated action counts as at its corner
Nudge = tuple[Variable, int] | None  # a continuous action, and the way it moves


@dataclass(frozen=True)
class Deviation:
    """`gain` is the gain in value, as (start, term). It applies at the starts `where`."""

    gain: Floats
    where: Bools
    two_sided: bool  # whether its opposite is tried too


def _change(new: Any, old: Any) -> Floats:
    """Return a difference with no rounding error, which could pass for information."""
    return np.where(np.abs(new - old) > _ROUNDING * np.abs(old), new - old, 0.0)


class StartingStates:
    """A batch of states, with one period and the paths after it drawn from each.

    `steps` says how far a perturbation moves each continuous action.
    """

    def __init__(
        self, policy: EstimatedPolicy, state: Ints, steps: Mapping[Variable, float], seed: Any
    ) -> None:
        self.policy = policy
        self.state = state
        self.size = len(state)
        self.steps = steps
        first_step = policy.first_step
        self.first_step = first_step
        self.program, moves = first_step.plan.steered
        used = first_step.plan.mine.closure(first_step.plan.payoff)
        self.moving = one_factor(self.program, moves, first_step.plan.structure.survival, {})
        self.paying = one_factor(
            self.program, [m for m in moves if m.symbol in used], first_step.plan.payoff, {}
        )
        of_round, self.of_paths = seed.spawn(2)
        self.alternatives = range(len(policy.index))
        self.nodes = range(len(policy.control_shock.mass))
        self.rounds = [self._round(k, np.random.default_rng(of_round)) for k in self.alternatives]
        nudges: list[Nudge] = [None, *itertools.product(steps, (1, -1))]
        self.later = self._later(list(itertools.product(self.alternatives, self.nodes, nudges)))

    def _round(self, chosen: int, generator: np.random.Generator) -> tuple[dict[Expr, Any], Any]:
        """Play a period in which the player takes one alternative.

        Return what it sees, and the states reached. Its own actions, noise and moves are then
        replaced.
        """
        first_step = self.first_step
        choice_shocks = self.policy.choice_shocks
        market, levels, self.who = first_step.game.lineup(self.state)
        now = MarketPeriod(first_step.book, first_step.bindings, 1, (market, levels), generator)
        rows = rows_of(self.who)
        self.probability = self.policy.play(now)[:, rows]
        self.loadings = choice_shocks.loadings(
            first_step.known(now, *choice_shocks.exprs, rows=rows), self.size
        )
        for symbol, value in self.policy.actions(self.state, chosen, 0).items():
            now.values[symbol] = np.array(now.values[symbol])
            now.values[symbol][rows] = value
        reached = now.advance()
        integrated = {draw.symbol for draw in self.program.noise_draws}
        needs = (self.moving.needs | self.paying.needs) - integrated
        return first_step.known(now, *needs, rows=rows), reached

    def _acting(self, chosen: int, node: int, nudge: Nudge) -> dict[Expr, Any]:
        values = {**self.rounds[chosen][0], **self.policy.actions(self.state, chosen, node)}
        if nudge:
            x, way = nudge
            values[x.symbol] = np.clip(values[x.symbol] + way * self.steps[x], *ends(x))
        return values

    def _later(self, cases: list[tuple[int, int, Nudge]]) -> dict[tuple[int, int, Nudge], Floats]:
        """Return the discounted terms of the value from the next period on, in each case.

        The cases reach the same states with different weights, so one path from each (start,
        alternative, own next state) serves them all.
        """
        first_step = self.first_step
        view = first_step.game.view
        branches = []
        sizes = [move.state.domain.size for move in self.moving.moves]
        count = int(np.prod(sizes))
        for case in cases:
            scope = first_step.scope.bind(self._acting(*case))
            found = Brancher(
                self.moving, self.program, scope, 1, first_step.game.problem.node_budget
            ).at()
            taken = self.probability[case[0]] > 0
            for fault in found.faults():
                if (fault.mask & taken).any():
                    raise fault.span.error(fault.message.partition(": it becomes")[0], fault.hint)
            key = (np.arange(self.size) * len(self.rounds) + case[0]) * count + found.to.index
            key, weight = np.broadcast_arrays(key, np.where(taken, found.weight, 0.0))
            branches.append((key[weight > 0], weight[weight > 0]))
        # Put the player's own next states among those that the round drew for the others.
        keys = np.unique(np.concatenate([key for key, _ in branches]))
        start, chosen, index = np.unravel_index(keys, (self.size, len(self.rounds), count))
        market, levels = (np.array([r[1][k] for r in self.rounds])[chosen, start] for k in (0, 1))
        mine = np.arange(len(keys)), self.who[start]
        places = positions(view.common, market) | positions(view.own, levels[mine])
        places |= positions([move.state for move in self.moving.moves], index)
        market, levels[mine] = (joined(each, places, start) for each in (view.common, view.own))
        generator = np.random.default_rng(self.of_paths)
        worth = forward.values(self.policy, (market, levels), self.who[start], start, generator)
        later: dict[tuple[int, int, Nudge], Any] = {}
        for case, (key, weight) in zip(cases, branches, strict=True):
            path = np.searchsorted(keys, key)
            sums = [np.bincount(start[path], weight * term[path], self.size) for term in worth.T]
            later[case] = first_step.discount * np.column_stack(sums)
        return later

    def value(self, chosen: int, node: int, nudge: Nudge, probability: Floats) -> Floats:
        """Return the terms of an alternative's value to those who take it with this probability."""
        first_step = self.first_step
        factor = self.paying
        means = self.policy.choice_shocks.means(self.loadings, chosen, probability)
        scope = first_step.linear.bind({**self._acting(chosen, node, nudge), **means})
        sides = dict.fromkeys(factor.sides, np.arange(2.0))
        noise = Integral(
            factor.draws, [factor.weight], scope, 1, first_step.game.problem.node_budget, sides
        )
        payoff = first_step.terms(
            noise.at().mean(factor.weight), self.size, self.probability[chosen] > 0
        )
        return payoff + self.later[chosen, node, nudge]

    def _mean_value(self, chosen: int, probability: Floats) -> Floats:
        each = [self.value(chosen, node, None, probability) for node in self.nodes]
        return np.tensordot(self.policy.control_shock.mass, each, 1)

    def of_amounts(self) -> Iterator[Deviation]:
        """Move a continuous action up or down at one node of its shock, or only off a corner."""
        for k, node in itertools.product(self.alternatives, self.nodes):
            probability = self.probability[k]
            kept = self.value(k, node, None, probability) if self.steps else 0.0
            for x, way in itertools.product(self.steps, (1, -1)):
                amount = self.policy.amounts[x][k, node, self.state]
                near = self.steps[x] * _CORNER / STEP
                behind, ahead = (np.abs(amount - end) < near for end in ends(x)[::way])
                gain = probability[:, None] * _change(
                    self.value(k, node, (x, way), probability), kept
                )
                yield Deviation(gain, (probability > 0) & ~ahead & ~behind, True)
                yield Deviation(gain, (probability > 0) & ~ahead & behind, False)

    def of_choices(self) -> Iterator[Deviation]:
        """Move an alternative's log odds up or down.

        Where no shock sways the choice, take the alternative in place of the usual one.
        """
        probability = self.probability
        swayed = self.policy.choice_shocks.sway(self.loadings)
        if len(probability) == 1:
            return
        each = np.array([self._mean_value(k, probability[k]) for k in self.alternatives])
        kept = (probability[..., None] * each).sum(axis=0)
        usual = probability.argmax(axis=0)
        for k in self.alternatives:
            free = (probability[k] > 0) & (probability[k] < 1)
            gain = STEP * _change(each[k], each[usual, np.arange(self.size)])
            yield Deviation(gain, ~swayed & free & (usual != k), False)
            if k == 0 and len(probability) == 2:  # the other alternative's odds are the same ones
                continue
            for way in (1, -1):
                new = probability.copy()
                new[k] *= np.exp(way * STEP)
                new /= new.sum(axis=0)
                total = sum(p[:, None] * self._mean_value(j, p) for j, p in enumerate(new))
                yield Deviation(_change(total, kept), swayed & free, True)
