"""Finite differences, for the few derivatives that have no formula."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ddclang.typing import Floats


def central_difference(
    function: Callable[[Any], Any],
    x: Floats | float,
    direction: Floats | float,
    step: float,
    back: float | None = None,
) -> Any:
    """Return the derivative of f along d, as (f(x + h d) - f(x - k d)) / (h + k).

    h is `step`. k is the same unless `back` is given, as it is near a bound. The error is of order
    h² if they are equal, and otherwise of order h - k. With no room either way the result is NaN.
    """
    back = step if back is None else back
    rise = function(x + step * direction) - function(x - back * direction)
    return rise / (step + back) if step + back > 0 else rise * np.nan


def directional_jacobian(
    function: Callable[[Floats], Floats], x: Floats, directions: Floats, steps: Floats, size: int
) -> Floats:
    """Return (output, direction), for a function with `size` outputs and directions as columns.

    A direction whose step is 0 is not tried, and its column is 0.
    """
    jacobian = np.zeros((size, len(steps)))
    for k in np.flatnonzero(steps > 0):
        jacobian[:, k] = central_difference(function, x, directions[:, k], steps[k])
    return jacobian
