"""A table whose headers are known, and whose columns are read on request."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ddclang.data.column import Column, Origin, as_text, from_series

TITLE_ROWS = 200  # the header is looked for in this many rows

Score = Callable[[Iterable[str]], int]  # how many of the wanted columns a row names


@dataclass(frozen=True)
class Table:
    """`load` takes positions in `headers`, and a list to which it adds any warnings."""

    name: str
    headers: Sequence[str]
    load: Callable[[Collection[int], list[str]], dict[int, Column]] = field(repr=False)
    advice: str = ""  # what else to try when a column is not found


def frame_table(
    frame: pd.DataFrame,
    origin: Origin,
    rows: NDArray[Any] | None = None,
    value_labels: Mapping[str, Mapping[float, str]] | None = None,
) -> Table:
    """Return a frame as a table, in which the named levels of its index are columns too.

    Rows go by the index if that numbers them, and otherwise by position from 0.
    """
    index = frame.index
    if rows is None:
        numbered = index.dtype.kind in "iu" and index.is_unique
        rows = index.to_numpy() if numbered else np.arange(len(frame))
    names = list(frame.columns)
    levels = [k for k, name in enumerate(index.names) if name is not None and name not in names]
    headers = [as_text(name) for name in names + [index.names[k] for k in levels]]

    def column(position: int) -> Column:
        if position >= len(names):
            series = pd.Series(index.get_level_values(levels[position - len(names)]))
        else:
            series = frame.iloc[:, position]
        plain = from_series(series, origin, headers[position], rows)
        return replace(plain, value_labels=(value_labels or {}).get(headers[position], {}))

    return Table(origin.name, headers, lambda positions, _: {k: column(k) for k in positions})


def find_header(rows: Sequence[Sequence[str]], score: Score) -> tuple[int, int]:
    """Return the position and score of the first row that names the most wanted columns.

    If none names any, it is the first of the rows with the most cells.
    """
    scores = [score(row) for row in rows[:TITLE_ROWS]]
    if any(scores):
        return int(np.argmax(scores)), max(scores)
    return int(np.argmax([sum(map(bool, row)) for row in rows[:TITLE_ROWS]] or [0])), 0
