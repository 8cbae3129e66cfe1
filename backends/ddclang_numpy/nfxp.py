"""The nested fixed point estimator."""

from __future__ import annotations

from ddclang.ir.variables import Floats, Ints
from ddclang.likelihood.maximum import Likelihood, maximum_likelihood
from ddclang.likelihood.optimize import Optimum, maximize
from ddclang.likelihood.task import Estimate, Task
from ddclang_numpy.logit import choice_likelihood


def estimate(task: Task) -> Estimate:
    def search(objective: Likelihood, start: Floats, free: Ints, limit: int | None) -> Optimum:
        objective.require_finite(start := objective.finite_near(start, free))
        return maximize(objective, task.problem.space, start, free, limit)

    return maximum_likelihood(task, choice_likelihood(task.sample, task.options.solver), search)
