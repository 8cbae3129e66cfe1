"""The distinct points at which the searches from several starts ended."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.results.run import Run
from ddclang.typing import Floats

_ONE_POINT = 0.1  # standard errors, within which two end points are the same maximum
_EQUAL = 1e-3  # a smaller difference in the objective is none
_NOT_REJECTED = 1.92  # half the 95% point of χ²(1): a likelihood-ratio test accepts the lower point
_MOST_NAMED = 3  # entries in a warning


@dataclass(frozen=True)
class Maximum:
    run: Run  # the first to end here
    number: int  # its place among all the runs
    starts: int


def distinct_maxima(runs: Sequence[Run]) -> list[Maximum]:
    """Group the runs that converged: best first, or with no objective the commonest first."""
    groups: list[list[int]] = []
    for number, run in enumerate(runs):
        if run.converged:
            same = (group for group in groups if runs[group[0]].agrees(run, _ONE_POINT))
            if (group := next(same, None)) is None:
                groups.append([number])
            else:
                group.append(number)
    maxima = [Maximum(runs[group[0]], group[0], len(group)) for group in groups]
    merits = [each.run.merit for each in maxima if each.run.merit is not None]
    if len(merits) < len(maxima):
        return sorted(maxima, key=lambda each: -each.starts)
    # Among points that tie, rounding error must not choose: the earliest start comes first.
    shortfalls = np.max(merits, initial=-np.inf) - np.array(merits)
    order = np.argsort(np.where(shortfalls < _EQUAL, 0.0, shortfalls), kind="stable")
    return [maxima[k] for k in order]


def rival_warnings(
    maxima: Sequence[Maximum], names: Sequence[str], starts: int, likelihood: bool
) -> list[Diagnostic]:
    """Say how the other end points compare with the first. `likelihood` is what their merit is."""
    best = maxima[0]
    others = maxima[1:]
    if not others:
        return []
    if best.run.merit is None:
        return [_ended_elsewhere(others, starts, "the commonest")]
    warnings = []
    gaps = [best.run.merit - (other.run.merit or 0.0) for other in others]
    tied = [other for other, gap in zip(others, gaps, strict=True) if gap < _EQUAL]
    if tied:
        differing, contrast = _contrast(best.run, tied[0].run, names)
        message = (
            f"{len(tied) + 1} distinct points fit equally well, so the data do not choose among "
            f"them: {contrast}. The standard errors describe only "
            "the one shown, and `maxima` lists them all. Bound the parameters to rule some out"
        )
        warnings.append(Diagnostic("tied-maxima", message, differing))
    if worse := others[len(tied) :]:
        elsewhere = _ended_elsewhere(worse, starts, "as good as any" if tied else "the best")
        warnings.append(elsewhere)
        if likelihood and (gap := gaps[len(tied)]) < _NOT_REJECTED:
            differing, contrast = _contrast(best.run, worse[0].run, names)
            message = (
                f"another maximum is only {gap:.3f} lower in log-likelihood, too little to reject "
                f"it: {contrast}. `ddc profile` gives a confidence "
                "set that allows for both"
            )
            warnings.append(Diagnostic("close-maximum", message, differing))
    return warnings


def _ended_elsewhere(others: Sequence[Maximum], starts: int, rank: str) -> Diagnostic:
    count = sum(other.starts for other in others)
    return Diagnostic(
        "other-maxima",
        f"{count:,} of {starts:,} starts converged to other points. This is {rank} of those "
        "found, and there may be others",
    )


def _contrast(one: Run, other: Run, names: Sequence[str]) -> tuple[list[str], str]:
    """Return the entries that differ most, in standard errors, and words for their values."""
    errors = np.array(one.errors, dtype=float)
    units: Floats = np.where(errors > 0, errors, 1 + np.abs(one.point))
    distance = np.nan_to_num(np.abs(one.point - other.point) / units)
    furthest = np.argsort(-distance, kind="stable")[:_MOST_NAMED]
    shown = sorted(k for k in furthest if distance[k] > 0.1 * distance.max())
    pairs = (f"`{names[k]}` is {one.point[k]:.4g} or {other.point[k]:.4g}" for k in shown)
    words = ", ".join(pairs) or "they differ in what is left undecided"
    return [names[k] for k in shown], words
