"""Where each time in a column lies against one that the user names, such as 2001q1."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from ddclang.data.column import Column
from ddclang.data.dates import Days, dates_in_numbers, months_named, read_dates
from ddclang.data.layouts.periods import coded_months, time_numbers, week_days
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError
from ddclang.typing import Floats

_YEAR = re.compile(r"\d{4}")


def sides(
    column: Column, word: str, date_format: str | None, warnings: list[Diagnostic]
) -> Floats | None:
    """Return -1, 0 or 1 for each value before, within or after the time `word`.

    It is None if either is no time, or the two cannot be compared. No value may be missing.
    """
    try:
        return _sides(column, word.strip(), date_format, warnings)
    except DataError:
        return None


def _sides(
    column: Column, word: str, date_format: str | None, warnings: list[Diagnostic]
) -> Floats | None:
    days = None
    if column.is_dates or date_format:
        days = read_dates(column, date_format, [])
    elif all(weeks := [week_days(text) for text in column.words]):
        days = np.array([week[0] for week in weeks if week])
    elif (numbers := time_numbers(column)) is None:
        days = read_dates(column, None, [])
    else:
        # Among dates such as 200103, a number of another length is another kind of time.
        if not (word.isdigit() and numbers.min() > 9999 and len(word) != len(f"{numbers[0]:.0f}")):
            alike = _with(column, word)
            worded = np.isnan(alike.numbers)
            if worded.all() == worded.any() and (both := time_numbers(alike)) is not None:
                return np.asarray(np.sign(both[:-1] - both[-1]))
        days = _coded(numbers, column.origin.epoch)
        if days is not None:
            _note_guessed_epoch(column, numbers, days, warnings)
    if days is None:
        return None
    start, end = _span(column, days, word, date_format)
    return np.asarray(1.0 * (days >= end) - (days < start))


def _with(column: Column, word: str) -> Column:
    """Return the column as text, with one more value."""
    return replace(column, values=np.array([*column.words, word], dtype=object), value_labels={})


def _note_guessed_epoch(
    column: Column, numbers: Floats, days: Days, warnings: list[Diagnostic]
) -> None:
    """Warn if numbers were read as a count of days from another day than the file's own."""
    epoch = days - np.floor(numbers).astype(np.int64)
    if len(np.unique(numbers)) < 3 or np.any(epoch != epoch[0]) or epoch[0] == column.origin.epoch:
        return
    note = (
        f"{column.title}: `--where` takes its numbers as days from {epoch[0]}, which makes "
        f"{numbers.min():.0f} the date {days.min()}. If that is wrong, compare it with a number."
    )
    if note not in warnings:
        warnings.append(Diagnostic("guessed-epoch", note, column.headers[:1]))


def _coded(numbers: Floats, epoch: np.datetime64 | None = None) -> Days | None:
    """Return the days that numbers such as 198012, 19801231 or 1980.75 stand for."""
    for days in (coded_months(numbers), dates_in_numbers(numbers, epoch)):
        if days is not None:
            return days
    if numbers.min() < 1500 or numbers.max() > 2500:
        return None
    return np.asarray(np.rint((numbers - 1970) * 12).astype(np.int64).astype("M8[M]"), "M8[D]")


def _span(
    column: Column, days: Days, word: str, date_format: str | None
) -> tuple[np.datetime64, np.datetime64]:
    """Return the first day of the time that `word` names, and the first day after it."""
    if week := week_days(word):
        return week
    if _YEAR.fullmatch(word):
        return np.datetime64(word, "D"), (np.datetime64(word) + 1).astype("M8[D]")
    alone = Column(column.origin, ("",), np.zeros(1), np.zeros(1, int), np.array([word], object))
    if word in column.words:
        start = days[column.words.index(word)]
    elif word.isdigit() and (coded := _coded(np.array([float(word)]))) is not None:
        start = coded[0]
    else:
        start = _first_day(column, alone, date_format)
    if months := months_named(word):
        return start, (start.astype("M8[M]") + months).astype("M8[D]")
    return start, start + 1


def _first_day(column: Column, alone: Column, date_format: str | None) -> np.datetime64:
    """Read a date by `date_format`, or on its own, or with day and month in the column's order."""
    for form in dict.fromkeys([date_format, None]):
        try:
            return np.datetime64(read_dates(alone, form, [])[0])
        except DataError:
            continue
    both = _with(column, alone.values[0])
    every = np.arange(len(both.values))
    return np.datetime64(read_dates(replace(both, rows=every, index=every), None, [])[-1])
