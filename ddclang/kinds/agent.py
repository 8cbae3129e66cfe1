"""One agent's dynamic program, as a kind of model."""

from __future__ import annotations

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

from ddclang.agents.examples import on_examples, trait_findings
from ddclang.agents.reachable import names_one_state, solve_reachable, survey_reachable
from ddclang.agents.solving import solve_at
from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic
from ddclang.engines import SimulatedColumns, engine
from ddclang.estimation.task import Task
from ddclang.ir.program import Program
from ddclang.ir.reach import can_be_followed, must_be_followed
from ddclang.ir.structure.findings import findings
from ddclang.kinds.base import (
    Kind,
    ModelKind,
    PanelRequest,
    SolveRequest,
    outer_product,
    warn_in_python,
)
from ddclang.options import (
    FitOptions,
    market_count,
)
from ddclang.problem.agents import (
    Agents,
    agents_differ,
    needs_agents,
)
from ddclang.problem.faults import DeadEnd
from ddclang.problem.problem import Problem
from ddclang.results.measures import Measures, Sampling, Start
from ddclang.results.overview import Survey
from ddclang.results.solution import Solution
from ddclang.typing import Floats, Ints

T = TypeVar("T")

_VAST = 1_000_000  # states with sampled shocks, past which `--at` solves just what it needs


class SingleAgent(ModelKind):
    """One agent's dynamic program, with a panel of agents for data."""

    key = Kind.AGENT
    lists_agents = True

    @property
    def states(self) -> int:
        return self.program.states_of_one_agent if agents_differ(self.program) else super().states

    def problem(self, accuracy: int = 1) -> Problem:
        return Problem(self.program, accuracy, self.structure)

    def examine(self, accuracy: int) -> None:
        def examined(program: Program) -> None:
            engine().agent_engine().examine(self._problem_of(program, accuracy))

        def followed() -> None:
            survey_reachable(self.problem(accuracy))

        self._routed(lambda: on_examples(self.program, None, examined), followed)

    def _routed(self, on_grid: Callable[[], T], on_reachable: Callable[[], T]) -> T:
        """Work on the reachable states, if the grid is too large or has a dead end."""
        if must_be_followed(self.program):
            return on_reachable()
        try:
            return on_grid()
        except DeadEnd:
            if can_be_followed(self.program):
                with suppress(DeadEnd):  # it cannot be avoided, and the first error says where
                    return on_reachable()
            raise

    def survey(self, panel: Panel | None = None) -> tuple[Problem, Survey]:
        def surveyed(program: Program) -> tuple[Problem, Survey]:
            problem = self._problem_of(program, 1)
            return problem, engine().agent_engine().survey(problem)

        problem, found = self._routed(
            lambda: on_examples(self.program, panel, surveyed),
            lambda: (self.problem(), survey_reachable(self.problem())),
        )
        general = [*findings(self.structure), *trait_findings(self.program, panel)]
        return problem, replace(found, findings=[*general, *found.findings])

    def _problem_of(self, program: Program, accuracy: int) -> Problem:
        return self.problem(accuracy) if program is self.program else Problem(program, accuracy)

    def _solve(self, request: SolveRequest) -> Solution:
        def followed() -> Solution:
            return solve_reachable(self.problem(request.accuracy), request.places)

        program = self.program
        vast = self.structure.sampled and self.states * (program.horizon or 1) >= _VAST
        few = request.places and all(names_one_state(program, at) for at in request.places)
        if vast and few and can_be_followed(program) and not request.exact:
            return followed()
        return self._routed(lambda: self._solve_on_grid(request), followed)

    def _solve_on_grid(self, request: SolveRequest) -> Solution:
        program = self.program
        named = {name for place in request.places for name in place}
        for_some = agents_differ(program) and any(t.name in named for t in program.observed_traits)
        if not (request.exact or for_some or needs_agents(program)):
            return super()._solve(request)
        solver = request.solver or "newton"
        return solve_at(
            program, request.places, request.exact, solver, request.accuracy, request.max_iterations
        )

    def information(self, panel: Panel, options: FitOptions, free: Ints) -> tuple[Floats, float]:
        sample = self.task(panel, options)[0].sample
        choices = engine().agent_engine().choice_likelihood(sample)
        return outer_product(sample, choices, self.space.start, free)

    def _simulate(self, request: PanelRequest) -> SimulatedColumns:
        markets = market_count(request.markets, request.agents, self.program.has_markets)

        def followed() -> tuple[SimulatedColumns, list[Diagnostic]]:
            simulate = engine().reachable_engine().simulate
            problem = self.problem(request.accuracy)
            return simulate(
                problem, request.agents, request.periods, request.seed, request.latent
            ), []

        on_grid = partial(self._simulate_on_grid, request, markets)
        columns, doubts = on_grid() if request.listed else self._routed(on_grid, followed)
        warn_in_python(doubts)
        return columns

    def _simulate_on_grid(
        self, request: PanelRequest, markets: int
    ) -> tuple[SimulatedColumns, list[Diagnostic]]:
        program = self.program
        backend = engine().agent_engine()
        if request.listed or request.exact or request.settled or needs_agents(program):
            agents = request.listed or Agents.in_markets(
                request.agents, markets * program.has_markets
            )
            return backend.simulate_agents(
                program,
                request.accuracy,
                agents,
                request.periods,
                request.seed,
                latent=request.latent,
                exact=request.exact,
                settled=request.settled,
            )
        problem = self.problem(request.accuracy)
        return backend.simulate(
            problem, request.agents, request.periods, request.seed, request.latent, markets
        )

    def measure(
        self, names: Collection[str], sampling: Sampling, start: Start | None, accuracy: int
    ) -> Measures:
        problem = self.problem(accuracy)
        return self._routed(
            lambda: engine().agent_engine().measure(problem, names, sampling, start),
            lambda: engine().reachable_engine().measure(problem, names, sampling, start),
        )

    def clipping_gains(self, task: Task, theta: Floats) -> list[Diagnostic]:
        return engine().agent_engine().clipping_gains(task.problem, theta, task.panel)
