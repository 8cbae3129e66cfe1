"""A table as LaTeX, Markdown and HTML, and a frame as CSV. Users' text stays text in each."""

from __future__ import annotations

import html
import io
import math
import re
from collections.abc import Sequence
from typing import Any

from ddclang.results.export.latex import escape
from ddclang.results.export.table import Cell, Table, printable, shown
from ddclang.text.csv_text import write_csv

_PAGE_ROWS, _PAGE_WIDTH = 36, 70  # the rows and characters that fit on a page of an article
_PAGE_LINES, _NOTE_WIDTH = 45, 70  # likewise its lines, with rules and notes, and a note's width


def to_latex(table: Table) -> str:
    """Return a float that needs only booktabs. A table too large for a page comes in parts."""
    rows = [(k, _padded(table, row)) for k, section in enumerate(table.sections) for row in section]
    pages: list[list[tuple[int, list[Cell]]]] = [[]]
    for section, row in rows:  # a row with no name stays under its numbers
        if len(pages[-1]) >= _PAGE_ROWS + (row[0] == ""):
            pages.append([])
        pages[-1].append((section, row))
    panels = table.panels(_PAGE_WIDTH, _width)
    parts = [_tabular(table, page, columns) for columns in panels for page in pages]
    # Each note has its own box, so that a page may end between two.
    box = "\\parbox{0.9\\linewidth}{\\footnotesize\\strut "
    notes = "".join(f"{box}{_latex_note(note)}\\strut}}\\par\n" for note in table.notes)
    notes = notes and f"\\par\\smallskip\n{notes}"
    lines = sum(math.ceil(len(text) / _NOTE_WIDTH) for text in (table.title, *table.notes))
    head = "% Needs \\usepackage{booktabs}\n"
    title = escape(table.title)
    body = "\\par\\medskip\n".join(parts)
    if len(parts) * (len(rows) + 3) + lines <= _PAGE_LINES:
        opening = f"\\begin{{table}}[htbp]\n\\centering\n\\caption{{{title}}}\n\\smallskip\\small\n"
        return f"{head}{opening}{body}{notes}\\end{{table}}\n"
    caption = f"\\expandafter\\def\\csname @captype\\endcsname{{table}}\\caption{{{title}}}"
    opening = f"\\null\n\\begin{{center}}\n{caption}\\par\\nopagebreak\\medskip\\small\n"
    return f"{head}{opening}{body}{notes}\\end{{center}}\n"


def _padded(table: Table, row: Sequence[Cell]) -> list[Cell]:
    return [*row, *[""] * (len(table.header) - len(row))]


def _width(text: str) -> float:
    """Return about how many digits are as wide as the text."""
    return len(text) - 0.45 * sum(map(text.count, " .,'[]"))


def _tabular(table: Table, rows: Sequence[tuple[int, list[Cell]]], columns: list[int]) -> str:
    def line(row: Sequence[Cell]) -> str:
        return " & ".join(_latex_cell(row[k]) for k in columns) + r" \\"

    kinds = "".join("l" if k < table.labels else "r" for k in columns)
    lines = [f"\\begin{{tabular}}{{{kinds}}}", r"\toprule", line(table.header)]
    last = None
    for section, row in rows:
        lines += ([r"\midrule"] if section != last else []) + [line(row)]
        last = section
    return "\n".join([*lines, r"\bottomrule", "\\end{tabular}\n"])


def _latex_cell(cell: Cell) -> str:
    if isinstance(cell, str):
        return r"\quad " * cell.startswith("  ") + escape(cell.strip())
    if cell.value is None:
        return "--" if cell.text == "-" else escape(cell.text)
    text = re.sub(r"(?<![\de])-", "−", cell.text).replace("inf", "∞")
    text = re.sub(r"(?<=\d)e\+?(-?)0*(\d+)", r"$\\times 10^{\1\2}$", escape(text))
    return text.replace(r"\ensuremath{-}", "$-$")


def _latex_note(note: str) -> str:
    parts = re.split(r"`([^`]+)`", note)
    return "".join(f"\\textit{{{escape(p)}}}" if k % 2 else escape(p) for k, p in enumerate(parts))


def to_markdown(table: Table) -> str:
    def line(row: Sequence[Cell]) -> str:
        cells = (_markdown(c) if isinstance(c, str) else c.text for c in _padded(table, row))
        return f"| {' | '.join(cells)} |"

    rule = " | ".join(":--" if k < table.labels else "--:" for k in range(len(table.header)))
    body = [line(table.header), f"| {rule} |", *(line(r) for rows in table.sections for r in rows)]
    title = [f"**{_markdown(table.title)}**"] if table.title.strip() else []
    return "\n\n".join([*title, "\n".join(body), *map(_markdown, table.notes)]) + "\n"


def _markdown(text: str) -> str:
    text = html.escape(printable(text).replace("\n", " ").strip(), quote=False)
    # An underscore within a word is never emphasis, and is easier to read as it is.
    return re.sub(r"[\\`*\[\]|$~#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)


def to_html(table: Table) -> str:
    def line(row: Sequence[Cell], tag: str, style: str = "") -> str:
        cells = (
            f'<{tag} style="text-align:{"left" if k < table.labels else "right"}">'
            f"{_html(shown(cell))}</{tag}>"
            for k, cell in enumerate(_padded(table, row))
        )
        return f"<tr{style}>{''.join(cells)}</tr>"

    rule = ' style="border-top:1px solid #999"'
    body = [
        line(row, "td", rule * (k == 0)) for rows in table.sections for k, row in enumerate(rows)
    ]
    return "\n".join(
        [
            # These classes keep a notebook from reading dollar signs as mathematics.
            '<div class="tex2jax_ignore mathjax_ignore">',
            f"<table><caption>{_html(table.title)}</caption>",
            f"<thead>{line(table.header, 'th')}</thead>",
            *("<tbody>", *body, "</tbody></table>"),
            *(f"<p><small>{_html(note)}</small></p>" for note in table.notes),
            "</div>",
        ]
    )


def _html(text: str) -> str:
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def to_csv(frame: Any) -> str:
    """Return every digit of a frame. A spreadsheet runs none of its text as a formula."""
    if any(frame.index.names) or frame.index.dtype.kind != "i":
        frame = frame.reset_index(allow_duplicates=True)
    stream = io.StringIO()
    write_csv(frame, stream)
    text = stream.getvalue()
    return text if text.isascii() else "\ufeff" + text  # Excel needs the mark to read UTF-8
