"""A panel with many combinations of traits, cut into parts that are each small enough to solve.

Agents are independent, so the log-likelihood is the sum of the parts'. Each part is an ordinary
sample, of a program that has only that part's combinations and reads the indices from tables.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddclang.data.panel import Panel
from ddclang.estimation.likelihood.sample import Sample
from ddclang.estimation.likelihood.terms import Term
from ddclang.ir.program import COMBINATION, Move, Program
from ddclang.ir.reductions.indices import part_of_batch, with_indices
from ddclang.ir.reductions.traits import batched
from ddclang.problem.indexed_space import IndexedSpace
from ddclang.problem.problem import Problem
from ddclang.typing import Ints

_SMALL = 2_000_000  # cells times parameters, up to which a batch is solved whole, with Hessians
_MANY_PARAMETERS = 30
_HELD = 3_000_000  # cells of a part, over its periods and derivatives
_STATIONARY = 100_000  # the same with no horizon, where a part must have a cheap factorization
_LARGER = 5
_ROWS = 200_000  # rows of a part, times its types
_FEWEST_PARTS = 4  # so that cores share the work. It does not depend on them, nor so do results
_LEAST_WORK = 20_000  # cells, below which Python's overhead outweighs a part's arithmetic


def is_large_batch(sample: Sample) -> bool:
    """Say whether to compute a sample in parts. With many nodes, its rows may call for that."""
    problem = sample.problem
    program = problem.program
    cells = problem.size * problem.alternative_count * (program.horizon or 1)
    is_small = cells * len(sample.free) <= _SMALL
    if program.batch and not (is_small and len(sample.free) <= _MANY_PARAMETERS):
        return True
    return is_small and bool(program.coefficients) and _types(program) * len(sample.panel) > _SMALL


def _types(program: Program) -> int:
    return math.prod(state.domain.size for state in program.states if state.hidden)


class _PartSample(Sample):
    def __init__(self, problem: Problem, panel: Panel, free: Ints, whole: Sample) -> None:
        self._whole = whole
        super().__init__(problem, panel, free, whole.skips_impossible)

    def _unmatched(self, terms: Sequence[Term]) -> list[Move]:
        """Return the whole sample's verdict."""
        states = {move.state.name for move in self._whole.evidence.unmatched}
        return [move for move in self.problem.program.moves if move.state.name in states]

    def _check_moves(self) -> None:
        """The whole sample has been checked, and a part need not show any move."""


@dataclass(frozen=True, eq=False)
class BatchPart:
    sample: Sample
    first: int  # of its combinations, among all
    agents: Ints  # their places in the whole panel
    rows: Ints  # likewise


class SplitBatch:
    """`program` and `space` are the whole batch's, with its indices read from tables."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        program = sample.problem.program
        self.program, indices = with_indices(program if program.batch else batched(program, {}))
        self.combination = sample.panel.codes.get(COMBINATION, np.zeros(len(sample.panel), np.int8))
        self.space = IndexedSpace(self.program, indices)
        self.free = self.space.solved_for(sample.free)

    def problem_of(self, program: Program) -> Problem:
        accuracy = self.sample.problem.node_budget.accuracy
        return Problem(program, accuracy, space=self.space)

    def groups(self, rarely_solved: bool) -> list[Ints]:
        """Return each part's agents, in the order of their combinations.

        Parts may be larger if they are `rarely_solved`, as where they share one solution.
        """
        panel = self.sample.panel
        chosen = self.sample.choices.cells.of_row >= 0
        combination = np.zeros(panel.agents, dtype=np.intp)
        combination[panel.agent] = self.combination
        agents = np.unique(panel.agent[chosen] if not self.program.hidden else panel.agent)
        agents = agents[np.argsort(combination[agents], kind="stable")]
        solved = np.diff(combination[agents], prepend=combination[agents[0]] - 1)
        rows = np.bincount(panel.agent)[agents]
        share = np.cumsum(
            solved / self._most_combinations(rarely_solved) + rows / self._most_rows()
        )
        part = np.floor(share - share[0])
        return np.split(agents, np.flatnonzero(np.diff(part)) + 1)

    def _most_combinations(self, rarely_solved: bool) -> int:
        problem = self.sample.problem
        assert self.program.batch is not None
        count = self.program.batch.variable.domain.size
        cells = problem.size // count * problem.alternative_count * len(problem.nodes.weight)
        horizon = self.program.horizon
        most = _HELD // (cells * (horizon + len(self.free))) if horizon else _STATIONARY // cells
        most *= _LARGER if rarely_solved else 1
        shared_out = max(math.ceil(count / _FEWEST_PARTS), _LEAST_WORK // cells)
        return max(1, min(most, shared_out))

    def _most_rows(self) -> int:
        types = _types(self.program)
        return max(1, _ROWS // types) * (5 if types == 1 else 1)

    def part(self, agents: Ints) -> BatchPart:
        whole = self.sample.panel
        starts = np.searchsorted(whole.agent, agents)
        sizes = np.searchsorted(whole.agent, agents, side="right") - starts
        rows = np.arange(sizes.sum()) + np.repeat(starts - np.cumsum(sizes) + sizes, sizes)
        panel = whole.take(rows)
        combination = self.combination[rows]
        first = int(combination[0])
        program = part_of_batch(self.program, first, int(combination[-1]) - first + 1)
        panel = replace(
            panel,
            agent=np.repeat(np.arange(len(agents)), sizes),
            ids=whole.ids[agents],
            codes={**panel.codes, COMBINATION: combination - first},
        )
        sample = _PartSample(self.problem_of(program), panel, self.free, self.sample)
        sample.warnings = []  # so far they only repeat the whole sample's
        return BatchPart(sample, first, agents, rows)
