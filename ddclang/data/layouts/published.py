"""A table of statistics' values, given in place of a panel."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from ddclang.data.column import Column
from ddclang.data.files.formats import open_table
from ddclang.data.layouts.headers import Headers, header_score
from ddclang.data.panel import Panel
from ddclang.data.places import place
from ddclang.data.table import RawTable
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, OptionError, did_you_mean, listing
from ddclang.flags import flag, verbatim
from ddclang.ir.program import Program, Statistic
from ddclang.ir.summaries import axes, levels
from ddclang.options import DataOptions
from ddclang.typing import Floats

_HEADERS = {
    "stat": ("stat", "statistic"),
    "value": ("value",),
    "group": ("group",),
    "se": ("se", "std_error"),
    "scenario": ("scenario",),
    "at": ("at",),
}
_OF_A_FILE = ("sheet", "sep", "decimal", "encoding")


@dataclass(frozen=True)
class PublishedValue:
    name: str
    group: tuple[float, ...]  # a label is its code
    value: float
    error: float  # NaN where the table gives none


@dataclass(frozen=True)
class Published(Panel):
    """It has no agents, and `rows` says where each of the `figures` is."""

    figures: Sequence[PublishedValue] = ()

    @cached_property
    def checksum(self) -> str:
        return hashlib.sha256(repr(sorted(map(repr, self.figures))).encode()).hexdigest()


def _opened(
    source: Any, program: Program, options: DataOptions
) -> tuple[RawTable, dict[str, int]] | None:
    """Return None unless there are columns `stat` and `value`, and none for an action."""
    actions = [str(options.columns.get(action.name, action.name)) for action in program.actions]
    names = [*(name for own in _HEADERS.values() for name in own), *actions]
    table = open_table(source, options, header_score(names))
    headers = Headers(table, names)
    found = {
        role: places[0]
        for role, own in _HEADERS.items()
        if (places := [k for name in own if (k := headers.find(name)) is not None])
    }
    if not {"stat", "value"} <= found.keys() or None not in map(headers.find, actions):
        return None
    return table, found


def refuse_published(source: Any, program: Program, options: DataOptions) -> None:
    """Raise an error if the source, which was to be a panel, is a table of statistics."""
    try:
        opened = _opened(source, program, options)
    except DataError:
        return
    if opened is not None:
        raise DataError(
            "the data are a table of statistics, with columns `stat` and `value`, and not a "
            "panel. Fit them with `ddc estimate … --method smm`."
        ) from None


def read_published(source: Any, program: Program, options: DataOptions) -> Published | None:
    """Return None if the source is no table of statistics."""
    if (opened := _opened(source, program, options)) is None:
        return None
    table, found = opened
    for field in fields(options):
        if field.name not in _OF_A_FILE and getattr(options, field.name):
            raise OptionError(
                f"`{flag(field.name)}` has no effect on a table of statistics: leave it out"
            )
    if program.uncounted:
        raise program.uncounted[0].span.error(
            "`empirical` counts a panel, and the data are a table of statistics",
            "write the frequencies in the model",
        )
    warnings: list[Diagnostic] = []
    loaded = table.load(sorted(found.values()), warnings)
    columns = {role: loaded[k] for role, k in found.items()}
    rows, figures = _figures(table.name, columns, program, warnings)
    none = np.zeros(0, dtype=np.intp)
    empty: Any = {"agent": none, "ids": none, "period": none, "has_move": none > 0}
    empty |= {"codes": {}, "numbers": {}, "moves": {}}
    return Published(table.name, np.array(rows), warnings=(*warnings,), figures=figures, **empty)


def _figures(
    source: str, columns: dict[str, Column], program: Program, warnings: list[Diagnostic]
) -> tuple[list[int], list[PublishedValue]]:
    rows = columns["stat"].rows
    names, groups, scenarios, points = (
        _words(columns[role]) if role in columns else [""] * len(rows)
        for role in ("stat", "group", "scenario", "at")
    )
    values = _numbers(columns["value"])
    errors = _numbers(columns["se"]) if "se" in columns else np.full(len(rows), np.nan)
    if (errors < 0).any():
        raise DataError(f"{place(source, rows[errors < 0])}: a standard error is below 0.")
    statistics = {statistic.name: statistic for statistic in program.statistics}
    found: dict[tuple[str, tuple[float, ...]], tuple[int, PublishedValue]] = {}
    skipped: dict[str, list[int]] = {}
    for k, (row, name) in enumerate(zip(rows, names, strict=True)):
        if scenarios[k] not in ("", "baseline") or points[k] or name == "agent's value":
            skipped.setdefault("no statistic of the baseline", []).append(row)
        elif math.isnan(values[k]):
            skipped.setdefault("no value", []).extend([row] if name else [])
        elif name not in statistics:
            hint = did_you_mean(name, statistics, f"those are {listing(statistics, 30)}")
            raise DataError(f"{place(source, [row])}: `{name}` is no `stat` of the model; {hint}")
        else:
            group = _group(groups[k], statistics[name], program, place(source, [row]))
            if (name, group) in found:
                both = place(source, [found[name, group][0], row])
                raise DataError(f"{both}: `{name}` has two values for one group. Keep one.")
            found[name, group] = (
                row,
                PublishedValue(name, group, float(values[k]), float(errors[k])),
            )
    warnings += [
        Diagnostic("unused-figures", f"{place(source, at)}: left out, with {why}")
        for why, at in skipped.items()
        if at
    ]
    if not found:
        raise DataError(f"{source} gives no value of a statistic.")
    return [row for row, _ in found.values()], [figure for _, figure in found.values()]


def _words(column: Column) -> list[str]:
    """A saved table has an apostrophe before text that a spreadsheet would run."""
    column = column.without_missing()
    return list(column.spread(np.array([w.lstrip("'") for w in column.words], dtype=object), ""))


def _numbers(column: Column) -> Floats:
    column.refuse(~column.missing & ~np.isfinite(column.numbers), "is not a finite number.")
    return column.spread(column.numbers, np.nan)


def _group(text: str, statistic: Statistic, program: Program, where: str) -> tuple[float, ...]:
    by = axes(statistic)
    parts = [part.strip() for part in text.split(",")] if text else []
    if len(parts) != len(by):
        wanted = f"a value for {listing(g.text for g in by)}, split by commas" if by else "none"
        raise DataError(
            f"{where}: the group is {verbatim(text)}, and `{statistic.name}` takes {wanted}."
        )
    codes = {label.lower(): float(k) for k, label in enumerate(program.labels)}
    codes |= {label: float(k) for k, label in enumerate(program.labels)}
    group = []
    for each, part in zip(by, parts, strict=True):
        try:
            group.append(codes.get(part, codes.get(part.lower())) if each.labelled else float(part))
        except ValueError:
            group.append(None)
        if group[-1] is None or not math.isfinite(group[-1]):
            kind = "one of its labels" if each.labelled else "a number"
            raise DataError(
                f"{where}: {verbatim(part)} is no value of `{each.text}`. Write {kind}."
            )
    if (listed := levels(statistic)) and group[-1] not in listed:
        raise DataError(
            f"{where}: `{statistic.name}` has no level {parts[-1]}. Add it to the model."
        )
    return tuple(x for x in group if x is not None)
