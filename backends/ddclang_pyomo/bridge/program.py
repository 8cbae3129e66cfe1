"""A Pyomo model as a nonlinear program on arrays."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.component import ActiveComponent
from scipy import sparse

from ddclang.errors import Error, listing
from ddclang_pyomo.bridge.graph import Affine
from ddclang_pyomo.bridge.operations import Floats
from ddclang_pyomo.bridge.reader import Reader
from ddclang_pyomo.bridge.tape import Tape

_UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)


@dataclass(frozen=True)
class Program:
    """The active parts of a model, with its parameters and fixed variables as they stood.

    The tape's outputs are the bodies of the constraints, and last the objective.
    """

    variables: list[Any]  # the free variables that an active constraint or the objective uses
    constraints: list[Any]
    objective: Any | None
    tape: Tape
    variable_bounds: Floats  # a row of lower bounds and a row of upper bounds
    constraint_bounds: Floats

    @property
    def sign(self) -> float:
        """The factor that makes the objective one to minimize."""
        return 1.0 if self.objective is None or self.objective.is_minimizing() else -1.0

    def point(self) -> Floats:
        """Return the variables' present values, with zero for those that have none."""
        return np.array([variable.value or 0.0 for variable in self.variables], float)

    def load(self, x: Floats) -> None:
        """Set the variables' values."""
        for variable, value in zip(self.variables, x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)

    def violations(self, x: Floats) -> Floats:
        """Return how far each constraint is from holding, which is infinite if it is undefined."""
        bodies = self.tape.values(x)[:-1]
        defined = np.isfinite(bodies)
        bodies = np.where(defined, bodies, 0.0)
        lower, upper = self.constraint_bounds
        return np.where(defined, np.maximum(np.maximum(lower - bodies, bodies - upper), 0), np.inf)

    def jacobian(self, x: Floats) -> sparse.csr_array:
        """Return the Jacobian of the constraints, with the objective's gradient as a last row."""
        return self.tape.jacobian_pattern.matrix(self.tape.jacobian(x)).copy()

    def hessian(self, x: Floats, multipliers: Floats, objective: float = 1.0) -> sparse.csr_array:
        """Return the Hessian of `objective * f + multipliers @ constraints`, both triangles."""
        entries = self.tape.hessian(x, np.append(multipliers, objective))
        lower = self.tape.hessian_pattern.matrix(entries)
        return sparse.csr_array(lower + sparse.tril(lower, -1).T)


def compile_model(model: Any) -> Program:
    """Compile a concrete Pyomo model. One with no objective asks for any feasible point."""
    _check_components(model)
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        raise Error(
            f"The model has several active objectives: {listing(o.name for o in objectives)}. "
            "Deactivate all but one."
        )
    objective = objectives[0] if objectives else None
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    with PauseGC():  # the many small objects made here would set off full collections
        reader = Reader()
        ranges = [_range(constraint) for constraint in constraints]
        outputs = [_read(reader, c, r[1]) for c, r in zip(constraints, ranges, strict=True)]
        outputs.append(({}, 0.0) if objective is None else _read(reader, objective, objective.expr))
        variables = reader.variables
        return Program(
            variables=variables,
            constraints=constraints,
            objective=objective,
            tape=Tape(reader.graph, outputs),
            variable_bounds=_bounds(variables, (variable.bounds for variable in variables)),
            constraint_bounds=_bounds(constraints, ((low, high) for low, _, high in ranges)),
        )


def _check_components(model: Any) -> None:
    if not model.is_constructed():
        raise Error("The model is abstract. Solve the result of its `create_instance()`.")
    for kind in model.collect_ctypes(active=True):
        if issubclass(kind, ActiveComponent) and kind not in _UNDERSTOOD:
            for component in model.component_data_objects(kind, active=True):
                raise Error(
                    f"IPOPT cannot take `{component.name}`, which is a {kind.__name__}. "
                    "Deactivate it, or write it as smooth constraints."
                )


def _range(constraint: Any) -> tuple[float | None, Any, float | None]:
    try:
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
    except (ArithmeticError, ValueError) as error:
        raise Error(f"The bounds of `{constraint.name}` are not numbers: {error}") from None
    return lower, body, upper


def _read(reader: Reader, component: Any, expr: Any) -> Affine:
    try:
        return reader.read(expr)
    except Error as error:
        raise Error(f"IPOPT cannot take `{component.name}`: {error}.") from None
    except RecursionError:
        raise Error(
            f"The expression of `{component.name}` is nested too deeply. "
            "Give some of its parts variables and constraints of their own."
        ) from None


def _bounds(components: list[Any], pairs: Iterable[tuple[float | None, float | None]]) -> Floats:
    filled = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in pairs]
    bounds = np.array(filled, float).reshape(-1, 2).T
    for i in np.flatnonzero(~(bounds[0] <= bounds[1])):
        raise Error(
            f"No value of `{components[i].name}` is at least {bounds[0, i]:g} "
            f"and at most {bounds[1, i]:g}. Correct its bounds."
        )
    return bounds
