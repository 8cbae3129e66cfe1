"""Statistics from simulated lives."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.ir.nodes import Expr, truth
from ddclang.options import BATCHES
from ddclang.runtime.progress import track
from ddclang.typing import Floats
from ddclang_numpy.simulation.paths import Moment, lives
from ddclang_numpy.simulation.statistics.population import Population
from ddclang_numpy.simulation.statistics.query import Life, Query
from ddclang_numpy.simulation.statistics.tally import Tally

_MOST_AGENTS, _FEWEST_AGENTS, _ROWS = 20_000, 10 * BATCHES, 10_000_000  # by default
_ROWS_BETWEEN = 2_000_000  # the same, where states lie between their points
LONG_RUN = 100  # periods of each agent, who starts from the long-run distribution
_EVER = 2000  # periods in which `ever` is watched, where lives do not end
_NEGLIGIBLE = 1e-4  # a discount below which the rest of a life counts as its latest period does
_NOTHING = 1e-10  # a discount below which the rest of a life that ends does not count
_FADE, _FADED = 0.95, 270  # weights that fall by `_FADE` a period are below 1e-6 after `_FADED`
_LONGEST = 10  # about the longest of many lives that end at random, in average lives
_MOST_PERIODS = 200_000


def _is_windowed(query: Query, population: Population) -> bool:
    """Say whether lives end at random, but are so long that parts of them are simulated."""
    long = not (population.periods or population.long_run) and (population.length or 0) > LONG_RUN
    return long and not population.solved.signed and not query.lives and not query.over_agents


def _periods_for(life: Life, population: Population) -> float:
    """Return about how many periods it takes to know one sum over a life."""
    length = population.length
    if life.kind != "lifetime" or population.periods:
        return length or _EVER
    beta = float(np.max(population.solved.choice().stage.discount))
    fading = math.log(_NOTHING if length else _NEGLIGIBLE) / math.log(beta) if beta > 0 else 1
    return min(fading, length or math.inf)


def periods_needed(query: Query, population: Population) -> float:
    """Return about how many periods of the average agent the statistic takes."""
    own = _FADED if _is_windowed(query, population) else population.length or LONG_RUN
    sums = [_periods_for(life, population) for life in query.lives.values()]
    average = periods = max([1 if query.over_agents else own, *sums])
    if not population.periods and average == population.length:
        periods *= _LONGEST
    if periods > _MOST_PERIODS:
        raise query.span.error(
            f"this statistic has to be simulated, and a life may take {periods:,.0f} "
            f"periods, past the limit of {_MOST_PERIODS:,}",
            "add a `horizon`, or take a `mean`, which seldom needs simulation",
        )
    return average


def default_agents(queries: Sequence[Query], population: Population) -> int:
    periods = max(periods_needed(query, population) for query in queries)
    rows = _ROWS
    if population.solved.signed:  # each row takes a step of the Bellman equation
        rows = _ROWS_BETWEEN
        periods += population.burn_in * any(not query.over_agents for query in queries)
    return int(np.clip(rows / periods, _FEWEST_AGENTS, _MOST_AGENTS)) // BATCHES * BATCHES


@dataclass
class Simulation:
    """Simulations with one seed and one number of agents share their random numbers."""

    population: Population
    agents: int
    seed: int
    warnings: list[Diagnostic] = field(default_factory=list)
    stream: tuple[int, ...] = ()  # tells the parts of one population apart
    share: float | None = None  # of that population, if this is such a part

    def tallies(self, queries: Sequence[Query]) -> list[Tally]:
        return self.add_to([Tally(query, BATCHES) for query in queries])

    def add_to(self, tallies: list[Tally]) -> list[Tally]:
        population = self.population
        if of_agents := [tally for tally in tallies if tally.query.over_agents]:
            self._fill(of_agents, population.start, 1)
        if windowed := [tally for tally in tallies if _is_windowed(tally.query, population)]:
            # A cohort that starts at s lives the periods μ = s + μP. Those are also the periods
            # that follow (1 - ρ)μ + ρs, if the k-th of them has the weight ρᵏ.
            start = (1 - _FADE) * population.masses[0] + _FADE * population.start
            self._fill(windowed, start, _FADED, _FADE)
        if others := [tally for tally in tallies if tally not in (*of_agents, *windowed)]:
            start = population.masses[0] if population.long_run else population.start
            self._fill(others, start, LONG_RUN if population.long_run else None)
            self.warnings += population.doubts([tally.query for tally in others])
        return tallies

    def _fill(
        self, tallies: Sequence[Tally], start: Floats, periods: int | None, fade: float = 1.0
    ) -> None:
        """Count each agent's first `periods`. Sums over lives take a run of their own before."""
        queries = [tally.query for tally in tallies]
        sums = self._sums([query for query in queries if query.lives], start)
        depths = [query.depth(*query.exprs) for query in queries]
        for tally in tallies if self.share else ():
            tally.share = (self.share or 1) * start.sum() / self.agents
        for moment in self._moments(queries, start, periods and periods + max(depths), sums):
            for tally, depth in zip(tallies, depths, strict=True):
                if depth < moment.t <= depth + (periods or math.inf):
                    row = [moment(expr) for expr in tally.query.exprs]
                    tally.add(row, fade ** (moment.t - depth - 1), moment.agents % BATCHES)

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
        population = self.population
        generator = np.random.default_rng([self.seed, 0, *self.stream])
        first, between = population.draw(start, self.agents, generator)
        before = population.first - 1  # a moment's `t` counts from the agents' own first period
        before += 0 if start is population.start else population.burn_in
        last = min(filter(None, [periods and periods + before, population.periods]), default=None)
        seed = [self.seed, 1, *self.stream]
        run = lives(
            population.solved, self.agents, last, seed, first, None, population.first, between
        )
        for plain in track(run, last, "Simulating periods"):
            if plain.t <= before:
                continue
            known = {symbol: x[plain.agents] for symbol, x in {**sums, **memory}.items()}
            moment = Moment(plain.t - before, plain.agents, plain.scope.bind(known))
            yield moment
            for symbol, expr in lags.items():
                if moment.scope.knows(expr):
                    memory[symbol][moment.agents] = moment(expr)

    def _sums(self, queries: Sequence[Query], start: Floats) -> dict[Expr, Floats]:
        """Return each agent's `lifetime`, `total` and `ever`."""
        open_ = {s: (life, query) for query in queries for s, life in query.lives.items()}
        sums = {symbol: np.zeros(self.agents) for symbol in open_}
        depths = {symbol: query.depth(life.term) for symbol, (life, query) in open_.items()}
        weight = np.ones(self.agents)
        endless = self.population.length is None
        for moment in self._moments(queries, start, None, {}) if open_ else ():
            alive = moment.agents
            beta = moment(self.population.program.discount.expr)
            for symbol, (life, query) in list(open_.items()):
                if moment.t <= depths[symbol]:
                    continue
                sums[symbol][alive] = _step(life, moment, sums[symbol][alive], weight[alive])
                if life.kind == "lifetime":
                    left = weight[alive] * beta
                    if left.max() < (_NEGLIGIBLE if endless else _NOTHING):
                        if endless:
                            sums[symbol][alive] += left / (1 - beta) * moment(life.term)
                        del open_[symbol]
                elif life.kind == "ever" and sums[symbol][alive].all():
                    del open_[symbol]
                elif endless and moment.t == _EVER:
                    self.warnings.append(
                        Diagnostic(
                            "ever-truncated",
                            f"`{query.name}`: lives do not end, so `ever` was watched for "
                            f"{_EVER:,} periods only",
                            [query.name],
                        )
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
