"""Stata's .dta files, with their value labels and their kinds of time."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from pandas.io.stata import StataReader

from ddclang.data.column import Column, Origin, from_series, labelled
from ddclang.data.files import epochs
from ddclang.data.files.source import DataFile
from ddclang.data.table import RawTable, Score
from ddclang.diagnostics import Diagnostic
from ddclang.options import DataOptions
from ddclang.typing import Floats

_TIME_FORMAT = re.compile(r"%-?(?:t([cCdwmqh])|(d))")  # %ty is a plain year, and needs nothing
_PARTS_OF_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}
_MILLISECONDS_IN_A_DAY = 1000 * epochs.SECONDS_IN_A_DAY
_AFTER_LEAP_SECONDS = np.array(
    [
        *("1972-07", "1973-01", "1974-01", "1975-01", "1976-01", "1977-01", "1978-01", "1979-01"),
        *("1980-01", "1981-07", "1982-07", "1983-07", "1985-07", "1988-01", "1990-01", "1991-01"),
        *("1992-07", "1993-07", "1994-07", "1996-01", "1997-07", "1999-01", "2006-01", "2009-01"),
        *("2012-07", "2015-07", "2017-01"),
    ],
    dtype="M8[ms]",
)


class _Reader(StataReader):  # type: ignore[misc]
    def _read_strls(self) -> None:
        """Let no byte in a long text stop the file, as pandas does for short ones."""
        encoding = self._encoding  # type: ignore[has-type]
        try:
            super()._read_strls()
        except UnicodeDecodeError:
            self._encoding = "latin-1"
            super()._read_strls()
            self._encoding = encoding


def read_stata(source: DataFile, options: DataOptions, score: Score) -> RawTable:
    origin = Origin(source.name, options.decimal, epoch=epochs.STATA)
    with _opened(source) as file:
        headers = list(file.variable_labels())
        # pandas has no public way to give a column's format, or the name of its set of labels.
        formats = list(file._fmtlist)
        set_names = list(file._lbllist)
        label_sets = file.value_labels()

    def load(positions: Collection[int], _: list[Diagnostic]) -> dict[int, Column]:
        with _opened(source) as file:
            frame = file.read(columns=[headers[k] for k in positions])
        rows = np.arange(1, len(frame) + 1)
        columns = {}
        for k in positions:
            column = from_series(frame[headers[k]], origin, headers[k], rows)
            column = labelled(column, label_sets.get(set_names[k], {}))
            if time := _TIME_FORMAT.match(formats[k]):
                column = _as_times(column, time[1] or time[2])
            columns[k] = column
        return columns

    return RawTable(origin.name, headers, load)


@contextmanager
def _opened(source: DataFile) -> Iterator[Any]:
    with (
        source.open_seekable() as stream,
        _Reader(stream, convert_dates=False, convert_categoricals=False) as file,
    ):
        yield file


def _as_times(column: Column, unit: str) -> Column:
    """Return the first moment of each period that Stata counts from 1960."""
    counts = column.numbers
    if unit == "C":
        column = replace(column, values=_without_leap_seconds(counts))
    if unit in "cC":
        return epochs.as_dates(column, epochs.STATA, _MILLISECONDS_IN_A_DAY)
    if unit == "d":
        return epochs.as_dates(column, epochs.STATA)

    parts = _PARTS_OF_A_YEAR[unit]
    epochs.require_dates(column, counts * 365.2425 / parts, epochs.STATA)
    years, part = np.divmod(np.floor(counts), parts)
    new_year = epochs.STATA.astype("M8[Y]") + years.astype("m8[Y]")
    if unit == "w":
        days = new_year.astype("M8[D]") + (7 * part).astype("m8[D]")
    else:
        days = new_year.astype("M8[M]") + (12 // parts * part).astype("m8[M]")
    return replace(column, values=days.astype("M8[D]"), value_labels={})


def _without_leap_seconds(milliseconds: Floats) -> Floats:
    """Turn %tC into %tc. A leap second itself becomes the second before it."""
    midnights = (_AFTER_LEAP_SECONDS - epochs.STATA).astype(float)
    leap_starts = midnights + 1000 * np.arange(len(midnights))
    passed = np.searchsorted(leap_starts, milliseconds, side="right")
    return np.asarray(milliseconds - 1000 * passed)
