"""Laying out a figure as a grid of panels."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS = 24


def panels(
    figure: Figure, count: int, title: str, notes: Sequence[str] = (), height: float = 2.9
) -> list[Any]:
    """Return `count` axes under a title, or as many as a page can hold."""
    shown = min(count, MOST_PANELS)
    columns = 1 if shown == 1 else 2 if shown in (2, 4) else 3
    rows = math.ceil(shown / columns)
    width = max(6.0, 3.8 * columns)
    notes = [*notes, *([f"{shown} of {count} panels"] if shown < count else [])]
    lines = [line for text in (title, *notes) for line in textwrap.wrap(text, int(10.5 * width))]
    figure.set_size_inches(width, height * rows + 0.5 + 0.25 * len(lines))
    figure.suptitle("\n".join(lines), fontsize="medium")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(shown)]


def legend(figure: Figure, lines: Mapping[str, Any]) -> None:
    """Name the lines that the panels share, below them all."""
    widest = max(map(len, lines)) + 8
    rows = math.ceil(len(lines) / max(1, int(14 * figure.get_figwidth()) // widest))
    columns = math.ceil(len(lines) / rows)
    # Matplotlib fills columns first, and hides a name that starts with `_`.
    order = [name for k in range(columns) for name in list(lines)[k::columns]]
    names = [f" {name}" for name in order]
    figure.legend([lines[name] for name in order], names, loc="outside lower center", ncols=columns)


def spaced(items: Sequence[Any], most: int) -> list[Any]:
    """Return at most `most` of the items, evenly spaced, with the first and the last."""
    if len(items) <= most:
        return list(items)
    return [items[round(k * (len(items) - 1) / (most - 1))] for k in range(most)]


def in_order(column: Any) -> list[Any]:
    """Return the distinct values: numbers by size, and labels as they come."""
    found = list(dict.fromkeys(column.tolist()))
    return found if column.dtype.kind == "U" else sorted(found)


def at_middle(columns: Mapping[str, Any], size: int) -> tuple[Any, list[str]]:
    """Mark the rows that have each column at its middle value, and return a note that says so."""
    kept = np.ones(size, dtype=bool)
    held = []
    for name, column in columns.items():
        present = in_order(column[kept])
        kept &= column == (middle := present[(len(present) - 1) // 2])
        held.append(f"{name} = {short(middle)}")
    return kept, ([f"at {', '.join(held)}"] if held else [])


def short(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.6g}"


def whole_ticks(axes: Any, values: Sequence[Any]) -> None:
    """Put no tick between the values of a variable that counts."""
    if all(not isinstance(x, str) and x % 1 == 0 for x in values) and len(set(values)) > 1:
        axes.xaxis.get_major_locator().set_params(integer=True)
