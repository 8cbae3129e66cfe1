"""What may be consumed and saved, and the consumption that has a given marginal utility."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ddclang.ir.nodes import ZERO, Expr
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers, value_of
from ddclang.typing import Bools, Floats
from ddclang_numpy.dp.egm.lines import Lines, Unsuited

_INSIDE = 1e-10  # of the range of wealth: how near an amount goes to an open bound
_SPAN = np.log([1e-13, 1e6])  # of that range: the least and the most that is consumed
_PROBES = np.geomspace(1e-6, 1, 25)


class Amounts:
    """The bounds on c and a at given parameters, and the grid of savings."""

    def __init__(self, lines: Lines, bindings: Mapping[Expr, Any], t: int | None) -> None:
        self.lines = lines
        saving = lines.saving
        self.given = {**bindings, **lines.clock(t)}
        self.scope = scope = lines.scope.bind(self.given)
        self.a_low, self.a_high, _ = self._bounds(saving.a)
        self.c_low, self.c_high, c_edge = self._bounds(saving.c)
        starves = ~np.isfinite(self._utility(saving.utility, np.nan_to_num(c_edge, neginf=0.0)))
        if (unbounded := np.isinf(c_edge)).any():  # as with log(m - a), where 0 is the bound
            self.c_low = jets.where(unbounded & starves, 0.0, self.c_low)
        self._edge = np.where(unbounded, 0.0, c_edge)
        low = value_of(self.a_low + self.c_low)
        if not np.isfinite(low).all() or np.isfinite(value_of(self.a_high + self.c_high)).any():
            raise Unsuited
        cash = jets.pad(scope.bind({saving.state.symbol: lines.points})(saving.cash), lines.rank)
        if ((value_of(cash) < low) & ~starves).any():  # the value jumps where cash is just enough
            raise Unsuited
        self._require_concave()
        most = value_of(cash).argmax(axis=-1, keepdims=True)
        top = jets.take_along(cash, most, lines.rank - 1) - self.c_low
        self.capped = value_of(self.a_high) <= value_of(top)
        room = jets.where(self.capped, self.a_high, top) - self.a_low
        room = jets.where(value_of(room) > 0, room, _INSIDE * lines.range)
        self.a = jets.pad(self.a_low + room * lines.shares, lines.rank)

    def _bounds(self, amount: Expr) -> tuple[Numbers, Numbers, Any]:
        """Return the least and the most of c or a, and the least if open bounds were closed."""
        low: Numbers = np.float64(-np.inf)
        high: Numbers = np.float64(np.inf)
        edge: Any = low
        for bound in self.lines.saving.bounds:
            if bound.amount != amount:
                continue
            slope = self.scope(bound.slope)
            end = -self.scope(bound.level) / slope
            sign = np.sign(value_of(slope))
            if not np.isfinite(value_of(end)).all():
                raise Unsuited
            edge = np.where(sign > 0, np.maximum(edge, value_of(end)), edge)
            end = end + sign * (bound.strict * _INSIDE * self.lines.range)
            low = jets.where((sign > 0) & (value_of(end) > value_of(low)), end, low)
            high = jets.where((sign < 0) & (value_of(end) < value_of(high)), end, high)
        if (value_of(low) > value_of(high)).any():
            raise Unsuited
        return low, high, edge

    def _utility(self, expr: Expr, c: Any) -> Any:
        return value_of(self.scope.bind({self.lines.saving.c: c})(expr))

    def _slopes(self, c: Floats) -> list[Any]:
        """Return U' and U'', which must be negative."""
        scope = self.scope.bind({self.lines.saving.c: c})
        return [value_of(x) for x in scope.together(self.lines.marginal, self.lines.bend)]

    def _require_concave(self) -> None:
        low = value_of(self.c_low)
        c = np.minimum(low + self.lines.range * _PROBES, value_of(self.c_high))
        first, second = self._slopes(c)
        vanished = (first == 0) & (second == 0)  # as exp(-c) does
        if not (((second < 0) | vanished) & ~np.isnan(first)).all() or np.all(vanished):
            raise Unsuited
        self._typical = float(np.median(np.abs(first)))

    def consumption(self, slope: Numbers) -> tuple[Numbers, Bools]:
        """Return the c at which U'(c) = W' + B', given W', and where a bound on c binds instead.

        Newton's steps are on log U' against log(c - low), where power utility is a straight line.
        Each stays between the nearest points so far that were too low and too high.
        """
        lines = self.lines
        if lines.glow != ZERO:
            slope = slope + self.scope.bind({lines.saving.a: self.a})(lines.glow)
        plain = value_of(slope)
        if plain.min() < -1e-7 * self._typical:  # wealth is a bad
            raise Unsuited
        wanted = np.log(np.clip(plain, 1e-300, 1e300))
        low = self._edge
        least, most = _SPAN + math.log(lines.range)
        least = np.maximum(least, np.log(value_of(self.c_low) - low))
        room = np.log(value_of(self.c_high) - low)
        most = np.maximum(np.minimum(most, room), least)
        under, over = least - 1, most + 1
        y = np.minimum(math.log(0.01 * lines.range), most)
        for _ in range(100):
            above = np.exp(y)
            first, second = self._slopes(low + above)
            excess = np.log(first) - wanted  # not a number past a bliss point, which is too high
            new = np.clip(y - excess * first / (second * above), least, most)
            if (settled := np.abs(new - y) < 1e-9).all():
                y = new
                break
            under, over = np.where(excess > 0, y, under), np.where(excess > 0, over, y)
            if not (tame := settled | ((new > under) & (new < over))).all():
                new = np.where(tame, new, np.clip((under + over) / 2, least, most))
                if (np.abs(new - y) < 1e-12 + 1e-9 * settled).all():
                    break
            y = new
        else:
            raise Unsuited
        if np.isnan(wanted).any() or (second > 0).any():
            raise Unsuited
        at_top = y >= room
        pinned = (y <= least) | at_top
        c = low + np.exp(y)
        if not any(isinstance(x, Jet) for x in (slope, *self.given.values())):
            return c, pinned
        free = ~pinned & (y < most) & (second < 0)
        held = jets.where(at_top, self.c_high, self.c_low)
        held = held - value_of(held) + c
        moving = jets.where(free, c, held)
        for _ in range(2):  # each step makes one more order of derivatives exact
            gap = self.scope.bind({lines.saving.c: moving})(lines.marginal) - slope
            moving = jets.where(free, moving - (gap - value_of(gap)) / second, held)
        return moving, pinned
