"""The model's parameters as components of a Pyomo model."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pyomo.core as pyo

from ddclang.ir import nodes
from ddclang.ir.nodes import Expr
from ddclang.ir.program import Parameter
from ddclang.problem.problem import Problem
from ddclang.typing import Floats, Ints


class Parameters:
    """Adds a `Var` for each parameter with a free entry, and a `Param` for each other.

    A component has its parameter's name, with `_` added while that is `taken` or is Pyomo's.
    """

    def __init__(
        self, model: Any, problem: Problem, start: Floats, free: Ints, taken: Collection[str]
    ) -> None:
        self.space = space = problem.space
        self.start = start
        self.bindings = space.bindings(start)
        self.free = free = _movable(problem, start, free)
        self.variables: dict[int, Any] = {}  # by entry
        self.symbols = frozenset(
            p.symbol
            for p in space.parameters
            if len(np.intersect1d(self.entries([p.symbol]), free))
        )
        self.components: dict[str, Any] = {}
        for parameter in space.parameters:
            name = parameter.name
            while name in taken or hasattr(model, name):
                name += "_"
                while name in space.slices:
                    name += "_"
            self.components[parameter.name] = self._add(model, name, parameter)
        for symbol, low, high in _implied_bounds(problem):
            for entry in np.intersect1d(self.entries([symbol]), free):
                variable = self.variables[entry]
                variable.lower = max(low, -np.inf if variable.lb is None else variable.lb)
                variable.upper = min(high, np.inf if variable.ub is None else variable.ub)

    def entries(self, symbols: Collection[Expr]) -> Ints:
        return self.space.entries(symbols)

    def simplexes(self) -> Iterator[Any]:
        """Yield the equation of each simplex's sum."""
        for row in self.space.simplexes:
            if np.isin(row, self.free).any():
                yield sum(self.variables[k] for k in row) == 1

    def point(self) -> Floats:
        """Return the parameter vector that the variables hold."""
        theta = self.start.copy()
        theta[self.free] = [self.variables[entry].value for entry in self.free]
        return theta

    def _add(self, model: Any, name: str, parameter: Parameter) -> Any:
        space = self.space
        entries = self.entries([parameter.symbol]).tolist()
        keys = [_key(parameter, place) for place in np.ndindex(parameter.value.shape)]
        index = [keys] if parameter.value.ndim else []
        values = dict(zip(keys, self.start[entries].tolist(), strict=True))
        kind = pyo.Var if parameter.symbol in self.symbols else pyo.Param
        component = kind(*index, initialize=values, within=pyo.Reals)
        model.add_component(name, component)
        if kind is pyo.Var:
            for key, entry in zip(keys, entries, strict=True):
                variable = self.variables[entry] = component[key]
                variable.bounds = float(space.low[entry]), float(space.high[entry])
                variable.fixed = entry not in self.free
        return component


def _key(parameter: Parameter, place: tuple[int, ...]) -> Any:
    key = [axis.value_at(k) for axis, k in zip(parameter.axes, place, strict=False)] or place
    return tuple(key) if len(key) > 1 else key[0] if key else None


def _movable(problem: Problem, start: Floats, free: Ints) -> Ints:
    """Leave out the entries that a simplex pins down: IPOPT needs room inside the bounds."""
    for row in problem.space.simplexes:
        own = np.intersect1d(row, free)
        if len(own) == 1 or start[own].sum() < 1e-12:
            free = np.setdiff1d(free, own)
    return free


def _implied_bounds(problem: Problem) -> Iterator[tuple[Expr, float, float]]:
    """Yield the range of each symbol that is a probability, a mean or a scale by itself."""
    program = problem.program
    logit = problem.structure.logit
    if logit:
        yield logit.scale, 0.0, np.inf
    moved = [move.draw for move in program.moves if move.draw]
    for draw in (*program.shock_draws, *program.noise_draws, *moved):
        for guard in draw.guards:
            joined = isinstance(guard.condition, nodes.And)
            for rule in guard.condition.args if joined else [guard.condition]:
                if isinstance(rule, nodes.Less | nodes.AtMost):
                    below, above = rule.args
                    if below.is_Number:
                        yield above, float(below), np.inf
                    elif above.is_Number:
                        yield below, -np.inf, float(above)
