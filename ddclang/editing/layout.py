"""`ddc fmt`: one way to space a model. Only blank space changes, and lines break where they did."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

from ddclang.editing.spacing import spaced
from ddclang.errors import ModelError, Source
from ddclang.limits import Limits
from ddclang.syntax import parse_statements, tree

WIDTH = 100  # comments line up only if they then fit in this
_GAP = 3  # spaces before a comment
_VARIABLES = ("state", "trait", "shock", "noise", "action", "static")
_NAMING = ("const", "param", "let", "next", "initial", "stat", "scenario")


@dataclass
class _Block:
    """A statement, as its lines' code and comments. A comment or a blank line has no statement."""

    statement: tree.Statement | None
    code: list[str]
    comments: list[str]

    @property
    def keyword(self) -> str:
        return self.code[0].partition(" ")[0]


def formatted(source: Source, limits: Limits) -> str:
    statements, errors = parse_statements(source, limits)
    if errors:
        raise ModelError(errors)
    blocks = list(_blocks(source.text, statements))
    for _, paragraph in groupby(blocks, key=lambda block: block.statement is None):
        _line_up([block for block in paragraph if block.statement])
    lines = [line for block in blocks for line in zip(block.code, block.comments, strict=True)]
    text = "\n".join(_with_comments(lines))
    return re.sub(r"\n{3,}", "\n\n", text).strip("\n") + ("\n" if text.strip() else "")


def _blocks(text: str, statements: Sequence[tree.Statement]) -> Iterator[_Block]:
    end = 0
    for statement in [*statements, None]:
        start = statement.span.start if statement else len(text)
        for line in text[end:start].split("\n")[: -1 if statement else None]:
            yield _Block(None, [""], [line.strip()])
        if statement:
            code, comments = spaced(statement)
            end = (text.find("\n", statement.span.end) + 1) or len(text)
            comments[-1] = text[statement.span.end : end].strip()
            yield _Block(statement, code, comments)


def _line_up(paragraph: list[_Block]) -> None:
    """Line up the variables' names, and each run of `=` that the author began to line up."""
    variables = [block for block in paragraph if block.keyword in _VARIABLES]
    widest = max((len(block.keyword) for block in variables), default=0)
    for block in variables:
        _widen(block, len(block.keyword), widest)
    for keyword, group in groupby(paragraph, key=lambda block: block.keyword):
        run = [(block, re.search(" [=~{]", block.code[0])) for block in group]
        signs = [(block, sign.start()) for block, sign in run if sign]
        own = (block.statement.span.text for block, _ in signs if block.statement)
        if keyword in _NAMING and any(re.match(r"[^=~{\n#]*  [=~{]", text) for text in own):
            widest = max(column for _, column in signs)
            for block, column in signs:
                _widen(block, column, widest)


def _widen(block: _Block, column: int, width: int) -> None:
    """Move the first line's text after `column` out to `width`, with the lines that hang on it."""
    assert block.statement is not None
    pad = " " * (width - column)
    first = block.code[0]
    if pad and len(first) > column:
        block.code = spaced(block.statement, len(pad))[0]
        block.code[0] = first[:column] + pad + first[column:]


def _with_comments(lines: list[tuple[str, str]]) -> Iterator[str]:
    """Line up a paragraph's comments. A line that is far too long for that keeps its own place."""
    for has_code, group in groupby(lines, key=lambda line: bool(line[0].strip())):
        run = list(group)
        if not has_code:
            yield from ((code + comment).rstrip() for code, comment in run)
            continue
        sizes = [(len(code), len(comment)) for code, comment in run if comment]
        columns = sorted({code for code, _ in sizes if code < WIDTH}, reverse=True)
        column = next((column for column in columns if _fits(column, sizes)), 0)
        for code, comment in run:
            yield code.ljust(column) + " " * _GAP + comment if comment else code


def _fits(column: int, sizes: list[tuple[int, int]]) -> bool:
    return all(column + _GAP + comment <= WIDTH for code, comment in sizes if code < column)
