"""Agents' states, drawn from a distribution on the grid given what is known of each agent."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ddclang.errors import ModelError
from ddclang.ir.variables import Variable
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.simulation.paths import bisect

_NEVER = 1e-9  # long-run mass that may be no more than the solver's error


def drawn_states(
    solved: Solved,
    mass_of: Callable[[Solved], Floats],
    known: Mapping[str, Floats],
    ranks: Mapping[Variable, Floats],
    places: Mapping[Variable, Floats],
) -> dict[str, Floats]:
    """Draw the states of `ranks` one after another. `places` put continuous ones in their cells."""
    states = solved.problem.program.states
    mass = mass_of(replace(solved, signed=False))
    known = dict(known)
    for state, own in ranks.items():
        known[state.name] = _given(states, mass, known, state, own)
    if places:
        try:
            signed = mass_of(replace(solved, signed=True))
        except ModelError:  # a state that drifts has a long run only on its grid
            signed = mass
        for state, own in places.items():
            known[state.name] = _between(states, mass, signed, known, state, own)
    return {state.name: known[state.name] for state in ranks}


def _given(
    states: Sequence[Variable],
    mass: Floats,
    known: Mapping[str, Floats],
    state: Variable,
    ranks: Floats,
) -> Floats:
    """Draw a state given the `known` ones, or given the traits alone where those never occur."""

    def cumulative(given: Sequence[Variable]) -> tuple[Floats, Ints]:
        """Return the distribution functions by (value, case), and each agent's case."""
        axes = [states.index(each) for each in (state, *given)]
        table = np.moveaxis(mass, axes, range(len(axes)))
        sizes = table.shape[1 : len(axes)]
        table = table.reshape(state.domain.size, math.prod(sizes), -1).sum(axis=2)
        case = np.zeros(len(ranks), dtype=np.intp)
        for each, size in zip(given, sizes, strict=True):
            case = case * size + np.minimum(each.domain.nearest(known[each.name]), size - 1)
        return np.cumsum(table, axis=0), case

    def pick(below: Floats, case: Ints) -> Ints:
        return bisect(below, case, ranks * below[-1, case])

    below, case = cumulative([each for each in states if each.name in known])
    alone, of_traits = cumulative([each for each in states if each.role == "trait"])
    occurs = below[-1, case] > _NEVER * alone[-1, of_traits]
    return state.domain.values[np.where(occurs, pick(below, case), pick(alone, of_traits))]


def _between(
    states: Sequence[Variable],
    mass: Floats,
    signed: Floats,
    known: Mapping[str, Floats],
    state: Variable,
    uniform: Floats,
) -> Floats:
    """Spread the agents at each point evenly over the values to which it is the nearest.

    That, and sharing moves between two points, both add variance. So the values x become

        m* + (x - m) s* / s,

    where m and s are their mean and spread given the traits, and m* and s* the `signed` mass's.
    """
    grid = state.domain.values
    edges = np.concatenate([grid[:1], (grid[1:] + grid[:-1]) / 2, grid[-1:]])
    width = np.diff(edges)
    place = state.domain.nearest(known[state.name])
    values = edges[place] + uniform * width[place]
    traits = [each for each in states if each.role == "trait" and each.name in known]
    case = tuple(np.minimum(t.domain.nearest(known[t.name]), t.domain.size - 1) for t in traits)

    def moments(table: Floats, centres: Floats, within: Floats) -> tuple[Floats, Floats]:
        axes = [states.index(each) for each in (*traits, state)]
        table = np.moveaxis(table, axes, range(len(axes)))
        table = table.sum(axis=tuple(range(len(axes), table.ndim)))
        table = table / table.sum(axis=-1, keepdims=True)
        mean = table @ centres
        variance = (table * ((centres - mean[..., None]) ** 2 + within)).sum(axis=-1)
        return mean[case], variance[case]

    mean, variance = moments(mass, edges[:-1] + width / 2, width**2 / 12)
    true_mean, true_variance = moments(signed, grid, np.zeros_like(grid))
    sound = (true_variance > 0) & (true_mean >= grid[0]) & (true_mean <= grid[-1])
    matched = true_mean + (values - mean) * np.sqrt(np.clip(true_variance / variance, 0, 1))
    return np.where(sound, matched, values)
