"""Solving a Pyomo program with IPOPT."""

from __future__ import annotations

from collections.abc import Mapping

import pyomo.core as pyo

from ddclang.errors import OptionError
from ddclang_pyomo import bridge

# IPOPT's own 0.01 would move a discount factor of 0.9999, or a rare step's probability, far.
_NEAR_START: dict[str, str | float] = {"bound_push": 1e-4, "bound_frac": 1e-4}


def solve(
    program: pyo.Block,
    *,
    tolerance: float = 1e-9,
    max_iterations: int = 500,
    verbose: bool = False,
    ipopt_options: Mapping[str, str | float] | None = None,
) -> bridge.Outcome:
    """Solve a smooth `ConcreteModel` with IPOPT, and leave the last point in its variables.

    Parameters
    ----------
    program : ConcreteModel
        From `build`, or any other with smooth expressions.
    tolerance : float, default 1e-9
        IPOPT's tolerance for the conditions of an optimum.
    max_iterations : int, default 500
        Give up after so many iterations.
    verbose : bool, default False
        Print IPOPT's log.
    ipopt_options : dict, optional
        More of IPOPT's own options, by name.

    Returns
    -------
    Outcome
        It says whether it `converged`, with a `message`, the `objective` and `iterations`.

    Examples
    --------
    >>> import ddclang, ddclang_pyomo
    >>> model = ddclang.load("rust1987")
    >>> program = ddclang_pyomo.build(model, model.simulate(), fix=["theta3"])
    >>> program.RC.setub(8)
    >>> ddclang_pyomo.solve(program).converged, round(program.RC.value, 3)
    (True, 8.0)
    """
    if not isinstance(program, pyo.Block):
        raise OptionError("`solve` takes a Pyomo model, such as `build(model, data)` returns")
    named = getattr(program, "parameters", None)
    components = named.values() if isinstance(named, dict) else ()
    return bridge.solve(
        program,
        tolerance=tolerance,
        max_iterations=max_iterations,
        verbose=verbose,
        damped=[v for c in components if isinstance(c, pyo.Var) for v in c.values()],
        ipopt_options={**_NEAR_START, **(ipopt_options or {})},
    )
