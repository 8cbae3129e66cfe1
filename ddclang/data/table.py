"""A table whose headers are known, and whose columns are read on request."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ddclang.data.column import Column, Origin, as_text, from_series
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, OptionError, listing
from ddclang.flags import verbatim
from ddclang.text.spelling import fold

TITLE_ROWS = 200  # the header is looked for in this many rows

Score = Callable[[Iterable[str]], int]  # how many of the wanted columns a row names


@dataclass(frozen=True)
class RawTable:
    """`load` takes positions in `headers`, and a list to which it adds any warnings."""

    name: str
    headers: Sequence[str]
    load: Callable[[Collection[int], list[Diagnostic]], dict[int, Column]] = field(repr=False)
    advice: str = ""  # what else to try when a column is not found


def frame_table(frame: pd.DataFrame, origin: Origin) -> RawTable:
    """Return a frame as a table, in which the named levels of its index are columns too.

    Rows go by the index if that numbers them, and otherwise by position from 0.
    """
    index = frame.index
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
        return from_series(series, origin, headers[position], rows)

    return RawTable(origin.name, headers, lambda positions, _: {k: column(k) for k in positions})


def find_header(rows: Sequence[Sequence[str]], score: Score) -> tuple[int, int]:
    """Return the position and score of the first row that names the most wanted columns.

    If none names any, it is the first of the rows with the most cells.
    """
    scores = [score(row) for row in rows[:TITLE_ROWS]]
    if any(scores):
        return int(np.argmax(scores)), max(scores)
    return int(np.argmax([sum(map(bool, row)) for row in rows[:TITLE_ROWS]] or [0])), 0


def choose_part(
    scores: Mapping[str, int], chosen: str | int | None, origin: Origin, kind: str
) -> tuple[str, Origin]:
    """Return the name and origin of the sheet, or other table in a file, that holds the data.

    It is the one that `--sheet` names, or else the one with the most of the wanted columns.
    """
    names = list(scores)
    if chosen is not None:
        known = {str(k): name for k, name in enumerate(names, 1)}
        known |= {fold(name): name for name in names}
        known |= {name: name for name in names}
        name = known.get(str(chosen), known.get(fold(str(chosen))))
        if name is None:
            raise OptionError(
                f"{origin.name} has no {kind} {verbatim(chosen)}. It has {listing(names)}."
            )
    else:
        most = max(scores.values())
        best = [name for name in names if scores[name] == most]
        if most and len(best) > 1:
            raise DataError(
                f"{origin.name}: the {kind}s {listing(best)} could each be the data. "
                f'Choose one, as in `--sheet "{best[0]}"`.'
            )
        name = best[0]
    if len(names) > 1:
        origin = replace(origin, name=f"{origin.name}, {kind} `{name}`")
    return name, origin
