"""One period's Euler equation, solved for consumption at each level of savings (Carroll 2006).

On each of the `lines`, for savings a on a grid from the borrowing limit up:

    W(a)  = β E V(g(a, noise))                the value of what is saved
    W'(a) = β E V_m(g(a, noise)) g_a          its slope
    U'(c) = W'(a) + B'(a)                     gives c, within its bounds

and c + a is the cash at which saving a meets the first-order condition.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.runtime.caching import cached_property
from ddclang.typing import Bools
from ddclang_numpy.dp.egm.amounts import Amounts
from ddclang_numpy.dp.egm.curves import Curves, taken
from ddclang_numpy.dp.egm.lines import Unsuited

_MOST_KEPT = 100_000  # landings of one period


@dataclass(frozen=True, eq=False)
class Landings:
    """Where savings lead: (nodes…, alternative, other states…, a)."""

    weight: Numbers  # the chance of each node, and of going on
    others: Any  # the flat position of the other states
    wealth: Numbers  # m', before any clipping
    growth: Numbers  # ∂m'/∂a
    piece: Any  # of `Curves` on the points of wealth, through all the other states' values
    distance: Numbers  # from that piece's start
    lost: Bools  # whether a move leaves its domain


class Euler:
    """One period at given parameters: all that does not depend on next period's values."""

    def __init__(self, amounts: Amounts, t: int | None) -> None:
        self.amounts = amounts
        self.lines = amounts.lines
        self.a = amounts.a
        self.given = {**amounts.given, **self.lines.clock(t)}

    @cached_property
    def landings(self) -> Landings:
        lines = self.lines
        at = lines.integral.at(self.given, {lines.saving.a: self.a})
        if next(lines.integral.faults(at), None):
            raise Unsuited
        wealth, growth, others, going = (
            jets.pad(x, at.rank)
            for x in at.scope.together(lines.target, lines.growth, lines.destination, lines.weight)
        )
        weight = at.weight * going
        lost = np.zeros((), dtype=bool)
        if not all(np.isfinite(value_of(x).sum()) for x in (wealth, growth, others, weight)):
            sound = np.isfinite(value_of(wealth + others + weight))
            lost = ~sound & (value_of(weight) != 0)
            weight, wealth, others = (jets.where(sound, x, 0) for x in (weight, wealth, others))
            growth = jets.where(np.isfinite(value_of(growth)), growth, 1e30 * sound)
        others = value_of(others).astype(np.intp)
        piece = lines.points.searchsorted(value_of(wealth), side="right")
        distance = wealth - lines.origins.take(piece)
        piece = piece + others * len(lines.origins)
        return Landings(weight, others, wealth, growth, piece, distance, lost)

    def release(self) -> None:
        """Let go of the landings if they are large. A warning may work them out again."""
        if "landings" in vars(self) and self.landings.piece.size > _MOST_KEPT:
            del self.landings

    def mean(self, x: Numbers) -> Numbers:
        """Return the expectation of an array over the landings, counting 0 after a stop."""
        product = self.landings.weight * x
        return jets.total(product, tuple(range(product.ndim - self.lines.rank)))

    def worth(self, later: Curves | None) -> tuple[Numbers, Numbers]:
        """Return W and W', given next period's values."""
        if later is None:
            return np.zeros(self.a.shape), np.zeros(self.a.shape)
        landings = self.landings
        value, slope = later(landings.piece, landings.distance)
        discount = self.amounts.scope(self.lines.problem.program.discount.expr)
        return discount * self.mean(value), discount * self.mean(slope * landings.growth)

    def doomed(self, unsolved: Bools) -> Bools:
        """Mark the lines that may lead to a fault, or to other states that are `unsolved`."""
        landings = self.landings
        bad = landings.lost
        if not (bad.any() or unsolved.any()):
            return bad
        if unsolved.any():
            bad = bad | (taken(unsolved, landings.others) & (value_of(landings.weight) != 0))
        bad = jets.pad(bad, max(bad.ndim, self.lines.rank))
        bad = bad.any(axis=tuple(range(bad.ndim - self.lines.rank)))
        if (bad.any(axis=-1) != bad.all(axis=-1)).any():
            raise Unsuited
        return np.asarray(bad[..., 0])
