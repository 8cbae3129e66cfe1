"""The probability that independent draws meet linear constraints, as in the GHK simulator.

Each constraint bounds the last draw that it involves. The draws are placed one by one within their
bounds, and the product of the bounds' masses is the probability. That is smooth in the parameters.
The places are quadrature nodes, or Sobol points where the dimensions are many.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ddclang.ir import nodes
from ddclang.ir.families import FAR, NORMAL, Family
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.numerics.quadrature import antithetic_sobol, gauss_hermite
from ddclang.problem.calculus import compute
from ddclang.problem.integrate import within
from ddclang.typing import Floats


@dataclass(frozen=True)
class Constraint:
    """Σ slopes · draws <= bound. A bound that is a function takes the first draw.

    A slope is None where it is zero in every cell.
    """

    slopes: Sequence[Numbers | None]
    bound: Numbers | Callable[[Numbers], Numbers]
    strict: bool


def condition(
    families: Sequence[Family],
    constraints: Sequence[Constraint],
    wanted: set[int],
    rank: int,
    accuracy: int,
) -> tuple[Numbers, dict[int, Numbers]]:
    """Return each node's log weight, and the draws `wanted` there. Nodes are a new first axis."""
    placed = set(wanted)
    for constraint in constraints:
        placed |= set([j for j, slope in enumerate(constraint.slopes) if slope is not None][:-1])
    scores, weights = _rule(len(placed), accuracy, set(families) == {NORMAL})
    log_weight: Numbers = jets.in_front(np.log(weights), rank)
    bounds: list[Any] = [constraint.bound for constraint in constraints]
    pending = [_last_draws(constraint) for constraint in constraints]
    draws: dict[int, Numbers] = {}
    for j, family in enumerate(families):
        low = np.float64(max(family.low, -FAR))
        high = np.float64(min(family.high, FAR))
        bounded = False
        for constraint, bound, last in zip(constraints, bounds, pending, strict=True):
            if not callable(bound) and (mine := (last == j) & (value_of(bound) < FAR)).any():
                slope = constraint.slopes[j]
                bounded = True
                edge = jets.where(mine, bound, 0.0) / jets.where(mine, slope, 1.0)
                rising = value_of(slope) > 0
                point = value_of(edge)
                high = jets.where(mine & rising & (point < value_of(high)), edge, high)
                low = jets.where(mine & ~rising & (point > value_of(low)), edge, low)
        if bounded:
            log_weight = log_weight + compute(nodes.LogMass, family, low, high)
        if j not in placed:
            continue
        draws[j] = within(family, low, high, jets.in_front(scores[len(draws)], rank))
        for k, constraint in enumerate(constraints):
            if callable(bounds[k]):
                bounds[k] = bounds[k](draws[0])
                pending[k] = np.where(pending[k] == 0, -1, pending[k])
            if (slope := constraint.slopes[j]) is not None and (pending[k] != j).any():
                bounds[k] = bounds[k] - slope * draws[j]
    for constraint, bound, last in zip(constraints, bounds, pending, strict=True):
        fails = (last < 0) & (value_of(bound) <= 0 if constraint.strict else value_of(bound) < 0)
        log_weight = log_weight + np.where(fails, -np.inf, 0.0)
    return log_weight, draws


def _last_draws(constraint: Constraint) -> Any:
    last = np.array(-1)
    for j, slope in enumerate(constraint.slopes):
        last = last if slope is None else np.where(value_of(slope) != 0, j, last)
    return last


@cache
def _rule(dimensions: int, accuracy: int, normal: bool) -> tuple[Floats, Floats]:
    """Return normal scores, a row for each dimension, and their weights."""
    if dimensions > (3 if normal else 1):  # other draws' bounds have kinks, which suit no rule
        power = (9 if normal else 11) + math.ceil(math.log2(accuracy))
        uniform, weights = antithetic_sobol(dimensions, power)
        return NORMAL.quantile(uniform), weights
    if not dimensions:
        return np.zeros((0, 1)), np.ones(1)
    # The first draw's integrand can be steep, and even steps follow that best.
    first, later = {1: (81, 0), 2: (41, 10), 3: (29, 6)}[dimensions]
    axes = [np.linspace(-6.5, 6.5, first * accuracy) * (1 if dimensions == 1 else 0.85)]
    weights = np.exp(NORMAL.log_pdf(axes[0]))
    for _ in range(dimensions - 1):
        points, masses = gauss_hermite(min(later * accuracy, 100))
        axes = [*axes, points]
        weights = np.outer(weights, masses).ravel()
    grid = np.meshgrid(*axes, indexing="ij")
    return np.array([axis.ravel() for axis in grid]), weights / weights.sum()
