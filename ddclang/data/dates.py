"""Dates, however they are written."""

from __future__ import annotations

import re
import warnings as python_warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ddclang.data.column import Column, as_text
from ddclang.data.files import epochs
from ddclang.diagnostics import Diagnostic
from ddclang.errors import OptionError
from ddclang.typing import Floats

Days = NDArray[np.datetime64]

_CLOCK = re.compile(r"[ T]\d{1,2}:\d\d.*")
_PART_OF_YEAR = (
    re.compile(r"(?P<year>\d{4})[-:/ ]?(?P<unit>[mqh])(?P<part>\d\d?)", re.IGNORECASE),
    re.compile(r"(?P<unit>[mqh])(?P<part>\d\d?)[-:/ ]?(?P<year>\d{4})", re.IGNORECASE),
)
_MONTHS_IN = {"m": 1, "q": 3, "h": 6}
_ONE_WAY = (
    *("%Y %m %d", "%Y %m", "%m %Y", "%b %Y", "%B %Y", "%Y %b", "%Y %B", "%b %y", "%b%Y"),
    *("%d%b%Y", "%d %b %Y", "%d %B %Y", "%d %b %y", "%b %d %Y", "%B %d %Y"),
)
_EPOCHS = (epochs.EXCEL, epochs.STATA, epochs.R, epochs.MATLAB)
_LIKELY_YEARS = (np.datetime64("1900"), np.datetime64("2100"))


def read_dates(column: Column, date_format: str | None, warnings: list[Diagnostic]) -> Days:
    """Return each value's day."""
    if column.is_dates:
        return column.values.astype("datetime64[D]")
    texts = [as_text(value) for value in column.values]
    if date_format is not None:
        try:
            days = _parse(texts, date_format)
        except (ValueError, re.error) as error:
            raise OptionError(f"`--date-format {date_format}` cannot be used: {error}") from None
        column.refuse(np.isnat(days), f"does not fit `--date-format {date_format}`.")
        return days

    plain = [_plain(text) for text in texts]
    readings = [_parse(plain, form) for form in _ONE_WAY]
    # Spreadsheets mix the styles in one column, so each value takes the first that fits it.
    days = readings[0]
    for reading in readings[1:]:
        days = np.where(np.isnat(days), reading, days)
    if np.isnat(days).any():
        days = _day_and_month(column, texts, plain, days, warnings)
    return days


def dates_in_numbers(numbers: Floats, own_epoch: np.datetime64 | None = None) -> Days | None:
    """Return the days that numbers stand for, if they are dates in disguise.

    `own_epoch` is the day from which the file's program counts, where that is known.
    """
    if own_epoch in (epochs.EXCEL, epochs.EXCEL_1904) and epochs.like_serial_dates(numbers):
        return np.asarray(own_epoch + np.floor(numbers).astype(np.int64))
    if np.any(numbers != np.rint(numbers)) or np.abs(numbers).max() > 3e7:
        return None
    whole = numbers.astype(np.int64)
    if whole.min() > 15_000_000:
        days = _parse([str(number) for number in whole], "%Y%m%d")
        return None if np.isnat(days).any() else days
    distinct = np.unique(whole)
    if len(distinct) <= 2 or np.diff(distinct).min() < 28:
        return None
    known = [] if own_epoch is None else [own_epoch]
    readings = [epoch + whole for epoch in (*known, *_EPOCHS)]
    monthly = [days for days in readings if _same_day(days) or _same_day(days + 1)]
    likely = [days for days in monthly if _LIKELY_YEARS[0] <= days.min() <= _LIKELY_YEARS[1]]
    if known and likely and likely[0] is readings[0]:
        return likely[0]
    return min(likely or monthly, key=_oddness, default=None)


def _same_day(days: Days) -> bool:
    return bool(np.ptp(day_of_month(days)) == 0)


def _oddness(days: Days) -> int:
    """Rank monthly dates: a month's first day is the most usual, and then its last."""
    if day_of_month(days[:1]) == 1:
        return 0
    return 1 if day_of_month(days[:1] + 1) == 1 else 2


def day_of_month(days: Days) -> NDArray[Any]:
    return np.asarray((days - days.astype("datetime64[M]")).astype(np.int64) + 1)


def months_named(text: str) -> int:
    """Return the months in a time such as 1980q1 or Dec 1980, or 0 if it is a day."""
    for pattern in _PART_OF_YEAR:
        if found := pattern.fullmatch(text):
            return _MONTHS_IN[found["unit"].lower()]
    monthly = (form for form in _ONE_WAY if "%d" not in form)
    return int(any(not np.isnat(_parse([_plain(text)], form)[0]) for form in monthly))


def _plain(text: str) -> str:
    """Return a date with spaces between its parts, no time of day, and months for quarters."""
    for pattern in _PART_OF_YEAR:
        if found := pattern.fullmatch(text):
            month = (int(found["part"]) - 1) * _MONTHS_IN[found["unit"].lower()] + 1
            return f"{found['year']} {month}"
    return re.sub(r"[-/.,:\s]+", " ", _CLOCK.sub("", text)).strip()


def _parse(texts: list[str], form: str) -> Days:
    with python_warnings.catch_warnings(action="ignore"):
        parsed = pd.to_datetime(texts, format=form, errors="coerce")
    return np.asarray(parsed.tz_localize(None).to_numpy().astype("datetime64[D]"))


def _day_and_month(
    column: Column, texts: list[str], plain: list[str], days: Days, warnings: list[Diagnostic]
) -> Days:
    """Fill in dates such as 01/02/1980, if the column shows which part is the day."""
    unread = np.isnat(days)
    example = texts[int(np.argmax(unread))]
    year = "%Y" if re.search(r"\d{4}", example) else "%y"
    day_first, month_first = (
        np.where(unread, _parse(plain, f"{form} {year}"), days) for form in ("%d %m", "%m %d")
    )
    failures = np.isnat(day_first).sum(), np.isnat(month_first).sum()
    best = day_first if failures[0] <= failures[1] else month_first
    column.refuse(
        np.isnat(best),
        "is not a period. Give numbers, or dates such as 1980-01-31, 1980-01 or 1980q1, or "
        "describe the dates, as in `--date-format %d/%m/%Y`.",
    )
    if any(failures) or "." in example or np.array_equal(day_first, month_first):
        return best
    for reading, order in ((day_first, "day"), (month_first, "month")):
        if np.all(day_of_month(reading) == 1) and len(np.unique(reading.astype("M8[Y]"))) > 1:
            message = (
                f"{column.title}: the dates are read with the "
                f"{order} first, which makes each the first of a month. `--date-format` sets this."
            )
            warnings.append(Diagnostic("date-order", message, column.headers[:1]))
            return reading
    mark = "-" if "-" in example else "/"
    column.refuse(
        day_first != month_first,
        f"could have the day or the month first. Say which, with `--date-format "
        f"%d{mark}%m{mark}{year}` or `--date-format %m{mark}%d{mark}{year}`.",
    )
    return best
