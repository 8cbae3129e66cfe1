"""The whole program: parameters, the Bellman equation and the likelihood in one Pyomo model."""

from __future__ import annotations

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from ddclang.engines import engine
from ddclang.estimation.maximum_likelihood import ChoiceLikelihood, Likelihood
from ddclang.estimation.mixture.likelihood import Mixture
from ddclang.estimation.needs import hidden_types
from ddclang.estimation.task import Task
from ddclang.problem.problem import Problem
from ddclang.typing import Floats, Ints
from ddclang_pyomo.algebra import plus
from ddclang_pyomo.bellman import Bellman
from ddclang_pyomo.filtered import of_filter
from ddclang_pyomo.formulas import Writer
from ddclang_pyomo.objective import of_choices, of_mixture, of_separate
from ddclang_pyomo.parameters import Parameters
from ddclang_pyomo.size import Budget, require_small
from ddclang_pyomo.units import add_scaling

OWN = (
    *("value", "flow", "expected", "bellman", "expectation"),
    *("simplex", "loglik", "parameters", "scaling_factor"),
)


class Formulation:
    """`model` starts at the parameters `start`, with every value at zero."""

    def __init__(self, problem: Problem, start: Floats, free: Ints) -> None:
        self.model = model = pyo.ConcreteModel(problem.program.name)
        self.parameters = Parameters(model, problem, start, free, OWN)
        self.writer = Writer(self.parameters, Budget(problem.program))
        self.bellman = Bellman(model, problem, self.writer)
        model.parameters = self.parameters.components
        model.simplex = pyo.ConstraintList()
        for equation in self.parameters.simplexes():
            model.simplex.add(equation)


def solved_likelihood(task: Task) -> ChoiceLikelihood:
    """Return the likelihood that the program stands for, with the model solved by the engine."""
    require_small(task.problem.structure)
    agents = engine().agent_engine()
    if not task.problem.program.hidden:
        return agents.solved_likelihood(task.sample, task.options.solver)
    if _is_filtered(task.problem):
        return agents.choice_likelihood(task.sample, task.options.solver, whole=True)
    return agents.mixture_likelihood(task.sample, task.options.solver)


def _is_filtered(problem: Problem) -> bool:
    """Whether something hidden moves, so that the likelihood is more than a finite mixture."""
    return hidden_types(problem.structure) is not None


def formulate(objective: Likelihood, start: Floats, free: Ints) -> Formulation:
    """Return the program that maximizes `objective` over the entries `free`."""
    sample = objective.sample
    separate = objective.separate
    mixture = objective.choices if isinstance(objective.choices, Mixture) else None
    with PauseGC():  # the many small objects made here would set off full collections
        found = Formulation(sample.problem, start, free)
        terms = [of_separate(term, found.writer) for term in sample.separate if separate]
        wanted = (mixture.complete if mixture else sample).visited
        if filtered := _is_filtered(sample.problem):  # a hidden state may start anywhere
            wanted = [np.full_like(states, t == 0) for t, states in enumerate(wanted)]
        found.bellman.add(wanted)
        if not found.bellman.sound:
            objective.require_finite(start)  # only to raise the fault, if the data can reach it
        if filtered and objective.choices:
            chosen = of_filter(objective.choices, found.bellman)
        elif mixture:
            chosen = of_mixture(mixture, found.bellman)
        else:
            chosen = of_choices(sample, found.bellman)
        total = plus(chosen, *terms)
        found.model.loglik = pyo.Objective(expr=total, sense=pyo.maximize)
    add_scaling(found.model, sample, found.parameters)
    return found
