"""The states that agents can reach in each period, for models whose product grid is too large.

A state's *code* is its flat index in that grid, which is never allocated. The variables that no
move changes count as 0 in it. They get axes instead, so that all types share one list of states.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddclang.ir.nodes import Expr
from ddclang.ir.variables import Variable
from ddclang.limits import raise_with
from ddclang.numerics import jets
from ddclang.numerics.jets import value_of
from ddclang.problem.branches import joint
from ddclang.problem.problem import Period, Problem, Stage
from ddclang.runtime.caching import cached_property
from ddclang.typing import Floats, Ints

Places = Mapping[Variable, Ints]  # some states, as each variable's position in each

_CELLS_AT_ONCE = 500_000


class StateCodes:
    """Turns states into a code and a *type*: the flat index of the fixed variables that matter."""

    def __init__(self, problem: Problem) -> None:
        self.variables = problem.program.states
        kept = problem.structure.kept
        shape = problem.program.shape
        self.axes = [v for v in kept if v.symbol in problem.structure.in_choice]
        self.sizes = tuple(variable.domain.size for variable in self.axes)
        self.types = math.prod(self.sizes)
        self.strides = {
            variable: math.prod(shape[axis + 1 :])
            for axis, variable in enumerate(self.variables)
            if variable not in kept
        }

    def code(self, places: Places) -> Ints:
        zero = 0 * next(iter(places.values()))
        return sum((places[v].astype(np.intp) * stride for v, stride in self.strides.items()), zero)

    def type(self, places: Places) -> Ints:
        flat = np.zeros((), dtype=np.intp)
        for variable in self.axes:
            flat = flat * variable.domain.size + places[variable]
        return flat

    def moving(self, codes: Ints) -> dict[Variable, Ints]:
        return {v: codes // stride % v.domain.size for v, stride in self.strides.items()}


@dataclass(frozen=True, eq=False)
class ReachableStates:
    """A `StateSet`: an axis for each fixed variable that matters, and then one for the `codes`."""

    coding: StateCodes
    codes: Ints

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.coding.sizes, len(self.codes))

    @cached_property
    def positions(self) -> tuple[Ints, ...]:
        axes = np.ix_(*map(np.arange, (*self.coding.sizes, 1)))
        places = dict(zip(self.coding.axes, axes, strict=False)) | self.coding.moving(self.codes)
        return tuple(places.get(v, np.zeros(1, dtype=np.intp)) for v in self.coding.variables)

    def values(self) -> dict[Expr, Floats]:
        pairs = zip(self.coding.variables, self.positions, strict=True)
        return {variable.symbol: variable.domain.values[places] for variable, places in pairs}


@dataclass(frozen=True, eq=False)
class Successors:
    """Where each cell leads, by (branch, …cell): a place in next period's codes, and its chance."""

    place: Ints
    weight: Floats


@dataclass(frozen=True, eq=False)
class Reach:
    """Each period's sorted codes, in parts of bounded size, with each part's successors."""

    coding: StateCodes
    codes: list[Ints]  # the last are those after the horizon, if there is a terminal value
    parts: list[list[tuple[ReachableStates, Successors | None]]]

    @property
    def count(self) -> int:
        """How many states are solved."""
        return self.coding.types * sum(len(codes) for codes in self.codes[: len(self.parts)])


def reach(
    problem: Problem, bindings: Mapping[Expr, Any], starts: Sequence[tuple[int, Places]]
) -> Reach:
    """Follow every feasible action from the `starts`, each of which has its period."""
    program = problem.program
    horizon = program.horizon
    assert horizon is not None
    coding = StateCodes(problem)
    step = max(1, _CELLS_AT_ONCE // problem.alternative_count // len(problem.nodes.weight))
    step = max(1, step // coding.types)

    def entering(t: int) -> list[Ints]:
        return [np.zeros(0, dtype=np.intp), *(coding.code(own) for s, own in starts if s == t)]

    found = Reach(coding, [_distinct(entering(1))], [])
    for t in range(1, horizon + 1):
        codes = found.codes[-1]
        _check_count(problem, found.count + coding.types * len(codes), t)
        parts = [ReachableStates(coding, codes[k : k + step]) for k in range(0, len(codes), step)]
        if t == horizon and not program.terminal:
            found.parts.append([(part, None) for part in parts])
            break
        later = _distinct(entering(t + 1))
        moves = []
        held = 0
        for part in parts:
            index, weight, live = _moves(Stage(Period(problem, t, part), bindings))
            held += index.size
            problem.node_budget.check(held, program.payoff.span, "listing a period's moves")
            later = _distinct([later, index[live]])
            moves.append((index, weight))
        successors = [Successors(located(later, index), weight) for index, weight in moves]
        found.parts.append(list(zip(parts, successors, strict=True)))
        found.codes.append(later)
    return found


def next_codes(stage: Stage) -> tuple[Ints, Floats]:
    """Return each cell's next codes and their probabilities, by (branch, …cell)."""
    parts = [(f.to, f.to.index, f.weight) for f in stage.plain_factors]
    nothing_kept = np.zeros((1,) * stage.period.rank, dtype=np.intp)
    return joint(parts, stage.problem.program.shape, nothing_kept)


def located(codes: Ints, wanted: Ints) -> Ints:
    """Return the places of the `wanted` among sorted `codes`. A missing one gets a neighbour's."""
    place = np.minimum(np.searchsorted(codes, wanted), max(len(codes) - 1, 0))
    return place.astype(np.int32)


def _moves(stage: Stage) -> tuple[Ints, Floats, Any]:
    """Return the next codes, their probabilities, and a mask of the codes that can be reached."""
    problem = stage.problem
    if any(factor.faults() for factor in stage.factors):
        for fault in stage.faults():
            if not fault.dead_end and (error := stage.error(fault)):
                raise error
    branches = math.prod(factor.count for factor in stage.factors)
    size = branches * math.prod(stage.period.cells)
    problem.node_budget.check(size, problem.program.payoff.span, "moving from each state")
    index, weight = next_codes(stage)
    live = (weight > 0) & stage.feasible & (value_of(stage.node_weight) > 0)
    shared = tuple(k for k, n in enumerate(index.shape) if n == 1)  # axes that codes do not use
    live = jets.pad(live, index.ndim).any(axis=shared, keepdims=True)
    if (flat := np.ravel(weight)).min() == flat.max():  # certain moves need one weight for all
        weight = np.full((1,) * index.ndim, flat[0])
    return index, weight, np.broadcast_to(live, index.shape)


def _distinct(parts: Sequence[Ints]) -> Ints:
    """Return the sorted distinct codes. They come in sorted runs, which a stable sort merges."""
    codes = np.sort(np.concatenate(parts), kind="stable")
    return np.asarray(codes[np.diff(codes, prepend=-1) != 0])


def _check_count(problem: Problem, count: int, t: int) -> None:
    program = problem.program
    if count > (limit := program.limits.max_states):
        largest = max(program.states, key=lambda state: state.domain.size)
        message = f"agents can reach {count:,} states by period {t}, past the limit of {limit:,}"
        raise largest.span.error(message, raise_with("max_states"))


def places_of(variables: Sequence[Variable], positions: Sequence[Ints]) -> Places:
    return dict(zip(variables, positions, strict=True))
