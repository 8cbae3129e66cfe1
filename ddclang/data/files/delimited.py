"""Text files with separators, however they were saved."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice, repeat
from typing import IO, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ddclang.data.column import Column, Origin, from_series
from ddclang.data.files.headerless import (
    header_advice,
    likely_separator,
    notes_above,
    numbered_headers,
    usual_width,
)
from ddclang.data.files.source import DataFile
from ddclang.data.panel import narrowest
from ddclang.data.places import place
from ddclang.data.table import TITLE_ROWS, RawTable, Score, find_header
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, OptionError, counted
from ddclang.flags import verbatim
from ddclang.options import DataOptions
from ddclang.runtime.files import is_binary, without_nul
from ddclang.text.csv_text import unescaped
from ddclang.text.spelling import trim

_SEPARATORS = (",", ";", "\t", "|", " ")
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SEPARATOR_ADVICE = "If the columns have an unusual separator, name it with `--sep`."
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_AS_WINDOWS = "ddclang-cp1252"  # the name of a handler of decoding errors
_SAMPLE_ROWS = TITLE_ROWS + 1000
_BLOCK = 1 << 22
_CHUNK_ROWS = 1 << 16
_LONGEST_CELL = 1 << 28
_DECIMAL = re.compile(r"-?\d*\.(\d{1,2}|\d{4,})(e[-+]?\d+)?")  # cannot be taken for thousands


@dataclass(frozen=True)
class _Text:
    """A text file that can be read any number of times."""

    source: DataFile
    encoding: str
    errors: str  # what to do with a byte that is not in the encoding
    quoted: bool  # whether it has any quotation marks
    has_nul: bool  # a character at which pandas would cut a cell short

    def open(self) -> IO[str]:
        stream = io.TextIOWrapper(self.source.open(), self.encoding, self.errors)
        if not self.has_nul:
            return stream
        with stream:
            return io.StringIO(without_nul(stream.read()))


def delimited_table(source: DataFile, options: DataOptions, score: Score) -> RawTable:
    """Find a text file's encoding, separator and header."""
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    name = source.name
    text = _decode(source, options.encoding)
    with text.open() as stream:
        lines = list(islice(stream, _SAMPLE_ROWS))
    if not any(map(trim, lines)):
        raise DataError(f"{name} is empty. It needs a header, and then the rows of data.")
    guessed = "cp1252" if text.errors == _AS_WINDOWS else None
    if options.no_header:
        return _without_header(text, lines, options, guessed)

    def rank(sep: str) -> tuple[int, int, int]:
        rows = [next(_records([line], sep), []) for line in lines[:TITLE_ROWS]]
        line, found = find_header(rows, score)
        return found, (0 if found or sep == " " else len(rows[line]) - 1), line

    ranks = {sep: rank(sep) for sep in _separators(options.sep)}
    sep = max(ranks, key=lambda sep: ranks[sep][:2])
    line = ranks[sep][2]
    headers, *sample = ([trim(cell) for cell in row] for row in _records(lines[line:], sep))
    headers = [unescaped(header) for header in headers]
    if (sep == " " or lines[line].startswith('"')) and _has_row_names(headers, sample):
        headers.insert(0, "")

    origin = Origin(name, options.decimal, sep == ";", guessed)
    body = _Body(text, origin, sep, line, headers, sample)
    advice = header_advice(re.split(r"[\s,;|]+", lines[line].replace('"', "")))
    if len(headers) == 1 and not advice:
        advice = _SEPARATOR_ADVICE
    elif guessed and not "".join(headers).isascii():
        advice = f"The file was read as {guessed}: `--encoding` names another code page."
    return RawTable(name, headers, body.load, advice)


def _without_header(
    text: _Text, lines: list[str], options: DataOptions, guessed: str | None
) -> RawTable:
    split = {
        sep: [next(_records([line], sep), []) for line in lines]
        for sep in _separators(options.sep)
        if sep != options.decimal or options.sep
    }
    sep = likely_separator(split)
    skipped = notes_above(lines, split[sep])
    sample = [[trim(cell) for cell in row] for row in _records(lines[skipped:], sep)]
    if not (headers := numbered_headers(usual_width(sample))):
        raise DataError(f"{text.source.name} has no rows of data.")
    origin = Origin(text.source.name, options.decimal, sep == ";", guessed)
    body = _Body(text, origin, sep, skipped, headers, sample, has_header=False)
    return RawTable(origin.name, headers, body.load, _SEPARATOR_ADVICE * (len(headers) == 1))


@dataclass(frozen=True)
class _Body:
    """The rows below the header."""

    text: _Text
    origin: Origin
    sep: str
    skipped: int  # lines above the header
    headers: list[str]
    sample: list[list[str]]
    has_header: bool = True

    @property
    def _first_row(self) -> int:
        return self.skipped + 1 + self.has_header

    def load(self, positions: Collection[int], warnings: list[Diagnostic]) -> dict[int, Column]:
        widths = self._widths()
        if not widths.any():
            raise DataError(f"{self.origin.name} has a header but no rows of data.")
        first = self._first_row
        rows = np.arange(first, first + len(widths), dtype=np.int32)
        if not self.has_header:
            self._refuse_uneven_rows(widths, rows)
        self._refuse_long_rows(widths, rows)
        types = {k: "float64" if self._continuous(k) else "object" for k in positions}
        try:
            frame = self._parse(types)
        except ValueError:  # a column of decimals has text further down
            frame = self._parse(dict.fromkeys(positions, "object"))
        if len(frame) != len(rows):
            raise DataError(
                f'{self.origin.name}: its rows cannot be told apart. Look for a stray `"`.'
            )
        columns = {k: from_series(frame[k], self.origin, self.headers[k], rows) for k in positions}
        named = max(k for k, header in enumerate(self.headers) if header) + 1
        if (short := np.flatnonzero(widths < named)).size:
            filled = np.any([column.index[short] >= 0 for column in columns.values()], axis=0)
            if filled.any():
                message = (
                    f"{place(self.origin.name, rows[short[filled]])}: fewer cells than the "
                    f"header's {named}. The last columns are taken to be empty."
                )
                warnings.append(Diagnostic("short-rows", message))
        return columns

    def _open(self) -> IO[str]:
        stream = self.text.open()
        for _ in range(self.skipped):
            stream.readline()
        if self.has_header:
            next(_records(stream, self.sep))  # which may have line breaks in its cells
        return stream

    def _widths(self) -> NDArray[Any]:
        """Count each row's cells, which pandas does not check when it reads only some columns."""
        with self._open() as stream:
            if self.text.quoted or self.sep == " ":
                return np.fromiter(map(len, _records(stream, self.sep)), dtype=np.int32)
            return np.fromiter(map(str.count, stream, repeat(self.sep)), dtype=np.int32) + 1

    def _refuse_uneven_rows(self, widths: NDArray[Any], rows: NDArray[Any]) -> None:
        """With no header, only its place says what a cell is."""
        width = len(self.headers)
        if (widths == width).all():
            return
        with self._open() as stream:
            uneven = [
                k
                for k, cells in enumerate(_records(stream, self.sep))
                if any(map(trim, cells[width:] if len(cells) >= width else cells))
            ]
        if uneven:
            raise DataError(
                f"{place(self.origin.name, rows[uneven])}: {counted(widths[uneven[0]], 'cells')}, "
                f"but most rows have {width}. Remove any title or note, write `NA` for an empty "
                f"cell, and put quotes around one that contains the separator {self.sep!r}. "
                "`--sep` names another."
            )

    def _refuse_long_rows(self, widths: NDArray[Any], rows: NDArray[Any]) -> None:
        width = len(self.headers)
        if widths.max() <= width:
            return
        with self._open() as stream:
            records = enumerate(_records(stream, self.sep))
            long = [k for k, cells in records if any(map(trim, cells[width:]))]
        if long:
            raise DataError(
                f"{place(self.origin.name, rows[long])}: {widths[long[0]]} cells, but the header "
                f"has {width}. Put quotes around any cell that contains the separator "
                f"{self.sep!r}, or give every column a header."
            )

    def _continuous(self, position: int) -> bool:
        """Whether a column has so many decimals that holding them as text would be wasteful."""
        if self.origin.decimal == "," or len(self.sample) < _SAMPLE_ROWS - TITLE_ROWS - 1:
            return False
        cells = {row[position] for row in self.sample if len(row) > position}
        return sum(bool(_DECIMAL.fullmatch(cell)) for cell in cells) > len(self.sample) // 2

    def _parse(self, types: dict[int, str]) -> pd.DataFrame:
        # A first row of full width keeps pandas from sizing the table by a short or blank one.
        padding = self.sep.join(['""'] * len(self.headers)) + "\n"
        with self._open() as stream:
            try:
                chunks = pd.read_csv(
                    _Prefixed(padding, stream),
                    sep=r"\s+" if self.sep == " " else self.sep,
                    header=0,
                    names=range(len(self.headers)),
                    index_col=False,
                    usecols=list(types),
                    dtype=types,
                    keep_default_na=False,
                    na_values={k: ["", "NA", "."] for k in types if types[k] == "float64"},
                    skip_blank_lines=False,
                    skipinitialspace=True,
                    float_precision="round_trip",
                    chunksize=_CHUNK_ROWS,
                )
                parts = [{k: _shrink(chunk[k].to_numpy()) for k in types} for chunk in chunks]
            except pd.errors.ParserError as error:
                if opened := re.search(r"inside string starting at row (\d+)", str(error)):
                    row = int(opened[1]) + self._first_row - 1
                    raise DataError(
                        f'{self.origin.name}, row {row}: a `"` opens '
                        "a cell and is never closed. Close it or remove it."
                    ) from None
                raise
        return pd.DataFrame({k: _join([part.pop(k) for part in parts]) for k in types}, copy=False)


def _shrink(cells: NDArray[Any]) -> tuple[NDArray[Any] | None, NDArray[Any]]:
    """Return text as an index and distinct values, and numbers as they are."""
    if cells.dtype != object:
        return None, cells
    index, distinct = pd.factorize(cells)
    return index.astype(narrowest(len(distinct))), distinct


def _join(parts: list[tuple[NDArray[Any] | None, NDArray[Any]]]) -> Any:
    values = np.concatenate([some for _, some in parts])
    if values.dtype != object:
        return values
    if "'" in "".join(values):
        values = np.array([unescaped(text) for text in values], dtype=object)
    merged, distinct = pd.factorize(values)
    ends = np.cumsum([len(some) for _, some in parts])
    blocks = np.split(merged.astype(narrowest(len(distinct))), ends[:-1])
    index = np.concatenate([block[part[0]] for block, part in zip(blocks, parts, strict=True)])
    return pd.Categorical.from_codes(index, pd.Index(distinct, dtype=object))


class _Prefixed(io.TextIOBase):
    """A text stream with one more line at its start."""

    def __init__(self, prefix: str, stream: IO[str]) -> None:
        self.prefix = prefix
        self.stream = stream

    def read(self, size: int | None = -1) -> str:
        prefix = self.prefix
        self.prefix = ""
        return prefix + self.stream.read(-1 if size is None else size)


def _records(lines: IO[str] | list[str], sep: str) -> Iterator[list[str]]:
    tidy = (line.replace("\t", " ").strip() for line in lines) if sep == " " else lines
    return csv.reader(tidy, delimiter=sep, skipinitialspace=True)


def _separators(chosen: str | None) -> tuple[str, ...]:
    if chosen is None:
        return _SEPARATORS
    sep = _SEPARATOR_NAMES.get(chosen.lower(), chosen)
    if len(sep) != 1 or not sep.isascii() or sep in '"\r\n':
        raise OptionError(f"`--sep` takes one character, `tab` or `space`, not {verbatim(chosen)}.")
    return (sep,)


def _has_row_names(headers: list[str], sample: list[list[str]]) -> bool:
    """Whether each row starts with a name that has no header, as R's `write.table` leaves it."""
    rows = [row for row in sample if row]
    return (
        all(len(row) == len(headers) + 1 for row in rows)
        and len({row[0] for row in rows}) == len(rows)
        and any(row[-1] for row in rows)
    )


def _decode(source: DataFile, chosen: str | None) -> _Text:
    """Return the file with the first likely encoding in which all of it is text."""
    for encoding, errors in _encodings(source.start(), chosen):
        quoted = has_nul = False
        try:
            with io.TextIOWrapper(source.open(), encoding, errors) as text:
                while (block := text.read(_BLOCK)) and not is_binary(block):
                    quoted |= '"' in block
                    has_nul |= "\0" in block
        except UnicodeError:
            continue
        if not block:
            return _Text(source, encoding, errors, quoted, has_nul)
    if chosen:
        raise DataError(
            f"{source.name} is not text in the encoding {verbatim(chosen)}. Try without "
            "`--encoding`."
        )
    raise DataError(
        f"{source.name} is not a data file of a kind that can be read: it has bytes that are no "
        "text. Save it as CSV, Parquet or Excel, or in the format of Stata, R, SPSS, SAS or MATLAB."
    )


def _encodings(start: bytes, chosen: str | None) -> list[tuple[str, str]]:
    """Return the encodings to try, each with its handler of errors."""
    if chosen:
        return [(chosen, "strict")]
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return [(encoding, "strict")]
    if start.count(0) > len(start) // 4:
        little_endian = start[1::2].count(0) > start[::2].count(0)
        return [("utf-16-le" if little_endian else "utf-16-be", "strict")]
    return [("utf-8-sig", "strict"), ("utf-8-sig", _AS_WINDOWS)]


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Read only the bytes that are not UTF-8 as Windows-1252, so one cell cannot garble others."""
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error(_AS_WINDOWS, _as_windows)
