"""Telling the rows that a model rules out at all parameter values."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, counted
from ddclang.problem.space import ParameterSpace
from ddclang.typing import Bools, Floats, Ints

if TYPE_CHECKING:
    from ddclang.estimation.likelihood.joint import Joint
    from ddclang.estimation.likelihood.terms import Term

_TRIALS = 12  # parameter values at which a cell must be ruled out, to count as impossible


def trials(space: ParameterSpace, free: Ints | None = None) -> Iterator[Floats]:
    """Yield the start, and then parameter values scattered ever further from it."""
    start = space.inside(space.start, np.arange(space.size) if free is None else free)
    yield start
    yield from space.scattered(start, np.arange(space.size), np.geomspace(0.05, 100, _TRIALS))


def impossible_cells(term: Term | Joint, space: ParameterSpace, free: Ints | None = None) -> Bools:
    barred = np.ones(len(term.cells), dtype=bool)
    for bindings in map(space.bindings, trials(space, free)):
        barred &= term.ruled_out(bindings)
        if not barred.any() or term.needs.isdisjoint(bindings):
            break
    return barred


def skip_note(
    panel: Panel, rows: Bools, what: str, lines: str, skip: bool, cause: str = ""
) -> Diagnostic:
    """Return the warning for impossible rows that are left out, or else refuse them."""
    text = (
        f"the model ({lines}) rules out {counted(rows.sum(), what)} for all parameter values: "
        f"{panel.place(rows)}"
    )
    if cause:
        text += f". For instance, {cause}"
    if not skip:
        raise DataError(f"{text}. Correct the model or the data, or add `--skip-impossible`.")
    return Diagnostic("impossible-rows", f"{text}. They were left out")
