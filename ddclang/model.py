"""A checked model, and all that can be done with it."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ddclang.analysis import estimate as estimation
from ddclang.analysis import games, shares
from ddclang.analysis.study_options import REPS
from ddclang.data.panel import DataOptions
from ddclang.errors import OptionError, Source, did_you_mean, listing
from ddclang.estimation.likelihood.frequencies import with_frequencies
from ddclang.ir.check.checker import check
from ddclang.ir.check.declarations import Overrides
from ddclang.ir.game import state_count, why_apart
from ddclang.ir.structure.structure import Structure
from ddclang.options import (
    AGENTS,
    GAME_SOLVERS,
    PERIODS,
    SOLVERS,
    EquilibriumSelection,
    market_count,
    one_of,
    sort_options,
    whole_number,
)
from ddclang.problem.problem import Problem
from ddclang.problem.space import ParameterSpace
from ddclang.registry import engine
from ddclang.results.comparison import Comparison
from ddclang.results.fit import Fit
from ddclang.results.inference import LEVEL
from ddclang.results.overview import Overview
from ddclang.results.result import plain
from ddclang.results.solution import Solution, select
from ddclang.results.stored import load_fit
from ddclang.runtime import clock
from ddclang.syntax import parse_expression, tree
from ddclang.typing import Floats

if TYPE_CHECKING:
    from pandas import DataFrame

    from ddclang.results.counterfactual import Counterfactual
    from ddclang.results.elasticities import Elasticities
    from ddclang.results.montecarlo import MonteCarlo
    from ddclang.results.profile import Profile

    Data: TypeAlias = str | os.PathLike[str] | DataFrame


class Model:
    """Get one from `ddclang.load` or `ddclang.parse`. No method changes it in place."""

    def __init__(
        self, source: Source, setting: Overrides, tables: Mapping[str, Floats] | None = None
    ) -> None:
        program = check(source, setting)
        self._program = replace(program, tables=dict(tables or {}))
        self._structure = Structure(self._program)
        known = {**program.constants, **{p.name: p.value for p in program.parameters}}
        for name in setting.values.keys() - known.keys():
            hint = did_you_mean(name, known, f"those are {listing(known, 30)}")
            raise OptionError(f"cannot set `{name}`: it is not a `const` or a `param`; {hint}")
        # Keep numbers, and the tables' text, so that a copy needs no file and no earlier setting.
        values = {n: known[n] if isinstance(v, tree.Node) else v for n, v in setting.values.items()}
        self._setting = replace(setting, values=values, files=program.files)

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self._program.source, self._setting, self._program.tables)

    def __repr__(self) -> str:
        return f"<ddclang model {self.name}: {self.states:,} states, {self.parameters}>"

    @property
    def name(self) -> str:
        return self._program.name

    @property
    def title(self) -> str:
        return self._program.title or self._program.name

    @property
    def text(self) -> str:
        return self._program.source.text

    @property
    def states(self) -> int:
        """The number of states in one period."""
        if self._program.players:
            return state_count(self._program, counted=not why_apart(self._program))
        offers = self._program.products.states if self._program.products else ()
        return int(np.prod([*self._program.shape, *(state.domain.size for state in offers)]))

    @property
    def parameters(self) -> dict[str, Any]:
        return {parameter.name: plain(parameter.value) for parameter in self._program.parameters}

    @property
    def constants(self) -> dict[str, Any]:
        return {name: value.tolist() for name, value in self._program.constants.items()}

    def set(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Model:
        """Return the model with new values for constants or parameters.

        Each is a number, a list, an array, or text in the model's language, such as `"1/3"`.
        A key such as `"cost[high]"` sets one entry of a parameter.
        """
        given = {**(values or {}), **named}
        entries = {name: given.pop(name) for name in list(given) if "[" in str(name)}
        given = {name: setting_value(name, value) for name, value in given.items()}
        setting = replace(self._setting, values={**self._setting.values, **given})
        model = Model(self._program.source, setting, self._program.tables)
        return model._set_entries(entries) if entries else model

    def _set_entries(self, entries: Mapping[str, Any]) -> Model:
        space = ParameterSpace(self._program)
        theta = space.start.copy()
        changed = set()
        for name, value in entries.items():
            if (entry := name.replace(" ", "")) not in space.names:
                hint = did_you_mean(entry, space.names, "give a `const` its whole list")
                raise OptionError(f"cannot set `{name}`: it is no entry of a `param`; {hint}")
            try:
                theta[space.names.index(entry)] = float(value)
            except (TypeError, ValueError):
                raise OptionError(f"cannot set `{name}` to {value!r}: give a number") from None
            changed.add(entry.partition("[")[0])
        return self.set({name: space.unpack(theta)[name] for name in changed})

    def with_estimates(self, fit: Fit | str | os.PathLike[str]) -> Model:
        """Return the model at a fit's estimates, with the constants that the fit had set."""
        fit = fit if isinstance(fit, Fit) else load_fit(fit)
        if differing := self.parameters.keys() ^ fit.estimates.keys():
            raise OptionError(
                f"the estimates are of `{fit.model}`, and `{self.name}` does not have the same "
                f"parameters: only one of them has {listing(sorted(differing))}"
            )
        constants = {name: x for name, x in fit.constants.items() if name in self.constants}
        model = self.set({**constants, **fit.estimates})
        tables = {key: np.array(table, dtype=float) for key, table in fit.frequencies.items()}
        return Model(model._program.source, model._setting, tables) if tables else model

    def with_data(self, data: Data, **options: Any) -> Model:
        """Return the model with each `empirical` counted from these data."""
        (reading,) = sort_options(options, DataOptions)
        program, _ = with_frequencies(self._program, estimation.read(self._program, data, reading))
        return Model(program.source, self._setting, program.tables)

    def _problem(self, accuracy: int = 1) -> Problem:
        whole_number(accuracy, "accuracy", most=64)
        if players := self._program.players:
            raise players.variable.span.error("this does not apply to a game", "remove `players`")
        if (products := self._program.products) and not products.from_shares:
            reduced: Problem = engine().demand(self._program).reduced(self._program, accuracy)
            return reduced
        if products:
            hint = "use `elasticities`, or compare what `simulate` gives under `--set`"
            raise products.variable.span.error("this does not apply to market shares", hint)
        return Problem(self._program, accuracy, self._structure)

    @np.errstate(all="ignore")
    def check(self, identification: bool = False, fix: str | Sequence[str] = ()) -> Overview:
        """Compute the payoffs and moves once, and report the size, structure and methods.

        `identification` asks whether data could tell apart the parameters, but for those in `fix`.
        """
        from ddclang.analysis.check import overview

        return overview(self, identification, fix)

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
    ) -> Solution:
        """Return the values and policies: all of them, or those that match each of `at`.

        In a game, a search from `starts` starting points lists the `equilibria` that it finds.
        """
        search = EquilibriumSelection(starts, equilibrium).check(self._program, listed=True)
        if solver is not None:
            one_of(solver, GAME_SOLVERS if self._program.players else SOLVERS, "solver")
        if max_iterations is not None:
            whole_number(max_iterations, "max_iterations")
        program = self._program
        places = [at] if isinstance(at, Mapping) else list(at)
        if not all(isinstance(place, Mapping) for place in places):
            raise OptionError('`at` takes dictionaries, such as `{"mileage": 30}`')
        if program.players:
            whole_number(accuracy, "accuracy", most=64)
            return games.solve(self, places, search, solver, accuracy, max_iterations)
        if program.products and program.products.from_shares:
            return shares.solve(self, places, solver, accuracy, max_iterations)
        program = (problem := self._problem(accuracy)).program
        states = {v.name: v.domain for v in (*filter(None, [program.clock]), *program.states)}
        rows = [select(states, place) for place in places]
        wanted = None
        if program.horizon and (single := [each[0] for each in rows if len(each) == 1]):
            wanted = np.isin(np.arange(program.horizon * self.states), single).reshape(
                program.horizon, -1
            )
        solve = engine().solve
        began = clock.now()
        policies, progress = solve(problem, solver or "newton", max_iterations, wanted)
        return Solution(
            self.name,
            self.title,
            progress.converged,
            progress.iterations,
            progress.residual,
            clock.now() - began,
            list(progress.warnings),
            states,
            {action.name: action.domain for action in program.actions},
            policies,
        ).at(*places)

    @np.errstate(all="ignore")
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
    ) -> DataFrame:
        """Return a panel. `periods` is the horizon, or else 120, unless it is given.

        `latent` adds the shocks, the noise and the hidden states. A model with a `market state`
        splits the agents evenly in `markets`: by default one for each 1,000. In a game `agents`
        counts markets, which play the `equilibrium` of that number in `solve(starts=starts)`.
        """
        import pandas as pd

        horizon = self._program.horizon
        periods = (horizon or PERIODS) if periods is None else periods
        whole_number(agents, "agents")
        whole_number(periods, "periods")
        whole_number(seed, "seed", least=0)
        rows = int(agents) * min(periods, horizon or periods)
        limit = self._setting.limits.max_cells
        players = self._program.players
        search = EquilibriumSelection(starts, equilibrium).check(self._program)
        if (rows := rows * (players.count if players else 1)) > limit:
            raise OptionError(
                f"the panel would have {rows:,} rows, past the limit of {limit:,}. Ask for fewer "
                "agents or periods, or raise `--max-states`: the limit is 10 times that."
            )
        if players:
            if markets is not None:
                raise OptionError("in a game `agents` counts the markets: leave out `markets`")
            whole_number(accuracy, "accuracy", most=64)
            simulate = engine().games().simulate
            return pd.DataFrame(
                simulate(self._program, accuracy, search, agents, periods, seed, latent)
            )
        if (products := self._program.products) and products.from_shares:
            return shares.simulate(self, agents, periods, seed, markets, latent, accuracy)
        if products:
            whole_number(accuracy, "accuracy", most=64)
            sizes = agents, periods, market_count(markets, agents, True)
            simulate = engine().demand(self._program).simulate
            return pd.DataFrame(simulate(self._program, accuracy, *sizes, seed, latent))
        count = market_count(markets, agents, self._program.has_markets)
        return pd.DataFrame(
            engine().simulate(self._problem(accuracy), agents, periods, seed, latent, count)
        )

    def estimate(self, data: Data, method: str = "nfxp", **options: Any) -> Fit:
        """Fit the model to a file or a frame. The options are those of `ddc estimate`."""
        return estimation.estimate(self, data, method, **options)

    def compare(
        self, data: Data | None = None, methods: str | Sequence[str] | None = None, **options: Any
    ) -> Comparison:
        """Fit by several methods: by default `nfxp` and `mpec`, or `"all"` that apply.

        With no data, simulate `agents` for `periods`, and start away from the true values.
        """
        return estimation.compare(self, data, methods, **options)

    def profile(
        self,
        data: Data,
        vary: str | Mapping[str, Any],
        method: str = "nfxp",
        *,
        level: float = LEVEL,
        **options: Any,
    ) -> Profile:
        """Return the likelihood along `vary`, as in `"beta=0:0.9:10"`, maximized over the rest."""
        from ddclang.analysis.profile import profile

        return profile(self, data, vary, method, level, **options)

    def montecarlo(
        self,
        reps: int = REPS,
        agents: int = AGENTS,
        periods: int | None = None,
        methods: str | Sequence[str] | None = None,
        **options: Any,
    ) -> MonteCarlo:
        """Estimate on `reps` simulated panels. The options are those of `ddc montecarlo`."""
        from ddclang.analysis.montecarlo import montecarlo

        return montecarlo(self, methods, reps=reps, agents=agents, periods=periods, **options)

    def counterfactual(
        self, estimates: Fit | str | os.PathLike[str] | None = None, **options: Any
    ) -> Counterfactual:
        """Return every `stat` under the baseline and every `scenario`."""
        from ddclang.analysis.counterfactual import counterfactual

        return counterfactual(self, estimates, **options)

    def elasticities(self, data: Data | None = None, **options: Any) -> Elasticities:
        """Return how sales respond to a price. The options are those of `ddc elasticities`."""
        from ddclang.analysis.elasticities import elasticities

        return elasticities(self, data, **options)

    def show(self, form: str = "text") -> str:
        """Return the model's equations as `text` or `latex`, or its `pyomo` program."""
        from ddclang.show import show

        return show(self, form)


def setting_value(name: str, value: Any) -> Floats | tree.Node:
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
