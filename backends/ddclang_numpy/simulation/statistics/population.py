"""The agents and periods that statistics are taken over."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import islice

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.errors import ModelError
from ddclang.ir.variables import Variable
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.dp.linear import PolicyTransition
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.simulation.distributions import cohort, initial, periods_lived
from ddclang_numpy.simulation.sharpened import sharpen_for_cohort
from ddclang_numpy.simulation.statistics.query import Query

_SURELY_THERE = 1e-9  # long-run mass that is well above the solver's error


class Population:
    """By default agents start from `initial`, and are followed for life or in the long run.

    To match a panel, give the mass on its starting states and the `periods` that it covers.
    With a horizon, they may start in a `first` period that is not 1.
    """

    first = 1

    def __init__(
        self,
        solved: Solved,
        start: Floats | None = None,
        periods: int | None = None,
        first: int = 1,
    ) -> None:
        self.solved = solved
        self.program = solved.problem.program
        self.start = initial(solved) if start is None else start
        self.periods = min(filter(None, [periods, self.program.horizon]), default=None)
        self.long_run = self.periods is None and self.program.stop is None
        self.first = first
        solved.require_from(self.start > 0, first)
        if solved.problem.structure.sampled:
            sharpen_for_cohort(solved, self.start, first)

    @cached_property
    def masses(self) -> list[Floats]:
        """The agents in each state: an array for each of `periods`, or else one for all time."""
        if self.periods:
            before = [np.zeros_like(self.start)] * (self.first - 1)
            later = cohort(self.solved, self.start, self.first)
            return [*before, *islice(later, self.periods - len(before))]
        (mass,) = periods_lived(self.solved, self.start)
        sure = None if self.long_run else self.start > 0
        return [mass if self.solved.signed else without_traces(self.solved.chain(), mass, sure)]

    @cached_property
    def length(self) -> float | None:
        """The periods in an average life, or None if some lives never end."""
        if self.periods or self.long_run:
            return self.periods
        try:
            return float(self.masses[0].sum())
        except ModelError:
            return None

    @property
    def burn_in(self) -> int:
        """The periods that agents who are drawn from the long run live before they count."""
        return 0

    def gives_exactly(self, query: Query) -> bool:
        """Say whether the `masses` and the chain are fit for this statistic."""
        return True

    def doubts(self, simulated: Sequence[Query]) -> list[Diagnostic]:
        """Return the warnings about simulating these statistics."""
        return []

    def draw(
        self, mass: Floats, count: int, generator: np.random.Generator
    ) -> tuple[Ints, dict[Variable, Floats]]:
        """Return the flat states of agents from a `mass`, and their values between the points."""
        below = np.cumsum(mass)
        return np.searchsorted(below[:-1], generator.random(count) * below[-1], side="right"), {}


def without_traces(chain: PolicyTransition, mass: Floats, sure: Bools | None = None) -> Floats:
    """Remove what the solver's error leaves where nobody goes from the states that are `sure`."""
    if mass[mass > 0].min() > _SURELY_THERE:
        return mass
    sure = mass > _SURELY_THERE if sure is None else sure
    return np.where(spread(chain.forward, sure), mass, 0.0)


def spread(step: Callable[[Floats], Floats], marked: Bools) -> Bools:
    """Return the marked states, and all that any number of steps leads to from them."""
    while not marked.all() and (new := (step(marked.astype(float)) > 0) & ~marked).any():
        marked = marked | new
    return marked
