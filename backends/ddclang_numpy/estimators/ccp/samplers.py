"""Draws of the moves, for all actions and states at once, with common random numbers."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ddclang.data.panel import narrowest
from ddclang.numerics import jets
from ddclang.problem.branches import Brancher, Destinations, joint
from ddclang.problem.problem import Problem, Stage
from ddclang.typing import Floats, Ints

Leads = tuple[Ints, Floats]  # a flat next state and its weight, by (draw, state)


class PointSampler:
    """Draws a branch of each factor of the transition, so that a move lands on a point."""

    def __init__(self, stage: Stage, probabilities: Floats) -> None:
        self.stage = stage
        self.probabilities = probabilities
        self.factors = []
        shape = stage.problem.program.shape
        zero = np.zeros_like(stage.period.kept, shape=(1,) * stage.period.rank)
        for factor in stage.plain_factors:
            index, weight = joint([(factor.to, factor.to.index, factor.weight)], shape, zero)
            weight = np.broadcast_to(weight, (len(index), *weight.shape[1:]))
            self.factors.append((index, np.cumsum(weight, axis=0)))
        self._drawn: dict[tuple[int, ...], Any] = {}

    def leads(self, seed: tuple[int, ...], draws: int) -> Iterator[Leads]:
        """Yield where each alternative leads, weighted by its probability, or by 0 after a stop."""
        if seed not in self._drawn:
            self._drawn[seed] = self._draw(np.random.default_rng(seed), draws)
        for reached, probability in zip(self._drawn[seed], self.probabilities, strict=True):
            yield reached, np.where(reached >= 0, probability, 0.0)

    def _draw(self, stream: np.random.Generator, draws: int) -> Any:
        problem = self.stage.problem
        period = self.stage.period
        reached = period.kept
        stopped = np.zeros((), dtype=bool)
        for index, cumulative in self.factors:
            # The draws take the place of the axis of the shocks' nodes, which has one point.
            uniform = jets.in_front(stream.random(draws), period.rank - 1)
            branch = np.zeros(uniform.shape, dtype=np.intp)
            for edge in cumulative[:-1]:
                branch = branch + (edge <= uniform)
            reached = reached + np.take_along_axis(index, branch[None], 0)[0]
            if problem.program.stop:
                stopped = stopped | (cumulative[-1] <= uniform)
        reached = np.where(stopped, -1, reached)
        taken = self.probabilities > 0
        table = np.where(taken, self.stage.flat(reached), -1).astype(narrowest(problem.size))
        return np.broadcast_to(table, (draws, *taken.shape)).swapaxes(0, 1)


class NoiseSampler:
    """Draws each factor's noise, so that a continuous state lands between the points.

    Interpolation's weights may be negative, so they are never drawn from. A move leads to all the
    points around it, with those weights.
    """

    def __init__(self, stage: Stage, probabilities: Floats) -> None:
        self.stage = stage
        self.probabilities = probabilities
        self.factors = [_by_node(stage, brancher) for brancher in stage.period.branchers]

    def leads(self, seed: tuple[int, ...], draws: int) -> Iterator[Leads]:
        """Yield the same for each alternative and each neighbouring point."""
        stage = self.stage
        stream = np.random.default_rng(seed)
        parts = []
        for to, weight, cumulative in self.factors:
            # The draws take the place of the axis of the shocks' nodes, which has one point.
            uniform = jets.in_front(stream.random(draws), stage.period.rank - 1)
            node = (cumulative[:-1] <= uniform).sum(axis=0)[None, None]
            reached = np.take_along_axis(to.index, node, 0)[0]
            parts.append((to, reached, np.take_along_axis(weight, node, 0)[0]))
        shape = (draws, *self.probabilities.shape)
        for index, share in zip(
            *joint(parts, stage.problem.program.shape, stage.period.kept), strict=True
        ):
            reached = np.broadcast_to(stage.flat(index), shape)
            weights = np.broadcast_to(stage.flat(share) * self.probabilities, shape)
            yield from zip(reached.swapaxes(0, 1), weights.swapaxes(0, 1), strict=True)


def neighbours(problem: Problem) -> int:
    """Return how many points one drawn move leads to."""
    counts = (len(x) for factor in problem.structure.factors for x in factor.neighbours.values())
    return math.prod(counts) if problem.program.continuous else 1


def _by_node(stage: Stage, brancher: Brancher) -> tuple[Destinations, Floats, Floats]:
    """Return a factor's destinations and their weights, and its nodes' cumulative probabilities.

    The first two are by (node of the noise, neighbouring point, *cells), and the last lacks the
    second axis.
    """
    factor = brancher.factor
    nodes = brancher.integral.at(*stage.layers)
    count = len(nodes.axes)
    index = np.zeros((1,) * nodes.rank, dtype=np.intp)
    for position, size in zip(factor.positions, brancher.sizes, strict=True):
        index = index * size + np.fmax(nodes.scope(position), 0).astype(np.intp)
    weight = jets.pad(np.asarray(nodes.scope(factor.weight), dtype=float), nodes.rank)
    probability = jets.pad(np.asarray(nodes.weight, dtype=float), nodes.rank)
    front = np.broadcast_shapes(index.shape, weight.shape, probability.shape)[:count]
    around = [nodes.rank - np.ndim(nodes.scope(symbol)) for symbol in factor.neighbours]
    points = math.prod(front[axis] for axis in around)

    def arranged(array: Any) -> Any:
        cells = array.shape[count:]
        array = np.broadcast_to(np.where(np.isfinite(array), array, 0), front + cells)
        array = np.moveaxis(array, around, range(count - len(around), count))
        return array.reshape(-1, points, *cells)

    to = Destinations(brancher.axes, brancher.sizes, arranged(index))
    return to, arranged(weight), np.cumsum(arranged(probability)[:, 0], axis=0)
