"""Solve any smooth Pyomo model with IPOPT, with exact sparse derivatives.

A model passes through four stages:

- `reader` and `graph` walk its expressions once, and record operations on affine arguments.
- `tape` groups like operations, and evaluates and differentiates each group on arrays.
- `program` adds the bounds and the starting point.
- `ipopt` solves the program and loads the solution into the model.

`solver` picks the route to IPOPT, `by_cyipopt` or `by_casadi`. Both run the same `callbacks`.
`expressions` holds functions to write models with.
"""

from ddclang_pyomo.bridge.expressions import (
    dot,
    linear,
    log_normcdf,
    logsumexp,
    normcdf,
    normpdf,
    sigmoid,
    softplus,
    total,
)
from ddclang_pyomo.bridge.ipopt import solve
from ddclang_pyomo.bridge.outcome import Outcome
from ddclang_pyomo.bridge.program import Program, compile_model

__all__ = [
    "Outcome",
    "Program",
    "compile_model",
    "dot",
    "linear",
    "log_normcdf",
    "logsumexp",
    "normcdf",
    "normpdf",
    "sigmoid",
    "softplus",
    "solve",
    "total",
]
