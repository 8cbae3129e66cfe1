"""What the data leave undecided: parameters on a bound, at infinity, or not told apart."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ddclang.errors import listing
from ddclang.ir.structure.structure import linked
from ddclang.numerics.doubts import weak_directions
from ddclang.numerics.maximize import Objective, Optimum, basis, safe_value
from ddclang.problem.space import ParameterSpace
from ddclang.typing import Bools, Floats, Ints

_NO_INFORMATION = 30  # a standard error this many times an entry's size, or 1, is probed


@dataclass(frozen=True)
class Identification:
    informed: Floats  # a column for each direction that the data decide, a row for each free entry
    undecided: Bools  # the free entries that get no standard error
    unidentified: int  # the directions along which the data say nothing
    warnings: list[str]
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
    objective = None if failed else objective
    names = np.array(space.names)[free]
    entries, moves = space.directions(theta, free)
    moves = moves[:, ~space.on_bound(theta)[entries]]
    sizes = theta[entries][~space.on_bound(theta)[entries]]
    found = basis(moves.T @ outer @ moves, sizes, count)
    informed = moves @ found.informed
    null = moves @ found.null
    undecided = np.asarray(~moves.any(axis=1))
    warnings = [
        f"`{name}` is on its bound, {value:.6g}, so it has no standard error, "
        "and the others' errors hold it there"
        for name, value in zip(names[undecided], theta[free][undecided], strict=True)
    ]
    # A direction's entries count by their information, or by their size where they have none.
    magnitude = np.maximum(np.abs(theta[free]), 1)
    weight = np.sqrt(np.diag(outer)) + 1e-9 * np.sqrt(count) / magnitude
    weak = weak_directions(informed, magnitude, _NO_INFORMATION).T
    tangled = []
    silent = []
    for direction, is_null in [*((d, True) for d in null.T), *((d, False) for d in weak)]:
        relative = np.abs(direction) / magnitude
        side = (
            _runs_off(objective, space, theta, free, direction / relative.max()) if objective else 0
        )
        if side:
            involved = relative > 0.02 * relative.max()
            ends = [
                f"`{n}` to {'+' if d * side > 0 else '-'}infinity"
                for n, d in zip(names[involved], direction[involved], strict=True)
            ]
            warnings.append(
                f"the data push {' and '.join(ends)}: there is no finite estimate, and the "
                "value shown is only where the search stopped. The log-likelihood and the other "
                "estimates stand"
            )
            undecided = undecided | involved
        elif objective and _peaks(objective, space, theta, free, direction / relative.max()):
            k = int(relative.argmax())
            warnings.append(
                f"the fit peaks at `{names[k]}` = {theta[free[k]]:.3g}, where no row's likelihood "
                "moves with it, as with a square at 0. So it has no standard error"
            )
            undecided = undecided | (np.arange(len(free)) == k)
        elif is_null:
            loading = np.abs(direction) * weight
            tangled.append(frozenset(np.flatnonzero(loading > 1e-4 * loading.max()).tolist()))
            silent.append(direction / relative.max())
    in_groups = np.zeros(len(free), dtype=bool)
    for group in linked((members, members) for members in tangled):
        members = sorted(frozenset().union(*group))
        in_groups[members] = True
        if space.unused[free[members]].all():
            warnings.append(_unused(list(names[members])))
        elif search and failed and not np.isin(free[members], search.unidentified).all():
            warnings.append(
                f"the fit is flat in {listing(names[members], 30)} where the search stopped, "
                "which leaves no standard error"
            )
        else:
            warnings.append(not_identified(list(names[members]), len(group)))
    rows = np.reshape(silent, (len(silent), len(free)))
    return Identification(informed, undecided | in_groups, len(tangled), warnings, rows, in_groups)


def inherited(
    found: Identification, space: ParameterSpace, free: Ints, bread: Floats, late: Bools
) -> Identification:
    """Add the `late` entries that rest on what a first step could not estimate, and so left alone.

    `bread` holds the derivatives of both steps' conditions.
    """
    early = found.silent * ~late
    informed = found.informed
    if not early.any() or not informed.size:
        return found
    response = informed @ np.linalg.pinv(informed.T @ bread @ informed) @ informed.T @ bread
    errors = np.linalg.norm(informed, axis=1)
    moved = (np.abs(early @ response.T) > 0.1 * errors) & late & ~found.undecided
    if not moved.any():
        return found
    names = np.array(space.names)[free]
    resting = moved.any(axis=0)
    left = early[moved.any(axis=1)].any(axis=0) & found.undecided
    warning = (
        f"the first step cannot estimate {listing(names[left], 30)}, so the starting values decide "
        f"{listing(names[resting], 30)} too, and no standard error is given. Use `--fix` with a "
        "value that you trust, or `nfxp` in one step, where the choices inform every parameter"
    )
    return replace(found, undecided=found.undecided | resting, warnings=[*found.warnings, warning])


def _unused(names: list[str]) -> str:
    verb, them = ("is", "it") if len(names) == 1 else ("are", "them")
    return (
        f"{listing(names, 30)} {verb} unused, and so not identified: nothing in the model depends "
        f"on {them}. Use {them} in a rule, or remove {them}"
    )


def not_identified(names: list[str], missing: int) -> str:
    if len(names) == 1:
        return (
            f"`{names[0]}` is not identified: the data say nothing about it. Hold it with `--fix`"
        )
    return (
        f"{listing(names, 30)} are not identified: the data cannot tell them apart, so they have "
        f"no standard errors. Hold {missing} of them with `--fix`"
    )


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
    if not all(1e-6 < _loss(objective, space, theta, free, x * step) < 1 for x in (0.003, -0.003)):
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
