"""A dynamic game as a kind of model, and the equilibrium that its counterfactuals follow."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ddclang.agents.markets import at_places, market_findings, with_example_markets
from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic
from ddclang.engines import SimulatedColumns, engine
from ddclang.errors import OptionError, SourceFault
from ddclang.estimation.as_observed import game_as_observed
from ddclang.estimation.games import GameTask
from ddclang.estimation.resampling import resample_games
from ddclang.estimation.task import Task
from ddclang.ir.check.declarations import Overrides
from ddclang.ir.game import state_count, why_apart
from ddclang.ir.program import Program
from ddclang.ir.structure.findings import game_findings
from ddclang.ir.structure.structure import Structure
from ddclang.ir.variables import REALS
from ddclang.kinds.base import (
    Kind,
    Measurer,
    ModelKind,
    Notation,
    PanelRequest,
    SolveRequest,
    outer_product,
    warn_in_python,
)
from ddclang.options import (
    GAME_SOLVERS,
    EquilibriumSelection,
    FitOptions,
)
from ddclang.problem.agents import (
    Agents,
    for_traits,
)
from ddclang.problem.problem import Problem
from ddclang.results.game_solution import GameSolution
from ddclang.results.measures import Measures, Sampling, Start
from ddclang.results.overview import Survey
from ddclang.results.situations import Situations
from ddclang.results.solution import Policies, Progress
from ddclang.runtime import clock
from ddclang.typing import Floats, Ints

T = TypeVar("T")

_MOST_SOLVED_AGAIN = 20_000  # states of a game that is solved after a fit, only to look for faults


class DynamicGame(ModelKind):
    """Players in a Markov perfect equilibrium, with a panel of markets for data."""

    key = Kind.GAME
    solvers = GAME_SOLVERS
    unit = "markets"
    no_picture = "the fit of a game has no picture: plot its `solve` instead"
    notation = Notation(
        subscripts=("player",),
        own_states=" of each player",
        market_states=", common to all players",
        expectation=" It is also over the rivals' actions, which follow their own best policies: "
        "this holds for every player at once in a Markov perfect equilibrium.",
    )

    def __init__(self, program: Program, overrides: Overrides) -> None:
        super().__init__(program, overrides)
        assert program.players
        self._players = program.players

    @property
    def states(self) -> int:
        return state_count(self.program, counted=not why_apart(self.program))

    @property
    def rows_per_period(self) -> int:
        return self._players.count

    def problem(self, accuracy: int = 1) -> Problem:
        raise self._players.variable.span.error("this does not apply to a game", "remove `players`")

    def examine(self, accuracy: int) -> None:
        self._on_examples(None, engine().game_engine().examine)

    def _on_examples(self, panel: Panel | None, work: Callable[[Program], T]) -> T:
        """Do `work` on the game, or on that of a few markets if some trait has no domain."""
        program = self.program
        if not program.covariates:
            return work(program)
        return with_example_markets(program, panel, lambda x: work(for_traits(program, x.values)))

    def few_kinds(self, panel: Panel | None, count: int) -> Agents | None:
        def examined(markets: Agents) -> Agents:
            engine().game_engine().examine(for_traits(self.program, markets.values))
            return markets.take(np.arange(count) % len(markets))

        if not self.program.covariates:
            return None
        return with_example_markets(self.program, panel, examined)

    def survey(self, panel: Panel | None = None) -> tuple[Problem, Survey]:
        problem, found = self._on_examples(panel, engine().game_engine().survey)
        general = [*game_findings(self.program, problem.structure), *market_findings(self.program)]
        return problem, replace(found, findings=[*general, *found.findings])

    def unsuited(self, kinds: Collection[Kind]) -> SourceFault:
        return SourceFault(self._players.variable.span, "it is for single agents, not for games")

    def _as_observed(self, panel: Panel) -> tuple[Program, Panel]:
        return game_as_observed(self.program, panel)

    def _periods_lived(self, structure: Structure, panel: Panel, options: FitOptions) -> Panel:
        return panel  # after a stop a player's slot goes on, with a newcomer in it

    def _task(
        self, problem: Problem, panel: Panel, options: FitOptions, like: Floats | None
    ) -> GameTask:
        return GameTask(problem, panel, options, like, self, game_of=engine().game_engine().game_of)

    def resample(self, panel: Panel, generator: np.random.Generator) -> Panel:
        return resample_games(panel, generator)

    def information(self, panel: Panel, options: FitOptions, free: Ints) -> tuple[Floats, float]:
        task = self.task(panel, options)[0]
        assert isinstance(task, GameTask)
        theta = self.space.start
        choices = engine().game_engine().choice_likelihood(task, theta)
        return outer_product(task.sample, choices, theta, free)

    def _no_selection(self) -> str | None:
        if not self.program.horizon:
            return None
        return (
            "is for games with no `horizon`. With one, each period takes the equilibrium that is "
            "reached from the next period's: leave it out"
        )

    def _solve(self, request: SolveRequest) -> GameSolution:
        program = at_places(self.program, request.places)
        selection = request.selection
        situations = Situations.of(program)
        for place in request.places:  # refuse a bad one before the work
            situations.select(place)
        games = engine().game_engine()
        began = clock.now()
        chosen, found = games.search(
            program, request.accuracy, selection, request.solver, request.max_iterations
        )
        described = [games.describe(each, situations) for each in found or [chosen]]
        seconds = clock.now() - began
        every = [self._equilibrium(situations, *each, seconds) for each in described]
        if not found:
            return replace(every[0], equilibria=[] if selection.tries else None).at(*request.places)
        every = [replace(each, equilibrium=number) for number, each in enumerate(every, 1)]
        listed = None if selection.equilibrium else every
        return replace(every[found.index(chosen)], equilibria=listed).at(*request.places)

    def _equilibrium(
        self,
        situations: Situations,
        policies: Policies,
        progress: Progress,
        gain: float,
        seconds: float,
    ) -> GameSolution:
        combinations = math.prod(situations.common[t.name].size for t in self.program.covariates)
        choices = {action.name: action.domain for action in self.program.actions}
        for static, _ in self.program.statics:
            choices[static.name] = static.domain if static.domain.labels else REALS
        return GameSolution(
            self.name,
            self.title,
            progress.converged,
            progress.iterations,
            progress.residual,
            seconds,
            list(progress.warnings),
            {**situations.common, **situations.own, "player": situations.players},
            choices,
            policies,
            gain=gain,
            _situations=situations,
            _count=self.states * (self.program.horizon or 1) * combinations,
        )

    def _simulate(self, request: PanelRequest) -> SimulatedColumns:
        if request.markets is not None:
            raise OptionError("in a game `--agents` counts the markets: leave out `--markets`")
        games = engine().game_engine()
        columns, doubts = games.simulate(
            self.program,
            request.accuracy,
            request.selection,
            request.agents,
            request.periods,
            request.seed,
            request.latent,
            request.listed,
        )
        warn_in_python(doubts)
        return columns

    def clipping_gains(self, task: Task, theta: Floats) -> list[Diagnostic]:
        if self.states > _MOST_SOLVED_AGAIN:
            return []
        fitted = self.at(theta).with_tables(task.problem.program.tables)
        program = game_as_observed(fitted.program, task.panel)[0]
        return engine().game_engine().clipping_gains(program, task.options.accuracy)

    def measurer(self, selection: EquilibriumSelection, accuracy: int) -> Measurer:
        for trait in self.program.covariates:
            raise trait.span.error(
                f"a game's statistics are found for listed values of `{trait.name}`",
                f"give it a domain, as in `market trait {trait.name} in grid(0, 10, 11)`. A fit "
                "still uses the data's own values",
            )
        return _EquilibriumBranch(selection, accuracy)


@dataclass(frozen=True, eq=False)
class _BranchPoint:
    """A game with an equilibrium. `lost` says why that is not known to be the baseline's."""

    model: ModelKind
    equilibrium: Any  # the engine's own
    lost: Diagnostic | None = None

    def follow(self, goal: ModelKind) -> _BranchPoint:
        """Move each constant and parameter that `goal` sets along a straight line."""
        before = {**self.model.constants, **self.model.parameters}
        after = {**goal.constants, **goal.parameters}
        ends = {}
        for name in goal.overrides.values:
            old = np.array(before[name])
            new = np.array(after[name])
            if old.shape == new.shape and (old != new).any():
                ends[name] = old, new

        def between(share: float) -> Program:
            values = {name: old + share * (new - old) for name, (old, new) in ends.items()}
            return (goal if share == 1 else goal.set(values)).program

        equilibrium, lost = engine().game_engine().follow(self.equilibrium, between)
        return _BranchPoint(goal, equilibrium, self.lost or lost)


class _EquilibriumBranch:
    """Measures games in one equilibrium: the first model's, continued to each later case."""

    _baseline: _BranchPoint  # the last with no sweep and no scenario
    _latest: _BranchPoint  # the last with no scenario

    def __init__(self, selection: EquilibriumSelection, accuracy: int) -> None:
        self._selection = selection
        self._accuracy = accuracy
        self._first: _BranchPoint | None = None

    def __call__(
        self,
        model: ModelKind,
        names: Collection[str],
        sampling: Sampling,
        start: Start | None,
        *,
        swept: bool,
        scenario: bool,
    ) -> Measures:
        point = self._reach(model, swept, scenario)
        found = engine().game_engine().measure(point.equilibrium, names, sampling, start)
        return replace(found, warnings=[point.lost, *found.warnings]) if point.lost else found

    def _reach(self, model: ModelKind, swept: bool, scenario: bool) -> _BranchPoint:
        if self._first is None:
            found, _ = engine().game_engine().search(model.program, self._accuracy, self._selection)
            point = self._first = _BranchPoint(model, found)
        elif scenario:
            return self._latest.follow(model)
        elif swept:
            usable = self._latest.equilibrium.converged and not self._latest.lost
            point = (self._latest if usable else self._baseline).follow(model)
        else:  # at other estimates, for an interval
            point = self._first.follow(model)
        self._latest = point
        if not swept:
            self._baseline = point
        return point
