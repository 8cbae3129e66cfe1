"""Functions of the state for a policy: of the player's own, the market's, and its rivals'."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.games.game import Game
from ddclang_numpy.games.rounds import positions

Term = tuple[int, ...]  # the rows of `StateFeatures.table` that it multiplies
MOST_TERMS = 200
_MOST_LEVELS = 30  # own levels that each get a policy of their own
_SCALES = {0: 100, 1: 3}  # by a term's degree
_BINS = 9  # the most groups of states along one feature
_BLOCK = 20_000  # states whose terms are held at once


class StateFeatures:
    """`table` is (feature, state). A feature runs from -1 to 1, or is an indicator.

    Rivals enter by the mean, spread and extremes of each of their states, and where they have
    names, in the richer bases, one by one.
    """

    def __init__(self, game: Game) -> None:
        view = game.view
        self.size = game.problem.size
        market, levels, place = game.lineup(np.arange(self.size))
        self.level = levels[np.arange(self.size), place]
        self.player = place
        rivals = levels[np.arange(game.count) != place[:, None]].reshape(self.size, -1)
        self._rows: list[Floats] = []
        own = positions(view.own, self.level) | positions(view.common, market)
        self.main = self._add(list(own.values()))
        self.smooth = list(self.main)
        self.named = []
        for state, each in positions(view.own, rivals).items() if game.count > 1 else ():
            mean = self._add([each.mean(axis=1)])
            self.main += mean
            self.smooth += mean
            if game.count > 2 and state.domain.size > 2:
                self.smooth += self._add([each.std(axis=1), each.max(axis=1), each.min(axis=1)])
        if not view.players.symmetric:
            self.named = self._add(
                [x for each in positions(view.own, levels).values() for x in each.T]
            )
        labelled = [own[v] for v in own if v.domain.labels and v.domain.size > 2]
        self.kinds = [k for x in (place, *labelled) for k in self._indicators(x)]
        self.levels = self._indicators(self.level) if game.levels <= _MOST_LEVELS else []
        self.table = np.array(self._rows, dtype=np.float32).reshape(-1, self.size)

    def _add(self, rows: Sequence[Floats | Ints]) -> list[int]:
        first = len(self._rows)
        self._rows += [2 * (x - x.min()) / np.ptp(x) - 1 for x in rows if np.ptp(x) > 0]
        return list(range(first, len(self._rows)))

    def _indicators(self, x: Ints) -> list[int]:
        first = len(self._rows)
        self._rows += [(x == value).astype(float) for value in np.unique(x)[1:]]
        return list(range(first, len(self._rows)))

    def bases(self, seen: Ints) -> Iterator[PolicyBasis]:
        """Yield ever richer bases. The last may have a term for each state that is `seen`."""

        def powers(rows: list[int], power: int) -> list[Term]:
            return list(itertools.combinations_with_replacement(rows, power))

        def by(kinds: list[int], terms: list[Term]) -> list[Term]:
            return [(kind, *term) for kind in kinds for term in terms]

        linear = powers(self.smooth, 1)
        kinds = self.kinds + self.levels
        terms: list[Term] = [(), *by(kinds, [()]), *linear]
        yield PolicyBasis(self, terms)
        for more in (
            powers(self.smooth, 2),
            by(kinds, linear) + powers(self.named, 1),
            by(self.levels, powers(self.main, 2)) + powers(self.smooth, 3),
        ):
            if len(terms) + len(more) <= MOST_TERMS:
                terms = terms + more
                yield PolicyBasis(self, terms)
        if len(seen) <= 2 * MOST_TERMS:
            yield PolicyBasis(self, terms, seen)

    def groups(self, state: Ints) -> Bools:
        """Return sets of these states: by player, by each main feature, and by half a level."""
        found = [self.player[state] == k for k in np.unique(self.player[state])]
        for x in self.table[self.main][:, state]:
            edges = np.unique(x)
            if len(edges) > _BINS:
                edges = np.unique(np.quantile(x, np.arange(1, _BINS + 1) / _BINS, method="lower"))
            found += list(np.searchsorted(edges, x) == np.arange(len(edges))[:, None])
            for level in np.unique(self.level[state]) if self.levels else ():
                there = self.level[state] == level
                if np.ptp(x[there]) > 0:
                    high = x > x[there].mean()
                    found += [there & high, there & ~high]
        return np.array(found)


class PolicyBasis:
    """Products of features, and an indicator for each of the states `singles`."""

    def __init__(
        self, features: StateFeatures, terms: list[Term], singles: Ints | None = None
    ) -> None:
        self.features = features
        self.terms = terms
        self.singles = np.zeros(0, dtype=np.intp) if singles is None else singles

    def at(self, state: Ints) -> Floats:
        """Return the terms' values, as (term, state).

        Simple terms are scaled up, so that a ridge leaves them all that they can explain. They
        then carry the policy to states that the data never show.
        """
        table = self.features.table[:, state].astype(float)
        products = [
            table[list(term)].prod(axis=0) * _SCALES.get(len(term), 1) for term in self.terms
        ]
        return np.vstack([products, self.singles[:, None] == state])

    def everywhere(self, coefficients: Floats) -> Floats:
        """Return each row of coefficients' function in every state."""
        size = self.features.size
        blocks = np.array_split(np.arange(size), 1 + size // _BLOCK)
        return np.hstack([coefficients @ self.at(block) for block in blocks])
