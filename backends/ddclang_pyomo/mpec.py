"""Maximum likelihood with the Bellman equation as constraints (Su and Judd 2012)."""

from __future__ import annotations

from ddclang.ir.variables import Floats, Ints
from ddclang.likelihood.maximum import Likelihood, maximum_likelihood
from ddclang.likelihood.optimize import Optimum
from ddclang.likelihood.task import Estimate, Task
from ddclang.methods import engine
from ddclang_pyomo import bridge
from ddclang_pyomo.bridge.outcome import UNDEFINED
from ddclang_pyomo.formulation import Formulation, formulate
from ddclang_pyomo.verify import at_maximum, mismatch, on_simplexes, snapped

MOST_ITERATIONS = 500
OPTIONS: dict[str, str | float] = {}


def estimate(task: Task) -> Estimate:
    def search(objective: Likelihood, start: Floats, free: Ints) -> Optimum:
        if not len(free):
            objective.require_finite(start)
            return Optimum(start, True, 0, "no parameter is free")
        formulation = checked_formulation(objective, start, free)
        return maximize(formulation, objective, task.options.max_iterations or MOST_ITERATIONS)

    return maximum_likelihood(task, engine().SolvedLikelihood(task.sample), search)


def checked_formulation(objective: Likelihood, start: Floats, free: Ints) -> Formulation:
    found = formulate(objective.sample, start, free, objective.separate)
    if not found.bellman.sound:
        objective.require_finite(start)  # only to raise the fault, if the data's states reach it
    return found


def maximize(formulation: Formulation, objective: Likelihood, limit: int) -> Optimum:
    parameters = formulation.parameters
    outcome = bridge.solve(formulation.model, max_iterations=limit, ipopt_options=OPTIONS)
    if outcome.code == UNDEFINED:
        objective.require_finite(parameters.start)
    free = parameters.free
    theta = on_simplexes(parameters.space, parameters.point(), free)
    fault = mismatch(objective, theta, outcome.objective)
    if not fault:
        theta = snapped(objective, theta, free)
    good = outcome.converged and not fault and at_maximum(objective, theta, free)
    return Optimum(theta, good, outcome.iterations, outcome.message + fault)
