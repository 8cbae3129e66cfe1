"""Checks that many tests share."""

import contextlib
import io
import json
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ddclang.cli import main


def flat(values):
    """Return a dictionary of parameters as one vector."""
    return np.concatenate([np.ravel(np.array(value, dtype=float)) for value in values.values()])


def wald_p_value(fit, values):
    """Test jointly that the parameters that have a standard error equal `values`."""
    errors = flat(fit.std_errors)
    used = errors > 0
    gap = (flat(fit.estimates) - flat(values))[used] / errors[used]
    correlation = fit.covariance[np.ix_(used, used)] / np.outer(errors[used], errors[used])
    rank = np.linalg.matrix_rank(correlation, tol=1e-9)  # a simplex has one entry to spare
    return stats.chi2.sf(gap @ np.linalg.pinv(correlation, rcond=1e-10) @ gap, rank)


def assert_recovers(fit, truth, start):
    """A joint Wald test at the 0.1% level accepts the true values and rejects the start."""
    assert fit.converged, fit.message
    assert wald_p_value(fit, truth) > 0.001, fit.summary()
    assert wald_p_value(fit, start) < 0.001, fit.summary()


@dataclass
class Run:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def ddc(*arguments):
    """Run the command in this process."""
    out, err, status = io.StringIO(), io.StringIO(), 0
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code or 0
    return Run(status, out.getvalue(), err.getvalue())
