"""The row filter, `--where`."""

from __future__ import annotations

import numpy as np

from ddclang.data.column import Column
from ddclang.data.places import place
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, counted
from ddclang.typing import Bools


def holds(condition: Column) -> Bools:
    """Mark the rows in which a condition is true."""
    return np.asarray(condition.spread(np.nan_to_num(condition.numbers) != 0, False))


def chosen_rows(condition: Column, text: str, warnings: list[Diagnostic]) -> Bools:
    """Return the rows that satisfy the condition, and count those where it is undecided."""
    condition.refuse_failures()
    source = condition.origin.name
    if not (kept := holds(condition)).any():
        raise DataError(f"no row of {source} satisfies `--where {text.strip()}`.")
    unknown = condition.index < 0
    if count := int(unknown.sum()):
        message = (
            f"`--where` needs a value that is missing in {counted(count, 'rows')}, "
            f"which it left out ({place(source, condition.rows[unknown])})."
        )
        warnings.append(Diagnostic("where-missing", message))
    return kept
