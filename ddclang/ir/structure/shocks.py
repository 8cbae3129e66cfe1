"""How the choice is integrated over each shock.

From the outside in: `outer` draws are summed over fixed nodes; one `swept` draw is integrated in
pieces, between the points where anything switches; and the rest have a formula, which is either
`logit` or `indexed`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from ddclang.ir import nodes
from ddclang.ir.families import GUMBEL, NORMAL
from ddclang.ir.inverse import affine
from ddclang.ir.nodes import ZERO, Expr, Given, Pick, Position, fresh_symbol, symbols
from ddclang.ir.program import Draw, Program, Random
from ddclang.ir.structure.loadings import SingleIndex, loadings, single_index, split_terms
from ddclang.ir.variables import Variable

_MOST_CURVES = 64  # alternatives, where each needs its own expression


@dataclass(frozen=True)
class Logit:
    """A Gumbel shock for each value of some actions, added to the payoff at a common scale.

    Its draws are independent unless `shock.nests` says otherwise.
    """

    shock: Random
    payoff: Expr  # without the shock
    scale: Expr


@dataclass(frozen=True)
class Indexed:
    """Draws that reach each alternative's payoff through one linear index, and nothing else.

    Either the payoff is affine in them, with `slopes`, or each alternative has one of `curves`.
    """

    draws: tuple[Draw, ...]
    payoff: Expr  # without the terms that hold the draws
    slopes: tuple[Expr, ...] = ()
    curves: tuple[SingleIndex, ...] = ()

    @property
    def normal(self) -> bool:
        return all(draw.law and draw.law.family is NORMAL for draw in self.draws)

    def closed_form(self, alternatives: int) -> bool:
        few = len(self.draws) == 1 or alternatives == 1 or (self.normal and alternatives == 2)
        return few and not self.curves


@dataclass(frozen=True)
class ShockPlan:
    outer: tuple[Draw, ...]
    swept: Draw | None = None
    logit: Logit | None = None
    indexed: Indexed | None = None


def plan_shocks(
    program: Program, in_choice: frozenset[Expr], exposed: frozenset[Expr], shown: frozenset[Expr]
) -> ShockPlan:
    """Share out the draws. Those `exposed` matter beyond the payoff, so they need nodes.

    A discrete draw that is only `shown`, in an outcome, gets nodes too.
    """
    used = [d for d in program.shock_draws if d.symbol in in_choice | exposed]
    needed = frozenset().union(*(d.needs for d in (*program.shock_draws, *program.noise_draws)))
    exposed |= needed
    smooth = [draw for draw in used if draw.law]

    def plan(with_nodes: list[Draw], sweep: bool, **formula: Logit | Indexed) -> ShockPlan:
        swept = max(with_nodes[::-1], key=lambda d: d.symbol in exposed) if sweep else None
        discrete = [
            d for d in program.shock_draws if not d.law and (d in used or d.symbol in shown)
        ]
        outer = [d for d in program.shock_draws if d in (*discrete, *with_nodes) and d is not swept]
        return ShockPlan(tuple(outer), swept, **formula)  # type: ignore[arg-type]

    candidates = (_as_logit(program, shock, exposed) for shock in program.shocks if shock.over)
    if logit := max(filter(None, candidates), key=_claim_to_formula, default=None):
        others = [draw for draw in smooth if draw not in logit.shock.draws]
        if not others or len(logit.shock.over) == len(program.discrete_actions):
            return plan(others, any(draw.symbol in exposed for draw in others), logit=logit)
    # Give up on a formula for one shock after another, the unindexed first, until the rest fit.
    shocks = sorted(program.shocks, key=lambda shock: len(shock.draws))
    left = [d for shock in shocks for d in shock.draws if d in smooth and d.symbol not in exposed]
    for dropped in [[], *([d] for d in left), *(left[:k] for k in range(2, len(left)))]:
        kept = [draw for draw in smooth if draw in left and draw not in dropped]
        if kept and (indexed := _as_indexed(program, kept)):
            others = [draw for draw in smooth if draw not in kept]
            return plan(others, bool(others), indexed=indexed)
    return plan(smooth, bool(smooth))


def _claim_to_formula(logit: Logit) -> tuple[bool, int]:
    return bool(logit.shock.nests), len(logit.shock.draws)


def require_nested_logit(program: Program, plan: ShockPlan, used: frozenset[Expr]) -> None:
    """Refuse a nested shock outside the logit's formula. Nodes would ignore its nests."""
    for shock in program.shocks:
        in_formula = plan.logit and plan.logit.shock is shock
        if shock.nests and not in_formula and any(draw.symbol in used for draw in shock.draws):
            entry = f"{shock.variable.name}[{', '.join(action.name for action in shock.over)}]"
            raise shock.variable.span.error(
                "the choice has no formula under this use of a `nested_gumbel`",
                f"add `{entry}` to the payoff, at one positive scale for all actions, and use it "
                "in no other rule. Beside another continuous shock, index it by every discrete "
                "action. A model may have only one",
            )


def _as_logit(program: Program, shock: Random, exposed: frozenset[Expr]) -> Logit | None:
    drawn = {d.symbol for d in shock.draws}
    laws = [d.law for d in shock.draws if d.law]
    if len(laws) < len(drawn) or any(law.family is not GUMBEL for law in laws) or drawn & exposed:
        return None
    own = fresh_symbol()
    place = joint_position(shock.over)
    # The usual `eps[action]` is one node. Anything else is worked out for each action.
    shifted = Pick(place, *(law.location for law in laws)) + laws[0].scale * own
    payoff = program.payoff.expr.xreplace({Pick(place, *shock.values): shifted})
    if len({law.scale for law in laws}) == 1 and not drawn & symbols(payoff):
        forms = [affine(payoff, own)]
    else:
        pairs = zip(shock.draws, assignments(shock.over), strict=True)
        forms = [affine(program.payoff.expr.xreplace(at), draw.symbol) for draw, at in pairs]
    found = [form for form in forms if form]
    if len(found) < len(forms) or len({scale for _, scale in found}) > 1:
        return None
    payoff = Pick(place, *(form[0] for form in found))
    scale = found[0][1]
    later = {a.symbol for a in program.actions} | {d.symbol for d in program.noise_draws}
    if drawn & symbols(payoff + scale * own) or later & symbols(scale):
        return None
    return None if scale.is_Number and not scale > 0 else Logit(shock, payoff, scale)


def _as_indexed(program: Program, draws: list[Draw]) -> Indexed | None:
    drawn = [draw.symbol for draw in draws]
    payoff = program.payoff.expr
    controls = {action.symbol for action in program.continuous_actions}
    if form := loadings(payoff, drawn):
        slopes = tuple(form[1].values())
        return (
            None if controls & program.closure(*slopes) else Indexed(tuple(draws), form[0], slopes)
        )
    actions = program.discrete_actions
    if len(draws) < 2 or math.prod(action.domain.size for action in actions) > _MOST_CURVES:
        return None
    parts = [split_terms(payoff.xreplace(at), drawn) for at in assignments(actions)]
    barred = controls | {draw.symbol for draw in program.noise_draws}
    curves = [
        c for _, part in parts if not barred & symbols(part) and (c := single_index(part, drawn))
    ]
    indexed = Indexed(
        tuple(draws), Pick(joint_position(actions), *(p[0] for p in parts)), (), (*curves,)
    )
    loaded = [own for c in curves if (own := tuple(d for d in drawn if c.slopes[d] != 0))]
    # No two alternatives may share an index, and only normal draws can be mixed in one.
    apart = all(len(own) == 1 for own in loaded) and len(set(loaded)) == len(loaded)
    alone = [own for own in loaded if len(own) == 1]
    mixed = indexed.normal and len(loaded) <= len(drawn) and len(set(alone)) == len(alone)
    return indexed if len(curves) == len(parts) and (apart or mixed) else None


def joint_position(variables: Sequence[Variable]) -> Expr:
    """Return the place of the variables' values among all their combinations."""
    flat = ZERO
    for variable in variables:
        flat = flat * variable.domain.size + Position(Given(variable.domain), variable.symbol)
    return flat


def assignments(variables: Sequence[Variable]) -> list[dict[Expr, Expr]]:
    """Return every combination of the variables' values, in the order of `joint_position`."""
    choices = [[(v.symbol, nodes.number(x)) for x in v.domain.values] for v in variables]
    return [dict(pairs) for pairs in itertools.product(*choices)]
