"""The best of several lines in one draw, in closed form: a threshold rule, or binary probit.

Alternative a is worth c_a + s_a u, where the draw u has the density f. It is the best on one
interval (low_a, high_a), whose ends are its crossings with other lines. So

    P(a)  = F(high_a) - F(low_a)
    E max = Σ_a c_a P(a) + s_a ∫ u f(u) du,        with each integral from low_a to high_a
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ddclang.ir import nodes
from ddclang.ir.families import FAR, Family, special
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers, value_of
from ddclang.problem.calculus import compute
from ddclang_numpy.dp.choice import TIE, Chosen


def envelope(levels: Numbers, slopes: Numbers, family: Family, axis: int) -> Chosen:
    """Choose the largest of `levels + slopes · u` along `axis`. A level of -inf is not on offer.

    A line is best from its last crossing with a flatter line to its first with a steeper one.
    """
    shape = np.broadcast_shapes(levels.shape, slopes.shape)
    offered = np.broadcast_to(value_of(levels) > -np.inf, shape)
    levels, slopes = (jets.where(offered, x, 0.0) for x in (levels, slopes))
    level = value_of(levels)
    slope = value_of(slopes)
    own = jets.in_front(np.arange(shape[axis]), len(shape) - axis - 1)
    low = np.full(shape, -FAR)
    high = np.full(shape, FAR)
    beaten = ~offered
    below = np.full(shape, -1)
    above = np.full(shape, -1)
    for rival in range(shape[axis]):
        there = offered.take([rival], axis)
        lead = level.take([rival], axis) - level
        tilt = slope - slope.take([rival], axis)
        parallel = np.abs(tilt) <= TIE * np.abs(slope)
        slack = TIE * np.abs(level)
        beaten = beaten | (there & parallel & np.where(rival > own, lead >= -slack, lead > slack))
        crossing = np.where(there & ~parallel, lead / tilt, np.nan)
        raises = (tilt > 0) & (crossing > low)
        lowers = (tilt < 0) & (crossing < high)
        low = np.where(raises, crossing, low)
        below = np.where(raises, rival, below)
        high = np.where(lowers, crossing, high)
        above = np.where(lowers, rival, above)

    def end(rivals: Any, far: float) -> Numbers:
        lead = jets.take_along(levels, np.maximum(rivals, 0), axis) - levels
        tilt = slopes - jets.take_along(slopes, np.maximum(rivals, 0), axis)
        crossing = jets.where(rivals >= 0, lead / jets.where(rivals >= 0, tilt, 1.0), far)
        return jets.where(beaten | (low >= high), 0.0, crossing)

    start = end(below, -FAR)
    stop = end(above, FAR)
    mass = compute(nodes.Mass, family, start, stop)  # P(a)
    gain = partial_mean(family, stop) - partial_mean(family, start)  # ∫ u f(u) du
    best = jets.total(levels * mass + slopes * gain, axis, keepdims=True)
    best = jets.where(offered.any(axis=axis, keepdims=True), best, -np.inf)
    return best, value_of(mass), lambda: compute(nodes.LogMass, family, start, stop)


def partial_mean(family: Family, end: Numbers) -> Numbers:
    """Return the integral of u · f(u) up to `end`."""
    u = np.clip(value_of(end), max(family.low, -700), min(family.high, 700))
    if family.name == "normal":
        value = -np.exp(family.log_pdf(u))
    elif family.name == "gumbel":
        near = np.clip(u, -6, 40)
        value = near * np.exp(family.log_cdf(near)) - special().exp1(np.exp(-near))
    elif family.name == "logistic":
        value = -np.abs(u) * np.exp(family.log_sf(np.abs(u))) - np.log1p(np.exp(-np.abs(u)))
    else:
        value = u * u / 2 if family.name == "uniform" else 1 - (1 + u) * np.exp(-u)
    if not isinstance(end, Jet):
        return value
    density = np.where(u == end.value, np.exp(family.log_pdf(u)), 0.0)
    second = np.where(density > 0, density * (1 + u * family.score(u)), 0.0)
    return jets.chain(value, [end], [u * density], [[second]])
