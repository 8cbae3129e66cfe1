"""Reading a model's text, and the tables of numbers that it loads."""

from __future__ import annotations

import csv
import re
from pathlib import Path

import numpy as np

from ddclang.errors import Span, did_you_mean, listing
from ddclang.files import decode
from ddclang.ir.variables import Floats
from ddclang.limits import Limits, raise_with

_MISSING = re.compile(r"na|nan|#?n/a|#[a-z/0]+[!?]|\.|-", re.IGNORECASE)


def read_beside(folder: Path, name: str, span: Span, limits: Limits) -> str:
    """Return the text of a file in or under the model's folder. A shared model reads no other."""
    if Path(name).is_absolute() or ".." in Path(name).parts:
        raise span.error(f"`{name}` is outside the model's folder", "put the file beside the model")
    try:
        path = folder / name
        if not path.is_file():
            raise span.error(f"there is no file `{name}`", "put the file beside the model")
        if (size := path.stat().st_size) > 100 * limits.max_bytes:
            message = f"`{name}` has {size:,} bytes, past the limit of {100 * limits.max_bytes:,}"
            raise span.error(message, raise_with("max_bytes"))
        return decode(path.read_bytes())
    except (OSError, ValueError) as error:
        raise span.error(f"cannot read `{name}`: {error}", "check the file's name") from None


def numbers_in(text: str, name: str, span: Span, column: str | None = None) -> Floats:
    """Return a table's numbers, or those of one column. Lines on top with no number are headers."""
    try:
        rows = _rows(text)
    except csv.Error as error:
        raise span.error(f"cannot read `{name}`: {error}", "save it as CSV") from None
    top = next((k for k, (_, cells) in enumerate(rows) if _has_number(cells)), len(rows))
    headers, rows = [cells for _, cells in rows[:top]], rows[top:]
    if not rows:
        raise span.error(f"`{name}` holds no numbers", "give it one row of numbers on each line")
    width = len(rows[0][1])
    for line, cells in rows:
        if len(cells) != width:
            raise span.error(
                f"`{name}`, line {line} has {len(cells)} cells, not {width}",
                "give every row the same length",
            )
    if column is None:
        used = [k for k in range(width) if any(cells[k] for _, cells in rows)]
    else:
        used = [_column_named(column, [h for h in headers if len(h) == width], name, span)]
    for line, cells in rows:
        for k in used:
            if _number(cells[k]) is None:
                hint = f'keep only numbers under the header, or write `load("{name}", "COLUMN")`'
                raise span.error(
                    f"`{name}`, line {line}, column {k + 1}: `{cells[k][:30]}` is no number",
                    hint if column is None else "correct it",
                )
    return np.squeeze(np.array([[_number(cells[k]) for k in used] for _, cells in rows]))


def _rows(text: str) -> list[tuple[int, list[str]]]:
    """Return each line's number and cells, with decimal commas made points."""
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(" \t,;")]
    lines = [(n, line) for n, line in lines if line.split()[0].strip("#")]  # not comments
    mark = next((mark for mark in ";\t," if lines and mark in lines[-1][1].strip(" ")), None)
    if mark is None and not any("," in line for _, line in lines[1:]):
        return [(n, [cell.strip('"') for cell in line.split()]) for n, line in lines]
    rows = [(n, next(csv.reader([line], delimiter=mark or ","))) for n, line in lines]
    headers = [cells for _, cells in rows if not _has_number(cells)]
    if mark in (",", None) and headers and max(map(len, headers)) == 1:
        pieces = [cells for _, cells in rows[len(headers) :]]
        if all(len(cells) == 1 or (len(cells) == 2 and cells[1].isdigit()) for cells in pieces):
            rows = [(n, [",".join(cells)]) for n, cells in rows]  # one column, decimal commas
    return [(n, [_pointed(cell.strip()) for cell in cells]) for n, cells in rows]


def _pointed(cell: str) -> str:
    return cell if _number(cell.replace(",", ".")) is None else cell.replace(",", ".")


def _has_number(cells: list[str]) -> bool:
    """Say whether a line is data. A mark for a missing number must not pass as a header."""
    return any(_number(cell) is not None or _MISSING.fullmatch(cell) for cell in cells)


def _column_named(column: str, headers: list[list[str]], name: str, span: Span) -> int:
    for header in headers:
        found = [k for k, cell in enumerate(header) if cell.casefold() == column.casefold()]
        if len(found) > 1:
            raise span.error(f"`{name}` has {len(found)} columns `{column}`", "rename all but one")
        if found:
            return found[0]
    known = [cell for header in headers[-1:] for cell in header]
    others = f"its columns are {listing(known)}" if known else "give it a line of headers"
    raise span.error(f"`{name}` has no column `{column}`", did_you_mean(column, known, others))


def _number(cell: str) -> float | None:
    try:
        value = float(cell)
    except ValueError:
        return None
    return None if np.isnan(value) else value
