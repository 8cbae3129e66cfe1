"""Where a game's markets start: by its `initial` rules, and otherwise from the long run."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import gammaln

from ddclang.ir.reductions.view import CountedView
from ddclang.ir.variables import Variable
from ddclang.typing import Floats, Ints
from ddclang_numpy.games.played import Played
from ddclang_numpy.games.rounds import Lineup, joined, positions
from ddclang_numpy.simulation.distributions import limit, needs_initial, stated, unstarted
from ddclang_numpy.simulation.paths import by_rank

_TRIAL_MARKETS = 1000  # from each of two extreme starts
_LONGEST_TRIAL = 2000  # periods
_SAFETY = 4  # a burn-in, in multiples of the time that those starts take to look alike
_DEPENDS = "where it ends up depends on where it starts"


class Starts:
    """Masses are over the view's flat states, as a player picked at random finds them."""

    def __init__(self, played: Played) -> None:
        self.played = played
        self.game = played.game
        self.base = played.game.view.base
        self.missing = unstarted(self.base)
        self.traits = [state for state in self.base.states if state.role == "trait"]
        self.exact = self.game.tabulated or not self.missing
        if self.base.horizon:
            self._require_own_moves()

    def _require_own_moves(self) -> None:
        base = self.base
        others = [s for s in base.states if s not in (*self.missing, *self.traits)]
        others += [*base.actions, *filter(None, [base.clock]), *(v for v, _ in base.statics)]
        barred = {v.symbol for v in others} | {draw.symbol for draw in base.shock_draws}
        moves = [move for move in base.moves if move.state in self.missing]
        if tied := [move.state for move in moves if base.closure(move.symbol) & barred]:
            raise needs_initial(tied, "there is a `horizon`")

    @cached_property
    def _stated(self) -> Floats:
        """The mass that the `initial` rules give, with all other states equally likely."""
        game = self.game
        view = self.game.view
        stage = self.played.choice(1).stage
        stage = game.problem.stage(dict(stage.layers[0]), 1)
        rules = view.program.initials
        common, own = (
            stated(game.problem, stage, [move for move in rules if move.state in states]).ravel()
            for states in (view.common, view.own)
        )
        mass = common * own * own[game.seats].prod(axis=0)
        if isinstance(view, CountedView):  # a count stands for every order of the rivals
            counts = (view.lists[..., None] == np.arange(game.levels)).sum(axis=1)
            orders = np.exp(-gammaln(counts + 1).sum(axis=1))
            mass = (mass.reshape(-1, len(orders)) * orders).ravel()
        return np.asarray(mass / mass.sum())

    def _with(self, lineup: Lineup, changes: dict[Variable, int]) -> Lineup:
        market, levels = (
            joined(states, positions(states, flat) | changes, flat)
            for states, flat in zip(
                (self.game.view.common, self.game.view.own), lineup, strict=True
            )
        )
        return market, levels

    def _classes(self, kept: Collection[Variable]) -> Ints:
        """Number the flat states, alike where they agree on the `kept` variables."""
        states = np.arange(self.game.problem.size)
        market, levels, place = self.game.lineup(states)
        blank = {state: 0 for state in self.base.states if state not in kept}
        return np.asarray(self.game.locate(*self._with((market, levels), blank))[states, place])

    @cached_property
    def mass(self) -> Floats:
        """The start, if it is `exact`."""
        if not self.missing:
            return self._stated
        chain = self.played.chain()
        start = self._stated
        kinds = self._classes(self.traits)
        classes = self._classes([*self.traits, *self.missing])
        other = start * np.random.default_rng(0).exponential(size=len(start)) ** 4
        other = _rescaled(other, kinds, np.bincount(kinds, start))
        long, second = (np.bincount(classes, limit(chain, each)) for each in (start, other))
        if np.abs(long - second).sum() > 1e-6:
            raise needs_initial(self.missing, _DEPENDS)
        return _rescaled(start, classes, long)

    def sample(
        self,
        mass: Floats,
        markets: int,
        generator: np.random.Generator,
        combination: Ints | None = None,
    ) -> Lineup:
        """Draw markets. In a batch of games, each may be given its `combination` of traits."""
        uniform = generator.random(markets)
        if combination is None:
            state = by_rank(np.cumsum(mass), uniform)
        else:
            state = self._within(mass, combination, uniform)
        market, levels, _ = self.game.lineup(state)
        if self.game.view.players.symmetric:
            levels = generator.permuted(levels, axis=1)
        return market, levels

    def _within(self, mass: Floats, combination: Ints, uniform: Floats) -> Ints:
        """Draw a flat state from the part of the mass that each market's combination has."""
        assert self.base.batch is not None
        states = np.arange(len(mass))
        of_state = positions(self.game.view.common, self.game.lineup(states)[0])
        drawn = np.zeros(len(uniform), dtype=np.intp)
        for k in np.unique(combination):
            own = mass * (of_state[self.base.batch.variable] == k)
            drawn[combination == k] = by_rank(np.cumsum(own / own.sum()), uniform[combination == k])
        return drawn

    def draw(
        self, markets: int, generator: np.random.Generator, combination: Ints | None = None
    ) -> Lineup:
        if self.exact:
            return self.sample(self.mass, markets, generator, combination)
        lineup = self.sample(self._stated, markets, generator, combination)
        lineup = self.settled(lineup, generator, self.burn_in(self.missing))
        rules = [move for move in self.played.book.program.initials if move.state.role == "state"]
        for rule in rules:  # one at a time, since each may use the one before
            lineup = self.played.round(1, lineup, generator).apply([rule])
        return lineup

    def settled(self, lineup: Lineup, generator: np.random.Generator, periods: int) -> Lineup:
        for _ in range(periods):
            lineup = self.played.play(1, lineup, generator)[1]
        return lineup

    def burn_in(self, states: list[Variable], strict: bool = True) -> int:
        """Return how many periods it takes for these states to forget where they started.

        Markets start with them all at their lowest, and all at their highest. The two groups are
        compared on the share of players at each value. Unless `strict`, they need never agree.
        """
        generator = np.random.default_rng(0)
        start = self.sample(self._stated, _TRIAL_MARKETS, generator)
        ends = [
            self._with(start, {state: top * (state.domain.size - 1) for state in states})
            for top in (0, 1)
        ]
        market, levels = (np.concatenate(parts) for parts in zip(*ends, strict=True))
        lineup = market, levels
        for t in range(1, _LONGEST_TRIAL):
            now, lineup = self.played.play(1, lineup, generator)
            places = [now.places[state].reshape(self.game.count, 2, -1) for state in states]
            if t % 5 == 0 and all(map(_alike, places)):
                return _SAFETY * t
        if strict:
            raise needs_initial(states, _DEPENDS)
        return _LONGEST_TRIAL


def _alike(places: Ints) -> bool:
    """Compare two groups' distributions of positions, given as (player, group, market)."""
    shares = (places[..., None] <= np.arange(places.max())).mean(axis=0)
    gaps = shares[0] - shares[1]
    return bool((np.abs(gaps.mean(axis=0)) <= 3 * gaps.std(axis=0) / len(gaps) ** 0.5).all())


def _rescaled(mass: Floats, classes: Ints, totals: Any) -> Floats:
    """Scale the mass within each class, so that it adds up to that class's total."""
    return np.asarray(mass * (totals / np.maximum(np.bincount(classes, mass), 1e-300))[classes])
