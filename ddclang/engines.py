"""What a numerical backend must do for each kind of model, and how the backend is found.

The core computes no value function. It asks `engine()`, and so does the Pyomo backend.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache
from importlib.metadata import entry_points
from typing import Any, Protocol, TypeAlias, TypeVar, cast

from numpy.typing import NDArray

from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic
from ddclang.errors import Error
from ddclang.estimation.games import GameForm, GameTask
from ddclang.estimation.likelihood.choices import PeriodRows
from ddclang.estimation.likelihood.contributions import Contributions
from ddclang.estimation.likelihood.sample import Sample
from ddclang.estimation.maximum_likelihood import ChoiceLikelihood
from ddclang.estimation.occasions import Occasions
from ddclang.ir.program import Program
from ddclang.ir.reductions.view import ApartView
from ddclang.ir.variables import Domain, Variable
from ddclang.options import ElasticityOptions, EquilibriumSelection
from ddclang.problem.agents import Agents, Origin
from ddclang.problem.problem import Problem
from ddclang.problem.reachable import Places, Reach
from ddclang.problem.state_sets import ObservedStates
from ddclang.results.elasticities import Elasticities
from ddclang.results.measures import Measures, Sampling, Start
from ddclang.results.overview import Survey
from ddclang.results.situations import Situations
from ddclang.results.solution import Policies, Progress
from ddclang.typing import Bools, Floats, Ints

SimulatedColumns: TypeAlias = dict[str, NDArray[Any]]


class FilterGivenValues(Protocol):
    """The forward filter's log L(θ, V), where agents take V for next period's value."""

    def at(
        self, theta: Floats, free: Ints, values: Floats, varying: Bools, order: int
    ) -> Contributions:
        """Return each step's term, as a jet in (θ[free], V[varying]) if `order` is 1."""


class AgentEngine(Protocol):
    """For one agent's dynamic program."""

    def examine(self, problem: Problem) -> list[Diagnostic]:
        """Raise the first fault in the payoffs or moves, and return any warnings."""

    def survey(self, problem: Problem) -> Survey:
        """Do the same, look for likely mistakes, and say how the model would be solved."""

    def solve(
        self,
        problem: Problem,
        solver: str,
        max_iterations: int | None,
        wanted: Bools | None,
        named: Bools | None = None,
    ) -> tuple[Policies, Progress]:
        """With a horizon, the states `wanted[t - 1]` must be among those solved.

        The states `named[t - 1]` were asked about, and so count as reachable.
        """

    def solve_at(
        self,
        problem: Problem,
        solver: str,
        max_iterations: int | None,
        states: Mapping[int, ObservedStates],
        wanted: Mapping[int, Bools],
    ) -> tuple[dict[int, Policies], Progress]:
        """Return the values and policies at each period's `states`, which may lie off the grid.

        Those that are `wanted` must be among those solved.
        """

    def policies_of(self, program: Program, accuracy: int, agents: Agents) -> dict[str, Floats]:
        """Return each action's probabilities, or its mean, with a row for each of the agents."""

    def stated_values(
        self,
        program: Program,
        known: Mapping[str, Floats],
        uniform: Callable[[Variable], Floats],
        only: Collection[Variable] | None = None,
    ) -> dict[str, Floats]:
        """Return some agents' `known` values, and those that `initial` then gives them."""

    def quasi_random_agents(
        self, program: Program, traits: Sequence[Variable], count: int
    ) -> Agents:
        """Return agents whose `traits` follow `initial` as evenly as can be."""

    def agents_at_ranks(
        self, program: Program, ranks: Mapping[Variable, Floats], weights: Floats
    ) -> Agents:
        """Return agents whose traits have these ranks in the laws that `initial` gives them."""

    def simulate_agents(
        self,
        program: Program,
        accuracy: int,
        agents: Agents,
        periods: int,
        seed: int,
        *,
        latent: bool,
        exact: bool,
        settled: bool,
    ) -> tuple[SimulatedColumns, list[Diagnostic]]:
        """Draw what the agents lack, solve for their traits alone, and follow them."""

    def measure_agents(
        self,
        program: Program,
        accuracy: int,
        names: Collection[str],
        sampling: Sampling,
        own: Origin,
        baseline: Origin,
    ) -> Measures:
        """Return the statistics of the agents `own`, and the mean value of the `baseline`'s."""

    def simulate(
        self, problem: Problem, agents: int, periods: int, seed: int, latent: bool, markets: int
    ) -> tuple[SimulatedColumns, list[Diagnostic]]: ...

    def clipping_gains(self, problem: Problem, theta: Floats, panel: Panel) -> list[Diagnostic]:
        """Warn of best actions that gain from clipping at `theta`. The data's states count."""

    def measure(
        self, problem: Problem, names: Collection[str], sampling: Sampling, start: Start | None
    ) -> Measures:
        """Return the statistics `names`, for agents who begin as in `start` if it is given."""

    def choice_likelihood(
        self, sample: Sample, solver: str = "newton", whole: bool = False
    ) -> ChoiceLikelihood:
        """Return the quickest likelihood of these data. It may be in parts, unless `whole`."""

    def solved_likelihood(self, sample: Sample, solver: str = "newton") -> ChoiceLikelihood:
        """Return the general likelihood of a model in which nothing is hidden."""

    def mixture_likelihood(self, sample: Sample, solver: str = "newton") -> ChoiceLikelihood:
        """Return the likelihood of a model in which only traits are hidden."""

    def filter_at_values(self, solved: ChoiceLikelihood, start: Floats) -> FilterGivenValues:
        """Return the filter of `choice_likelihood`, with the value function as an argument."""


class ApartGameForm(GameForm, Protocol):
    """The form in which a player's state lists every rival's, and not their counts."""

    @property
    def view(self) -> ApartView: ...

    def at(self, occasions: Occasions) -> ApartGameForm:
        """Return the game whose states are the `rows` of some occasions."""

    @property
    def rows(self) -> PeriodRows: ...


class LocalGameLikelihood(ChoiceLikelihood, Protocol):
    """A game's likelihood, in the equilibrium that lies near given choice probabilities."""

    def start_from(self, theta: Floats, probabilities: Floats, /) -> None:
        """The probabilities are by (alternative, state)."""


class Converging(Protocol):
    @property
    def converged(self) -> bool: ...


E = TypeVar("E", bound=Converging)


class GameEngine(Protocol[E]):
    """For Markov perfect equilibria, which the engine holds in a type `E` of its own."""

    def game_of(self, program: Program, accuracy: int) -> GameForm:
        """Return the quickest form that fits the game."""

    def told_apart(self, task: GameTask) -> ApartGameForm: ...

    def examine(self, program: Program) -> object:
        """Raise the first fault in the rules."""

    def survey(self, program: Program) -> tuple[Problem, Survey]:
        """Do the same. Return one player's problem, and how the game would be solved."""

    def search(
        self,
        program: Program,
        accuracy: int,
        wanted: EquilibriumSelection,
        solver: str | None = None,
        max_iterations: int | None = None,
    ) -> tuple[E, list[E]]:
        """Return the equilibrium that is `wanted`, and all that a search found, if one ran."""

    def follow(self, start: E, between: Callable[[float], Program]) -> tuple[E, Diagnostic | None]:
        """Continue an equilibrium of `between(0)` to `between(1)`. Warn if it is lost."""

    def describe(self, equilibrium: E, situations: Situations) -> tuple[Policies, Progress, float]:
        """Return the values and policies in `situations`, and the most that a deviation gains."""

    def measure(
        self, equilibrium: E, names: Collection[str], sampling: Sampling, start: Start | None
    ) -> Measures: ...

    def simulate(
        self,
        program: Program,
        accuracy: int,
        wanted: EquilibriumSelection,
        markets: int,
        periods: int,
        seed: int,
        latent: bool,
        listed: Agents | None = None,
    ) -> tuple[SimulatedColumns, list[Diagnostic]]:
        """The markets' traits are those of the `listed`, or else follow `initial`."""

    def clipping_gains(self, program: Program, accuracy: int) -> list[Diagnostic]:
        """Warn of best actions that gain from clipping, in the equilibrium first found."""

    def choice_likelihood(self, task: GameTask, theta: Floats) -> ChoiceLikelihood:
        """Return the likelihood in the equilibrium that the solver reaches at `theta`."""

    def likelihood_near(self, task: GameTask) -> LocalGameLikelihood: ...


class DemandEngine(Protocol):
    """For a choice among products."""

    def examine(self, program: Program) -> tuple[Problem, list[str], list[Diagnostic]]:
        """Raise the first fault. Return a consumer's problem, the structure found, and warnings."""

    def elasticities(self, program: Program, question: ElasticityOptions) -> Elasticities: ...


class StorableEngine(DemandEngine, Protocol):
    """For a panel of households, whose choice of a product is static."""

    def reduced(self, program: Program, accuracy: int) -> Problem:
        """Return the ordinary problem that has the inclusive values as states."""

    def simulate(
        self,
        program: Program,
        accuracy: int,
        agents: int,
        periods: int,
        markets: int,
        seed: int,
        latent: bool,
    ) -> SimulatedColumns: ...

    def information(self, program: Program, panel: Panel, free: Ints) -> Floats:
        """Return the outer product of the scores, at the model's values."""


class SharesEngine(DemandEngine, Protocol):
    """For the market shares of countless consumers."""

    def solve(
        self, program: Program, accuracy: int, max_iterations: int | None
    ) -> tuple[dict[str, Domain], Policies, Progress]:
        """Return the states too, since the inclusive value's grid is found with the solution."""

    def simulate(
        self, program: Program, accuracy: int, markets: int, periods: int, seed: int, latent: bool
    ) -> tuple[SimulatedColumns, list[Diagnostic]]: ...

    def measure(
        self,
        program: Program,
        accuracy: int,
        names: Collection[str],
        sampling: Sampling,
        start: Start | None,
    ) -> Measures:
        """A scenario gets the baseline's `start`, which keeps the hidden attribute as it was."""


class ReachableEngine(Protocol):
    """For one agent's dynamic program, on just the states that it can reach."""

    def survey(self, problem: Problem, found: Reach) -> Survey:
        """Raise a fault in the first or the last period, and say how the model would be solved."""

    def policies(
        self, problem: Problem, found: Reach, rows: Mapping[int, Places]
    ) -> list[Policies]:
        """Return the values and policies in each period's listed states, in parts."""

    def simulate(
        self, problem: Problem, agents: int, periods: int, seed: int, latent: bool
    ) -> SimulatedColumns: ...

    def measure(
        self, problem: Problem, names: Collection[str], sampling: Sampling, start: Start | None
    ) -> Measures: ...


class Engine(Protocol):
    """A backend that solves models. Each part loads on first use."""

    def agent_engine(self) -> AgentEngine: ...

    def reachable_engine(self) -> ReachableEngine: ...

    def game_engine(self) -> GameEngine[Any]: ...

    def storable_engine(self) -> StorableEngine: ...

    def shares_engine(self) -> SharesEngine: ...


def engine() -> Engine:
    return cast(Engine, backend("numpy"))


@cache
def backend(name: str) -> object:
    """Return the module of this name in the entry point group `ddclang.engines`."""
    for entry in entry_points(group="ddclang.engines", name=name):
        return entry.load()
    raise Error('ddclang is not installed. Run `pip install ".[all]"` in its folder.')
