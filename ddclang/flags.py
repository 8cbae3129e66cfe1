"""Spelling an option as the caller does: `--max-iterations` or `max_iterations`.

Every message is written for the command line, with each option in backticks. At the edge, where an
error or a result reaches its caller, `spelled` turns those into Python unless `ddc` is the caller.
It goes this way round because a flag is known by its dashes, while a keyword looks like any name.
"""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_AS_FLAGS = ContextVar("as_flags", default=False)
_VERBATIM = "\u2060"  # an invisible mark before a user's text that would pass for a flag
_IN_BACKTICKS = re.compile(r"(?<![^\s(])`(--[a-z][^`\n]*)`")
_FLAG = re.compile(r"--([a-z][a-z-]*)(?: (.+))?")
_NEXT_FLAG = re.compile(r" (?=--[a-z])")
_BARE_VALUE = re.compile(r'-?\d+(\.\d+)?(e[-+]?\d+)?|[A-Z]+|".*"|…')  # a number or a placeholder

# The flags that are not their keyword with dashes, and those that are a method in Python.
_KEYWORDS = {
    "column": "columns",
    "from": "folder",
    "no-intervals": "intervals=False",
    "no-header": "no_header=True",
}
_METHODS = {
    "data": "with_data",
    "json": "to_json",
    "out": "save",
    "plot": "plot",
    "posterior": "posterior.to_csv",
    "set": "set",
}


def flag(keyword: str) -> str:
    """Return the flag for a keyword, which is how a message must name it."""
    return "--column" if keyword == "columns" else "--" + keyword.replace("_", "-")


def verbatim(text: object) -> str:
    """Return a user's text, such as a header or a label, in backticks and safe from `spelled`."""
    mark = _VERBATIM if str(text).startswith("--") else ""
    return f"`{mark}{text}`"


@contextmanager
def as_flags() -> Iterator[None]:
    """Leave options as flags: for the command line, or in text that has yet to reach the edge."""
    token = _AS_FLAGS.set(True)
    try:
        yield
    finally:
        _AS_FLAGS.reset(token)


def spelled(message: str, names: Collection[str] = ()) -> str:
    """Return a message with its options as the caller spells them. `names` are the user's own."""
    if "--" not in message:
        return message
    if not _AS_FLAGS.get():
        message = in_python(message, names)
    return message.replace(f"`{_VERBATIM}--", "`--")


def spelled_source(name: str) -> str:
    """Return the name of a text that may have come from an option, as `--where` or `--set x`."""
    return name[2:] if _FLAG.fullmatch(name) and not _AS_FLAGS.get() else name


def in_python(message: str, names: Collection[str] = ()) -> str:
    """Return a message with `se="robust"` for `--se robust`, and so on."""

    def translated(found: re.Match[str]) -> str:
        text = found[1]
        parts = [text] if text.startswith("--where ") else _NEXT_FLAG.split(text)
        flags = [each for part in parts if (each := _FLAG.fullmatch(part))]
        if text in names or len(flags) < len(parts):
            return found[0]
        return "`" + ", ".join(_argument(each[1], each[2]) for each in flags) + "`"

    return _IN_BACKTICKS.sub(translated, message)


def _argument(name: str, value: str | None) -> str:
    keyword = _METHODS.get(name) or _KEYWORDS.get(name) or name.replace("-", "_")
    if value is None:
        return keyword
    if name == "set":
        return "set({})".format(value.strip('"'))
    if name in _METHODS:
        return f"{keyword}({_literal(value)})"
    if name == "column":
        return f"{keyword}={_dictionary(value, '=')}"
    if name == "labels":
        variable, _, codes = value.partition("=")
        return f'{keyword}={{"{variable}": {_dictionary(codes, ":")}}}'
    return f"{keyword}={_literal(value)}"


def _dictionary(text: str, sign: str) -> str:
    """Return `{1: "keep", 2: "replace"}` for `1:keep,2:replace`."""
    items = (": ".join(map(_literal, item.split(sign, 1))) for item in text.split(","))
    return "{" + ", ".join(items) + "}"


def _literal(value: str) -> str:
    return value if _BARE_VALUE.fullmatch(value) else json.dumps(value, ensure_ascii=False)
