"""A statistic's exact value over the rows of a design.

Let w_k be the weight, by first state, of the rows that come k periods after their agent's first.
With the policy's transition matrix P, the rows' mass on the states is

    μ = Σ_k w_k Pᵏ        (states,)

and with a horizon there is one such sum for each `t`. A statistic is then taken over μ.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
from scipy import sparse

from ddclang.ir.nodes import ONE, symbols
from ddclang.ir.scope import Scope
from ddclang.typing import Bools, Floats
from ddclang_numpy.dp.linear import PolicyTransition
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.estimators.smm.design import Design
from ddclang_numpy.estimators.smm.simulator import HiddenStarts
from ddclang_numpy.simulation.statistics.cells import NotExact, StatisticCells
from ddclang_numpy.simulation.statistics.exact import add_period, after, recursion
from ddclang_numpy.simulation.statistics.query import Life, Query, is_affine
from ddclang_numpy.simulation.statistics.tally import Tally


class Schedule:
    """The weight of the counted rows at each time, for each first period and first state.

    Time is `t` with a horizon, and otherwise counts an agent's periods from 1.
    """

    def __init__(self, design: Design, counted: Bools, weight: Floats, back: int = 0) -> None:
        self.shape = design.shape
        size = math.prod(design.shape)
        agent = design.rows.agent[counted]
        time = design.entered[agent] + design.rows.step[counted] - back
        origins, column = np.unique(design.entered * size + design.start, return_inverse=True)
        self.entered, self.start = np.divmod(origins, size)
        self.last = int(time.max(initial=0))
        entries = weight[counted], (time, column[agent])
        self.table = sparse.csr_array(entries, (self.last + 1, len(origins)))
        self.key = tuple(
            x.tobytes() for x in (self.table.indptr, self.table.indices, self.table.data)
        )

    def _weights(self, time: int) -> Floats:
        own = slice(*self.table.indptr[time : time + 2])
        return np.asarray(
            np.bincount(self.table.indices[own], self.table.data[own], len(self.start))
        )

    def _entering(self, weights: Floats, t: int, starts: HiddenStarts) -> Floats:
        """Return the mass of the agents who enter at `t`, by flat state."""
        entering = np.where(self.entered == t, weights, 0.0)
        own = np.bincount(self.start, entering, math.prod(self.shape))
        return np.ravel(own.reshape(self.shape) * starts[t])

    def masses(
        self, starts: HiddenStarts, chain: Callable[[int], PolicyTransition], horizon: bool
    ) -> Iterator[tuple[int, Floats]]:
        """Yield each `t` with the mass of the rows in each state. With no horizon there is one."""
        nobody = np.zeros(next(iter(starts.values())).size)
        mass = nobody
        held = np.zeros(len(self.start))
        reached = 0
        if not horizon:  # by Horner's rule
            for time in range(self.last, 0, -1):
                mass = chain(1).forward(mass) + self._entering(self._weights(time), 1, starts)
            yield 1, mass
            return
        for time in np.flatnonzero(np.diff(self.table.indptr)).tolist():
            weights = self._weights(time)
            # If those who have entered keep their relative weights, their mass carries over.
            earlier = np.where(self.entered <= reached, weights, 0.0)
            ratio = earlier.sum() / held.sum() if held.any() else 0.0
            if not np.allclose(earlier, ratio * held, rtol=1e-12, atol=0):
                ratio = 0.0  # other agents are watched now, so follow them afresh
                reached = 0
            mass = ratio * mass
            for t in range(reached + 1, time + 1):
                mass = chain(t - 1).forward(mass) if mass.any() else nobody
                mass = mass + self._entering(weights, t, starts) if t in starts else mass
            held = weights
            reached = time
            yield time, mass


class Expected:
    """`query` is of the model's variables, and `twin` is the same of the data's columns.

    Making one raises `NotExact` if the statistic's form rules that out.
    """

    def __init__(self, query: Query, twin: Query, design: Design) -> None:
        self.query = query
        rows = design.rows
        if not query.over_agents:
            depth = query.depth(*query.exprs)
            if query.lives or depth > 1 or depth != twin.depth(*twin.exprs):
                raise NotExact
            self.schedule = Schedule(design, rows.counted(twin), rows.weight, depth)
            return
        if (
            query.filters != [ONE]
            or query.lags
            or any(aggregate.kind != "mean" for aggregate in query.aggregates.values())
            or not all(symbols(c) <= query.lives.keys() for c in query.columns)
            or not all(is_affine(column, query.lives) for column in query.columns)
        ):
            raise NotExact
        # The two queries need not list their sums in one order, so all must have the same rows.
        counted, *others = (rows.complete(twin, life.term) for life in twin.lives.values())
        unbroken = counted.all() and (rows.first | rows.follows).all()
        if any((other != counted).any() for other in others) or not (
            unbroken or all(life.kind != "ever" for life in query.lives.values())
        ):
            raise NotExact
        weight = rows.weight[rows.first]
        self.schedule = Schedule(design, counted, weight[rows.agent] / weight.sum())


class Expectations:
    """The exact statistics of one solved model, which share what they can."""

    def __init__(self, solved: Solved, starts: HiddenStarts) -> None:
        self.starts = starts
        self.horizon = bool(solved.problem.program.horizon)
        self.cells = cache(lambda t: StatisticCells(solved, t))
        self.chain = cache(solved.chain)
        self._masses: dict[object, list[tuple[int, Floats]]] = {}

    def tally(self, expected: Expected) -> Tally:
        query = expected.query
        schedule = expected.schedule
        tally = Tally(expected.query)
        if query.over_agents:
            means = Scope({s: self._sum(life, schedule) for s, life in query.lives.items()})
            tally.add([np.atleast_1d(means(expr)) for expr in query.exprs], 1.0)
            return tally
        if schedule.key not in self._masses:
            self._masses[schedule.key] = list(
                schedule.masses(self.starts, self.chain, self.horizon)
            )
        for t, mass in self._masses[schedule.key]:
            if mass.any() and query.lags:
                lags, later = after(query.lags, self.cells(t), mass)
                add_period(tally, self.cells(t + self.horizon), lags, later)
            elif mass.any():
                add_period(tally, self.cells(t), {}, mass[None])
        return tally

    def _sum(self, life: Life, schedule: Schedule) -> float:
        parts = cache(lambda t: recursion(life, self.cells(t)))
        masses = schedule.masses(self.starts, lambda t: parts(t)[1], self.horizon)
        return float(sum(mass[mass > 0] @ parts(t)[0][mass > 0] for t, mass in masses))
