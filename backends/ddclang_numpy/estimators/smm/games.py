"""The method of moments for games. Markets are the independent units, and not their players."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.errors import ModelError, NotSolved, listing
from ddclang.estimation.games import GameTask
from ddclang.estimation.likelihood.columns import ObservedColumn
from ddclang.estimation.task import Estimate
from ddclang.ir.nodes import Expr, symbols
from ddclang.ir.program import Statistic
from ddclang.ir.reductions.recorded import as_seen
from ddclang.results.measures import Sampling
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.estimators.smm.design import Spells
from ddclang_numpy.estimators.smm.simulator import PopulationValues, Simulator
from ddclang_numpy.estimators.smm.smm import match_moments
from ddclang_numpy.games import statistics as game_statistics
from ddclang_numpy.games.equilibrium import Equilibrium, solve_game
from ddclang_numpy.games.follow import follow
from ddclang_numpy.games.game import task_game
from ddclang_numpy.games.played import Played, is_smoothed
from ddclang_numpy.games.rounds import MarketPeriod
from ddclang_numpy.simulation.paths import Moment
from ddclang_numpy.simulation.statistics.query import Query

_OTHER_EQUILIBRIUM = 1e-3  # a gap between two equilibria's choice probabilities
_SLOTS = "a player's rows go on after it stops, so they give no sum over a life"


class MarketSpells(Spells):
    """An agent is a player's slot. It starts in its market's first period that shows all states."""

    def __init__(self, task: GameTask) -> None:
        panel = task.panel
        game = task_game(task)
        self._state = np.zeros(len(panel), dtype=np.intp)
        self._state[panel.lineups] = task.state
        self._shape: tuple[int, ...] = game.problem.program.shape
        if panel.weights is not None:  # a weight is the whole market's
            panel = replace(panel, weights=panel.weights[panel.lineups[panel.market_period, 0]])
        super().__init__(task.problem.program, panel)
        player = game.view.players.variable
        self.columns[player.symbol] = ObservedColumn(panel.agent % game.count, player.domain)

    def _shows_state(self) -> Bools:
        return self._state >= 0

    def _starts(self) -> tuple[Ints, tuple[int, ...]]:
        return self._state[self.entries[self.firsts]], self._shape

    def _repeats(self) -> Floats:
        weights = np.zeros(self.cluster.max() + 1)
        weights[self.cluster] = self.weight[self.firsts]
        constant = (self.weight == weights[self.cluster[self.agent]]).all()
        return weights if constant else np.ones(len(weights))

    def _stopped(self) -> Bools:
        return np.zeros(len(self.firsts), dtype=bool)


@dataclass(frozen=True, eq=False)
class _PlayersMoment(Moment):
    period: MarketPeriod
    rows: Ints  # each agent's row in the period's arrays

    def __call__(self, expr: Expr) -> Floats:
        return self.period(expr)[self.rows]


class GameSimulator(Simulator):
    """m(θ) is that of one branch of equilibria, which is followed continuously as θ moves."""

    task: GameTask
    unit = "market"
    notes = ("The equilibrium was followed from the one that the solver finds at the start.",)

    def __init__(self, task: GameTask) -> None:
        super().__init__(task)
        self.game = task_game(task)
        self.agents_per_unit = self.game.count
        self._anchor: Equilibrium | None = None

    @property
    def rough(self) -> bool:
        """A search for a continuous action, or along a shock, leaves an equilibrium inexact."""
        searched = self.program.continuous_actions or self.game.problem.structure.shocks.swept
        return bool(searched) or not is_smoothed(self.game)

    def solve(self, theta: Floats) -> Played:
        """Where the branch ends before it reaches θ, the model has no value there."""
        anchor = self._anchor
        if anchor is None:
            equilibrium = solve_game(self.game, theta.copy())
        elif np.array_equal(theta, anchor.theta):
            equilibrium = anchor
        else:
            step = theta - anchor.theta
            followed = follow(anchor, lambda share: self.program_at(theta - (1 - share) * step))
            if followed.lost:
                error = self.game.view.players.variable.span.error(
                    "the equilibrium cannot be followed to these values",
                    "start elsewhere with `--set`, or try `--starts`",
                )
                raise NotSolved(error.diagnostics)
            equilibrium = followed.equilibrium
        played = Played.of(equilibrium)
        played.require_converged()
        return played

    def follow_from(self, solved: Solved) -> None:
        self._anchor = _played(solved).inner

    def warnings(self, solved: Solved) -> Sequence[Diagnostic]:
        played = _played(solved)
        warnings = list(game_statistics.clipping(played))
        if not self._solver_finds(played.inner):
            message = (
                "the fit is in another equilibrium than the one that the solver first finds at the "
                "estimates. To see them all, use `ddc solve --starts 20`"
            )
            warnings.append(Diagnostic("other-equilibrium", message))
        return warnings

    def _solver_finds(self, equilibrium: Equilibrium) -> bool:
        try:
            first = solve_game(self.game, equilibrium.theta)
        except ModelError:
            return False
        return all(
            np.abs(own.choice.probability - other.choice.probability).max() < _OTHER_EQUILIBRIUM
            for own, other in zip(equilibrium.periods, first.periods, strict=True)
        )

    def spells(self) -> Spells:
        return MarketSpells(self.task)

    def unshown(self, statistic: Statistic) -> str | None:
        used = frozenset().union(*map(symbols, statistic.exprs))
        statics = [variable.name for variable, _ in self.program.statics if variable.symbol in used]
        if statics:
            return f"the data do not show {listing(statics)}"
        if self.program.stop and Query(statistic).lives:
            return _SLOTS
        return super().unshown(statistic)

    def on_states(self, statistic: Statistic, modelled: Statistic) -> Statistic | None:
        players = self.game.view.players
        if players.symmetric and any(e.has(players.variable.symbol) for e in statistic.exprs):
            return None  # the view's states do not say which player it is
        return game_statistics.in_view(as_seen(self.program, statistic), self.game)

    def periods(
        self, solved: Solved, start: Ints, market: Ints, first: int, last: int, seed: Any
    ) -> Iterator[Moment]:
        """Each market's agents are its players, in order."""
        seated = np.argsort(market, kind="stable").reshape(-1, self.game.count)  # (market, player)
        common, levels, place = self.game.lineup(start)
        own_level = levels[np.arange(len(start)), place]
        lineup = common[seated[:, 0]], own_level[seated]
        agents = np.arange(len(start))
        rows = np.argsort(seated.T.ravel())
        generator = np.random.default_rng(seed)
        for t in range(first, last + 1):
            period, lineup = _played(solved).play(t, lineup, generator)
            period.check_outcomes()
            yield _PlayersMoment(t, agents, period.scope, period, rows)

    @property
    def endless(self) -> bool:
        return not self.program.horizon

    def why_no_sample(self, queries: Sequence[Query]) -> str | None:
        return _SLOTS if self.program.stop and any(query.lives for query in queries) else None

    def population_values(
        self, solved: Solved, statistics: Sequence[Statistic], sampling: Sampling
    ) -> PopulationValues:
        names = [statistic.name for statistic in statistics]
        found = game_statistics.measure(_played(solved), names, sampling)
        return PopulationValues(found.statistics, found.simulated, found.agents)

    def life_length(self, solved: Solved) -> float | None:
        return self.program.horizon

    def sample(self, solved: Solved, units: int, periods: int | None) -> Iterator[Moment]:
        seed = self.task.options.seed
        lineup = game_statistics.Markets(_played(solved), seed).lineup(units, seed, self.endless)
        start = self.game.locate(*lineup).ravel()
        market = np.repeat(np.arange(units), self.game.count)
        last = periods or self.program.horizon or 1
        return self.periods(solved, start, market, 1, last, [seed, 5])


def _played(solved: Solved) -> Played:
    assert isinstance(solved, Played)
    return solved


def estimate(task: GameTask) -> Estimate:
    return match_moments(task, GameSimulator(task))
