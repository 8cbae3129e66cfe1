"""One period of a single agent's valuation, and the derivatives of a sum over all of them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers
from ddclang.problem.problem import Stage
from ddclang.problem.state_sets import ObservedStates
from ddclang.typing import Bools, Floats
from ddclang_numpy.dp.choice import Tabulated
from ddclang_numpy.dp.linear import PolicyTransition
from ddclang_numpy.dp.nested import ChoiceNest, logit_index, nests_of
from ddclang_numpy.dp.transition import Lookahead


@dataclass(frozen=True, eq=False)
class PeriodValues:
    """v(a, x) = payoff(a, x) + β E[V(x') | a, x], in period `t`."""

    t: int
    stage: Stage
    ahead: Lookahead  # holds next period's V
    allowed: Bools  # (alternative, state)
    values: Numbers  # v: (alternative, state), and 0 where not allowed
    scale: Numbers  # σ: (state,)

    @cached_property
    def index(self) -> Numbers:
        """u = v / σ, or with nests the logit index of `dp/nested.py`."""
        return logit_index(jets.where(self.allowed, self.values / self.scale, -np.inf), self.nests)

    @cached_property
    def nests(self) -> list[ChoiceNest]:
        return nests_of(self.stage)

    @property
    def on_grid(self) -> PeriodValues:
        return self

    def pushed(self, mass: Floats) -> Floats:
        """Return Σ_{a, x} mass(a, x) β f(x' | a, x), for each of next period's states x'."""
        return PolicyTransition(self.stage, mass[None]).discounted().forward(np.ones(mass.shape[1]))


@dataclass(frozen=True, eq=False)
class RowValues(PeriodValues):
    """The same at the data's own states, as in `dp/off_grid.py`. Its V' is that of `grid`."""

    grid: PeriodValues
    states: ObservedStates

    @property
    def on_grid(self) -> PeriodValues:
        return self.grid

    @property
    def interpolated(self) -> bool:
        """Whether E V' is read from the grid. Otherwise the moves are taken from the rows."""
        return isinstance(self.ahead, Tabulated)

    def on_expected(self, mass: Floats) -> Floats:
        """Turn slopes in v into slopes in the grid's E V', if that is `interpolated`."""
        return self.states.spread(self.stage.unflat(self._discounted(mass)))

    def _discounted(self, mass: Floats) -> Floats:
        return np.where(self.allowed, mass * self.stage.flat(self.stage.discount)[0], 0.0)

    def pushed(self, mass: Floats) -> Floats:
        size = self.stage.problem.size
        if self.interpolated:
            moves = PolicyTransition(self.grid.stage, self.on_expected(mass)[None])
            return moves.forward(np.ones(size))
        if self.ahead.values is None:
            return np.zeros(size)
        to, weight = self.stage.joint
        to, weight = np.broadcast_arrays(to, weight * self.stage.unflat(self._discounted(mass)))
        return np.asarray(np.bincount(to.ravel(), weight.ravel(), size), dtype=float)


@dataclass(frozen=True, eq=False)
class Adjoint:
    """The slopes of one weighted sum of indices, as tables by (period, alternative, state)."""

    logs: Floats  # in the log choice probabilities
    payoff: Floats  # in the payoffs
    future: Floats  # in the discounted expected values
    rows: Mapping[int, Floats]  # besides, in each period's `RowValues`, if it has any
