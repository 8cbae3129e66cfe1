"""The peaks of a profile likelihood, and the values that a likelihood-ratio test accepts.

With L the profile and c the critical value of χ²(1), the set is {x : L(x) ≥ max L - c / 2}. It need
not be one interval, so every local peak is refined, and every crossing is found.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

Known = dict[float, float]  # the profile, at each value that has been fitted
Interval = list[float | None]  # an end is None if it lies beyond the values known

_LEVEL = 1e-6  # a smaller difference in the profile makes no peak
_WIDE = 0.25  # of the accepted values' span: a gap this wide might hide a valley
_PEAK_TOLERANCE = 1e-5  # of the place of a peak, as a share of the gap that holds it
_END_TOLERANCE = 1e-6  # the same for the end of an interval
_EQUAL = 1e-3  # peaks whose heights are this close fit equally well


def refine_peaks(profile: Callable[[float], float], known: Known) -> Known:
    """Return the top of each peak, found between the neighbours of a value that is above both."""
    values = sorted(known)
    highest = max(known, key=known.__getitem__)
    peaks: Known = {}
    for k, x in enumerate(values):
        low = values[max(k - 1, 0)]
        high = values[min(k + 1, len(values) - 1)]
        if x == highest or all(known[x] > known[end] + _LEVEL for end in {low, high} - {x}):
            peaks.update([_top(profile, x, known[x], low, high)])
    return peaks


def _top(
    profile: Callable[[float], float], x: float, height: float, low: float, high: float
) -> tuple[float, float]:
    from scipy.optimize import minimize_scalar

    close = _PEAK_TOLERANCE * (high - low)
    if x in (low, high) and profile(x + (close if x == low else -close)) <= height:
        return x, height
    found = minimize_scalar(lambda y: -profile(y), bounds=(low, high), options={"xatol": close})
    return (float(found.x), -float(found.fun)) if -found.fun > height else (x, height)


def accepted(profile: Callable[[float], float], known: Known, floor: float) -> list[Interval]:
    """Return the intervals on which the profile is at or above `floor`, from left to right."""
    from scipy.optimize import brentq

    known = {**known, **_wide_gaps(profile, known, floor)}
    values = sorted(known)
    ends: list[float | None] = [None] if known[values[0]] >= floor else []
    for a, b in pairwise(values):
        if (known[a] >= floor) != (known[b] >= floor):
            crossing = brentq(lambda x: profile(x) - floor, a, b, xtol=_END_TOLERANCE * (b - a))
            ends.append(float(crossing))
    if known[values[-1]] >= floor:
        ends.append(None)
    return [ends[k : k + 2] for k in range(0, len(ends), 2)]


def _wide_gaps(profile: Callable[[float], float], known: Known, floor: float) -> Known:
    """Return the profile halfway between accepted neighbours that are far apart."""
    inside = [x for x in known if known[x] >= floor]
    wide = _WIDE * (max(inside) - min(inside))
    gaps = [(a, b) for a, b in pairwise(sorted(known)) if a in inside and b in inside]
    return {(a + b) / 2: profile((a + b) / 2) for a, b in gaps if b - a > wide}


def equal_peaks(peaks: Known) -> list[float]:
    """Return the values at which the profile is as high as anywhere."""
    return sorted(x for x, height in peaks.items() if height > max(peaks.values()) - _EQUAL)
