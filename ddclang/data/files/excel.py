"""Excel's workbooks, new and old."""

from __future__ import annotations

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ddclang.data.column import Column, Origin, as_text, from_series
from ddclang.data.files import epochs
from ddclang.data.files.headerless import numbered_headers
from ddclang.data.files.source import DataFile
from ddclang.data.places import place
from ddclang.data.table import TITLE_ROWS, RawTable, Score, choose_part, find_header
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, import_extra
from ddclang.flags import verbatim
from ddclang.options import DataOptions

Rows = list[list[Any]]  # None is an empty cell

_FORMULA = object()  # stands for a formula until its value is looked up
_LAST_ROW = 1_048_576
_CALCULATE_ON_LOAD = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_NO_DATE = re.compile(r"Cell ([A-Z]+\d+) is marked as a date but the serial value (\S+)")
_RECALCULATE = "Open the workbook in Excel or LibreOffice, let it calculate, and save it."


class _Workbook(Protocol):
    names: list[str]
    epoch: np.datetime64

    def top(self, sheet: str) -> Rows:
        """Return the rows in which the header may be."""

    def rows(self, sheet: str) -> Rows:
        """Return all rows, in which formulas may be unsettled."""

    def settle(self, sheet: _Sheet, positions: Collection[int], notes: list[Diagnostic]) -> None:
        """Put the saved values of these columns' formulas in their cells."""


@dataclass(frozen=True)
class _Sheet:
    name: str
    origin: Origin
    headers: list[str]
    first_row: int  # the number of the row below the header
    body: Rows

    def cells(self, position: int) -> list[Any]:
        return [row[position] if position < len(row) else None for row in self.body]

    def place(self, found: Sequence[int], position: int) -> str:
        rows = np.array(found) + self.first_row
        return f"{place(self.origin.name, rows)}, column {verbatim(self.headers[position])}"


def read_xlsx(source: DataFile, options: DataOptions, score: Score) -> RawTable:
    return _table(_Xlsx(source), source, options, score)


def read_xls(source: DataFile, options: DataOptions, score: Score) -> RawTable:
    return _table(_Xls(source, options.encoding), source, options, score)


def _table(book: _Workbook, source: DataFile, options: DataOptions, score: Score) -> RawTable:
    tops = {name: [_texts(row) for row in book.top(name)] for name in book.names}
    found = {name: find_header(top, score) for name, top in tops.items()}
    scores = {name: count for name, (_, count) in found.items()}
    origin = Origin(source.name, options.decimal, epoch=book.epoch)
    name, origin = choose_part(scores, options.sheet, origin, "sheet")
    if not any(map(any, tops[name])):
        raise DataError(f"{origin.name} is empty. It needs a header, and then the rows of data.")
    line, _ = found[name]
    headers = tops[name][line]
    if options.no_header:
        headers = numbered_headers(max(map(len, tops[name])))
        line -= 1

    def load(positions: Collection[int], notes: list[Diagnostic]) -> dict[int, Column]:
        sheet = _Sheet(name, origin, headers, line + 2, book.rows(name)[line + 1 :])
        book.settle(sheet, positions, notes)
        if options.no_header and positions:
            _refuse_margin(sheet, min(positions))
        return {k: _column(sheet, k, book.epoch) for k in positions}

    return RawTable(origin.name, headers, load)


def _refuse_margin(sheet: _Sheet, position: int) -> None:
    """With no header, a table that starts right of column A is easily miscounted."""
    starts = (k for row in sheet.body for k, cell in enumerate(row) if cell not in (None, ""))
    if position < (first := min(starts, default=0)):
        raise DataError(
            f"{sheet.origin.name}: the column `{sheet.headers[position]}` is empty. `c1` is column "
            f"A, so the table starts at `c{first + 1}`."
        )


def _texts(row: Sequence[Any]) -> list[str]:
    return ["" if cell is None else as_text(cell) for cell in row]


def _column(sheet: _Sheet, position: int, epoch: np.datetime64) -> Column:
    cells = [None if cell == "" else cell for cell in sheet.cells(position)]
    if any(isinstance(cell, datetime.datetime) for cell in cells):
        cells = [_date_if_serial(cell, epoch) for cell in cells]
    rows = sheet.first_row + np.arange(len(cells))
    series = pd.Series(cells, dtype=object).infer_objects()
    return from_series(series, sheet.origin, sheet.headers[position], rows)


def _date_if_serial(cell: Any, epoch: np.datetime64) -> Any:
    """Among dates, a number of their size is a date that has lost its format."""
    if type(cell) in (int, float) and epochs.like_serial_dates(np.array(cell)):
        return epoch.astype("M8[s]").item() + datetime.timedelta(days=cell)
    return cell


class _Xlsx:
    def __init__(self, source: DataFile) -> None:
        self._source = source
        with source.open_seekable() as stream, zipfile.ZipFile(stream) as archive:
            parts = archive.namelist()
            if "xl/workbook.bin" in parts or not any(part.startswith("xl/") for part in parts):
                raise DataError(
                    f"{source.name} is a document of a kind that is not read, such as .ods or "
                    ".xlsb. Save it as .xlsx or as CSV."
                )
            source.require_room(sum(entry.file_size for entry in archive.infolist()))
            settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in parts else b""
        self._never_calculated = b"calcPr" not in settings or bool(
            _CALCULATE_ON_LOAD.search(settings)
        )
        self._openpyxl = import_extra("openpyxl", "formats", "Reading Excel files")
        with self._opened(values=True) as book:
            self.names = [sheet.title for sheet in book.worksheets]
            self.epoch = np.datetime64(book.epoch, "D")
            self._tops = {name: self._read(book, name, TITLE_ROWS) for name in self.names}

    @contextmanager
    def _opened(self, values: bool) -> Iterator[Any]:
        """Open the workbook for its formulas' saved values, or for the formulas."""
        with self._source.open_seekable() as stream:
            book = self._openpyxl.load_workbook(stream, read_only=True, data_only=values)
            with closing(book):
                yield book

    def top(self, sheet: str) -> Rows:
        return self._tops[sheet]

    def rows(self, sheet: str) -> Rows:
        with self._opened(values=False) as book:
            return self._read(book, sheet, _LAST_ROW)

    def _read(self, book: Any, name: str, most: int) -> Rows:
        sheet = book[name]
        sheet.reset_dimensions()  # the size that a file states may be wrong
        rows = []
        size = 0
        with warnings.catch_warnings(record=True, action="always") as caught:
            for row in islice(sheet.iter_rows(), most):
                rows.append([_xlsx_value(cell) for cell in row])
                size += 8 * len(row)
                self._source.require_room(size)
        # A number too large for the date that its format asks for has been made an error.
        for warning in caught or []:
            if found := _NO_DATE.match(str(warning.message)):
                line, column = self._openpyxl.utils.coordinate_to_tuple(found[1])
                if line <= len(rows):
                    rows[line - 1][column - 1] = float(found[2])
        return rows

    def settle(self, sheet: _Sheet, positions: Collection[int], notes: list[Diagnostic]) -> None:
        formulas = {
            position: [k for k, cell in enumerate(sheet.cells(position)) if cell is _FORMULA]
            for position in positions
        }
        if not any(formulas.values()):
            return
        with self._opened(values=True) as book:
            saved = self._read(book, sheet.name, _LAST_ROW)[sheet.first_row - 1 :]
        for position, found in formulas.items():
            values = [saved[k][position] for k in found]
            unsaved = [k for k, value in zip(found, values, strict=True) if value is None]
            # Programs that write formulas without calculating them may save 0 or "" for each.
            if self._never_calculated and set(values) <= {0, ""}:
                unsaved = found
            if unsaved:
                raise DataError(
                    f"{sheet.place(unsaved, position)}: a formula has no saved value. "
                    f"{_RECALCULATE}"
                )
            for k, value in zip(found, values, strict=True):
                sheet.body[k][position] = value


def _xlsx_value(cell: Any) -> Any:
    if cell.data_type == "f":
        return _FORMULA
    if cell.data_type == "e":
        return np.nan
    if cell.data_type == "str":  # a formula that gave an empty text
        return ""
    return cell.value


class _Xls:
    def __init__(self, source: DataFile, encoding: str | None) -> None:
        self._xlrd = import_extra("xlrd", "formats", "Reading Excel's .xls files")
        content = source.read()
        try:
            self._book = self._xlrd.open_workbook(
                file_contents=content,
                logfile=io.StringIO(),
                encoding_override=encoding,
                ragged_rows=True,
            )
        except self._xlrd.XLRDError as error:
            if "encrypted" in str(error) or "EncryptedPackage".encode("utf-16-le") in content:
                advice = "is protected by a password. Save it without one"
            elif "Can't find workbook" in str(error):
                advice = "is an Office document, but no Excel workbook. Save the table as CSV"
            else:
                raise
            raise DataError(f"{source.name} {advice}.") from None
        self.names = list(self._book.sheet_names())
        self.epoch = epochs.EXCEL_1904 if self._book.datemode else epochs.EXCEL

    def top(self, sheet: str) -> Rows:
        return self.rows(sheet, TITLE_ROWS)

    def rows(self, sheet: str, most: int | None = None) -> Rows:
        rows = islice(self._book.sheet_by_name(sheet).get_rows(), most)
        return [[self._value(cell) for cell in row] for row in rows]

    def _value(self, cell: Any) -> Any:
        xlrd = self._xlrd
        if cell.ctype in (xlrd.XL_CELL_EMPTY, xlrd.XL_CELL_BLANK, xlrd.XL_CELL_ERROR):
            return None
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_DATE:
            with suppress(OverflowError):  # too large for a date, so it stays a number
                return xlrd.xldate_as_datetime(cell.value, self._book.datemode)
        return cell.value

    def settle(self, sheet: _Sheet, positions: Collection[int], notes: list[Diagnostic]) -> None:
        """xlrd gives only saved values, and that of an uncalculated formula is an empty text."""
        for position in positions:
            if found := [k for k, cell in enumerate(sheet.cells(position)) if cell == ""]:
                message = (
                    f"{sheet.place(found, position)}: an empty text, taken as missing. It may be "
                    f"a formula with no saved value. {_RECALCULATE}"
                )
                notes.append(Diagnostic("empty-formula", message))
