"""Where in each market and period the Euler equations are written: the agents' own states.

Those are the grid of the states that are not the market's. Own traits in a batch add an axis of
*kinds*, a few of their combinations that stand for the rest, since the equations hold at any.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddclang.data.panel import Panel
from ddclang.estimation.as_observed import as_observed
from ddclang.estimation.likelihood.cells import count_cells
from ddclang.estimation.task import Task
from ddclang.ir.nodes import Expr
from ddclang.ir.program import COMBINATION, Program
from ddclang.ir.reductions.continuous import off_grid
from ddclang.ir.reductions.traits import batched
from ddclang.ir.variables import Variable
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.ccp.data import unlisted_traits
from ddclang_numpy.estimators.ccp.support import values_text

_FEWEST_KINDS = 20  # besides two for each free entry


def with_own_traits(task: Task) -> tuple[Program, Panel]:
    """Return the program with its batch arranged for the equations, and the panel for that.

    If the data let each own state have its frequencies, listed traits leave the batch again.
    """
    program = task.problem.program
    if not program.batch:
        return program, task.panel
    written = task.model.program
    unlisted = unlisted_traits(program)
    on_points = all(each.market for each in (*unlisted, *program.continuous))
    if on_points and math.prod(written.shape) * (written.horizon or 1) <= written.limits.max_states:
        names = {trait.name for trait in unlisted}
        traits = [trait for trait in written.observed_traits if trait.name in names]
        arranged, panel = as_observed(written, task.panel, traits)
        return replace(arranged, tables=program.tables), panel
    if not (_traits(program, of_market=False) and _traits(program, of_market=True)):
        return program, task.panel
    continuous = [each for each in (*program.states, *unlisted) if each.domain.continuous]
    arranged = off_grid(written, {each.name: each.domain.precision for each in continuous})
    values = _in_every_market(program, len(task.free))
    arranged = batched(arranged, {t: values[t.name] for t in arranged.observed_traits})
    return replace(arranged, tables=program.tables), task.panel


def _in_every_market(program: Program, free: int) -> dict[str, Floats]:
    """Return each trait by combination: the batch's, and then each kind in each sort of market."""
    assert program.batch is not None
    kinds = _distances(_traits(program, of_market=False), free).argmin(axis=0)
    market, kind = np.meshgrid(_markets(program)[0], kinds)
    return {
        trait.name: np.append(values, values[market if trait.market else kind])
        for trait, values in program.batch.values.items()
    }


def _traits(program: Program, of_market: bool) -> dict[Variable, Floats]:
    values = program.batch.values if program.batch else {}
    return {trait: x for trait, x in values.items() if trait.market == of_market}


def _markets(program: Program) -> tuple[Ints, Ints]:
    """Sort combinations by the market's traits. Return one of each sort, and the sort of each."""
    assert program.batch is not None
    every = np.ones(program.batch.variable.domain.size, dtype=bool)
    sorts = count_cells(list(_traits(program, of_market=True).values()), every, None)
    return sorts.example, sorts.of_row


def _distances(traits: Mapping[Variable, Floats], free: int) -> Floats:
    """Return the distances by (combination, kind), where the kinds are evenly spaced among them."""
    from scipy.spatial.distance import cdist

    values = np.transpose(list(traits.values()))
    distinct = np.unique(values, axis=0)
    count = min(_FEWEST_KINDS + 2 * free, len(distinct))
    kinds = distinct[((np.arange(count) + 0.5) * len(distinct) / count).astype(np.intp)]
    spread = np.where(np.ptp(distinct, axis=0) > 0, distinct.std(axis=0), 1.0)
    return np.asarray(cdist(values / spread, kinds / spread))


@dataclass(frozen=True, eq=False)
class DatedStates:
    """A `StateSet` by (date, *own states), so that a move is worked out only along what it uses."""

    variables: Sequence[Variable]
    positions: tuple[Ints, ...]
    shape: tuple[int, ...]

    def values(self) -> dict[Expr, Floats]:
        pairs = zip(self.variables, self.positions, strict=True)
        return {variable.symbol: variable.domain.values[places] for variable, places in pairs}


class OwnStates:
    """`example` has a row of the panel for each date."""

    def __init__(self, task: Task, example: Ints) -> None:
        program = task.problem.program
        self.program = program
        self.variables = [state for state in program.states if not state.market]
        batch = program.batch
        self.traits = _traits(program, of_market=False)
        self._places = {state: np.arange(state.domain.size) for state in self.variables}
        sizes = {state: state.domain.size for state in self.variables}
        if batch and self.traits:
            self._distances = _distances(self.traits, len(task.free))
            self._places[batch.variable] = self._distances.argmin(axis=1)
            sizes[batch.variable] = self._distances.shape[1]
        self.shape = tuple(sizes.values())
        self.size = math.prod(self.shape)
        self._of_date = task.panel.codes[COMBINATION][example] if self.traits else example

    @property
    def unlisted(self) -> list[Variable]:
        """The variables that few agents share a value of, so that no frequencies can be counted."""
        return [*(state for state in self.variables if state.domain.continuous), *self.traits]

    def of_state(self, flat: Ints) -> Ints:
        """Return the own part of some of the model's states."""
        own = np.zeros_like(flat)
        for state, size in zip(self.variables, self.shape, strict=True):
            axis = self.program.states.index(state)
            position = flat // math.prod(self.program.shape[axis + 1 :]) % state.domain.size
            own = own * size + self._places[state][position]
        return own

    def positions(self) -> dict[Variable, Ints]:
        """Return each variable's position in its domain, to broadcast to (date, *`shape`)."""
        date, *places = np.ix_(np.arange(len(self._of_date)), *map(np.arange, self.shape))
        positions = dict(zip(self.variables, places, strict=True))
        if self.program.batch and self.traits:
            combination = self.program.batch.variable
            positions[combination] = self._combinations()[date, positions[combination]]
        return positions

    def _combinations(self) -> Ints:
        """Return the combination for each (date, kind), with the traits of the date's market."""
        market = _markets(self.program)[1]
        members = [np.flatnonzero(market == k) for k in range(market.max() + 1)]
        nearest = np.array([own[self._distances[own].argmin(axis=0)] for own in members])
        return np.asarray(nearest[market[self._of_date]])

    def pooled(self, counts: Floats) -> Floats:
        """Return counts by (…, own state), each summed over all values of the `unlisted`."""
        table = counts.reshape(*counts.shape[:-1], *self.shape)
        axes = [k - len(self.shape) for k, v in enumerate(self.variables) if self._is_pooled(v)]
        sums = table.sum(axis=tuple(axes), keepdims=True)
        return np.broadcast_to(sums, table.shape).reshape(counts.shape)

    def _is_pooled(self, state: Variable) -> bool:
        return state.domain.continuous or state.name == COMBINATION

    def text(self, own: int) -> str:
        """Describe an own state by the variables that are not `pooled`."""
        pairs = zip(self.variables, np.unravel_index(own, self.shape), strict=True)
        named = {state: place for state, place in pairs if not self._is_pooled(state)}
        return values_text(list(named), [int(place) for place in named.values()])
