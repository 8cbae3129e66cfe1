"""One period of the simulated paths."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from ddclang.estimation.likelihood.evidence import Shown
from ddclang.estimation.likelihood.histories import Batch
from ddclang.estimation.likelihood.terms import log_expectation
from ddclang.ir import nodes
from ddclang.ir.nodes import Expr, present
from ddclang.ir.program import Draw
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.problem.calculus import JetScope, compute
from ddclang.problem.integrate import Integral
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.hidden.filter import taken
from ddclang_numpy.estimators.hidden.random_numbers import CommonRandomNumbers
from ddclang_numpy.estimators.hidden.smoothing import Policy
from ddclang_numpy.estimators.hidden.update import StepModel
from ddclang_numpy.simulation.paths import drawn

_SURELY_DRAWN = 4  # paths that a value can expect, of evenly spread numbers


class FilterStep:
    """A batch of histories and their paths. Arrays are flat, with a history's paths together."""

    def __init__(
        self, model: StepModel, batch: Batch, base: JetScope, dice: CommonRandomNumbers
    ) -> None:
        self.sight = model.sight
        self.parts = model.parts
        self.dice = dice
        self.base = base
        self.shape = (len(batch.kind), dice.paths)
        rows = np.repeat(batch.kind, dice.paths)
        self.values: dict[Expr, Numbers] = {s: c.at(rows) for s, c in self.sight.columns.items()}
        self.row = self.sight.rows.place[rows] if self.sight.rows else None
        if clock := self.sight.program.clock:
            self.values[clock.symbol] = np.float64(batch.pattern.t)
        self.weight: Numbers = np.ones(self.shape)
        self.reached: dict[Expr, Numbers] = {}
        self.logs = self.choice_logs = np.zeros(len(batch.kind))
        self.effective = np.full(len(batch.kind), float(dice.paths))

    def start(self, beliefs: Numbers) -> None:
        """Histories that begin alike share their paths, so that their chances sum to one."""
        own = np.repeat(np.arange(self.shape[0]), self.shape[1])

        def make(uniform: Floats) -> tuple[Ints, Floats]:
            table = value_of(beliefs)
            below = (np.cumsum(table, axis=1) + np.arange(len(table))[:, None]).ravel()
            place = np.clip(
                np.searchsorted(below, uniform + own) - own * table.shape[1], 0, table.shape[1] - 1
            )
            # All histories share this draw's error, so a value that is surely drawn has none.
            cell = own * table.shape[1] + place
            probability = table[own, place]
            share = np.bincount(cell)[cell] / self.shape[1]
            return place, np.where(probability * self.shape[1] >= _SURELY_DRAWN, share, probability)

        place, anchored = self.dice.once(make, shared=True)
        self._weigh(beliefs[own, place] / anchored)
        for state, at in zip(
            self.sight.unknown, np.unravel_index(place, self.sight.shape), strict=True
        ):
            self.values[state.symbol] = state.domain.values[at]

    def follow(self, before: Sequence[FilterStep], parent: Ints) -> None:
        self.weight = taken([step.weight for step in before], parent)
        for state in self.sight.unknown:
            own = [step.reached.get(state.symbol, np.zeros((step.shape[0], 1))) for step in before]
            self.values[state.symbol] = jets.reshape(taken(own, parent), (-1,))

    def _weigh(self, factor: Numbers) -> Numbers:
        """Multiply the paths' weights, and return the log of the factor's weighted mean."""
        factor = jets.broadcast_to(factor, (math.prod(self.shape),))
        factor = jets.reshape(jets.where(value_of(factor) > 0, factor, 0.0), self.shape)
        total = jets.total(weight := self.weight * factor, 1)
        self.weight = jets.relative(
            weight, jets.where(value_of(total) > 1e-290, total, 1.0)[:, None]
        )
        return jets.log(total)

    def take(self, policy: Policy) -> None:
        """Weigh the paths by all that the step shows, and move them on."""
        parts = self.parts
        chosen = self._weigh(self._choose(policy))
        if parts.choice_counts:
            self.logs = self.choice_logs = chosen
        for group in (*parts.counted, *parts.others):
            logs = self._signal(group)
            self.logs = self.logs + logs if group in parts.counted else self.logs
        self.effective = 1 / (value_of(self.weight) ** 2).sum(axis=1)
        if self.sight.pattern.moves_on:
            self._move()

    def _choose(self, policy: Policy) -> Numbers:
        """Return the chance of the actions. Any that the data lack are drawn."""
        program = self.sight.program
        undecided = self.sight.undecided
        computed = {move.state for move in program.moves if move.expr is not None}
        loose = [s for s in self.sight.unknown if s.domain.is_grid and s in computed]
        sizes = [action.domain.size for action in undecided]

        def probability(option: Any) -> Numbers:
            for action, at in zip(undecided, np.unravel_index(option, sizes or 1), strict=False):
                self.values[action.symbol] = action.domain.values[at]
            alternative = np.zeros(math.prod(self.shape), dtype=np.intp)
            for action in program.discrete_actions:
                place = action.domain.nearest(self.values[action.symbol])
                alternative = alternative * action.domain.size + place
            return policy.probability(self.values, loose, alternative, self.row)

        def make(uniform: Floats) -> tuple[Ints, Floats]:
            table = np.array([value_of(probability(k)) for k in range(math.prod(sizes))]) + 1e-12
            table /= table.sum(axis=0)
            option = (np.cumsum(table, axis=0)[:-1] <= uniform).sum(axis=0)
            return option, table[option, np.arange(len(option))]

        option, anchored = self.dice.once(make) if undecided else (0, 1.0)
        return probability(option) / anchored

    def _signal(self, group: Sequence[Shown]) -> Numbers:
        evidence = self.sight.evidence
        needs = frozenset().union(*map(evidence.needs, group))
        probability = sympy.Mul(*(part.probability for part in group))
        log_density = sympy.Add(*(part.log_density for part in group))
        draws = [draw for draw in evidence.hidden if draw.symbol in needs]
        scope = self.base.bind(dict(self.values))
        node_budget = self.sight.problem.node_budget
        at = Integral(draws, [probability, log_density], scope, 1, node_budget).at()
        logs = jets.broadcast_to(
            log_expectation(at, probability, log_density), (math.prod(self.shape),)
        )
        top = np.nan_to_num(np.fmax.reduce(value_of(logs).reshape(self.shape), axis=1), neginf=0.0)
        return self._weigh(jets.exp(logs - np.repeat(top, self.shape[1]))) + top

    def _move(self) -> None:
        parts = self.parts
        evidence = self.sight.evidence
        scope = self.base.bind(self.values)
        needs = {s for move in parts.moves for s in move.needs}
        needs |= {s for part in parts.carried for s in evidence.needs(part)}
        for draw in reversed(evidence.hidden):
            needs |= draw.needs if draw.symbol in needs else set()
        for draw in (draw for draw in evidence.hidden if draw.symbol in needs):
            self._draw(draw)
        for move in parts.moves:
            domain = move.state.domain
            if move.draw:
                self._draw(move.draw)
            else:
                x = jets.broadcast_to(scope(present(move.expr)), (math.prod(self.shape),))
                if domain.is_grid:
                    x = compute(nodes.Min, compute(nodes.Max, x, domain.low), domain.high)
                self.values[move.symbol] = jets.where(np.isfinite(value_of(x)), x, domain.values[0])
        for part in parts.stops:
            self._weigh(scope(part.probability))
        if parts.carried:
            logs = self._weigh(scope(parts.weight))
            self.logs = self.logs + logs if parts.carried_count else self.logs
        moved = {move.state: move.symbol for move in parts.moves}
        for state in self.sight.unknown_next:
            values = self.values[moved.get(state, state.symbol)]
            self.reached[state.symbol] = jets.reshape(values, self.shape)

    def _draw(self, draw: Draw) -> None:
        def make(uniform: Floats) -> tuple[Floats, Any]:
            scope = self.base.bind(own := dict(self.values))
            own[draw.symbol] = drawn(draw, scope, uniform)
            return own[draw.symbol], None if draw.law else scope(present(draw.mass))

        self.values[draw.symbol], anchored = self.dice.once(make)
        if anchored is not None:
            self._weigh(self.base.bind(self.values)(present(draw.mass)) / anchored)
