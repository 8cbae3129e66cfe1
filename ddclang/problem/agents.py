"""Agents who are listed one by one, and the program that is solved for just their traits."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddclang.ir.program import Move, Program
from ddclang.ir.reach import must_be_followed
from ddclang.ir.reductions.continuous import off_grid
from ddclang.ir.reductions.traits import batched
from ddclang.ir.variables import Variable, unravel
from ddclang.typing import Floats, Ints

_NEGLIGIBLE = 1e-12  # a posterior probability that is not worth a solve
_FEW_COMBINATIONS = 1000  # of observed traits, up to which a model's size counts them all


@dataclass(frozen=True, eq=False)
class Agents:
    """What some agents start with. `values` go by name, so they serve a model's scenarios too.

    A random coefficient's value is its standard draw. What `values` lack follows `initial`.
    """

    values: Mapping[str, Floats]
    weights: Floats
    period: Ints  # the `t` in which each starts
    market: Ints | None = None
    ids: NDArray[Any] | None = None
    # By (agent, joint value of the hidden traits), and each such trait's part in those values.
    posterior: Floats | None = None
    types: Mapping[str, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, values: Mapping[str, Floats], count: int) -> Agents:
        """Return agents who count alike, and start in the first period."""
        return cls(values, np.ones(count), np.ones(count, dtype=np.intp))

    @classmethod
    def in_markets(cls, count: int, markets: int) -> Agents:
        """Return agents of whom nothing is known, split evenly in the markets if there are any."""
        market = np.arange(count) * markets // count if markets else None
        return replace(cls.of({}, count), market=market)

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, rows: Ints) -> Agents:
        return Agents(
            {name: column[rows] for name, column in self.values.items()},
            self.weights[rows],
            self.period[rows],
            None if self.market is None else self.market[rows],
            None if self.ids is None else self.ids[rows],
            None if self.posterior is None else self.posterior[rows],
            self.types,
        )

    def of_types(self, types: Ints) -> Agents:
        """Return the agents with their hidden traits known, from each one's joint value."""
        hidden = {name: values[types] for name, values in self.types.items()}
        return replace(self, values={**self.values, **hidden}, posterior=None, types={})

    def of_each_type(self) -> Agents:
        """Return each agent once for each joint value of the hidden traits, by its chance."""
        if self.posterior is None:
            return self
        rows, types = np.nonzero(self.posterior > _NEGLIGIBLE)
        typed = replace(self, posterior=None).take(rows).of_types(types)
        return replace(typed, weights=typed.weights * self.posterior[rows, types])


@dataclass(frozen=True, eq=False)
class Origin:
    """Listed agents, and the model whose `initial` lines give what they lack.

    Those who are `settled` start from the long run of their own traits in that model.
    """

    program: Program
    agents: Agents
    settled: bool = False


def traits_of(program: Program) -> list[Variable]:
    """Return all the traits: with a domain or without, observed or hidden."""
    return [*program.covariates, *(state for state in program.states if state.role == "trait")]


def joint_types(program: Program) -> dict[str, Floats]:
    """Return each hidden trait's value in each joint value of them all, as a posterior has them."""
    hidden = [trait for trait in program.hidden if trait.role == "trait"]
    shape = [trait.domain.size for trait in hidden]
    places = unravel(np.arange(math.prod(shape)), shape)
    return {t.name: t.domain.values[own] for t, own in zip(hidden, places, strict=True)}


def can_be_listed(program: Program) -> bool:
    """Say whether the product of the domains is within the limits, with no trait left out."""
    states = math.prod(program.shape)
    cells = states * math.prod(action.domain.size for action in program.discrete_actions)
    limits = program.limits
    fits = states * (program.horizon or 1) <= limits.max_states and cells <= limits.max_cells
    return not program.covariates and (
        fits or not program.observed_traits or must_be_followed(program)
    )


def needs_agents(program: Program) -> bool:
    """Say whether the model can be solved only for some agents' traits, and not for everyone's."""
    return bool(program.coefficients) or not can_be_listed(program)


def agents_differ(program: Program) -> bool:
    """Say whether the model is best seen as a problem for each agent, and not as one for all."""
    combinations = math.prod(trait.domain.size for trait in program.observed_traits)
    return combinations > _FEW_COMBINATIONS or needs_agents(program)


def for_traits(program: Program, values: Mapping[str, Floats]) -> Program:
    """Return the program for these combinations of traits. One on a grid is taken as it is."""
    loose = {
        trait.name: 0.0
        for trait in traits_of(program)
        if trait.domain.is_grid and trait.name in values
        if (trait.domain.locate(values[trait.name]) < 0).any()
    }
    program = off_grid(program, loose)
    batch = {trait: values[trait.name] for trait in traits_of(program) if trait.name in values}
    if not batch:
        return program
    return batched(program, batch, np.ones(len(next(iter(batch.values())))))


def continuous_form(program: Program, also: Collection[str] = ()) -> Program:
    """Return the program in which the variables on grids lie wherever their rules take them.

    A state that only ever moves to points stays as it is, unless it is named in `also`.
    """
    rules = [*program.moves, *(m for m in program.initials if m.state in program.observed_traits)]
    names = {move.state.name for move in rules if _leaves_points(move, program)} | set(also)
    grids = [state.name for state in program.states if state.domain.is_grid]
    return off_grid(program, {name: 0.0 for name in grids if name in names})


def _leaves_points(move: Move, program: Program) -> bool:
    if move.draw:
        return move.draw.unrounded is not None
    return not any(a.symbol == move.expr and a.domain == move.state.domain for a in program.actions)
