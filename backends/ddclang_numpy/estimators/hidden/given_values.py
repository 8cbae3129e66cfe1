"""The forward filter at a value function that is given, and need not solve the model.

This is MPEC's objective when a state is hidden: log L(θ, V), where agents choose as if V were
next period's value. The Bellman equation is left to the program's constraints.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ddclang.estimation.likelihood.contributions import Contributions
from ddclang.numerics.jets import Jet, Numbers
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.dp.bellman import bellman
from ddclang_numpy.dp.choice import Choice
from ddclang_numpy.dp.finite import Induction
from ddclang_numpy.dp.infinite import FixedPoint
from ddclang_numpy.dp.transition import Lookahead
from ddclang_numpy.estimators.hidden.filter import FilterLikelihood


class FilterAtValues(FilterLikelihood):
    """`values[t - 1]` is what period t looks ahead to, by state. With no horizon it has one row."""

    values: Floats
    varying: Bools  # the values in which derivatives are taken, after those in the parameters
    _template: Induction | None  # says which states have faults, which the values do not change

    @classmethod
    def like(cls, solved: FilterLikelihood, start: Floats) -> FilterAtValues:
        """Share the histories that `solved` has laid out."""
        self = cls.__new__(cls)
        self.__dict__.update(vars(solved))
        found = solved.solve(start) if solved.problem.program.horizon else None
        self._template = found if isinstance(found, Induction) else None
        return self

    def at(
        self, theta: Floats, free: Ints, values: Floats, varying: Bools, order: int
    ) -> Contributions:
        """Return each step's log-likelihood, as a jet in (θ[free], V[varying]) if `order` is 1."""
        self.values = values
        self.varying = varying
        self._solved = {}
        no_entry = np.full(varying.sum(), -1)  # widens the parameters' jets, and seeds nothing
        return self(theta, np.concatenate([free, no_entry]), order)

    def _solve(self, theta: Floats) -> FixedPoint | Induction:
        choices = tuple(choice for _, choice in self.choices(theta, None, 0))
        if self._template:
            return replace(self._template, choices=choices)
        return FixedPoint(self.values[0], None, choices[0], 0, 0.0, True)

    def choices(self, theta: Floats, free: Ints | None, order: int) -> Iterable[tuple[int, Choice]]:
        problem = self.problem
        program = self.problem.program
        bindings = problem.space.bindings(theta, free, order)
        values: Numbers = self.values
        if order and free is not None:
            seeds = np.zeros((*self.values.shape, len(free)))
            seeds[self.varying] = np.eye(len(free))[free < 0]
            values = Jet(self.values, seeds, None, 1)
        found = []
        for t in range(1, len(self.values) + 1):
            ends = t == program.horizon and program.terminal is None
            ahead = Lookahead(None if ends else values[t - 1])
            found.append((t, bellman(problem.stage(bindings, t), ahead)))
        return found
