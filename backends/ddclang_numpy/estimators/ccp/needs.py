"""The structure that the CCP estimators need. Each check returns what stops a model, or None."""

from __future__ import annotations

import math

from ddclang.errors import SourceFault
from ddclang.ir.families import LOGISTIC, NORMAL
from ddclang.ir.inverse import affine
from ddclang.ir.market import as_seen
from ddclang.ir.nodes import symbols
from ddclang.ir.structure.renewal import renewals
from ddclang.ir.structure.structure import Structure

_ALLOWED = (
    "use one additive Gumbel shock for each action, or with two actions additive normal shocks "
    "or one logistic shock"
)


def discrete_actions(structure: Structure) -> SourceFault | None:
    for action in structure.program.continuous_actions:
        message = f"the continuous action `{action.name}` has no choice probabilities"
        return SourceFault(action.span, message, "put it on a `grid`")
    return None


def invertible_shocks(structure: Structure) -> SourceFault | None:
    """Shocks for which the choice probabilities give the differences in value, in closed form."""
    program = structure.program
    draws = structure.inner_draws
    stopping = [*structure.outer_draws]
    if draws and not stopping:
        binary = math.prod(action.domain.size for action in program.discrete_actions) == 2
        drawn = {draw.symbol for draw in draws}
        families = (NORMAL, LOGISTIC) if len(draws) == 1 else (NORMAL,)
        elsewhere = structure.beyond_payoff.union(*(d.needs for d in program.noise_draws))
        for draw in draws:
            form = affine(structure.payoff, draw.symbol)
            additive = form and drawn.isdisjoint(symbols(form[1])) and draw.symbol not in elsewhere
            known = draw.law and draw.law.family in families
            if structure.logit or not (binary and additive and known):
                stopping.append(draw)
    for draw in stopping:
        message = f"with the shock `{draw.name}`, choice probabilities do not give values"
        return SourceFault(draw.span, f"{message} in closed form", _ALLOWED)
    return None


def no_nests(structure: Structure) -> SourceFault | None:
    if not (structure.logit and structure.nests):
        return None
    message = "its regression has no term for the nests of a `nested_gumbel`"
    return SourceFault(structure.logit.shock.variable.span, message, "use `finite-dependence`")


def separate_market(structure: Structure) -> SourceFault | None:
    """A market state, and own states whose moves owe nothing to the market's luck."""
    program = structure.program
    if not any(state.market for state in program.states):
        return SourceFault(
            (*program.states, *program.actions)[0].span,
            "no state is common to the agents of a market",
            "declare one as in `market state price in grid(0, 5, 50)`",
        )
    luck = {move.symbol for move in program.moves if move.state.market}
    luck |= {noise.draws[0].symbol for noise in program.noises if noise.variable.market}
    rules = [(m.span, m.symbol) for m in program.moves if not m.state.market]
    for span, expr in rules + [(rule.span, rule.expr) for rule in filter(None, [program.stop])]:
        if luck & program.closure(expr):
            message = "this depends on where the market moves, which the method does not model"
            return SourceFault(span, message, "use the market's states of this period")
    return None


def unused_by_regression(structure: Structure) -> tuple[str, ...]:
    """Name the parameters of the market's laws, and others that `eccp` cannot see."""
    seen = as_seen(structure.program)
    used = Structure(seen).in_choice | seen.closure(*(outcome.expr for outcome in seen.outcomes))
    return tuple(p.name for p in seen.parameters if p.symbol not in used)


def renewal_action(structure: Structure) -> SourceFault | None:
    if renewals(structure):
        return None
    return SourceFault(
        structure.program.actions[0].span,
        "no action that is always feasible stops the agent, or resets all that actions move",
        "it needs a terminal action, such as exit, or a renewal action, such as replacement",
    )
