"""One period of a single agent's valuation, and the derivatives of a sum over all of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers
from ddclang.problem.problem import Stage
from ddclang.typing import Bools, Floats
from ddclang_numpy.dp.linear import PolicyTransition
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
        """u = v / σ."""
        return jets.where(self.allowed, self.values / self.scale, -np.inf)

    def pushed(self, mass: Floats) -> Floats:
        """Return Σ_{a, x} mass(a, x) β f(x' | a, x), for each of next period's states x'."""
        return PolicyTransition(self.stage, mass[None]).discounted().forward(np.ones(mass.shape[1]))


@dataclass(frozen=True, eq=False)
class Adjoint:
    """The slopes of one weighted sum of indices, as tables by (period, alternative, state)."""

    logs: Floats  # in the log choice probabilities
    payoff: Floats  # in the payoffs
    future: Floats  # in the discounted expected values
