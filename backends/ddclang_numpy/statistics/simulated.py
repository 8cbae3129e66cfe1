"""Statistics from simulated lives."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ddclang.ir.nodes import Expr, truth
from ddclang.ir.variables import Floats
from ddclang.progress import track
from ddclang.results.measures import BATCHES
from ddclang_numpy.simulate import Moment, lives
from ddclang_numpy.statistics.population import Population
from ddclang_numpy.statistics.query import Life, Query
from ddclang_numpy.statistics.tally import Tally

_MOST_AGENTS, _FEWEST_AGENTS, _ROWS = 20_000, 10 * BATCHES, 10_000_000  # by default
_LONG_RUN = 100  # periods of each agent, who starts from the long-run distribution
_EVER = 2000  # periods in which `ever` is watched, where lives do not end
_NEGLIGIBLE = 1e-4  # a discount below which the rest of a life counts as its latest period does
_MOST_PERIODS = 200_000


def periods_needed(query: Query, population: Population) -> float:
    """Return about how many periods of each agent the statistic takes."""
    periods = population.length or _LONG_RUN
    for life in query.lives.values() if population.length is None else ():
        beta = float(np.max(population.solved.choice().stage.discount))
        discounted = math.log(_NEGLIGIBLE) / math.log(beta) if beta > 0 else 1
        periods = max(periods, _EVER if life.kind == "ever" else discounted)
    if periods > _MOST_PERIODS:
        raise query.span.error(
            f"this statistic has to be simulated, and each life would take {periods:,.0f} "
            f"periods, past the limit of {_MOST_PERIODS:,}",
            "add a `horizon`, or take a `mean`, which seldom needs simulation",
        )
    return periods


def default_agents(queries: Sequence[Query], population: Population) -> int:
    periods = max(periods_needed(query, population) for query in queries)
    return int(np.clip(_ROWS / periods, _FEWEST_AGENTS, _MOST_AGENTS)) // BATCHES * BATCHES


@dataclass
class Simulation:
    """Simulations with one seed and one number of agents share their random numbers."""

    population: Population
    agents: int
    seed: int
    warnings: list[str] = field(default_factory=list)

    def tallies(self, queries: Sequence[Query]) -> list[Tally]:
        tallies = [Tally(query, BATCHES) for query in queries]
        if of_agents := [tally for tally in tallies if tally.query.over_agents]:
            self._fill(of_agents, self.population.start, 1)
        if of_periods := [tally for tally in tallies if not tally.query.over_agents]:
            long_run = self.population.long_run
            start = self.population.masses[0] if long_run else self.population.start
            self._fill(of_periods, start, _LONG_RUN if long_run else None)
        return tallies

    def _fill(self, tallies: Sequence[Tally], start: Floats, periods: int | None) -> None:
        """Count each agent's first `periods`. Sums over lives take a run of their own before."""
        queries = [tally.query for tally in tallies]
        sums = self._sums([query for query in queries if query.lives], start)
        depths = [query.depth(*query.exprs) for query in queries]
        for moment in self._moments(queries, start, periods and periods + max(depths), sums):
            for tally, depth in zip(tallies, depths, strict=True):
                if depth < moment.t <= depth + (periods or math.inf):
                    row = [moment(expr) for expr in tally.query.exprs]
                    tally.add(row, 1.0, moment.agents % BATCHES)

    def _moments(
        self,
        queries: Sequence[Query],
        start: Floats,
        periods: int | None,
        sums: Mapping[Expr, Floats],
    ) -> Iterator[Moment]:
        """Yield the periods, in which each `prev` and each of the `sums` has its value."""
        lags = {symbol: expr for query in queries for symbol, expr in query.lags.items()}
        memory = {symbol: np.full(self.agents, np.nan) for symbol in lags}
        below, ranks = np.cumsum(start), np.random.default_rng([self.seed, 0]).random(self.agents)
        first = np.searchsorted(below[:-1], ranks * below[-1], side="right")
        last = min(filter(None, [periods, self.population.periods]), default=None)
        run = lives(self.population.solved, self.agents, last, [self.seed, 1], first)
        for plain in track(run, last, "Simulating periods"):
            known = {symbol: x[plain.agents] for symbol, x in {**sums, **memory}.items()}
            moment = Moment(plain.t, plain.agents, plain.scope.bind(known))
            yield moment
            for symbol, expr in lags.items():
                if moment.scope.knows(expr):
                    memory[symbol][moment.agents] = moment(expr)

    def _sums(self, queries: Sequence[Query], start: Floats) -> dict[Expr, Floats]:
        """Return each agent's `lifetime`, `total` and `ever`."""
        open_ = {s: (life, query) for query in queries for s, life in query.lives.items()}
        sums = {symbol: np.zeros(self.agents) for symbol in open_}
        depths = {symbol: query.depth(life.term) for symbol, (life, query) in open_.items()}
        weight, endless = np.ones(self.agents), self.population.length is None
        for moment in self._moments(queries, start, None, {}) if open_ else ():
            alive, beta = moment.agents, moment(self.population.program.discount.expr)
            for symbol, (life, query) in list(open_.items()):
                if moment.t <= depths[symbol]:
                    continue
                sums[symbol][alive] = _step(life, moment, sums[symbol][alive], weight[alive])
                if endless and life.kind == "lifetime":
                    if (weight[alive] * beta).max() < _NEGLIGIBLE:
                        sums[symbol][alive] += weight[alive] * beta / (1 - beta) * moment(life.term)
                        del open_[symbol]
                elif endless and (sums[symbol][alive].all() or moment.t == _EVER):
                    if not sums[symbol][alive].all():
                        self.warnings.append(
                            f"`{query.name}`: lives do not end, so `ever` was watched for "
                            f"{_EVER:,} periods only"
                        )
                    del open_[symbol]
            weight[alive] *= beta
            if not open_:
                break
        return sums


def _step(life: Life, moment: Moment, so_far: Floats, discount: Floats) -> Floats:
    if life.kind == "ever":
        return np.asarray(np.maximum(so_far, moment(truth(life.term))))
    return so_far + moment(life.term) * (discount if life.kind == "lifetime" else 1.0)
