"""The structure that a smooth program needs. Each check returns what stops a model, or None."""

from __future__ import annotations

import math

from ddclang.errors import Error, SourceFault
from ddclang.estimation.needs import smooth_choices
from ddclang.ir.game import levels, state_count
from ddclang.ir.nodes import symbols
from ddclang.ir.reductions.view import ApartView, StrategyCells
from ddclang.ir.structure.structure import Structure
from ddclang_pyomo.routes import installed_routes

_CONST = "make `{}` a `const`, if it need not be estimated"


def ipopt(structure: Structure) -> SourceFault | None:
    """IPOPT is installed. Solving a program needs that, and writing one does not."""
    try:
        installed_routes()
    except Error as error:
        return SourceFault(structure.program.payoff.span, str(error))
    return None


def discrete_actions(structure: Structure) -> SourceFault | None:
    for action in structure.program.continuous_actions:
        return SourceFault(action.span, f"it cannot optimize over the continuous `{action.name}`")
    return None


def logit_or_probit(structure: Structure) -> SourceFault | None:
    """Gumbel shocks, or two alternatives whose payoffs are affine in normal ones."""
    shocks = structure.shocks
    actions = structure.program.discrete_actions
    if shocks.swept:
        message = "it cannot integrate over this shock, since no formula does"
        return SourceFault(shocks.swept.span, message, "give it a finite domain")
    binary = math.prod(action.domain.size for action in actions) == 2
    if (indexed := shocks.indexed) and not (binary and indexed.normal and indexed.slopes):
        return SourceFault(
            indexed.draws[0].span,
            "it has no formula for the choice under this shock",
            "add a Gumbel shock for each action to the payoff, or normal shocks with two actions",
        )
    return None


def no_jumps(structure: Structure) -> SourceFault | None:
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
                return SourceFault(span, message, _CONST.format(parameter.name))
    return None


def plain_game(structure: Structure) -> SourceFault | None:
    """A stationary game that is small with its players told apart, and the above in one's view."""
    program = structure.program
    assert program.players is not None
    players = program.players
    unknown = {parameter.symbol for parameter in program.parameters}
    if refusal := discrete_actions(structure):
        return refusal
    if program.clock:
        return SourceFault(program.clock.span, "in a game it needs an infinite horizon")
    for draw, _ in players.firsts:
        return SourceFault(draw.span, "it has no formula for the draw of `first`")
    for variable, rule in players.objectives:
        if unknown & symbols(rule.expr):
            return SourceFault(rule.span, f"a parameter moves the static `{variable.name}`")
    size = state_count(program, counted=False) * (1 if players.symmetric else players.count)
    if (terms := size * levels(program) ** players.count) > (
        limit := program.limits.max_states // 10
    ):
        message = (
            f"with the players told apart it needs {terms:,} terms, past the limit of {limit:,}"
        )
        return SourceFault(players.variable.span, message, "use `epl`, which has the same maximum")
    view = ApartView(program, StrategyCells(1, {})).structure()
    reach = view.program.closure(*view.watched, *(move.symbol for move in program.moves))
    for draw in program.shock_draws:
        if draw.symbol in reach:
            return SourceFault(draw.span, "this shock reaches a move or a rival's payoff")
    return smooth_choices(view) or logit_or_probit(view) or no_jumps(view)
