"""The likelihood's exact derivatives, beside finite differences."""

import numpy as np

from ddclang.estimation.maximum_likelihood import Likelihood
from ddclang.options import DataOptions, FitOptions
from ddclang_numpy.estimators.nfxp.estimate import choice_likelihood


def likelihood_of(model, frame, **options):
    panel = model.kind.read(frame, DataOptions())
    task, _ = model.kind.task(panel, FitOptions(**options))
    return task, Likelihood(task.sample, choice_likelihood(task.sample), separate=True)


@np.errstate(all="ignore")
def loglik(model, frame):
    task, objective = likelihood_of(model, frame)
    return objective.value(task.problem.space.start)


@np.errstate(all="ignore")
def assert_derivatives(model, frame, tolerance=1e-6, step=1e-5):
    """Compare along each direction that keeps the simplexes. The Hessian too, where it is exact."""
    task, objective = likelihood_of(model, frame)
    space, free = task.problem.space, task.free
    theta = space.start
    exact = objective.slopes(theta, free, True)
    moves = space.directions(theta, free)[1]
    gradient, hessian = [], []
    for move in moves.T * step:
        gradient.append(
            (objective.value(theta + move) - objective.value(theta - move)) / (2 * step)
        )
        if exact.hessian is not None:
            up, down = (objective.slopes(theta + m, free, False).gradient for m in (move, -move))
            hessian.append(moves.T @ (up - down) / (2 * step))
    scale = np.sqrt(np.diag(moves.T @ exact.outer @ moves)) + 1
    np.testing.assert_allclose(
        moves.T @ exact.gradient / scale, gradient / scale, tolerance, tolerance
    )
    if hessian:
        scale = np.outer(scale, scale)
        found = moves.T @ exact.hessian @ moves
        np.testing.assert_allclose(found / scale, hessian / scale, 10 * tolerance, 10 * tolerance)
