"""Words for where some rows are in a file."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

_ROWS_SHOWN = 5


def place(source: str, rows: ArrayLike) -> str:
    """Return words such as "bus.csv, rows 4, 17 and 20"."""
    distinct = np.unique(rows)
    if len(distinct) == 0:
        return source
    if len(distinct) == 1:
        return f"{source}, row {distinct[0]}"
    shown = [str(row) for row in distinct[:_ROWS_SHOWN]]
    last = f"{len(distinct) - _ROWS_SHOWN:,} more" if len(distinct) > _ROWS_SHOWN else shown.pop()
    return f"{source}, rows {', '.join(shown)} and {last}"
