"""IPOPT through cyipopt."""

from __future__ import annotations

from types import SimpleNamespace

import cyipopt

from ddclang_pyomo.bridge.callbacks import Callbacks
from ddclang_pyomo.bridge.guard import Guarded
from ddclang_pyomo.bridge.operations import Floats
from ddclang_pyomo.bridge.solver import LastPoint


class Problem:
    """A `Solver`. No exception may reach cyipopt, which loses those of the Hessian."""

    def __init__(self, callbacks: Callbacks, guarded: Guarded) -> None:
        functions = SimpleNamespace(
            objective=guarded.objective,
            gradient=guarded.gradient,
            constraints=guarded.constraints,
            jacobian=guarded.jacobian,
            hessian=guarded.hessian,
            jacobianstructure=lambda: callbacks.jacobian_structure,
            hessianstructure=lambda: callbacks.hessian_structure,
            intermediate=guarded.intermediate,
        )
        self._problem = cyipopt.Problem(
            n=callbacks.variable_bounds.shape[1],
            m=len(callbacks.rows),
            problem_obj=functions,
            lb=callbacks.variable_bounds[0],
            ub=callbacks.variable_bounds[1],
            cl=callbacks.constraint_bounds[0],
            cu=callbacks.constraint_bounds[1],
        )

    def set_option(self, name: str, value: str | int | float) -> bool:
        try:
            self._problem.add_option(name, value)
        except TypeError:
            return False
        return True

    def set_scaling(self, objective: float, variables: Floats, constraints: Floats) -> None:
        self._problem.set_problem_scaling(objective, variables, constraints)

    def solve(self, start: Floats) -> LastPoint:
        x, report = self._problem.solve(start)
        return LastPoint(int(report["status"]), x, report["mult_g"])

    def close(self) -> None:
        self._problem.close()
