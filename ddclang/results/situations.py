"""The states of a game as its solution lists them: the market's, and a level for each player."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ddclang.errors import OptionError
from ddclang.ir import multisets
from ddclang.ir.program import Program
from ddclang.ir.variables import Domain
from ddclang.results.solution import position, require_states, select
from ddclang.text.lists import split_commas
from ddclang.typing import Ints


@dataclass(frozen=True, eq=False)
class Situations:
    """A row is a flat index over the `common` variables, the `lists` of levels, and the players.

    Rows come in groups along a last axis, one for each player of a situation, in the order shown.
    """

    common: Mapping[str, Domain]  # `t` first, if there is a horizon
    own: Mapping[str, Domain]
    players: Domain
    symmetric: bool

    @classmethod
    def of(cls, program: Program) -> Situations:
        assert program.players is not None
        common = [*filter(None, [program.clock]), *(s for s in program.states if s.market)]
        return cls(
            {variable.name: variable.domain for variable in common},
            {state.name: state.domain for state in program.states if not state.market},
            program.players.variable.domain,
            program.players.symmetric,
        )

    @property
    def levels(self) -> int:
        return math.prod(domain.size for domain in self.own.values())

    @cached_property
    def lists(self) -> Ints:
        """All players' levels, a row for each case. Symmetric players are in rising order."""
        count = self.players.size
        if self.symmetric:
            return multisets.members(self.levels, count)
        return np.arange(self.levels**count)[:, None] // self._strides % self.levels

    @property
    def _strides(self) -> Ints:
        return self.levels ** np.arange(self.players.size)[::-1]

    def rows(self, common: Ints, levels: Ints) -> Ints:
        """Return the rows of these players, in each of the `common` states."""
        if self.symmetric:
            which = multisets.rank(levels, self.levels)
            seat = np.argsort(np.argsort(levels, kind="stable"))
        else:
            which = levels @ self._strides
            seat = np.arange(self.players.size)
        situation = common[:, None] * len(self.lists) + which
        return np.reshape(situation[..., None] * self.players.size + seat, (-1, self.players.size))

    def split(self, rows: Ints) -> tuple[Ints, Ints]:
        """Return each group's common state, and its players' levels."""
        common, within = np.divmod(rows, self.lists.size)
        return common[:, 0], self.lists.ravel()[within]

    def select(self, place: Mapping[str, Any]) -> Ints:
        """Return the rows in which the named variables have these values."""
        require_states({**self.common, **self.own}, place)
        common = select(self.common, {n: x for n, x in place.items() if n in self.common})
        have = np.zeros_like(self.lists)
        wanted = np.zeros(self.players.size, dtype=np.intp)
        for name, places in unravel(self.own, self.lists).items():
            if name in place:
                size = self.own[name].size
                have = have * size + places
                wanted = wanted * size + self._listed(name, place[name])
        levels = self.lists
        if self.symmetric:  # seat the players as they were given
            order = np.argsort(have, kind="stable")[
                :, np.argsort(np.argsort(wanted, kind="stable"))
            ]
            have, levels = (np.take_along_axis(each, order, 1) for each in (have, levels))
        return self.rows(common, levels[(have == wanted).all(axis=1)])

    def _listed(self, name: str, given: Any) -> Ints:
        """Read a list over the players, or one value for them all."""
        count = self.players.size
        if isinstance(given, str):
            text = given.strip()
            listed = text.startswith("[") and text.endswith("]")
            given = split_commas(text[1:-1]) if listed else [text] * count
        elif not isinstance(given, Sequence) and not np.ndim(given):
            given = [given] * count
        if len(given) != count:
            example = ",".join([str(self.own[name].value_at(0))] * count)
            raise OptionError(
                f"`--at` gives `{name}` a list of {len(given)}, and there are {count} players: "
                f"write `{name}=[{example}]`, or one value for all"
            )
        return np.array([position(name, self.own[name], each) for each in given])

    def columns(self, rows: Ints) -> dict[str, Any]:
        """Return each variable's values in the groups: a player's own have a last axis."""
        common, levels = self.split(rows)
        places = unravel(self.common, common) | unravel(self.own, levels)
        domains = {**self.common, **self.own}
        return {name: domains[name].column(each) for name, each in places.items()}


def unravel(domains: Mapping[str, Domain], flat: Ints) -> dict[str, Ints]:
    shape = [domain.size for domain in domains.values()]
    return dict(zip(domains, np.unravel_index(flat, shape) if shape else (), strict=True))
