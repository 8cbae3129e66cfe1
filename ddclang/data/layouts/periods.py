"""From a time column to periods, of which consecutive ones differ by 1."""

from __future__ import annotations

import re
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddclang.data.column import Column
from ddclang.data.dates import Days, dates_in_numbers, day_of_month, read_dates
from ddclang.data.numerals import as_numbers
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, OptionError
from ddclang.flags import verbatim
from ddclang.options import DataOptions
from ddclang.text.spelling import fold
from ddclang.typing import Floats

Integers = NDArray[np.int64]

_MONTHS = {"year": 12, "half-year": 6, "quarter": 3, "month": 1}
_UNITS = (*_MONTHS, "week", "weekday", "day")
_LENGTH = re.compile(rf"(\d*\.?\d+)? *(?:({'|'.join(_UNITS)})s?)?")
_WEEK = re.compile(r"(\d{4})(-?)w(\d\d?)")
_NUMBERED = re.compile(r"([^\W\d]+)[ _]?(\d{1,9})")
_LARGEST = 2.0**53


def model_periods(
    column: Column, horizon: int, options: DataOptions, warnings: list[Diagnostic]
) -> NDArray[Any]:
    """Return each cell as the model's `t`."""
    first = 1 if options.first_period is None else options.first_period
    length, unit = _period_length(options.period)
    if not isinstance(first, Real) or not np.isfinite(float(first)):
        raise OptionError(f"`--first-period` must be a number, not {first!r}")
    if unit:
        raise OptionError("with a `horizon` the times are numbers: give `--period` no unit.")
    length = length or 1
    last = float(first) + (horizon - 1) * length
    column = as_numbers(column, warnings, lambda t: bool(np.all((t >= float(first)) & (t <= last))))
    column = column.compact()
    column.refuse_empty(column.missing, "period")
    numbers = (column.numbers - float(first)) / length + 1
    periods = np.rint(numbers)
    valid = (periods >= 1) & (periods <= horizon) & (np.abs(numbers - periods) < 1e-9)
    lowest = np.fmin.reduce(column.numbers)
    example = f"{lowest:g}" if np.isfinite(lowest) and lowest != first else "N"
    column.refuse(
        ~valid,
        f"is not a period of the model. With a `horizon`, the time column is `t`, from "
        f"{float(first):g} to {last:g}. If it counts from "
        f"elsewhere, as ages and years do, give the time at which `t` is 1: `--first-period "
        f"{example}`. Or name another column with `--time`, or choose rows with `--where`.",
    )
    return column.spread(np.where(valid, periods, 0).astype(np.int32), 0)


def calendar_periods(
    column: Column, agent: NDArray[Any], options: DataOptions, warnings: list[Diagnostic]
) -> tuple[NDArray[Any], str]:
    """Return each cell's period, counted from 1, and the unit of time if the cells are dates."""
    column = as_numbers(column, warnings).compact()
    column.refuse_empty(column.missing, "period")
    length, unit = _period_length(options.period)
    numbers = None if options.date_format or column.is_dates else time_numbers(column)
    if numbers is not None and unit == "year" and np.all((numbers >= 1000) & (numbers < 3000)):
        unit = ""  # the numbers are years already
    if numbers is None:
        days: Days | None = read_dates(column, options.date_format, warnings)
    elif length and not unit:
        days = None
    else:
        days = coded_months(numbers)
        if days is None:
            days = dates_in_numbers(numbers, column.origin.epoch)

    if days is not None:
        if length and not unit:
            raise OptionError(
                f'the times are dates, so `--period` needs a unit, as in `--period "{length:g} '
                'months"`.'
            )
        unit = unit or _likely_unit(days, *_neighbours(days, column, agent))
        ticks = _count(days, unit)
        if length > 1:
            ticks = _strides(ticks.astype(float), length, column, agent)
    elif unit or numbers is None:
        raise OptionError(
            f"`--period {options.period}` needs dates, but the column "
            f"{verbatim(column.headers[0])} holds numbers. Give a number, such as `--period 5`, "
            "or a `--date-format`."
        )
    else:
        ticks = _strides(numbers, length or _likely_length(numbers), column, agent)
    ticks = ticks - ticks.min() + 1
    return column.spread(ticks.astype(np.int32 if ticks.max() < 2**31 else np.int64), 0), unit


def _period_length(period: str | float | None) -> tuple[float, str]:
    """Return the number in `--period`, or 0, and its unit, or nothing."""
    if period is None:
        return 0, ""
    found = _LENGTH.fullmatch(fold(str(period)))
    length = float(found[1] or 1) if found and found[0] else 0.0
    if not found or length <= 0 or (found[2] and not length.is_integer()):
        raise OptionError(
            f"`--period {period}` is not a length of time. Give a number, or a unit with or "
            f'without a whole number, as in "2 weeks". The units are {", ".join(_UNITS)}.'
        )
    return length, found[2] or ""


def time_numbers(column: Column) -> Floats | None:
    """Return times written as numbers, as 1980w5 or as wave3. Return `None` for dates."""
    numbers = column.numbers
    if column.is_text and np.isnan(numbers).all():
        texts = [fold(text) for text in column.values]
        if len(weeks := [m for text in texts if (m := _WEEK.fullmatch(text))]) == len(texts):
            return np.array([_week_number(int(m[1]), int(m[3]), iso=bool(m[2])) for m in weeks])
        numbered = [m for text in texts if (m := _NUMBERED.fullmatch(text))]
        if len(numbered) == len(texts) and len({m[1] for m in numbered}) == 1:
            return np.array([float(m[2]) for m in numbered])
        return None
    column.refuse(
        ~(np.abs(numbers) < _LARGEST), "is not a period. Give numbers throughout, or dates."
    )
    return numbers


def _week_number(year: int, week: int, iso: bool) -> float:
    """Stata's years have 52 weeks. ISO's first week is the one with January 4."""
    if not iso:
        return 52.0 * year + week
    return float((np.datetime64(f"{year:04}-01-04").astype(np.int64) + 3) // 7 + week)


def week_days(text: str) -> tuple[np.datetime64, np.datetime64] | None:
    """Return the first day of a week such as 1980w5 or 1980-W05, and that of the next."""
    if not (found := _WEEK.fullmatch(fold(text))):
        return None
    year = np.datetime64(found[1])
    week = int(found[3])
    if found[2]:
        monday = np.datetime64(7 * int(_week_number(int(found[1]), week, iso=True) - 1) - 3, "D")
        return monday, monday + 7
    start = year.astype("M8[D]") + 7 * (week - 1)
    return start, (year + 1).astype("M8[D]") if week == 52 else start + 7


def coded_months(numbers: Floats) -> Days | None:
    """Return the dates meant by months such as 198001 and 1980.01, or quarters such as 19801."""
    for scale, base, parts in ((1, 100, 12), (1, 10, 4), (10, 10, 4), (100, 100, 12)):
        scaled = numbers * scale
        year, part = np.divmod(np.rint(scaled), base)
        fits = (np.abs(scaled - np.rint(scaled)) < 1e-6) & (part >= 1) & (part <= parts)
        if np.all(fits & (year >= 1500) & (year <= 2500)) and year.min() < year.max():
            months = (year - 1970) * 12 + (part - 1) * (12 // parts)
            return np.asarray(months.astype(np.int64).astype("M8[M]"), dtype="M8[D]")
    return None


def _neighbours(
    times: NDArray[Any], column: Column, agent: NDArray[Any]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the earlier and later value of each two different times that follow in an agent."""
    _, first, rank = np.unique(times, return_index=True, return_inverse=True)
    keys = agent.astype(np.int64) * len(first) + column.spread(rank, 0)
    keys.sort()
    owner, ranks = np.divmod(keys, len(first))
    follows = (owner[1:] == owner[:-1]) & (ranks[1:] != ranks[:-1])
    values = first.astype(np.int32)[ranks]
    return values[:-1][follows], values[1:][follows]


def _likely_unit(days: Days, earlier: NDArray[Any], later: NDArray[Any]) -> str:
    """Return the longest unit of the calendar that fits how far apart an agent's dates are."""
    if not len(earlier):
        return "day"
    numbers = days.astype(np.int64)
    months = _count(days, "month")
    apart = numbers[later] - numbers[earlier]
    months_apart = months[later] - months[earlier]
    typical = np.median(apart)
    in_weeks = not np.any(apart % 7)
    same_day = np.ptp(day_of_month(days)) == 0 or np.all(day_of_month(days + 1) == 1)
    # Dates four weeks apart usually fall in consecutive months too.
    if months_apart.min() > 0 and typical >= 20 and (same_day or not in_weeks or apart.max() > 28):
        if typical >= 300 and apart.min() >= 180 and np.any(months_apart % 6):
            years = _count(days, "year")
            if np.all(years[later] > years[earlier]):
                return "year"  # a yearly survey, taken at different times of the year
        return next(unit for unit, size in _MONTHS.items() if not np.any(months_apart % size))
    weeks = _count(days, "week")
    return "week" if typical >= 5 and np.all(weeks[later] > weeks[earlier]) else "day"


def _count(days: Days, unit: str) -> Integers:
    """Number the calendar's periods."""
    numbers = days.astype(np.int64)
    if unit in _MONTHS:
        return days.astype("datetime64[M]").astype(np.int64) // _MONTHS[unit]
    if unit == "weekday":
        return np.asarray(np.busday_count(days.min(), days), dtype=np.int64)
    if unit == "day":
        return numbers
    distinct, position = np.unique(numbers, return_inverse=True)
    if np.all(np.diff(distinct) >= 5):  # one date a week, whose weekday may drift as Stata's does
        steps = np.rint(np.diff(distinct, prepend=distinct[0]) / 7)
        return np.asarray(np.cumsum(steps)[position], dtype=np.int64)
    return (numbers + 3) // 7  # weeks start on Monday


def _likely_length(numbers: Floats) -> float:
    """Return 1, unless the times are years with fractions for halves, quarters or months."""
    offsets = numbers - numbers.min()
    for parts in (1, 2, 4, 12):
        if np.all(
            np.abs(offsets - np.rint(offsets * parts) / parts) < (0.0075 if parts > 4 else 1e-6)
        ):
            return 1 / parts
    return 1


def _strides(times: Floats, length: float, column: Column, agent: NDArray[Any]) -> Integers:
    """Count periods of this length. Agents may be out of step with each other."""
    counted = (times - times.min()) / length
    if counted.max() > _LARGEST:
        raise OptionError(f"`--period {length:g}` is too short for these times.")
    slack = 0.1 if length < 0.1 else 1e-6  # twelfths of a year are written rounded
    if np.any(np.abs(counted - np.rint(counted)) > slack):
        earlier, later = _neighbours(times, column, agent)
        apart = counted[later] - counted[earlier]
        if (uneven := np.flatnonzero(np.abs(apart - np.rint(apart)) > slack)).size:
            first, second = (column.words[side[uneven[0]]] for side in (earlier, later))
            raise DataError(
                f"{column.title}: the times `{first}` and "
                f"`{second}` are not a whole number of periods apart. Give the length of a "
                "period with `--period`, or number the periods 1, 2, 3…"
            )
    return np.asarray(np.floor(counted + slack), dtype=np.int64)
