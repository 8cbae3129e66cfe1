"""What an estimation method is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ddclang.data.panel import Panel
from ddclang.errors import OptionError, did_you_mean, listing
from ddclang.estimation.likelihood.sample import Sample
from ddclang.estimation.ordinary import OrdinaryValues
from ddclang.numerics.maximize import Optimum
from ddclang.options import FitOptions
from ddclang.problem.problem import Problem
from ddclang.problem.space import ParameterSpace
from ddclang.typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class Task:
    """A model and its data. The start is `problem.space.start`."""

    problem: Problem
    panel: Panel
    options: FitOptions
    like: Floats | None = None  # values with which to line up hidden types that can trade places
    model: Any = None  # the `ModelKind` that the problem came from, for other packages' estimators

    @cached_property
    def free(self) -> Ints:
        """The entries of the parameter vector that are estimated."""
        return free_entries(self.problem.space, self.options.fix)

    @cached_property
    def sample(self) -> Sample:
        return Sample(self.problem, self.panel, self.free, self.options.skip_impossible)

    @property
    def agent_problem(self) -> Problem:
        """The problem that one agent solves."""
        return self.problem

    @property
    def cells(self) -> int:
        """The states, times the actions, times the periods: a measure of what a solve costs."""
        problem = self.agent_problem
        return problem.size * problem.alternative_count * (problem.program.horizon or 1)

    @cached_property
    def ordinary(self) -> OrdinaryValues:
        program = self.problem.program
        panel = self.panel
        observed = {}
        for state in program.states:
            if (codes := panel.codes.get(state.name)) is not None and (codes >= 0).any():
                observed[state.symbol] = state.domain.values[codes[codes >= 0]]
            if state.domain.continuous:
                observed[state.symbol] = panel.exact[state.name][panel.codes[state.name] >= 0]
        if panel.product_data:
            assert program.products is not None
            observed |= {hidden.symbol: np.zeros(1) for hidden in program.products.hidden}
            for symbol, values in panel.product_data.bindings(program.products).items():
                observed[symbol] = values[np.isfinite(values)]
        return OrdinaryValues(self.agent_problem.program, self.problem.space, observed)


@dataclass(frozen=True, eq=False)
class Estimate:
    optimum: Optimum
    observations: int | float
    covariance: Floats | None = None  # of the free entries, with NaN where there is none
    se: str = "none"  # how the covariance was found
    loglik: float | None = None
    loglik_choices: float | None = None
    unidentified: int = 0  # the directions along which the data say nothing
    warnings: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)  # the method's own, fit for JSON
    posterior: Floats | None = None  # by (agent, joint value of the hidden traits)
    error_notes: tuple[str, ...] = ()  # on the standard errors, and dropped if those are replaced


def free_entries(space: ParameterSpace, fix: tuple[str, ...]) -> Ints:
    """Return the entries that are not held. A name holds a whole parameter, or one entry."""
    free = np.ones(space.size, dtype=bool)
    for name in fix:
        if name in space.slices:
            free[space.slices[name]] = False
        elif (entry := name.replace(" ", "")) in space.names:
            free[space.names.index(entry)] = False
        elif "=" in name:
            own = name.partition("=")[0].strip()
            raise OptionError(f"`--fix` takes a name: write `--set {name} --fix {own}`")
        else:
            known = f"the parameters are {listing(space.slices)}"
            hint = did_you_mean(name, [*space.slices, *space.names], known)
            raise OptionError(f"cannot fix `{name}`: it is not a parameter; {hint}")
    return np.flatnonzero(free)
