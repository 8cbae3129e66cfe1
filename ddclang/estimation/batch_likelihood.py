"""The likelihood of a large batch: its parts', on every core, with scores by the chain rule."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.estimation.batch_parts import BatchPart, SplitBatch
from ddclang.estimation.likelihood.cells import Cells
from ddclang.estimation.likelihood.contributions import (
    Contributions,
    ScoreArray,
    as_scores,
    dense,
    stacked,
    widened,
)
from ddclang.ir.program import COMBINATION
from ddclang.numerics.jets import Jet, Numbers, value_of
from ddclang.runtime.threads import in_threads
from ddclang.typing import Floats, Ints

T = TypeVar("T")
_STEP = 1e-4  # of a difference, in the change that it makes in a typical log-likelihood


class PartSolver(Protocol):
    """What a backend does for the parts of one batch."""

    shares_solution: bool  # whether one solution usually serves all the parts

    def likelihood(self, part: BatchPart) -> Any:
        """Return a `ChoiceLikelihood` of the part's sample."""

    def prepare(self, theta: Floats, free: Ints | None, order: int) -> None:
        """Do what all the parts share, before they are computed at these values."""

    def release(self, likelihood: Any) -> None:
        """Let go of a part's solution, so that memory does not grow with the batch."""


class BatchLikelihood:
    """A `ChoiceLikelihood`. With hidden types it also weighs them, as a `Mixture` does."""

    second_order = False

    def __init__(self, batch: SplitBatch, solver: PartSolver) -> None:
        self.batch = batch
        self.solver = solver
        self.space = batch.space

        def arranged(agents: Ints) -> tuple[BatchPart, Any]:
            part = batch.part(agents)
            likelihood = solver.likelihood(part)
            solver.release(likelihood)
            return part, likelihood

        self.parts = in_threads(arranged, batch.groups(solver.shares_solution))
        self._report()

    def _report(self) -> None:
        """Pass on what the parts found of rows that no hidden value explains."""
        whole = self.batch.sample
        kept = np.zeros(len(whole.panel), dtype=bool)
        for part, _ in self.parts:
            kept[part.rows] = part.sample.choices.cells.of_row >= 0
        whole.keep_choices(kept)
        whole.warnings += _one_of_each([part.sample.warnings for part, _ in self.parts])

    def _each(
        self,
        work: Callable[[BatchPart, Any, Floats], T],
        theta: Floats,
        free: Ints | None = None,
        order: int = 0,
    ) -> list[T]:
        extended = self.space.extended(theta)
        self.solver.prepare(extended, free, order)

        def run(pair: tuple[BatchPart, Any]) -> T:
            try:
                return work(*pair, extended)
            finally:
                self.solver.release(pair[1])

        return in_threads(run, self.parts)

    def __call__(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Contributions:
        return self._summed("__call__", theta, free, order)

    def expected(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Contributions:
        """Return the complete data's log-likelihood, with the weights that `weigh` set."""
        return self._summed("expected", theta, free, order)

    def _summed(self, name: str, theta: Floats, free: Ints | None, order: int) -> Contributions:
        solved_for = None if free is None or not order else self.space.solved_for(free)
        order = int(solved_for is not None and len(solved_for) > 0)

        def terms(part: BatchPart, likelihood: Any, extended: Floats) -> list[tuple[Cells, Any]]:
            found: Contributions = getattr(likelihood, name)(extended, solved_for, order)
            if free is None or not order:
                return found.parts
            return [
                (cells, self._chained(part, cells, logs, extended, free))
                for cells, logs in found.parts
            ]

        return self._joined(self._each(terms, theta, solved_for, order))

    def _chained(
        self, part: BatchPart, cells: Cells, logs: Numbers, theta: Floats, free: Ints
    ) -> Jet:
        """Turn derivatives in the direct entries and the indices into those in the `free` ones."""
        direct = self.space.direct(free)
        width = len(direct) + len(self.space.moved(free))
        grad = logs.full().grad if isinstance(logs, Jet) else np.zeros((len(cells), width))
        codes = part.sample.panel.codes[COMBINATION]
        combination = codes[cells.example % len(codes)]  # complete data repeat the rows
        slopes = self.space.slopes(theta, free, part.combinations)
        by_index = list(zip(grad.T[len(direct) :], slopes, strict=True))
        places = np.searchsorted(free, direct)
        scores = widened(grad[:, : len(direct)], places, len(free), by_index, combination)
        return Jet(value_of(logs), scores, None, 1)

    def _joined(self, found: Sequence[Sequence[tuple[Cells, Any]]]) -> Contributions:
        """Return the parts' cells as one list, in the whole panel's rows."""
        of_row = np.full(len(self.batch.sample.panel), -1, dtype=np.int32)
        examples = []
        count = 0
        for (part, _), terms in zip(self.parts, found, strict=True):
            for cells, _ in terms:
                if len(cells.of_row) == len(part.rows):
                    own = cells.of_row >= 0
                    of_row[part.rows[own]] = count + cells.of_row[own]
                examples.append(part.rows[cells.example % len(part.rows)])
                count += len(cells)
        every = [term for terms in found for term in terms]
        counts = np.concatenate([cells.counts for cells, _ in every])
        logs: Numbers = np.concatenate([value_of(logs) for _, logs in every])
        if isinstance(every[0][1], Jet):
            logs = Jet(logs, stacked([logs.grad for _, logs in every]), None, 1)
        return Contributions([(Cells(of_row, np.concatenate(examples), counts), logs)])

    def hessian(self, theta: Floats, free: Ints) -> Floats | None:
        """Return the Hessian from a difference in each index, or None if that would not pay.

        With the scores s_i, and indices that are linear in θ,

            ∂² log L/∂θ∂θᵀ = Σ_i [∂s_i/∂θ|indices held + Σ_j ∂w_j(traits of i)/∂θ · ∂s_i/∂w_j]
        """
        space = self.space
        solved_for = space.solved_for(free)
        direct = space.direct(free)
        room = np.minimum(theta - space.low[: len(theta)], space.high[: len(theta)] - theta)[direct]
        tied = any(np.isin(row, direct).any() for row in space.simplexes)
        if tied or not space.is_linear or 2 * len(solved_for) > len(free) or not room.all():
            return None
        here = self(theta, free, 1)
        ((cells, _),) = here.parts
        spread = np.sqrt(np.diag(here.slopes(len(free), False).outer) / cells.counts.sum())
        combination = self.batch.combination[cells.example]

        def change_in_scores(entry: int, step: float) -> ScoreArray:
            moved = np.where(np.arange(space.size) == entry, step, 0.0)
            up, down = (self(space.extended(theta) + way * moved, free, 1) for way in (1, -1))
            return (up.scores[0][1] - down.scores[0][1]) * (cells.counts[:, None] / (2 * step))

        hessian = np.zeros((len(free), len(free)))
        for entry, place, most in zip(direct, np.searchsorted(free, direct), room / 2, strict=True):
            step = min(_STEP / max(spread[place], _STEP / (1 + abs(theta[entry]))), most)
            hessian[place] = change_in_scores(entry, step).sum(axis=0)
        by_index = space.slopes(space.extended(theta), free, np.arange(combination.max() + 1))
        for entry, slopes in zip(solved_for[len(direct) :], by_index, strict=True):
            design = as_scores(slopes)[combination]  # ∂w_j/∂θ, by cell
            size = np.sqrt(cells.counts @ (design * design) / cells.counts.sum())
            ratios = (size / spread)[(size > 0) & (spread > 0)]  # of w_j, for a unit of likelihood
            step = _STEP * (np.median(ratios) if len(ratios) else 1.0)
            hessian += dense(design.T @ change_in_scores(entry, step))
        return np.asarray((hessian + hessian.T) / 2)

    def weigh(self, theta: Floats) -> None:
        self._each(lambda _, mixture, extended: mixture.weigh(extended), theta)

    def choices_alone(self, theta: Floats) -> float:
        each = self._each(lambda _, likelihood, extended: likelihood.choices_alone(extended), theta)
        return float(sum(each))

    def posterior(self, theta: Floats) -> Floats:
        found = self._each(lambda _, likelihood, extended: likelihood.posterior(extended), theta)
        probabilities = np.full((self.batch.sample.panel.agents, found[0].shape[1]), np.nan)
        for (part, _), own in zip(self.parts, found, strict=True):
            probabilities[part.agents] = own
        return probabilities

    def warnings(self, theta: Floats) -> list[Diagnostic]:
        each = self._each(lambda _, likelihood, extended: likelihood.warnings(extended), theta)
        return _one_of_each(each)


def _one_of_each(by_part: Sequence[Sequence[Diagnostic]]) -> list[Diagnostic]:
    """Keep the first warning of each kind, and say so where others differ from it."""
    kinds: dict[tuple[str, tuple[str, ...]], dict[Diagnostic, None]] = {}
    for warnings in by_part:
        for warning in warnings:
            kinds.setdefault((warning.code, warning.names), {})[warning] = None
    kept = []
    for first, *others in kinds.values():
        more = ". That counts only some of the agents, and the same holds of others"
        kept.append(first.reworded(first.rstrip(".") + more) if others else first)
    return kept
