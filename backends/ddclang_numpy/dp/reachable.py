"""Backward induction on the reachable states alone, a bounded part of a period at a time.

Only the values are kept, by (type, code). A choice is made again wherever it is wanted. A state
with no finite payoff is worth -inf, so that agents avoid it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddclang.ir.nodes import Expr
from ddclang.numerics import jets
from ddclang.problem.problem import Period, Problem, Stage
from ddclang.problem.reachable import (
    Places,
    Reach,
    ReachableStates,
    StateCodes,
    Successors,
    located,
    next_codes,
    places_of,
)
from ddclang.runtime.progress import track
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.bellman import bellman
from ddclang_numpy.dp.choice import cell_values
from ddclang_numpy.dp.shocks.sampled import sampled_maximum
from ddclang_numpy.dp.transition import Lookahead


@dataclass(frozen=True, eq=False)
class ReachableValues:
    coding: StateCodes
    codes: list[Ints]  # of each period, as in `Reach`
    values: dict[int, Floats]  # by period from 1, and then (type, code)

    def ahead(self, t: int, successors: Successors | None = None) -> Lookahead:
        """Return what lies ahead of any states that can be reached in period `t`."""
        if t + 1 not in self.values:
            return Lookahead(None)
        return _Ahead(self.values[t + 1], self.coding, self.codes[t], successors)

    def at(self, t: int, places: Places) -> Floats:
        place = located(self.codes[t - 1], self.coding.code(places))
        return self.values[t][self.coding.type(places), place]


class _Ahead(Lookahead):
    def __init__(
        self, values: Floats, coding: StateCodes, codes: Ints, known: Successors | None
    ) -> None:
        super().__init__(values)
        self._table = values
        self._coding = coding
        self._codes = codes
        self._known = known

    def expect(self, stage: Stage) -> Floats:
        if not len(self._codes):  # everybody stops
            return np.zeros(())
        if not (moves := self._known):
            index, weight = next_codes(stage)
            moves = Successors(located(self._codes, index), weight)
        places = places_of(self._coding.variables, stage.period.states.positions)
        later = self._table.take(self._coding.type(places) * len(self._codes) + moves.place)
        if not (moves.weight > 0).all():
            later = np.where(moves.weight > 0, later, 0.0)  # 0 · -inf counts as 0
        return np.asarray(jets.total(moves.weight * later))


def solve_reachable(
    problem: Problem, bindings: Mapping[Expr, Any], reach: Reach
) -> ReachableValues:
    horizon = len(reach.parts)
    solved = ReachableValues(reach.coding, reach.codes, {})
    types = reach.coding.types
    if problem.program.terminal:
        ends = ReachableStates(reach.coding, reach.codes[horizon])
        stage = Stage(Period(problem, horizon, ends), bindings)
        if error := stage.terminal_error():
            raise error
        solved.values[horizon + 1] = stage.terminal().reshape(types, -1)
    for t in track(range(horizon, 0, -1), horizon, "Solving periods"):
        parts = [
            values_of(Stage(Period(problem, t, states), bindings), solved.ahead(t, successors))
            for states, successors in reach.parts[t - 1]
        ]
        by_type = [part.reshape(types, -1) for part in parts]
        solved.values[t] = np.concatenate([np.zeros((types, 0)), *by_type], axis=1)
    return solved


def values_of(stage: Stage, ahead: Lookahead) -> Floats:
    """Return T V in the states of a stage, or raise the first fault in them."""
    structure = stage.problem.structure
    if structure.sampled and not structure.outer_draws:  # with no need for the probabilities
        stage, values = cell_values(stage, ahead, None)
        value = sampled_maximum(stage, values, 1)[0, 0]
    else:
        choice = bellman(stage, ahead)
        stage, values, value = choice.stage, choice.values, choice.value
    for fault in stage.faults(moves=False):
        if not fault.dead_end and (error := stage.error(fault)):
            raise error
    if np.isfinite(value).all():
        return np.asarray(value)
    by_node = values.reshape(-1, *values.shape[-2:])
    dead = (by_node == -np.inf).all(axis=1).any(axis=0) & ~np.isfinite(value)
    for fault in stage.overflow(value, ~dead):
        if error := stage.error(fault):
            raise error
    return np.where(dead, -np.inf, value)
