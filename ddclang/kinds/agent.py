"""One agent's dynamic program, as a kind of model."""

from __future__ import annotations

from dataclasses import replace

from ddclang.agents.examples import on_examples, trait_findings
from ddclang.agents.solving import solve_at
from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic
from ddclang.engines import SimulatedColumns, engine
from ddclang.estimation.task import Task
from ddclang.ir.program import Program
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
    states_of_one_agent,
)
from ddclang.problem.problem import Problem
from ddclang.results.overview import Survey
from ddclang.results.solution import Solution
from ddclang.typing import Floats, Ints


class SingleAgent(ModelKind):
    """One agent's dynamic program, with a panel of agents for data."""

    key = Kind.AGENT
    lists_agents = True

    @property
    def states(self) -> int:
        return states_of_one_agent(self.program) if agents_differ(self.program) else super().states

    def problem(self, accuracy: int = 1) -> Problem:
        return Problem(self.program, accuracy, self.structure)

    def examine(self, accuracy: int) -> None:
        examine = engine().agent_engine().examine
        on_examples(self.program, None, lambda own: examine(self._problem_of(own, accuracy)))

    def survey(self, panel: Panel | None = None) -> tuple[Problem, Survey]:
        def surveyed(program: Program) -> tuple[Problem, Survey]:
            problem = self._problem_of(program, 1)
            return problem, engine().agent_engine().survey(problem)

        problem, found = on_examples(self.program, panel, surveyed)
        general = [*findings(self.structure), *trait_findings(self.program, panel)]
        return problem, replace(found, findings=[*general, *found.findings])

    def _problem_of(self, program: Program, accuracy: int) -> Problem:
        return self.problem(accuracy) if program is self.program else Problem(program, accuracy)

    def _solve(self, request: SolveRequest) -> Solution:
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
        program = self.program
        backend = engine().agent_engine()
        if request.listed or request.exact or request.settled or needs_agents(program):
            agents = request.listed or Agents.in_markets(
                request.agents, markets * program.has_markets
            )
            columns, doubts = backend.simulate_agents(
                program,
                request.accuracy,
                agents,
                request.periods,
                request.seed,
                latent=request.latent,
                exact=request.exact,
                settled=request.settled,
            )
        else:
            problem = self.problem(request.accuracy)
            columns, doubts = backend.simulate(
                problem, request.agents, request.periods, request.seed, request.latent, markets
            )
        warn_in_python(doubts)
        return columns

    def clipping_gains(self, task: Task, theta: Floats) -> list[Diagnostic]:
        return engine().agent_engine().clipping_gains(task.problem, theta, task.panel)
