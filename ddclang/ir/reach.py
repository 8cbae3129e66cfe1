"""Which models can be solved on just the states that their agents can reach."""

from __future__ import annotations

import math

from ddclang.errors import SourceFault
from ddclang.ir.program import Program
from ddclang.limits import raise_with

_LARGEST_CODE = 2**62


def can_be_followed(program: Program) -> bool:
    """Say whether agents start at known states, and each choice leads to a list of others."""
    if not (program.horizon and program.states) or program.players or program.products:
        return False
    if program.covariates or program.coefficients or program.batch or program.has_markets:
        return False
    if program.continuous_actions or program.bias or math.prod(program.shape) > _LARGEST_CODE:
        return False
    started = {move.state for move in program.initials}
    if any(s.domain.is_grid or (s.role == "state" and s not in started) for s in program.states):
        return False
    rules = [rule.expr for rule in (program.stop, *program.requirements) if rule]
    steering = program.closure(*rules, *(move.symbol for move in program.moves))
    return not any(draw.law and draw.symbol in steering for draw in program.shock_draws)


def must_be_followed(program: Program) -> bool:
    """Say whether that is the only way, since one agent's states are too many to list."""
    states = program.states_of_one_agent * (program.horizon or 1)
    return states > program.limits.max_states and can_be_followed(program)


def needs_every_state(program: Program, what: str) -> SourceFault:
    """Say that `what` cannot be done for a model that must be followed."""
    count = program.states_of_one_agent * (program.horizon or 1)
    return SourceFault(
        max(program.states, key=lambda state: state.domain.size).span,
        f"{what} needs every state, and the model has {count:,} over all its periods, past the "
        f"limit of {program.limits.max_states:,}",
        f"use smaller domains or fewer periods, or {raise_with('max_states')}",
    )
