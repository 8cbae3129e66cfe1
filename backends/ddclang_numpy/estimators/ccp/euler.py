"""Scott's Euler equations: finite dependence, with what happened in place of what was expected.

In each market, period and own state, an action's value plus its shortfall equals the renewal
action's. Next period's part is taken from the same market's next period in the data, so the
market's law of motion is never used. The gap is then a surprise, plus any hidden market state.
With the renewal action r, the own state x, and primes for the market's next period,

    V'(x')    = payoff'(r, x') + σ ψ'(r, x')
    T(a, x)   = (payoff(a, x) + β E[V'(x') | a, x]) / σ + ψ(a, x)
    gap(a, x) = T(a, x) - T(r, x)
"""

from __future__ import annotations

import math
from copy import copy
from functools import cached_property

import numpy as np

from ddclang.errors import DataError, OptionError, listing
from ddclang.estimation.likelihood.kernel import Kernel, silverman
from ddclang.estimation.task import Task
from ddclang.ir import nodes
from ddclang.ir.nodes import Expr, symbols
from ddclang.ir.program import Program
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.problem.problem import Period, Stage
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.estimators.ccp.dependence import commonest_renewal
from ddclang_numpy.estimators.ccp.first_stage import EMPTY
from ddclang_numpy.estimators.ccp.inversion import shock_inversion
from ddclang_numpy.estimators.ccp.market_logits import market_logits
from ddclang_numpy.estimators.ccp.own_states import DatedStates, OwnStates
from ddclang_numpy.estimators.ccp.valuation import gradient_of

_NEGLIGIBLE = 1e-6  # the discounted probability of states that an equation may do without


class MarketPeriods:
    """The *dates*: the pairs of a market and a period that the data show, in that order."""

    def __init__(self, task: Task) -> None:
        panel = task.panel
        self.of_row = panel.market_period
        self.chosen = task.sample.choices.cells.of_row >= 0
        self.size = int(self.of_row.max()) + 1
        self.example = np.zeros(self.size, dtype=np.intp)
        self.example[self.of_row] = np.arange(len(panel))
        self.example[self.of_row[self.chosen]] = np.flatnonzero(self.chosen)
        self.weights = np.ones(len(panel)) if panel.weights is None else panel.weights
        market = np.zeros(len(panel)) if panel.market is None else panel.market
        self.market: Ints = np.unique(market[self.example], return_inverse=True)[1]
        self.period: Ints = panel.period[self.example].astype(np.intp)

    def shifted(self, periods: int) -> Ints:
        """Return the same market's date so many periods later, or -1 if the data lack it."""
        key = self.market * (int(np.ptp(self.period)) + abs(periods) + 1) + self.period
        found = np.minimum(np.searchsorted(key, key + periods), self.size - 1)
        return np.where(key[found] == key + periods, found, -1)

    def total(self, column: Floats) -> Floats:
        return np.bincount(self.of_row, column * self.weights, self.size).astype(float)

    def lagged_mean(self, column: Floats, lag: int) -> Floats:
        """Return a column's mean in the same market `lag` periods before, or NaN."""
        known = np.isfinite(column)
        mean = self.total(np.where(known, column, 0.0)) / self.total(known.astype(float))
        return np.append(mean, np.nan)[self.shifted(-lag)]


class EulerEquations:
    """A point is a date and an own state. Equations have the axes (group, date), where a group
    is an own state and an alternative other than the renewal action.
    """

    def __init__(self, task: Task, theta: Floats) -> None:
        self.task = task
        self.problem = task.problem
        program = task.problem.program
        self.dates = MarketPeriods(task)
        self.shocks = shock_inversion(task.problem.structure)
        self.own = OwnStates(task, self.dates.example)
        self.shape = (self.problem.alternative_count, self.dates.size, self.own.size)
        what = "listing every action and own state in every market and period"
        self.problem.node_budget.check(math.prod(self.shape), program.actions[-1].span, what)
        self.counts = self._count()
        self.renewal = commonest_renewal(task, self.counts.sum(axis=(1, 2)))
        self.others = np.delete(np.arange(self.shape[0]), self.renewal.alternative)
        self.unit = min(1.0, float(self.counts[self.counts > 0].min()))
        near = self.own.pooled(self.counts).any(axis=0)
        self.visited: Bools = (near & self.counts.any(axis=(0, 1))).ravel()
        stage = self._stage(theta)
        self.check(stage)
        self.allowed = np.broadcast_to(
            stage.flat(stage.allowed)[0], (self.shape[0], len(self.visited))
        )
        first_stage = self._by_logits(theta) if self.own.unlisted else self._by_frequencies()
        self.smoothed, self.logs, self.first_stage_text = first_stage
        self.shortfall = self.shocks.shortfall(self.logs)
        self.possible, self.valid = self._equations(stage)

    def _count(self) -> Floats:
        choices = self.task.sample.choices
        dates = self.dates
        cell = choices.cells.of_row[dates.chosen]
        own = self.own.of_state(choices.state[cell])
        places = (choices.alternative[cell], dates.of_row[dates.chosen], own)
        flat = np.ravel_multi_index(places, self.shape)
        counts = np.bincount(flat, dates.weights[dates.chosen], math.prod(self.shape))
        return counts.reshape(self.shape).astype(float)

    def _kernel(self) -> Kernel:
        options = self.task.options
        if options.first_stage == "logit" or options.degree is not None:
            raise OptionError(
                "`eccp` needs each market and period's own choice probabilities, which a logit "
                "would smooth away: use the first stage `frequency` or `kernel`"
            )
        if options.smoother != "kernel":
            return Kernel({})
        counts = self.counts.reshape(*self.shape[:2], *self.own.shape)
        each = float(counts.sum()) / self.dates.size
        return silverman(counts, dict(enumerate(self.own.variables, 2)), each, options.bandwidth)

    def _by_frequencies(self) -> tuple[Floats, Floats, str]:
        """Return the counts behind each point's log frequencies, those logs, and their name.

        Adding a half above and below removes their leading bias.
        """
        kernel = self._kernel()
        smoothed = kernel(self.counts.reshape(*self.shape[:2], *self.own.shape))
        smoothed = smoothed.reshape(self.allowed.shape)
        counts = np.where(self.allowed, smoothed, 0.0)
        half = self.unit / 2
        logs = np.log((counts + half) / (counts.sum(axis=0) + half))
        return smoothed, np.where(self.allowed, logs, -np.inf), kernel.text

    def _by_logits(self, theta: Floats) -> tuple[Floats, Floats, str]:
        """The same from `market_logits.py`, where few agents share an own state."""
        if self.task.options.smoother != "logit":
            names = listing(variable.name for variable in self.own.unlisted)
            raise OptionError(
                f"few agents of a market share their values of {names}, so `eccp` fits a logit in "
                "each market and period: use `--first-stage logit`"
            )
        logits = market_logits(self.task, self.own, self.dates.of_row, theta)
        positions = self.own.positions()
        values = {state: state.domain.values[place] for state, place in positions.items()}
        if batch := self.problem.program.batch:
            values |= {trait: x[positions[batch.variable]] for trait, x in self.own.traits.items()}
        shape = (self.dates.size, *self.own.shape)
        by_date = {v: np.broadcast_to(x, shape).reshape(self.shape[1:]) for v, x in values.items()}
        logs = logits.logs(by_date, self.allowed.reshape(self.shape))
        pooled = self.own.pooled(self.counts)
        return pooled.reshape(self.allowed.shape), logs.reshape(self.allowed.shape), logits.text

    @cached_property
    def _period(self) -> Period:
        program = self.problem.program
        panel = self.task.panel
        places = self.own.positions()
        rows = jets.in_front(self.dates.example, len(self.own.shape))
        given = {}
        tabled = _tabled(program)
        for state in (state for state in program.states if state.market):
            places[state] = np.maximum(panel.codes[state.name][rows], 0).astype(np.intp)
            unrounded = state.domain.continuous or state.symbol not in tabled
            if state.name in panel.numbers and unrounded:
                given[state.symbol] = panel.numbers[state.name][rows]
        if program.clock:
            given[program.clock.symbol] = panel.period[rows].astype(float)
        states = tuple(places[state] for state in program.states)
        points = DatedStates(program.states, states, (self.dates.size, *self.own.shape))
        return Period(self.problem, 1, points, given=given)

    def _stage(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Stage:
        bindings = self.problem.space.bindings(theta, free, order)
        return Stage(self._period, {**bindings, **self.shocks.at_mean})

    def check(self, stage: Stage) -> None:
        """Raise the first fault at a point that the data show."""
        horizon = self.problem.program.horizon
        among = self.visited
        if horizon:  # nothing moves after the last period
            among = among & np.repeat(self.dates.period < horizon, self.shape[2])
        for fault in (*stage.faults(), *self.shocks.faults(stage)):
            if error := stage.error(fault, stage.unflat(among)):
                raise error

    def _expected(self, stage: Stage, state_value: Numbers, dates: Ints, missing: float) -> Numbers:
        """Return β E[`state_value`] over the next own state, at the given dates."""
        size = self.shape[2]
        to, weight = stage.joint
        date = jets.in_front(dates, len(self.own.shape))
        there = jets.where(date >= 0, state_value[date * size + self.own.of_state(to)], missing)
        mean = jets.total(jets.where(value_of(weight) != 0, weight * there, 0.0))
        return stage.flat(stage.discount * mean)[0]

    def _grouped(self, array: Numbers) -> Numbers:
        """Turn an array by (alternative, point) into one by (group, date)."""

        def arranged(x: Floats) -> Floats:
            tail = x.shape[2:]
            x = x[self.others].reshape(-1, *self.shape[1:], *tail).swapaxes(1, 2)
            return x.reshape(-1, self.shape[1], *tail)

        return jets.linear(arranged, jets.broadcast_to(array, self.allowed.shape))

    def _equations(self, stage: Stage) -> tuple[Bools, Bools]:
        """Mark those whose period has a successor, and those that the data let one write."""
        action = self.renewal.alternative
        following = self.dates.shifted(1)
        known = (self.smoothed.sum(axis=0) > EMPTY * self.unit) & self.allowed[action]

        def complete(unknown: Floats) -> Bools:
            lost = np.broadcast_to(
                self._expected(stage, unknown, following, 1.0), self.allowed.shape
            )
            usable = self.allowed & (np.abs(lost) < _NEGLIGIBLE)
            return np.asarray(self._grouped(usable & usable[action] & self.visited))

        possible = complete(np.zeros(len(known)))
        valid = complete(np.where(known, 0.0, 1.0))
        if not valid.any():
            kernel = "Use" if self.own.unlisted else "Add `--first-stage kernel`, or use"
            advice = (
                f"no state's successors are all seen in the next period. {kernel} larger markets"
                if possible.any()
                else "it has none. Check `--time` and `--market`"
            )
            raise DataError(
                f"`eccp` needs two periods in a row of one market from {self.task.panel.source}, "
                f"and {advice}."
            )
        return possible, valid

    def gaps(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Numbers:
        """Return the equations' errors: each alternative's index plus shortfall, less renewal's."""
        return self._gaps(self._stage(theta, free, order), self.dates.shifted(1), self.shortfall)

    def foreseen(self, theta: Floats, free: Ints) -> Floats:
        """Return the gaps' slopes if the market stayed as it is, which agents know today."""
        stage = self._stage(theta, free, 1)
        still = np.zeros_like(self.shortfall)
        return gradient_of(self._gaps(stage, np.arange(self.dates.size), still), len(free))

    def _gaps(self, stage: Stage, later: Ints, shortfall: Floats) -> Numbers:
        if not any(isinstance(value, jets.Jet) for value in stage.layers[0].values()):
            self.check(stage)
        action = self.renewal.alternative
        scale = self.shocks.scale(stage)
        payoff = jets.where(self.allowed, stage.flat(stage.raw_payoff)[0], 0.0)
        state_value = jets.where(
            self.allowed[action], payoff[action] + scale * shortfall[action], 0.0
        )
        total = (payoff + self._expected(stage, state_value, later, 0.0)) / scale + shortfall
        return jets.where(self.valid, self._grouped(total - total[action]), 0.0)

    @property
    def sizes(self) -> Floats:
        """The choices made at each equation's point."""
        return np.asarray(self._grouped(self.counts.sum(axis=0).ravel()))

    @property
    def information(self) -> Floats:
        """What one choice tells of each equation's log odds, P(a) P(r) / (P(a) + P(r)), or just 1.

        Where an action is rare a logit's log odds are the least sure, and so the most biased.
        """
        if not self.own.unlisted:
            return np.ones(self.valid.shape)
        logs = self.logs
        return np.asarray(
            self._grouped(np.exp(-np.logaddexp(-logs, -logs[self.renewal.alternative])))
        )

    @property
    def never_taken(self) -> Bools:
        """Mark what could be chosen and never was, by (alternative, point)."""
        return np.asarray(self.allowed & (self.smoothed < EMPTY * self.unit))

    def with_rarer_zeros(self) -> EulerEquations:
        """Return the equations with the log probability of what was never taken lowered by 1."""
        lowered = copy(self)
        lowered.shortfall = self.shocks.shortfall(self.logs - np.where(self.never_taken, 1, 0))
        return lowered

    def lopsided(self, theta: Floats) -> Floats:
        """Return how far, from 0 to 1, each equation rests on an alternative that nobody took.

        That is one of its own two, or the renewal action in a state that either leads to.
        """
        never = self.never_taken
        action = self.renewal.alternative
        never_renewed = never[action].astype(float)
        later = self._expected(self._stage(theta), never_renewed, self.dates.shifted(1), 0.0)
        lacking = np.maximum(never, later)
        return np.asarray(self._grouped(np.maximum(lacking, lacking[action])))


def _tabled(program: Program) -> frozenset[Expr]:
    """Return the symbols that index a table, and so must keep to their domain's points."""
    rules = [program.payoff, program.discount, *program.requirements, *filter(None, [program.stop])]
    draws = [*program.noise_draws, *(move.draw for move in program.moves if move.draw)]
    exprs = [*(r.expr for r in rules), *(m.expr for m in program.moves), *(d.mass for d in draws)]
    found = (p for expr in exprs if expr is not None for p in expr.atoms(nodes.Position))
    return frozenset().union(*map(symbols, found))
