"""Many agents in parts of bounded size, each solved for just the traits that its agents have."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ddclang.estimation.likelihood.cells import count_cells
from ddclang.ir.program import COMBINATION, Program
from ddclang.problem.agents import for_traits, traits_of
from ddclang.problem.problem import Problem
from ddclang.runtime.progress import track
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.bellman import by_formula
from ddclang_numpy.dp.solved import Solved, solve_model

_CELLS = 2_000_000  # of one part, over all its periods
_ENDLESS = 20  # periods whose arrays take as much room as those of a fixed point
_SEARCHED = 32  # values that a search for an action, or a shock with nodes of its own, holds
_BRANCHES = 30  # of a move, where those differ between the combinations


@dataclass(frozen=True, eq=False)
class Part:
    """Some combinations of traits, and the agents who have them."""

    program: Program  # before its traits become a batch
    accuracy: int
    traits: Mapping[str, Floats]  # by combination
    agents: Ints  # their places among all the agents
    combination: Ints  # of each of them
    signed: bool = False  # as in `Solved`

    @cached_property
    def problem(self) -> Problem:
        return Problem(for_traits(self.program, self.traits), self.accuracy)

    @cached_property
    def solved(self) -> Solved:
        solved = solve_model(self.problem)
        solved.require_converged()
        return replace(solved, signed=self.signed)

    def states(self, values: Mapping[str, Floats]) -> dict[str, Floats]:
        """Return what the `values` of all the agents give of this part's own states."""
        own = {name: column[self.agents] for name, column in values.items()}
        own[COMBINATION] = self.combination.astype(float)
        return {s.name: own[s.name] for s in self.problem.program.states if s.name in own}


def parts(
    program: Program, accuracy: int, values: Mapping[str, Floats], count: int, signed: bool = False
) -> Iterator[Part]:
    """Yield the parts of `count` agents. Each trait among their `values` is in the batch."""
    traits = {
        trait.name: values[trait.name] for trait in traits_of(program) if trait.name in values
    }
    distinct = count_cells(list(traits.values()), np.ones(count, dtype=bool), None)
    order = np.argsort(distinct.of_row, kind="stable")
    combination = distinct.of_row[order]

    def part(first: int, size: int) -> Part:
        examples = distinct.example[first : first + size]
        own = slice(*np.searchsorted(combination, [first, first + size]))
        listed = {name: column[examples] for name, column in traits.items()}
        return Part(program, accuracy, listed, order[own], combination[own] - first, signed)

    size = combinations_at_once(part(0, 1).problem)
    firsts = range(0, len(distinct), size)
    for first in track(firsts, len(firsts), "Solving for the traits"):
        yield part(first, size)


def combinations_at_once(one: Problem) -> int:
    """Return how many combinations fit in a part, given the problem of just one."""
    program = one.program
    cells = one.size * one.alternative_count * len(one.nodes.weight)
    if not by_formula(one):
        cells *= _SEARCHED
    periods = program.horizon or _ENDLESS
    moved = program.closure(*(move.symbol for move in program.moves))
    if program.batch and program.batch.variable.symbol in moved:
        periods += _BRANCHES * (1 if one.structure.stationary else periods)
    limits = program.limits
    by_cells = min(_CELLS, limits.max_cells) // (cells * periods)
    return max(1, min(by_cells, limits.max_states // (one.size * (program.horizon or 1))))
