"""Agents who stand for the traits that `initial` describes and nothing can list."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ddclang.engines import engine
from ddclang.errors import listing
from ddclang.ir.families import NORMAL
from ddclang.ir.program import Program
from ddclang.ir.variables import Variable
from ddclang.problem.agents import Agents, for_traits
from ddclang.problem.integrate import gauss

_POINTS = 2048  # for each unit of `--accuracy`, rounded up to a power of 2
GAUSS_NODES = (24, 14, 9)  # for each trait, of one, two or three, and each unit of `--accuracy`
_NEGLIGIBLE = 1e-9  # the weight of a node that is left out


def stand_ins(program: Program, traits: Sequence[Variable], accuracy: int) -> Agents:
    count = _POINTS << (accuracy - 1).bit_length()
    return engine().agent_engine().quasi_random_agents(program, traits, count)


def gauss_stand_ins(program: Program, traits: Sequence[Variable], accuracy: int) -> Agents:
    """Return the product of Gauss-Hermite rules in the normal scores of a few continuous traits."""
    scores, weights = gauss(NORMAL, accuracy * GAUSS_NODES[len(traits) - 1])
    nodes = np.indices([len(scores)] * len(traits)).reshape(len(traits), -1)
    nodes = nodes[:, weights[nodes].prod(axis=0) > _NEGLIGIBLE]
    ranks = dict(zip(traits, np.exp(NORMAL.log_cdf(scores))[nodes], strict=True))
    return engine().agent_engine().agents_at_ranks(program, ranks, weights[nodes].prod(axis=0))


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
