"""Cutting a file into statements, so that an error in one does not hide the others."""

from __future__ import annotations

import re
from collections.abc import Iterator

from ddclang.errors import Source, SourceFault, Span

KEYWORDS = (
    *("model", "const", "param", "state", "trait", "hidden", "market", "shock", "noise"),
    *("action", "static", "let", "payoff", "terminal", "require", "discount", "horizon"),
    *("stop", "next", "initial", "observe", "stat", "scenario", "players"),
    *("products", "attribute", "inclusive", "present"),
)
_MARKS = re.compile(r""""[^"\n]*"|'[^'\n]*'|#.*|[()\[\]{}]""")
_LINE = re.compile(r"^([^\S\n]*)[^\s#].*", re.MULTILINE)
# Inside a bracket, only text that no expression could hold is taken for a new statement.
_OPENING = re.compile(
    rf"\s*(?:{'|'.join(KEYWORDS)})[^\S\n]+(?!(?:if|then|else|and|or|not|in|over)\b)\w"
)


def split(source: Source) -> Iterator[tuple[Span, SourceFault | None]]:
    """Yield each statement's span, with an error if it leaves a bracket open."""
    start = end = margin = -1
    opened: list[int] = []
    for line in _LINE.finditer(source.text):
        indent = len(line[1].rpartition("\f")[2])  # a page break is no indent
        if start < 0:
            start = line.end(1)
            margin = indent
        elif indent <= margin and (not opened or _OPENING.match(line[0])):
            yield _finish(source, start, end, opened)
            start = line.end(1)
            margin = indent
            opened = []
        stop = line.end()
        for mark in _MARKS.finditer(source.text, line.start(), line.end()):
            if mark[0][0] == "#":
                stop = mark.start()
            elif mark[0] in "([{":
                opened.append(mark.start())
            elif mark[0] in ")]}" and opened:
                opened.pop()
        end = line.start() + len(source.text[line.start() : stop].rstrip())
    if start >= 0:
        yield _finish(source, start, end, opened)


def _finish(
    source: Source, start: int, end: int, opened: list[int]
) -> tuple[Span, SourceFault | None]:
    span = Span(source, start, end)
    if not opened:
        return span, None
    bracket = Span(source, opened[-1], opened[-1] + 1)
    closing = {"(": ")", "[": "]", "{": "}"}[bracket.text]
    return span, SourceFault(bracket, f"this `{bracket.text}` is never closed", f"add `{closing}`")
