"""IPOPT through ctypes, on the library in CasADi's wheel. CasADi itself is never imported."""

from __future__ import annotations

import numpy as np

from ddclang.errors import Error
from ddclang_pyomo.bridge import library
from ddclang_pyomo.bridge.callbacks import Callbacks
from ddclang_pyomo.bridge.guard import Guarded
from ddclang_pyomo.bridge.library import Index, view, write
from ddclang_pyomo.bridge.operations import Floats, Integers
from ddclang_pyomo.bridge.solver import LastPoint
from ddclang_pyomo.routes import casadi_library

_IPOPT = library.load_library(casadi_library())
_FIRST_INDEX = 0
# This build's MUMPS would order a large system by METIS. On a long chain of states its pivots then
# get so poor that IPOPT takes up to three times the iterations. This is minimum degree instead.
_QAMD = 6


class Problem:
    """A `Solver`. No exception may reach ctypes, which would print it and go on."""

    def __init__(self, callbacks: Callbacks, guarded: Guarded) -> None:
        raw = _RawCallbacks(callbacks, guarded)
        self._constraint_count = len(callbacks.rows)
        # IPOPT holds only the addresses of these functions, so they must live as long as it does.
        self._evaluations = (
            library.OBJECTIVE(raw.objective),
            library.CONSTRAINTS(raw.constraints),
            library.GRADIENT(raw.gradient),
            library.JACOBIAN(raw.jacobian),
            library.HESSIAN(raw.hessian),
        )
        self._intermediate = library.INTERMEDIATE(guarded.intermediate)
        self._handle = _IPOPT.CreateIpoptProblem(
            callbacks.variable_bounds.shape[1],
            *callbacks.variable_bounds,
            self._constraint_count,
            *callbacks.constraint_bounds,
            len(callbacks.jacobian_structure[0]),
            len(callbacks.hessian_structure[0]),
            _FIRST_INDEX,
            *self._evaluations,
        )
        if not self._handle:
            raise Error("IPOPT refused the program. Check its variables and constraints.")
        _IPOPT.SetIntermediateCallback(self._handle, self._intermediate)
        self.set_option("mumps_pivot_order", _QAMD)

    def set_option(self, name: str, value: str | int | float) -> bool:
        if isinstance(value, str):
            return bool(_IPOPT.AddIpoptStrOption(self._handle, name.encode(), value.encode()))
        if isinstance(value, int):
            return bool(_IPOPT.AddIpoptIntOption(self._handle, name.encode(), value))
        return bool(_IPOPT.AddIpoptNumOption(self._handle, name.encode(), value))

    def set_scaling(self, objective: float, variables: Floats, constraints: Floats) -> None:
        _IPOPT.SetIpoptProblemScaling(self._handle, objective, variables, constraints)

    def solve(self, start: Floats) -> LastPoint:
        x = np.array(start, dtype=float)  # IPOPT writes the last point over it
        multipliers = np.zeros(self._constraint_count)
        code = _IPOPT.IpoptSolve(self._handle, x, None, None, multipliers, None, None, None)
        return LastPoint(code, x, multipliers)

    def close(self) -> None:
        _IPOPT.FreeIpoptProblem(self._handle)


class _RawCallbacks:
    """The callbacks with C's arguments: `n` variables, `m` constraints, and arrays by address."""

    def __init__(self, callbacks: Callbacks, guarded: Guarded) -> None:
        self._callbacks = callbacks
        self._guarded = guarded

    def objective(self, n: int, x: int, new_x: bool, value: int, data: None) -> bool:
        write(value, 1, self._guarded.objective(view(x, n)))
        return True

    def gradient(self, n: int, x: int, new_x: bool, values: int, data: None) -> bool:
        write(values, n, self._guarded.gradient(view(x, n)))
        return True

    def constraints(self, n: int, x: int, new_x: bool, m: int, values: int, data: None) -> bool:
        write(values, m, self._guarded.constraints(view(x, n)))
        return True

    def jacobian(
        self,
        n: int,
        x: int,
        new_x: bool,
        m: int,
        entries: int,
        rows: int,
        columns: int,
        values: int | None,
        data: None,
    ) -> bool:
        if values is None:
            _write_structure(rows, columns, entries, self._callbacks.jacobian_structure)
        else:
            write(values, entries, self._guarded.jacobian(view(x, n)))
        return True

    def hessian(
        self,
        n: int,
        x: int,
        new_x: bool,
        objective: float,
        m: int,
        multipliers: int,
        new_multipliers: bool,
        entries: int,
        rows: int,
        columns: int,
        values: int | None,
        data: None,
    ) -> bool:
        if values is None:
            _write_structure(rows, columns, entries, self._callbacks.hessian_structure)
        else:
            hessian = self._guarded.hessian(view(x, n), view(multipliers, m), objective)
            write(values, entries, hessian)
        return True


def _write_structure(
    rows: int, columns: int, entries: int, structure: tuple[Integers, Integers]
) -> None:
    write(rows, entries, structure[0], Index)
    write(columns, entries, structure[1], Index)
