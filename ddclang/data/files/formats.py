"""Opening a data file or frame as a table, whatever its format."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from ddclang.data.column import Column, Origin
from ddclang.data.files import delimited, excel, matlab, parquet, r_files, spss_sas, stata
from ddclang.data.files.headerless import header_advice, numbered_headers
from ddclang.data.files.source import ZIP, DataFile, find_source
from ddclang.data.table import RawTable, Score, frame_table
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, Error, OptionError, listing
from ddclang.options import DataOptions


class _Format(NamedTuple):
    kind: str
    mark: bytes  # a pattern for its first bytes
    read: Callable[[DataFile, DataOptions, Score], RawTable]


_FORMATS = (
    _Format("Parquet", rb"PAR1\x15", parquet.read_parquet),
    _Format("an Excel workbook", ZIP, excel.read_xlsx),
    _Format("an Excel workbook", rb"\xd0\xcf\x11\xe0", excel.read_xls),
    _Format("an Excel sheet", rb"\x09[\0\x02\x04\x08][\x04\x06\x08\x10]\0", excel.read_xls),
    _Format("a Stata file", rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", stata.read_stata),
    _Format("an R file", rb"X\n\0|B\n[\x02\x03]\0|A\r?\n[23]\r?\n\d{6}\r?\n", r_files.read_r),
    _Format("an R workspace", rb"RD[XAB][23]\r?\n", r_files.read_r),
    _Format("an SPSS file", rb"\$FL[23]", spss_sas.read_sav),
    _Format("an SPSS portable file", rb"(?=.{0,300}SPSS PORT FILE).{400,}SPSS", spss_sas.read_por),
    _Format("a SAS file", rb"\0{12}\xc2\xea\x81\x60", spss_sas.read_sas7bdat),
    _Format("a SAS transport file", rb"HEADER RECORD\*{7}LIB", spss_sas.read_xpt),
    _Format("a MATLAB file", rb".{124}\0\x02IM", matlab.read_hdf5_mat),
    _Format("a MATLAB file", rb"MATLAB 5\.0 MAT-file|.{124}(\0\x01IM|\x01\0MI)", matlab.read_mat),
    # Version 4 has no mark. It starts with a type, two sizes, a flag and a name's length.
    _Format("a MATLAB file", rb"[\0-4]\0{3}.{8}[\0\x01]\0{3}[\x02-@]\0{3}\w", matlab.read_mat),
    _Format("a MATLAB file", rb"\0\0[\x03\x04].{9}\0{3}[\0\x01]\0{3}[\x02-@]\w", matlab.read_mat),
)
_TEXT = _Format("text", b"", delimited.delimited_table)

# Sound files that are not read, and what to do with each.
_NOT_READ = {
    rb"\x80[\x02-\x05]": "a Python pickle, and opening one can run code. Save it as Parquet",
    rb"\x93NUMPY": "a NumPy array, which has no headers. Save it as CSV, with a header",
    rb"ARROW1|FEA1": "a Feather file. Save it as Parquet",
    rb"SQLite format 3": "a database. Export the table as CSV",
    rb"\x89HDF": "an HDF5 file. Save it as Parquet or CSV, or in Octave with `save -v7`",
    rb"# Created by Octave|Octave-1-[LB]": "in Octave's own format. Save it with `save -v7`",
    rb"\0{12}\xc2\xea\x81\x63": "a SAS catalog of formats. Give the .sas7bdat file beside it",
    rb"\*\*COMPRESSED\*\*": "from SAS's PROC CPORT. Save it as .sas7bdat, or with the XPORT engine",
    rb"\x1c\0{7}ENCRYPTED": "protected by a password. Save it without one",
    rb"7z\xbc\xaf|Rar!\x1a|\x04\x22\x4d\x18|.{257}ustar *\0": "an archive. Unpack it first",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed twice. Unpack it first",
    rb"%PDF-": "a PDF document. Save the table as CSV",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table)": "HTML or XML. Save it as CSV or .xlsx",
}


def open_table(data: Any, options: DataOptions, score: Score) -> RawTable:
    """Open a frame or a file. A file's first bytes, not its name, tell its format."""
    if options.decimal not in (None, ".", ","):
        raise OptionError(f"`--decimal` takes `.` or `,`, not `{options.decimal}`.")
    if isinstance(data, pd.DataFrame):
        return _as_asked(_frame(data, options), options)
    if not isinstance(data, str | os.PathLike):
        raise DataError(
            f"the data must be a file's path or a pandas DataFrame, not `{type(data).__name__}`."
        )
    _check_encoding(options.encoding)
    name = os.fspath(data)
    with _reading(name, "a data file"):
        source = find_source(name)
        found = _format_of(source)
    with _reading(name, found.kind):
        table = _as_asked(
            found.read(source, options, _any_cell if options.no_header else score), options
        )

    def load(positions: Collection[int], notes: list[Diagnostic]) -> dict[int, Column]:
        with _reading(name, found.kind):
            return table.load(positions, notes)

    return replace(table, load=load)


def _frame(frame: pd.DataFrame, options: DataOptions) -> RawTable:
    table = frame_table(frame, Origin("the data frame", options.decimal))
    by_place = list(table.headers) == [str(k) for k in range(len(table.headers))]
    from_text = all(isinstance(name, str) for name in frame.columns)
    if options.no_header and from_text and not by_place and header_advice(table.headers):
        raise DataError(
            f"the data frame's columns are {listing(table.headers)}, which look like a row of its "
            "data. Read the file with pandas' `header=None`, or give its path."
        )
    return table


def _any_cell(row: Iterable[str]) -> int:
    """With no header to go by, any table that is not empty could be the data."""
    return int(any(row))


def _as_asked(table: RawTable, options: DataOptions) -> RawTable:
    """With `--no-header` the columns go by position, even where a format gives them names."""
    if not options.no_header:
        return replace(table, advice=table.advice or header_advice(table.headers))
    headers = numbered_headers(len(table.headers))

    def load(positions: Collection[int], notes: list[Diagnostic]) -> dict[int, Column]:
        columns = table.load(positions, notes)
        return {k: replace(column, headers=(headers[k],)) for k, column in columns.items()}

    return replace(table, headers=headers, load=load)


def _check_encoding(encoding: str | None) -> None:
    try:
        "a".encode(encoding or "utf-8")
    except (LookupError, ValueError):
        raise OptionError(
            f"`--encoding {encoding}` is not known. Examples are utf-8, cp1252 and shift_jis."
        ) from None


def _format_of(source: DataFile) -> _Format:
    start = source.start()
    for known in _FORMATS:
        if re.match(known.mark, start, re.DOTALL):
            return known
    for mark, advice in _NOT_READ.items():
        if re.match(mark, start, re.DOTALL):
            raise DataError(f"{source.name} is {advice}.")
    return _TEXT


@contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into a `DataError`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Error:
        raise
    except MemoryError:
        raise DataError(
            f"cannot read {name} as {kind}: it asks for more memory than there is. "
            "Save only the rows and columns that the model needs."
        ) from None
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise DataError(f"cannot read {name}: {error.strerror}.") from None
        reason = str(error).strip().partition("\n")[0][:150] or type(error).__name__
        raise DataError(
            f"cannot read {name} as {kind} ({reason}). It may be damaged or cut short: "
            "save it again, or export it as CSV."
        ) from None
