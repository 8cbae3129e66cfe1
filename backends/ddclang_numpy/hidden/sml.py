"""Simulated maximum likelihood."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ddclang.ir.variables import Floats, Ints
from ddclang.likelihood.maximum import Likelihood, conclude, maximum_likelihood
from ddclang.likelihood.optimize import Optimum, maximize
from ddclang.likelihood.task import Estimate, Task
from ddclang_numpy.hidden.paths import PathLikelihood

_ROUNDS = 6  # of anchoring the discrete draws afresh, while the estimate is still far away
_CLOSE = 0.02  # standard errors: paths have kinks, so no search gets much closer
_REDRAWS = 10
_FEW_PATHS = 20


def estimate(task: Task) -> Estimate:
    options, space = task.options, task.problem.space
    paths = PathLikelihood(task.sample, options.solver, options.draws, options.bandwidth or 1.0)

    def search(objective: Likelihood, theta: Floats, free: Ints) -> Optimum:
        theta, iterations = objective.finite_near(theta, free), 0
        for _ in range(_ROUNDS):
            paths.anchor(theta, options.seed, 0)
            objective = Likelihood(task.sample, paths, objective.separate)
            objective.require_finite(theta)
            found = maximize(objective, space, theta, free, options.max_iterations, close=_CLOSE)
            gain = objective.value(found.theta) - objective.value(theta)
            theta, iterations = found.theta, iterations + found.iterations
            if gain < 5 * len(free) or options.max_iterations:
                break
        return replace(found, iterations=iterations)

    fit = maximum_likelihood(task, paths, search)
    warnings = list(fit.warnings)
    if paths.effective < _FEW_PATHS:
        warnings.append(
            f"about {paths.effective:.0f} of each history's {paths.paths:,} paths carry its "
            "weight, which biases the estimates: raise `--draws`, or use `nfxp`, which is exact"
        )
    notes = [f"The likelihood is simulated from {paths.paths:,} paths for each history."]
    # Noise in simulated scores would pass for information, so the errors start from exact ones.
    paths.dice = None
    covariance = None if fit.covariance is None else conclude(task, paths, fit.optimum).covariance
    if covariance is not None:
        noise = _simulation_error(task, paths, fit.optimum.theta, np.nan_to_num(covariance))
        covariance = covariance + noise
        share = np.fmax.reduce(np.diag(noise) / np.diag(covariance), initial=0.0)
        notes.append(f"Simulation makes up to {share:.0%} of an estimate's variance.")
    details = {"draws": paths.paths, "notes": [*fit.details.get("notes", ()), *notes]}
    return replace(fit, covariance=covariance, warnings=tuple(warnings), details=details)


def _simulation_error(
    task: Task, paths: PathLikelihood, theta: Floats, covariance: Floats
) -> Floats:
    """Return the covariance of the Newton steps that other random numbers would take."""
    late = ~np.isin(task.free, task.sample.first_step) | (not task.options.two_step)
    gradients = []
    for seed in range(1, _REDRAWS + 1):
        paths.anchor(theta, task.options.seed, seed)
        gradient = paths(theta, task.free, 1).slopes(len(task.free), False).gradient
        gradients.append(np.where(late, gradient, 0.0))
    return np.atleast_2d(np.cov(covariance @ np.transpose(gradients)))
