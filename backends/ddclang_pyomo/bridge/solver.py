"""What the bridge asks of a route to IPOPT, and the choice of one."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple, Protocol

from ddclang.errors import Error
from ddclang_pyomo.bridge.callbacks import Callbacks
from ddclang_pyomo.bridge.guard import Guarded
from ddclang_pyomo.bridge.operations import Floats
from ddclang_pyomo.routes import CASADI, CYIPOPT, INSTALL, installed_routes

_MODULES = {CYIPOPT: "ddclang_pyomo.bridge.by_cyipopt", CASADI: "ddclang_pyomo.bridge.by_casadi"}


class LastPoint(NamedTuple):
    code: int  # IPOPT's return code
    x: Floats
    multipliers: Floats


class Solver(Protocol):
    """One problem in IPOPT's memory. Its shape is from `Callbacks`, and it calls `Guarded`."""

    def set_option(self, name: str, value: str | int | float) -> bool:
        """Return whether IPOPT has this option, of this type, and takes this value."""

    def set_scaling(self, objective: float, variables: Floats, constraints: Floats) -> None: ...

    def solve(self, start: Floats) -> LastPoint: ...

    def close(self) -> None: ...


def load_route() -> Callable[[Callbacks, Guarded], Solver]:
    """Return the solver class of the first route that loads."""
    failures = []
    for route in installed_routes():
        try:
            solver: Callable[[Callbacks, Guarded], Solver] = import_module(_MODULES[route]).Problem
        except (ImportError, OSError, ValueError) as error:  # the last: built for another NumPy
            failures.append(f"The IPOPT of `{route}` did not load: {error}.")
        else:
            return solver
    remedy = f"Remove what is broken, and run {INSTALL[CASADI]}, or {INSTALL[CYIPOPT]}."
    raise Error(" ".join([*failures, remedy]))
