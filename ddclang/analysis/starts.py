"""Starting values: away from the truth, and many of them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddclang.analysis.fit_once import Found, as_run, attempt, fit_once
from ddclang.analysis.runner import Runner, stream
from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic
from ddclang.errors import ModelError
from ddclang.estimation.task import free_entries
from ddclang.kinds import ModelKind
from ddclang.options import FitOptions
from ddclang.problem.space import ParameterSpace
from ddclang.registry import Method
from ddclang.results.maxima import distinct_maxima, rival_warnings
from ddclang.results.run import reasons
from ddclang.runtime import clock
from ddclang.typing import Floats, Ints

_STREAM = 2  # of random numbers
_SHARES_AWAY = (0.4, 0.1, 0.01)  # how far a start is from the truth, in the order tried
_REACHES = np.geomspace(1, 0.01, 20)  # the same for a random start
_TAIL = 3  # the degrees of freedom of a random step, whose tails are thick
_TOWARD_BOUND = (0.05, 0.95)  # the share of the way to a bound that replaces a step past it


def _first_sound(model: ModelKind, points: Iterable[Floats], accuracy: int) -> ModelKind:
    """Return the model at the first point where it has no fault, or else as it is."""
    for point in points:
        try:
            moved = model.at(point)
            with np.errstate(all="ignore"):
                moved.examine(accuracy)
            return moved
        except ModelError:
            continue  # the model does not exist that far away
    return model


def started_away(model: ModelKind, options: FitOptions) -> ModelKind:
    """Return the model with its free parameters moved well away from their values."""
    space = model.space
    free = free_entries(space, options.fix)
    points = (space.away(free, share) for share in _SHARES_AWAY)
    return _first_sound(model, points, options.accuracy)


def scattered(
    space: ParameterSpace, free: Ints, generator: np.random.Generator, reach: float
) -> Floats:
    """Return a point about `reach` times each entry's size from the start, or at times far more.

    A simplex moves toward a point that is uniform on it.
    """
    start = space.start
    size = np.maximum(np.abs(start), 1)
    drawn = start + reach * size * generator.standard_t(_TAIL, space.size)
    share = generator.uniform(*_TOWARD_BOUND, size=space.size)
    clipped = np.clip(drawn, space.low, space.high)
    drawn = np.where(clipped == drawn, drawn, start + share * (clipped - start))
    theta = start.copy()
    theta[free] = drawn[free]
    for simplex in space.simplexes:
        entries = np.intersect1d(simplex, free)
        if len(entries):
            uniform = generator.dirichlet(np.ones(len(entries))) * start[entries].sum()
            theta[entries] = start[entries] + reach / 2 * (uniform - start[entries])
    return theta


def numbered_start(model: ModelKind, options: FitOptions, number: int) -> ModelKind:
    """Return the model at its own values if `number` is 0, and otherwise at a random point."""
    if not number:
        return model
    space = model.space
    generator = stream(options.seed, _STREAM, number)
    free = free_entries(space, options.fix)
    points = (scattered(space, free, generator, reach) for reach in _REACHES)
    return _first_sound(model, points, options.accuracy)


@dataclass(frozen=True)
class _NumberedFit:
    """The fit from each numbered start."""

    model: ModelKind
    panel: Panel
    method: Method
    options: FitOptions
    like: Floats | None

    def fit(self, number: int) -> Found:
        start = numbered_start(self.model, self.options, number)
        return fit_once(start, self.panel, self.method, self.options, self.like)

    def __call__(self, number: int) -> dict[str, Any]:
        return attempt(lambda: self.fit(number))


def multistart(
    model: ModelKind,
    panel: Panel,
    method: Method,
    options: FitOptions,
    starts: int,
    runner: Runner,
    like: Floats | None,
) -> Found:
    """Return the best converged fit. With none, return or raise what the first start does."""
    job = _NumberedFit(model, panel, method, options, like)
    began = clock.now()
    runs = [as_run(result) for result in runner.map(job, starts, f"starts-{method.name}")]
    maxima = distinct_maxima(runs)
    found = job.fit(maxima[0].number if maxima else 0)  # only numbers come back from a worker
    converged = sum(run.converged for run in runs)
    reached = maxima[0].starts if maxima else 0
    estimate = found.estimate
    warnings = []
    space = found.task.problem.space
    likelihood = found.likelihood is not None
    if converged < starts:
        message = f"{starts - converged:,} of {starts:,} starts failed: {reasons(runs)}"
        warnings.append(Diagnostic("failed-runs", message))
    if maxima:
        warnings += rival_warnings(maxima, space.names, starts, likelihood)
    note = f"Of {starts:,} starts, {converged:,} converged and {reached:,} reached these estimates."
    details = {
        **estimate.details,
        "starts": {"tried": starts, "converged": converged, "reached_best": reached},
        "notes": [*estimate.details.get("notes", ()), note],
    }
    listed = [
        {
            "estimates": space.unpack(each.run.point),
            "loglik": each.run.merit if likelihood else None,
            "objective": each.run.merit,
            "starts": each.starts,
        }
        for each in maxima
    ]
    estimate = replace(estimate, warnings=(*estimate.warnings, *warnings), details=details)
    return Found(found.task, estimate, clock.now() - began, listed)
