"""The likelihood of a large logit model, with no array of states × actions × parameters.

Exact scores take one linear solve for each parameter. A search needs only the gradient, which one
transposed solve gives for all of them, and a rough curvature, which old scores serve for. Let d be
an entry's effect on the cells' values with V held, d̄ its mean under the policy, and r each cell's
count less its expected count. Then, with the shock's scale σ,

    σ ∂ log L/∂θ = Σ_cells r d + λᵀ d̄,        where (I - βP)ᵀ λ = β Fᵀ r.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ddclang.estimation.likelihood.contributions import Contributions
from ddclang.estimation.likelihood.sample import Sample
from ddclang.numerics.derivatives import Derivatives
from ddclang.numerics.jets import Jet
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.infinite import FixedPoint
from ddclang_numpy.dp.transition import Lookahead, push
from ddclang_numpy.estimators.nfxp.likelihood import SolvedLikelihood

_ROUGH, _EXACT = 1e-2, 1e-8  # relative residuals of the linear solves
_STALE = 0.3  # the change in a choice probability past which old scores no longer serve


class AdjointLikelihood(SolvedLikelihood):
    """For a plain logit with no horizon. Values are in units of the shock's scale."""

    def __init__(self, sample: Sample, solver: str = "newton") -> None:
        super().__init__(sample, solver)
        logit = self.problem.structure.logit
        assert logit is not None
        self.second_order = False
        self._scale = float(logit.scale)
        self._place = sample.choices.alternative, sample.choices.state
        self._slopes: dict[int, Floats] = {}  # of the solver's unknown, in each entry
        self._old: tuple[bytes, Floats, Floats] | None = None  # entries, chances and scores

    def _point(self, theta: Floats) -> FixedPoint:
        point = self.solve(theta)
        assert isinstance(point, FixedPoint)
        return point

    def _direct(self, theta: Floats, free: Ints) -> Iterator[tuple[int, Floats, Floats]]:
        """Yield each entry, its effect on the cells with next period held, and on the states."""
        point = self._point(theta)
        structure = self.problem.structure
        deep = structure.beyond_payoff | structure.program.closure(structure.program.discount.expr)
        for entry in free.tolist():
            stage = self.problem.stage(self.problem.space.bindings(theta, np.array([entry]), 1))
            if entry in self.problem.space.entries(deep):
                values = Lookahead(point.choice.ahead.values).total(stage)
            else:
                values = stage.flat(stage.payoff)
            policy = point.choice.weights[0]
            cells = values.full().grad[0, ..., 0] if isinstance(values, Jet) else np.zeros(())
            cells = np.broadcast_to(cells, policy.shape)
            yield entry, cells, np.einsum("as,as->s", policy, cells)

    def _scores(self, theta: Floats, free: Ints, tolerance: float) -> Floats:
        point = self._point(theta)
        alternative, state = self._place
        stage = point.choice.stage
        policy = point.choice.weights[0][:, state]
        scores = []

        def later(slope: Floats) -> Floats:
            level = 0.0 if point.reference is None else slope[point.reference]
            ahead = stage.flat(stage.discount * Lookahead(slope - level).expect(stage))[0]
            return np.broadcast_to(ahead, point.choice.weights.shape[1:])

        for entry, cells, mean in self._direct(theta, free):
            slope = self._slopes.get(entry, np.zeros_like(mean))
            miss = mean + np.einsum("as,as->s", point.choice.weights[0], later(slope)) - slope
            if (left := np.linalg.norm(miss)) > (allowed := tolerance * np.linalg.norm(mean)):
                slope = slope + point.step(miss, float(allowed / left))
            self._slopes[entry] = slope
            total = cells[:, state] + later(slope)[:, state]
            scores.append(total[alternative, np.arange(len(state))] - (policy * total).sum(axis=0))
        self._old = free.tobytes(), policy, np.transpose(scores) / self._scale
        return self._old[2]

    def _guide_with(self, theta: Floats, free: Ints) -> None:
        point = self._point(theta)
        slopes = np.column_stack([self._slopes[entry] for entry in free.tolist()])
        self._guide = theta, free, Jet(point.x, slopes, None, 1), point.reference

    def __call__(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Contributions:
        choice = self._point(theta).choice
        logs = (choice.values[0][self._place] - choice.value[self._place[1]]) / self._scale
        logs = logs + np.euler_gamma
        if order and free is not None and len(free):
            logs = Jet(logs, self._scores(theta, free, _EXACT), None, 1)
        return Contributions([(self.sample.choices.cells, logs)])

    def choice_logs(self, theta: Floats) -> Floats:
        return np.asarray(self(theta).parts[0][1])

    def steer(self, theta: Floats, free: Ints) -> Derivatives:
        """Return the exact gradient, with the outer product of rough scores."""
        point = self._point(theta)
        counts = self.sample.choices.cells.counts
        alternative, state = self._place
        stage = point.choice.stage
        policy = point.choice.weights[0]
        old = self._old
        fresh = (
            old and old[0] == free.tobytes() and np.abs(old[1] - policy[:, state]).max() < _STALE
        )
        scores = old[2] if old and fresh else self._scores(theta, free, _ROUGH)
        self._guide_with(theta, free)
        # How far each cell's count is from its expectation, and what that asks of next period.
        surprise = -policy * np.bincount(state, counts, self.problem.size)
        surprise[alternative, state] += counts
        reached = push(stage, surprise[None] * stage.flat(stage.discount))
        adjoint = point.chain.solve(reached, True, point.beta, _EXACT)
        gradient = [
            np.einsum("as,as->", surprise, cells) + adjoint @ mean
            for _, cells, mean in self._direct(theta, free)
        ]
        return Derivatives(
            np.array(gradient) / self._scale, (scores.T * counts) @ scores, None, counts.sum()
        )
