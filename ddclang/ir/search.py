"""The best point of a domain, for many objectives at once."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ddclang.ir import nodes
from ddclang.ir.nodes import Expr, symbols
from ddclang.ir.variables import Domain
from ddclang.typing import Floats

Objective = Callable[[Floats], Any]
_SMOOTH = (nodes.Exp, nodes.Log, nodes.Power, nodes.Sigmoid, nodes.NormCdf, nodes.LogDensity)
_ANY = nodes.fresh_symbol()
_GOLDEN = (math.sqrt(5) - 1) / 2
_INSIDE = 1e-11  # how near the search goes to an open end, or to one side of a switch


def maximize(
    objective: Objective,
    domain: Domain,
    shape: tuple[int, ...],
    *,
    switches: Iterable[Any] = (),
    points: int = 33,
) -> Floats:
    """Return where each of an array of objectives is largest. Not a number counts as worst.

    A finite domain is searched in full, and a tie goes to its last value. An interval is cut at the
    `switches`, where the objective may jump. Each piece is scanned at `points` points, and a
    golden-section search closes in on its two highest peaks. Closed ends and the switches
    themselves are candidates too.
    """

    def height(x: Any) -> Floats:
        return np.broadcast_to(np.fmax(objective(np.asarray(x, dtype=float)), -np.inf), shape)

    def offer(x: Any, slack: float = 0.0) -> None:
        value = height(x)
        better = value >= top - slack * np.abs(np.where(np.isfinite(top), top, 0))
        np.copyto(best, x, where=better)
        np.copyto(top, value, where=better)

    best = np.zeros(shape)
    top = np.full(shape, -np.inf)
    if domain.finite:
        for value in domain.values:
            offer(value, 1e-14)
        return best
    low, high = _ends(domain)
    cuts = [np.broadcast_to(np.fmin(np.fmax(cut, low), high), shape) for cut in switches]
    cuts = [np.where(np.isfinite(cut), cut, np.clip(0.0, low, high)) for cut in cuts]
    edges = [low, *np.sort(cuts, axis=0), high] if cuts else [low, high]
    for k in range(len(edges) - 1):
        for peak in _climb(height, edges[k], edges[k + 1], shape, points):
            offer(peak)
    # An exact end wins a tie in rounding, so that a corner solution is exactly at its corner.
    for edge in edges:
        if np.all(np.isfinite(edge)):
            offer(edge, 4e-16)
    return best


def inner_point(domain: Domain) -> float:
    """Return some point well inside a domain."""
    if domain.finite:
        return float(domain.values[0])
    if math.isfinite(domain.high - domain.low):
        return (domain.low + domain.high) / 2
    return min(max(0.0, domain.low + 1), domain.high - 1)


def is_smooth(expr: Expr, *unknown: Expr) -> bool:
    """Say whether `expr` has no jump or kink in some symbols."""
    moving = [arg for arg in expr.args if not symbols(arg).isdisjoint(unknown)]
    selects = isinstance(expr, nodes.Pick) and expr.args[0] not in moving
    smooth = selects or isinstance(expr, _SMOOTH) or not isinstance(expr, nodes.Primitive)
    return not moving or (smooth and all(is_smooth(arg, *unknown) for arg in moving))


def is_unbroken(expr: Expr, symbol: Expr) -> bool:
    """Say whether `expr` has no jump in a symbol. It may have kinks."""
    kinks = {kink: kink.args[0] + _ANY * kink.args[1] for kink in _outermost_kinks(expr)}
    return is_unbroken(expr.xreplace(kinks), symbol) if kinks else is_smooth(expr, symbol)


def _outermost_kinks(expr: Expr) -> Iterator[Expr]:
    if isinstance(expr, nodes.Max | nodes.Min):
        yield expr
    else:
        for arg in expr.args:
            yield from _outermost_kinks(arg)


def polish(slopes: Callable[[Floats], Sequence[Any]], domain: Domain, x: Floats) -> Floats:
    """Climb from `x` to a peak by Newton steps, given the first two derivatives.

    Each step stays between the nearest points so far at which the objective rises and falls.
    """
    low, high = _ends(domain)
    rises = np.full(x.shape, -np.inf)
    falls = np.full(x.shape, np.inf)
    for _ in range(60):
        first, second = slopes(x)
        rises = np.where(first > 0, x, rises)
        falls = np.where(first < 0, x, falls)
        reach = 1 + np.abs(x)
        step = np.clip(np.where(second < 0, -first / second, np.sign(first) * reach), -reach, reach)
        new = np.clip(x + (step if np.isfinite(step).all() else np.nan_to_num(step)), low, high)
        wild = ((new <= rises) | (new >= falls)) & (new != x)
        near = np.asarray(1e-7)
        if wild.any():
            wild &= np.isfinite(falls - rises)
            new = np.where(wild, (rises + falls) / 2, new)
            near = np.where(wild, 1e-13, near)
        settled = np.abs(new - x) <= near * (1e-3 + np.abs(x))
        x = new
        if settled.all():
            break
    return x


def _ends(domain: Domain) -> tuple[float, float]:
    low = domain.low
    high = domain.high
    if math.isfinite(low) and not domain.closed[0]:
        low += _INSIDE * (1 + abs(low))
    if math.isfinite(high) and not domain.closed[1]:
        high -= _INSIDE * (1 + abs(high))
    return low, high


def _climb(
    height: Objective, low: Any, high: Any, shape: tuple[int, ...], points: int
) -> Iterator[Floats]:
    """Yield the highest peak strictly between `low` and `high`, and the next if there is one."""
    left_open = bool(np.all(np.isinf(low)))
    right_open = bool(np.all(np.isinf(high)))
    if not left_open:
        low = np.minimum(low + _INSIDE * (1 + np.abs(low)), high)
    if not right_open:
        high = np.maximum(high - _INSIDE * (1 + np.abs(high)), low)

    def place(share: Any) -> Any:
        """Map [0, 1] on the piece. An unbounded one is spaced in logs, out to 1e12."""
        if left_open and right_open:
            return np.sinh(56 * (share - 0.5))
        if left_open or right_open:
            reach = 1e-4 * np.expm1(37 * (1 - share if left_open else share))
            return high - reach if left_open else low + reach
        return low + share * (high - low)

    count = points * (3 if left_open or right_open else 1)
    step = 1 / (count - 1)
    shares = np.zeros((2, *shape))
    tops = np.full((2, *shape), -np.inf)
    before = here = tops[0].copy()
    for k in range(count + 1):
        after = height(place(k * step)) if k < count else np.full(shape, -np.inf)
        peak = np.where((here > before) & (here >= after), here, -np.inf)
        first = peak > tops[0]
        second = peak > tops[1]
        for kept, new in ((shares, (k - 1) * step), (tops, peak)):
            kept[1] = np.where(first, kept[0], np.where(second, new, kept[1]))
            kept[0] = np.where(first, new, kept[0])
        before = here
        here = after
    for k in range(1 + bool((tops[1] > -np.inf).any())):
        share = _golden(lambda share: height(place(share)), shares[k], tops[k], step)
        yield np.broadcast_to(place(share), shape)


def _golden(height: Objective, share: Floats, top: Floats, step: float) -> Floats:
    """Close in on a peak within `step` of `share`, in [0, 1].

    The best point so far stays inside the bracket, so an infeasible stretch cannot mislead.
    """
    a = np.maximum(share - step, 0)
    b = np.minimum(share + step, 1)
    for _ in range(56):
        rightward = b - share > share - a
        trial = share + (1 - _GOLDEN) * (np.where(rightward, b, a) - share)
        value = height(trial)
        better = value > top
        edge = np.where(better, share, trial)
        a = np.where(better == rightward, edge, a)
        b = np.where(better == rightward, b, edge)
        share = np.where(better, trial, share)
        top = np.maximum(value, top)
    return share
