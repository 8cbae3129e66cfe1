"""A table of results, and its form in a terminal."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

_TERMINAL_WIDTH = 122  # a wider table comes in parts, one under another


@dataclass(frozen=True)
class Figure:
    """A number, and how it is shown: `text` may round it, or put it in brackets."""

    value: float | None
    text: str


Cell = str | Figure


@dataclass(frozen=True)
class Table:
    """`sections` are groups of rows, with a rule between them. Every `str` is plain text."""

    title: str
    header: Sequence[str]
    sections: Sequence[Sequence[Sequence[Cell]]]
    notes: Sequence[str] = ()
    labels: int = 1  # the columns on the left that name a row
    tied: int = 1  # counting from the right, each run of this many columns stays on one page

    def panels(self, room: float, width: Callable[[str], float] = len) -> Iterator[list[int]]:
        """Yield sets of columns that fit across a page, each led by those that name a row."""
        rows = [self.header, *(row for section in self.sections for row in section)]
        count = len(self.header)
        widths = [2 + max(width(shown(r[k])) for r in rows if k < len(r)) for k in range(count)]
        panel = list(range(min(self.labels, count)))
        for k in range(self.labels, count):
            needed = sum(widths[j] for j in panel) + sum(widths[k : k + self.tied])
            if len(panel) > self.labels and (count - k) % self.tied == 0 and needed > room:
                yield panel
                panel = panel[: self.labels]
            panel.append(k)
        yield panel

    def __str__(self) -> str:
        parts = ["\n".join(self._lines(columns)) for columns in self.panels(_TERMINAL_WIDTH)]
        notes = [textwrap.fill(note, 96, subsequent_indent="  ") for note in self.notes]
        return printable("\n\n".join([self.title, *parts, *(["\n".join(notes)] if notes else [])]))

    def _lines(self, columns: Sequence[int]) -> list[str]:
        blocks = [
            [[shown(row[k]) for k in columns if k < len(row)] for row in rows]
            for rows in self.sections
            if rows
        ]
        every = [[self.header[k] for k in columns], *(row for block in blocks for row in block)]
        widths = [max(len(r[k]) for r in every if k < len(r)) for k in range(len(columns))]

        def line(row: Sequence[str]) -> str:
            pairs = enumerate(zip(row, widths, strict=False))
            return "  ".join(
                c.ljust(w) if k < self.labels else c.rjust(w) for k, (c, w) in pairs
            ).rstrip()

        rule = "-" * (sum(widths) + 2 * len(widths) - 2)
        return [line(every[0]), *(text for block in blocks for text in (rule, *map(line, block)))]


def shown(cell: Cell) -> str:
    return cell if isinstance(cell, str) else cell.text


def printable(text: str) -> str:
    """Blank out control characters, which a terminal would obey."""
    return "\n".join(
        "".join(c if c.isprintable() else " " for c in line) if not line.isprintable() else line
        for line in text.split("\n")
    )


def figure(value: float | None, decimals: int | None = None, brackets: bool = False) -> Figure:
    """Show a number to `decimals` places: by default three, or enough for four digits."""
    if value is None or math.isnan(value):
        return Figure(None, "" if brackets else "-")
    places = places_for(value) if decimals is None else decimals
    plain = value == 0 or (1e-6 <= abs(value) < 1e12 and places <= 10)
    text = f"{value:.{min(places, 10)}f}" if plain else f"{value:.3e}"
    return Figure(float(value), f"({text})" if brackets else text)


def count(value: float) -> Figure:
    return Figure(value, f"{value:,.0f}" if value == round(value) else f"{value:,.2f}")


def places_for(value: float, error: float | None = None) -> int:
    """Return the decimals that show four digits of a small value, and two of its error."""
    places = 3
    for size, digits in ((value, 4), (error, 2)):
        if size and math.isfinite(size):
            places = max(places, digits - 1 - math.floor(math.log10(abs(size))))
    return places
