"""Starting values: away from the truth, and many of them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddclang.analysis.fit_once import Found, as_run, attempt, fit_once
from ddclang.analysis.runner import Runner, stream
from ddclang.data.panel import Panel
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

_STREAM = 2


def _first_sound(
    model: ModelKind, space: ParameterSpace, points: Iterable[Floats], accuracy: int
) -> ModelKind:
    for point in points:
        try:
            moved = model.set(space.unpack(point))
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
    points = (space.away(free, share) for share in (0.4, 0.1, 0.01))
    return _first_sound(model, space, points, options.accuracy)


def scattered(
    space: ParameterSpace, free: Ints, generator: np.random.Generator, reach: float
) -> Floats:
    """Return a point about `reach` times each entry's size from the start, or at times far more."""
    x = space.start
    low = space.low
    high = space.high
    drawn = x + reach * np.maximum(np.abs(x), 1) * generator.standard_t(3, space.size)
    share = generator.uniform(0.05, 0.95, size=space.size)
    bound = np.clip(drawn, low, high)
    drawn = np.where(bound == drawn, drawn, x + share * (bound - x))
    theta = x.copy()
    theta[free] = drawn[free]
    for row in space.simplexes:
        if len(own := np.intersect1d(row, free)):
            even = generator.dirichlet(np.ones(len(own))) * x[own].sum()
            theta[own] = x[own] + reach / 2 * (even - x[own])
    return theta


def numbered_start(model: ModelKind, options: FitOptions, number: int) -> ModelKind:
    """Return the model at its own values if `number` is 0, and otherwise at a random point."""
    if not number:
        return model
    space = model.space
    generator = stream(options.seed, _STREAM, number)
    free = free_entries(space, options.fix)
    points = (scattered(space, free, generator, reach) for reach in np.geomspace(1, 0.01, 20))
    return _first_sound(model, space, points, options.accuracy)


@dataclass(frozen=True)
class _Start:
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
    job = _Start(model, panel, method, options, like)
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
        warnings.append(f"{starts - converged:,} of {starts:,} starts failed: {reasons(runs)}")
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
