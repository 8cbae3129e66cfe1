"""The best savings at any cash: the upper envelope of the Euler equation's solutions.

The points (c + a, a) of a line, in the order of a, are joined in a path. It starts with a stretch
at the borrowing limit. Where a later discrete choice makes W other than concave, the path folds
back, and several stretches lie over the same cash. Each that rises is a local maximum, and the one
with the highest U(c) + B(a) + W(a) is taken, so consumption jumps just where their values cross
(Iskhakov, Jørgensen, Rust and Schjerning 2017).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddclang.ir.nodes import Expr
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.problem.calculus import JetScope
from ddclang.problem.problem import Stage
from ddclang.typing import Bools, Ints
from ddclang_numpy.dp.egm.curves import Curves, joined, taken
from ddclang_numpy.dp.egm.euler import Euler
from ddclang_numpy.dp.egm.lines import Unsuited
from ddclang_numpy.dp.transition import Lookahead

_FAR = 1e7  # times the range of wealth: where the path starts and ends


@dataclass(frozen=True, eq=False)
class Split:
    """The best split of each cell's cash."""

    stage: Stage  # with the action bound
    values: Numbers  # v, by (node, alternative, flat state)
    c: Numbers
    a: Numbers
    slope: Numbers  # W'(a)
    piece: Ints  # of the path, through all the lines


class Saved(Lookahead):
    """Next period's values on the grid, with the savings that are best for them at any state."""

    def __init__(self, values: Numbers | None, euler: Euler, later: Curves | None) -> None:
        super().__init__(values)
        self.euler = euler
        self.chosen: tuple[Ints, Any] | None = None  # the piece and the savings at the grid's cells
        worth, slope = euler.worth(later)
        c, pinned = euler.amounts.consumption(slope)
        shape = np.broadcast_shapes(
            c.shape, worth.shape, euler.a.shape, np.shape(euler.amounts.capped)
        )
        self.shape = shape[:-1]  # of the lines
        self.pieces = shape[-1] + 1  # of each

        def by_line(x: Numbers) -> Numbers:
            return jets.reshape(jets.broadcast_to(x, shape), (-1, shape[-1]))

        a = by_line(euler.a)
        self.savings = value_of(a)
        cash = a + by_line(c)
        self._worth = Curves(a, by_line(worth), by_line(slope))
        ends = by_line(pinned)
        # Whether c is at a bound all along each piece.
        self.pinned = joined(ends[:, :1] & False, ends[:, :-1] & ends[:, 1:], ends[:, -1:]).ravel()
        far = _FAR * euler.lines.range
        more = (
            far * ~by_line(euler.amounts.capped)[:, :1]
        )  # past the grid W is a line, and c is constant
        self._cash = joined(cash[:, :1] - far, cash, cash[:, -1:] + far)
        self._a = joined(a[:, :1], a, a[:, -1:] + more)

    def split(self, stage: Stage, feasible: Bools | None = None) -> Split:
        """Return the best split at any states. Which cells are `feasible` may be known already."""
        lines = self.euler.lines
        saving = lines.saving
        cash = stage.scope(saving.cash)
        line = self._line(stage)
        shape = np.broadcast_shapes(jets.shape_of(cash), line.shape)
        line = np.broadcast_to(line, shape).ravel()
        cash = jets.reshape(jets.broadcast_to(cash, shape), (-1,))
        piece = self._best_pieces(line, value_of(cash))
        a, worth, slope = self._along(piece, cash)
        a, worth, slope, cash, piece = (
            jets.reshape(x, shape) for x in (a, worth, slope, cash, piece)
        )
        c = cash - a
        action = saving.action
        x = c if action.symbol == saving.c else a
        inside = np.clip(value_of(x), *self._ends())  # where no amount is, a `require` fails
        bound = stage.bind({action.symbol: jets.where(inside == value_of(x), x, inside)})
        if feasible is not None:
            bound.feasible = feasible
        return Split(bound, bound.flat(bound.payoff + worth), c, a, slope, piece)

    def _ends(self) -> tuple[float, float]:
        domain = self.euler.lines.saving.action.domain
        low = domain.low if domain.closed[0] else domain.low + 1e-11 * (1 + abs(domain.low))
        return (low if math.isfinite(domain.low) else domain.low), domain.high

    def _line(self, stage: Stage) -> Ints:
        """Return each cell's line."""
        lines = self.euler.lines
        line: Any = np.zeros((), dtype=np.intp)
        if self.shape[0] > 1:
            for action in lines.problem.program.discrete_actions:
                line = line * action.domain.size + stage.scope(lines.place[action])
        for state, size in zip(lines.others, self.shape[1:], strict=True):
            if size > 1:
                line = line * size + stage.scope(lines.place[state])
        return np.asarray(line, dtype=np.intp)

    def _along(self, piece: Ints, cash: Numbers, plain: bool = False) -> list[Numbers]:
        """Return a, W(a) and W'(a) where these pieces of the path have this cash."""
        start = piece + piece // self.pieces
        cashes, savings = (jets.reshape(x, (-1,)) for x in (self._cash, self._a))
        m0, m1, a0, a1 = (taken(x, k) for x in (cashes, savings) for k in (start, start + 1))
        distance = (cash - m0) * ((a1 - a0) / (m1 - m0))
        found = [a0 + distance, *self._worth(piece, distance)]
        return [value_of(x) for x in found] if plain else found

    def _best_pieces(self, line: Ints, cash: Any) -> Ints:
        """Return the best of the rising pieces that lie over each cash, on its line."""
        far = _FAR / 2 * self.euler.lines.range
        cash = np.fmin(np.fmax(cash, -far), far)  # a cell with no finite cash reports it itself
        path = value_of(self._cash)
        asked = line + 1j * cash  # complex numbers sort by line, and then by cash
        order = asked.argsort(kind="stable")
        ends = asked[order].searchsorted(np.arange(len(path))[:, None] + 1j * path)
        counts = np.maximum(ends[:, 1:] - ends[:, :-1], 0).ravel()  # of the cashes under a piece
        piece = np.repeat(np.arange(len(counts)), counts)
        skipped = ends[:, :-1].ravel() - (np.cumsum(counts) - counts)
        under = order[skipped[piece] + np.arange(len(piece))]
        best = np.full(len(cash), -1)
        best[under] = piece
        if best.min(initial=0) < 0:
            raise Unsuited
        if len(piece) > len(cash):
            contested = np.bincount(under)[under] > 1
            piece, under = piece[contested], under[contested]
            ranked = np.lexsort((self._height(piece, cash[under]), under))
            last = ranked[np.append(np.diff(under[ranked]) != 0, True)]
            best[under[last]] = piece[last]
        return best

    def _height(self, piece: Ints, cash: Any) -> Any:
        """Return U(c) + B(a) + W(a) on these pieces."""
        lines = self.euler.lines
        saving = lines.saving
        a, worth, _ = self._along(piece, cash, plain=True)
        places = np.unravel_index(piece // self.pieces, self.shape)
        values: dict[Expr, Any] = {saving.c: cash - a, saving.a: a, **lines.problem.tables}
        values |= {symbol: value_of(x) for symbol, x in self.euler.given.items()}
        for symbol, x in lines.values.items():
            values[symbol] = x.ravel()[places[lines.rank - x.ndim]]
        return np.fmax(JetScope(values)(saving.utility + saving.bequest) + worth, -np.inf)
