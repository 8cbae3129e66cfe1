"""Statistics over agents who are listed: the data's, or points that stand for the `initial` lines.

With the weights w_i of the agents, and μ_i the distribution of states and choices of agent i,

    E f = Σ_i w_i E[f | μ_i] / Σ_i w_i.

Each μ_i is exact, given the agent's traits and first state. The agents are solved a part at a time,
and every part adds its cells to the same tallies.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.errors import OptionError
from ddclang.ir import nodes
from ddclang.ir.interpolation import spline
from ddclang.ir.program import COMBINATION, Program
from ddclang.ir.reductions.recorded import as_seen
from ddclang.ir.variables import Variable, unravel
from ddclang.numerics.jets import value_of
from ddclang.options import BATCHES
from ddclang.problem.agents import Agents, Origin
from ddclang.results.measures import Measures, Sampling, Start
from ddclang.typing import Floats, Ints
from ddclang_numpy.simulation.clipping import clipping_warnings, gain_warnings
from ddclang_numpy.simulation.distortion import distortion_warnings
from ddclang_numpy.simulation.distributions import (
    given_the_rest,
    initial,
    long_run,
    periods_lived,
    stated,
    unstarted,
)
from ddclang_numpy.simulation.individuals import first_values
from ddclang_numpy.simulation.parts import Part, parts
from ddclang_numpy.simulation.paths import bisect, by_rank
from ddclang_numpy.simulation.prior import prior
from ddclang_numpy.simulation.statistics.cells import NotExact
from ddclang_numpy.simulation.statistics.continuous import ContinuousPopulation, FirstStates
from ddclang_numpy.simulation.statistics.exact import exact
from ddclang_numpy.simulation.statistics.measure import (
    NO_COMMON_START,
    mean_value,
    moved_start,
    results,
    vet,
)
from ddclang_numpy.simulation.statistics.population import Population
from ddclang_numpy.simulation.statistics.query import Query
from ddclang_numpy.simulation.statistics.simulated import Simulation, default_agents
from ddclang_numpy.simulation.statistics.tally import Tally


@np.errstate(all="ignore")
def measure_agents(
    program: Program,
    accuracy: int,
    names: Collection[str],
    sampling: Sampling,
    own: Origin,
    baseline: Origin,
) -> Measures:
    """Return the statistics of the agents `own`, and the mean value of the `baseline`'s."""
    shared = own is baseline or _same_agents(own.agents, baseline.agents)
    simulated = set(names) if sampling.always else set()
    while True:
        found = _Totals(program, names, simulated, sampling)
        inexact = found.add(_cohorts(program, accuracy, own, baseline if shared else own))
        if not inexact:
            break
        simulated |= inexact  # earlier parts gave them exactly, so all must be tallied again
    value = found.value
    if not shared:
        value = sum(cohort.value for cohort in _cohorts(program, accuracy, baseline, baseline))
    warnings = list(found.warnings.values())
    warnings += [NO_COMMON_START] if math.isnan(value) else []
    tallies = list(found.tallies.values())
    statistics = results(tallies, found.bindings, warnings)
    inexact_names = [tally.query.name for tally in tallies if tally.batches > 1]
    anywhere = Start((), np.ones(()))  # the `baseline` says where the scenarios start
    return Measures(statistics, inexact_names, found.agents, value, anywhere, warnings)


def _same_agents(one: Agents, other: Agents) -> bool:
    same = [np.array_equal(x, other.values.get(name, ())) for name, x in one.values.items()]
    return one.values.keys() == other.values.keys() and all(same)


@dataclass(frozen=True, eq=False)
class _Cohort:
    """The agents of one part who start in one period."""

    part: Part
    number: int  # of the part
    first: int
    share: float  # of all the agents
    start: Start
    valued: Start  # where the baseline's agents with these traits start
    first_states: FirstStates

    @property
    def value(self) -> float:
        return self.share * mean_value(self.part.solved, self.valued, self.first)

    def population(self) -> Population:
        solved = self.part.solved
        mass = moved_start(self.start, solved.problem.program.states).ravel()
        if not abs(mass.sum() - 1) < 1e-9:
            raise OptionError(
                "the agents start in states that a scenario's domains lack: keep the domains as "
                "they are, or use `--start initial`"
            )
        if solved.signed:
            return ContinuousPopulation(solved, mass, self.first, self.first_states)
        return Population(solved, mass, first=self.first)


def _cohorts(program: Program, accuracy: int, origin: Origin, valued: Origin) -> Iterator[_Cohort]:
    """Yield the agents of `origin`, for `program` to follow. Those of `valued` are the same."""
    agents = origin.agents.of_each_type()
    weights = agents.weights / agents.weights.sum()
    signed = any(state.role == "state" for state in program.continuous)
    for number, part in enumerate(parts(program, accuracy, agents.values, len(agents), signed)):
        homes = {program: part}
        for each in (origin, valued):
            homes.setdefault(each.program, replace(part, program=each.program))
        for first in np.unique(agents.period[part.agents]).tolist():
            weight = weights[part.agents] * (agents.period[part.agents] == first)
            starts = {
                each: _start(homes[each.program], agents, weight, each.settled)
                for each in dict.fromkeys([origin, valued])
            }
            own = starts[origin]
            draw = partial(
                _first_states, homes[origin.program], agents, weight, own, origin.settled
            )
            yield _Cohort(part, number, first, weight.sum(), own, starts[valued], draw)


def _first_states(
    part: Part,
    agents: Agents,
    weight: Floats,
    start: Start,
    settled: bool,
    count: int,
    generator: np.random.Generator,
) -> dict[str, Floats]:
    """Draw agents of a part by `weight`, with their other traits from `start`, and their states."""
    ranks = generator.permutation(np.arange(count) + generator.random()) / count  # evenly spread
    rows = by_rank(np.cumsum(weight), ranks)
    drawn = agents.take(part.agents[rows])
    combination = part.combination[rows]
    moving = tuple(k for k, state in enumerate(start.states) if state.role == "state")
    others = [s for s in start.states if s.role == "trait" and s.name != COMBINATION]
    shape = [trait.domain.size for trait in others]
    shares = np.maximum(start.mass.sum(axis=moving), 0).reshape(-1, math.prod(shape))
    below = np.cumsum(shares.T, axis=0)  # (joint value of the others, combination)
    joint = bisect(below, combination, generator.random(count) * below[-1, combination])
    traits = {
        t.name: t.domain.values[k] for t, k in zip(others, unravel(joint, shape), strict=True)
    }
    drawn = replace(drawn, values={**drawn.values, **traits}, market=None)
    values = first_values(part.program, part.accuracy, drawn, generator, settled)
    return {**values, COMBINATION: combination.astype(float)}


def _start(part: Part, agents: Agents, weight: Floats, settled: bool) -> Start:
    states = part.problem.program.states
    known = part.states(agents.values)
    mass = _placed(states, known, weight / weight.sum())
    return Start(states, mass * _rest_given(part, known, settled))


def _placed(states: Collection[Variable], known: Mapping[str, Floats], weight: Floats) -> Floats:
    """Return the agents' mass, with an axis for each state: of length one if it is not `known`.

    An agent between two points of a grid is shared between them, so that its mean stays put.
    A continuous state has the cubics' weights.
    """
    shape = [state.domain.size if state.name in known else 1 for state in states]
    choices = [_neighbours(state, known[state.name]) for state in states if state.name in known]
    mass = np.zeros(math.prod(shape))
    for corner in itertools.product(*choices):
        flat = np.zeros(len(weight), dtype=np.intp)
        share = weight
        for size, position, own in corner:
            flat = flat * size + position
            share = share * own
        mass += np.bincount(flat, share, len(mass))
    return mass.reshape(shape)


def _neighbours(state: Variable, values: Floats) -> list[tuple[int, Ints, Floats | float]]:
    domain = state.domain
    if domain.continuous:
        cubics = spline(domain)
        first = cubics.first(values)
        return [(domain.size, first + k, cubics.weight(values, k)) for k in range(cubics.width)]
    if not domain.is_grid or (domain.locate(values) >= 0).all():
        return [(domain.size, domain.nearest(values), 1.0)]
    values = np.clip(values, domain.low, domain.high)
    cell = nodes.Cell.compute(domain, values).astype(np.intp)
    above = nodes.Fraction.compute(values, domain.values[cell], domain.values[cell + 1])
    return [(domain.size, cell, 1 - above), (domain.size, cell + 1, above)]


def _rest_given(part: Part, known: Collection[str], settled: bool) -> Floats:
    """Return the chance of the states that are not `known`, given those that are."""
    problem = part.problem
    program = problem.program
    unknown = [state for state in program.states if state.name not in known]
    if not unknown:
        return np.ones(())
    if any(state.role == "state" and state.name in known for state in program.states):
        loose = [m for m in program.initials if m.state in unknown and m.state.domain.continuous]
        mass = np.reshape(value_of(prior(part.solved, unknown)), program.shape)
        if loose:  # these lines' cubics take the place of their probabilities
            axes = tuple(program.states.index(move.state) for move in loose)
            own = stated(problem, problem.stage(part.solved.bindings, 1), loose, signed=True)
            mass = mass.sum(axes, keepdims=True) * own
        return np.asarray(mass)
    if settled:
        mass = periods_lived(part.solved)[0]
    elif unstarted(program):
        mass = _initial(part)
    else:  # which needs no solution
        stage = problem.stage(problem.space.bindings(problem.space.start), 1)
        mass = stated(problem, stage, program.initials, part.signed)
    mass = mass.reshape(program.shape)
    return np.asarray(mass / mass.sum(tuple(map(program.states.index, unknown)), keepdims=True))


def _initial(part: Part) -> Floats:
    """Return where agents start if some states have no `initial`.

    The observed ones must tell nothing of the hidden traits. If those are in the batch, that takes
    the long run of agents who look the same, and are of every type.
    """
    problem = part.problem
    program = problem.program
    hidden = {trait.name for trait in part.program.hidden if not trait.market}
    if hidden.isdisjoint(part.traits):
        return initial(part.solved)
    missing = unstarted(program)
    seen = {state.name for state in missing if not state.hidden}
    seen |= {state.name for state in program.states if state.role == "trait" and not state.hidden}
    alike = replace(part, traits={n: x for n, x in part.traits.items() if n not in hidden})
    others = alike.problem.program
    unseen = tuple(k for k, state in enumerate(others.states) if state.name not in seen)
    mixed = initial(alike.solved).reshape(others.shape).sum(axis=unseen)
    listed = {state.name for state in others.states} & seen
    mixed = mixed.reshape([s.domain.size if s.name in listed else 1 for s in program.states])
    axes = tuple(k for k, state in enumerate(program.states) if state in missing)
    mass = stated(problem, problem.stage(part.solved.bindings, 1), program.initials, part.signed)
    mass = mass * mixed / np.maximum(mixed.sum(axis=axes, keepdims=True), 1e-300)
    if own := tuple(k for k in axes if program.states[k].hidden):
        mass = mass * given_the_rest(long_run(part.solved, missing), own, axes)
    return np.asarray(mass)


@dataclass
class _Totals:
    """The tallies, the value and the warnings of the cohorts so far."""

    program: Program
    names: Collection[str]
    simulated: set[str]
    sampling: Sampling
    tallies: dict[str, Tally] = field(default_factory=dict)
    warnings: dict[tuple[str, ...], Diagnostic] = field(default_factory=dict)
    bindings: Mapping[nodes.Expr, Floats] = field(default_factory=dict)
    value: float = 0.0

    def __post_init__(self) -> None:
        self.agents = self.sampling.agents

    def add(self, cohorts: Iterable[_Cohort]) -> set[str]:
        """Tally the cohorts. If statistics cease to be exact at one, stop and name them."""
        for cohort in cohorts:
            population = cohort.population()
            solved = population.solved
            self.bindings = solved.bindings
            self.value += cohort.value
            program = population.program
            queries = [
                Query(as_seen(program, s)) for s in program.statistics if s.name in self.names
            ]
            named = np.zeros((program.horizon or 1, solved.problem.size), dtype=bool)
            named[cohort.first - 1] = population.start > 0
            self._warn(gain_warnings(solved, named, named[0].copy))
            self._warn(clipping_warnings(solved, partial(getattr, population, "masses")))
            self._warn(distortion_warnings(solved.problem))
            for query in queries:
                self._warn(vet(query, population))
            if inexact := self._add_exact(queries, population, cohort.share):
                return inexact
            if left := [query for query in queries if query.name in self.simulated]:
                self._add_simulated(left, population, cohort)
        return set()

    def _tally(self, query: Query, batches: int) -> Tally:
        """Return the statistic's tally, which now reads the rows of this part's `query`."""
        tally = self.tallies.setdefault(query.name, Tally(query, batches))
        tally.query = query
        return tally

    def _add_exact(self, queries: list[Query], population: Population, share: float) -> set[str]:
        inexact = set()
        for query in queries:
            is_first = query.name not in self.tallies
            tally = self._tally(query, BATCHES if query.name in self.simulated else 1)
            if query.name in self.simulated:
                continue
            tally.share = share
            try:
                exact(query, population, tally)
            except NotExact:
                if is_first:
                    self.simulated.add(query.name)
                    self.tallies[query.name] = Tally(query, BATCHES)
                else:
                    inexact.add(query.name)
        return inexact

    def _add_simulated(self, queries: list[Query], population: Population, cohort: _Cohort) -> None:
        by_default = default_agents(queries, population)  # which refuses lives that are too long
        self.agents = self.agents or by_default
        agents = math.ceil(self.agents * cohort.share / BATCHES - 1e-9) * BATCHES or BATCHES
        stream = (cohort.number, cohort.first)
        simulation = Simulation(population, agents, self.sampling.seed, [], stream, cohort.share)
        simulation.add_to([self.tallies[query.name] for query in queries])
        self._warn(simulation.warnings)

    def _warn(self, found: Iterable[Diagnostic]) -> None:
        for warning in found:
            self.warnings.setdefault((warning.code, *warning.names), warning)
