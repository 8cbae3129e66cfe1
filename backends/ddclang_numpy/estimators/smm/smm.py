"""The simulated method of moments (McFadden 1989), on the model's `stat` lines.

With the data's statistics m̂ and the model's m(θ), the moments are g(θ) = m(θ) - m̂. The first step
weighs each by a rough standard error, and the second by the covariance that the model implies at
the first step's estimate. With W = Rᵀ R, the residuals r = R g and their Jacobian G = ∂r/∂θ,

    Var(θ̂) = (Gᵀ G)⁻¹ Gᵀ R (Ω + Ω_model) Rᵀ G (Gᵀ G)⁻¹        (free entries, free entries)

where Ω is the covariance of m̂, and Ω_model that of m(θ) if it is simulated or rests on estimates.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddclang.data.layouts.published import Published
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, ModelError, OptionError, listing
from ddclang.estimation.covariance import EstimatingEquations, Inference, sandwich
from ddclang.estimation.gmm import HansenTest, two_step_gmm
from ddclang.estimation.likelihood.frequencies import TAKEN_AS_KNOWN
from ddclang.estimation.mixture.labels import in_order, told_apart
from ddclang.estimation.restarts import verified_least_squares
from ddclang.estimation.task import Estimate, Task
from ddclang.flags import flag
from ddclang.ir.summaries import axes, has_quantile, written
from ddclang.numerics.least_squares import MOST_ITERATIONS, WIDEST, LevenbergMarquardt
from ddclang.numerics.maximize import Optimum
from ddclang.typing import Bools, Floats
from ddclang_numpy.estimators.smm.needs import MORE, too_few
from ddclang_numpy.estimators.smm.panel import PanelMoments
from ddclang_numpy.estimators.smm.simulator import Simulator
from ddclang_numpy.estimators.smm.source import MomentCovariance, MomentSource
from ddclang_numpy.estimators.smm.table import TableMoments

MOST_MOMENTS = 2000
_ROUNDING = 1e-10  # a smaller relative error is only rounding
_FIRST_STEP_GAIN = 0.05  # in the criterion, left when a step that only gives weights ends
_LAST_STEP_GAIN = 1e-8
_MOST_REGROUPINGS = 3  # searches in one step, if the model keeps reaching new groups
_USUAL_SAMPLE = 1e4  # agents, where a table does not say
_REDUNDANT = (1e-5, 1e-2)  # bounds on the least variance of a sum of standardized moments
_FAR = 4  # standard errors by which a moment with no weight may be missed
_LEAST_MISS = 1e-6
_WEAK = 10  # a standard error of smooth moments, relative to a parameter's size or to 1


@dataclass(frozen=True, eq=False)
class MomentWeights:
    """W = Rᵀ R, on the moments that are `used`."""

    used: Bools
    root: Floats  # R: (residual, used moment)

    def residuals(self, gaps: Floats) -> Floats:
        return np.asarray(self.root @ gaps[self.used])


def diagonal_weights(errors: Floats, values: Floats) -> MomentWeights:
    """R = diag(1 / error). A moment with no model value or no sampling error gets no weight."""
    used = np.isfinite(values) & (errors > _ROUNDING * np.abs(values))
    return MomentWeights(used, np.diag(1 / errors[used]))


def optimal_weights(covariance: Floats, values: Floats, agents: float | None) -> MomentWeights:
    """R = Λ^(-1/2) Uᵀ diag(1 / error), where U Λ Uᵀ is the moments' correlation matrix.

    A sum of moments whose variance is of order 1 / agents is redundant, and is left out of U. Its
    error is of second order, which the covariance does not describe.
    """
    diagonal = diagonal_weights(np.sqrt(np.diag(covariance)), values)
    used = diagonal.used
    correlation = diagonal.root @ covariance[np.ix_(used, used)] @ diagonal.root
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    kept = eigenvalues > np.clip(10 / (agents or _USUAL_SAMPLE), *_REDUNDANT)
    whitening = (eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])).T
    return MomentWeights(used, whitening @ diagonal.root)


class SimulatedMoments:
    """The `MomentConditions` g(θ) = m(θ) - m̂."""

    search: LevenbergMarquardt  # the latest, which knows how widely to take differences

    def __init__(self, task: Task, source: MomentSource) -> None:
        self.task = task
        self.source = source
        self.simulator = source.simulator
        self.notes: list[str] = []
        self._values: dict[bytes, Floats] = {}
        self._best: Floats | None = None  # the values that have fitted best

    def values(self, theta: Floats, weights: MomentWeights | None = None) -> Floats:
        """Return m(θ). The model is followed on from whichever point has fitted best."""
        key = theta.tobytes()
        if key not in self._values:
            solved = self.simulator.solve(theta)
            values = self._values[key] = self.source.model(solved)
            if self._best is None or (weights and self._is_better(values, self._best, weights)):
                self._best = values
                self.simulator.follow_from(solved)
        return self._values[key]

    def _is_better(self, values: Floats, other: Floats, weights: MomentWeights) -> bool:
        new, old = (
            np.linalg.norm(weights.residuals(m - self.source.data)) for m in (values, other)
        )
        return bool(np.isfinite(new) and not old <= new)

    def residuals(self, theta: Floats, weights: MomentWeights) -> Floats:
        """Return R g(θ), or NaN where the model does not exist."""
        try:
            values = self.values(theta, weights)
        except (ModelError, DataError):
            values = self._values[theta.tobytes()] = np.full(len(self.source.data), np.nan)
        return weights.residuals(values - self.source.data)

    def first_step(self) -> tuple[Optimum, MomentWeights]:
        task = self.task
        theta = task.problem.space.inside(task.problem.space.start, task.free)
        weights = self._rough_weights(theta)
        if self.simulator.orders_types:
            theta, self.notes = told_apart(task.problem, self._search(weights), theta, task.free)
        return self._minimize(theta, weights, second=False)

    def efficient_weights(self, first: Optimum, weights: MomentWeights) -> MomentWeights | None:
        return self._model_weights(first.theta) if self.source.reweighs else None

    def second_step(self, start: Floats, weights: MomentWeights) -> tuple[Optimum, MomentWeights]:
        return self._minimize(start, weights, second=True)

    def _minimize(
        self, theta: Floats, weights: MomentWeights, second: bool
    ) -> tuple[Optimum, MomentWeights]:
        """Search again, with new weights, if the model comes to reach groups that it did not."""
        last = second or not self.source.reweighs
        gain = _LAST_STEP_GAIN if last else _FIRST_STEP_GAIN
        limit = self.task.options.max_iterations or MOST_ITERATIONS
        iterations = 0
        for _ in range(_MOST_REGROUPINGS):
            self.search = self._search(weights)
            reached = np.isfinite(self.values(theta))
            if last:
                _require_enough(self.task, self.source, len(weights.root), reached)
            optimum = verified_least_squares(self.task, self.search, theta, gain, limit)
            theta = optimum.theta
            iterations += optimum.iterations
            optimum = replace(optimum, iterations=iterations)
            if not (np.isfinite(self.values(theta)) & ~reached).any():
                return optimum, weights
            weights = self._model_weights(theta) if second else self._rough_weights(theta)
        self.search = self._search(weights)
        message = "the groups that occur kept changing"
        return replace(optimum, converged=False, message=message), weights

    def _search(self, weights: MomentWeights) -> LevenbergMarquardt:
        source = self.source
        ranked = any(has_quantile(statistic) for statistic, _ in source.keys)
        rough = bool(source.simulated) or ranked or self.simulator.rough
        return LevenbergMarquardt(
            lambda theta: self.residuals(theta, weights),
            self.task.problem.space,
            self.task.free,
            rough,
        )

    def _rough_weights(self, theta: Floats) -> MomentWeights:
        return diagonal_weights(self.source.scale, self.values(theta))

    def _model_weights(self, theta: Floats) -> MomentWeights:
        source = self.source
        found = source.covariance(self.simulator.solve(theta))
        if found is None:
            return self._rough_weights(theta)
        covariance = found.implied + found.of_model
        values = self.values(theta)
        # A moment that the model makes certain still tells of the parameters, if it can be missed.
        certain = np.sqrt(np.diag(covariance)) <= _ROUNDING * np.abs(values)
        missed = np.abs(values - source.data) > _ROUNDING * (1 + np.abs(values))
        covariance = covariance + np.diag(np.where(certain & missed, source.scale**2, 0))
        if source.weighting == "optimal":
            return optimal_weights(covariance, values, source.agents)
        return diagonal_weights(np.sqrt(np.diag(covariance)), values)


def estimate(task: Task) -> Estimate:
    return match_moments(task, Simulator(task))


def match_moments(task: Task, simulator: Simulator) -> Estimate:
    """Fit a model of any kind, given what solves and simulates it."""
    _refuse_options_of_likelihoods(task)
    source: MomentSource
    if isinstance(task.panel, Published):
        source = TableMoments(task, simulator, task.panel)
    else:
        source = PanelMoments(task, simulator)
    _require_enough(task, source, len(source.keys))
    moments = SimulatedMoments(task, source)
    fit = two_step_gmm(moments)
    theta = fit.optimum.theta
    if simulator.orders_types:
        theta, order = in_order(task.problem, moments.search, theta, task.free, task.like)
        moments.notes += order
    return _conclude(moments, fit.weights, replace(fit.optimum, theta=theta))


def _refuse_options_of_likelihoods(task: Task) -> None:
    unused = ["two_step"] if task.problem.program.stop else ["two_step", "skip_impossible"]
    for name in unused:
        if getattr(task.options, name):
            raise OptionError(f"`{flag(name)}` has no effect on `smm`, which has no likelihood")


def _require_enough(
    task: Task, source: MomentSource, count: int, reached: Bools | None = None
) -> None:
    """`reached` marks the moments that the model has a value for, once it has been solved."""
    space = task.problem.space
    span = source.chosen[0].span
    if count > MOST_MOMENTS:
        message = f"the statistics make {count:,} moments, past the limit of {MOST_MOMENTS:,}"
        raise span.error(message, "group by something coarser, or pick some with `--moments`")
    unknown = len(space.directions(space.start, task.free)[0])
    if count >= max(unknown, 1):
        return
    reasons = [f"`{name}`: {reason}" for name, reason in source.left_out.items()]
    if reached is not None and not reached.all():
        reasons.append(f"the model has no value for {_named(source, ~reached)}")
    elif reached is not None:
        reasons.append("the others are constant or redundant at the values reached")
    message = too_few(count, unknown) if count else "no statistic can serve as a moment"
    if reasons:
        message += f" ({'; '.join(reasons)})"
    raise span.error(message, MORE)


def _inference(
    moments: SimulatedMoments,
    weights: MomentWeights,
    optimum: Optimum,
    covariance: MomentCovariance | None,
) -> Inference:
    """Return the sandwich at the head of this file. With no `covariance` it only identifies."""
    task = moments.task
    jacobian = moments.search.differentiate(optimum.theta)  # G: (residual, free entry)
    variance = np.zeros((len(task.free), len(task.free)))
    if covariance:
        loadings = weights.root.T @ jacobian  # Rᵀ G: (used moment, free entry)
        of_moments = (covariance.found + covariance.of_model)[np.ix_(weights.used, weights.used)]
        variance = loadings.T @ of_moments @ loadings
    equations = EstimatingEquations.of_least_squares(jacobian)
    return sandwich(equations, variance, task.problem.space, task.free, optimum, moments.search)


def _conclude(moments: SimulatedMoments, weights: MomentWeights, optimum: Optimum) -> Estimate:
    task = moments.task
    source = moments.source
    theta = optimum.theta
    solved = moments.simulator.solve(theta)
    values = moments.values(theta)
    residuals = moments.residuals(theta, weights)
    covariance = source.covariance(solved)
    errors = np.sqrt(np.diag(covariance.found)) if covariance else np.full(len(values), np.nan)
    warnings = [
        *source.warnings,
        *moments.simulator.warnings(solved),
        *_unmatched(source, values, errors, weights),
    ]
    count = float(source.observations)
    found = Estimate(optimum, int(count) if count.is_integer() else count)
    fitted = 0
    if len(task.problem.space.directions(theta, task.free)[0]):
        inference = _inference(moments, weights, optimum, covariance)
        fitted = inference.identification.informed.shape[1]
        warnings += [*inference.warnings, *_weakly_identified(moments.search, theta, inference)]
        found = replace(found, unidentified=inference.identification.unidentified)
        if covariance:
            found = replace(found, covariance=inference.covariance, se=covariance.se)
            found = replace(found, error_notes=(_errors_note(source, covariance),))
            if any(table.use != "initial" for table in task.problem.program.empiricals):
                warnings.append(TAKEN_AS_KNOWN)
    if task.options.draws and not covariance and not source.simulated:
        message = "`--draws` was not used, since every moment is exact"
        warnings.append(Diagnostic("unused-option", message))
    test = HansenTest(float(residuals @ residuals), len(weights.root), fitted)
    details = _details(source, values, errors, weights, test)
    details["notes"] = [*details["notes"], *moments.simulator.notes, *moments.notes]
    return replace(found, warnings=tuple(warnings), details=details)


def _unmatched(
    source: MomentSource, values: Floats, errors: Floats, weights: MomentWeights
) -> Iterator[Diagnostic]:
    lacking = ~np.isfinite(values)
    if lacking.any():
        message = f"the model has no value for {_named(source, lacking)}, so it is not matched"
        yield Diagnostic("moment-undefined", message, _statistics(source, lacking))
    far = np.abs(values - source.data) > np.fmax(_FAR * errors, _LEAST_MISS)
    missed = far & ~weights.used
    if missed.any():
        message = f"{_named(source, missed)} has no weight, and the model is far from it"
        yield Diagnostic("moment-missed", message, _statistics(source, missed))


def _weakly_identified(
    search: LevenbergMarquardt, theta: Floats, inference: Inference
) -> Iterator[Diagnostic]:
    """Name the parameters that are so loosely held that their slopes cannot be trusted."""
    identification = inference.identification
    sizes = np.maximum(np.abs(theta[search.free]), 1)
    relative_errors = np.linalg.norm(identification.informed, axis=1) / sizes
    weak = (relative_errors > (WIDEST if search.rough else _WEAK)) & ~identification.undecided
    if weak.any():
        names = np.array(search.space.names)[search.free][weak]
        message = (
            f"the moments hardly tell apart values of {listing(names)}, so the standard errors are "
            "not to be trusted. Add statistics that depend on them, or hold some with `--fix`"
        )
        yield Diagnostic("weakly-identified", message, names)


def _statistics(source: MomentSource, marked: Bools) -> list[str]:
    return list(dict.fromkeys(source.keys[k][0].name for k in np.flatnonzero(marked)))


def _named(source: MomentSource, marked: Bools) -> str:
    names = []
    for k in np.flatnonzero(marked):
        statistic, group = source.keys[k]
        labels = written(statistic, group, source.program.labels)
        names.append(", ".join(map(str, (statistic.name, *labels))))
    return listing(names, 5)


def _errors_note(source: MomentSource, covariance: MomentCovariance) -> str:
    allowed = ["the noise of simulation"] if source.simulated else []
    if source.simulator.estimated_inputs:
        allowed.append(f"the error of {source.simulator.estimated_inputs}")
    allowance = f", and allow for {' and '.join(allowed)}" if allowed else ""
    return f"Standard errors rest on the moments' covariance in {covariance.origin}{allowance}."


def _moments_note(source: MomentSource, weights: MomentWeights, simulated: list[str]) -> str:
    used = int(weights.used.sum())
    count = "1 moment" if used == 1 else f"{used:,} moments"
    if used > len(weights.root):
        count += f" ({used - len(weights.root)} redundant)"
    draws = f"from {source.draws or 0:,} simulated {source.simulator.unit}s"
    if not simulated:
        how = "exact"
    elif len(simulated) < len({statistic.name for statistic, _ in source.keys}):
        how = f"exact, but for {listing(simulated, 30)} {draws}"
    else:
        how = draws
    return f"{count}, with {source.weighting} weights. The model's values are {how}."


def _details(
    source: MomentSource, values: Floats, errors: Floats, weights: MomentWeights, test: HansenTest
) -> dict[str, Any]:
    moments = [
        {
            "stat": statistic.name,
            "by": [" ".join(axis.text.split()) for axis in axes(statistic)],
            "group": written(statistic, group, source.program.labels),
            "data": source.data[k],
            "model": values[k],
            "std_error": errors[k],
            "used": weights.used[k],
        }
        for k, (statistic, group) in enumerate(source.keys)
    ]
    simulated = [own.name for own in source.chosen if own.name in source.simulated]
    notes = [_moments_note(source, weights, simulated)]
    for name, reason in source.left_out.items():
        lead = f"Left out of `{name}`" if source.groups(name) else f"`{name}` was left out"
        notes.append(f"{lead}: {reason}.")
    tested = source.weighting == "optimal" and test.degrees_of_freedom > 0
    if tested:
        notes.append(test.sentence)
    return {
        "criterion": test.statistic,
        "weighting": source.weighting,
        "moments": moments,
        "hansen": test.to_dict() if tested else None,
        "simulated": simulated,
        "draws": source.draws if simulated else None,
        "left_out": source.left_out,
        "notes": notes,
    }
