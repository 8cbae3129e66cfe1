"""The first step's policy: each action as a function of the state and the private shocks."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from ddclang.errors import DataError, listing
from ddclang.estimation.games import GameTask
from ddclang.estimation.likelihood.cells import count_cells
from ddclang.ir.nodes import Expr
from ddclang.ir.variables import Variable
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.estimators.bbl.basis import StateFeatures
from ddclang_numpy.estimators.bbl.first_step import FirstStepGame
from ddclang_numpy.estimators.bbl.inversion import ChoiceShocks, ControlShock
from ddclang_numpy.estimators.bbl.regressions import choice_index, logit_probabilities, quantiles
from ddclang_numpy.games.rounds import MarketPeriod

_INSIDE = 1e-6  # how far from an open end of its domain an action stays


def ends(action: Variable) -> tuple[float, float]:
    domain = action.domain
    low = domain.low if domain.closed[0] else domain.low + _INSIDE
    high = domain.high if domain.closed[1] else domain.high - _INSIDE
    return low, high


class EstimatedPolicy:
    """`index` is a logit's, by (alternative, state).

    Each of `amounts` is a continuous action by (alternative, node of its shock, state).
    `unconverged` names the regressions that stopped short of their solution.
    """

    def __init__(self, task: GameTask, first_step: FirstStepGame) -> None:
        self.first_step = first_step
        self.plan = first_step.plan
        self.features = StateFeatures(first_step.game)
        self.counts = task.sample.counts[0]
        seen = np.flatnonzero(self.counts.sum(axis=0))
        self.choice_shocks = ChoiceShocks(first_step, seen)
        self.control_shock = ControlShock(first_step, seen)
        self.index = np.zeros(self.counts.shape)
        self.unconverged: list[str] = []
        if len(self.counts) > 1:
            open_sets = self._open_sets(seen)
            counts = self.counts[:, seen]
            self.index, converged = choice_index(self.features, seen, counts, *open_sets)
            if not converged:
                actions = listing(action.name for action in self.plan.base.discrete_actions)
                self.unconverged.append(f"the logit for {actions}")
        self.amounts = {x: self._amount(task, x) for x in self.plan.controls}

    def _open_sets(self, seen: Ints) -> tuple[Bools, Floats]:
        """Return the alternatives that each value of a `require`'s shocks opens, and its mass."""
        feasibility_shocks = self.plan.feasibility_shocks
        mass = sympy.Mul(*(draw.mass for draw in feasibility_shocks))
        known = self.first_step.in_states(seen, self.plan.structure.feasible, mass)
        feasible = []
        masses = []
        for values in itertools.product(*(draw.domain.values for draw in feasibility_shocks)):
            at = {
                **known,
                **{d.symbol: value for d, value in zip(feasibility_shocks, values, strict=True)},
            }
            feasible.append(self.first_step.feasible(at, len(seen)))
            masses.append(np.broadcast_to(self.first_step.scope.bind(at)(mass), seen.shape))
        return np.stack(feasible, axis=1), np.array(masses)

    def _amount(self, task: GameTask, action: Variable) -> Floats:
        entries = task.panel.lineups.ravel()
        weights = task.panel.weights
        x = task.panel.numbers[action.name][entries]
        state = task.state.ravel()
        known = (state >= 0) & np.isfinite(x)
        tables: dict[int, Floats] = {}
        for k in range(len(self.counts)):
            rows = known & (task.alternative.ravel() == k)
            cells = count_cells([state, x], rows, None if weights is None else weights[entries])
            if len(cells):
                data = state[cells.example], x[cells.example], cells.counts.astype(float)
                ranks = self.control_shock.ranks(action)
                table, converged = quantiles(self.features, *data, ranks, ends(action))
                if not converged:
                    self.unconverged.append(f"the quantile regression for `{action.name}`")
                tables[k] = table if self.control_shock.rising[action] else table[::-1]
        if not tables:
            raise DataError(f"{task.panel.source} never shows `{action.name}`. Check its column.")
        return np.array([tables.get(k, tables[min(tables)]) for k in range(len(self.counts))])

    def play(self, now: MarketPeriod) -> Floats:
        """Draw the shocks and act. Return the alternatives' probabilities, as (alternative, row).

        A shock that sways only a discrete choice is set to its mean given that choice.
        """
        first_step = self.first_step
        rows = np.arange(now.size)
        first_step.draw_feasibility_shocks(now)
        known = first_step.known(now, self.plan.structure.feasible, *self.choice_shocks.exprs)
        probability = np.ones((1, now.size))
        chosen = np.zeros(now.size, dtype=np.intp)
        if len(self.index) > 1:
            probability = logit_probabilities(
                self.index[:, now.state], first_step.feasible(known, now.size)
            )
            chosen = (np.cumsum(probability[:-1], axis=0) <= now.uniform()).sum(axis=0)
        node = np.searchsorted(np.cumsum(self.control_shock.mass[:-1]), now.uniform())
        means = self.choice_shocks.means(
            self.choice_shocks.loadings(known, now.size), chosen, probability[chosen, rows]
        )
        now.act({**means, **self.actions(now.state, chosen, node)})
        return probability

    def actions(self, state: Ints, chosen: Any, node: Any) -> Mapping[Expr, Any]:
        """Return the actions of an alternative at a node, and the shock's value there."""
        amounts = {x.symbol: table[chosen, node, state] for x, table in self.amounts.items()}
        return {**self.first_step.alternative(chosen), **amounts, **self.control_shock.at(node)}
