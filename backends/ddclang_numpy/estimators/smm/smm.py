"""The simulated method of moments, in two steps: with rough weights, and then the model's."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from ddclang.data.layouts.published import Published
from ddclang.errors import DataError, ModelError, OptionError, listing
from ddclang.estimation.covariance import (
    EstimatingEquations,
    sandwich,
)
from ddclang.estimation.mixture.labels import in_order, told_apart
from ddclang.estimation.needs import smooth_choices
from ddclang.estimation.restarts import verified_least_squares
from ddclang.estimation.task import Estimate, Task
from ddclang.ir.summaries import axes, has_quantile, written
from ddclang.numerics.least_squares import MOST_ITERATIONS, WIDEST, LevenbergMarquardt
from ddclang.numerics.maximize import Optimum
from ddclang.typing import Bools, Floats
from ddclang_numpy.dp.solved import Solved, solve_model
from ddclang_numpy.estimators.smm.needs import MORE, too_few
from ddclang_numpy.estimators.smm.panel import PanelMoments
from ddclang_numpy.estimators.smm.source import Source, Spread
from ddclang_numpy.estimators.smm.table import TableMoments
from ddclang_numpy.simulation.distributions import clipping_warnings

MOST_MOMENTS = 2000
_EXACT = 1e-10  # a smaller relative error is only rounding
_LOOSE, _TIGHT = 0.05, 1e-8  # the gain left in a step that only gives weights, and in the last


@dataclass(frozen=True, eq=False)
class Weights:
    """The weighting matrix is rootᵀ · root, on the moments that are `used`."""

    used: Bools
    root: Floats


def diagonal(errors: Floats, values: Floats) -> Weights:
    """A moment with no model value, or with no sampling error, gets no weight."""
    used = np.isfinite(values) & (errors > _EXACT * np.abs(values))
    return Weights(used, np.diag(1 / errors[used]))


def optimal(covariance: Floats, values: Floats, agents: float | None) -> Weights:
    """A sum of moments that hardly varies is redundant: its error is of second order."""
    own = diagonal(np.sqrt(np.diag(covariance)), values)
    variances, turn = np.linalg.eigh(own.root @ covariance[np.ix_(own.used, own.used)] @ own.root)
    kept = variances > np.clip(10 / (agents or 1e4), 1e-5, 1e-2)
    return Weights(own.used, (turn[:, kept] / np.sqrt(variances[kept])).T @ own.root)


@dataclass(eq=False)
class _Matching:
    task: Task
    source: Source
    _values: dict[bytes, Floats] = field(default_factory=dict)

    def solved(self, theta: Floats) -> Solved:
        solved = solve_model(self.task.problem, theta, self.task.options.solver)
        solved.require_converged()
        return solved

    def values(self, theta: Floats) -> Floats:
        if (key := theta.tobytes()) not in self._values:
            self._values[key] = self.source.model(self.solved(theta))
        return self._values[key]

    def residuals(self, theta: Floats, weights: Weights) -> Floats:
        try:
            gaps = self.values(theta) - self.source.data
        except (ModelError, DataError):
            gaps = self._values[theta.tobytes()] = np.full(len(self.source.data), np.nan)
        return np.asarray(weights.root @ gaps[weights.used])

    def search(self, weights: Weights) -> LevenbergMarquardt:
        structure = self.task.problem.structure
        source = self.source
        rough = bool(source.simulated) or any(has_quantile(own) for own, _ in source.keys)
        rough |= bool(structure.program.discrete_actions and smooth_choices(structure))
        space = self.task.problem.space
        free = self.task.free
        return LevenbergMarquardt(lambda theta: self.residuals(theta, weights), space, free, rough)

    def reweighed(self, theta: Floats, spread: Spread) -> Weights:
        covariance = spread.implied + spread.noise
        values = self.values(theta)
        # A moment that the model makes certain still tells of the parameters, if it can be missed.
        certain = np.sqrt(np.diag(covariance)) <= _EXACT * np.abs(values)
        missed = np.abs(values - self.source.data) > _EXACT * (1 + np.abs(values))
        covariance = covariance + np.diag(np.where(certain & missed, self.source.scale**2, 0))
        if self.source.weighting == "optimal":
            return optimal(covariance, values, self.source.agents)
        return diagonal(np.sqrt(np.diag(covariance)), values)


def estimate(task: Task) -> Estimate:
    options = task.options
    space = task.problem.space
    panel = task.panel
    for name in ("two_step", *["skip_impossible"] * (not task.problem.program.stop)):
        if getattr(options, name):
            raise OptionError(f"`{name}` has no effect on `smm`, which has no likelihood")
    source = TableMoments(task, panel) if isinstance(panel, Published) else PanelMoments(task)
    _require_enough(task, source, len(source.keys))
    matching = _Matching(task, source)
    theta = space.inside(space.start, task.free)
    weights = diagonal(source.scale, matching.values(theta))
    iterations = 0
    theta, notes = told_apart(task.problem, matching.search(weights), theta, task.free)
    limit = options.max_iterations or MOST_ITERATIONS
    for last in (False, True) if source.reweighs else (True,):
        for _ in range(3):  # again if the model has come to reach groups that it did not
            search = matching.search(weights)
            known = np.isfinite(matching.values(theta))
            if last:
                _require_enough(task, source, len(weights.root), known)
            optimum = verified_least_squares(task, search, theta, _TIGHT if last else _LOOSE, limit)
            theta = optimum.theta
            iterations = iterations + optimum.iterations
            if not (np.isfinite(matching.values(theta)) & ~known).any():
                break
            weights = _weights(matching, theta, last and source.reweighs)
        else:
            search = matching.search(weights)
            optimum = replace(
                optimum, converged=False, message="the groups that occur kept changing"
            )
        if not last:
            weights = _weights(matching, theta, True)
    theta, order = in_order(task.problem, search, theta, task.free, task.like)
    found = _conclude(
        matching, search, weights, replace(optimum, theta=theta, iterations=iterations)
    )
    found.details["notes"].extend([*notes, *order])
    return found


def _weights(matching: _Matching, theta: Floats, from_model: bool) -> Weights:
    if from_model and (spread := matching.source.spread(matching.solved(theta))):
        return matching.reweighed(theta, spread)
    return diagonal(matching.source.scale, matching.values(theta))


def _require_enough(task: Task, source: Source, count: int, known: Bools | None = None) -> None:
    space = task.problem.space
    span = source.chosen[0].span
    if count > MOST_MOMENTS:
        message = f"the statistics make {count:,} moments, past the limit of {MOST_MOMENTS:,}"
        raise span.error(message, "group by something coarser, or pick some with `--moments`")
    if count < max(unknown := len(space.directions(space.start, task.free)[0]), 1):
        reasons = [f"`{name}`: {reason}" for name, reason in source.left_out.items()]
        if known is not None and not known.all():
            reasons.append(f"the model has no value for {_named(source, ~known)}")
        elif known is not None:
            reasons.append("the others are constant or redundant at the values reached")
        message = too_few(count, unknown) if count else "no statistic can serve as a moment"
        raise span.error(message + f" ({'; '.join(reasons)})" * bool(reasons), MORE)


def _conclude(
    matching: _Matching, search: LevenbergMarquardt, weights: Weights, optimum: Optimum
) -> Estimate:
    task = matching.task
    source = matching.source
    theta = optimum.theta
    space = task.problem.space
    free = task.free
    solved = matching.solved(theta)
    values = matching.values(theta)
    residuals = search.residuals(theta)
    spread = source.spread(solved)
    warnings = [*source.warnings, *clipping_warnings(solved)]
    if (lacking := ~np.isfinite(values)).any():
        warnings.append(
            f"the model has no value for {_named(source, lacking)}, so it is not matched"
        )
    varying = np.sqrt(np.diag(spread.found)) if spread else np.full(len(values), np.nan)
    missed = ~weights.used & (np.abs(values - source.data) > np.fmax(4 * varying, 1e-6))
    if missed.any():
        warnings.append(f"{_named(source, missed)} has no weight, and the model is far from it")
    covariance = None
    fitted = 0
    unidentified = 0
    if len(space.directions(theta, free)[0]):
        slopes = search.differentiate(theta)
        variance = np.zeros((len(free), len(free)))
        if spread:
            pull = weights.root.T @ slopes
            of_moments = (spread.found + spread.noise)[np.ix_(weights.used, weights.used)]
            variance = pull.T @ of_moments @ pull
        equations = EstimatingEquations.of_least_squares(slopes)
        inference = sandwich(equations, variance, space, free, optimum, search)
        found = inference.identification
        fitted = found.informed.shape[1]
        unidentified = found.unidentified
        warnings += [*inference.warnings, *_weak(search, theta, found.informed, found.undecided)]
        covariance = inference.covariance if spread else None
    details = _details(source, values, varying, weights, float(residuals @ residuals), fitted)
    if spread and covariance is not None:
        noise = ", and allow for the noise of simulation" * bool(source.simulated)
        details["notes"].insert(
            0, f"Standard errors rest on the moments' covariance in {spread.origin}{noise}."
        )
    if task.options.draws and not spread and not source.simulated:
        warnings.append("`draws` was not used, since every moment is exact")
    count = float(source.observations)
    return Estimate(
        optimum,
        int(count) if count.is_integer() else count,
        covariance,
        spread.se if spread and covariance is not None else "none",
        unidentified=unidentified,
        warnings=tuple(warnings),
        details=details,
    )


def _weak(
    search: LevenbergMarquardt, theta: Floats, informed: Floats, undecided: Bools
) -> Iterator[str]:
    """Name the parameters that are so loosely held that their slopes cannot be trusted."""
    errors = np.linalg.norm(informed, axis=1) / np.maximum(np.abs(theta[search.free]), 1)
    if (weak := (errors > (WIDEST if search.rough else 10)) & ~undecided).any():
        names = listing(np.array(search.space.names)[search.free][weak])
        yield (
            f"the moments hardly tell apart values of {names}, so the standard errors are not to "
            "be trusted. Add statistics that depend on them, or hold some with `--fix`"
        )


def _named(source: Source, marked: Bools) -> str:
    keys = (source.keys[k] for k in np.flatnonzero(marked))
    groups = ((own.name, written(own, group, source.program.labels)) for own, group in keys)
    return listing((", ".join(map(str, (name, *group))) for name, group in groups), 5)


def _details(
    source: Source, values: Floats, errors: Floats, weights: Weights, criterion: float, fitted: int
) -> dict[str, Any]:
    moments = [
        {
            "stat": own.name,
            "by": [" ".join(axis.text.split()) for axis in axes(own)],
            "group": written(own, group, source.program.labels),
            "data": source.data[k],
            "model": values[k],
            "std_error": errors[k],
            "used": weights.used[k],
        }
        for k, (own, group) in enumerate(source.keys)
    ]
    simulated = [own.name for own in source.chosen if own.name in source.simulated]
    how = (
        f"{listing(simulated, 30)} from {source.draws or 0:,} simulated agents" if simulated else ""
    )
    how = f"The model's values are exact{', but for ' * bool(how)}{how}."
    if len(simulated) == len({own.name for own, _ in source.keys}):
        how = f"The model's values are from {source.draws:,} simulated agents."
    rank = len(weights.root)
    used = int(weights.used.sum())
    spare = f" ({used - rank} redundant)" * (used > rank)
    notes = [f"{used:,} moment{'s' * (used != 1)}{spare}, with {source.weighting} weights. {how}"]
    notes += [
        f"Left out of `{name}`: {reason}."
        if source.groups(name)
        else f"`{name}` was left out: {reason}."
        for name, reason in source.left_out.items()
    ]
    hansen = None
    if source.weighting == "optimal" and (df := rank - fitted) > 0:
        hansen = {"statistic": criterion, "df": df, "p_value": float(chdtrc(df, criterion))}
        notes.append(
            f"Hansen's test that the model fits them all: chi-squared({df}) = {criterion:,.2f}, "
            f"p = {hansen['p_value']:.3g}."
        )
    return {
        "criterion": criterion,
        "weighting": source.weighting,
        "moments": moments,
        "hansen": hansen,
        "simulated": simulated,
        "draws": source.draws if simulated else None,
        "left_out": source.left_out,
        "notes": notes,
    }
