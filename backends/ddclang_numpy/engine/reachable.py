"""What the core asks about an agent whose states are too many to list: a `ReachableEngine`."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ddclang.engines import SimulatedColumns
from ddclang.ir.reductions.recorded import as_seen
from ddclang.ir.variables import Variable
from ddclang.problem.faults import DeadEnd
from ddclang.problem.problem import Period, Problem, Stage
from ddclang.problem.reachable import Places, Reach, reach
from ddclang.problem.starts import starting_states
from ddclang.results.measures import Measures, Sampling, Start
from ddclang.results.overview import Survey
from ddclang.results.solution import Policies
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.bellman import bellman
from ddclang_numpy.dp.reachable import ReachableValues, solve_reachable, values_of
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.dp.transition import Lookahead
from ddclang_numpy.simulation.panels import PanelRows
from ddclang_numpy.simulation.paths import by_rank, lives
from ddclang_numpy.simulation.sharpened import MOST_ASKED
from ddclang_numpy.simulation.statistics.measure import (
    NO_COMMON_START,
    listed_in,
    results,
    tallied,
    vet,
)
from ddclang_numpy.simulation.statistics.population import Population
from ddclang_numpy.simulation.statistics.query import Query

_ROWS_AT_ONCE = 50_000
_AT_WORK = 300e6  # bytes that one part of a period takes


def survey(problem: Problem, found: Reach) -> Survey:
    """Try the rules in the first and the last period, and say how the model would be solved."""
    bindings = problem.space.bindings(problem.space.start)
    for t in (1, len(found.parts)):
        for states, _ in found.parts[t - 1][:1]:
            values_of(Stage(Period(problem, t, states), bindings), Lookahead(None))
    held = sum(m.place.nbytes + m.weight.nbytes for own in found.parts for _, m in own if m)
    memory = int(held + 8 * found.count + 8 * sum(map(len, found.codes)) + _AT_WORK)
    return Survey(solver="backward induction on the reachable states", memory=memory)


def policies(problem: Problem, found: Reach, rows: Mapping[int, Places]) -> list[Policies]:
    """Solve the model, and return the values and policies in each period's listed states."""
    bindings = problem.space.bindings(problem.space.start)
    values = solve_reachable(problem, bindings, found)
    few = sum(len(next(iter(own.values()))) for own in rows.values()) <= MOST_ASKED
    parts = []
    for t, places in rows.items():
        for first in range(0, len(next(iter(places.values()))), _ROWS_AT_ONCE):
            own = {v: x[first : first + _ROWS_AT_ONCE] for v, x in places.items()}
            value = values.at(t, own)
            states = problem.listed(tuple(own[v] for v in problem.program.states), len(value))
            period = Period(problem, t, states, given={} if few else None)  # few get a smooth rule
            choice = bellman(Stage(period, bindings), values.ahead(t))
            shares = {a.name: choice.shares(a)[None] for a in problem.program.actions}
            parts.append(Policies(value[None], shares, value[None] > -np.inf))
    return parts


def simulate(
    problem: Problem, agents: int, periods: int, seed: int, latent: bool
) -> SimulatedColumns:
    cohort = _Cohort(problem)
    start, _ = cohort.draw(cohort.start, agents, np.random.default_rng([seed, 0]))
    rows = PanelRows(problem.program, latent)
    for moment in lives(cohort.solved, agents, periods, [seed, 1], start):
        rows.add(moment)
    return rows.columns(None)


@np.errstate(all="ignore")
def measure(
    problem: Problem, names: Collection[str], sampling: Sampling, start: Start | None
) -> Measures:
    """Simulate the statistics named. The value is exact, and is that of agents at `start`."""
    program = problem.program
    common = listed_in(start, program.states) if start else None
    cohort = _Cohort(problem, [common[0]] if common else [])
    queries = [Query(as_seen(program, own)) for own in program.statistics if own.name in names]
    warnings = [warning for query in queries for warning in vet(query, cohort)]
    tallies, simulation = tallied(cohort, queries, replace(sampling, always=True))
    warnings += simulation.warnings if simulation else []
    found = results([tallies[query.name] for query in queries], cohort.solved.bindings, warnings)
    places, mass = common or (cohort.places, cohort.start)
    value = float(mass @ cohort.values.at(1, places))
    if (start and not common) or not np.isfinite(value):
        value = np.nan
        warnings.append(NO_COMMON_START)
    own = Start(
        program.states, cohort.start, positions=tuple(cohort.places[v] for v in program.states)
    )
    agents = simulation.agents if simulation else sampling.agents
    return Measures(found, [query.name for query in queries], agents, value, own, warnings)


class _Cohort(Population):
    """The agents of `initial`. Their mass is on a list of states, and statistics are simulated."""

    def __init__(self, problem: Problem, also: Sequence[Places] = ()) -> None:
        theta = problem.space.start
        bindings = problem.space.bindings(theta)
        self.places, mass = starting_states(problem, bindings)
        found = reach(problem, bindings, [(1, own) for own in (self.places, *also)])
        self.values = solve_reachable(problem, bindings, found)
        _require_alive(problem, self.values, self.places)
        self.solved = Solved(problem, theta, self.values)
        self.program = problem.program
        self.start = mass
        self.periods = problem.program.horizon
        self.long_run = False
        self.masses = []

    def draw(
        self, mass: Floats, count: int, generator: np.random.Generator
    ) -> tuple[Ints, dict[Variable, Floats]]:
        rows = by_rank(np.cumsum(mass), generator.random(count))
        positions = [self.places[state][rows] for state in self.program.states]
        return np.asarray(np.ravel_multi_index(positions, self.program.shape)), {}


def _require_alive(problem: Problem, values: ReachableValues, places: Places) -> None:
    if (dead := values.at(1, places) == -np.inf).any():
        row = dead.argmax()
        state = ", ".join(f"{v.name} = {v.domain.value_at(x[row])}" for v, x in places.items())
        raise DeadEnd(
            problem.program.payoff.span.error(
                f"an agent who starts at {state} cannot avoid a state with no finite payoff",
                "loosen a `require`, or keep one payoff finite: a log of 0 is the usual cause",
            ).diagnostics
        )
