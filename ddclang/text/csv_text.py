"""CSV in which text stays text: a spreadsheet runs none of it, and it reads back as it was."""

from __future__ import annotations

import csv
import re
from typing import IO, Any

# Apostrophes count as part of the start, so that removing one always gives the text back.
_FORMULA_START = re.compile(r"'*\s*[-=+@]")
_NEGATIVE_NUMBER = re.compile(r"-[\d.]+(e[+-]?\d+)?")


def write_csv(frame: Any, stream: IO[str], sep: str = ",") -> None:
    """Write a frame, with every digit and no index."""
    frame = frame.rename(columns=_escaped)
    has_return = False
    for k, kind in enumerate(frame.dtypes):
        if kind.kind in "biufM":
            continue
        column = frame.iloc[:, k]
        cells = kind.categories if kind == "category" else column.to_numpy()
        texts = {cell for cell in cells if isinstance(cell, str)}
        has_return |= any("\r" in text for text in texts)
        if any(map(_needs_escape, texts)):
            frame.isetitem(k, column.astype(object).map(_escaped))
    # Python before 3.13 leaves a carriage return unquoted, where it would start a new row.
    quoting = csv.QUOTE_NONNUMERIC if has_return else csv.QUOTE_MINIMAL
    frame.to_csv(stream, sep=sep, index=False, lineterminator="\n", quoting=quoting)


def unescaped(text: str) -> str:
    """Return a cell without the apostrophe that keeps it from being run as a formula."""
    return text[1:] if text.startswith("'") and _needs_escape(text[1:]) else text


def _escaped(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _needs_escape(cell) else cell


def _needs_escape(text: str) -> bool:
    return bool(_FORMULA_START.match(text)) and not _NEGATIVE_NUMBER.fullmatch(text)
