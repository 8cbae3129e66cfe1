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
from ddclang.estimation.mixture.complete import breaks, first_rows
from ddclang.ir.program import COMBINATION, Move, Program
from ddclang.ir.reductions.indices import part_of_batch, with_indices
from ddclang.ir.reductions.traits import batched
from ddclang.problem.indexed_space import IndexedSpace
from ddclang.problem.problem import Problem
from ddclang.typing import Bools, Ints

_SMALL = 2_000_000  # cells times parameters, up to which a batch is solved whole, with Hessians
_MANY_PARAMETERS = 30
_HELD = 3_000_000  # cells of a part, over its periods and derivatives
_STATIONARY = 100_000  # the same with no horizon, where a part must have a cheap factorization
_LARGER = 5
_FINER = 16  # numbers for each cell, that finding a continuous action holds
_ROWS = 200_000  # rows of a part, times its types
_FEWEST_PARTS = 4  # so that cores share the work. It does not depend on them, nor so do results
_LEAST_WORK = 20_000  # cells, below which Python's overhead outweighs a part's arithmetic


def is_large_batch(sample: Sample) -> bool:
    """Say whether to compute a sample in parts. With many nodes, its rows may call for that."""
    problem = sample.problem
    program = problem.program
    cells = problem.size * problem.alternative_count * (program.horizon or 1)
    cells *= _FINER if program.continuous_actions else 1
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
    combinations: Ints  # their numbers in the whole batch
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

    def groups(self, shares_solution: bool) -> list[Ints]:
        """Return each part's agents, in the order of their combinations.

        Parts may be larger where one solution serves them all. Agents who need a solution of their
        own, to weigh hidden values through the periods that the data skip, are kept apart.
        """
        panel = self.sample.panel
        chooses = np.zeros(panel.agents, dtype=bool)
        chooses[panel.agent[self.sample.choices.cells.of_row >= 0]] = True
        if not self.program.hidden:
            return self._cut(chooses, chooses, shares_solution)
        present = np.bincount(panel.agent, minlength=panel.agents) > 0
        skips = ~chooses
        skips[panel.agent[breaks(self.sample)]] = True
        if self.program.horizon:
            first = first_rows(panel)
            skips[panel.agent[first]] |= panel.period[first] > 1
        if not (skips & chooses).any() or not (chooses & ~skips).any():
            return self._cut(present, chooses, shares_solution and not (skips & chooses).any())
        whole = self._cut(present & ~skips, chooses, shares_solution)
        return whole + self._cut(present & skips, chooses, False)

    def _cut(self, wanted: Bools, chooses: Bools, rarely_solved: bool) -> list[Ints]:
        """Cut the `wanted` agents into runs of bounded cost, each with some agent who `chooses`."""
        panel = self.sample.panel
        combination = np.zeros(panel.agents, dtype=np.intp)
        combination[panel.agent] = self.combination
        agents = np.flatnonzero(wanted)
        agents = agents[np.argsort(combination[agents], kind="stable")]
        is_new = np.diff(combination[agents], prepend=-1) != 0
        solving = is_new / self._most_combinations(rarely_solved)
        reading = np.bincount(panel.agent)[agents] / self._most_rows()
        cost = np.cumsum(solving + reading)
        choosers = np.flatnonzero(chooses[agents])
        part = np.floor(cost[choosers] - cost[choosers[0]])
        return np.split(agents, choosers[1:][np.diff(part) > 0])

    def _most_combinations(self, rarely_solved: bool) -> int:
        problem = self.sample.problem
        assert self.program.batch is not None
        count = self.program.batch.variable.domain.size
        cells = problem.size // count * problem.alternative_count * len(problem.nodes.weight)
        cells *= _FINER if self.program.continuous_actions else 1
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
        combinations, own = np.unique(self.combination[rows], return_inverse=True)
        program = part_of_batch(self.program, combinations)
        panel = replace(
            panel,
            agent=np.repeat(np.arange(len(agents)), sizes),
            ids=whole.ids[agents],
            codes={**panel.codes, COMBINATION: own},
        )
        sample = _PartSample(self.problem_of(program), panel, self.free, self.sample)
        sample.warnings = []  # so far they only repeat the whole sample's
        return BatchPart(sample, combinations.astype(np.intp), agents, rows)
