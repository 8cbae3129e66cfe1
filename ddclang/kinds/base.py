"""What every kind of model can do, and what the kinds share."""

from __future__ import annotations

import math
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np

from ddclang.agents.stand_ins import for_stand_ins
from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic
from ddclang.engines import SimulatedColumns, engine
from ddclang.errors import DataError, OptionError, Source, SourceFault, did_you_mean, listing
from ddclang.estimation.as_observed import as_observed
from ddclang.estimation.likelihood.contributions import row_outer
from ddclang.estimation.likelihood.frequencies import with_frequencies
from ddclang.estimation.likelihood.sample import Sample
from ddclang.estimation.likelihood.stops import ended_at_stops
from ddclang.estimation.maximum_likelihood import ChoiceLikelihood, Likelihood
from ddclang.estimation.resampling import resample
from ddclang.estimation.task import Task
from ddclang.flags import spelled
from ddclang.ir.check.checker import check
from ddclang.ir.check.declarations import Overrides
from ddclang.ir.program import Program
from ddclang.ir.structure.structure import Structure
from ddclang.ir.variables import Domain
from ddclang.options import (
    AGENTS,
    PERIODS,
    SOLVERS,
    DataOptions,
    ElasticityOptions,
    EquilibriumSelection,
    FitOptions,
    one_of,
)
from ddclang.problem.agents import (
    Agents,
    can_be_listed,
)
from ddclang.problem.coefficients import with_nodes
from ddclang.problem.problem import Problem
from ddclang.problem.space import ParameterSpace
from ddclang.results.elasticities import Elasticities
from ddclang.results.fit import Fit
from ddclang.results.measures import Measures, Sampling, Start
from ddclang.results.overview import Survey
from ddclang.results.result import plain
from ddclang.results.solution import Policies, Progress, Solution, select
from ddclang.results.stored import load_fit
from ddclang.runtime import clock
from ddclang.syntax import parse_expression, tree
from ddclang.typing import Floats, Ints

if TYPE_CHECKING:
    from pandas import DataFrame


class Kind(Enum):
    """The names under which methods register for the kinds."""

    AGENT = "a single agent"
    GAME = "a game"
    STORABLE = "storable goods"
    SHARES = "market shares"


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
        return self.compiled, (self.program.source, self.overrides, self.program.tables)

    @classmethod
    def compiled(
        cls, source: Source, overrides: Overrides, tables: Mapping[str, Floats]
    ) -> ModelKind:
        """Compile a text of this kind. No setting changes a model's kind."""
        return cls(checked(source, overrides, tables), overrides)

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
        model = self.compiled(self.program.source, overrides, self.program.tables)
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
        return self.compiled(self.program.source, self.overrides, tables)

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
        return self.compiled(self.program.source, overrides, tables or model.program.tables)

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

        refuse_product_table(reading, "leave it out")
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


def warn_in_python(doubts: Sequence[Diagnostic]) -> None:
    """Warn as Python does, since a simulated panel has no `warnings` of its own."""
    for doubt in doubts:
        warnings.warn(spelled(doubt), stacklevel=8)  # at the call of `Model.simulate`


def refuse_product_table(reading: DataOptions, fix: str) -> None:
    if reading.products is not None:
        raise OptionError(
            f"`--products` has no effect, since these data are no panel of purchases: {fix}"
        )


def outer_product(
    sample: Sample, choices: ChoiceLikelihood, theta: Floats, free: Ints
) -> tuple[Floats, float]:
    """Return Σ s s' over the rows' scores s, by (free, free), and the number of observations."""
    scores = Likelihood(sample, choices, separate=True).contributions(theta, free, 1).scores
    return row_outer(scores, sample.panel, len(free)), float(sample.observations)


def checked(
    source: Source, overrides: Overrides, tables: Mapping[str, Floats] | None = None
) -> Program:
    """Check a model's text. `tables` hold what data have filled in."""
    return replace(with_nodes(check(source, overrides)), tables=dict(tables or {}))
