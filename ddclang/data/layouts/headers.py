"""Which column of a table holds what."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ddclang.data.table import RawTable, Score
from ddclang.errors import DataError, OptionError, did_you_mean, listing
from ddclang.flags import verbatim
from ddclang.ir.variables import Variable
from ddclang.options import DataOptions, Names
from ddclang.text.spelling import fold

REQUIRED = ("state", "trait", "action", "observe")
_OPTIONAL = ("noise", "static")
_PERIOD_SUFFIX = re.compile(r"[_. ]?(\d{1,9})")


@dataclass(frozen=True)
class Layout:
    """Positions among a table's headers. `long` and `wide` are keyed by variable, or `next_s`."""

    id: int | None
    time: int | None
    long: dict[str, int]
    wide: dict[str, dict[int, int]]  # a column for each period, or in a game for each player
    player: int | None = None


def observed(variables: Iterable[Variable]) -> list[Variable]:
    """Return the variables that the data may hold."""
    return [v for v in variables if v.role in REQUIRED + _OPTIONAL and not v.hidden]


def move_names(variables: Sequence[Variable]) -> dict[str, str]:
    """Return, for each state, the name that stands for its next value."""
    taken = {v.name for v in variables}
    states = [v.name for v in variables if v.role == "state" and v.domain.finite]
    return {name: f"next_{name}" for name in states if f"next_{name}" not in taken}


def wanted_headers(variables: Sequence[Variable], options: DataOptions) -> dict[str, str]:
    """Return the header to look for under each name, after checking the names in the options."""
    wanted = {v.name: options.columns.get(v.name, v.name) for v in variables}
    wanted |= {name: options.columns.get(name, name) for name in move_names(variables).values()}
    for flag, names, known in (
        ("--column", options.columns, list(wanted)),
        ("--labels", options.labels, [v.name for v in variables]),
    ):
        for name in names:
            if name not in known:
                hint = did_you_mean(str(name), known, f"it reads {listing(known)}.")
                raise OptionError(f"`{flag}`: the model reads no `{name}` from the data: {hint}")
    return {name: str(header) for name, header in wanted.items()}


def header_score(headers: Iterable[str]) -> Score:
    """Return a function that counts how many of these headers a row has, in long or wide form."""
    names = {fold(header) for header in headers}
    longest_first = sorted(names, key=len, reverse=True)
    pattern = re.compile(
        f"({'|'.join(map(re.escape, longest_first))})(?:{_PERIOD_SUFFIX.pattern})?"
    )
    return lambda row: len({m[1] for cell in row if (m := pattern.fullmatch(fold(cell)))})


class Headers:
    """Looks up columns by name: as spelled if possible, and otherwise in any letter case."""

    def __init__(self, table: RawTable, reserved: Iterable[str]) -> None:
        """A `reserved` header belongs to the name that spells it exactly."""
        self.table = table
        self.reserved = set(reserved)
        self.folded = [fold(header) for header in table.headers]

    def find(self, name: str) -> int | None:
        headers = self.table.headers
        key = fold(name)
        found = [k for k, header in enumerate(headers) if header == name] or [
            k
            for k, text in enumerate(self.folded)
            if text == key and headers[k] not in self.reserved
        ]
        if len(found) > 1:
            raise self._repeated(found[0], found[1], f"`{name}`")
        return found[0] if found else None

    def has(self, name: str) -> bool:
        return fold(name) in self.folded

    def require(self, name: str, flag: str) -> int:
        position = self.find(name)
        if position is None:
            raise self.absent([name], f"Check {flag}.")
        return position

    def by_period(self, prefix: str) -> dict[int, int]:
        """Return the columns `x1`, `x2`… of a wide file, keyed by their number."""
        found: dict[int, int] = {}
        key = fold(prefix)
        for k, text in enumerate(self.folded):
            suffix = text.startswith(key) and _PERIOD_SUFFIX.fullmatch(text[len(key) :])
            if suffix and self.table.headers[k] not in self.reserved:
                period = int(suffix[1])
                if found.setdefault(period, k) != k:
                    raise self._repeated(found[period], k, f"{verbatim(prefix)} in period {period}")
        return found

    def absent(self, names: Sequence[str], fix: str) -> DataError:
        headers = [h[:40] for h in self.table.headers if h]
        hint = did_you_mean(names[0], set(headers) - self.reserved)
        return DataError(
            f"{self.table.name} has no {'columns' if len(names) > 1 else 'column'} {listing(names)}"
            f"{f': {hint}' if hint else '.'} Its columns are {listing(headers, 20) or 'unnamed'}. "
            f"{fix} {self.table.advice}".strip()
        )

    def _repeated(self, first: int, second: int, what: str) -> DataError:
        return DataError(
            f"{self.table.name}: columns {first + 1} and {second + 1} could both be {what}. "
            "Rename or remove one of them."
        )


def key_columns(
    headers: Headers, wanted: dict[str, str], options: DataOptions
) -> tuple[int | None, int | None]:
    """Return the positions of the id and the time."""

    def key(chosen: Names | None, default: str, flag: str) -> int | None:
        if chosen is not None:
            return headers.require(str(chosen), flag)
        return None if default in wanted.values() else headers.find(default)

    return key(options.id, "id", "`--id`"), key(options.time, "t", "`--time`")


def find_layout(
    headers: Headers, variables: Sequence[Variable], wanted: dict[str, str], options: DataOptions
) -> Layout:
    if options.player is not None:
        raise OptionError(
            "`--player` has no effect, since the model has no `players`: leave it out"
        )
    id_, time = key_columns(headers, wanted, options)
    long = {name: k for name, header in wanted.items() if (k := headers.find(header)) is not None}
    required = [v.name for v in variables if v.role in REQUIRED]
    wide: dict[str, dict[int, int]] = {}
    if time is None and not long.keys() >= set(required):
        wide = {name: headers.by_period(wanted[name]) for name in wanted if name not in long}
        wide = {name: columns for name, columns in wide.items() if columns}
        if all(len(columns) == 1 for columns in wide.values()):
            wide = {}
    needed = dict.fromkeys([*required, *options.columns])
    if absent := [name for name in needed if name not in long and name not in wide]:
        fix = f"Say which one holds `{absent[0]}` with `--column {absent[0]}=COL`."
        raise headers.absent([wanted[name] for name in absent], fix)
    if wide:
        _check_wide(headers.table, variables, long, wide)
    return Layout(id_, time, long, wide)


def _check_wide(
    table: RawTable,
    variables: Sequence[Variable],
    long: dict[str, int],
    wide: dict[str, dict[int, int]],
) -> None:
    for variable in variables:
        if variable.name in long and variable.role != "trait":
            raise DataError(
                f"{table.name} has a column for each period of {listing(wide)}, but only one for "
                f"`{variable.name}`. Give it one for each period too, or declare it a `trait`."
            )
    owners: dict[int, str] = {}
    for name, columns in wide.items():
        for k in columns.values():
            if owners.setdefault(k, name) != name:
                raise DataError(
                    f"{table.name}: the column {verbatim(table.headers[k])} could be a period of "
                    f"`{owners[k]}` or of `{name}`. Put `_` before the period in each header."
                )
