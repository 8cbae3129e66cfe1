"""Files with no header, whose columns are `c1`, `c2` and so on."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ddclang.text.spelling import MISSING, fold, read_number

_PLAIN_SIGNS = ("\t", ";", "|")  # which are seldom inside a cell
_DECIMAL_COMMA = re.compile(r"[-+]?[\d.]*,\d+(e[-+]?\d+)?", re.IGNORECASE)
_NOTE = re.compile(r"\s*(#|%|sep=.\s*$|$)")
_REGULAR = 0.8  # the share of the rows that have one width, if a sign separates their cells

Rows = Sequence[Sequence[str]]


def numbered_headers(count: int) -> list[str]:
    return [f"c{k + 1}" for k in range(count)]


def header_advice(first_row: Iterable[str]) -> str:
    """Return what to say of a file whose first row looks like data, or else nothing."""
    cells = [cell for cell in first_row if fold(cell) not in MISSING]
    numbers = sum(map(_is_number, cells))
    if not numbers or 2 * numbers < len(cells):
        return ""
    return (
        f"Its first row is {'all' if numbers == len(cells) else 'mostly'} numbers. If it has no "
        "header, add `--no-header`: the columns are then `c1`, `c2` and so on."
    )


def _is_number(cell: str) -> bool:
    return bool(np.isfinite([read_number(cell), read_number(cell, ",")]).any())


def _all_numbers(rows: Rows) -> bool:
    """Say whether the rows of the usual width hold only numbers and missing values."""
    width = usual_width(rows)
    cells = {cell for row in rows if len(row) == width for cell in row}
    return all(fold(cell) in MISSING or _is_number(cell) for cell in cells)


def usual_width(rows: Rows) -> int:
    """Return the number of cells that most rows have, and the larger one in a tie."""
    widths = Counter(len(row) for row in rows if any(row))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def likely_separator(split: Mapping[str, Rows]) -> str:
    """Return the sign that gives the rows one width, from the rows as each would split them."""

    def regularity(sep: str) -> float:
        rows = [row for row in split[sep] if any(row)]
        width = usual_width(rows)
        return sum(len(row) == width for row in rows) / len(rows) if width > 1 else 0.0

    regular = [sep for sep in split if regularity(sep) >= _REGULAR]
    if {"\t", " "} <= {*regular} and _all_numbers(split[" "]) and not _all_numbers(split["\t"]):
        return " "  # tabs and spaces together line the columns up
    for sep in _PLAIN_SIGNS:
        if sep in regular:
            return sep
    if "," in regular and " " in regular:
        with_commas = (cell for row in split[" "] for cell in row if "," in cell)
        return " " if all(map(_DECIMAL_COMMA.fullmatch, with_commas)) else ","
    return max(split, key=regularity)


def notes_above(lines: Sequence[str], rows: Rows) -> int:
    """Count the lines before the data that are blank, or are comments and not as wide as a row."""
    width = usual_width(rows)
    for count, (line, row) in enumerate(zip(lines, rows, strict=True)):
        if not _NOTE.match(line) or (len(row) == width and row[0].strip() not in ("#", "%")):
            return count
    return 0
