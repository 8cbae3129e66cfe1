"""Solve a Pyomo model with cyipopt."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any

import cyipopt
import numpy as np

from ddclang.errors import OptionError
from ddclang_pyomo.bridge.operations import Floats, Integers
from ddclang_pyomo.bridge.outcome import INFEASIBLE, SOLVED, UNDEFINED, Outcome, describe
from ddclang_pyomo.bridge.program import Program, compile_model
from ddclang_pyomo.bridge.scaling import Scaling, scaling_of

_VIOLATION = 10  # the largest violation of a solution, in tolerances
_RIDGE = 1e-10  # in scaled units: far above rounding error, and far below any real curvature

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
    constraint is violated by more than ten times that. `ipopt_options` go to IPOPT as given.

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
    callbacks = _Callbacks(program, scaling, damped)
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
            "max_iter": int(max_iterations),
            **(ipopt_options or {}),
        }
        problem = _problem(program, callbacks, options)
        if scaling.given:
            rows = scaling.constraints[callbacks.rows]
            problem.set_problem_scaling(scaling.objective, scaling.variables, rows)
        x, info = problem.solve(x)
        code = int(info["status"])
        multipliers[callbacks.rows] = program.sign * info["mult_g"]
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


class _Callbacks:
    """A program as cyipopt calls it. IPOPT shortens any step to a value that is not finite."""

    def __init__(self, program: Program, scaling: Scaling, damped: Collection[Any]) -> None:
        self._tape, self._sign = program.tape, program.sign
        self._pattern = self._tape.jacobian_pattern
        self._split = int(np.searchsorted(self._pattern.rows, len(program.constraints)))
        # A constraint with no free variable would make the Jacobian singular, so it is left out.
        self.rows, self._renumbered = np.unique(
            self._pattern.rows[: self._split], return_inverse=True
        )
        chosen = set(map(id, damped))
        self._damped = np.flatnonzero([id(variable) in chosen for variable in program.variables])
        self._ridge = _RIDGE * scaling.variables[self._damped] ** 2 / scaling.objective
        self.iterations = 0

    def objective(self, x: Floats) -> float:
        return self._sign * float(self._tape.values(x)[-1])

    def gradient(self, x: Floats) -> Floats:
        gradient = np.zeros(len(x))
        gradient[self._pattern.columns[self._split :]] = self._tape.jacobian(x)[self._split :]
        return self._sign * gradient

    def constraints(self, x: Floats) -> Floats:
        return self._tape.values(x)[self.rows]

    def jacobianstructure(self) -> tuple[Integers, Integers]:
        return self._renumbered, self._pattern.columns[: self._split]

    def jacobian(self, x: Floats) -> Floats:
        return self._tape.jacobian(x)[: self._split]

    def hessianstructure(self) -> tuple[Integers, Integers]:
        pattern = self._tape.hessian_pattern  # IPOPT adds up entries that are listed twice
        return np.append(pattern.rows, self._damped), np.append(pattern.columns, self._damped)

    def hessian(self, x: Floats, multipliers: Floats, objective: float) -> Floats:
        weights = np.zeros(self._pattern.shape[0])
        weights[self.rows] = multipliers
        weights[-1] = self._sign * objective
        return np.append(self._tape.hessian(x, weights), objective * self._ridge)

    def intermediate(self, mode: int, iteration: int, *progress: float) -> bool:
        self.iterations = iteration
        return True


def _problem(program: Program, callbacks: _Callbacks, options: Mapping[str, str | float]) -> Any:
    problem = cyipopt.Problem(
        n=len(program.variables),
        m=len(callbacks.rows),
        problem_obj=callbacks,
        lb=program.variable_bounds[0].copy(),
        ub=program.variable_bounds[1].copy(),
        cl=program.constraint_bounds[0, callbacks.rows],
        cu=program.constraint_bounds[1, callbacks.rows],
    )
    for name, value in options.items():
        try:
            problem.add_option(name, value)
        except TypeError:
            raise OptionError(f"IPOPT has no option `{name}` that takes {value!r}.") from None
    return problem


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
