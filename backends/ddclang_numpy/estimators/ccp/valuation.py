"""The value of each action to an agent who goes on to choose with given probabilities.

Hotz and Miller's representation is V = Σ P(a) · (v(a) + scale · shortfall(a)), with
v = payoff + β · E[V']. Given P it is linear in V.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddclang.errors import NotSolved
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers, value_of
from ddclang.problem.stage import Stage
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.dp.linear import PolicyTransition, Stalled
from ddclang_numpy.dp.transition import Lookahead
from ddclang_numpy.estimators.ccp.data import CcpData
from ddclang_numpy.estimators.ccp.inversion import MOST_ROUNDING, level, rounding_error


@dataclass(frozen=True, eq=False)
class Valued:
    """One period. `values` is by (alternative, state), and 0 where `open` is false."""

    t: int
    stage: Stage
    ahead: Lookahead
    open: Bools
    values: Numbers
    scale: Numbers

    @cached_property
    def index(self) -> Numbers:
        return jets.where(self.open, self.values / self.scale, -np.inf)

    def pushed(self, mass: Floats) -> Floats:
        """Return the discounted mass on next period's states, from one on this period's cells."""
        return PolicyTransition(self.stage, mass[None]).discounted().forward(np.ones(mass.shape[1]))


@dataclass(frozen=True, eq=False)
class Trace:
    """Tables of the slopes of one weighted sum of indices in the things behind it."""

    logs: Floats  # in the log choice probabilities
    payoff: Floats  # in each cell's payoff
    future: Floats  # in each cell's discounted expected value


class Valuation:
    """Exact values under the probabilities `logs`. A period with no data is solved instead."""

    # Whether an error in the probabilities moves the values only by its square: see `trace`.
    orthogonal = True

    def __init__(self, setting: CcpData, logs: Floats) -> None:
        self.setting = setting
        self.logs = logs
        self.shocks = setting.shocks
        self.second_order = setting.second_order
        self.chances = np.exp(logs)
        self.shortfalls = np.array([self.shocks.shortfall(period) for period in logs])
        self._line: tuple[Floats, Jet] | None = None
        self._chain: tuple[bytes, PolicyTransition] | None = None

    @property
    def used(self) -> Bools:
        """The periods whose choices can be fitted."""
        return self.setting.seen

    def periods(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Iterator[Valued]:
        """Yield each period, from the last back."""
        setting = self.setting
        here = None
        for t, stage in setting.stages(theta, free, order):
            if not order:
                setting.check(t, stage)
            if not setting.problem.program.horizon:
                later = self.forever(theta, stage)
            else:
                later = self.terminal(stage) if here is None else self.worth(here)
            yield (here := self.valued(t, stage, later))

    def terminal(self, stage: Stage) -> Numbers | None:
        if not self.setting.problem.program.terminal:
            return None
        return jets.where(self.setting.solvable[-1], stage.terminal(), 0.0)

    def valued(self, t: int, stage: Stage, later: Numbers | None) -> Valued:
        ahead = Lookahead(later)
        open_ = self.setting.allowed[t]
        values = jets.broadcast_to(jets.where(open_, ahead.total(stage)[0], 0.0), open_.shape)
        scale = jets.where(self.setting.solvable[t], self.shocks.scale(stage), 1.0)
        return Valued(t, stage, ahead, open_, values, scale)

    def worth(self, here: Valued) -> Numbers:
        """Return the value of each state, before its shocks are seen."""
        if not self.setting.seen[here.t]:
            best = self.shocks.best(here.index) * here.scale
            return jets.where(here.open.any(axis=0), best, 0.0)
        each = here.values + here.scale * self.shortfalls[here.t]
        return jets.total(each * self.chances[here.t])

    def forever(self, theta: Floats, stage: Stage) -> Numbers:
        """Return the fixed point of `worth`, less a constant if only differences matter.

        Each pass makes one more order of derivatives exact, with the same factorization.
        """
        plain = next(self.setting.stages(theta))[1]
        flow = self.worth(self.valued(0, plain, None))
        value = self._solve(theta, plain, flow)
        once = self.worth(self.valued(0, stage, value))
        if not isinstance(once, Jet):
            return value
        later = Jet(value, self._solve(theta, plain, once.full().grad), None, once.order)
        if once.order > 1:
            hess = self.worth(self.valued(0, stage, later)).full().hess
            later.hess = None if hess is None else self._solve(theta, plain, hess)
        return later

    def _solve(self, theta: Floats, stage: Stage, right: Floats, transpose: bool = False) -> Floats:
        problem = self.setting.problem
        discount = problem.program.discount
        key = theta[self._dynamic].tobytes()
        if self._chain is None or self._chain[0] != key:
            self._chain = key, PolicyTransition(stage, self.chances[:1]).discounted()
        beta = float(stage.discount) if problem.structure.constant_discount else None
        # Near β = 1 the level would swamp the differences, so work from the busiest state.
        relative = beta is not None and not transpose
        try:
            x = self._chain[1].solve(right - relative * right[self._busiest], transpose, beta)
        except Stalled:
            message = "the values under the estimated choice probabilities could not be found"
            raise NotSolved(discount.span.error(message, "try `hmss`").diagnostics) from None
        return np.asarray(x - relative * x[self._busiest])

    @cached_property
    def _busiest(self) -> int:
        return int(self.setting.counts.sum(axis=(0, 1)).argmax())

    @cached_property
    def _dynamic(self) -> Ints:
        """The entries that the transition, the discount factor or the terminal value use."""
        problem = self.setting.problem
        rules = [problem.program.discount, *filter(None, [problem.program.terminal])]
        used = problem.program.closure(*(rule.expr for rule in rules))
        return problem.space.entries(problem.structure.beyond_payoff | used)

    @cached_property
    def linear(self) -> bool:
        """Whether the index is linear in the late entries, so that one pass gives it at all."""
        setting = self.setting
        structure = self.setting.problem.structure
        return bool(
            structure.logit
            and structure.linear_payoff
            and len(setting.late)
            and not np.isin(setting.late, self._dynamic).any()
            and setting.seen[setting.site_period[0] :].all()
        )

    def index(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Numbers:
        """Return the index by (alternative, site), as a jet in `free` if `order` is 1 or 2."""
        late = self.setting.late
        first = self.setting.first.theta
        on_line = np.array_equal(np.delete(theta, late), np.delete(first, late))
        if not (self.linear and on_line and (free is None or np.array_equal(free, late))):
            return self._index(theta, free, order)
        if self._line is None:
            line = self._index(theta, late, 1)
            # Without its level, the line is not rounded anew at each point of a search.
            self._line = theta, line - level(line.value)
        anchor, line = self._line
        value = line.value + line.grad @ (theta - anchor)[late]
        return Jet(value, line.grad, None, order) if order else value

    def _index(self, theta: Floats, free: Ints | None, order: int) -> Numbers:
        setting = self.setting
        parts = [
            jets.linear(_swapped, here.index)[setting.site_state[setting.sites_of(here.t)]]
            for here in self.periods(theta, free, order)
        ]
        index = jets.linear(_swapped, jets.concatenate(parts[::-1]))
        if order and free is not None and not isinstance(index, Jet):
            return Jet(index, np.zeros((*index.shape, len(free))), None, order)
        return index

    def improved(self, theta: Floats) -> tuple[Floats, float]:
        """Return the table of log probabilities with which an agent would answer these values.

        With it comes the largest change in the square root of a probability, among the changes
        that rounding does not explain. At a high level of payoffs, those never die out.
        """
        logs = self.logs.copy()
        change = np.zeros(logs.shape)
        for here in self.periods(theta):
            t = here.t
            logs[t] = np.where(here.open, self.shocks.log_probability(here.index), -np.inf)
            moved = np.abs(np.exp(logs[t] / 2) - np.exp(self.logs[t] / 2))
            noise = np.minimum(rounding_error(here.index), MOST_ROUNDING)
            change[t] = np.where(moved < noise, 0.0, moved)
        return logs, float(change[self.setting.seen].max())

    def direct(self, here: Valued, pull: Floats) -> Floats:
        """Return slopes in the index, by (alternative, site), as slopes in one period's values."""
        sites = self.setting.sites_of(here.t)
        mass = np.zeros(here.open.shape)
        mass[:, self.setting.site_state[sites]] = pull[:, sites]
        return np.asarray(mass / here.scale)

    def trace(self, theta: Floats, periods: list[Valued], pull: Floats) -> Trace:
        """Differentiate Σ pull · index backward, through `periods` in the order of time.

        At the true probabilities every action is worth the same once its shortfall is added, so
        the slope in them vanishes as the sample grows (Aguirregabiria and Mira 2002).
        """
        slopes = np.zeros(self.logs.shape)
        mass = np.zeros(self.logs.shape)
        arrived = np.zeros(self.setting.problem.size)
        for here in periods:
            t = here.t
            direct = self.direct(here, pull)
            if not self.setting.problem.program.horizon:
                arrived = self._solve(theta, here.stage, here.pushed(direct), transpose=True)
            if self.setting.seen[t]:
                chances = self.chances[t]
                gain = here.values + here.scale * self.shortfalls[t] - value_of(self.worth(here))
                slopes[t] = arrived * chances * gain
            else:
                chances = np.where(here.open, np.exp(self.shocks.log_probability(here.index)), 0)
            mass[t] = direct + arrived * chances
            arrived = here.pushed(mass[t])
        return Trace(slopes, mass, mass)


def _swapped(array: Floats) -> Floats:
    return array.swapaxes(0, 1)
