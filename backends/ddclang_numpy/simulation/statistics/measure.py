"""A model's statistics, exact where they can be, and the value of its agents."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.ir import nodes
from ddclang.ir.interpolation import spline
from ddclang.ir.nodes import Expr, symbols
from ddclang.ir.reductions.recorded import as_seen
from ddclang.ir.variables import Domain, Variable
from ddclang.problem.problem import Problem
from ddclang.problem.reachable import Places, places_of
from ddclang.results.measures import Group, Measures, Sampling, Start
from ddclang.typing import Floats
from ddclang_numpy.dp.solved import Solved, solve_model
from ddclang_numpy.simulation.clipping import clipping_warnings, gain_warnings
from ddclang_numpy.simulation.distortion import distortion_warnings
from ddclang_numpy.simulation.statistics.cells import NotExact
from ddclang_numpy.simulation.statistics.exact import exact
from ddclang_numpy.simulation.statistics.population import Population
from ddclang_numpy.simulation.statistics.query import Query
from ddclang_numpy.simulation.statistics.simulated import Simulation, default_agents
from ddclang_numpy.simulation.statistics.tally import Tally

NO_COMMON_START = Diagnostic(
    "no-common-start", "the value is not given: the baseline starts in states that are not here"
)


def measure(
    problem: Problem, names: Collection[str], sampling: Sampling, start: Start | None = None
) -> Measures:
    """Solve the model and compute the statistics named. The value is that of agents at `start`."""
    solved = solve_model(problem)
    solved.require_converged()
    return measure_population(Population(solved), names, sampling, start)


@np.errstate(all="ignore")
def measure_population(
    population: Population, names: Collection[str], sampling: Sampling, start: Start | None = None
) -> Measures:
    solved = population.solved
    program = population.program
    queries = [Query(as_seen(program, own)) for own in program.statistics if own.name in names]
    warnings = [*gain_warnings(solved), *clipping_warnings(solved)]
    warnings += distortion_warnings(solved.problem, solved.theta)
    warnings += [warning for query in queries for warning in vet(query, population)]
    tallies, simulation = tallied(population, queries, sampling)
    warnings += simulation.warnings if simulation else []
    found = results([tallies[query.name] for query in queries], solved.bindings, warnings)
    own = Start(program.states, population.start.reshape(program.shape))
    if math.isnan(value := mean_value(solved, start or own)):
        warnings.append(NO_COMMON_START)
    simulated = [query.name for query in queries if tallies[query.name].batches > 1]
    agents = simulation.agents if simulation else sampling.agents
    return Measures(found, simulated, agents, value, own, warnings)


def results(
    tallies: Sequence[Tally], parameters: Mapping[Expr, Any], warnings: list[Diagnostic]
) -> dict[str, dict[Group, Floats]]:
    """Return each statistic's numbers, and add a warning for any that has none."""
    found = {tally.query.name: tally.result(parameters) for tally in tallies}
    for tally, (name, groups) in zip(tallies, found.items(), strict=True):
        if not tally.weight.any():
            warnings.append(
                Diagnostic(
                    "empty-statistic",
                    f"`{name}` has no value: no agent or period meets its conditions",
                    [name],
                )
            )
        elif not all(np.isfinite(numbers[0]) for numbers in groups.values()):
            where = " in some groups" * (() not in groups)
            warnings.append(
                Diagnostic(
                    "statistic-not-finite",
                    f"`{name}` is not finite{where}: look for a 1/0 or a log(0) in it",
                    [name],
                )
            )
    return found


def tallied(
    population: Population, queries: Sequence[Query], sampling: Sampling
) -> tuple[dict[str, Tally], Simulation | None]:
    """Return each statistic's tally, and the simulation behind those that are not exact."""
    tallies: dict[str, Tally] = {}
    for query in () if sampling.always else queries:
        try:
            tallies[query.name] = exact(query, population)
        except NotExact:
            continue
    if not (left := [query for query in queries if query.name not in tallies]):
        return tallies, None
    by_default = default_agents(left, population)  # which refuses lives that are too long
    simulation = Simulation(population, sampling.agents or by_default, sampling.seed)
    return tallies | {tally.query.name: tally for tally in simulation.tallies(left)}, simulation


def vet(query: Query, population: Population) -> Iterator[Diagnostic]:
    """Refuse a statistic that has no meaning in this model, and warn of one that may mislead."""
    if any(life.kind == "total" for life in query.lives.values()) and population.length is None:
        raise query.span.error(
            "`total` sums over a life, and some lives in this model never end",
            "use `lifetime(…)`, which discounts, or add a `horizon`",
        )
    if not query.over_agents:
        _ = population.masses  # these exist unless some agents never stop
        return
    if query.depth(*query.exprs):
        raise query.span.error(
            "this statistic is taken over agents, who have no period before their first",
            "use `prev` only within `lifetime`, `total` or `ever`",
        )
    program = population.program
    lasting = {*query.lives, *(parameter.symbol for parameter in program.parameters)}
    lasting |= {program.players.variable.symbol} if program.players else set()
    lasting |= {state.symbol for state in population.solved.problem.structure.kept}
    if any(symbols(column) - lasting for column in query.columns):
        yield (
            Diagnostic(
                "first-period-value",
                f"`{query.name}` is taken over agents, so a variable outside `lifetime`, `total` "
                "and `ever` has its value in the first period",
                [query.name],
            )
        )


def mean_value(solved: Solved, start: Start, t: int = 1) -> float:
    """Return the mean value at `start`, whose states may have other domains than the model's."""
    mass = moved_start(start, solved.problem.program.states).ravel()
    if not abs(mass.sum() - 1) < 1e-9 or solved.unsolved(t)[mass != 0].any():
        return math.nan
    return float(mass[mass != 0] @ solved.value(t)[mass != 0])


def moved_start(start: Start, states: Sequence[Variable]) -> Floats:
    """Put the mass on the points of these states. What lies outside their domains is lost."""
    if start.positions:  # from a list of states, straight to these domains
        listed = np.zeros([state.domain.size for state in states])
        if found := listed_in(start, states):
            np.add.at(listed, tuple(found[0].values()), found[1])
        return listed
    mass = start.mass
    for axis, (old, new) in enumerate(zip(start.states, states, strict=True)):
        if old.domain != new.domain:
            rows = np.moveaxis(mass, axis, -1)
            moved = np.zeros((new.domain.size, *rows.shape[:-1]))
            for place, share in _landings(old.domain.values, new.domain):
                np.add.at(moved, place, np.moveaxis(rows * share, -1, 0))
            mass = np.moveaxis(moved, 0, axis)
    return np.asarray(mass)


def listed_in(start: Start, states: Sequence[Variable]) -> tuple[Places, Floats] | None:
    """Return another model's starts among these `states`, unless some lie outside their domains."""
    positions: Any = start.positions or np.nonzero(start.mass)
    mass = start.mass if start.positions else start.mass[positions]
    own = [
        new.domain.locate(old.domain.values[places])
        for old, new, places in zip(start.states, states, positions, strict=True)
    ]
    return None if any((x < 0).any() for x in own) else (places_of(states, own), mass)


def _landings(points: Floats, domain: Domain) -> list[tuple[np.ndarray, np.ndarray]]:
    if domain.continuous:
        cubics = spline(domain)
        first = cubics.first(points)
        return [(first + k, cubics.weight(points, k)) for k in range(cubics.width)]
    there = domain.locate(points) >= 0
    if not domain.is_grid:
        return [(domain.nearest(points), there)]
    inside = there | ((points > domain.low) & (points < domain.high))
    cell = nodes.Cell.compute(domain, points).astype(np.intp)
    share = nodes.Fraction.compute(points, domain.values[cell], domain.values[cell + 1])
    return [(cell, inside * (1 - share)), (cell + 1, inside * share)]
