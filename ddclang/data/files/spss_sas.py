"""SPSS's and SAS's files, through ReadStat, with their labels, dates and missing values."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from ddclang.data.column import Column, Origin, from_series, labelled
from ddclang.data.files import epochs
from ddclang.data.files.source import DataFile, scratch_copy
from ddclang.data.table import RawTable, Score, choose_part
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, import_extra
from ddclang.options import DataOptions

Read = Callable[..., tuple[Any, Any]]  # pyreadstat's keywords, to a frame and its metadata
Interpret = Callable[[Column, str, list[Diagnostic]], Column]  # given a format's name

_WIDTH = re.compile(r"\d*\.?\d*$")
_SPSS_DATES = re.compile(r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR")
_SAS_MOMENTS = re.compile(r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|NLDATM.*|(B|E|IS)8601[DL][NTZX]")
_SAS_DAYS = re.compile(
    r"DATE|DAY|DOWNAME|JUL(DAY|IAN)|MON(NAME|TH|YY)|QTRR?|YEAR|WEEK(DATE|DATX|DAY|U|V|W)|"
    r"WORDDAT[EX]|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYMON|NLDATE.*|EURDF(DE|DD|MY)|"
    r"(B|E|IS)8601DA"
)
_SAS_PLAIN = re.compile(
    r"\$?(|F|BESTD?X?|CHAR|UPCASE|[DEZ]|COMMAX?|DOLLARX?|EUROX?|NUMX|NLNUM|NLMNY|PERCENTN?|"
    r"NEGPAREN|PVALUE|TIME|HHMM|MMSS|HOUR)"
)
_RECORD = 80  # bytes in each line of a transport file
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}")


def read_sav(source: DataFile, options: DataOptions, score: Score) -> RawTable:
    read = _reader(source, source.on_disk, _library().read_sav, options.encoding)
    return _table(source, read, Origin(source.name, options.decimal), _spss_column)


def read_por(source: DataFile, options: DataOptions, score: Score) -> RawTable:
    read = _reader(source, source.on_disk, _library().read_por, None)
    return _table(source, read, Origin(source.name, options.decimal), _spss_column)


def read_sas7bdat(source: DataFile, options: DataOptions, score: Score) -> RawTable:
    read = _reader(source, source.on_disk, _library().read_sas7bdat, options.encoding)
    origin = Origin(source.name, options.decimal, epoch=epochs.SAS)
    return _table(source, read, origin, partial(_sas_column, source, options.encoding))


def read_xpt(source: DataFile, options: DataOptions, score: Score) -> RawTable:
    """Read one member of a transport file. ReadStat would take any later ones for its rows."""
    content = source.read()
    if len(content) % _RECORD:
        raise ValueError(f"its last record has fewer than {_RECORD} bytes")
    starts = [found.start() for found in _MEMBER.finditer(content) if found.start() % _RECORD == 0]
    if not starts:
        raise ValueError("it has no data set")
    readers: dict[str, Read] = {}
    scores = {}
    for start, end in zip(starts, [*starts[1:], len(content)], strict=True):
        on_disk = partial(_member_on_disk, content[: starts[0]] + content[start:end])
        read = _reader(source, on_disk, _library().read_xport, options.encoding)
        _, about = read(metadataonly=True)
        name = about.table_name or str(len(readers) + 1)
        readers[name] = read
        scores[name] = score(about.column_names)
    origin = Origin(source.name, options.decimal, epoch=epochs.SAS)
    name, origin = choose_part(scores, options.sheet, origin, "data set")
    return _table(source, readers[name], origin, partial(_sas_column, source, options.encoding))


def _member_on_disk(content: bytes) -> AbstractContextManager[str]:
    return scratch_copy(io.BytesIO(content))


def _library() -> ModuleType:
    return import_extra("pyreadstat", "formats", "Reading SPSS's and SAS's files")


def _reader(
    source: DataFile,
    on_disk: Callable[[], AbstractContextManager[str]],
    function: Read,
    encoding: str | None,
) -> Read:
    def read(**keywords: Any) -> tuple[Any, Any]:
        if encoding:
            keywords["encoding"] = encoding
        with on_disk() as path:
            try:
                return function(path, disable_datetime_conversion=True, **keywords)
            except (UnicodeError, _library().ReadstatError) as error:
                if not re.search("codec|encoding|character set", str(error)):
                    raise
                raise DataError(
                    f"{source.name} has text in another encoding than it says. Name the right "
                    "one, as in `--encoding cp1252`."
                ) from None

    return read


def _table(source: DataFile, read: Read, origin: Origin, interpret: Interpret) -> RawTable:
    """Return a file's table. pyreadstat makes the values that it declares missing NaN."""
    _, about = read(metadataonly=True)
    headers = list(about.column_names)

    def load(positions: Collection[int], notes: list[Diagnostic]) -> dict[int, Column]:
        source.require_room(8 * len(positions) * (about.number_rows or 0))
        frame, _ = read(usecols=[headers[k] for k in positions])
        rows = np.arange(1, len(frame) + 1)
        columns = {}
        for k in positions:
            header = headers[k]
            column = from_series(frame[header], origin, header, rows)
            column = labelled(column, about.variable_value_labels.get(header, {}))
            written = about.original_variable_types.get(header) or ""
            columns[k] = interpret(column, _format_name(written), notes)
        return columns

    return RawTable(origin.name, headers, load)


def _format_name(written: str) -> str:
    """Return a format such as DATE9. without its width."""
    return "" if written == "NULL" else _WIDTH.sub("", written.upper())


def _spss_column(column: Column, format_name: str, notes: list[Diagnostic]) -> Column:
    if _SPSS_DATES.fullmatch(format_name):
        return epochs.as_dates(column, epochs.SPSS, epochs.SECONDS_IN_A_DAY)
    return column


def _sas_column(
    source: DataFile,
    encoding: str | None,
    column: Column,
    format_name: str,
    notes: list[Diagnostic],
) -> Column:
    if _SAS_PLAIN.fullmatch(format_name):
        return column
    if _SAS_MOMENTS.fullmatch(format_name):
        return epochs.as_dates(column, epochs.SAS, epochs.SECONDS_IN_A_DAY)
    if _SAS_DAYS.fullmatch(format_name):
        return epochs.as_dates(column, epochs.SAS)
    if labels := _catalog_labels(source, encoding, format_name):
        return labelled(column, labels)
    message = (
        f"{column.title}: the labels of its SAS format `{format_name}` are not in the file, so "
        "its codes were read. Put the catalog formats.sas7bcat beside the file, or say what the "
        "codes mean with `--labels`."
    )
    notes.append(Diagnostic("labels-not-found", message, column.headers[:1]))
    return column


def _catalog_labels(source: DataFile, encoding: str | None, format_name: str) -> Mapping[Any, str]:
    """Return a format's labels from the catalog with the file's name, or from the usual one."""
    for stem in (source.path.name.partition(".")[0], "formats"):
        catalog = source.path.with_name(f"{stem}.sas7bcat")
        if not catalog.is_file():
            continue
        try:
            _, about = _library().read_sas7bcat(os.fspath(catalog), encoding=encoding)
        except (UnicodeError, _library().ReadstatError) as error:
            raise DataError(
                f"cannot read the value labels in {catalog} ({error}). Move it away, and say "
                "what the codes mean with `--labels`."
            ) from None
        for name, labels in about.value_labels.items():
            if _format_name(name) == format_name:
                return dict(labels)
    return {}
