"""The likelihood of where a continuous state moves to, when noise enters through an expression.

If y = g(u) for a standard draw u with the density f, and g can be undone, then

    log L = log f(u(y)) + log |du/dy|.

Where `max`, `min` or `clip` cuts y off, the bound counts by the probability of the draws that are
cut. Where a choice or a state takes the noise away, y is certain. If it is then a function g(x) of
a continuous state that a row lacks, each point of x stands for the values around it: y is normal
about g(x), with a spread of half the distance to the next point's.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import sympy

from ddclang.ir import nodes
from ddclang.ir.families import FAR, NORMAL
from ddclang.ir.inverse import affine, solve, split, two_sided, undo
from ddclang.ir.nodes import (
    ONE,
    ZERO,
    Expr,
    Given,
    Pick,
    Position,
    choose,
    derivative,
    number,
    symbols,
)
from ddclang.ir.program import Draw, Move
from ddclang.ir.structure.loadings import INDEX, single_index
from ddclang.ir.variables import Domain

_STRICTLY = 1 - 1e-6  # so that whole numbers that differ by 1 are told apart
_MOST_CASES = 200  # joint values of the discrete noises that decide whether a move is certain
_NEVER = number(-np.inf)

Outer = Callable[[Expr], Expr]  # from the value of a part of g to that of y


@dataclass(frozen=True)
class MoveLaw:
    log_likelihood: Expr
    atom: Expr = ZERO  # whether y is a value that has a probability, and not a density
    departs: Expr = ZERO  # whether y is certain, and the data show something else


class _NoFormula(Exception):
    pass


def is_near(value: Expr, move: Move, recorded: Collection[Expr]) -> Expr:
    """Return whether the move reached `value`, to within the rounding of the data.

    The `recorded` numbers x are taken to have as many digits as y. With the precision p, that is

        |y - value| < p (1 + Σ_x |∂value/∂x|).
    """
    slopes = [derivative(value, symbol) for symbol in recorded]
    reach = sympy.Add(ONE, *(nodes.Max(slope, -slope) for slope in slopes))
    gap = nodes.Max(value - move.symbol, move.symbol - value)
    return nodes.AtMost(gap, _STRICTLY * move.state.domain.precision * reach)


def as_one_normal(expr: Expr, draws: Sequence[Draw]) -> Expr:
    """Return `expr` with a sum Σ b_k u_k of these draws as √(Σ b_k²) u_1, if all are normal."""
    if len(draws) < 2 or any(not draw.law or draw.law.family is not NORMAL for draw in draws):
        return expr
    first, *others = (draw.symbol for draw in draws)
    if (form := single_index(expr, [first, *others])) is None:
        return expr
    spread = nodes.Power(sympy.Add(*(slope * slope for slope in form.slopes.values())), 0.5)
    return form.curve.xreplace({INDEX: spread * first})


def move_law(
    move: Move,
    expr: Expr,
    noises: Sequence[Draw],
    unknown: Collection[Expr],
    fixed: Collection[Expr],
    summed: Mapping[Expr, Domain],
    recorded: Collection[Expr],
) -> MoveLaw | None:
    """Return the law of `expr` given all but one of the `noises`, if it can be written.

    `unknown` holds every symbol that the data lack, and `fixed` those of the parameters.
    `summed` holds the states and actions among the unknown, with their domains, and `recorded`
    the numbers that a file has rounded.
    """
    smooth = [draw for draw in noises if draw.law]
    try:
        law = _Writer(move, unknown, fixed, summed, recorded).law(expr, smooth)
    except _NoFormula:
        return None
    discrete = {draw.symbol: draw.domain for draw in noises if not draw.law}
    discrete |= {symbol: domain for symbol, domain in summed.items() if not domain.continuous}
    own = [symbol for symbol in discrete if symbol in symbols(law.atom)]
    if not own:
        return law
    if not 0 < math.prod(discrete[symbol].size for symbol in own) <= _MOST_CASES:
        return None
    # A value that has a probability in some discrete case gets no density from the others.
    cases = product(*(map(number, discrete[symbol].values) for symbol in own))
    possible = nodes.Or(*(law.atom.xreplace(dict(zip(own, case, strict=True))) for case in cases))
    outranked = nodes.And(possible, nodes.Not(law.atom))
    return MoveLaw(choose(outranked, _NEVER, law.log_likelihood), law.atom, law.departs)


@dataclass(frozen=True)
class _Writer:
    move: Move
    unknown: Collection[Expr]
    fixed: Collection[Expr]
    summed: Mapping[Expr, Domain]
    recorded: Collection[Expr]

    def law(self, expr: Expr, draws: Sequence[Draw], observed: bool = True) -> MoveLaw:
        """`observed` says that the data show that this branch of the move is the one taken."""
        used = [draw for draw in draws if draw.symbol in symbols(expr)]
        if not used:
            near = is_near(expr, self.move, self.recorded)
            if observed and symbols(expr).isdisjoint(self.unknown):
                return MoveLaw(ZERO, ONE, nodes.Not(near))
            return self._blurred(expr, MoveLaw(nodes.Log(near), near))
        for draw in reversed(used):
            others = [other for other in used if other is not draw]
            try:
                return _Walk(self, draw, others).law(expr, self.move.symbol, lambda y: y, observed)
            except _NoFormula:
                continue
        raise _NoFormula

    def _blurred(self, expr: Expr, sharp: MoveLaw) -> MoveLaw:
        """Return the law of a certain move, from continuous states that are summed over."""
        spread = ZERO
        for x, grid in self.summed.items():
            if grid.continuous and x in symbols(expr):
                spacing = nodes.Lookup(Given(np.gradient(grid.values)), Position(Given(grid), x))
                slope = derivative(expr, x)
                spread += nodes.Max(slope, -slope) * spacing / 2
        if spread == ZERO:
            return sharp
        standard = (self.move.symbol - expr) * nodes.reciprocal(spread)
        density = nodes.LogDensity(Given(NORMAL), standard) - nodes.Log(spread)
        return _picked(nodes.Less(0, spread), [sharp, MoveLaw(density)])


@dataclass(frozen=True)
class _Walk:
    """Undoes g one operation at a time, toward one draw."""

    writer: _Writer
    draw: Draw
    others: Sequence[Draw]

    @property
    def family(self) -> Expr:
        assert self.draw.law is not None
        return Given(self.draw.law.family)

    def law(self, expr: Expr, level: Expr, outer: Outer, observed: bool) -> MoveLaw:
        """Return the law of y = `outer(expr)`, where the data's y needs `expr` to be `level`."""
        u = self.draw.symbol
        if u not in symbols(expr):
            return self.writer.law(outer(expr), self.others, observed)
        if expr == u:
            slope = derivative(level, self.writer.move.symbol)
            jacobian = nodes.Log(nodes.Max(slope, -slope))
            return MoveLaw(nodes.LogDensity(self.family, level) + jacobian)
        if isinstance(expr, Pick) and u not in symbols(expr.args[0]):
            position = expr.args[0]
            observed = observed and symbols(position).isdisjoint(self.writer.unknown)
            return _picked(position, [self.law(e, level, outer, observed) for e in expr.args[1:]])
        if isinstance(expr, nodes.Max | nodes.Min):
            return self._censored(expr, level, outer, observed)
        rest, inside = split(expr, u) if expr.is_Add or expr.is_Mul else (ZERO, [])
        if len(inside) == 1 and expr.is_Add:
            return self.law(inside[0], level - rest, lambda x: outer(rest + x), observed)
        if len(inside) == 1:
            return self._scaled(rest, inside[0], level, outer, observed)
        if form := affine(expr, u):
            shift, scale = form
            return self._scaled(scale, u, level - shift, lambda x: outer(shift + x), observed)
        if two_sided(expr, u) or (step := undo(expr, level, u)) is None:
            raise _NoFormula
        inner, level = step
        return self.law(inner, level, lambda x: outer(expr.xreplace({inner: x})), observed)

    def _scaled(
        self, scale: Expr, inner: Expr, level: Expr, outer: Outer, observed: bool
    ) -> MoveLaw:
        """The same for `scale * inner`. Where a state or a choice makes that 0, y is certain."""
        level = level * nodes.reciprocal(scale)
        noisy = self.law(inner, level, lambda x: outer(scale * x), observed)
        varying = symbols(scale).difference(self.writer.fixed)
        if not varying or any(other.symbol in varying for other in self.others):
            return noisy
        observed = observed and varying.isdisjoint(self.writer.unknown)
        return _picked(nodes.Not(scale), [noisy, self.law(ZERO, level, outer, observed)])

    def _censored(self, expr: Expr, level: Expr, outer: Outer, observed: bool) -> MoveLaw:
        u = self.draw.symbol
        bound, inner = sorted(expr.args, key=lambda arg: u in symbols(arg))
        uncut = inner
        while isinstance(uncut, nodes.Max | nodes.Min):  # the other end of a `clip`
            limit, uncut = sorted(uncut.args, key=lambda arg: u in symbols(arg))
            if u in symbols(limit):
                raise _NoFormula
        noisy = {draw.symbol for draw in (self.draw, *self.others)}
        if symbols(outer(bound)) & noisy or (edge := solve(uncut, bound, u)) is None:
            raise _NoFormula
        is_floor = isinstance(expr, nodes.Max)
        rising = nodes.Less(0, derivative(uncut, u).xreplace({u: edge}))
        below = nodes.LogMass(self.family, -FAR, edge)
        above = nodes.LogMass(self.family, edge, FAR)
        cut = choose(rising, below, above) if is_floor else choose(rising, above, below)
        inside = nodes.Less(bound, level) if is_floor else nodes.Less(level, bound)
        free = _picked(inside, [MoveLaw(_NEVER), self.law(inner, level, outer, observed)])
        at_bound = is_near(outer(bound), self.writer.move, self.writer.recorded)
        return _picked(at_bound, [free, MoveLaw(cut, ONE)])


def _picked(position: Expr, options: Sequence[MoveLaw]) -> MoveLaw:
    return MoveLaw(
        Pick(position, *(option.log_likelihood for option in options)),
        Pick(position, *(option.atom for option in options)),
        Pick(position, *(option.departs for option in options)),
    )
