"""Choices on a hidden grid, where no shock smooths them.

Each point stands for the values around it, in the proportions in which a move shares them out:
a tent over the cells on either side. A cut-off within a cell then splits the nearby points'
mass between the actions, and so the probabilities move smoothly with the parameters. The two end
points hold what is clipped or lost, and stand for themselves.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.problem.state_sets import own_axes
from ddclang.typing import Floats
from ddclang_numpy.dp.choice import TIE, Choice, last_best


def with_cutoffs(choice: Choice) -> Choice:
    """Return the choice of the agents around each point, if the model has a grid that needs it."""
    stage = choice.stage
    problem = choice.stage.problem
    if (state := problem.structure.cut_state) is None:
        return choice
    axis = 2 + own_axes(stage.period.states).index(state)
    values = jets.broadcast_to(stage.unflat(choice.values), stage.period.cells)
    shares = _shares(jets.linear(lambda a: np.moveaxis(a, axis, 0), values), state.domain.values)
    weights = stage.flat(jets.linear(lambda a: np.moveaxis(a, 0, axis), shares) * stage.node_weight)
    weights = jets.where(choice.weights.any(axis=(0, 1)), weights, 0.0)
    return replace(
        choice, weights=value_of(weights), log_weights=lambda: jets.log(weights), best=None
    )


def stretches(values: Numbers) -> tuple[Numbers, Numbers]:
    """Return where each alternative starts and stops being best, from 0 to 1 across each cell.

    `values` has the axes (point, node, alternative, …), and is linear between points. Where the
    two ends of a cell allow different alternatives, each end's best takes the half next to it.
    """
    plain = value_of(values)
    allowed = np.isfinite(plain)
    count = plain.shape[2]
    values = jets.where(allowed, values, 0.0)
    own = jets.in_front(np.arange(count), plain.ndim - 3)
    noise = TIE * np.abs(value_of(values))
    start = np.zeros(())
    stop = 1.0 * allowed[1:]
    for other in range(count):
        gap = values - values[:, :, other : other + 1]
        gap = jets.where(np.abs(value_of(gap)) > noise, gap, 0.0)
        left = value_of(gap)[:-1]
        right = value_of(gap)[1:]
        rival = allowed[1:, :, other : other + 1]
        rises = rival & (left < 0) & (right > 0)
        falls = rival & (left > 0) & (right < 0)
        cross = gap[:-1] / jets.where(rises | falls, gap[:-1] - gap[1:], 1.0)
        start = jets.where(rises & (value_of(cross) > value_of(start)), cross, start)
        stop = jets.where(falls & (value_of(cross) < value_of(stop)), cross, stop)
        beaten = (left <= 0) & (right <= 0) & ((left + right < 0) | (own < other))
        stop = jets.where(rival & beaten, 0.0, stop)
    stop = jets.where(value_of(stop) > value_of(start), stop, start)
    alike = (allowed[1:] == allowed[:-1]).all(axis=2, keepdims=True)
    best = last_best(plain, 2)
    return (
        jets.where(alike, start, 0.5 - 0.5 * best[:-1]),
        jets.where(alike, stop, 0.5 + 0.5 * best[1:]),
    )


def _shares(values: Numbers, points: Floats) -> Numbers:
    start, stop = stretches(values)
    widths = jets.in_front(np.diff(points), values.ndim - 1)
    upper = (stop - start) * (stop + start) * widths
    lower = (stop - start) * 2 * widths - upper
    inner = (upper[:-1] + lower[1:]) / (widths[:-1] + widths[1:])
    best = 1.0 * last_best(value_of(values), 2)
    return jets.concatenate([best[:1], inner, best[-1:]])
