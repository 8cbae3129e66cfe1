"""Normal and log-normal shocks whose joint law is the same in every state.

Alternative a is then worth level_a(x) + scale_a(x) · g_a(z_a), where z_a = Σ_d loading_ad u_d is
normal, and g_a is `exp` or the identity. So one table of g_a(z_a) serves all the states.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from ddclang.ir.inverse import affine
from ddclang.ir.nodes import ONE, ZERO, Exp, Expr, fresh_symbol, symbols
from ddclang.ir.program import Program
from ddclang.ir.structure.loadings import INDEX, SingleIndex
from ddclang.ir.structure.shocks import ShockPlan, assignments

MANY_STATES = 50_000  # of one agent, over all periods: from here on the points are quasi-random
POINTS = 512  # at an accuracy of 1
_MOST_ALTERNATIVES = 64


@dataclass(frozen=True)
class ScaledShock:
    level: Expr  # beyond the alternative's value without the draws
    scale: Expr
    loadings: tuple[Expr, ...]  # on each standard normal draw
    logged: bool = False


def scaled_shocks(program: Program, plan: ShockPlan) -> tuple[ScaledShock, ...]:
    """Return each alternative's shock, or none unless all have this form and no closed one."""
    indexed = plan.indexed
    actions = program.discrete_actions
    count = math.prod(action.domain.size for action in actions)
    if not indexed or not indexed.normal or plan.swept or count > _MOST_ALTERNATIVES:
        return ()
    if indexed.closed_form(count):
        return ()
    if indexed.curves:
        shocks = [_of_curve(curve) for curve in indexed.curves]
    else:
        shocks = [_of_slopes(indexed.slopes, at) for at in assignments(actions)]
    common = {parameter.symbol for parameter in program.parameters}
    common |= {program.clock.symbol} if program.clock else set()
    noises = {draw.symbol for draw in program.noise_draws}
    found = tuple(
        shock
        for shock in map(_scale_apart, filter(None, shocks))
        if all(symbols(loading) <= common for loading in shock.loadings)
        if noises.isdisjoint(program.closure(shock.scale))
    )
    return found if len(found) == count else ()


def _of_slopes(slopes: tuple[Expr, ...], at: Mapping[Expr, Expr]) -> ScaledShock:
    return ScaledShock(ZERO, ONE, tuple(slope.xreplace(at) for slope in slopes))


def _of_curve(index: SingleIndex) -> ScaledShock | None:
    loadings = tuple(index.slopes.values())
    if form := affine(index.curve, INDEX):
        return ScaledShock(*form, loadings)
    factor = fresh_symbol()  # exp(INDEX)
    split = {
        power: Exp(form[0]) * factor
        for power in index.curve.atoms(Exp)
        if (form := affine(power.args[0], INDEX)) and form[1] == ONE
    }
    curve = index.curve.xreplace(split)
    if INDEX in symbols(curve) or not (form := affine(curve, factor)):
        return None
    return ScaledShock(*form, loadings, logged=True)


def _scale_apart(shock: ScaledShock) -> ScaledShock:
    """Move the loading of an additive shock's only draw to the scale, where states may move it."""
    own = [loading for loading in shock.loadings if loading != ZERO]
    if shock.logged or len(own) != 1:
        return shock
    units = tuple(ZERO if loading == ZERO else ONE for loading in shock.loadings)
    return ScaledShock(shock.level, shock.scale * own[0], units)
