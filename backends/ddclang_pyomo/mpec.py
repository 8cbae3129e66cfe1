"""Maximum likelihood with the Bellman equation as constraints (Su and Judd 2012).

    max over (θ, V) of Σ_rows log P(choice | state; θ, V) + log F(moves; θ),   subject to V = T_θ V

IPOPT starts with every value at zero. The model is solved only afterwards, to check IPOPT's point
and for the standard errors. With hidden types, IPOPT first solves for the values at the start.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo

from ddclang.estimation.maximum_likelihood import Likelihood, maximum_likelihood
from ddclang.estimation.task import Estimate, Task
from ddclang.numerics.maximize import Optimum, safe_value
from ddclang.typing import Floats, Ints
from ddclang_pyomo.bridge.outcome import (
    ITERATION_LIMIT,
    NEARLY,
    SOLVED,
    STALLED,
    UNDEFINED,
    Outcome,
)
from ddclang_pyomo.formulation import Formulation, formulate, solved_likelihood
from ddclang_pyomo.parameters import Parameters
from ddclang_pyomo.solving import solve
from ddclang_pyomo.units import redundant_scale, units_of
from ddclang_pyomo.verify import at_maximum, mismatch, snapped

Options = dict[str, str | float]
MOST_ITERATIONS = 500
_BOX = 0.5  # of a parameter's size plus its unit: how far a restart may go at first
_BOXED_ITERATIONS = 30
_USUAL: Options = {}
# This is slower, and starts further inside the bounds, in the file's own units.
CAUTIOUS: Options = {
    "mu_strategy": "monotone",
    "nlp_scaling_method": "gradient-based",
    "bound_push": 0.01,
    "bound_frac": 0.01,
}


def estimate(task: Task) -> Estimate:
    restart = partial(maximize, nearby=True)
    return maximum_likelihood(task, solved_likelihood(task), maximize, restart)


def maximize(
    objective: Likelihood, start: Floats, free: Ints, limit: int | None, nearby: bool = False
) -> Optimum:
    """Try a few settings from the same start, within `limit` iterations in all.

    With `nearby`, IPOPT is made to look around the start before it may leave.
    """
    if not len(free):
        objective.require_finite(start)
        return Optimum(start, True, 0, "no parameter is free")
    limit = limit or MOST_ITERATIONS
    settings: list[tuple[int | None, Options]] = [(None, _USUAL), (None, CAUTIOUS)]
    if (scale := redundant_scale(objective.sample, start, free)) is not None:
        settings = [(scale, _USUAL), *settings]
    tries: list[Optimum] = []
    spent = 0
    for left, (held, options) in zip(range(len(settings), 0, -1), settings, strict=True):
        allowed = min(limit - spent, max(100, (limit - spent) // left))
        tries.append(_attempt(objective, start, free, held, allowed, options, nearby))
        spent += tries[-1].iterations
        if tries[-1].converged:
            return replace(tries[-1], iterations=spent)
        if spent >= limit:
            break
    return replace(max(tries, key=lambda o: safe_value(objective, o.theta)), iterations=spent)


def _solve_bellman(formulation: Formulation) -> None:
    """Let IPOPT solve for the values at the start.

    A mixture's likelihood is flat where a type fits no agent. From values that solve nothing, IPOPT
    would trade likelihood for feasibility until it got there.
    """
    model = formulation.model
    parameters = formulation.parameters
    moving = [parameters.variables[entry] for entry in parameters.free.tolist()]
    model.loglik.deactivate()
    model.simplex.deactivate()
    model.nothing_ = pyo.Objective(expr=0.0)
    for variable in moving:
        variable.fix()
    solve(model, max_iterations=100)
    for variable in moving:
        variable.unfix()
    model.del_component(model.nothing_)
    model.simplex.activate()
    model.loglik.activate()


def _solve_nearby(formulation: Formulation) -> int:
    """Solve within a box around the start, and return the iterations taken.

    IPOPT has no trust region. One long step over a kink or onto a plateau would undo a restart.
    """
    model = formulation.model
    parameters = formulation.parameters
    reach = _BOX * (np.abs(parameters.start) + units_of(model, parameters))
    moving = {entry: parameters.variables[entry] for entry in parameters.free.tolist()}
    bounds = {entry: variable.bounds for entry, variable in moving.items()}
    for entry, variable in moving.items():
        low, high = bounds[entry]
        variable.lower = max(variable.value - reach[entry], -np.inf if low is None else low)
        variable.upper = min(variable.value + reach[entry], np.inf if high is None else high)
    iterations = solve(model, max_iterations=_BOXED_ITERATIONS).iterations
    for entry, variable in moving.items():
        variable.bounds = bounds[entry]
    return iterations


def _attempt(
    objective: Likelihood,
    start: Floats,
    free: Ints,
    held: int | None,
    limit: int,
    options: Options,
    nearby: bool,
) -> Optimum:
    """Run IPOPT once. Its point must be a maximum in every free entry, the one `held` too."""
    formulation = formulate(objective, start, free)
    model = formulation.model
    parameters = formulation.parameters
    if objective.sample.problem.program.hidden or nearby:
        _solve_bellman(formulation)
    if held in parameters.variables:
        parameters.variables[held].fix()
    spent = _solve_nearby(formulation) if nearby else 0
    outcome = solve(model, max_iterations=limit, ipopt_options=options)
    if outcome.code == UNDEFINED:
        objective.require_finite(start)  # names the rows, if the start rules some out
    return judged(objective, model, parameters, outcome, spent + outcome.iterations)


def judged(
    objective: Likelihood, model: Any, parameters: Parameters, outcome: Outcome, iterations: int
) -> Optimum:
    """Return IPOPT's point, as converged only if the solved model confirms it."""
    theta = parameters.space.on_simplexes(parameters.point(), parameters.free)
    status = outcome.status.rstrip(".")
    remedy = "Try other starting values, or `--method nfxp`"
    if outcome.code == ITERATION_LIMIT:
        remedy = "Raise `--max-iterations`, or try other starting values"
    fault = mismatch(objective, theta, outcome.objective)
    if outcome.code in (SOLVED, NEARLY, STALLED):
        if not fault:
            theta = snapped(objective, theta, parameters.free, units_of(model, parameters))
            slopes = objective.slopes(theta, parameters.free, True)
            if at_maximum(objective, theta, parameters.free, slopes):
                message = f"{status}, and the solved model confirms that this is a maximum"
                return Optimum(theta, True, iterations, message, objective.value(theta), slopes)
        status += f", but {fault or 'the likelihood still rises there'}"
    if fault and safe_value(objective, theta) == -float("inf"):
        theta = parameters.start
        status = f"{status}. The values shown are the start"
    return Optimum(theta, False, iterations, f"{status}. {remedy}", safe_value(objective, theta))
