"""A saving problem laid out in lines: an alternative with a value of each state but wealth.

Arrays have the axes (nodes of the noise…, alternative, other states…, point), and length one along
what they do not use.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from ddclang.ir.families import Family
from ddclang.ir.nodes import Expr, Given, Max, Min, Position, derivative
from ddclang.ir.program import Draw
from ddclang.ir.search import is_smooth
from ddclang.ir.structure.saving import Saving
from ddclang.ir.structure.structure import one_factor
from ddclang.ir.variables import Domain
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers
from ddclang.problem.calculus import JetScope
from ddclang.problem.integrate import Integral, gauss
from ddclang.problem.problem import Problem
from ddclang.runtime.caching import cached_property
from ddclang.typing import Floats
from ddclang_numpy.dp.egm.curves import refined

_POINTS, _POINTS_FOR_JUMPS = 400, 2000  # of wealth, at least
_NODES = (10, 7, 5, 4)  # for each draw, of one, two, three or more


class Unsuited(Exception):
    """The numbers do not bear out what the method assumes, so the general search must serve."""


class _FewNodes(Integral):
    """The value of savings is smooth in the noise, and needs fewer nodes than a payoff may."""

    def _gauss(self, family: Family, count: int) -> tuple[Floats, Floats]:
        size = self.node_budget.accuracy * _NODES[min(count, len(_NODES)) - 1]
        return gauss(family, math.ceil(size))

    @cached_property
    def _smooth(self) -> bool:
        drawn = [draw.symbol for draw in self.draws if draw.law]
        return all(is_smooth(expr, *drawn) for expr in self.watched)

    def _continuous(
        self, draw: Draw, scope: JetScope, rank: int, later: Sequence[Draw], count: int
    ) -> tuple[Numbers, Numbers]:
        if not (self._smooth and draw.law):
            return super()._continuous(draw, scope, rank, later, count)
        points, weights = self._gauss(draw.law.family, count)
        return jets.in_front(points, rank), jets.in_front(weights, rank)


def _unclipped(target: Expr, grid: Domain) -> Expr:
    """Return a move without a `clip` to the grid's own ends, where nodes need no cut."""
    if isinstance(target, Max | Min):
        end = grid.low if isinstance(target, Max) else grid.high
        for bound, inner in (target.args, target.args[::-1]):
            if bound.is_Number and float(bound) == end:
                return _unclipped(inner, grid)
    return target


class Lines:
    """What is the same in every period and at all parameters: the points, and the formulas."""

    def __init__(self, problem: Problem, saving: Saving) -> None:
        program = problem.program
        structure = problem.structure
        self.problem = problem
        self.saving = saving
        self.others = [state for state in program.states if state is not saving.state]
        self.shape = tuple(state.domain.size for state in self.others)
        self.rank = len(self.shape) + 2
        values: dict[Expr, Any] = {}
        for k, state in enumerate(self.others):
            values[state.symbol] = jets.in_front(state.domain.values, self.rank - 2 - k)
        for action, places in zip(program.discrete_actions, problem.alternatives, strict=True):
            values[action.symbol] = jets.in_front(action.domain.values[places], self.rank - 1)
        self.values = values
        listed = (*self.others, *program.discrete_actions)
        self.place = {each: Position(Given(each.domain), each.symbol) for each in listed}
        self.scope = JetScope({**problem.tables, **values})

        known = {m.symbol: m.state.symbol for m in program.moves if m.state in structure.kept}
        moves = [m for m in program.moves if m.symbol not in known and m is not saving.move]
        factor = one_factor(program, moves, structure.survival, known)
        reached = {state: self.place[state] for state in self.others}
        reached |= dict(zip((move.state for move in moves), factor.positions, strict=True))
        strides = [math.prod(self.shape[k + 1 :]) for k in range(len(self.shape))]
        self.destination = sympy.Add(*map(sympy.Mul, map(reached.get, self.others), strides))
        self.weight = factor.weight
        self.target = saving.target.xreplace(known)
        used = program.closure(saving.target) - {draw.symbol for draw in factor.draws}
        draws = [*(draw for draw in program.noise_draws if draw.symbol in used), *factor.draws]

        # With no taste shock the value has a kink wherever the best alternative changes.
        kinked = problem.alternative_count > 1 and not (structure.logit or structure.inner_draws)
        grid = saving.state.domain
        watched = [*factor.positions, self.weight, _unclipped(self.target, grid)]
        self.integral = (Integral if kinked else _FewNodes)(
            draws, watched, self.scope, self.rank, problem.node_budget, factor.neighbours
        )
        fewest = (_POINTS_FOR_JUMPS if kinked else _POINTS) * problem.node_budget.accuracy
        self.points, self.places = refined(grid.values, fewest)
        self.origins = np.append(self.points[0], self.points)  # of each piece
        self.range = grid.high - grid.low
        self.shares = (self.points - grid.low) / self.range

        self.growth = derivative(self.target, saving.a)  # g_a
        self.marginal = derivative(saving.utility, saving.c)  # U'
        self.bend = derivative(self.marginal, saving.c)  # U''
        self.glow = derivative(saving.bequest, saving.a)  # B'
        self.cash_slope = derivative(saving.cash, saving.state.symbol)
        self.holding_slope = derivative(saving.holding, saving.state.symbol)

        # Whether the period matters for more than the moves.
        rules = [program.payoff.expr, program.discount.expr, structure.feasible, saving.cash]
        rules += [dissimilarity for _, dissimilarity in structure.nests]
        used = program.closure(*rules, *(draw.symbol for draw in program.shock_draws))
        used |= program.closure(*(g.condition for d in program.shock_draws for g in d.guards))
        self.dated = bool(program.clock and program.clock.symbol in used)

    def clock(self, t: int | None) -> dict[Expr, Any]:
        clock = self.problem.program.clock
        return {clock.symbol: np.float64(t or 1)} if clock else {}
