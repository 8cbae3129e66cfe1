"""The structure that the compiler finds in a program. Each finding selects a faster path."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from ddclang.ir import nodes
from ddclang.ir.interpolation import FirstPoint, PointWeight, spline
from ddclang.ir.inverse import affine
from ddclang.ir.nodes import ONE, ZERO, Expr, Given, Pick, Position, fresh_symbol, present, symbols
from ddclang.ir.program import Draw, Move, Program, Random
from ddclang.ir.structure.scaled import MANY_STATES, ScaledShock, scaled_shocks
from ddclang.ir.structure.shocks import Logit, ShockPlan, plan_shocks, require_nested_logit
from ddclang.ir.variables import Variable
from ddclang.typing import Floats

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class MoveFactor:
    """Moves that share no noise with any other, as branches with a weight and a destination.

    There is a branch for each value of the `draws` and of the `sides`. A side is 0 or 1, for the
    grid point below or above a value. A continuous state has `offsets` instead, which count the
    points that its value is interpolated from, and their weights may be negative.
    """

    moves: tuple[Move, ...]
    draws: tuple[Draw, ...]
    sides: tuple[Expr, ...]
    weight: Expr  # beyond the draws' own probabilities: grid shares, and not stopping
    targets: tuple[Expr, ...]  # each move's value, before it is put on a point
    positions: tuple[Expr, ...]
    shares: tuple[Expr, ...]  # for each side, the chance of the point above
    scale: Expr  # `weight` without the grid shares
    offsets: tuple[tuple[Expr, int], ...] = ()  # each with its number of values

    @property
    def neighbours(self) -> dict[Expr, Floats]:
        """The values of each side and each offset."""
        counts = (*((side, 2) for side in self.sides), *self.offsets)
        return {symbol: np.arange(float(count)) for symbol, count in counts}

    def without(self, side: Expr) -> MoveFactor:
        """Return the factor for moves that always land on a point, so that `side` is certain."""
        share = dict(zip(self.sides, self.shares, strict=True))
        sure = {side: share.pop(side)}
        weight = self.weight.xreplace({Pick(side, 1 - sure[side], sure[side]): ONE})

        def each(exprs: Iterable[Expr]) -> tuple[Expr, ...]:
            return tuple(expr.xreplace(sure) for expr in exprs)

        return replace(
            self,
            draws=tuple(draw.replacing(sure) for draw in self.draws),
            sides=tuple(share),
            weight=weight.xreplace(sure),
            targets=each(self.targets),
            positions=each(self.positions),
            shares=each(share.values()),
            scale=self.scale.xreplace(sure),
        )

    @cached_property
    def needs(self) -> frozenset[Expr]:
        guards = [guard.condition for draw in self.draws for guard in draw.guards]
        used = [
            *map(symbols, (self.weight, *self.positions, *guards)),
            *(d.needs for d in self.draws),
        ]
        return frozenset().union(*used) - {d.symbol for d in self.draws} - self.neighbours.keys()


class Structure:
    """`watched` holds further expressions in the shocks, which are computed with a choice."""

    def __init__(self, program: Program, watched: tuple[Expr, ...] = ()) -> None:
        self.program = program
        self.watched = watched

    @cached_property
    def kept(self) -> tuple[Variable, ...]:
        """The traits, and any state whose rule leaves it where it is."""
        moving = {m.state for m in self.program.moves if m.expr != m.state.symbol}
        moving |= set(self.program.continuous)  # whose values lie between the points
        return tuple(state for state in self.program.states if state not in moving)

    @cached_property
    def factors(self) -> tuple[MoveFactor, ...]:
        """The independent parts of the transition. The chance of going on is folded in."""
        program = self.program
        still = {m.symbol: m.state.symbol for m in program.moves if m.state in self.kept}
        moves = [move for move in program.moves if move.symbol not in still]
        return factorize(program, moves, self.survival, still)

    @cached_property
    def survival(self) -> Expr:
        """Whether the agent goes on, given the period's shocks, actions and noise."""
        return nodes.Not(self.program.stop.expr) if self.program.stop else ONE

    @cached_property
    def feasible(self) -> Expr:
        return nodes.And(ONE, *(rule.expr for rule in self.program.requirements))

    @cached_property
    def beyond_payoff(self) -> frozenset[Expr]:
        """All that the feasible set and the transition depend on."""
        moved = (move.symbol for move in self.program.moves)
        return self.program.closure(self.feasible, self.survival, *moved)

    @cached_property
    def in_choice(self) -> frozenset[Expr]:
        """All that the agent's choice depends on."""
        program = self.program
        rules = [program.payoff, *program.discounting, *filter(None, [program.terminal])]
        return self.beyond_payoff | program.closure(*(rule.expr for rule in rules))

    @cached_property
    def smooth_continuation(self) -> bool:
        """Whether E V' depends on the states and discrete actions alone, and has no jumps in them.

        An action that is allowed at a value must also have its moves at the points around it.
        """
        program = self.program
        loose = {state.symbol for state in program.continuous}
        moved = program.closure(self.survival, *(move.symbol for move in program.moves))
        chosen: tuple[Draw | Variable, ...] = (*program.shock_draws, *program.continuous_actions)
        if any(each.symbol in moved for each in chosen) or loose & symbols(self.feasible):
            return False
        rules = [self.survival, *(move.formula for move in program.moves)]
        rules += [d.mass for d in program.noise_draws if d.symbol in moved and d.mass is not None]
        rules += [program.payoff.expr] if program.players else []  # rivals' choices move states
        steps = [m.formula for m in program.moves if not m.draw and not m.state.domain.is_grid]
        steps += [step for rule in rules for step in rule.atoms(nodes.Condition, nodes.Floor)]
        return not any(loose & symbols(step) for step in steps)

    @cached_property
    def shocks(self) -> ShockPlan:
        program = self.program
        exposed = self.beyond_payoff | program.closure(*self.watched)
        shown = program.closure(*(outcome.expr for outcome in program.outcomes))
        plan = plan_shocks(program, self.in_choice, exposed, shown)
        require_nested_logit(program, plan, self.in_choice | exposed)
        if (
            program.players
            and plan.swept
            and (program.continuous_actions or plan.swept.symbol in exposed)
        ):
            # Rivals take their expectations node by node, so the nodes must stay where they are.
            outer = [d for d in program.shock_draws if d in (*plan.outer, plan.swept)]
            return replace(plan, outer=tuple(outer), swept=None)
        return plan

    @cached_property
    def sampled(self) -> tuple[ScaledShock, ...]:
        """Each alternative's shock, if the expected maximum is a mean over quasi-random points."""
        program = self.program
        if program.players or program.products or program.continuous or program.bias:
            return ()
        many = program.states_of_one_agent * (program.horizon or 0) >= MANY_STATES
        return scaled_shocks(program, self.shocks) if many else ()

    @property
    def logit(self) -> Logit | None:
        return self.shocks.logit

    @property
    def nests(self) -> tuple[tuple[tuple[int, ...], Expr], ...]:
        """The logit shock's nests. A formula for the plain logit holds only if there are none."""
        return self.logit.shock.nests if self.logit else ()

    @property
    def payoff(self) -> Expr:
        """The payoff, less a logit shock."""
        return self.logit.payoff if self.logit else self.program.payoff.expr

    @property
    def outer_draws(self) -> tuple[Draw, ...]:
        """The shocks that are summed over, node by node, outside the choice."""
        return self.shocks.outer

    @cached_property
    def inner_draws(self) -> tuple[Draw, ...]:
        """The continuous shocks that neither the logit formula nor the outer sum takes care of."""
        indexed = self.shocks.indexed
        swept = self.shocks.swept
        return (*(indexed.draws if indexed else ()), *([swept] if swept else []))

    @cached_property
    def inert_shocks(self) -> tuple[Random, ...]:
        """The shocks that only add to the payoff, and add the same whatever the agent does."""
        program = self.program
        chosen = {each.symbol for each in (*program.actions, *(v for v, _ in program.statics))}

        def inert(draw: Draw) -> bool:
            if draw.symbol in self.beyond_payoff or draw.symbol in needed:
                return False
            form = affine(program.payoff.expr, draw.symbol)
            return form is not None and chosen.isdisjoint(program.closure(form[1]))

        needed = frozenset().union(
            *(draw.needs - {draw.symbol} for draw in (*program.shock_draws, *program.noise_draws))
        )
        return tuple(shock for shock in program.shocks if all(map(inert, shock.draws)))

    @cached_property
    def cut_state(self) -> Variable | None:
        """The hidden grid along which choices switch at cut-offs, if no shock smooths them."""
        if self.logit or self.inner_draws or not self.program.discrete_actions:
            return None
        grids = [s for s in self.program.states if s.hidden and s.domain.is_grid]
        grids = [state for state in grids if state.domain.size > 2]
        return max(grids, key=lambda state: state.domain.size, default=None)

    @cached_property
    def stationary(self) -> bool:
        """Whether every period has the same payoffs and transitions."""
        program = self.program
        return program.clock is None or program.clock.symbol not in self.in_choice

    @cached_property
    def constant_discount(self) -> bool:
        """Whether adding a constant to next period's values adds one constant to all of today's."""
        states = {state.symbol for state in self.program.states}
        return self.program.stop is None and not states & symbols(self.program.discount.expr)

    @cached_property
    def linear_payoff(self) -> bool:
        """Whether the payoff is linear in the parameters, and a logit shock's scale has none."""
        unknown = frozenset(parameter.symbol for parameter in self.program.parameters)
        scale = self.logit.scale if self.logit else ZERO
        masses = self.program.closure(self.payoff) - symbols(self.payoff)
        return degree_in(self.payoff, unknown) <= 1 and not unknown & (symbols(scale) | masses)


def degree_in(expr: Expr, unknown: frozenset[Expr]) -> int:
    """Return 0 if `expr` is free of the `unknown`, 1 if it is linear in them, and else more."""
    if not unknown & symbols(expr):
        return 0
    if expr.is_Symbol:
        return 1
    degrees = [degree_in(arg, unknown) for arg in expr.args]
    if expr.is_Mul:
        return sum(degrees)
    selects = isinstance(expr, Pick) and not degrees[0]
    looks_up = isinstance(expr, nodes.Lookup) and not any(degrees[1:])
    return max(degrees) if expr.is_Add or selects or looks_up else 2


def linked(items: Iterable[tuple[T, frozenset[object]]]) -> list[list[T]]:
    """Group the items that share a symbol, directly or through others, keeping their order."""
    groups: list[tuple[list[tuple[int, T]], frozenset[object]]] = []
    for place, (item, keys) in enumerate(items):
        touching = [group for group in groups if group[1] & keys]
        groups = [group for group in groups if not group[1] & keys]
        members = [*(member for group in touching for member in group[0]), (place, item)]
        groups.append((members, keys.union(*(group[1] for group in touching))))
    return [[item for _, item in sorted(members, key=lambda m: m[0])] for members, _ in groups]


def landing(move: Move) -> Expr:
    """Return the probability that a move reaches the point `move.symbol`, given all it uses."""
    domain = move.state.domain
    if move.draw:
        return present(move.draw.mass)
    if not domain.is_grid:
        return nodes.Equal(move.expr, move.symbol)
    place = Position(Given(domain), move.symbol)
    points = domain.values
    point = nodes.Lookup(Given(points), place) if domain.continuous else move.symbol
    below = nodes.Lookup(Given(np.append(points[0] - 1, points[:-1])), place)
    above = nodes.Lookup(Given(np.append(points[1:], points[-1] + 1)), place)
    rising = nodes.choose(place, nodes.Fraction(move.expr, below, point), 1)
    return rising - nodes.Less(place, domain.size - 1) * nodes.Fraction(move.expr, point, above)


def factorize(
    program: Program, moves: Sequence[Move], going_on: Expr, known: dict[Expr, Expr]
) -> tuple[MoveFactor, ...]:
    """Split moves in factors. `known` replaces symbols, such as a `next(…)` that cannot change."""
    random = {draw.symbol for draw in program.noise_draws} | {move.symbol for move in moves}
    items: list[tuple[Move | None, frozenset[Expr]]] = [
        (move, program.closure(move.symbol, *move.needs) & random) for move in moves
    ]
    if going_on != ONE:
        items.append((None, program.closure(going_on) & random))
    return tuple(
        one_factor(
            program, [m for m in group if m], going_on if None in group else ONE, dict(known)
        )
        for group in linked(items)
    )


def one_factor(
    program: Program, moves: list[Move], weight: Expr, known: dict[Expr, Expr]
) -> MoveFactor:
    used = program.closure(weight, *(symbol for move in moves for symbol in move.needs))
    draws = [draw for draw in program.noise_draws if draw.symbol in used]
    scale = weight
    sides = []
    offsets = []
    shares = []
    targets = []
    positions = []
    for move in moves:
        domain = move.state.domain
        if move.draw:
            draws.append(move.draw.replacing({**known, move.symbol: (own := fresh_symbol())}))
            target = known[move.symbol] = own
        else:
            target = known[move.symbol] = move.expr.xreplace(known)  # type: ignore[union-attr]
        targets.append(target)
        if domain.continuous and not move.draw:
            offsets.append((offset := fresh_symbol(), spline(domain).width))
            weight = weight * PointWeight(Given(domain), target, offset, 0)
            positions.append(FirstPoint(Given(domain), target) + offset)
            continue
        if move.draw or not domain.is_grid or _on_points(target, domain, program):
            positions.append(Position(Given(domain), target))
            continue
        sides.append(side := fresh_symbol())
        cell = nodes.Cell(Given(domain), target)
        points = Given(domain.values)
        share = nodes.Fraction(target, nodes.Lookup(points, cell), nodes.Lookup(points, cell + 1))
        shares.append(share)
        weight = weight * Pick(side, 1 - share, share)
        positions.append(cell + side)
        known[move.symbol] = nodes.Lookup(points, cell + side)
    weight, scale = weight.xreplace(known), scale.xreplace(known)  # they may use `next(…)`
    return MoveFactor(
        tuple(moves),
        tuple(draw.replacing(known) if draw.law else draw for draw in draws),
        tuple(sides),
        weight,
        (*targets,),
        (*positions,),
        (*shares,),
        scale,
        tuple(offsets),
    )


def _on_points(target: Expr, domain: object, program: Program) -> bool:
    """Say whether `target` is just a variable on the same grid, as in `next k = k_next`."""
    return any(
        v.symbol == target and v.domain == domain for v in (*program.states, *program.actions)
    )
