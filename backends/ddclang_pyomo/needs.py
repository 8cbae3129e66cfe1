"""The structure that a smooth program needs. Each check returns what stops a model, or None."""

from __future__ import annotations

from ddclang.errors import Diagnostic
from ddclang.ir.families import NORMAL
from ddclang.ir.inverse import affine
from ddclang.ir.nodes import Expr, symbols
from ddclang.ir.structure import Structure

_CONST = "make `{}` a `const`, if it need not be estimated"


def discrete_actions(structure: Structure) -> Diagnostic | None:
    for action in structure.program.continuous_actions:
        return Diagnostic(action.span, f"it cannot optimize over the continuous `{action.name}`")
    return None


def logit_or_probit(structure: Structure) -> Diagnostic | None:
    if not structure.inner_draws or probit_loadings(structure):
        return None
    return Diagnostic(
        structure.inner_draws[0].span,
        "it has no formula for the choice under this shock",
        "add a Gumbel shock for each action to the payoff, or normal shocks with two actions",
    )


def probit_loadings(structure: Structure) -> tuple[Expr, list[Expr]] | None:
    """Return the payoff's mean and its slope in each normal draw, if the choice is a probit."""
    draws, actions = structure.inner_draws, structure.program.discrete_actions
    drawn = {draw.symbol for draw in draws}
    if (
        structure.logit
        or sorted(action.domain.size for action in actions)[::-1] != [2] + [1] * (len(actions) - 1)
        or any(draw.law is None or draw.law.family is not NORMAL for draw in draws)
        or drawn & structure.beyond_payoff
        or any(drawn & d.needs for d in (*structure.outer_draws, *structure.program.noise_draws))
    ):
        return None
    mean, slopes = structure.payoff, []
    for draw in draws:
        form = affine(mean, draw.symbol)
        if form is None or drawn & symbols(form[1]):
            return None
        mean = form[0]
        slopes.append(form[1])
    return mean, slopes


def no_jumps(structure: Structure) -> Diagnostic | None:
    """No parameter decides what is feasible or where a state goes, unless noise smooths that."""
    program = structure.program
    smoothing = {draw.symbol for draw in program.noise_draws if draw.law}
    rules = [(rule.expr, rule.span, "which actions are feasible") for rule in program.requirements]
    if program.stop:
        rules.append((program.stop.expr, program.stop.span, "when the agent stops"))
    for move in program.moves:
        if move.expr is not None and not move.state.domain.is_grid:
            rules.append((move.expr, move.span, f"where `{move.state.name}` goes"))
    for expr, span, what in rules:
        for parameter in program.parameters:
            if parameter.symbol in symbols(expr) and not smoothing & program.closure(expr):
                message = f"the parameter `{parameter.name}` decides {what}, which is not smooth"
                return Diagnostic(span, message, _CONST.format(parameter.name))
    return None
