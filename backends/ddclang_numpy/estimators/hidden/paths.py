"""The likelihood by simulated paths of the hidden states, with common random numbers.

Continuous draws move with the parameters, and paths leave the grid. A discrete draw would jump,
so it is made once, at an anchor, and its path is then weighed by the ratio of its probabilities.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from ddclang.estimation.likelihood.histories import HistoryPattern
from ddclang.estimation.likelihood.sample import Sample
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers
from ddclang.problem.calculus import JetScope
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.cutoffs import with_cutoffs
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.estimators.hidden.filter import FilterLikelihood
from ddclang_numpy.estimators.hidden.random_numbers import CommonRandomNumbers
from ddclang_numpy.estimators.hidden.smoothing import Policy
from ddclang_numpy.estimators.hidden.step import FilterStep

_WORK, _FEWEST, _MOST = 3_000_000, 128, 32_768  # steps of all paths, and paths, by default
_EACH = 256  # paths for each agent. More are of little use unless they are cheap.


class PathLikelihood(FilterLikelihood):
    """It is the exact filter until `anchor` gives it `dice`."""

    def __init__(
        self, sample: Sample, solver: str, paths: int | None, bandwidth: float | None
    ) -> None:
        self.dice: CommonRandomNumbers | None = None
        super().__init__(sample, solver)
        cells = self.histories.cells
        usual = np.clip(min(_WORK, _EACH * cells.counts.sum()) / len(cells), _FEWEST, _MOST)
        usual = max(usual, min(_WORK / 4 / len(cells), _MOST))
        self.paths = paths or 2 ** int(math.log2(usual))
        self.bandwidth = bandwidth
        program = self.problem.program
        size = len(self.histories.cells) * self.paths
        self.problem.node_budget.check(size, program.hidden[0].span, "simulating these paths")
        self._slots = 2 + len(program.noise_draws) + len(program.moves)

    def anchor(self, theta: Floats, *seed: int) -> float:
        """Make the draws, and return how many paths carry the weight there."""
        self.dice = CommonRandomNumbers(self.paths, seed)
        return self.carrying(theta)

    def carrying(self, theta: Floats) -> float:
        """Return how many paths carry a typical history's weight."""
        effective = np.concatenate([step.effective for step in self._steps(theta, None, 0)])
        counts = self.histories.cells.counts
        return float(counts.sum() / (counts @ (1 / effective)))

    def _logs(self, theta: Floats, free: Ints | None, order: int) -> Numbers:
        if self.dice is None:
            return super()._logs(theta, free, order)
        return jets.concatenate([step.logs for step in self._steps(theta, free, min(order, 1))])

    def choices_alone(self, theta: Floats) -> float:
        if self.dice is None:
            return super().choices_alone(theta)
        logs = np.concatenate([step.choice_logs for step in self._steps(theta, None, 0)])
        return float(self.histories.cells.counts @ logs)

    def _steps(self, theta: Floats, free: Ints | None, order: int) -> Iterator[FilterStep]:
        assert self.dice is not None
        bindings = self.problem.space.bindings(theta, free, order)
        solved = Solved(self.problem, theta, self.solve(theta))
        choices = dict(self.choices(theta, free, order))
        on_grid = cache(lambda t: Policy(choices[t], self.bandwidth))

        @cache
        def policy(pattern: HistoryPattern) -> Policy:
            t = pattern.t
            if (rows := self.models[pattern].sight.rows) is None:
                return on_grid(t)
            choice = self._at_rows(rows, t, choices[t], theta, bindings if order else None)
            return Policy(choice, self.bandwidth)

        base = JetScope({**self.problem.tables, **bindings})
        count = 0
        before: list[FilterStep] = []
        for depth, level in enumerate(self.histories.levels):
            steps = []
            for batch in level:
                model = self.models[batch.pattern]
                count = count + 1
                self.dice.begin(count, len(batch.kind), depth * self._slots)
                step = FilterStep(model, batch, base, self.dice)
                if before:
                    step.follow(before, batch.parent)
                else:
                    start = self.start(solved, model.sight, bindings, with_cutoffs(choices[1]))
                    step.start(self.first_beliefs(solved, model, start)[batch.kind])
                step.take(policy(batch.pattern))
                steps.append(step)
                yield step
            before = steps
