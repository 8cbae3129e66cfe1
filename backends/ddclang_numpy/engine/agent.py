"""What the core asks about a single agent: an `AgentEngine`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic
from ddclang.engines import FilterGivenValues
from ddclang.errors import ModelError, listing
from ddclang.estimation.likelihood.sample import Sample
from ddclang.estimation.maximum_likelihood import ChoiceLikelihood
from ddclang.ir.program import Program
from ddclang.problem.agents import Agents
from ddclang.problem.problem import Problem
from ddclang.problem.state_sets import ObservedStates
from ddclang.results.overview import Survey
from ddclang.results.solution import Policies, Progress
from ddclang.typing import Bools, Floats
from ddclang_numpy.dp.finite import Induction
from ddclang_numpy.dp.infinite import FixedPoint
from ddclang_numpy.dp.solved import Solved, solve_model
from ddclang_numpy.dp.stationary import NO_EQUILIBRIUM, REMEDY, SophisticatedPoint
from ddclang_numpy.estimators.mixture.likelihood import mixture_likelihood as mixture_likelihood
from ddclang_numpy.estimators.nfxp.estimate import choice_likelihood as choice_likelihood
from ddclang_numpy.estimators.nfxp.likelihood import SolvedLikelihood
from ddclang_numpy.simulation.clipping import (
    clipping_warnings,
    gain_warnings,
    states_in,
    steered_moves,
)
from ddclang_numpy.simulation.distortion import distortion_warnings
from ddclang_numpy.simulation.distributions import possible_starts
from ddclang_numpy.simulation.individuals import simulate_agents as simulate_agents
from ddclang_numpy.simulation.panels import simulate_columns
from ddclang_numpy.simulation.parts import parts
from ddclang_numpy.simulation.points import policies_at
from ddclang_numpy.simulation.sharpened import MOST_ASKED, sharpen
from ddclang_numpy.simulation.starts import agents_at_ranks as agents_at_ranks
from ddclang_numpy.simulation.starts import quasi_random_agents as quasi_random_agents
from ddclang_numpy.simulation.starts import stated_values as stated_values
from ddclang_numpy.simulation.statistics.listed import measure_agents as measure_agents
from ddclang_numpy.simulation.statistics.measure import measure as measure

NEEDS_DATA = Diagnostic(
    "needs-data", "the payoffs and moves were not computed, since `empirical` needs data"
)


def examine(problem: Problem) -> list[Diagnostic]:
    """Raise the first fault in the payoffs or moves, and return any warnings."""
    obstacles = _obstacles(problem.program)
    if not obstacles:
        _first_step(problem)
    return obstacles


def survey(problem: Problem) -> Survey:
    """Do the same, look for likely mistakes, and say how the model would be solved."""
    from ddclang_numpy.survey.grids import unsuited_grids
    from ddclang_numpy.survey.resources import forecast, traced
    from ddclang_numpy.survey.unreachable import never_feasible, never_reached

    obstacles = _obstacles(problem.program)
    if obstacles:
        return Survey(warnings=obstacles)
    solved, held, peak = traced(lambda: _first_step(problem))
    stages = [solved.at_points(t + 1).stage for t in range(problem.program.horizon or 1)]
    unsuited = list(unsuited_grids(stages[0]))
    mistakes = [*never_feasible(stages), *never_reached(solved), *unsuited]
    named = {mistake.span for mistake in unsuited}
    said = {move.state.name for move in problem.program.moves if move.span in named}
    distorted = [each for each in distortion_warnings(problem) if each.names[0] not in said]
    return Survey((), distorted, mistakes, *forecast(solved, held, peak))


def _obstacles(program: Program) -> list[Diagnostic]:
    if program.uncounted:
        return [NEEDS_DATA]
    if program.without_transition:
        names = [state.name for state in program.without_transition]
        message = (
            f"with no law of motion for {listing(names)}, the model cannot be solved or simulated"
        )
        return [Diagnostic("no-law-of-motion", message, names)]
    return []


def _first_step(problem: Problem) -> Solved:
    solved = solve_model(problem, max_iterations=1)
    solved.require_from(possible_starts(solved))
    return solved


def solved_likelihood(sample: Sample, solver: str = "newton") -> ChoiceLikelihood:
    return SolvedLikelihood(sample, solver)


def filter_at_values(solved: ChoiceLikelihood, start: Floats) -> FilterGivenValues:
    """Return a forward filter that takes the value function as given, for MPEC's objective."""
    from ddclang_numpy.estimators.hidden.filter import FilterLikelihood
    from ddclang_numpy.estimators.hidden.given_values import FilterAtValues

    assert isinstance(solved, FilterLikelihood)
    return FilterAtValues.like(solved, start)


def solve(
    problem: Problem,
    solver: str,
    max_iterations: int | None,
    wanted: Bools | None,
    named: Bools | None = None,
) -> tuple[Policies, Progress]:
    """Solve the model. With a horizon, the states `wanted[t - 1]` must be among those solved.

    The states `named[t - 1]` were asked about, and so count as reachable.
    """
    solved = solve_model(problem, None, solver, max_iterations)
    program = problem.program
    inner = solved.inner
    if isinstance(inner, Induction):
        if inner.unsolved[0].any():
            solved.require_from(possible_starts(solved))
        if wanted is not None:
            inner.require(list(wanted))
    if named is not None:
        _sharpen_asked(solved, named)
    progress = _progress(solved, named)
    periods = range(1, (program.horizon or 1) + 1)
    value = np.array([solved.value(t) for t in periods])
    unsolved = np.array([solved.unsolved(t) for t in periods])
    return Policies(value, solved.policy(), ~unsolved), progress


def solve_at(
    problem: Problem,
    solver: str,
    max_iterations: int | None,
    states: Mapping[int, ObservedStates],
    wanted: Mapping[int, Bools],
) -> tuple[dict[int, Policies], Progress]:
    """Solve the model, and return the values and policies at each period's listed `states`."""
    solved = solve_model(problem, None, solver, max_iterations)
    program = problem.program
    if solved.unsolved().any():
        solved.require_from(possible_starts(solved))
    named = np.zeros((program.horizon or 1, problem.size), dtype=bool)
    for t, there in states.items():
        named[t - 1, there.touched()] = True
    _sharpen_asked(solved, named)
    found = {t: policies_at(solved, t, there, wanted[t]) for t, there in states.items()}
    return found, _progress(solved, named)


def policies_of(program: Program, accuracy: int, agents: Agents) -> dict[str, Floats]:
    """Return each action's probabilities, or its mean, with a row for each of the agents."""
    policy = {
        action.name: np.zeros((len(agents), *filter(None, [action.domain.size])))
        for action in program.actions
    }
    for part in parts(program, accuracy, agents.values, len(agents)):
        variables = part.problem.program.states
        values = part.states(agents.values)
        for t in np.unique(agents.period[part.agents]).tolist():
            now = agents.period[part.agents] == t
            known = {state: values[state.name][now] for state in variables}
            states = ObservedStates(variables, known, int(now.sum()))
            found = policies_at(part.solved, t, states, np.ones(states.count, dtype=bool))
            for name, own in found.policy.items():
                policy[name][part.agents[now]] = own[0].T
    return policy


def _sharpen_asked(solved: Solved, named: Bools) -> None:
    if solved.problem.structure.sampled and named.sum() <= MOST_ASKED:
        for t, there in enumerate(named, 1):
            sharpen(solved, t, np.flatnonzero(there & ~solved.unsolved(t)))


def _progress(solved: Solved, named: Bools | None) -> Progress:
    inner = solved.inner
    if isinstance(inner, FixedPoint) and not inner.converged:
        why = Diagnostic("no-equilibrium", f"{NO_EQUILIBRIUM}: {REMEDY}")
        doubts = (why,) if isinstance(inner, SophisticatedPoint) else ()
        return Progress(False, inner.iterations, inner.residual, doubts)
    notes = (*gain_warnings(solved, named), *clipping_warnings(solved))
    notes += (*distortion_warnings(solved.problem, solved.theta),)
    if not isinstance(inner, FixedPoint):
        return Progress(True, solved.problem.program.horizon or 1, 0.0, notes)
    return Progress(True, inner.iterations, inner.residual, notes)


def simulate(
    problem: Problem, agents: int, periods: int | None, seed: Any, latent: bool, markets: int = 1
) -> tuple[dict[str, NDArray[Any]], list[Diagnostic]]:
    solved = solve_model(problem)
    solved.require_converged()
    doubts = [*gain_warnings(solved), *distortion_warnings(problem)]
    return simulate_columns(solved, agents, periods, seed, latent, markets), doubts


def clipping_gains(problem: Problem, theta: Floats, panel: Panel) -> list[Diagnostic]:
    """Warn of grids that distort moves, or whose clipping pays. That may take one solve."""
    distorted = distortion_warnings(problem, theta)
    if not steered_moves(problem.program):
        return distorted
    try:
        solved = solve_model(problem, theta)
        solved.require_converged()
    except ModelError:  # some methods fit a model that cannot be solved
        return distorted
    return [*gain_warnings(solved, states_in(panel, problem)), *distorted]
