"""Simulated maximum likelihood, as in Pakes (1986).

The filter's sum over hidden states becomes a mean over R simulated paths h^r of them:

    L̂ = (1 / R) Σ_r Π_t P(y_t | h_t^r) · (the path's importance weight)

The random numbers are the same at every θ. The covariance is the exact likelihood's, plus that of
the Newton steps that other random numbers would take.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.estimation.maximum_likelihood import Likelihood, conclude, maximum_likelihood
from ddclang.estimation.restarts import verified
from ddclang.estimation.task import Estimate, Task
from ddclang.numerics.maximize import Optimum, maximize
from ddclang.runtime.progress import track
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.hidden.paths import PathLikelihood

_ROUNDS = 6  # of anchoring the discrete draws afresh, while the estimate is still far away
_TRUSTED = 0.7  # of the paths that carry the weight at an anchor, those that must still do so
_CLOSE = 0.02  # standard errors: paths have kinks, so no search gets much closer
_REDRAWS = 10
_FEW_PATHS = 20
_FAR = 3  # standard errors from the exact likelihood's maximum
_REMEDY = "raise `--draws`, or use `nfxp`, which is exact"


@dataclass(eq=False)
class _Search:
    """Climbs the exact likelihood, which is cheap, and from its peak the simulated one."""

    task: Task
    paths: PathLikelihood
    peak: float = -np.inf  # of the exact likelihood

    def objective(self) -> Likelihood:
        """Return a fresh one, which remembers no values from other draws."""
        return Likelihood(self.task.sample, self.paths, separate=not self.task.options.two_step)

    def __call__(self, _: Likelihood, theta: Floats, free: Ints, limit: int | None) -> Optimum:
        self.paths.dice = None
        exact = self.objective()
        climb = partial(self._climb, exact)
        top = climb(exact.finite_near(theta, free), free, limit)
        direct = self.task.sample.first_step
        top = verified(self.task, exact, top, free, climb, tolerance=_CLOSE, direct=direct)
        self.peak = max(self.peak, exact.value(top.theta))
        found = self._simulated(top.theta, free, limit)
        found = replace(found, notes=top.notes, unidentified=top.unidentified)
        if found.converged and top.stranded:
            return replace(found, converged=False, message=top.message)
        return found

    def _simulated(self, theta: Floats, free: Ints, limit: int | None) -> Optimum:
        iterations = 0
        for _round in range(_ROUNDS):
            least = _TRUSTED * self.paths.anchor(theta, self.task.options.seed, 0)
            found = self._climb(self.objective(), theta, free, limit)
            iterations += found.iterations
            if self.paths.carrying(found.theta) >= least:
                return replace(found, iterations=iterations)
            # Far from the anchor a few paths carry all, and the search feeds on their noise.
            points = [theta + (found.theta - theta) / 2**k for k in range(1, 8)]
            theta = next((x for x in points if self.paths.carrying(x) >= least), theta)
        advice = f"the search kept going to where its paths say little: {_REMEDY}"
        return Optimum(theta, False, iterations, advice)

    def _climb(
        self, objective: Likelihood, theta: Floats, free: Ints, limit: int | None
    ) -> Optimum:
        objective.require_finite(theta)
        return maximize(objective, self.task.problem.space, theta, free, limit, close=_CLOSE)


def estimate(task: Task) -> Estimate:
    options = task.options
    paths = PathLikelihood(task.sample, options.solver, options.draws, options.bandwidth)
    fit = maximum_likelihood(task, paths, search := _Search(task, paths), verifies=True)
    warnings = list(fit.warnings)
    theta = fit.optimum.theta
    if (carrying := paths.carrying(theta)) < _FEW_PATHS:
        warnings.append(
            Diagnostic(
                "few-paths",
                f"about {carrying:.0f} of each history's {paths.paths:,} paths carry its weight, "
                f"which biases the estimates: {_REMEDY}",
            )
        )
    notes = [f"The likelihood is simulated from {paths.paths:,} paths for each history."]
    paths.dice = None
    if (distance := np.sqrt(2 * max(search.peak - search.objective().value(theta), 0))) > _FAR:
        cuts = task.problem.structure.cut_state is not None
        warnings.append(
            Diagnostic(
                "far-from-exact",
                f"the estimates are about {distance:.0f} standard errors from the exact "
                f"likelihood's maximum: refine any grid, {'lower `--bandwidth`, ' * cuts}{_REMEDY}",
            )
        )
    # Noise in simulated scores would pass for information, so the errors start from exact ones.
    covariance = None if fit.covariance is None else conclude(task, paths, fit.optimum).covariance
    if covariance is not None:
        noise = _simulation_error(task, paths, theta, np.nan_to_num(covariance))
        covariance = covariance + noise
        share = np.fmax.reduce(np.diag(noise) / np.diag(covariance), initial=0.0)
        notes.append(f"Simulation makes up to {share:.0%} of an estimate's variance.")
        if share > 0.5:
            warnings.append(
                Diagnostic(
                    "simulation-noise",
                    f"most of an estimate's variance is from simulation: {_REMEDY}",
                )
            )
    details = {"draws": paths.paths, "notes": [*fit.details.get("notes", ()), *notes]}
    return replace(fit, covariance=covariance, warnings=tuple(warnings), details=details)


def _simulation_error(
    task: Task, paths: PathLikelihood, theta: Floats, covariance: Floats
) -> Floats:
    """Return the covariance of the Newton steps that other random numbers would take."""
    second_step = ~np.isin(task.free, task.sample.first_step) | (not task.options.two_step)
    gradients = []
    for seed in track(range(1, _REDRAWS + 1), _REDRAWS, "Other random numbers"):
        paths.anchor(theta, task.options.seed, seed)
        gradient = paths(theta, task.free, 1).slopes(len(task.free), False).gradient
        gradients.append(np.where(second_step, gradient, 0.0))
    return np.atleast_2d(np.cov(covariance @ np.transpose(gradients)))
