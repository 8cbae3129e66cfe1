"""One column of a table, held as its distinct values and an index into them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ddclang.data.panel import narrowest
from ddclang.data.places import place
from ddclang.errors import DataError
from ddclang.flags import verbatim
from ddclang.text.spelling import is_missing, read_number, read_numbers, trim
from ddclang.typing import Bools, Floats

_SAMPLE = 2000


@dataclass(frozen=True)
class Origin:
    """Where cells come from, and what that says about how they are written."""

    name: str
    decimal: str | None = None
    doubt_points: bool = False  # whether 1.234 may well be a thousand and more
    guessed_encoding: str | None = None
    epoch: np.datetime64 | None = None  # the day from which the file's program counts dates


class CellError(DataError):
    """Some cells of a column cannot be read."""

    cells: NDArray[Any]

    @classmethod
    def at(cls, cells: NDArray[Any], message: str) -> CellError:
        error = cls(message)
        error.cells = cells
        return error


@dataclass(frozen=True, slots=True)
class Failure:
    """Why a derived cell has no value. After a lag, `row` is not the cell's own."""

    row: int
    complaint: str
    header: str = ""  # with `value`, the cell of the file that is at fault, if one is
    value: str = ""

    @classmethod
    def at(cls, cells: NDArray[Any], rows: NDArray[Any], complaint: str) -> NDArray[Any] | None:
        """Return the `failures` of a column in which these cells fail."""
        if not len(cells):
            return None
        failures = np.full(len(rows), None)
        failures[cells] = [cls(row, complaint) for row in rows[cells].tolist()]
        return failures


class _StoredNumber(str):
    """A cell that holds a number, in a column with text. No decimal mark can change it."""


@dataclass(frozen=True)
class Column:
    """Cell `k` holds `values[index[k]]`, and is empty where the index is -1.

    `values` are trimmed texts, numbers or dates. They may repeat, and some may be in no cell.
    """

    origin: Origin
    headers: tuple[str, ...]  # several when a wide file's columns lie end to end
    rows: NDArray[Any]
    index: NDArray[Any]
    values: NDArray[Any]
    value_labels: Mapping[Any, str] = field(default_factory=dict)  # the file's words for its codes
    failures: NDArray[Any] | None = None  # for each cell a `Failure` or None, if any has one
    is_key: bool = False  # whether the values are ids that are distinct and in order

    @property
    def title(self) -> str:
        return f"{self.origin.name}, column {verbatim(self.headers[0])}"

    @property
    def is_text(self) -> bool:
        return bool(self.values.dtype == object)

    @property
    def is_dates(self) -> bool:
        return bool(self.values.dtype.kind == "M")

    @cached_property
    def missing(self) -> Bools:
        """Which values stand for a missing one."""
        return is_missing(self.values) if self.is_text else np.asarray(pd.isna(self.values))

    @cached_property
    def numbers(self) -> Floats:
        """Each value as a number, or NaN."""
        if self.is_dates:
            return np.full(len(self.values), np.nan)
        if not self.is_text:
            return self.values.astype(float, copy=False)
        stored = np.array([type(value) is _StoredNumber for value in self.values], dtype=bool)
        typed = np.where(stored, "", self.values)
        numbers, doubtful = read_numbers(typed, self.origin.decimal, self.origin.doubt_points)
        numbers[stored] = self.values[stored].astype(float)
        self.refuse(
            doubtful,
            "could have decimals or thousands. Name the decimal mark: `--decimal .` or "
            "`--decimal ,`.",
        )
        return numbers

    @cached_property
    def words(self) -> list[str]:
        """Each value as text, or its label."""
        if self.is_text and not self.value_labels:
            return list(self.values)
        return [self.value_labels.get(value) or as_text(value) for value in self.values]

    @cached_property
    def has_label(self) -> Bools:
        return np.array([value in self.value_labels for value in self.values], dtype=bool)

    @cached_property
    def label_numbers(self) -> Floats:
        """Each value's label as a number, or NaN."""
        labels = (self.value_labels.get(value, "") for value in self.values)
        return np.array([read_number(label) for label in labels], dtype=float)

    def by_labels(self) -> Column | None:
        """Return the column with its labels for values, if every one is a number or missing."""
        numbers = self.label_numbers
        if not np.all(np.isfinite(numbers) | self.missing | is_missing(self.words)):
            return None
        return replace(self, values=numbers, value_labels={})

    def spread(self, by_value: NDArray[Any], empty: Any) -> NDArray[Any]:
        """Turn one result for each value into one for each cell."""
        padded = np.concatenate([by_value, np.array([empty], dtype=by_value.dtype)])
        return np.asarray(padded[self.index])

    def take(self, cells: NDArray[Any] | slice, rows: NDArray[Any]) -> Column:
        failures = None if self.failures is None else self.failures[cells]
        return replace(self, rows=rows, index=self.index[cells], failures=failures)

    def take_or_empty(self, cells: NDArray[Any]) -> Column:
        """Return the column with the content of other cells and their rows, or none for a -1."""
        failures = None if self.failures is None else np.append(self.failures, [None])[cells]
        index = np.where(cells < 0, -1, self.index[cells])
        return replace(self, rows=self.rows[cells], index=index, failures=failures)

    def compact(self) -> Column:
        """Return the column without the values that are in no cell."""
        used = np.zeros(len(self.values) + 1, dtype=bool)
        used[self.index] = True
        if used[:-1].all():
            return self
        index = self.spread((np.cumsum(used[:-1]) - 1).astype(self.index.dtype), -1)
        return replace(self, index=index, values=self.values[used[:-1]])

    def without_missing(self) -> Column:
        """Return the column with an empty cell for every missing value."""
        positions = np.where(self.missing, -1, np.arange(len(self.values)))
        return replace(self, index=self.spread(positions, -1)).compact()

    def place(self, cells: NDArray[Any]) -> str:
        """Say where the cells at these positions are."""
        block = cells * len(self.headers) // len(self.index)
        rows = self.rows[cells[block == block[0]]]
        return f"{place(self.origin.name, rows)}, column {verbatim(self.headers[block[0]])}"

    def refuse(self, bad: Bools, complaint: str) -> None:
        """Raise an error if any cell holds one of the `bad` values."""
        if not bad.any() or not (cells := np.flatnonzero(self.spread(bad, False))).size:
            return
        first = self.index[cells[0]]
        value = as_text(self.values[first])
        shown = _printable(value)
        label = self.value_labels.get(self.values[first])
        message = (
            f"{self.place(cells)}: {verbatim(shown)}{f' ({verbatim(label)})' if label else ''} "
            f"{complaint}"
        )
        if self.origin.guessed_encoding and not value.isascii():
            message += (
                f" The file is not UTF-8, and was read as {self.origin.guessed_encoding}: "
                "`--encoding` names another code page."
            )
        raise CellError.at(cells, message)

    @property
    def failed(self) -> Bools:
        if self.failures is None:
            return np.zeros(len(self.index), dtype=bool)
        return self.failures.astype(bool)

    def failing(self, bad: Bools, complaint: str) -> NDArray[Any] | None:
        """Return a failure for each cell that holds one of the `bad` values, if any does."""
        if not bad.any() or not (cells := np.flatnonzero(self.spread(bad, False))).size:
            return None
        failures = np.full(len(self.index), None)
        blocks = cells * len(self.headers) // len(self.index)
        failures[cells] = [
            Failure(int(row), complaint, self.headers[block], self.words[k])
            for row, block, k in zip(self.rows[cells], blocks, self.index[cells], strict=True)
        ]
        return failures

    def refuse_failures(self) -> None:
        """Raise an error if any cell of a derived column could not be worked out."""
        if self.failures is None or not len(failures := self.failures[self.failed]):
            return
        first = failures[0]
        alike = (first.complaint, first.header)
        rows = [each.row for each in failures if (each.complaint, each.header) == alike]
        where = place(self.origin.name, rows)
        if not first.header:
            raise DataError(f"{where}: {first.complaint}")
        raise DataError(
            f"{where}, column {verbatim(first.header)}: {verbatim(_printable(first.value))} "
            f"{first.complaint}"
        )

    def refuse_empty(self, missing: Bools, what: str) -> None:
        """Raise an error if any cell is empty or holds one of the `missing` values."""
        if (cells := np.flatnonzero(self.spread(missing, True))).size:
            raise CellError.at(
                cells,
                f"{self.place(cells)}: the {what} is missing. Fill it in, or remove the row if "
                "it is a note or a total.",
            )


def _printable(value: str) -> str:
    return "".join(c if c.isprintable() else " " for c in value[:60])


def of_numbers(numbers: Floats, origin: Origin, header: str, rows: NDArray[Any]) -> Column:
    """Return a number for each cell as a column, in which NaN is an empty cell."""
    return from_series(pd.Series(numbers + 0.0), origin, header, rows)


def as_text(value: Any) -> str:
    """Return a cell as it would be typed."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e18:
        return str(int(value))
    if isinstance(value, bytes):
        return trim(value.decode(errors="replace"))
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    return trim(str(value))


def from_series(series: pd.Series, origin: Origin, header: str, rows: NDArray[Any]) -> Column:
    """Return a pandas column of any type as a `Column`."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        index = series.array.codes
        distinct = series.array.categories
    elif series.dtype == np.float64 and len(set(series.to_numpy()[:_SAMPLE])) > _SAMPLE // 2:
        distinct = series.to_numpy()  # hashing a continuous column would save nothing
        index = np.where(np.isnan(distinct), -1, np.arange(len(distinct)))
    else:
        try:
            plain = isinstance(series.dtype, np.dtype)
            index, distinct = pd.factorize(series.to_numpy() if plain else series.array)
        except (TypeError, NotImplementedError):
            raise DataError(
                f"{origin.name}, column {verbatim(header)}: its cells hold lists or other objects. "
                "Give one value in each cell."
            ) from None
    values = _plain(distinct)
    if values.dtype == object and (blank := values == "").any():
        index = np.where(np.append(blank, True)[index], -1, index)
    return Column(origin, (header,), rows, index.astype(narrowest(len(values))), values)


def labelled(column: Column, labels: Mapping[Any, Any]) -> Column:
    """Return the column with a file's value labels, whose codes may be numbers or text."""
    words: dict[Any, str] = {}
    for code, word in labels.items():
        if column.is_text:
            words[as_text(code)] = as_text(word)
        elif isinstance(code, str):
            words[read_number(code)] = as_text(word)
        elif code is not None:
            words[float(code)] = as_text(word)
    return replace(column, value_labels=words)


def stack(parts: Sequence[Column | None], rows: NDArray[Any]) -> Column:
    """Lay columns end to end. `None` stands for one that is empty."""
    if _codes_clash(parts):  # each column was encoded by itself, so only labels can be compared
        parts = [part and (part.compact().by_labels() or part) for part in parts]
    present = [part for part in parts if part is not None]
    kinds = {part.values.dtype.kind for part in present if len(part.values)}
    values = [part.values for part in present if len(part.values)] or [np.empty(0)]
    if len(kinds) > 1 and not kinds <= set("iuf"):
        values = [np.array([_among_text(value) for value in some], dtype=object) for some in values]
    index = np.full((len(parts), len(present[0].index)), -1, narrowest(sum(map(len, values))))
    offset = 0
    for block, part in zip(index, parts, strict=True):
        if part is not None:
            block[:] = part.spread(np.arange(offset, offset + len(part.values)), -1)
            offset += len(part.values)
    headers = tuple(part.headers[0] if part else "" for part in parts)
    labels = {code: word for part in present for code, word in part.value_labels.items()}
    failures = None
    if any(part.failures is not None for part in present):
        none = np.full(index.shape[1], None)
        failures = np.concatenate(
            [p.failures if p and p.failures is not None else none for p in parts]
        )
    origin = present[0].origin
    return Column(origin, headers, rows, index.ravel(), np.concatenate(values), labels, failures)


def _codes_clash(parts: Sequence[Column | None]) -> bool:
    """Say whether one code has different labels in different columns."""
    pairs = {pair for part in parts if part for pair in part.value_labels.items()}
    return len({code for code, _ in pairs}) < len(pairs)


def _plain(distinct: Any) -> NDArray[Any]:
    """Return distinct values as integers, doubles, dates or trimmed texts."""
    if isinstance(distinct.dtype, pd.PeriodDtype):
        distinct = distinct.to_timestamp()
    elif isinstance(distinct.dtype, pd.DatetimeTZDtype):
        distinct = distinct.tz_localize(None)
    values = np.asarray(distinct)
    if values.dtype.kind in "iuM" or values.dtype == np.float64:
        return values
    if values.dtype.kind == "f":  # single precision, Stata's default: its 0.1 means 0.1
        return np.where(values == np.rint(values), values, values.astype(str).astype(float))
    return np.array([trim(v) if type(v) is str else _among_text(v) for v in values], dtype=object)


def _among_text(value: Any) -> str:
    if isinstance(value, float | Decimal):
        return _StoredNumber(as_text(value))
    return value if isinstance(value, _StoredNumber) else as_text(value)
