"""The values of one symbol at which an expression jumps or bends.

Integrals are split there, and searches look there. A point too many does no harm.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ddclang.ir import nodes
from ddclang.ir.inverse import two_sided, undo
from ddclang.ir.nodes import Expr, derivative, symbols
from ddclang.ir.scope import Scope
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, in_front, value_of
from ddclang.problem.sizes import Shape, array_symbols, joint_size, shapes_in
from ddclang.typing import Floats

_LEVEL = nodes.fresh_symbol()
_SOLVING = 8  # arrays that it takes to solve for the points
_MOST_STEPS = 2000  # of one `floor`; further ones, far in the tails, are left to the quadrature


class Switches:
    """Collects the points, as arrays with one more axis in front of the scope's `rank`.

    `probes` are increasing values that span the symbol's range. Where an equation cannot be
    solved in symbols, its first and last roots are found between them. A switch that depends on
    another symbol with no value yet is passed over. `afford` is told beforehand how many numbers
    the points will take, and may refuse.
    """

    def __init__(
        self, symbol: Expr, scope: Scope, rank: int, probes: Floats, afford: Callable[[int], None]
    ) -> None:
        self._afford = afford
        self.symbol = symbol
        self.scope = scope
        self.rank = rank
        self.probes = in_front(probes, rank)
        self._knows = scope.bind({symbol: probes}).knows
        self.points: list[Numbers] = []
        self._seen: set[Expr] = set()

    def visit(self, expr: Expr, kinks: bool = True) -> None:
        """Collect the jumps in `expr`, and its bends too if `kinks`."""
        if self.symbol not in symbols(expr) or expr in self._seen:
            return
        self._seen.add(expr)
        if self._knows(expr):
            self._own(expr, kinks)
        if not isinstance(expr, nodes.ArgMax):
            for arg in expr.args:
                self.visit(arg, kinks)

    def _own(self, expr: Expr, kinks: bool) -> None:
        compared = isinstance(expr, nodes.Less | nodes.AtMost | nodes.Equal)
        if compared or (kinks and isinstance(expr, nodes.Max | nodes.Min)):
            a, b = sorted(expr.args, key=lambda arg: self.symbol not in symbols(arg))
            if self.symbol in symbols(b):
                a = a - b
                b = nodes.ZERO
            self.cross(a, jets.pad(self.scope(b), self.rank + 1))
        elif isinstance(expr, nodes.Not):
            self.cross(expr.args[0], np.zeros((1,) * (self.rank + 1)))
        elif isinstance(expr, nodes.Floor):
            self._steps(expr, None)
        elif isinstance(expr, nodes.Position) or (kinks and isinstance(expr, nodes.Cell)):
            self.cross(expr.args[1], in_front(expr.args[0].item.values, self.rank))
        elif isinstance(expr, nodes.Fraction) and self.symbol not in symbols(expr.args[1]):
            ends = [jets.pad(self.scope(end), self.rank + 1) for end in expr.args[1:]]
            self.cross(expr.args[0], jets.concatenate(ends))

    def cross(self, expr: Expr, levels: Numbers) -> None:
        """Collect the points at which `expr` passes each of `levels`."""
        if self.symbol not in symbols(expr) or isinstance(expr, nodes.Condition):
            return
        self._make_room(expr, jets.shape_of(levels))
        if expr == self.symbol:
            self.points.append(levels)
        elif isinstance(expr, nodes.Floor):
            self._seen.add(expr)
            self._steps(expr, value_of(levels))
            self.visit(expr.args[0])
        elif isinstance(expr, nodes.Max | nodes.Min | nodes.Pick):
            for option in expr.args[isinstance(expr, nodes.Pick) :]:
                self.cross(option, levels)
        elif two_sided(expr, self.symbol):
            root = nodes.Power(nodes.Max(_LEVEL, -_LEVEL), 1 / expr.args[1])
            size = self.scope.bind({_LEVEL: levels})(root)
            self.cross(expr.args[0], jets.concatenate([size, -size]))
        elif step := undo(expr, _LEVEL, self.symbol):
            inner = self.scope.bind({_LEVEL: levels})(step[1])
            self.cross(step[0], jets.pad(inner, self.rank + 1))
        elif not is_step(expr, self.symbol):
            self._search(expr, levels)

    def _make_room(self, expr: Expr, levels: Shape) -> None:
        shapes = shapes_in(self.scope, array_symbols(expr) - {self.symbol})
        self._afford(_SOLVING * joint_size([levels, *shapes.values()]))

    def _at(self, expr: Expr, points: Any) -> Any:
        known = {each: value_of(self.scope(each)) for each in symbols(expr) - {self.symbol}}
        return jets.pad(Scope({**known, self.symbol: points})(expr), self.rank + 1)

    def _steps(self, floor: Expr, levels: Any) -> None:
        """Collect the steps of a `floor`: those among `levels`, or else all that are in reach."""
        inner = floor.args[0]
        reach = self._at(inner, self.probes) if levels is None else levels
        reach = np.where(np.isfinite(reach), reach, np.nan)
        low = np.floor(np.fmin.reduce(reach, axis=0, keepdims=True) + 1e-9)
        high = np.floor(np.fmax.reduce(reach, axis=0, keepdims=True) + 1e-9) + 1
        widest = np.fmax.reduce((high - low).ravel(), initial=0)
        if widest > max(_MOST_STEPS, 4 * len(reach)):
            middle = np.floor(self._at(inner, self.probes[len(self.probes) // 2]))
            low = np.fmax(low, middle - _MOST_STEPS // 2)
            widest = _MOST_STEPS
        steps = in_front(np.arange(math.ceil(widest) + 1.0), self.rank)
        self._make_room(inner, (len(steps), *low.shape[1:]))
        self.cross(inner, low + steps)

    def _search(self, expr: Expr, levels: Numbers) -> None:
        target = value_of(levels)
        probes = self.probes.ravel()
        above = np.stack([self._at(expr, probe) > target for probe in probes])
        changes = above[1:] != above[:-1]
        found = changes.any(axis=0)
        brackets = [changes.argmax(axis=0)]
        if (changes.sum(axis=0) > 1).any():
            brackets.append(len(changes) - 1 - changes[::-1].argmax(axis=0))
        for first in brackets:
            low = probes[first]
            high = probes[first + 1]
            side = np.take_along_axis(above, first[None], 0)[0]
            for _ in range(52):
                middle = (low + high) / 2
                same = (self._at(expr, middle) > target) == side
                low = np.where(same, middle, low)
                high = np.where(same, high, middle)
            slope = self._at(derivative(expr, self.symbol), high)
            miss = (self._at(expr, high) - target) / slope
            root = point = np.where(found, high, np.nan)
            for _ in range(2):  # Newton steps give the root its derivatives
                gap = self.scope.bind({self.symbol: root})(expr) - levels
                root = jets.where(np.abs(miss) < 1e-9, root - gap / slope, point)
            self.points.append(root)


def is_step(expr: Expr, symbol: Expr) -> bool:
    """Say whether `expr` is constant in `symbol` between its switches."""
    return bool(derivative(expr, symbol) == 0)
