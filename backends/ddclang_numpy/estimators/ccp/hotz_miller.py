"""Ψ for a single agent: the value of each action to one who goes on with given probabilities.

With the shortfall ψ of `inversion.py` and the shocks' scale σ, Hotz and Miller's (1993) values are

    v(a, x) = payoff(a, x) + β E[V(x') | a, x]
    V(x)    = Σ_a P(a | x) · (v(a, x) + σ ψ(a, x))

Given P, that is linear in V. With a horizon it is a backward recursion. With none it is the system
(I - β F) V = Σ_a P · (payoff + σ ψ), where F is the transition under P.

With nests, ψ has a term in their dissimilarities, and so moves with θ. An index is then the logit
index of `dp/nested.py`, from which the probabilities follow as in a plain logit.

V is held on the grid. In an observed state between its points, v has the payoff at the state's own
values, and E V' as `dp/off_grid.py` takes it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ddclang.errors import NotSolved
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers, value_of
from ddclang.problem.problem import Stage
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp import nested
from ddclang_numpy.dp.linear import PolicyTransition, Stalled
from ddclang_numpy.dp.off_grid import ahead_of
from ddclang_numpy.dp.transition import Lookahead
from ddclang_numpy.estimators.ccp.data import CcpData
from ddclang_numpy.estimators.ccp.empirical import frequency_scores, tables_in_use
from ddclang_numpy.estimators.ccp.first_stage import FirstStage
from ddclang_numpy.estimators.ccp.inversion import level
from ddclang_numpy.estimators.ccp.period import Adjoint, PeriodValues, RowValues
from ddclang_numpy.estimators.ccp.support import Reliance
from ddclang_numpy.estimators.ccp.valuation import (
    ChoicePolicy,
    FirstStageEffect,
    Tangent,
    TwoStepValuation,
)


class AgentValuation(TwoStepValuation):
    """Exact values under the table `logs` of log P. A period with no data is solved instead."""

    orthogonal = True  # see `adjoint`

    def __init__(self, data: CcpData, logs: Floats) -> None:
        super().__init__(data)
        self.logs = logs
        self.shocks = data.shocks
        self.held = np.exp(logs)  # P
        self.shortfalls = np.array(
            [self.shocks.shortfall(period) for period in logs]
        )  # ψ, unnested
        self._tangent: Tangent | None = None
        self._transition: tuple[bytes, PolicyTransition] | None = None

    def log_probabilities(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Numbers:
        return self.shocks.log_probability(self.index(theta, free, order))

    def policy(self, theta: Floats) -> ChoicePolicy:
        """Here a policy has only the periods with data, since the others are solved."""
        seen = self.data.seen
        return ChoicePolicy(
            np.array([self.shocks.index(x) for x in self.logs[seen]]), self.held[seen]
        )

    def response(self, theta: Floats) -> ChoicePolicy:
        backward = [period.index for period in self.periods(theta) if self.data.seen[period.t]]
        index = np.array(backward[::-1])
        return ChoicePolicy(index, np.exp(self._logs_of(index)))

    def holding(self, values: Floats) -> AgentValuation:
        logs = self.logs.copy()
        logs[self.data.seen] = self._logs_of(values)
        return AgentValuation(self.data, logs)

    def _logs_of(self, index: Floats) -> Floats:
        logs = [self.shocks.log_probability(period) for period in index]
        return np.where(index > -np.inf, logs, -np.inf)

    def periods(
        self, theta: Floats, free: Ints | None = None, order: int = 0
    ) -> Iterator[PeriodValues]:
        """Yield each period, from the last back."""
        period = None
        for t, stage in self.data.stages(theta, free, order):
            if not order:
                self.data.check(t, stage)
            if not self.data.problem.program.horizon:
                later = self.stationary_value(theta, stage)
            elif period is None:
                later = self.terminal(stage)
            else:
                later = self.state_value(period)
            period = self.period_values(t, stage, later)
            yield period

    def terminal(self, stage: Stage) -> Numbers | None:
        if not self.data.problem.program.terminal:
            return None
        return jets.where(self.data.solvable[-1], stage.terminal(), 0.0)

    def period_values(self, t: int, stage: Stage, later: Numbers | None) -> PeriodValues:
        """Return v, given next period's V. With none, v is the payoff."""
        ahead = Lookahead(later)
        allowed = self.data.allowed[t]
        values = jets.broadcast_to(jets.where(allowed, ahead.total(stage)[0], 0.0), allowed.shape)
        scale = jets.where(self.data.solvable[t], self.shocks.scale(stage), 1.0)
        return PeriodValues(t, stage, ahead, allowed, values, scale)

    def as_observed(self, period: PeriodValues, checked: bool = False) -> PeriodValues:
        """Return v in a set of states that holds the period's observed ones: see `places_in`."""
        data = self.data
        if period.t not in data.rows:
            return period
        rows = data.rows[period.t]
        stage = Stage(rows.period, *period.stage.layers)
        if checked:
            data.check_rows(period.t, stage)
        ahead = ahead_of(period, rows.states)
        allowed = np.zeros((data.shape[1], math.prod(rows.states.shape)), dtype=bool)
        allowed[:, data.places_in(period.t)] = data.observed_allowed[:, data.observed_in(period.t)]
        values = jets.broadcast_to(jets.where(allowed, ahead.total(stage)[0], 0.0), allowed.shape)
        scale = jets.where(allowed.any(axis=0), self.shocks.scale(stage), 1.0)
        return RowValues(period.t, stage, ahead, allowed, values, scale, period, rows.states)

    def shortfall(self, period: PeriodValues) -> Numbers:
        """Return ψ, by (alternative, state)."""
        if not period.nests:
            return self.shortfalls[period.t]
        return self.shortfalls[period.t] + nested.nest_shortfall(self.logs[period.t], period.nests)

    def state_value(self, period: PeriodValues) -> Numbers:
        """Return V, the value of each state before its shocks are seen."""
        if not self.data.seen[period.t]:
            best = self.shocks.expected_maximum(period.index) * period.scale
            return jets.where(period.allowed.any(axis=0), best, 0.0)
        each = period.values + period.scale * self.shortfall(period)
        return jets.total(each * self.held[period.t])

    def stationary_value(self, theta: Floats, stage: Stage) -> Numbers:
        """Return the fixed point of `state_value`, less a constant if only differences matter.

        Each pass makes one more order of derivatives exact, with the same factorization.
        """
        _, plain = next(self.data.stages(theta))
        flow = self.state_value(self.period_values(0, plain, None))
        value = self._solve(theta, plain, flow)
        once = self.state_value(self.period_values(0, stage, value))
        if not isinstance(once, Jet):
            return value
        later = Jet(value, self._solve(theta, plain, once.full().grad), None, once.order)
        if once.order > 1:
            hess = self.state_value(self.period_values(0, stage, later)).full().hess
            later.hess = None if hess is None else self._solve(theta, plain, hess)
        return later

    def _solve(self, theta: Floats, stage: Stage, right: Floats, transpose: bool = False) -> Floats:
        """Solve (I - β F) x = `right`, or with the transposed matrix."""
        problem = self.data.problem
        key = theta[self._dynamic].tobytes()
        if self._transition is None or self._transition[0] != key:
            self._transition = key, PolicyTransition(stage, self.held[:1]).discounted()
        transition = self._transition[1]
        beta = float(stage.discount) if problem.structure.constant_discount else None
        try:
            if beta is None or transpose:
                return np.asarray(transition.solve(right, transpose, beta))
            # Near β = 1 the level would swamp the differences, so work from the busiest state.
            x = transition.solve(right - right[self._busiest], False, beta)
            return np.asarray(x - x[self._busiest])
        except Stalled:
            message = "the values under the estimated choice probabilities could not be found"
            error = problem.program.discount.span.error(message, "try `hmss`")
            raise NotSolved(error.diagnostics) from None

    @cached_property
    def _busiest(self) -> int:
        return int(self.data.counts.sum(axis=(0, 1)).argmax())

    @cached_property
    def _dynamic(self) -> Ints:
        """The entries that the transition, the discount factor or the terminal value use."""
        problem = self.data.problem
        rules = [problem.program.discount, *filter(None, [problem.program.terminal])]
        used = problem.program.closure(*(rule.expr for rule in rules))
        return problem.space.entries(problem.structure.beyond_payoff | used)

    @cached_property
    def linear(self) -> bool:
        data = self.data
        return bool(
            data.problem.structure.logit
            and not data.problem.structure.nests
            and data.problem.structure.linear_payoff
            and len(data.second_step)
            and not np.isin(data.second_step, self._dynamic).any()
            and data.seen[data.observed_period[0] :].all()
        )

    def index(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Numbers:
        """Return u by (alternative, observed state). If `linear`, one pass serves a search."""
        entries = self.data.second_step
        first_step = self.data.first_step.theta
        same_first_step = np.array_equal(np.delete(theta, entries), np.delete(first_step, entries))
        same_entries = free is None or np.array_equal(free, entries)
        if not (self.linear and same_first_step and same_entries):
            return self._index(theta, free, order)
        if self._tangent is None:
            self._tangent = self.tangent(theta, entries)
        return self._tangent(theta, order)

    def tangent(self, theta: Floats, free: Ints) -> Tangent:
        """Return u to first order. Without its level, it is not rounded anew at each point."""
        index = self._index(theta, free, 1)
        return Tangent(index - level(index.value), theta, free)

    def _index(self, theta: Floats, free: Ints | None, order: int) -> Numbers:
        data = self.data
        observed = (self.as_observed(each, not order) for each in self.periods(theta, free, order))
        backward = [jets.linear(_swapped, each.index)[data.places_in(each.t)] for each in observed]
        index = jets.linear(_swapped, jets.concatenate(backward[::-1]))
        if order and free is not None and not isinstance(index, Jet):
            return Jet(index, np.zeros((*index.shape, len(free))), None, order)
        return index

    def first_stage_effect(
        self, first: FirstStage | None, theta: Floats, on_probability: Floats
    ) -> FirstStageEffect:
        on_index = self.shocks.slopes_in_index(self.log_probabilities(theta), on_probability)
        return self.effect_through_index(first, theta, on_index)

    def effect_through_index(
        self,
        first: FirstStage | None,
        theta: Floats,
        on_index: Floats,
        on_first_stage: Floats | None = None,
    ) -> FirstStageEffect:
        """The same from slopes in u, and any slopes in log P̂ besides those that pass through u.

        Both are by (equation, alternative, observed state). With no `first`, P counts as known.
        """
        data = self.data
        tables = tables_in_use(data)
        of_choice = np.zeros((*on_index.shape[1:], len(on_index)))
        if first is None and not tables:
            return FirstStageEffect(of_choice)
        periods = self.observed_periods(theta)
        adjoints = []  # they are large, and so are kept only if they are needed
        for k, slopes in enumerate(on_index):
            adjoint = self.adjoint(theta, periods, slopes)
            if tables:
                adjoints.append(adjoint)
            if first is not None:
                direct = None if on_first_stage is None else on_first_stage[k]
                of_choice[..., k] = first.influence(adjoint.logs, direct)
        counted = [frequency_scores(data, theta, periods, adjoints, table) for table in tables]
        if first is None or self.orthogonal:
            return FirstStageEffect(of_choice, counted)
        on_logs = (self.adjoint(theta, periods, slopes).logs for slopes in on_index)
        return FirstStageEffect(of_choice, counted, Reliance(first, on_logs, sees_choices=True))

    def observed_periods(self, theta: Floats) -> list[PeriodValues]:
        """Return each period `as_observed`, in the order of time."""
        return [self.as_observed(period) for period in self.periods(theta)][::-1]

    def slopes_in_values(self, observed: PeriodValues, on_index: Floats) -> Floats:
        """Turn slopes in u, by (alternative, observed state), into slopes in one period's v."""
        slopes = np.zeros(observed.allowed.shape)
        slopes[:, self.data.places_in(observed.t)] = on_index[:, self.data.observed_in(observed.t)]
        if observed.nests:
            slopes = nested.slopes_in_index(slopes, observed.index, observed.nests)
        return np.asarray(slopes / observed.scale)

    def adjoint(self, theta: Floats, periods: list[PeriodValues], on_index: Floats) -> Adjoint:
        """Differentiate S = Σ on_index · u backward, through the `observed_periods`.

        With λ = ∂S/∂V and m = ∂S/∂v, the two equations at the head of this file give

            m(a, x)         = on_index(a, x) / σ + λ(x) P(a | x)
            λ'(x')          = Σ_{a, x} m(a, x) β f(x' | a, x)
            ∂S/∂log P(a, x) = λ(x) P(a | x) · (v(a, x) + σ ψ(a, x) - V(x))

        At the true probabilities v + σ ψ = V for every action, so the last line vanishes as the
        sample grows (Aguirregabiria and Mira 2002).
        """
        on_logs = np.zeros(self.logs.shape)
        on_values = np.zeros(self.logs.shape)  # m
        on_state = np.zeros(self.data.problem.size)  # λ
        on_rows = {}
        for observed in periods:
            t = observed.t
            period = observed.on_grid
            direct = self.slopes_in_values(observed, on_index)
            if not self.data.problem.program.horizon:  # λ' = λ
                on_state = self._solve(theta, period.stage, observed.pushed(direct), transpose=True)
            if self.data.seen[t]:
                probability = self.held[t]
                state_value = value_of(self.state_value(period))
                gain = period.values + period.scale * self.shortfall(period) - state_value
                on_logs[t] = on_state * probability * gain
            else:
                logs = self.shocks.log_probability(period.index)
                probability = np.where(period.allowed, np.exp(logs), 0.0)
            on_values[t] = on_state * probability
            if observed is period:
                on_values[t] += direct
                on_state = period.pushed(on_values[t])
            else:
                on_rows[t] = direct
                on_state = period.pushed(on_values[t]) + observed.pushed(direct)
        return Adjoint(on_logs, on_values, on_values, on_rows)


def _swapped(array: Floats) -> Floats:
    return array.swapaxes(0, 1)
