"""What the data leave undecided: parameters on a bound, at infinity, or not told apart."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.errors import listing
from ddclang.ir.structure.structure import linked
from ddclang.numerics.doubts import weak_directions
from ddclang.numerics.maximize import Objective, Optimum, basis, safe_value
from ddclang.problem.space import ParameterSpace
from ddclang.typing import Bools, Floats, Ints

_NO_INFORMATION = 30  # a standard error this many times an entry's size, or 1, is probed
_MOST_ALIKE = 3  # warnings of one kind that are given one by one
_OF_MANY = {
    "on-bound": "{count} entries are on their bounds, so they have no standard errors, and the "
    "others' errors hold them there: {names}",
    "no-finite-estimate": "the data push {count} entries to infinity, so they have no finite "
    "estimates, and their values are only where the search stopped: {names}. The log-likelihood "
    "and the other estimates stand",
    "scores-vanish": "the fit peaks where no row's likelihood moves with {count} entries, as with "
    "squares at 0, so they have no standard errors: {names}",
    "flat-where-stopped": "the fit is flat in {count} entries where the search stopped, which "
    "leaves no standard errors: {names}",
    "not-identified": "{count} entries are not identified, alone or in groups, so they have no "
    "standard errors: {names}. Hold some with `--fix`, or remove those that the model does not use",
}


@dataclass(frozen=True)
class Identification:
    informed: Floats  # a column for each direction that the data decide, a row for each free entry
    undecided: Bools  # the free entries that get no standard error
    unidentified: int  # the directions along which the data say nothing
    warnings: list[Diagnostic]
    silent: Floats  # those directions as rows, each scaled to move some entry by its own size
    tangled: Bools  # the free entries that they move


def identify(
    space: ParameterSpace,
    theta: Floats,
    free: Ints,
    outer: Floats,
    count: float,
    objective: Objective | None,
    search: Optimum | None = None,
) -> Identification:
    """Read the information matrix `outer` of the entries `free`.

    With an `objective`, a direction with almost no information is probed on both sides: if the fit
    worsens on one side only, the data push that way without end. If the `search` that ended at
    `theta` failed, the data are blamed only for what it found undecided at ordinary values too.
    """
    failed = search is not None and not search.converged
    names = np.array(space.names)[free]
    values = theta[free]
    inside = ~space.on_bound(theta)
    entries, moves = space.directions(theta, free)
    moves = moves[:, inside[entries]]
    split = basis(moves.T @ outer @ moves, theta[entries[inside[entries]]], count)
    informed = moves @ split.informed
    undecided = np.asarray(~moves.any(axis=1))
    warnings = [_on_bound(*pair) for pair in zip(names[undecided], values[undecided], strict=True)]

    size = np.maximum(np.abs(values), 1)
    # A direction's entries count by their information, or by their size where they have none.
    weight = np.sqrt(np.diag(outer)) + 1e-9 * np.sqrt(count) / size
    null = moves @ split.null
    doubtful = np.hstack([null, weak_directions(informed, size, _NO_INFORMATION)]).T
    probed = None if failed else objective
    flat = []  # the directions along which the data say nothing
    for number, direction in enumerate(doubtful):
        relative = np.abs(direction) / size
        step = direction / relative.max()
        if probed and (side := _runs_off(probed, space, theta, free, step)):
            involved = relative > 0.02 * relative.max()
            warnings.append(_at_infinity(names[involved], side * step[involved]))
            undecided = undecided | involved
        elif probed and _peaks(probed, space, theta, free, step):
            k = int(relative.argmax())
            warnings.append(_scores_vanish(names[k], values[k]))
            undecided = undecided | (np.arange(len(free)) == k)
        elif number < null.shape[1]:
            flat.append(step)

    silent = np.reshape(flat, (len(flat), len(free)))
    loadings = np.abs(silent) * weight
    moved = [frozenset(np.flatnonzero(row > 1e-4 * row.max()).tolist()) for row in loadings]
    tangled = np.zeros(len(free), dtype=bool)
    for group in linked((members, members) for members in moved):
        members = sorted(frozenset().union(*group))
        tangled[members] = True
        if space.unused[free[members]].all():
            warnings.append(_unused(list(names[members])))
        elif search and failed and not np.isin(free[members], search.unidentified).all():
            warnings.append(_flat_here(list(names[members])))
        else:
            warnings.append(_not_identified(list(names[members]), len(group)))
    return Identification(
        informed, undecided | tangled, len(flat), _merged(warnings), silent, tangled
    )


def inherited(
    found: Identification, space: ParameterSpace, free: Ints, response: Floats, second_step: Bools
) -> Identification:
    """Add the entries of a second step that rest on what the first could not estimate.

    `response` is A⁻¹ A: how the estimates make up for a change in each entry.
    """
    left_at_start = found.silent * ~second_step  # (direction, free entry)
    if not left_at_start.any() or not found.informed.size:
        return found
    errors = np.linalg.norm(found.informed, axis=1)
    moved = (np.abs(left_at_start @ response.T) > 0.1 * errors) & second_step & ~found.undecided
    if not moved.any():
        return found
    names = np.array(space.names)[free]
    resting = moved.any(axis=0)
    left = left_at_start[moved.any(axis=1)].any(axis=0) & found.undecided
    message = (
        f"the first step cannot estimate {listing(names[left], 30)}, so the starting values decide "
        f"{listing(names[resting], 30)} too, and no standard error is given. Use `--fix` with a "
        "value that you trust, or `nfxp` in one step, where the choices inform every parameter"
    )
    warning = Diagnostic("rests-on-start", message, names[resting])
    return replace(found, undecided=found.undecided | resting, warnings=[*found.warnings, warning])


def _merged(warnings: list[Diagnostic]) -> list[Diagnostic]:
    """Make one warning of many of a kind, as for a table of probabilities with many zeros."""
    merged = []
    for code in dict.fromkeys(warning.code for warning in warnings):
        alike = [warning for warning in warnings if warning.code == code]
        if len(alike) <= _MOST_ALIKE:
            continue
        names = list(dict.fromkeys(name for warning in alike for name in warning.names))
        message = _OF_MANY[code].format(count=len(names), names=listing(names))
        merged.append(Diagnostic(code, message, names))
    codes = {warning.code for warning in merged}
    return [warning for warning in warnings if warning.code not in codes] + merged


def _on_bound(name: str, value: float) -> Diagnostic:
    message = (
        f"`{name}` is on its bound, {value:.6g}, so it has no standard error, "
        "and the others' errors hold it there"
    )
    return Diagnostic("on-bound", message, [name])


def _at_infinity(names: Iterable[str], step: Floats) -> Diagnostic:
    ways = dict(zip(names, step, strict=True))
    ends = [f"`{name}` to {'+' if way > 0 else '-'}infinity" for name, way in ways.items()]
    message = (
        f"the data push {' and '.join(ends)}: there is no finite estimate, and the value shown is "
        "only where the search stopped. The log-likelihood and the other estimates stand"
    )
    return Diagnostic("no-finite-estimate", message, ways)


def _scores_vanish(name: str, value: float) -> Diagnostic:
    message = (
        f"the fit peaks at `{name}` = {value:.3g}, where no row's likelihood moves with it, as "
        "with a square at 0. So it has no standard error"
    )
    return Diagnostic("scores-vanish", message, [name])


def _flat_here(names: list[str]) -> Diagnostic:
    message = (
        f"the fit is flat in {listing(names, 30)} where the search stopped, which leaves no "
        "standard error"
    )
    return Diagnostic("flat-where-stopped", message, names)


def _unused(names: list[str]) -> Diagnostic:
    verb, them = ("is", "it") if len(names) == 1 else ("are", "them")
    message = (
        f"{listing(names, 30)} {verb} unused, and so not identified: nothing in the model depends "
        f"on {them}. Use {them} in a rule, or remove {them}"
    )
    return Diagnostic("not-identified", message, names)


def _not_identified(names: list[str], missing: int) -> Diagnostic:
    message = (
        f"{listing(names, 30)} are not identified: the data cannot tell them apart, so they have "
        f"no standard errors. Hold {missing} of them with `--fix`"
    )
    if len(names) == 1:
        message = (
            f"`{names[0]}` is not identified: the data say nothing about it. Hold it with `--fix`"
        )
    return Diagnostic("not-identified", message, names)


def _loss(
    objective: Objective, space: ParameterSpace, theta: Floats, free: Ints, step: Floats
) -> float:
    """Return how much a step in the entries `free` worsens the fit, or NaN if it leaves bounds."""
    moved = theta.copy()
    moved[free] += step
    if not space.holds(moved, free):
        return np.nan
    return safe_value(objective, theta) - safe_value(objective, moved)


def _peaks(
    objective: Objective, space: ParameterSpace, theta: Floats, free: Ints, step: Floats
) -> bool:
    """Say whether one entry, though its scores vanish, is at a strict maximum."""
    relative = np.abs(step) / np.maximum(np.abs(theta[free]), 1)
    if (relative > 1e-4).sum() > 1:  # a straight step leaves a curved ridge on both sides
        return False
    losses = [_loss(objective, space, theta, free, x * step) for x in (0.003, -0.003)]
    within_bounds = [loss for loss in losses if not np.isnan(loss)]  # a spread at 0 has one side
    if not (within_bounds and all(1e-6 < loss < 1 for loss in within_bounds)):
        return False
    slopes = objective.slopes(theta, free, False)
    return bool(step @ slopes.outer @ step < 1e-6)


def _runs_off(
    objective: Objective, space: ParameterSpace, theta: Floats, free: Ints, step: Floats
) -> int:
    """Return the side, 1 or -1, on which the fit never worsens, or 0 if it is both or neither."""

    def loss(length: float) -> float:
        return _loss(objective, space, theta, free, length * step)

    ahead = loss(0.95)
    behind = loss(-0.95)
    # A search may stop so far out that all nearby is flat, so look past zero. That is for one entry
    # alone: a ridge of several, such as a free scale, ends at zero though nothing pushes along it.
    if ahead <= 1e-4 and behind <= 1e-4 and np.count_nonzero(step) == 1:
        further = loss(2), loss(-2)
        ahead, behind = further if np.isfinite(further).all() else (ahead, behind)
    side = int(ahead < 1e-6 and behind > 1e-4) - int(behind < 1e-6 and ahead > 1e-4)
    # A search that ran off went outward. A flat stretch back toward zero is only a plateau.
    outward = side * (step / np.maximum(np.abs(theta[free]), 1) ** 2) @ theta[free]
    return side if outward > -0.5 else 0
