"""IPOPT's C interface, `IpStdCInterface.h` of version 3.14, declared for ctypes.

CasADi's builds have indices of C's `int`, numbers of `double` and truth values of `bool`, with C's
own calling convention on Windows too. Arrays pass as addresses, which is the quickest way.
"""

from __future__ import annotations

import ctypes
from ctypes import CFUNCTYPE
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Bool = ctypes.c_bool
Index = ctypes.c_int
Number = ctypes.c_double
Text = ctypes.c_char_p
Address = ctypes.c_void_p
Array = np.ctypeslib.ndpointer(np.float64, flags="C_CONTIGUOUS")

# Each callback ends with the address of the user's data.
_POINT = (Index, Address, Bool)  # the number of variables, their values, and whether those are new
_SPARSE = (Index, Address, Address, Address)  # the number of entries, rows, columns and values
_WEIGHTS = (Number, Index, Address, Bool)  # the objective's, and the multipliers as in `_POINT`
_FIGURES = (Number,) * 8  # those of a line in the log
_PROGRESS = (Index, Index, *_FIGURES, Index)  # the mode and iteration, and last the trial steps
OBJECTIVE = CFUNCTYPE(Bool, *_POINT, Address, Address)
GRADIENT = CFUNCTYPE(Bool, *_POINT, Address, Address)
CONSTRAINTS = CFUNCTYPE(Bool, *_POINT, Index, Address, Address)
JACOBIAN = CFUNCTYPE(Bool, *_POINT, Index, *_SPARSE, Address)
HESSIAN = CFUNCTYPE(Bool, *_POINT, *_WEIGHTS, *_SPARSE, Address)
INTERMEDIATE = CFUNCTYPE(Bool, *_PROGRESS, Address)

_BOUNDS = (Index, Array, Array)  # how many, the lower and the upper
_EVALUATIONS = (OBJECTIVE, CONSTRAINTS, GRADIENT, JACOBIAN, HESSIAN)
_SIGNATURES: dict[str, tuple[Any, list[Any]]] = {  # the result, and the arguments
    "CreateIpoptProblem": (Address, [*_BOUNDS, *_BOUNDS, Index, Index, Index, *_EVALUATIONS]),
    "FreeIpoptProblem": (None, [Address]),
    "AddIpoptStrOption": (Bool, [Address, Text, Text]),
    "AddIpoptIntOption": (Bool, [Address, Text, Index]),
    "AddIpoptNumOption": (Bool, [Address, Text, Number]),
    "SetIpoptProblemScaling": (Bool, [Address, Number, Array, Array]),
    "SetIntermediateCallback": (Bool, [Address, INTERMEDIATE]),
    "IpoptSolve": (Index, [Address, Array, Address, Address, Array, Address, Address, Address]),
}


def load_library(path: Path | None) -> ctypes.CDLL:
    """Open IPOPT. Given a full path, each system finds the libraries that lie beside it."""
    if path is None:
        raise OSError("its file is missing")
    library = ctypes.CDLL(str(path.resolve()))
    for name, (result, arguments) in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype = result
        function.argtypes = arguments
    return library


def view(address: int, count: int, kind: Any = Number) -> NDArray[Any]:
    """Return IPOPT's own memory as an array, which must not outlive the callback."""
    if not count:  # the address may then be null
        return np.empty(0, kind)
    return np.frombuffer((kind * count).from_address(address), kind)


def write(address: int, count: int, values: Any, kind: Any = Number) -> None:
    view(address, count, kind)[:] = values
