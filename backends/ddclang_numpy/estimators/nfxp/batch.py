"""How each part of a large batch is solved: by itself, or read from a lattice of its index."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ddclang.estimation.batch_likelihood import BatchLikelihood
from ddclang.estimation.batch_parts import BatchPart, SplitBatch
from ddclang.estimation.likelihood.sample import Sample
from ddclang.estimation.mixture.likelihood import Mixture
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.nfxp.lattice import Lattice, LatticeLikelihood, single_index, suits
from ddclang_numpy.estimators.nfxp.likelihood import SolvedLikelihood

# Takes a sample and what makes the likelihood of choices in which every state is shown.
Builder = Callable[[Sample, Callable[[Sample], SolvedLikelihood]], Any]


def in_parts(sample: Sample, solver: str, build: Builder) -> BatchLikelihood:
    batch = SplitBatch(sample)
    return BatchLikelihood(batch, _PartSolver(batch, solver, build))


class _PartSolver:
    def __init__(self, batch: SplitBatch, solver: str, build: Builder) -> None:
        self._whole = batch.sample
        self._solver = solver
        self._build = build
        index = single_index(batch)
        self._lattice = Lattice(batch, index, solver) if index else None
        self.shares_solution = self._lattice is not None and self._lattice.is_promising

    def likelihood(self, part: BatchPart) -> Any:
        def visible(sample: Sample) -> SolvedLikelihood:
            if self._lattice and suits(sample):
                return LatticeLikelihood(sample, self._solver, self._lattice, part)
            return SolvedLikelihood(sample, self._solver)

        likelihood = self._build(part.sample, visible)
        if isinstance(likelihood, Mixture):
            likelihood.score_like(self._whole)
        return likelihood

    def prepare(self, theta: Floats, free: Ints | None, order: int) -> None:
        if self._lattice and self._lattice.visited.any():
            self._lattice.prepare(theta, free, order)

    def release(self, likelihood: Any) -> None:
        solved = likelihood.choices if isinstance(likelihood, Mixture) else likelihood
        assert isinstance(solved, SolvedLikelihood)
        solved.release()
