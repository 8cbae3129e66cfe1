"""The spaces between one statement's words, and the indents of its later lines."""

from __future__ import annotations

from lark import Token

from ddclang.syntax import tree
from ddclang.syntax.parser import tokens

_INDENT = 4
_OPEN = frozenset("([{")
_CLOSE = frozenset(")]}")


def spaced(statement: tree.Statement, shift: int = 0) -> tuple[list[str], list[str]]:
    """Return the code and the comment of each line, for a first line that moves by `shift`."""
    text = statement.span.text
    origin = statement.span.start
    signs, padded, in_range = _places(statement)
    code = [""]
    comments = [""]
    end = 0
    opened: list[tuple[int, int, bool]] = []  # indents: inside, of the closer; and if it is padded
    before: Token | None = None
    words = list(tokens(text))
    for word, after in zip(words, [*words[1:], None], strict=True):
        assert word.start_pos is not None and word.end_pos is not None
        gap = text[end : word.start_pos]
        end = word.end_pos
        here = origin + word.start_pos
        closed = opened.pop() if word in _CLOSE else None
        inside = opened[-1][0] if opened else _INDENT
        if "\n" in gap:
            comments[-1], *between, _ = (part.strip() for part in gap.split("\n"))
            comments += [*between, ""]
            code += [" " * (closed[0] if closed else inside)] * len(between)
            code.append(" " * (closed[1] if closed else inside))
        elif before is not None:
            if before == "," and statement.keyword in ("const", "param") and "\n" in text:
                code[-1] += " " * max(len(gap), 1)  # a table's columns stay as they are
            elif before in _OPEN:
                code[-1] += " " if not closed and opened[-1][2] else ""
            elif closed:
                code[-1] += " " * closed[2]
            elif origin + (before.start_pos or 0) not in signs:
                code[-1] += " " * _apart(before, word, here in in_range)
        code[-1] += word
        if word in _OPEN:
            wide = word == "{" and (
                here in padded or (statement.keyword == "scenario" and not opened)
            )
            margin = len(code[-1]) - len(code[-1].lstrip())
            if after is None or after.line != word.line:
                opened.append((margin + _INDENT, margin, wide))
            else:
                opened.append((len(code[-1]) + wide + shift * (len(code) == 1), margin, wide))
        before = word
    return code, comments


def _apart(before: Token, word: Token, in_range: bool) -> bool:
    if word in (",", ":") or "^" in (before, word):
        return False
    if word in ("(", "[") and (before.type == "NAME" or (before == "next" and word == "(")):
        return False
    if ".." in (before, word):
        return before[-1] == word[0]  # as in `1. ..3`
    return not (in_range and {"PLUS", "MINUS", "TIMES"} & {before.type, word.type})


def _places(statement: tree.Statement) -> tuple[set[int], set[int], set[int]]:
    """Return where a sign stands, where a `match` opens its braces, and all places in a range."""
    signs = set()
    padded = set()
    in_range = set[int]()
    for node in tree.walk(statement):
        if isinstance(node, tree.Unary) and node.operator != "not":
            signs.add(_find(node.operator, node.span.source.text, node.span.start))
        elif isinstance(node, tree.Match):
            padded.add(_find("{", node.span.source.text, node.subject.span.end))
        elif isinstance(node, tree.Range):
            in_range.update(range(node.span.start + 1, node.span.end))
    return signs, padded, in_range


def _find(mark: str, text: str, start: int) -> int:
    """Return the first place of `mark` from `start` on that is in no comment."""
    while text[start] != mark:
        start = text.index("\n", start) if text[start] == "#" else start + 1
    return start
