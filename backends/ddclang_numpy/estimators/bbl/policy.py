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
from ddclang_numpy.estimators.bbl.basis import Features
from ddclang_numpy.estimators.bbl.first_step import FirstStepGame
from ddclang_numpy.estimators.bbl.inversion import Spread, Tastes
from ddclang_numpy.estimators.bbl.regressions import chances, choice_index, quantiles
from ddclang_numpy.games.rounds import MarketPeriod

_INSIDE = 1e-6  # how far from an open end of its domain an action stays


def ends(action: Variable) -> tuple[float, float]:
    domain = action.domain
    return (
        domain.low + _INSIDE * (not domain.closed[0]),
        domain.high - _INSIDE * (not domain.closed[1]),
    )


class Policy:
    """`index` is a logit's, by (alternative, state).

    Each of `amounts` is a continuous action by (alternative, node of its shock, state).
    `unconverged` names the regressions that stopped short of their solution.
    """

    def __init__(self, task: GameTask, world: FirstStepGame) -> None:
        self.world = world
        self.plan = world.plan
        self.features = Features(world.game)
        self.counts = task.sample.counts[0]
        seen = np.flatnonzero(self.counts.sum(axis=0))
        self.tastes = Tastes(world, seen)
        self.spread = Spread(world, seen)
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
        """Return which alternatives each value of the shocks in `require` opens, and its chance."""
        gates = self.plan.gates
        mass = sympy.Mul(*(draw.mass for draw in gates))
        known = self.world.in_states(seen, self.plan.structure.feasible, mass)
        feasible = []
        masses = []
        for values in itertools.product(*(draw.domain.values for draw in gates)):
            at = {**known, **{d.symbol: value for d, value in zip(gates, values, strict=True)}}
            feasible.append(self.world.feasible(at, len(seen)))
            masses.append(np.broadcast_to(self.world.scope.bind(at)(mass), seen.shape))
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
                ranks = self.spread.ranks(action)
                table, converged = quantiles(self.features, *data, ranks, ends(action))
                if not converged:
                    self.unconverged.append(f"the quantile regression for `{action.name}`")
                tables[k] = table if self.spread.rising[action] else table[::-1]
        if not tables:
            raise DataError(f"{task.panel.source} never shows `{action.name}`. Check its column.")
        return np.array([tables.get(k, tables[min(tables)]) for k in range(len(self.counts))])

    def play(self, now: MarketPeriod) -> Floats:
        """Draw the shocks and act. Return the alternatives' chances, as (alternative, row).

        A shock that sways only a discrete choice is set to its mean given that choice.
        """
        world = self.world
        rows = np.arange(now.size)
        world.draw_gates(now)
        known = world.known(now, self.plan.structure.feasible, *self.tastes.exprs)
        chance = np.ones((1, now.size))
        chosen = np.zeros(now.size, dtype=np.intp)
        if len(self.index) > 1:
            chance = chances(self.index[:, now.state], world.feasible(known, now.size))
            chosen = (np.cumsum(chance[:-1], axis=0) <= now.uniform()).sum(axis=0)
        node = np.searchsorted(np.cumsum(self.spread.mass[:-1]), now.uniform())
        means = self.tastes.means(
            self.tastes.loadings(known, now.size), chosen, chance[chosen, rows]
        )
        now.act({**means, **self.actions(now.state, chosen, node)})
        return chance

    def actions(self, state: Ints, chosen: Any, node: Any) -> Mapping[Expr, Any]:
        """Return the actions of an alternative at a node, and the shock's value there."""
        amounts = {x.symbol: table[chosen, node, state] for x, table in self.amounts.items()}
        return {**self.world.alternative(chosen), **amounts, **self.spread.at(node)}
