"""What the method of moments asks of a model, with the answers for single agents.

Games and storable goods override the answers that differ. The rest of the estimator is the same.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import sympy

from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, NeedsPoints, listing
from ddclang.estimation.needs import smooth_choices
from ddclang.estimation.task import Task
from ddclang.ir.nodes import Expr
from ddclang.ir.program import Program, Statistic
from ddclang.ir.reductions.recorded import as_seen, unshown
from ddclang.ir.reductions.traits import start_likelihood
from ddclang.ir.variables import unravel
from ddclang.numerics.jets import value_of
from ddclang.problem.problem import Period, Stage
from ddclang.problem.state_sets import ObservedStates
from ddclang.results.measures import Group, Sampling
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.finite import Induction
from ddclang_numpy.dp.solved import Solved, solve_model
from ddclang_numpy.estimators.smm.design import Design, Spells
from ddclang_numpy.estimators.smm.rows import Rows
from ddclang_numpy.simulation.clipping import clipping_warnings
from ddclang_numpy.simulation.distributions import cohort, unstarted
from ddclang_numpy.simulation.paths import Moment, bisect, by_rank, lives
from ddclang_numpy.simulation.prior import prior
from ddclang_numpy.simulation.statistics.measure import tallied, vet
from ddclang_numpy.simulation.statistics.population import Population
from ddclang_numpy.simulation.statistics.query import Query

# By first period: P(hidden states | observed states), with an axis for each state.
HiddenStarts = Mapping[int, Floats]
_EDGE = 1e-9  # keeps a rank off the ends of its distribution


@dataclass(frozen=True, eq=False)
class PopulationValues:
    """The statistics that `ddc counterfactual` prints, laid out as in `Measures`."""

    values: Mapping[str, Mapping[Group, Floats]]
    simulated: Sequence[str]
    draws: int | None
    warnings: Sequence[Diagnostic] = ()


class Simulator:
    """Solves the model at θ, and follows agents who start and are watched like the data's."""

    unit = "agent"  # what `--draws` and `--sample-agents` count
    agents_per_unit = 1
    orders_types = True  # whether hidden types are told apart at the start, and put in order
    estimated_inputs = ""  # in words, what a solution takes from the data besides θ
    notes: tuple[str, ...] = ()

    def __init__(self, task: Task) -> None:
        self.task = task
        self.program = task.problem.program
        self._queries: dict[str, Query] = {}

    @property
    def rough(self) -> bool:
        """Whether even exact statistics move in steps with θ."""
        return bool(self.program.discrete_actions and smooth_choices(self.task.problem.structure))

    def solve(self, theta: Floats) -> Solved:
        solved = solve_model(self.task.problem, theta, self.task.options.solver)
        solved.require_converged()
        return solved

    def follow_from(self, solved: Solved) -> None:
        """Where a model has several solutions, let later ones continue this one."""

    def warnings(self, solved: Solved) -> Sequence[Diagnostic]:
        return clipping_warnings(solved)

    # For a panel.

    def spells(self) -> Spells:
        """Return the data's agents, each with a flat state of the problem that `solve` solves."""
        return Spells(self.program, self.task.panel)

    def unshown(self, statistic: Statistic) -> str | None:
        """Say why the panel does not give a statistic, or return None."""
        panel = self.task.panel
        return unshown(self.program, statistic, {*panel.codes, *panel.numbers})

    def on_states(self, statistic: Statistic, modelled: Statistic) -> Statistic | None:
        """Return a statistic in the solved problem's variables, or None if it must be simulated.

        `modelled` is the same statistic, over the periods in which its outcomes are seen.
        """
        return None if self.program.continuous else modelled

    def hidden_prior(self, solved: Solved) -> Floats:
        """Return P(hidden states | observed states) in the first period, by flat state."""
        return np.asarray(value_of(prior(solved, self.program.hidden)))

    def periods(
        self, solved: Solved, start: Ints, market: Ints, first: int, last: int, seed: Any
    ) -> Iterator[Moment]:
        """Yield the periods of agents who `start` in these flat states, in these markets."""
        return lives(solved, len(start), last, seed, start, market, first)

    def perturbed(self, solved: Solved) -> Iterator[Solved]:
        """Yield the solution with the `estimated_inputs` moved along each axis of their error."""
        return iter(())

    # For a table.

    @property
    def endless(self) -> bool:
        """Whether the statistics are of the long run, and not of whole lives."""
        return not (self.program.horizon or self.program.stop)

    def why_no_sample(self, queries: Sequence[Query]) -> str | None:
        """Say why `sample` cannot mimic the sample behind a table, or return None."""
        if self.program.has_markets:
            return "the agents share markets, whose number the table does not give"
        return None

    def population_values(
        self, solved: Solved, statistics: Sequence[Statistic], sampling: Sampling
    ) -> PopulationValues:
        for statistic in statistics:
            if statistic.name not in self._queries:
                self._queries[statistic.name] = Query(as_seen(self.program, statistic))
        queries = [self._queries[statistic.name] for statistic in statistics]
        population = Population(solved)
        warnings = [warning for query in queries for warning in vet(query, population)]
        tallies, simulation = tallied(population, queries, sampling)
        return PopulationValues(
            {name: tally.result(solved.bindings) for name, tally in tallies.items()},
            [name for name, tally in tallies.items() if tally.batches > 1],
            simulation.agents if simulation else sampling.agents,
            warnings,
        )

    def life_length(self, solved: Solved) -> float | None:
        return Population(solved).length

    def sample(self, solved: Solved, units: int, periods: int | None) -> Iterator[Moment]:
        """Yield the periods of a sample from the population. A unit's agents are consecutive."""
        seed = self.task.options.seed
        population = Population(solved)
        mass = population.masses[0] if self.endless else population.start
        start = by_rank(np.cumsum(mass), np.random.default_rng([seed, 4]).random(units))
        return lives(solved, units, periods, [seed, 5], start)

    def program_at(self, theta: Floats) -> Program:
        """Return the file's program with these values for its parameters."""
        values = self.task.problem.space.unpack(theta.copy())
        parameters = tuple(replace(p, value=values[p.name]) for p in self.program.parameters)
        return replace(self.program, parameters=parameters)


def hidden_starts(simulator: Simulator, solved: Solved, design: Design) -> HiddenStarts:
    """An agent who is first seen late is one of those from `t` = 1 who are in its state by then."""
    program = solved.problem.program
    hidden_axes = tuple(k for k, state in enumerate(program.states) if state.hidden)
    periods = np.unique(design.entered).tolist()
    masses = [np.ones(solved.problem.size)] * periods[-1]
    if hidden_axes and program.continuous:
        _require_stated_start(program, late=periods[-1] > 1)
    if hidden_axes:
        if periods[-1] > 1:
            moving = [s for s in program.states if s.hidden or s.role == "state"]
            masses = list(islice(cohort(solved, value_of(prior(solved, moving))), periods[-1]))
        masses[0] = simulator.hidden_prior(solved)
    starts = {}
    wanted = np.zeros((program.horizon or 1, solved.problem.size), dtype=bool)
    for t in periods:
        mass = masses[t - 1].reshape(program.shape)
        observed = mass.sum(axis=hidden_axes, keepdims=True)
        occupied = np.bincount(design.start[design.entered == t], minlength=observed.size) > 0
        if not (observed.ravel()[occupied] > 0).all():
            raise DataError(
                f"the model rules out the state in which some agents are first seen, so it says "
                f"nothing of their {listing(s.name for s in program.hidden)}. Check the `initial` "
                "lines, or start from other values."
            )
        starts[t] = np.where(observed > 0, mass / observed, 0.0)
        wanted[t - 1] = np.ravel((starts[t] > 0) & occupied.reshape(observed.shape))
    if isinstance(solved.inner, Induction):
        solved.inner.require(list(wanted))
    return starts


def _require_stated_start(program: Program, late: bool) -> None:
    """Refuse hidden variables whose law at a continuous first state is not that of `initial`."""
    without = [state.name for state in unstarted(program) if state.hidden]
    if late or without:
        reason = (
            "some agents are first seen late" if late else f"{listing(without)} has no `initial`"
        )
        raise NeedsPoints(
            f"`smm` cannot draw {listing(s.name for s in program.hidden)} given states between a "
            f"grid's points when {reason}"
        )


def _first_states_between(solved: Solved, design: Design, copies: Ints, ranks: Floats) -> Ints:
    """Draw the hidden states likewise, by Bayes's rule on `initial` at the copies' own values."""
    problem = solved.problem
    program = problem.program
    places = dict(zip(program.states, unravel(design.start[copies], design.shape), strict=True))
    known = {state: state.domain.values[own] for state, own in places.items() if not state.hidden}
    known |= {state: values[copies] for state, values in design.between.items()}
    states = ObservedStates(program.states, known, len(copies))
    hidden = {state.symbol for state in states.unknown}
    lines = [move for move in program.initials if move.state.hidden or move.needs & hidden]
    scope = Stage(Period(problem, 1, states, given={}), solved.bindings).scope
    mass = np.broadcast_to(scope(sympy.Mul(*map(start_likelihood, lines))), states.shape)
    below = np.cumsum(np.where(mass > 0, mass, 0.0).reshape(-1, len(copies)), axis=0)
    drawn = bisect(below, np.arange(len(copies)), ranks * below[-1])
    places |= dict(zip(states.unknown, unravel(drawn, states.shape[:-1]), strict=True))
    return np.asarray(np.ravel_multi_index(list(places.values()), program.shape))


def _first_states(program: Program, probability: Floats, observed: Ints, ranks: Floats) -> Ints:
    """Draw each agent's hidden states, by its rank in their distribution given the `observed`."""
    hidden = [state.domain.size for state in program.states if state.hidden]
    if not hidden:
        return observed
    hidden_last = np.argsort([state.hidden for state in program.states], kind="stable")
    flat = np.arange(probability.size).reshape(probability.shape)
    states = flat.transpose(hidden_last).reshape(-1, math.prod(hidden))  # (observed, hidden)
    # The k-th distribution function is raised by k, so that one search serves them all.
    cumulative = np.minimum(np.cumsum(probability.ravel()[states], axis=1), 1)
    stacked = (cumulative + np.arange(len(states))[:, None]).ravel()
    targets = observed + np.clip(ranks, _EDGE, 1 - _EDGE)
    return np.asarray(states.ravel()[np.searchsorted(stacked, targets)])


def simulate_copies(
    simulator: Simulator,
    solved: Solved,
    design: Design,
    starts: HiddenStarts,
    wanted: Mapping[Expr, Expr],
    seed: list[int],
) -> Rows:
    """Return the design's rows that the copies live to see, with the `wanted` columns."""
    plan = design.rows
    values = {symbol: np.zeros(len(plan.agent)) for symbol in wanted}
    lived = np.zeros(len(plan.agent), dtype=bool)
    for first, probability in starts.items():
        copies = np.flatnonzero(design.entered == first)
        ranks = np.random.default_rng([*seed, first, 0]).random(len(copies))
        market = np.unique(design.replica[copies], return_inverse=True)[1]
        next_row, end = np.searchsorted(plan.agent, [copies, copies + 1])
        last = first + int(plan.step[end - 1].max())
        own = [*seed, first, 1]
        if design.between:
            start = _first_states_between(solved, design, copies, ranks)
            between = {state: x[copies] for state, x in design.between.items()}
            moments = lives(solved, len(start), last, own, start, market, first, between)
        else:
            start = _first_states(solved.problem.program, probability, design.start[copies], ranks)
            moments = simulator.periods(solved, start, market, first, last, own)
        for moment in moments:
            rows = np.minimum(next_row[moment.agents], end[moment.agents] - 1)
            watched = plan.step[rows] == moment.t - first
            lived[rows[watched]] = True
            next_row[moment.agents[watched]] += 1
            for symbol, expr in wanted.items():
                values[symbol][rows[watched]] = moment(expr)[watched]
    return Rows(
        plan.agent[lived],
        plan.step[lived],
        plan.weight[lived],
        {symbol: column[lived] for symbol, column in values.items()},
        {symbol: column[lived] for symbol, column in plan.present.items()},
    )
