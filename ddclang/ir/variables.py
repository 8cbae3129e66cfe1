"""A model's variables and the values that they can take."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ddclang.errors import Span
from ddclang.typing import Floats, Ints

Role = Literal[
    "state", "trait", "shock", "action", "static", "noise", "observe", "time", "attribute"
]

ROUNDING = 1e-9  # a value this close to a point, relative to its size, is that point


@dataclass(frozen=True)
class Domain:
    """A set of values. `interval` and `counts` (0, 1, 2… without end) are the infinite kinds.

    A label's value is a code that is the same in every domain of the model. A grid that is
    `continuous` stands for every number, and `precision` is how far a recorded one may be off.
    """

    kind: Literal["range", "set", "labels", "grid", "loggrid", "interval", "counts"]
    low: float = -math.inf
    high: float = math.inf
    size: int = 0
    listed: tuple[float, ...] = ()
    labels: tuple[str, ...] = ()
    closed: tuple[bool, bool] = (True, True)
    continuous: bool = False
    precision: float = 0.0

    @property
    def finite(self) -> bool:
        return self.size > 0

    @property
    def is_grid(self) -> bool:
        return self.kind in ("grid", "loggrid")

    @cached_property
    def values(self) -> Floats:
        """The points in order. They are built on first use, so a huge domain can be refused."""
        if self.kind == "loggrid":
            steps = np.linspace(0, math.log1p(self.high - self.low), self.size)
            return np.append(self.low + np.expm1(steps[:-1]), self.high)
        if self.kind == "grid":
            # Weighing the ends puts 0 and other round points exactly where they belong.
            steps = np.arange(self.size, dtype=float)
            inner = (self.low * steps[::-1] + self.high * steps)[1:-1] / (self.size - 1)
            return np.concatenate([[self.low], inner, [self.high]])
        if self.kind == "range":
            return self.low + np.arange(self.size, dtype=float)
        return np.array(self.listed, dtype=float)

    def nearest(self, numbers: Any) -> Ints:
        """Return the position of the point nearest to each number."""
        if self.kind == "range":
            offset = np.fmin(np.fmax(np.asarray(numbers) - self.low, 0), self.size - 1)
            return np.asarray(np.rint(offset), dtype=np.intp)
        order = np.argsort(self.values)
        points = self.values[order]
        return np.asarray(order[np.searchsorted((points[1:] + points[:-1]) / 2, numbers)])

    def locate(self, numbers: Any) -> Ints:
        """Return each number's position, or -1 where no point stands for it."""
        position = self.nearest(numbers)
        if self.continuous:
            return np.where(np.isfinite(numbers), position, -1)
        point = self.values[position]
        return np.where(np.abs(numbers - point) <= ROUNDING * (1 + np.abs(point)), position, -1)

    def value_at(self, position: int) -> str | int | float:
        """Return a point as a user writes it: a label, a whole number or a decimal."""
        if self.labels:
            return self.labels[position]
        value = float(f"{self.values[position]:.15g}")
        return int(value) if value.is_integer() and not self.is_grid else value

    def column(self, positions: Ints) -> NDArray[Any]:
        """Return points as a data frame holds them."""
        return np.asarray(np.array([self.value_at(k) for k in range(self.size)])[positions])

    def __str__(self) -> str:
        if self.kind == "range":
            return f"{int(self.low)}..{int(self.high)}"
        if self.is_grid:
            return f"{self.kind}({self.low:g}, {self.high:g}, {self.size})"
        if self.kind == "counts":
            return "{0, 1, 2, …}"
        if self.kind == "interval":
            left = "[" if self.closed[0] and math.isfinite(self.low) else "("
            right = "]" if self.closed[1] and math.isfinite(self.high) else ")"
            return f"{left}{self.low:g}, {self.high:g}{right}"
        shown = [str(self.value_at(k)) for k in range(min(self.size, 12))]
        return "{" + ", ".join(shown + (["…"] if self.size > 12 else [])) + "}"


REALS = Domain("interval")


def unravel(flat: Ints, shape: Sequence[int]) -> list[Ints]:
    """Return the positions in flat indices. NumPy 2.4's own is wrong on tall arrays of width 1."""
    return [flat // math.prod(shape[k + 1 :]) % size for k, size in enumerate(shape)]


def integers(low: int, high: int) -> Domain:
    return Domain("range", low, high, high - low + 1)


@dataclass(frozen=True, eq=False)
class Variable:
    """A state, trait, shock, action, noise or outcome. `symbol` stands for it in expressions."""

    name: str
    role: Role
    domain: Domain
    span: Span
    symbol: Any = None
    hidden: bool = False
    market: bool = False  # common to the agents of one market
