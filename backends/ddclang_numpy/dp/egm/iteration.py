"""The method with no last period: its step is repeated until V and V_m stop changing.

As in `infinite`, values are held relative to one state's where their level does not matter. They
then settle as fast as agents forget where they began, which is often far faster than β^n.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddclang.ir.nodes import Expr
from ddclang.numerics.jets import Jet
from ddclang_numpy.dp.choice import Choice
from ddclang_numpy.dp.egm.lines import Unsuited
from ddclang_numpy.dp.egm.steps import Method, Values

_TOLERANCE = 1e-12  # on the change in the values, relative to their size
_FLOOR = 1e-8  # under which a change that has stopped falling is the interpolation's doing
_PATIENCE = 100  # steps with no new lowest change
_MOST_STEPS = 20_000


@dataclass(frozen=True, eq=False)
class Iterate:
    method: Method
    later: Values  # what the choice looks ahead to
    choice: Choice
    reference: int | None  # a flat state of the model's grid
    count: int
    residual: float
    converged: bool


def iterate(method: Method, bindings: Mapping[Expr, Any], warm: bool, most: int | None) -> Iterate:
    """Take up to `most` steps, from a last period or, if `warm`, from the solution before."""
    problem = method.problem
    step = method.period(bindings, None)
    reference = problem.size // 2 if problem.structure.constant_discount else None
    later = (method.last if warm else None) or method.nothing()
    before = np.zeros(problem.size)
    lowest, since = np.inf, 0
    for count in range(1, (most or _MOST_STEPS) + 1):
        choice, values = step(later)
        if values.unsolved.any():
            raise Unsuited
        change = np.abs(choice.value - before)
        error = _relative(change, choice.value)
        lowest, since = (error, 0) if error < lowest else (lowest, since + 1)
        converged = count > 1 and (error < _TOLERANCE or (error < _FLOOR and since > 10))
        if converged or count == most:
            method.last = later if converged else method.last
            return Iterate(method, later, choice, reference, count, float(change.max()), converged)
        if since > _PATIENCE:
            break
        before = choice.value
        later = _relative_to(method, values, reference)
    raise Unsuited


def differentiate(end: Iterate, bindings: Mapping[Expr, Any]) -> Choice:
    """Return the choice as jets. The same steps, from the solution, make the derivatives settle."""
    step = end.method.period(bindings, None)
    later = end.later
    before = [0.0, 0.0]
    for _ in range(_MOST_STEPS):
        choice, values = step(later)
        if not isinstance(choice.value, Jet):
            break
        value = choice.value.full()
        parts = [value.grad, 0.0 if value.hess is None else value.hess]
        if all(_relative(np.abs(a - b), a) < 1e-9 for a, b in zip(parts, before, strict=True)):
            break
        before = parts
        later = _relative_to(end.method, values, end.reference)
    return choice


def _relative(change: Any, size: Any) -> float:
    size = np.abs(size)
    return float(np.max(change / (size + max(float(np.median(size)), 1e-4 * size.max(), 1e-300))))


def _relative_to(method: Method, values: Values, reference: int | None) -> Values:
    if reference is None:
        return values
    return replace(values, level=values.level - method.on_grid(values.level)[reference])
