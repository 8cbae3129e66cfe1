"""The parameters as one vector, with its bounds and simplexes."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ddclang.ir.nodes import Expr
from ddclang.ir.program import Parameter, Program
from ddclang.numerics.jets import Jet, Numbers
from ddclang.numerics.region import Region
from ddclang.typing import Bools, Floats, Ints


class ParameterSpace(Region):
    """Every entry of every parameter, in the file's order."""

    def __init__(self, program: Program) -> None:
        self.parameters = parameters = program.parameters
        self._program = program
        sizes = [p.value.size for p in parameters]
        ends = np.cumsum([0, *sizes])
        self.slices = {p.name: slice(ends[k], ends[k + 1]) for k, p in enumerate(parameters)}
        names = [name for p in parameters for name in p.entry_names()]
        start = np.concatenate([[], *(p.value.ravel() for p in parameters)])
        bounds = np.reshape([_bounds(p, program) for p in parameters], (-1, 4))
        table = np.repeat(bounds, sizes, axis=0).T  # low, high and their margins, by entry
        simplexes = [
            row
            for k, p in enumerate(parameters)
            if p.simplex
            for row in np.arange(ends[k], ends[k + 1]).reshape(-1, p.value.shape[-1])
        ]
        super().__init__(start, table[0], table[1], table[2:], simplexes, names)

    @cached_property
    def unused(self) -> Bools:
        """Mark the entries of the parameters that enter nothing."""
        return ~np.isin(np.arange(self.size), self.entries(self._program.used))

    def entries(self, symbols: Collection[Expr]) -> Ints:
        """Return the positions of the parameters whose symbols are given."""
        used = [p.symbol in symbols for p in self.parameters]
        return np.flatnonzero(np.repeat(used, [p.value.size for p in self.parameters]))

    def bindings(self, theta: Floats, free: Ints | None = None, order: int = 0) -> dict[Expr, Any]:
        """Return each parameter's value, as a jet in the entries `free` if `order` is 1 or 2."""
        bound: dict[Expr, Numbers] = {}
        for parameter in self.parameters:
            part = self.slices[parameter.name]
            shape = parameter.value.shape
            bound[parameter.symbol] = value = theta[part].reshape(shape)
            if order and free is not None and len(free):
                seed = np.arange(part.start, part.stop)[:, None] == free
                if seed.any():
                    bound[parameter.symbol] = Jet(
                        value, 1.0 * seed.reshape(*shape, -1), None, order
                    )
        return bound

    def unpack(self, vector: Floats) -> dict[str, Floats]:
        return {p.name: vector[self.slices[p.name]].reshape(p.value.shape) for p in self.parameters}

    def away(self, free: Ints, share: float) -> Floats:
        """Return a start that lies about `share` of each free entry's size from its value."""
        x = self.start
        down = np.where(x == 0, -share / 2, x * (1 - share))
        room = np.where(self.high - x > x - self.low, self.high - x, self.low - x)
        other = x + share * np.clip(room, -1 - np.abs(x), 1 + np.abs(x)) / 2
        theta = x.copy()
        theta[free] = np.where((down > self.low) & (down < self.high), down, other)[free]
        for row in self.simplexes:
            if len(own := np.intersect1d(row, free)):
                theta[own] = (1 - share) * x[own] + share * x[own].mean()
        return theta

    def scattered(self, start: Floats, free: Ints, reaches: Iterable[float]) -> Iterator[Floats]:
        """Yield points in bounds, whose `free` entries move by about `reach` times their size."""
        generator = np.random.default_rng(0)
        moved = np.isin(np.arange(self.size), free)
        for reach in reaches:
            theta: Floats = start + reach * (1 + np.abs(start)) * generator.normal(size=self.size)
            share = generator.uniform(0.05, 0.95, size=self.size)
            theta = np.where(theta < self.low, self.low + share * (start - self.low), theta)
            theta = np.where(theta > self.high, self.high - share * (self.high - start), theta)
            for row in self.simplexes:
                theta[row] = (
                    generator.dirichlet(np.ones(len(row))) if moved[row].all() else start[row]
                )
            yield np.where(moved, theta, start)


def _bounds(parameter: Parameter, program: Program) -> tuple[float, float, float, float]:
    """Return the lowest and highest values to try, and how far inside its bound each one is."""
    low = parameter.bounds.low
    high = parameter.bounds.high
    (closed_low, closed_high) = parameter.bounds.closed
    if parameter.symbol == program.discount.expr:
        low, closed_low = max(low, 0.0), closed_low or low < 0
        if high >= 1:
            high, closed_high = 1.0, bool(program.horizon) and (closed_high or high > 1)
    if program.bias and parameter.symbol == program.bias.expr:
        low, closed_low = max(low, 0.0), closed_low or low < 0
    inner_low = low
    inner_high = high
    if math.isfinite(low) and not closed_low:
        inner_low = min(low + 1e-12 + 1e-8 * abs(low), float(parameter.value.min()))
    if math.isfinite(high) and not closed_high:
        inner_high = max(high - 1e-12 - 1e-8 * abs(high), float(parameter.value.max()))
    moved = inner_low > low, inner_high < high
    return inner_low, inner_high, moved[0] and inner_low - low, moved[1] and high - inner_high
