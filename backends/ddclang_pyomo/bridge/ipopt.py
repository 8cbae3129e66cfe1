"""Solve a Pyomo model with IPOPT."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from contextlib import closing
from typing import Any

import numpy as np

from ddclang.errors import OptionError
from ddclang_pyomo.bridge.callbacks import Callbacks
from ddclang_pyomo.bridge.guard import Guarded
from ddclang_pyomo.bridge.operations import Floats
from ddclang_pyomo.bridge.options import LARGEST_INTEGER, set_options
from ddclang_pyomo.bridge.outcome import INFEASIBLE, SOLVED, UNDEFINED, Outcome, describe
from ddclang_pyomo.bridge.program import Program, compile_model
from ddclang_pyomo.bridge.scaling import Scaling, scaling_of
from ddclang_pyomo.bridge.solver import LastPoint, load_route

_VIOLATION = 10  # the largest violation of a solution, in tolerances

_SETTINGS: dict[str, str | float] = {
    "option_file_name": "",  # a stray ipopt.opt must not change results
    "bound_relax_factor": 0.0,  # a bound often guards a logarithm
    "check_derivatives_for_naninf": "yes",  # MUMPS can crash on them
    "mu_strategy": "adaptive",  # a third fewer iterations when parameters lie on a simplex
}


def solve(
    model: Any,
    *,
    tolerance: float = 1e-9,
    max_iterations: int = 500,
    verbose: bool = False,
    damped: Collection[Any] = (),
    ipopt_options: Mapping[str, str | float] | None = None,
) -> Outcome:
    """Solve a concrete model from its variables' values, and load the last point into them.

    The solve has converged if IPOPT's scaled optimality error is within `tolerance` and no
    constraint is violated by more than ten times that. `ipopt_options` override all others.
    An exception in a callback, Ctrl-C included, stops the solve and leaves the model as it was.

    A `scaling_factor` suffix sets the units of both tests, in place of IPOPT's own scaling.
    The objective may be flat in the variables `damped`: they get a slight curvature in the
    Hessian alone, which moves no optimum and keeps rounding error from sending them far away.
    """
    if not 0 < tolerance < math.inf:
        raise OptionError(f"The tolerance must be a positive number, not {tolerance}.")
    if max_iterations < 0:
        raise OptionError(f"The iteration limit cannot be negative, but is {max_iterations}.")
    program = compile_model(model)
    scaling = scaling_of(model, program)
    callbacks = Callbacks(program, scaling, damped)
    limit = _VIOLATION * tolerance
    x = program.point()
    multipliers = np.zeros(len(program.constraints))
    if np.any(np.delete(program.violations(x) * scaling.constraints, callbacks.rows) > limit):
        code = INFEASIBLE
    elif not program.variables:
        code = SOLVED if np.isfinite(program.tape.values(x)[-1]) else UNDEFINED
    else:
        options = {
            **_SETTINGS,
            "sb": "no" if verbose else "yes",
            "print_level": 5 if verbose else 0,
            "tol": float(tolerance),
            "constr_viol_tol": float(limit / scaling.constraints.min(initial=1.0)),
            "nlp_scaling_method": "user-scaling" if scaling.given else "gradient-based",
            "max_iter": int(min(max_iterations, LARGEST_INTEGER)),
            **(ipopt_options or {}),
        }
        code, x, found = _run(callbacks, scaling, options, x)
        multipliers[callbacks.rows] = program.sign * found
        program.load(x)
    violations = program.violations(x)
    feasible = bool((violations * scaling.constraints <= limit).all())
    status, remedy = describe(code, feasible, _culprit(program, x, code, feasible))
    return Outcome(
        converged=code == SOLVED and feasible,
        code=code,
        status=status,
        remedy=remedy,
        iterations=callbacks.iterations,
        objective=float(program.tape.values(x)[-1]),
        violation=float(violations.max(initial=0.0)),
        multipliers=multipliers,
    )


def _run(
    callbacks: Callbacks, scaling: Scaling, options: Mapping[str, object], start: Floats
) -> LastPoint:
    guarded = Guarded(callbacks)
    with closing(load_route()(callbacks, guarded)) as solver:
        set_options(solver, options)
        if scaling.given:
            constraints = scaling.constraints[callbacks.rows]
            solver.set_scaling(scaling.objective, scaling.variables, constraints)
        with guarded.raising_afterwards():
            return solver.solve(start)


def _culprit(program: Program, x: Floats, code: int, feasible: bool) -> str:
    """Return a sentence that names the component most to blame for a failure, if there is one."""
    if code == UNDEFINED:
        tape = program.tape
        undefined = ~np.isfinite(tape.values(x))
        undefined[tape.jacobian_pattern.rows[~np.isfinite(tape.jacobian(x))]] = True
        if undefined.any():
            component = [*program.constraints, program.objective][int(undefined.argmax())]
            return f"It is in `{component}`."
    if feasible:
        return ""
    violations = program.violations(x)
    worst = int(violations.argmax())
    return f"The largest violation is {violations[worst]:.2g}, in `{program.constraints[worst]}`."
