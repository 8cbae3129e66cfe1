"""Reading a model's text, and the tables of numbers that it loads."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

import numpy as np

from ddclang.errors import Span
from ddclang.ir.variables import Floats
from ddclang.limits import Limits, raise_with


def decode(raw: bytes) -> str:
    """Return a file's text with plain line ends, however an editor saved it."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16", errors="replace")
    else:
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = raw.decode("cp1252", errors="replace")
    return plain_lines(text)


def plain_lines(text: str) -> str:
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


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


def numbers_in(text: str, name: str, span: Span) -> Floats:
    """Return a table's numbers. A first line with no number in it is a header."""
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(" \t,;")]
    lines = [(n, line) for n, line in lines if not line.lstrip().startswith("#")]
    body = "\n".join(line for _, line in lines)
    if ";" in body or ("\t" in body and "," in body):
        rows = [(n, re.split("[;\t]", line.replace(",", "."))) for n, line in lines]
    else:
        rows = [(n, line.split("," if "," in body else None)) for n, line in lines]
    if rows and all(_number(cell) is None for cell in rows[0][1]):
        header = rows.pop(0)[1]
        if rows and "," in body and len(header) == 1 and any(len(r) == 2 for _, r in rows):
            rows = [(n, [".".join(cells)]) for n, cells in rows]  # one column, decimal commas
    if not rows:
        raise span.error(f"`{name}` holds no numbers", "give it one row of numbers on each line")
    table = []
    for line, cells in rows:
        table.append([_number(cell) for cell in cells])
        if None in table[-1]:
            column = table[-1].index(None)
            raise span.error(
                f"`{name}`, line {line}, column {column + 1}: `{cells[column][:30]}` is no number",
                "keep only numbers in the file, under one line of headers at most",
            )
        if len(cells) != len(table[0]):
            raise span.error(
                f"`{name}`, line {line} has {len(cells)} numbers, not {len(table[0])}",
                "give every row the same length",
            )
    return np.squeeze(np.array(table, dtype=float))


def _number(cell: str) -> float | None:
    try:
        value = float(cell.strip().strip('"'))
    except ValueError:
        return None
    return None if np.isnan(value) else value
