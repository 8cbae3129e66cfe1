"""Text to statements, through the Lark grammar."""

from __future__ import annotations

import re
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any

from lark import Lark, Token, Tree, UnexpectedInput

from ddclang.errors import ModelError, Source, SourceFault, Span
from ddclang.limits import Limits, raise_with
from ddclang.runtime.files import cache_folder
from ddclang.runtime.shipped import shipped_folder
from ddclang.syntax import tree
from ddclang.syntax.explain import explain
from ddclang.syntax.split import split

MOST_ERRORS = 50
_HEAD = re.compile(r"(?:(?:hidden|market)\s+)*(\w*)\s*(\w*)")
_FRAMES = 25  # Python calls for each level of nesting, SymPy's included


@cache
def _lark() -> Lark:
    grammar = (shipped_folder("grammars") / "ddc.lark").read_text(encoding="utf-8")
    options: dict[str, Any] = {
        "parser": "lalr",
        "start": ["statement", "expr", "value"],
        "propagate_positions": True,
    }
    with suppress(OSError, RuntimeError):  # with no writable home, build the tables each time
        cache_folder().mkdir(parents=True, exist_ok=True)
        return Lark(grammar, cache=str(cache_folder() / "grammar.tables"), **options)
    return Lark(grammar, **options)


def parse_statements(
    source: Source, limits: Limits
) -> tuple[list[tree.Statement], list[SourceFault]]:
    """Return the statements and the syntax errors. A faulty statement is kept as `broken`."""
    statements: list[tree.Statement] = []
    errors: list[SourceFault] = []
    for span, unclosed in split(source):
        try:
            if unclosed:
                raise ModelError([unclosed])
            statements.append(_parse(span, "statement", limits))
        except ModelError as error:
            errors += error.diagnostics
            if len(errors) >= MOST_ERRORS:
                raise ModelError(errors) from None
            keyword, name = next(_HEAD.finditer(span.text)).groups()
            statements.append(tree.Statement(span, keyword, tree.Name(span, name), broken=True))
    return statements, errors


def parse_expression(text: str, name: str, *, lists: bool = False) -> tree.Node:
    """Parse the text of an option. `name` stands for the file in messages."""
    limits = Limits()
    span = Span(Source(name, text), 0, len(text))
    if len(text) > limits.max_bytes:
        raise span.error(f"this has {len(text):,} characters, past the limit", "shorten it")
    node: tree.Node = _parse(span, "value" if lists else "expr", limits)
    return node


def tokens(statement: str) -> Iterator[Token]:
    """Yield the words of a statement that parses."""
    yield from _lark().parse_interactive(statement, start="statement").iter_parse()


def _parse(span: Span, start: str, limits: Limits) -> Any:
    try:
        parsed = _lark().parse(span.text, start=start)
    except UnexpectedInput as error:
        ended = getattr(getattr(error, "token", None), "type", "") == "$END"
        offset = None if ended else error.pos_in_stream
        expected = set(error.interactive_parser.accepts())  # type: ignore[no-untyped-call]
        raise ModelError([explain(span, offset, expected, start == "statement")]) from None
    depth = 0
    level = [parsed]
    while level := [c for node in level for c in node.children if isinstance(c, Tree)]:
        depth += 1
    if depth > limits.max_depth:
        raise span.error(
            f"this is nested {depth:,} deep, past the limit of {limits.max_depth}",
            f"use a table or `match`, or {raise_with('max_depth')}",
        )
    sys.setrecursionlimit(max(sys.getrecursionlimit(), 1000 + _FRAMES * limits.max_depth))
    builder = _Builder(span)
    return builder.statement(parsed) if start == "statement" else builder.node(parsed)


class _Builder:
    """Turns Lark's tree for one statement into nodes whose spans count from the file's start."""

    def __init__(self, whole: Span) -> None:
        self.whole = whole

    def span(self, item: Any) -> Span:
        place: Any = item if isinstance(item, Token) else item.meta
        start = self.whole.start
        return Span(self.whole.source, start + place.start_pos, start + place.end_pos)

    def name(self, token: Any) -> tree.Name:
        return tree.Name(self.span(token), unicodedata.normalize("NFC", str(token)))

    def optional(self, item: Any) -> tree.Node | None:
        return None if item is None else self.node(item)

    def nodes(self, items: Any) -> tuple[tree.Node, ...]:
        return tuple(self.node(item) for item in items if item is not None)

    def node(self, item: Any) -> tree.Node:
        span = self.span(item)
        parts = item.children
        match item.data:
            case "number":
                return tree.Number(span, float(parts[0]))
            case "name":
                return self.name(parts[0])
            case "text":
                return tree.Text(span, parts[0][1:-1])
            case "sign":
                return tree.Unary(span, str(parts[0]), self.node(parts[1]))
            case "logical_not":
                return tree.Unary(span, "not", self.node(parts[0]))
            case "sum" | "product" | "compare":
                return tree.Chain(span, tuple(map(str, parts[1::2])), self.nodes(parts[::2]))
            case "either" | "both" | "power":
                operator = {"either": "or", "both": "and", "power": "^"}[item.data]
                return tree.Chain(span, (operator,) * (len(parts) - 1), self.nodes(parts))
            case "member":
                return tree.Member(span, self.node(parts[0]), self.node(parts[2]), bool(parts[1]))
            case "conditional":
                return tree.Conditional(span, *self.nodes(parts))
            case "match":
                arms = [self.nodes(arm.children) for arm in parts[1:]]
                keyed = tuple((arm[0] if len(arm) == 2 else None, arm[-1]) for arm in arms)
                return tree.Match(span, self.node(parts[0]), keyed)
            case "call":
                return tree.Call(span, self.name(parts[0]), self.nodes(parts[1:]))
            case "law":
                return tree.Law(span, self.name(parts[0]), self.nodes(parts[1:]))
            case "index":
                return tree.Index(span, self.name(parts[0]), self.nodes(parts[1:]))
            case "over":
                function = self.name(parts[0])
                body = self.node(parts[1])
                variable = parts[2]
                return tree.Over(span, function, body, self.name(variable), self.optional(parts[3]))
            case "following":
                return tree.Following(span, self.name(parts[0]))
            case "list":
                return tree.ListOf(span, self.nodes(parts))
            case "set":
                return tree.SetOf(span, self.nodes(parts))
            case "range":
                return tree.Range(span, *self.nodes(parts))
        low, high = self.nodes(parts)
        return tree.Interval(span, low, high, (span.text[0] == "[", span.text[-1] == "]"))

    def statement(self, item: Any) -> tree.Statement:
        keyword = str(item.data)
        found: dict[str, Any] = {}
        flags: set[str] = set()
        operands: list[Any] = []
        for part in item.children:
            if isinstance(part, Token):
                if part.type == "NAME":
                    found["name"] = self.name(part)
                elif part.type == "TEXT":
                    found["value"] = tree.Text(self.span(part), part[1:-1])
                elif part.type == "TRAIT":
                    keyword = "trait"
                elif part.type != "STATE":
                    flags.add(str(part))
            elif part is None:
                continue
            elif part.data in ("indices", "formals"):
                found["indices"] = tuple(map(self.name, part.children))
            elif part.data == "change":
                target, value = part.children
                read = self.name if isinstance(target, Token) else self.node
                change = (read(target), self.node(value))
                found["changes"] = (*found.get("changes", ()), change)
            elif part.data == "groups":
                found["by"] = (*found.get("by", ()), *self.nodes(part.children))
            elif part.data == "filter":
                if "where" in found:
                    raise self.span(part).error("this is a second `where`", "join them with `and`")
                found["where"] = self.node(part.children[0])
            else:
                operands.append(self.node(part))
        if item.data == "covariate":
            order = ["value"]
        elif keyword in ("state", "trait", "action", "players", "products"):
            order = ["domain"]
        elif keyword == "inclusive":
            order = ["domain", "value", "where"]
        elif keyword in ("shock", "noise", "static"):
            order = ["domain", "value"][-len(operands) :]
        else:
            order = ["value", "domain" if keyword == "param" else "where"]
        found.update(zip(order, operands, strict=False))
        return tree.Statement(self.whole, keyword, flags=frozenset(flags), **found)
