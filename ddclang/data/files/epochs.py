"""Dates that programs store as a count of days or seconds from a day of their choice."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ddclang.data.column import Column
from ddclang.typing import Floats

EXCEL = np.datetime64("1899-12-30")
EXCEL_1904 = np.datetime64("1904-01-01")
STATA = SAS = np.datetime64("1960-01-01")
R = np.datetime64("1970-01-01")
SPSS = np.datetime64("1582-10-14")
MATLAB = np.datetime64("0000-01-01") - 1
SECONDS_IN_A_DAY = 86_400

_FIRST_DAY = np.datetime64("0001-01-03")
_LAST_DAY = np.datetime64("9999-12-31")
_SERIAL_DAYS = (18_264, 73_051)  # 1950 to 2100, as a workbook counts


def as_dates(column: Column, epoch: np.datetime64, units_in_a_day: int = 1) -> Column:
    """Return a column of counts from `epoch` as one of dates, which keep their time of day."""
    days = column.numbers / units_in_a_day
    require_dates(column, days, epoch)
    milliseconds = np.rint(column.numbers * (1000 * SECONDS_IN_A_DAY / units_in_a_day))
    return replace(column, values=epoch + milliseconds.astype("m8[ms]"), value_labels={})


def require_dates(column: Column, days: Floats, epoch: np.datetime64) -> None:
    """Refuse values that lie outside the calendar, as R's infinite dates do."""
    first = (_FIRST_DAY - epoch).astype(float)
    last = (_LAST_DAY - epoch).astype(float)
    column.refuse(
        (days < first) | (days >= last + 1),
        "is stored as a date, but is none. Correct it, or make it missing.",
    )


def like_serial_dates(numbers: Floats) -> bool:
    """Whether a workbook's numbers are of the size of its dates."""
    low, high = _SERIAL_DAYS
    return bool(np.all((numbers >= low) & (numbers <= high)))
