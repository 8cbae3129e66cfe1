"""Grids that do not suit the distribution that moves their state."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ddclang.errors import SourceFault
from ddclang.numerics.jets import value_of
from ddclang.problem.problem import Stage
from ddclang_numpy.survey.unreachable import of_some_traits

_MOST_POINTS = 200  # a finer grid is not looked at
_SELDOM = 1e-3  # a period's chance of leaving a point
_PILED = 0.5  # the chance of going from the middle to an end


def unsuited_grids(stage: Stage) -> Iterator[SourceFault]:
    """Look at the middle point, in the case that is kindest to the grid."""
    for factor, branches in zip(stage.problem.structure.factors, stage.factors, strict=True):
        if len(factor.moves) != 1 or not (move := factor.moves[0]).draw:
            continue
        name = move.state.name
        domain = move.state.domain
        if not (name and domain.is_grid and 3 <= domain.size <= _MOST_POINTS):
            continue
        if of_some_traits(stage.problem.program, move.symbol):
            continue
        plain = branches.plain
        middle = domain.size // 2
        there = stage.period.states.positions[plain.to.axes[0] - len(stage.period.shape)] == middle
        to = plain.to.index
        weight = value_of(plain.weight)
        total = weight.sum(axis=0)
        leaves, piles = (
            np.broadcast_arrays((weight * marked).sum(axis=0) / total, there & (total > 0))
            for marked in (to != middle, (to == 0) | (to == domain.size - 1))
        )
        if not leaves[1].any():
            continue
        if (probability := leaves[0][leaves[1]].max()) < _SELDOM:
            message = f"`{name}` leaves its middle point with a chance of only {probability:.0e}"
            yield SourceFault(move.span, message, "give its grid more points, or nearer ends")
        elif (probability := piles[0][piles[1]].min()) > _PILED and domain.size > 3:
            message = (
                f"{probability:.0%} of the moves of `{name}` from its middle point reach an end"
            )
            yield SourceFault(move.span, message, "widen its grid")
