"""Quasi-random agents who stand for the traits that `initial` describes and nothing can list."""

from __future__ import annotations

from collections.abc import Sequence

from ddclang.engines import engine
from ddclang.errors import listing
from ddclang.ir.program import Program
from ddclang.ir.variables import Variable
from ddclang.problem.agents import Agents, for_traits

_POINTS = 2048  # for each unit of `--accuracy`, rounded up to a power of 2


def stand_ins(program: Program, traits: Sequence[Variable], accuracy: int) -> Agents:
    count = _POINTS << (accuracy - 1).bit_length()
    return engine().agent_engine().quasi_random_agents(program, traits, count)


def for_stand_ins(program: Program, accuracy: int) -> Program:
    """Return the program for a fit with no panel. Its agents must not move with the parameters."""
    traits = program.observed_traits
    own = {trait.symbol for trait in traits}
    for move in program.initials:
        if move.state in traits and move.needs - own:
            names = listing(trait.name for trait in traits)
            raise move.span.error(
                f"a table of statistics is fitted on fixed values of {names}, "
                "so their `initial` lines can use only constants and one another",
                "write this line with constants, or fit a panel",
            )
    return for_traits(program, stand_ins(program, traits, accuracy).values)
