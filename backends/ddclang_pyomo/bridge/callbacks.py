"""A program as IPOPT sees it, by either route."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from ddclang_pyomo.bridge.operations import Floats
from ddclang_pyomo.bridge.program import Program
from ddclang_pyomo.bridge.scaling import Scaling

_RIDGE = 1e-10  # in scaled units: far above rounding error, and far below any real curvature


class Callbacks:
    """A minimization with its derivatives. IPOPT shortens any step to a value that is not finite.

    Bounds are two rows, the lower and the upper. A structure is the rows and the columns of a
    sparse matrix's entries.
    """

    def __init__(self, program: Program, scaling: Scaling, damped: Collection[Any]) -> None:
        self._tape = program.tape
        self._sign = program.sign
        self._pattern = self._tape.jacobian_pattern
        self._split = int(np.searchsorted(self._pattern.rows, len(program.constraints)))
        # A constraint with no free variable would make the Jacobian singular, so it is left out.
        self.rows, renumbered = np.unique(self._pattern.rows[: self._split], return_inverse=True)
        self.jacobian_structure = (renumbered, self._pattern.columns[: self._split])

        chosen = set(map(id, damped))
        diagonal = np.flatnonzero([id(variable) in chosen for variable in program.variables])
        self._ridge = _RIDGE * scaling.variables[diagonal] ** 2 / scaling.objective
        curved = self._tape.hessian_pattern  # IPOPT adds up entries that are listed twice
        self.hessian_structure = (
            np.append(curved.rows, diagonal),
            np.append(curved.columns, diagonal),
        )

        self.variable_bounds = np.array(program.variable_bounds, dtype=float, order="C")
        self.constraint_bounds = np.array(program.constraint_bounds[:, self.rows], order="C")
        self.iterations = 0

    def objective(self, x: Floats) -> float:
        return self._sign * float(self._tape.values(x)[-1])

    def gradient(self, x: Floats) -> Floats:
        gradient = np.zeros(len(x))
        gradient[self._pattern.columns[self._split :]] = self._tape.jacobian(x)[self._split :]
        return self._sign * gradient

    def constraints(self, x: Floats) -> Floats:
        return self._tape.values(x)[self.rows]

    def jacobian(self, x: Floats) -> Floats:
        return self._tape.jacobian(x)[: self._split]

    def hessian(self, x: Floats, multipliers: Floats, objective: float) -> Floats:
        weights = np.zeros(self._pattern.shape[0])
        weights[self.rows] = multipliers
        weights[-1] = self._sign * objective
        return np.append(self._tape.hessian(x, weights), objective * self._ridge)

    def intermediate(self, mode: int, iteration: int, *progress: object) -> bool:
        self.iterations = iteration
        return True
