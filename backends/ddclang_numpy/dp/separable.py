"""A continuous action that moves only the payoff and some probabilities, as search or R&D does.

The value of each outcome of those draws is then the same whatever the action. It is worked out
once, which leaves a small formula to maximize, with derivatives for Newton's method.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from ddclang.ir import nodes
from ddclang.ir.nodes import Expr, derivative, fresh_symbol, present, symbols
from ddclang.ir.program import Draw
from ddclang.ir.search import is_smooth, maximize, polish
from ddclang.ir.structure.structure import Structure
from ddclang.problem.problem import Problem, Stage
from ddclang.typing import Floats
from ddclang_numpy.dp.transition import Lookahead

MOST_OUTCOMES = 16


def separable_control(stage: Stage) -> SeparableControl | None:
    period = stage.period
    if SeparableControl not in period.plans:
        period.plans[SeparableControl] = (
            None if period.listed or period.extra else _found(stage.problem)
        )
    found: SeparableControl | None = period.plans[SeparableControl]
    return found


def _found(problem: Problem) -> SeparableControl | None:
    program = problem.program
    structure = problem.structure
    x, *others = (action.symbol for action in program.continuous_actions)
    draws = [*program.noise_draws, *(move.draw for move in program.moves if move.draw)]
    swayed = [draw for draw in draws if x in draw.needs]
    indexed = structure.shocks.indexed
    terms = sympy.Add.make_args(indexed.payoff if indexed else structure.payoff)
    own = sympy.Add(*(term for term in terms if x in symbols(term)))
    places = [e for factor in structure.factors for e in (*factor.positions, factor.weight)]
    random = {draw.symbol for draw in draws} | {move.symbol for move in program.moves}
    formula = [own, *(present(draw.mass) for draw in swayed)]
    if (
        others
        or any(x in symbols(expr) for expr in (structure.feasible, *places))
        or not 0 < math.prod(draw.domain.size for draw in swayed) <= MOST_OUTCOMES
        or not symbols(own).isdisjoint(random)
        or any(draw.needs & (random - {d.symbol for d in swayed}) for draw in swayed)
        or not all(is_smooth(expr, x) for expr in formula)
    ):
        return None
    noisy = sympy.Add(*(term for term in terms if symbols(term) & random))
    return SeparableControl(
        problem,
        swayed,
        own,
        noisy,
        sympy.Add(*(t for t in terms if symbols(t).isdisjoint({x, *random}))),
    )


class SeparableControl:
    """`pinned` is the same problem, with each swayed draw sure to take a value that is bound.

    The payoff is the sum of the action's `own` terms, the `noisy` ones and the `rest`.
    """

    def __init__(
        self, problem: Problem, swayed: list[Draw], own: Expr, noisy: Expr, rest: Expr
    ) -> None:
        program = problem.program
        self.noisy = noisy
        self.rest = rest
        (self.action,) = program.continuous_actions
        pins = {draw: fresh_symbol() for draw in swayed}

        def pinned(draw: Any) -> Any:
            return (
                replace(draw, mass=nodes.Equal(draw.symbol, pins[draw]), guards=())
                if draw in pins
                else draw
            )

        noises = tuple(replace(n, draws=tuple(map(pinned, n.draws))) for n in program.noises)
        moves = tuple(replace(move, draw=pinned(move.draw)) for move in program.moves)
        structure = Structure(replace(program, noises=noises, moves=moves))
        structure.shocks = problem.structure.shocks
        self.pinned = Problem(structure.program, problem.node_budget.accuracy, structure)
        self.pinned.tables = problem.tables
        self.outcomes: dict[Expr, dict[Expr, Any]] = {}
        self.objective = own
        masses: list[Expr] = [present(draw.mass) for draw in swayed]
        for values in itertools.product(*(draw.domain.values for draw in swayed)):
            self.outcomes[worth := fresh_symbol()] = dict(zip(pins.values(), values, strict=True))
            at = {draw.symbol: nodes.number(v) for draw, v in zip(swayed, values, strict=True)}
            self.objective += worth * sympy.Mul(*(mass.xreplace(at) for mass in masses))
        self.first = derivative(self.objective, self.action.symbol)
        self.second = derivative(self.first, self.action.symbol)

    def best(self, stage: Stage, ahead: Lookahead) -> tuple[Stage, Floats]:
        """Return the stage with the action bound to its best values, and each cell's value."""
        worths = {}
        for symbol, pins in self.outcomes.items():
            sure = Stage(self.pinned.period(stage.period.t), *stage.layers, pins)
            worths[symbol] = sure.expect(self.noisy) + sure.biased_discount * ahead.expect(sure)
        level = next(iter(worths.values()))  # the chances sum to one, so a common level cancels
        scope = stage.scope.bind({symbol: worth - level for symbol, worth in worths.items()})
        x = self.action.symbol
        domain = self.action.domain
        shape = stage.period.cells

        def height(point: Floats) -> Any:
            return scope.bind({x: point})(self.objective)

        def slopes(point: Floats) -> list[Any]:
            return scope.bind({x: point}).together(self.first, self.second)

        if ahead.local and ahead.earlier:
            start = np.broadcast_to(ahead.earlier[x], shape)
        else:
            start = maximize(height, domain, shape, points=33 * stage.problem.node_budget.accuracy)
        point = polish(slopes, domain, start)
        before = height(start)
        after = height(point)
        gained = after >= before - 1e-12 * (1 + np.abs(before))
        values = np.where(gained, after, before) + level + stage.scope(self.rest)
        values = np.where(stage.feasible & np.isfinite(values), values, -np.inf)
        return stage.bind({x: np.where(gained, point, start)}), stage.flat(values)
