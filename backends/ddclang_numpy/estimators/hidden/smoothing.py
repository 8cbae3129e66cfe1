"""Choice probabilities at any value of the unknown states, on the grid or between its points."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from ddclang.ir import nodes
from ddclang.ir.nodes import Expr
from ddclang.ir.variables import Variable
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.problem.calculus import compute
from ddclang.problem.state_sets import own_axes
from ddclang.typing import Ints
from ddclang_numpy.dp.choice import Choice, last_best
from ddclang_numpy.dp.cutoffs import stretches, with_cutoffs

_WIDTH = 0.002  # of the smoothing, as a share of the grid, and at least half a cell
_DISTANT = 1e9


class Policy:
    """With a shock, the probabilities are interpolated. With cut-offs, each path's indicator is
    smoothed: it is sigmoid((r - cut-off) / η), where r and η are measured in the grid's cells.

    Paths that keep to the grid need no smoothing unless a `bandwidth` asks for it, since each
    point's mass is split between the actions as in the filter.
    """

    def __init__(self, choice: Choice, bandwidth: float | None) -> None:
        self.stage = choice.stage
        self.cut = choice.stage.problem.structure.cut_state
        self.program = self.stage.problem.program
        self.axes = own_axes(self.stage.period.states)
        computed = {move.state for move in self.program.moves if move.expr is not None}
        if self.cut and self.cut not in computed and bandwidth is None:
            choice = with_cutoffs(choice)
            self.cut = None
        if self.cut is None:
            self.table = jets.exp(choice.log_probability)[None]
        else:
            width = (bandwidth or 1.0) * max(_WIDTH * self.cut.domain.size, 0.5)
            self.table = self.stage.flat(self._margins(choice, self.cut)) / width

    def _margins(self, choice: Choice, cut: Variable) -> Numbers:
        """Return how far each point lies inside each alternative's stretch, or else outside it."""
        axis = 2 + self.axes.index(cut)
        values = jets.broadcast_to(self.stage.unflat(choice.values), self.stage.period.cells)
        values = jets.linear(lambda a: np.moveaxis(a, axis, 0), values)
        (start, stop) = stretches(values)
        best = last_best(value_of(values), 2)
        point = jets.in_front(np.arange(len(best)), best.ndim - 1)
        edges = jets.where(best[:-1], point[:-1] + (stop - start), point[1:] - (stop - start))
        edges = jets.concatenate([-_DISTANT + 0.0 * point[:1], edges, _DISTANT + 0.0 * point[:1]])
        switches = np.pad(best[1:] != best[:-1], [(1, 1)] + [(0, 0)] * (best.ndim - 1))
        place = jets.in_front(np.arange(len(switches)), best.ndim - 1)
        below = np.maximum.accumulate(np.where(switches, place, 0))[:-1]
        above = np.minimum.accumulate(np.where(switches, place, len(best))[::-1])[::-1][1:]
        gaps = point - jets.take_along(edges, below, 0), jets.take_along(edges, above, 0) - point
        margins = compute(nodes.Min, *gaps) * (2.0 * best - 1)
        return jets.linear(lambda a: np.moveaxis(a, 0, axis), margins)

    def probability(
        self,
        values: Mapping[Expr, Numbers],
        loose: Sequence[Variable],
        alternative: Ints,
        row: Ints | None,
    ) -> Numbers:
        """Return each path's probability of an alternative. `loose` states may be off the grid.

        If the choice was made at observed states, `row` says which of those each path is at.
        """
        corners = []
        for state in self.axes:
            x = values[state.symbol]
            domain = state.domain
            if state in loose:
                cell = np.fmax(nodes.Cell.compute(domain, value_of(x)), 0).astype(np.intp)
                share = compute(nodes.Fraction, x, domain.values[cell], domain.values[cell + 1])
                corners.append([(cell, 1 - share), (cell + 1, share)])
            else:
                corners.append([(domain.nearest(x), 1.0)])
        mixed: Numbers = 0.0
        for corner in product(*corners):
            places = [place for place, _ in corner] + ([] if row is None else [row])
            flat = np.ravel_multi_index(places, self.stage.period.shape)
            term = self.table[:, alternative, flat]
            for state, (_, share) in zip(self.axes, corner, strict=True):
                term = term * share if state in loose else term
            mixed = term + mixed
        if self.cut is None:
            return mixed[0]
        at_an_end = np.isin(value_of(values[self.cut.symbol]), self.cut.domain.values[[0, -1]])
        probability = compute(nodes.Sigmoid, mixed * np.where(at_an_end, _DISTANT, 1.0))
        nodes_ = self.stage.flat(self.stage.node_weight)
        return (
            probability[0]
            if probability.shape[0] == 1
            else jets.total(probability * nodes_[:, 0, flat])
        )
