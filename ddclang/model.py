"""A checked model, and all that can be done with it."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ddclang.analysis import estimate as estimation
from ddclang.analysis.study_options import REPS
from ddclang.data.panel import DataOptions
from ddclang.kinds import ModelKind
from ddclang.options import (
    AGENTS,
    sort_options,
)
from ddclang.results.comparison import Comparison
from ddclang.results.fit import Fit
from ddclang.results.inference import LEVEL
from ddclang.results.overview import Overview
from ddclang.results.solution import Solution

if TYPE_CHECKING:
    from pandas import DataFrame

    from ddclang.results.counterfactual import Counterfactual
    from ddclang.results.elasticities import Elasticities
    from ddclang.results.montecarlo import MonteCarlo
    from ddclang.results.profile import Profile

    Data: TypeAlias = str | os.PathLike[str] | DataFrame


class Model:
    """Get one from `ddclang.load` or `ddclang.parse`. No method changes it in place."""

    def __init__(self, kind: ModelKind) -> None:
        self._kind = kind

    def __repr__(self) -> str:
        return f"<ddclang model {self.name}: {self.states:,} states, {self.parameters}>"

    @property
    def kind(self) -> ModelKind:
        """The compiled model, for ddclang's own modules. It may change between releases."""
        return self._kind

    @property
    def name(self) -> str:
        return self._kind.name

    @property
    def title(self) -> str:
        return self._kind.title

    @property
    def text(self) -> str:
        return self._kind.text

    @property
    def states(self) -> int:
        """The number of states in one period."""
        return self._kind.states

    @property
    def parameters(self) -> dict[str, Any]:
        return self._kind.parameters

    @property
    def constants(self) -> dict[str, Any]:
        return self._kind.constants

    def set(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Model:
        """Return the model with new values for constants or parameters.

        Each is a number, a list, an array, or text in the model's language, such as `"1/3"`.
        A key such as `"cost[high]"` sets one entry of a parameter.
        """
        return Model(self._kind.set({**(values or {}), **named}))

    def with_estimates(self, fit: Fit | str | os.PathLike[str]) -> Model:
        """Return the model at a fit's estimates, with the constants that the fit had set."""
        return Model(self._kind.with_estimates(fit))

    def with_data(self, data: Data, **options: Any) -> Model:
        """Return the model with each `empirical` counted from these data."""
        (reading,) = sort_options(options, DataOptions)
        return Model(self._kind.with_data(data, reading))

    @np.errstate(all="ignore")
    def check(self, identification: bool = False, fix: str | Sequence[str] = ()) -> Overview:
        """Compute the payoffs and moves once, and report the size, structure and methods.

        `identification` asks whether data could tell apart the parameters, but for those in `fix`.
        """
        from ddclang.analysis.check import overview

        return overview(self._kind, identification, fix)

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
        return self._kind.solve(
            at,
            solver=solver,
            accuracy=accuracy,
            max_iterations=max_iterations,
            starts=starts,
            equilibrium=equilibrium,
        )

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
        return self._kind.simulate(
            agents,
            periods,
            seed,
            markets=markets,
            latent=latent,
            accuracy=accuracy,
            equilibrium=equilibrium,
            starts=starts,
        )

    def estimate(self, data: Data, method: str | None = None, **options: Any) -> Fit:
        """Fit the model to a file or a frame. The options are those of `ddc estimate`.

        The default `method` is `nfxp`, or `gmm` for market shares.
        """
        return estimation.estimate(self._kind, data, method, **options)

    def compare(
        self, data: Data | None = None, methods: str | Sequence[str] | None = None, **options: Any
    ) -> Comparison:
        """Fit by several methods: by default `nfxp` and `mpec`, or `"all"` that apply.

        With no data, simulate `agents` for `periods`, and start away from the true values.
        """
        return estimation.compare(self._kind, data, methods, **options)

    def profile(
        self,
        data: Data,
        vary: str | Mapping[str, Any],
        method: str | None = None,
        *,
        level: float = LEVEL,
        **options: Any,
    ) -> Profile:
        """Return the likelihood along `vary`, as in `"beta=0:0.9:10"`, maximized over the rest."""
        from ddclang.analysis.profile import profile

        return profile(self._kind, data, vary, method, level, **options)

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

        return montecarlo(self._kind, methods, reps=reps, agents=agents, periods=periods, **options)

    def counterfactual(
        self, estimates: Fit | str | os.PathLike[str] | None = None, **options: Any
    ) -> Counterfactual:
        """Return every `stat` under the baseline and every `scenario`."""
        from ddclang.analysis.counterfactual import counterfactual

        return counterfactual(self._kind, estimates, **options)

    def elasticities(self, data: Data | None = None, **options: Any) -> Elasticities:
        """Return how sales respond to a price. The options are those of `ddc elasticities`."""
        from ddclang.analysis.elasticities import elasticities

        return elasticities(self._kind, data, **options)

    def show(self, form: str = "text") -> str:
        """Return the model's equations as `text` or `latex`, or its `pyomo` program."""
        from ddclang.show import show

        return show(self._kind, form)
