"""Structure that many methods need. Each check returns what stops a model, or None."""

from __future__ import annotations

from ddclang.errors import Diagnostic, ModelError
from ddclang.ir.nodes import symbols
from ddclang.ir.structure import Structure
from ddclang.likelihood.evidence import Evidence


def nothing_hidden(structure: Structure) -> Diagnostic | None:
    for state in structure.program.states:
        if state.hidden:
            hint = "remove `hidden` if the data have a column for it"
            return Diagnostic(
                state.span, f"it cannot integrate out the hidden `{state.name}`", hint
            )
    return None


def smooth_choices(structure: Structure) -> Diagnostic | None:
    """A discrete action, whose probabilities move smoothly with the parameters."""
    program = structure.program
    if not program.discrete_actions:
        return Diagnostic(program.actions[0].span, "it needs a discrete action to fit")
    logit = structure.logit
    if not (
        structure.inner_draws or (logit and len(logit.shock.over) == len(program.discrete_actions))
    ):
        return Diagnostic(
            logit.shock.variable.span if logit else program.payoff.span,
            "no continuous shock reaches every choice, so the likelihood is a step function",
            "add a shock for each combination of actions, as in `shock eps[a, b] ~ gumbel()`",
        )
    return None


def computable_evidence(structure: Structure) -> Diagnostic | None:
    """Moves and outcomes whose joint probability with the choice can be computed."""
    try:
        evidence = Evidence(structure, ())
    except ModelError as error:
        return error.diagnostics[0]
    smooth = {draw.symbol for draw in structure.program.shock_draws if draw.law}
    outer = {draw.symbol for draw in structure.outer_draws}
    for shown in evidence.shown:
        if evidence.needs(shown) & (smooth - outer) or symbols(shown.chance) & smooth:
            return Diagnostic(
                shown.span,
                "it cannot compute the joint probability of this and the choice",
                "give the shock that this uses a finite domain",
            )
    return None
