"""Python's and NumPy's values as IPOPT's options, each of which has one type."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real

import numpy as np

from ddclang.errors import OptionError
from ddclang_pyomo.bridge.solver import Solver

LARGEST_INTEGER = 2**31 - 1
# IPOPT cannot be asked for an option's type, and prints a complaint at a wrong guess. These options
# are tried as integers first. An integer option that is not listed costs only that complaint.
_INTEGER_ENDINGS = (
    "_iter",
    "_iters",
    "_steps",
    "_trigger",
    "print_level",
    "pivot_order",
    "max_soc",
    "soc_method",
    "max_filter_resets",
    "num_linear_variables",
    "watchdog_trial_iter_max",
    "limited_memory_max_history",
    "limited_memory_max_skipping",
    "derivative_test_first_index",
    "mumps_mem_percent",
    "mumps_scaling",
    "mumps_permuting_scaling",
)


def set_options(solver: Solver, options: Mapping[str, object]) -> None:
    for name, value in options.items():
        forms = _forms(name, value) if isinstance(name, str) else []
        if not any(solver.set_option(name, form) for form in forms):
            raise OptionError(f"IPOPT has no option `{name}` that takes {value!r}.")


def _forms(name: str, value: object) -> list[str | int | float]:
    """Return what IPOPT might take for a value, the likeliest first."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool | np.bool_):
        return ["yes" if value else "no"]
    if isinstance(value, str):
        return [str(value)]
    if not isinstance(value, Real):
        return []
    try:
        number = float(value)
    except OverflowError:
        return []
    if math.isnan(number):
        return []
    if not number.is_integer() or abs(number) > LARGEST_INTEGER:
        return [number]
    if name.endswith(_INTEGER_ENDINGS):
        return [int(number), number]
    return [number, int(number)]
