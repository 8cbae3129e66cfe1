"""R's data frames, from .rds files and workspaces, with what each column's class means."""

from __future__ import annotations

import datetime
import zoneinfo
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ddclang.data.column import Column, Origin, as_text, from_series, labelled
from ddclang.data.files import epochs
from ddclang.data.files.r_objects import RObject, parse_r
from ddclang.data.files.source import DataFile
from ddclang.data.table import RawTable, Score, choose_part
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError
from ddclang.flags import verbatim
from ddclang.options import DataOptions
from ddclang.typing import Floats

# Classes whose stored values are what R prints.
_PLAIN_CLASSES = {
    *("numeric", "integer", "double", "character", "logical", "matrix", "array", "table", "AsIs"),
    *("difftime", "ts", "yearmon", "yearqtr", "pseries", "units", "glue", "vctrs_vctr"),
    *("labelled", "labelled_spss", "haven_labelled", "haven_labelled_spss"),
}
_UTC_START = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


def read_r(source: DataFile, options: DataOptions, score: Score) -> RawTable:
    saved = parse_r(source, options.encoding)
    origin = Origin(source.name, options.decimal, epoch=epochs.R)
    if "data.frame" in saved.classes:
        return _frame_table(saved, origin)
    named = [*saved.pairs(), *saved.items()]
    frames = {name: item for name, item in named if name and "data.frame" in item.classes}
    if not frames:
        raise DataError(
            f"{source.name} does not hold a data frame. In R, save one with "
            "`saveRDS(as.data.frame(x), file)`."
        )
    scores = {name: score(frame.texts_of("names")) for name, frame in frames.items()}
    name, origin = choose_part(scores, options.sheet, origin, "data frame")
    return _frame_table(frames[name], origin)


def _frame_table(frame: RObject, origin: Origin) -> RawTable:
    vectors = frame.items()
    # The packages foreign and readstata13 keep Stata's value labels with the frame.
    set_names = frame.texts_of("val.labels")
    sets = frame.attributes.get("label.table")
    label_sets = {} if sets is None else dict(sets.items())

    def load(positions: Collection[int], notes: list[Diagnostic]) -> dict[int, Column]:
        rows = np.arange(1, _row_count(frame) + 1)
        columns = {}
        for k in positions:
            header, vector = vectors[k]
            labels = vector.attributes.get("labels") or vector.attributes.get("value.labels")
            if labels is None and len(set_names) == len(vectors):
                labels = label_sets.get(set_names[k])
            stored = _stored_column(vector, origin, header, rows)
            columns[k] = _interpreted(stored, vector, _label_map(labels), notes)
        return columns

    return RawTable(origin.name, [header for header, _ in vectors], load)


def _row_count(frame: RObject) -> int:
    names = frame.attributes["row.names"].cells()
    if names is None:
        raise ValueError("its rows have no names")
    if len(names) == 2 and np.ma.is_masked(names[0]):  # R's short form for 1 to n
        frame.source.require_room(abs(int(names[1])))
        return abs(int(names[1]))
    return len(names)


def _stored_column(vector: RObject, origin: Origin, header: str, rows: NDArray[Any]) -> Column:
    """Return the values as R stores them: a factor's codes, and a date's count."""
    cells = _calendar_days(vector) if "POSIXlt" in vector.classes else vector.cells()
    if cells is None or len(cells) != len(rows):
        raise DataError(
            f"{origin.name}, column {verbatim(header)}: it is a list, a matrix or another object. "
            "Give one number or word in each cell."
        )
    if "integer64" in vector.classes:  # the bits of an integer, in the place of a double's
        integers = cells.view(np.int64)
        cells = np.ma.masked_equal(integers, np.iinfo(np.int64).min)
    elif "haven_labelled_spss" in vector.classes or "labelled_spss" in vector.classes:
        cells = np.ma.masked_where(_declared_missing(vector, cells), cells)
    series = pd.Series(np.ma.getdata(cells))
    column = from_series(series, origin, header, rows)
    return replace(column, index=np.where(np.ma.getmaskarray(cells), -1, column.index)).compact()


def _calendar_days(vector: RObject) -> Floats:
    """Return the days of a POSIXlt, which holds the calendar's fields in its own time zone."""
    fields = {name: field.cells() for name, field in vector.items()}
    year, month, day = (_filled(fields[name]) for name in ("year", "mon", "mday"))
    months = (12 * (year - 70) + month).astype("m8[M]")
    first_days = (epochs.R.astype("M8[M]") + months).astype("M8[D]")
    return np.asarray((first_days - epochs.R) / np.timedelta64(1, "D") + day - 1)


def _filled(cells: Any) -> Floats:
    return np.where(np.ma.getmaskarray(cells), np.nan, np.ma.getdata(cells))


def _declared_missing(vector: RObject, cells: NDArray[Any]) -> NDArray[Any]:
    """Return which cells hold one of SPSS's user-defined missing values."""
    values = pd.Series(np.ma.getdata(cells))
    missing = np.zeros(len(values), dtype=bool)
    if "na_values" in vector.attributes:
        missing |= values.isin(vector.attributes["na_values"].cells()).to_numpy()
    ends = vector.attributes["na_range"].cells() if "na_range" in vector.attributes else None
    if ends is not None:
        missing |= values.between(ends[0], ends[1]).to_numpy()
    return missing


def _label_map(labels: RObject | None) -> dict[Any, str]:
    """Return the word for each code, from a vector of codes that is named by the words."""
    codes = None if labels is None else labels.cells()
    if labels is None or codes is None:
        return {}
    return dict(zip(np.ma.asarray(codes).tolist(), labels.texts_of("names"), strict=False))


def _interpreted(
    column: Column, vector: RObject, labels: Mapping[Any, str], notes: list[Diagnostic]
) -> Column:
    classes = set(vector.classes)
    if "factor" in classes:
        return _with_levels(column, vector.texts_of("levels"))
    if classes & {"Date", "POSIXlt"}:
        return epochs.as_dates(column, epochs.R)
    if "POSIXct" in classes:
        return _local_times(column, next(iter(vector.texts_of("tzone")), ""), notes)
    if "nanotime" in classes:
        return epochs.as_dates(column, epochs.R, epochs.SECONDS_IN_A_DAY * 10**9)
    if unknown := [name for name in vector.classes if name not in _PLAIN_CLASSES | {"integer64"}]:
        message = (
            f"{column.title}: R's class `{unknown[0]}` is not known, so its values were read as "
            "they are stored. If R prints others, convert the column and save it again."
        )
        notes.append(Diagnostic("unknown-class", message, column.headers[:1]))
    return labelled(column, labels)


def _with_levels(codes: Column, levels: list[str]) -> Column:
    outside = (codes.numbers < 1) | (codes.numbers > len(levels))
    codes.refuse(outside, "is not the code of any level of this factor. Make the factor again.")
    words = np.array(levels, dtype=object)[codes.values.astype(int) - 1]
    positions = np.where(words == "", -1, np.arange(len(words)))  # NA may be a level
    index = codes.spread(positions.astype(codes.index.dtype), -1)
    return replace(codes, index=index, values=words).compact()


def _local_times(column: Column, zone_name: str, notes: list[Diagnostic]) -> Column:
    """Return seconds from 1970 in UTC as the times on the clock of their zone."""
    seconds = column.numbers
    epochs.require_dates(column, seconds / epochs.SECONDS_IN_A_DAY, epochs.R)
    if zone_name:
        seconds = seconds + _offsets(seconds, _zone(zone_name, column))
    elif np.any(seconds % epochs.SECONDS_IN_A_DAY):  # midnights in UTC can only be plain dates
        seconds = seconds + _offsets(seconds, None)
        if np.any(seconds % epochs.SECONDS_IN_A_DAY):
            first = epochs.R + np.timedelta64(int(seconds.min()), "s")
            message = (
                f"{column.title}: the times name no time zone, so they were read in this "
                f"computer's, where the first is {as_text(first)}. If that is wrong, set the "
                'zone in R, as in `attr(x, "tzone") <- "Europe/Berlin"`.'
            )
            notes.append(Diagnostic("no-time-zone", message, column.headers[:1]))
    return epochs.as_dates(replace(column, values=seconds), epochs.R, epochs.SECONDS_IN_A_DAY)


def _zone(name: str, column: Column) -> datetime.tzinfo:
    if name in ("UTC", "GMT"):
        return datetime.UTC
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise DataError(
            f"{column.title}: the time zone `{name}` is not known. Install the zones with "
            "`pip install tzdata`, or in R save the column as text, with `format(x)`."
        ) from None


def _offsets(seconds: Floats, zone: datetime.tzinfo | None) -> Floats:
    """Return how many seconds the zone is ahead of UTC at each time. None is this computer's."""
    offsets = np.zeros(len(seconds))
    for k, count in enumerate(seconds.tolist()):
        moment = _UTC_START + datetime.timedelta(seconds=count)
        offset = moment.astimezone(zone).utcoffset()
        offsets[k] = offset.total_seconds() if offset else 0
    return offsets
