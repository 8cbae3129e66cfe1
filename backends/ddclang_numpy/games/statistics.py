"""A game's statistics, over player-periods: exact from one player's view, or simulated."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.ir.game import of_others, tallied
from ddclang.ir.nodes import Expr, Summary
from ddclang.ir.program import Statistic
from ddclang.ir.reductions.recorded import as_seen
from ddclang.ir.reductions.view import CountedView
from ddclang.options import BATCHES
from ddclang.results.measures import Measures, Sampling, Start
from ddclang.runtime.progress import track
from ddclang.typing import Floats
from ddclang_numpy.dp.linear import PolicyTransition, Stalled
from ddclang_numpy.games.game import Game
from ddclang_numpy.games.played import Played
from ddclang_numpy.games.rounds import Lineup, MarketPeriod
from ddclang_numpy.games.starts import Starts
from ddclang_numpy.simulation.clipping import clipping_warnings, gain_warnings
from ddclang_numpy.simulation.distortion import distortion_warnings
from ddclang_numpy.simulation.distributions import cohort, limit, unstarted
from ddclang_numpy.simulation.paths import Moment
from ddclang_numpy.simulation.statistics.cells import NotExact
from ddclang_numpy.simulation.statistics.exact import exact
from ddclang_numpy.simulation.statistics.measure import results, vet
from ddclang_numpy.simulation.statistics.population import Population, without_traces
from ddclang_numpy.simulation.statistics.query import Query
from ddclang_numpy.simulation.statistics.simulated import LONG_RUN, Simulation, default_agents
from ddclang_numpy.simulation.statistics.tally import Tally

_START_MARKETS = 4000  # that stand for the start, where it is not known exactly
_MOST_ROWS = 16_000  # simulated players, by default
_WATCHED = 1000  # periods in which all simulated players should stop, where no chain tells


class Markets(Population):
    """Periods are those of the players' slots. A life is that of a player who is there at first."""

    solved: Played

    def __init__(self, played: Played, seed: int = 0) -> None:
        self.solved = played
        self.program = played.game.view.base
        self.starts = Starts(played)
        self.periods = self.program.horizon
        self.long_run = not self.periods
        if self.starts.exact:
            self.start = self.starts.mass
        else:
            lineup = self.starts.draw(_START_MARKETS, np.random.default_rng([seed, 2]))
            states = played.game.locate(*lineup).ravel()
            self.start = np.bincount(states, minlength=played.problem.size) / len(states)

    @cached_property
    def masses(self) -> list[Floats]:
        if not self.solved.game.tabulated:
            return []
        if self.periods:
            return list(cohort(self.solved, self.start))
        chain = self.solved.chain()
        return [without_traces(chain, limit(chain, self.start))]

    @cached_property
    def length(self) -> float | None:
        if self.periods or not self.program.stop:
            return self.periods
        if not self.solved.game.tabulated:
            return self._simulated_length()
        choice = self.solved.choice()
        try:
            chain = PolicyTransition(choice.stage, choice.weights).discounted(1 - 1e-13)
            lived = float(chain.solve(self.start, transpose=True).sum())
        except Stalled:
            return None
        return lived if 0 < lived < 1e10 else None

    def _simulated_length(self) -> float | None:
        generator = np.random.default_rng(0)
        lived = 0
        lineup = self.starts.sample(self.start, BATCHES, generator)
        for now, alive in _lives(self.solved.rounds(lineup, _WATCHED, generator)):
            lived += int(alive.sum())
            if now.t == _WATCHED:
                return None
        return lived / lineup[1].size

    def lineup(self, markets: int, seed: int, settled: bool) -> Lineup:
        """Draw markets as they start, or as they are in the long run."""
        generator = np.random.default_rng([seed, 0])
        starts = self.starts
        if settled and self.masses:
            return starts.sample(self.masses[0], markets, generator)
        lineup = starts.draw(markets, generator)
        moving = [state for state in self.program.states if state.role == "state"]
        if settled and moving != unstarted(self.program):
            return starts.settled(lineup, generator, starts.burn_in(moving, strict=False))
        return lineup


def _lives(rounds: Iterator[MarketPeriod]) -> Iterator[tuple[MarketPeriod, np.ndarray]]:
    """Mark in each round the players who have been there from the first."""
    alive: np.ndarray = np.ones(1, dtype=bool)
    for now in rounds:
        alive = np.broadcast_to(alive, now.size)
        yield now, alive
        if stop := now.book.game.view.base.stop:
            alive = alive & (now(stop.expr) == 0)
        if not alive.any():
            return


@dataclass(frozen=True, eq=False)
class _Moment(Moment):
    round: MarketPeriod

    def __call__(self, expr: Expr) -> Floats:
        return self.round(expr)[self.agents]


@dataclass
class _Simulation(Simulation):
    """`agents` counts players. The markets are a multiple of the batches, so none is split."""

    population: Markets
    of_lives: bool = False

    def tallies(self, queries: Sequence[Query]) -> list[Tally]:
        tallies = [Tally(query, BATCHES) for query in queries]
        for self.of_lives in (True, False):
            if own := [tally for tally in tallies if tally.query.over_agents == self.of_lives]:
                periods = 1 if self.of_lives else self.population.periods or LONG_RUN
                self._fill(own, self.population.start, periods)
        return tallies

    def _moments(
        self,
        queries: Sequence[Query],
        start: Floats,
        periods: int | None,
        sums: Mapping[Expr, Floats],
    ) -> Iterator[Moment]:
        population = self.population
        lags = {symbol: expr for query in queries for symbol, expr in query.lags.items()}
        memory = {symbol: np.full(self.agents, np.nan) for symbol in lags}
        markets = self.agents // population.solved.game.count
        settled = not self.of_lives
        lineup = population.lineup(markets, self.seed, settled and population.long_run)
        rounds = population.solved.rounds(lineup, periods, np.random.default_rng([self.seed, 1]))
        everyone = np.ones(self.agents, dtype=bool)
        marked = _lives(rounds) if self.of_lives else ((now, everyone) for now in rounds)
        for now, alive in track(marked, periods, "Simulating periods"):
            now.values.update({**sums, **memory})
            yield _Moment(now.t, np.flatnonzero(alive), now.scope, now)
            memory = {symbol: now(expr) for symbol, expr in lags.items()}


@np.errstate(all="ignore")
def measure(
    played: Played, names: Collection[str], sampling: Sampling, start: Start | None = None
) -> Measures:
    """`sampling.agents` counts markets. The value is that of a player picked at random."""
    played.require_converged()
    population = Markets(played, sampling.seed)
    game = played.game
    base = game.view.base
    statistics = [as_seen(base, own) for own in base.statistics if own.name in names]
    queries = [Query(statistic) for statistic in statistics]
    warnings = [*clipping_gains(played), *clipping(played)]
    warnings += [warning for query in queries for warning in _vet(query, population)]
    tallies = {}
    for statistic in () if sampling.always else statistics:
        try:
            tallies[statistic.name] = _exact(statistic, population)
        except NotExact:
            continue
    markets = sampling.agents
    if left := [query for query in queries if query.name not in tallies]:
        players = min(default_agents(left, population), _MOST_ROWS)
        markets = math.ceil((markets or players / game.count) / BATCHES) * BATCHES
        simulation = _Simulation(population, markets * game.count, sampling.seed, warnings)
        tallies |= {tally.query.name: tally for tally in simulation.tallies(left)}
    found = results([tallies[query.name] for query in queries], played.bindings, warnings)
    own = Start((*game.view.base.states, game.view.players.variable), population.start)
    value = _value(played, start or own, warnings)
    if not population.starts.exact and math.isfinite(value):
        warnings.append(
            Diagnostic(
                "simulated-value",
                f"the value is a mean over {_START_MARKETS:,} simulated starting markets",
            )
        )
    return Measures(found, [query.name for query in left], markets, value, own, warnings)


def clipping(played: Played) -> list[Diagnostic]:
    """Warn of grids that cut off many moves. With no chain, every state counts the same."""
    size = played.problem.size
    periods = played.problem.program.horizon or 1
    if played.game.tabulated:
        return clipping_warnings(played, lambda: Markets(played).masses)
    return clipping_warnings(played, lambda: [np.ones(size)] * periods)


def clipping_gains(played: Played) -> list[Diagnostic]:
    """Warn of a player's best actions that gain from clipping, and of grids that distort moves."""
    gains = gain_warnings(played, None, lambda: Markets(played).start > 0, played.game.tabulated)
    return [*gains, *distortion_warnings(played.problem, played.theta)]


def _value(played: Played, start: Start, warnings: list[Diagnostic]) -> float:
    view = played.game.view
    pairs = zip(start.states, (*view.base.states, view.players.variable), strict=True)
    if start.mass.size == played.problem.size and all(a.domain == b.domain for a, b in pairs):
        return float(start.mass @ played.value())
    warnings.append(
        Diagnostic(
            "no-common-start",
            "the value is not given: the baseline starts in states that are not here",
        )
    )
    return math.nan


def _vet(query: Query, population: Markets) -> Iterator[Diagnostic]:
    if query.lives and not query.over_agents and population.program.stop:
        raise query.span.error(
            "this statistic is taken over the periods of slots, which outlast their players",
            "put `lifetime`, `total` or `ever` in what is summarized, not only in `where` or `by`",
        )
    return vet(query, population)


def _exact(statistic: Statistic, population: Markets) -> Tally:
    played = population.solved
    view = played.game.view
    written = in_view(statistic, played.game)
    if written is None:
        raise NotExact
    query = Query(written)
    player = view.players.variable
    if not (view.players.symmetric and any(e.has(player.symbol) for e in written.exprs)):
        return exact(query, population)
    tally = Tally(query)
    _ = population.masses
    for code in player.domain.values:  # symmetric players all find the same
        each = copy(population)
        each.solved = replace(played, given={player.symbol: code})
        exact(query, each, tally)
    return tally


def in_view(statistic: Statistic, game: Game) -> Statistic | None:
    """Return a statistic as one player's view of the game gives it exactly, if that does."""
    view = game.view
    if statistic not in view.base.statistics:  # the view's counts an outcome even when unseen
        return None
    if not (game.tabulated and _view_serves(game, statistic)):
        return None
    return next((each for each in view.program.statistics if each.name == statistic.name), None)


def _view_serves(game: Game, statistic: Statistic) -> bool:
    """Say whether the view has the true distribution of what a statistic takes from rivals."""
    view = game.view
    base = view.base
    if isinstance(view, CountedView):  # the rivals' actions are counted apart from their moves
        ever = [n for e in statistic.exprs for n in e.atoms(Summary) if n.kind == "ever"]
        countable = all(tallied(base, expr) is not None for expr in statistic.exprs)
        return countable and not any(tallied(base, node) for node in ever)
    nodes = any(draw.law for draw in game.problem.structure.outer_draws)
    rough = {draw.symbol for draw in base.shock_draws if draw.law}
    rough |= {action.symbol for action in base.continuous_actions if nodes}
    return not any(of_others(expr) & rough for expr in statistic.exprs)
