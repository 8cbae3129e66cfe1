"""The four kinds of model, behind one interface.

A `ModelKind` is a compiled model that knows how to check itself, read its data, and be solved,
simulated and measured. `compile_model` picks the kind, and nothing else in the core asks which it
is. A new kind is a subclass here, a line in `compile_model`, and a protocol in `engines`.
"""

from __future__ import annotations

import math
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, TypeVar

import numpy as np

from ddclang.agents.examples import on_examples, trait_findings
from ddclang.agents.markets import at_places, market_findings, with_example_markets
from ddclang.agents.solving import solve_at
from ddclang.agents.stand_ins import for_stand_ins
from ddclang.data.panel import Panel
from ddclang.data.product_data import ProductData, valued
from ddclang.diagnostics import Diagnostic
from ddclang.engines import DemandEngine, SimulatedColumns, engine
from ddclang.errors import DataError, OptionError, Source, SourceFault, did_you_mean, listing
from ddclang.estimation.as_observed import as_observed, game_as_observed
from ddclang.estimation.games import GameTask
from ddclang.estimation.likelihood.contributions import row_outer
from ddclang.estimation.likelihood.frequencies import with_frequencies
from ddclang.estimation.likelihood.sample import Sample
from ddclang.estimation.likelihood.stops import ended_at_stops
from ddclang.estimation.maximum_likelihood import ChoiceLikelihood, Likelihood
from ddclang.estimation.resampling import resample, resample_games
from ddclang.estimation.task import Task
from ddclang.flags import flag, spelled
from ddclang.ir.check.checker import check
from ddclang.ir.check.declarations import Overrides
from ddclang.ir.game import state_count, why_apart
from ddclang.ir.program import Players, Products, Program
from ddclang.ir.structure.findings import findings, game_findings
from ddclang.ir.structure.structure import Structure
from ddclang.ir.variables import REALS, Domain
from ddclang.options import (
    AGENTS,
    GAME_SOLVERS,
    PERIODS,
    SOLVERS,
    DataOptions,
    ElasticityOptions,
    EquilibriumSelection,
    FitOptions,
    market_count,
    one_of,
)
from ddclang.problem.agents import (
    Agents,
    agents_differ,
    can_be_listed,
    for_traits,
    needs_agents,
    states_of_one_agent,
)
from ddclang.problem.coefficients import with_nodes
from ddclang.problem.problem import Problem
from ddclang.problem.space import ParameterSpace
from ddclang.results.elasticities import Elasticities
from ddclang.results.fit import Fit
from ddclang.results.game_solution import GameSolution
from ddclang.results.measures import Measures, Sampling, Start
from ddclang.results.overview import Survey
from ddclang.results.result import plain
from ddclang.results.situations import Situations
from ddclang.results.solution import Policies, Progress, Solution, select
from ddclang.results.stored import load_fit
from ddclang.runtime import clock
from ddclang.syntax import parse_expression, tree
from ddclang.typing import Floats, Ints

if TYPE_CHECKING:
    from pandas import DataFrame

T = TypeVar("T")

_MOST_SOLVED_AGAIN = 20_000  # states of a game that is solved after a fit, only to look for faults


class Kind(Enum):
    """The names under which methods register for the kinds."""

    AGENT = "a single agent"
    GAME = "a game"
    STORABLE = "storable goods"
    SHARES = "market shares"


def compile_model(
    source: Source, overrides: Overrides, tables: Mapping[str, Floats] | None = None
) -> ModelKind:
    """Check a model's text, and return it as its kind. `tables` hold what data have filled in."""
    program = replace(with_nodes(check(source, overrides)), tables=dict(tables or {}))
    if program.players:
        return DynamicGame(program, overrides, program.players)
    if not program.products:
        return SingleAgent(program, overrides)
    if program.products.from_shares:
        return MarketShares(program, overrides, program.products)
    return StorableGoods(program, overrides, program.products)


@dataclass(frozen=True)
class SolveRequest:
    places: Sequence[Mapping[str, Any]]  # the states to show, or none for all
    solver: str | None
    accuracy: int
    max_iterations: int | None
    selection: EquilibriumSelection
    exact: bool = False  # whether a place may lie between a grid's points


@dataclass(frozen=True)
class PanelRequest:
    agents: int
    periods: int
    markets: int | None
    seed: int
    latent: bool
    accuracy: int
    selection: EquilibriumSelection
    exact: bool = False  # whether paths leave the grids' points
    settled: bool = False  # whether agents start from the long run
    listed: Agents | None = None  # the agents, if `initial` does not give them


@dataclass(frozen=True)
class Notation:
    """What a kind adds to a single agent's equations when they are printed."""

    subscripts: tuple[str, ...] = ()  # of the value function
    actions: tuple[str, ...] = ()  # that no `action` declares
    own_states: str = ""  # said of each state that is not the market's
    market_states: str = ", market"
    expectation: str = ""  # what else the expectation is over


class Measurer(Protocol):
    """Measures the cases of a counterfactual, which come in order.

    A baseline comes first, and then each point of its sweep. Each is followed by its scenarios.
    """

    def __call__(
        self,
        model: ModelKind,
        names: Collection[str],
        sampling: Sampling,
        start: Start | None,
        *,
        swept: bool,
        scenario: bool,
    ) -> Measures: ...


class ModelKind(ABC):
    """A compiled model. No method changes it in place.

    The methods that are not abstract do what a single agent needs, and other kinds override some.
    """

    key: ClassVar[Kind]
    # The first is the default of `estimate`, and `compare` runs them all.
    default_methods: ClassVar[tuple[str, ...]] = ("nfxp", "mpec")
    solvers: ClassVar[tuple[str, ...]] = SOLVERS
    unit: ClassVar[str] = "agents"  # what the `agents` of a simulation count
    lists_agents: ClassVar[bool] = False  # whether each agent can be solved for and followed alone
    notation: ClassVar[Notation] = Notation()
    no_picture: ClassVar[str | None] = None  # why a fit cannot be plotted, if none can
    no_likelihood: ClassVar[str] = "use `nfxp` or `mpec`"  # the hint, if a method gives none

    def __init__(self, program: Program, overrides: Overrides) -> None:
        self.program = program
        self.structure = Structure(program)
        known = {**program.constants, **{p.name: p.value for p in program.parameters}}
        for name in overrides.values.keys() - known.keys():
            hint = did_you_mean(name, known, f"those are {listing(known, 30)}")
            raise OptionError(f"cannot set `{name}`: it is not a `const` or a `param`; {hint}")
        # Keep numbers, and the tables' text, so that a copy needs no file and no earlier setting.
        values = {
            name: known[name] if isinstance(value, tree.Node) else value
            for name, value in overrides.values.items()
        }
        self.overrides = replace(overrides, values=values, files=program.files)

    def __reduce__(self) -> tuple[Any, ...]:
        return compile_model, (self.program.source, self.overrides, self.program.tables)

    # The model's values, and copies with others.

    @property
    def name(self) -> str:
        return self.program.name

    @property
    def title(self) -> str:
        return self.program.title or self.program.name

    @property
    def text(self) -> str:
        return self.program.source.text

    @property
    def states(self) -> int:
        """The number of states in one period."""
        return math.prod(self.program.shape)

    @property
    def parameters(self) -> dict[str, Any]:
        return {parameter.name: plain(parameter.value) for parameter in self.program.parameters}

    @property
    def constants(self) -> dict[str, Any]:
        return {name: value.tolist() for name, value in self.program.constants.items()}

    @property
    def space(self) -> ParameterSpace:
        return ParameterSpace(self.program)

    def set(self, values: Mapping[str, Any]) -> ModelKind:
        """Return the model with new constants, parameters, or entries such as `cost[high]`."""
        entries = {name: value for name, value in values.items() if "[" in str(name)}
        whole = {name: setting_value(name, x) for name, x in values.items() if name not in entries}
        overrides = replace(self.overrides, values={**self.overrides.values, **whole})
        model = compile_model(self.program.source, overrides, self.program.tables)
        return model._with_entries(entries) if entries else model

    def _with_entries(self, entries: Mapping[str, Any]) -> ModelKind:
        space = self.space
        theta = space.start.copy()
        changed = set()
        for name, value in entries.items():
            entry = name.replace(" ", "")
            if entry not in space.names:
                hint = did_you_mean(entry, space.names, "give a `const` its whole list")
                raise OptionError(f"cannot set `{name}`: it is no entry of a `param`; {hint}")
            try:
                theta[space.names.index(entry)] = float(value)
            except (TypeError, ValueError):
                raise OptionError(f"cannot set `{name}` to {value!r}: give a number") from None
            changed.add(entry.partition("[")[0])
        return self.set({name: space.unpack(theta)[name] for name in changed})

    def at(self, theta: Floats) -> ModelKind:
        """Return the model at this vector of all the parameters' entries."""
        return self.set(self.space.unpack(theta))

    def with_tables(self, tables: Mapping[str, Floats]) -> ModelKind:
        return compile_model(self.program.source, self.overrides, tables)

    def with_estimates(self, fit: Fit | str | os.PathLike[str]) -> ModelKind:
        """Return the model at a fit's estimates, with the constants that the fit had set."""
        fit = fit if isinstance(fit, Fit) else load_fit(fit)
        differing = self.parameters.keys() ^ fit.estimates.keys()
        if differing:
            raise OptionError(
                f"the estimates are of `{fit.model}`, and `{self.name}` does not have the same "
                f"parameters: only one of them has {listing(sorted(differing))}"
            )
        constants = {name: x for name, x in fit.constants.items() if name in self.constants}
        model = self.set({**constants, **fit.estimates})
        tables = {key: np.array(table, dtype=float) for key, table in fit.frequencies.items()}
        overrides = replace(
            model.overrides, continuous=frozenset(fit.details.get("continuous", ()))
        )
        if not tables and overrides.continuous == model.overrides.continuous:
            return model
        return compile_model(self.program.source, overrides, tables or model.program.tables)

    def with_data(self, data: Any, reading: DataOptions) -> ModelKind:
        """Return the model with each `empirical`, and the products on sale, from these data."""
        return self.counted_from(self.read(data, reading))

    def counted_from(self, panel: Panel) -> ModelKind:
        program, _ = with_frequencies(self.program, panel)
        return self.with_tables(program.tables)

    # Checking.

    @abstractmethod
    def problem(self, accuracy: int = 1) -> Problem:
        """Return the model as one agent's dynamic program, or say why it is none."""

    @abstractmethod
    def examine(self, accuracy: int) -> None:
        """Compute the payoffs and moves once, and raise the first fault in them."""

    @abstractmethod
    def survey(self, panel: Panel | None = None) -> tuple[Problem, Survey]:
        """Do the same. Return one agent's problem, and the structure and mistakes found."""

    def few_kinds(self, panel: Panel | None, count: int) -> Agents | None:
        """Return agents to simulate, if those that `initial` gives would differ too much to fit."""
        return None

    def require_single_agent(self, option: str) -> None:
        """Refuse an option that only a single agent's model takes."""
        if not self.lists_agents:
            raise OptionError(
                f"`{option}` is for single agents, not {self.key.value}: leave it out"
            )

    def is_exact(self, off_grid: str | None) -> bool:
        """Say whether `--off-grid` is `exact`, and refuse that where it does not apply."""
        if off_grid == "exact":
            self.require_single_agent("--off-grid exact")
        return off_grid == "exact"

    def unsuited(self, kinds: Collection[Kind]) -> SourceFault:
        """Say why a method that is only for other `kinds` cannot estimate this model."""
        wanted = "games, with `players`" if Kind.GAME in kinds else "models with `products`"
        return SourceFault(self.program.payoff.span, f"it is for {wanted}")

    # Data.

    def read(self, data: Any, reading: DataOptions, extras: Sequence[str] = ()) -> Panel:
        """Read a file or a frame. `extras` name columns to keep besides the model's variables."""
        own = {variable.name for variable in self.program.variables}
        return self._read(data, reading, [name for name in extras if name not in own])

    def _read(self, data: Any, reading: DataOptions, extras: Sequence[str]) -> Panel:
        from ddclang.data.layouts.published import refuse_published
        from ddclang.data.layouts.reader import read_panel

        _refuse_product_table(reading, "leave it out")
        program = self.program
        try:
            return read_panel(
                data, program.variables, program.horizon, reading, extras, program.players, program
            )
        except DataError:
            refuse_published(data, program, reading)
            raise

    def task(
        self, panel: Panel, options: FitOptions, like: Floats | None = None, unrounded: bool = True
    ) -> tuple[Task, Sequence[str]]:
        """Return what a method is given, with each `empirical` counted, and warnings about that.

        A method that takes values `unrounded` gets the model as `as_observed` rewrites it.
        """
        program = self.program
        if unrounded:
            program, panel = self._as_observed(panel)
        if self.lists_agents and not len(panel) and not can_be_listed(program):  # a table's fit
            program = for_stand_ins(program, options.accuracy)
        structure = self.structure if program is self.program else Structure(program)
        panel = self._periods_lived(structure, panel, options)
        program, doubts = with_frequencies(program, panel)
        problem = Problem(program, options.accuracy, structure)
        return self._task(problem, panel, options, like), doubts

    def _as_observed(self, panel: Panel) -> tuple[Program, Panel]:
        return as_observed(self.program, panel, self.program.observed_traits)

    def _periods_lived(self, structure: Structure, panel: Panel, options: FitOptions) -> Panel:
        return ended_at_stops(structure.program, structure, panel, options)

    def _task(
        self, problem: Problem, panel: Panel, options: FitOptions, like: Floats | None
    ) -> Task:
        return Task(problem, panel, options, like, self)

    def clipping_gains(self, task: Task, theta: Floats) -> list[Diagnostic]:
        """Warn of best actions that gain from clipping at an estimate, if no method does."""
        return []

    def resample(self, panel: Panel, generator: np.random.Generator) -> Panel:
        """Draw the data of one replication of the bootstrap."""
        return resample(panel, generator)

    @abstractmethod
    def information(self, panel: Panel, options: FitOptions, free: Ints) -> tuple[Floats, float]:
        """Return the outer product of the scores at the model's values, and the rows behind it."""

    # Solving.

    def selection(
        self, starts: int | None, equilibrium: int | None, listed: bool = False
    ) -> EquilibriumSelection:
        """Check a choice of equilibrium. `listed` says that the result shows all that are found."""
        return EquilibriumSelection(starts, equilibrium).check(self._no_selection(), listed)

    def _no_selection(self) -> str | None:
        return "has no effect, since the model has no `players`"

    @np.errstate(all="ignore")
    def solve(
        self,
        at: Mapping[str, Any] | Sequence[Mapping[str, Any]] = (),
        *,
        solver: str | None = None,
        accuracy: int = 1,
        max_iterations: int | None = None,
        starts: int | None = None,
        equilibrium: int | None = None,
        off_grid: str | None = None,
    ) -> Solution:
        selection = self.selection(starts, equilibrium, listed=True)
        if solver is not None:
            one_of(solver, self.solvers, "solver")
        places = [at] if isinstance(at, Mapping) else list(at)
        exact = self.is_exact(off_grid)
        request = SolveRequest(places, solver, accuracy, max_iterations, selection, exact)
        found = self._solve(request)
        unlike = self.unlike_the_fit(off_grid)
        return replace(found, warnings=[*found.warnings, *unlike]) if unlike else found

    def unlike_the_fit(self, off_grid: str | None) -> list[Diagnostic]:
        """Warn that states which the estimates took as continuous are, by default, on points."""
        if off_grid or not (names := sorted(self.overrides.continuous)):
            return []
        fix = (
            "Add `--off-grid exact`" if self.lists_agents else "See that more points change little"
        )
        message = (
            f"the estimates took {listing(names)} as continuous, and these results are on the "
            f"grid's points, which is another model. {fix}"
        )
        return [Diagnostic("fit-was-continuous", message, names)]

    def _solve(self, request: SolveRequest) -> Solution:
        problem = self.problem(request.accuracy)
        program = problem.program
        states = {v.name: v.domain for v in (*filter(None, [program.clock]), *program.states)}
        matches = [select(states, place) for place in request.places]
        single = [rows[0] for rows in matches if len(rows) == 1]
        wanted = None
        if program.horizon and single:
            every_row = np.arange(program.horizon * problem.size)
            wanted = np.isin(every_row, single).reshape(program.horizon, -1)
        named = np.zeros((program.horizon or 1, problem.size), dtype=bool)
        for rows in matches:
            named.flat[rows] = True
        solve = engine().agent_engine().solve
        began = clock.now()
        found = solve(problem, request.solver or "newton", request.max_iterations, wanted, named)
        return self._solution(states, *found, clock.now() - began).at(*request.places)

    def _solution(
        self, states: dict[str, Domain], policies: Policies, progress: Progress, seconds: float
    ) -> Solution:
        return Solution(
            self.name,
            self.title,
            progress.converged,
            progress.iterations,
            progress.residual,
            seconds,
            list(progress.warnings),
            states,
            {action.name: action.domain for action in self.program.actions},
            policies,
        )

    # Simulating.

    @property
    def rows_per_period(self) -> int:
        """The rows that each of a simulation's `agents` has in one period."""
        return 1

    def sample_size(self, agents: int) -> int | None:
        """Return `agents`, unless the data do not depend on how many there are."""
        return agents

    def simulate(
        self,
        agents: int = AGENTS,
        periods: int | None = None,
        seed: int = 0,
        *,
        markets: int | None = None,
        latent: bool = False,
        accuracy: int = 1,
        equilibrium: int | None = None,
        starts: int | None = None,
        start: str | None = None,
        off_grid: str | None = None,
        listed: Agents | None = None,
    ) -> DataFrame:
        import pandas as pd

        horizon = self.program.horizon
        periods = (horizon or PERIODS) if periods is None else periods
        selection = self.selection(starts, equilibrium)
        rows = int(agents) * min(periods, horizon or periods) * self.rows_per_period
        limit = self.overrides.limits.max_cells
        if rows > limit:
            raise OptionError(
                f"the panel would have {rows:,} rows, past the limit of {limit:,}. Ask for fewer "
                "agents or periods, or raise `--max-states`: the limit is 10 times that."
            )
        request = PanelRequest(agents, periods, markets, seed, latent, accuracy, selection)
        exact = self.is_exact(off_grid)
        request = replace(request, exact=exact, settled=start == "long-run", listed=listed)
        for doubt in self.unlike_the_fit(off_grid):
            warnings.warn(spelled(doubt), stacklevel=6)  # at the call of `Model.simulate`
        with np.errstate(all="ignore"):
            return pd.DataFrame(self._simulate(request))

    @abstractmethod
    def _simulate(self, request: PanelRequest) -> SimulatedColumns: ...

    # Measuring.

    def measurer(self, selection: EquilibriumSelection, accuracy: int) -> Measurer:
        """Return what measures this model, and its scenarios, in a counterfactual."""
        return _EachAlone(accuracy)

    def measure(
        self, names: Collection[str], sampling: Sampling, start: Start | None, accuracy: int
    ) -> Measures:
        """Solve the model, and return the statistics `names`."""
        return engine().agent_engine().measure(self.problem(accuracy), names, sampling, start)

    def require_same_tables(self, changed: ModelKind) -> None:
        """Refuse a change to the model that the tables which data filled could not follow."""
        for old, new in zip(self.program.empiricals, changed.program.empiricals, strict=False):
            if new.stated is not None and not self.program.tables:
                continue
            variables = zip((old.target, *old.given), (new.target, *new.given), strict=True)
            for before, after in variables:
                if before.domain != after.domain:
                    raise new.span.error(
                        f"the values of `{after.name}` change, and `empirical` counted the old "
                        "ones",
                        "give this rule a distribution with parameters",
                    )

    def elasticities(
        self, question: ElasticityOptions, data: Any, reading: DataOptions
    ) -> Elasticities:
        raise OptionError(
            f"`{self.name}` has no `products`, so it has no elasticities of sales. For the "
            "response of a `stat`, use `counterfactual` with `--vary`"
        )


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
        return _outer_product(sample, choices, self.space.start, free)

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
        _warn(doubts)
        return columns

    def clipping_gains(self, task: Task, theta: Floats) -> list[Diagnostic]:
        return engine().agent_engine().clipping_gains(task.problem, theta, task.panel)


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

    def __init__(self, program: Program, overrides: Overrides, players: Players) -> None:
        super().__init__(program, overrides)
        self._players = players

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
        return _outer_product(task.sample, choices, theta, free)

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
        _warn(doubts)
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


class _ProductChoice(ModelKind):
    """What storable goods and market shares have in common: a choice among products."""

    notation = Notation(actions=("product",))
    no_picture = "this fit has no picture: the data do not show the model's states"
    no_likelihood = "a model of products is fitted in steps"

    def __init__(self, program: Program, overrides: Overrides, products: Products) -> None:
        super().__init__(program, overrides)
        self._products = products
        for trait in (*program.covariates, *(each.variable for each in program.coefficients)):
            raise trait.span.error(
                f"in a model with `products` the trait `{trait.name}` needs a domain, since "
                "beliefs and inclusive values are found for each of its values",
                "list a few, as in `in grid(-2, 2, 5)`, with an `initial` line for their shares",
            )

    @abstractmethod
    def _engine(self) -> DemandEngine: ...

    @property
    def states(self) -> int:
        return super().states * math.prod(state.domain.size for state in self._products.states)

    def examine(self, accuracy: int) -> None:
        self._engine().examine(self.program)

    def survey(self, panel: Panel | None = None) -> tuple[Problem, Survey]:
        problem, found, doubts = self._engine().examine(self.program)
        return problem, Survey(found, doubts)

    def unsuited(self, kinds: Collection[Kind]) -> SourceFault:
        if set(kinds) == {Kind.GAME}:
            return super().unsuited(kinds)
        return SourceFault(self._products.variable.span, "it does not choose among products")

    def require_same_tables(self, changed: ModelKind) -> None:
        program = self.program
        causes = self._products.causes if ProductData.kept_by(program) else ()
        for name in sorted(causes):
            if not np.array_equal(program.constants[name], changed.program.constants[name]):
                line = next(s for s in program.statements if s.name and s.name.id == name)
                raise line.span.error(
                    f"`{name}` changes how attributes are simulated, and here they are the data's",
                    "make the change in the payoff, as in `alpha * (1 + tax) * price`",
                )
        super().require_same_tables(changed)

    def elasticities(
        self, question: ElasticityOptions, data: Any, reading: DataOptions
    ) -> Elasticities:
        known = [variable.name for variable in valued(self.program, where=False)]
        if question.attribute not in known:
            listed = f"`--attribute` can be {listing(known)}" if known else "the payoff uses none"
            hint = did_you_mean(str(question.attribute), known, listed)
            raise OptionError(
                f"`{question.attribute}` is no attribute that consumers value; {hint}"
            )
        if data is not None:
            return self._engine().elasticities(self.with_data(data, reading).program, question)
        for name, given in vars(reading).items():
            if given not in (None, {}) and given is not False:
                raise OptionError(
                    f"`{flag(name)}` says how to read data, and there are none: leave it out"
                )
        return self._engine().elasticities(self.program, question)


class StorableGoods(_ProductChoice):
    """Households whose choice of a product is static, with a panel of purchases for data."""

    key = Kind.STORABLE

    def _engine(self) -> DemandEngine:
        return engine().storable_engine()

    def problem(self, accuracy: int = 1) -> Problem:
        return engine().storable_engine().reduced(self.program, accuracy)

    def _read(self, data: Any, reading: DataOptions, extras: Sequence[str]) -> Panel:
        from ddclang.data.layouts.households import read_households

        return read_households(data, self.program, reading, extras)

    def information(self, panel: Panel, options: FitOptions, free: Ints) -> tuple[Floats, float]:
        return engine().storable_engine().information(self.program, panel, free), len(panel)

    def _simulate(self, request: PanelRequest) -> SimulatedColumns:
        storable = engine().storable_engine()
        return storable.simulate(
            self.program,
            request.accuracy,
            request.agents,
            request.periods,
            market_count(request.markets, request.agents, has_markets=True),
            request.seed,
            request.latent,
        )


class MarketShares(_ProductChoice):
    """Countless consumers, of whom the data show only each product's share."""

    key = Kind.SHARES
    default_methods = ("gmm",)
    no_likelihood = "market shares have none"

    def _engine(self) -> DemandEngine:
        return engine().shares_engine()

    def problem(self, accuracy: int = 1) -> Problem:
        hint = "use `counterfactual` or `elasticities`"
        raise self._products.variable.span.error("this does not apply to market shares", hint)

    def _read(self, data: Any, reading: DataOptions, extras: Sequence[str]) -> Panel:
        from ddclang.data.layouts.shares import read_shares

        _refuse_product_table(reading, "put the attributes beside the shares")
        return read_shares(data, self.program, reading, extras)

    def _periods_lived(self, structure: Structure, panel: Panel, options: FitOptions) -> Panel:
        return panel  # its rows are of products, which do not stop

    def information(self, panel: Panel, options: FitOptions, free: Ints) -> tuple[Floats, float]:
        raise self._products.variable.span.error("market shares have no likelihood", "use `gmm`")

    def _solve(self, request: SolveRequest) -> Solution:
        if request.solver is not None:
            raise OptionError("`--solver` has no effect on a model of market shares: leave it out")
        solve = engine().shares_engine().solve
        began = clock.now()
        found = solve(self.program, request.accuracy, request.max_iterations)
        return self._solution(*found, clock.now() - began).at(*request.places)

    def sample_size(self, agents: int) -> int | None:
        return None

    def _simulate(self, request: PanelRequest) -> SimulatedColumns:
        if request.agents != AGENTS:
            raise OptionError(
                "`--agents` has no effect, since market shares are exact: size the data with "
                "`--periods` and `--markets`"
            )
        markets = 1 if request.markets is None else request.markets
        simulate = engine().shares_engine().simulate
        columns, doubts = simulate(
            self.program, request.accuracy, markets, request.periods, request.seed, request.latent
        )
        _warn(doubts)
        return columns

    def measure(
        self, names: Collection[str], sampling: Sampling, start: Start | None, accuracy: int
    ) -> Measures:
        return engine().shares_engine().measure(self.program, accuracy, names, sampling, start)


@dataclass(frozen=True)
class _EachAlone:
    """Measures models that have one solution, so that no case depends on another."""

    accuracy: int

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
        return model.measure(names, sampling, start, self.accuracy)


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


def setting_value(name: str, value: Any) -> Floats | tree.Node:
    """Return what `set` was given for `name`, as numbers or as a formula."""
    if isinstance(value, str):
        return parse_expression(value, f"--set {name}", lists=True)
    try:
        if value is None:
            raise TypeError
        return np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise OptionError(
            f"cannot set `{name}` to {value!r}: give a number, or rows of equal length"
        ) from None


def _warn(doubts: Sequence[Diagnostic]) -> None:
    """Warn as Python does, since a simulated panel has no `warnings` of its own."""
    for doubt in doubts:
        warnings.warn(spelled(doubt), stacklevel=8)  # at the call of `Model.simulate`


def _refuse_product_table(reading: DataOptions, fix: str) -> None:
    if reading.products is not None:
        raise OptionError(
            f"`--products` has no effect, since these data are no panel of purchases: {fix}"
        )


def _outer_product(
    sample: Sample, choices: ChoiceLikelihood, theta: Floats, free: Ints
) -> tuple[Floats, float]:
    """Return Σ s s' over the rows' scores s, by (free, free), and the number of observations."""
    scores = Likelihood(sample, choices, separate=True).contributions(theta, free, 1).scores
    return row_outer(scores, sample.panel, len(free)), float(sample.observations)
