"""Reading a model's text, and the tables of numbers that it loads."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ddclang.errors import Span, did_you_mean, listing
from ddclang.limits import Limits, raise_with
from ddclang.runtime.files import decode, is_binary, without_nul
from ddclang.text.spelling import MISSING, fold, read_numbers, trim
from ddclang.typing import Floats

_SEPARATORS = ";\t|,"
_SPACE = " "
_HEADER_LINES = 200
_ERROR_CELL = re.compile(r"#[a-z/0]+[!?]", re.IGNORECASE)  # such as #DIV/0!
_INFINITE = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')
_QUOTED_CELL = re.compile(r'(?<![^\n;\t|,])"[^"]*(?:""[^"]*)*"(?![^\n;\t|,])')


class _Row(NamedTuple):
    line: int
    cells: list[str]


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
    """Return a table's numbers, or those of one column, each read as it would be in a panel."""
    if is_binary(text):
        raise span.error(f"`{name}` is not a text file", "save it as CSV")
    lines = [(n, line) for n, line in _lines(without_nul(text)) if _has_content(line)]
    try:
        separator = _separator([line for _, line in lines], column)
        rows = [_Row(n, _cells(line, separator)) for n, line in lines]
    except csv.Error as error:
        raise span.error(f"cannot read `{name}`: {error}", "save it as CSV") from None
    if separator == ",":
        rows = _rejoin_single_column(rows)

    if column is None:
        rows, used = _whole_table(rows, name, span)
        fix = f'keep only numbers under the header, or write `load("{name}", "COLUMN")`'
    else:
        top, position = _find_column(column, rows, name, span)
        header = rows[top]
        rows = _below_units(rows[top + 1 :], position)
        _require_rectangle(rows, header, name, span)
        used = [position]
        fix = "correct it"
    return np.squeeze(_numbers(rows, used, separator, name, span, fix))


def _whole_table(rows: list[_Row], name: str, span: Span) -> tuple[list[_Row], list[int]]:
    """Return the rows of numbers, and the columns that have a value or a header."""
    body = _below_headers(rows)
    _require_rectangle(body, None, name, span)
    width = len(body[0].cells)
    alike = [row for row in rows if len(row.cells) == width]
    return body, [k for k in range(width) if any(row.cells[k] for row in alike)]


def _numbers(
    rows: list[_Row], used: list[int], separator: str, name: str, span: Span, fix: str
) -> Floats:
    texts = np.array([row.cells[k] for row in rows for k in used], dtype=object)
    numbers, doubtful = read_numbers(texts, None, doubt_points=separator == ";")
    for k in np.flatnonzero(np.isnan(numbers)).tolist():
        if _INFINITE.fullmatch(texts[k]):
            numbers[k] = float(texts[k])
    either_way = "write it with no thousands separator, or add a 0 to its decimals"
    for bad, complaint, hint in (
        (np.isnan(numbers), "is no number", fix),
        (doubtful, "could have decimals or thousands", either_way),
    ):
        if bad.any():
            first = int(np.argmax(bad))
            row, k = divmod(first, len(used))
            place = f"`{name}`, line {rows[row].line}, column {used[k] + 1}"
            raise span.error(f"{place}: `{texts[first][:30]}` {complaint}", hint)
    return numbers.reshape(len(rows), len(used))


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield each row's first line number and its text. A cell in quotes may span lines."""
    folded = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", "\r"), text)
    number = 1
    for line in folded.split("\n"):
        yield number, line
        number += 1 + line.count("\r")


def _has_content(line: str) -> bool:
    """Whether a line is neither blank nor a comment."""
    if not trim(line).strip(_SEPARATORS + " "):
        return False
    return bool(line.split()[0].strip("#"))


def _separator(lines: list[str], column: str | None) -> str:
    """Return the separator that sets the column's name apart, or else the last line's."""
    if column is not None:
        for line in lines[:_HEADER_LINES]:
            for separator in _SEPARATORS:
                cells = _cells(line, separator)
                if len(cells) > 1 and fold(column) in map(fold, cells):
                    return separator
    unquoted = [_QUOTED.sub("", line).strip(" ") for line in lines]
    for separator in _SEPARATORS:
        if unquoted and separator in unquoted[-1]:
            return separator
    return "," if any("," in line for line in unquoted[1:]) else _SPACE


def _cells(line: str, separator: str) -> list[str]:
    if separator == _SPACE:
        line = line.replace("\t", " ").strip()
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [trim(cell) for cell in cells]


def _rejoin_single_column(rows: list[_Row]) -> list[_Row]:
    """Under a header of one cell, commas are within the numbers."""
    body = _below_headers(rows)
    headers = rows[: len(rows) - len(body)]
    if not headers or any(len(row.cells) > 1 for row in headers):
        return rows
    joined = [_Row(row.line, [",".join(row.cells)]) for row in body]
    for before, after in zip(body, joined, strict=True):
        if len(before.cells) > 1 and not _is_number(after.cells[0]):
            return rows
    return headers + joined


def _is_number(cell: str) -> bool:
    if _INFINITE.fullmatch(cell):
        return True
    numbers, _ = read_numbers(np.array([cell], dtype=object), None, doubt_points=False)
    return not np.isnan(numbers[0])


def _is_gap(cell: str) -> bool:
    return cell.lower() in MISSING or bool(_ERROR_CELL.fullmatch(cell))


def _below_headers(rows: list[_Row]) -> list[_Row]:
    """Drop the lines on top with no number. One that holds only missing values is data."""
    for k, row in enumerate(rows):
        if any(map(_is_number, row.cells)) or all(map(_is_gap, row.cells)):
            return rows[k:]
    return []


def _below_units(rows: list[_Row], position: int) -> list[_Row]:
    """Drop further header lines, such as units. A faulty first row of data must not pass as one."""
    numbered = next((row for row in rows if any(map(_is_number, row.cells))), None)
    if numbered is None:
        return []
    top = 0
    while rows[top] is not numbered and _names_units(rows[top].cells, numbered.cells, position):
        top += 1
    return rows[top:]


def _names_units(cells: list[str], below: list[str], position: int) -> bool:
    """Whether a line has a word above another column's numbers, or a word for this one alone."""
    words = [k for k, cell in enumerate(cells) if not _is_gap(cell)]
    if any(k != position and k < len(below) and _is_number(below[k]) for k in words):
        return True
    return words == [position] and not any(map(str.isdigit, cells[position]))


def _require_rectangle(rows: list[_Row], header: _Row | None, name: str, span: Span) -> None:
    if not rows:
        raise span.error(f"`{name}` holds no numbers", "give it one row of numbers on each line")
    pattern = header or rows[0]
    width = len(pattern.cells)
    for row in rows:
        if len(row.cells) != width:
            raise span.error(
                f"`{name}`, line {row.line} has {len(row.cells)} cells, "
                f"but line {pattern.line} has {width}",
                "give every row the same length",
            )


def _find_column(column: str, rows: list[_Row], name: str, span: Span) -> tuple[int, int]:
    """Return the row and the position of a column's header. A title is no header."""
    headers = rows[: len(rows) - len(_below_headers(rows))]
    candidates = [
        k for k, row in enumerate(rows[:_HEADER_LINES]) if len(row.cells) == len(rows[-1].cells)
    ]
    if headers:
        candidates.append(len(headers) - 1)
    top = next((k for k in candidates if fold(column) in map(fold, rows[k].cells)), None)
    if top is None:
        known = headers[-1].cells if headers else []
        others = f"its columns are {listing(known)}" if known else "give it a line of headers"
        raise span.error(f"`{name}` has no column `{column}`", did_you_mean(column, known, others))
    found = [k for k, cell in enumerate(rows[top].cells) if fold(cell) == fold(column)]
    if len(found) > 1:
        raise span.error(f"`{name}` has {len(found)} columns `{column}`", "rename all but one")
    return top, found[0]
