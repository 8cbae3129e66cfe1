"""Joins a public function to the declarations of the options that are its keywords.

The keywords are written out in each signature, where an editor sees them. A test holds them to the
types and defaults that `ddclang.options` declares.
"""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from ddclang.flags import in_python
from ddclang.options import Option, OptionGroup, declaration, require_known

P = ParamSpec("P")
R = TypeVar("R")

_PARAMETERS = "Parameters\n----------\n"
_ENTRY = re.compile(r"^(\w[\w, ]*) : ", re.MULTILINE)
_RETURNS = "\nReturns\n-------\n"
_ALIASES = {  # in words, for a docstring
    "FilePath": "path",
    "Names": "str | list of str",
    "Places": "dict | list of dict",
    "Sweep": "str | dict",
    "pd.": "",
}


def takes(*groups: type[OptionGroup]) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Document a function's options from their groups, and refuse a misspelled one with a hint."""
    declared = {each.name: declaration(each) for group in groups for each in fields(group)}

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        parameters = inspect.signature(function).parameters

        @wraps(function)
        def checked(*arguments: P.args, **keywords: P.kwargs) -> R:
            require_known([name for name in keywords if name not in parameters], declared)
            return function(*arguments, **keywords)

        if function.__doc__:
            checked.__doc__ = _documented(inspect.cleandoc(function.__doc__), parameters, declared)
        checked._groups = groups  # type: ignore[attr-defined]
        return checked

    return decorate


def passed(scope: Mapping[str, Any], *others: str) -> dict[str, Any]:
    """Return a function's options: its `locals()` on entry, but for `self` and the `others`."""
    return {name: value for name, value in scope.items() if name not in ("self", *others)}


def _documented(
    text: str, parameters: Mapping[str, inspect.Parameter], declared: Mapping[str, Option]
) -> str:
    """Add an entry to a docstring's parameters for each option that has none."""
    head, _, tail = text.partition(_RETURNS)
    if _PARAMETERS not in head:
        head += f"\n{_PARAMETERS}"
    entered = {name for line in _ENTRY.findall(head) for name in line.split(", ")}
    for name, parameter in parameters.items():
        if name in declared and name not in entered:
            head += _entry(parameter, declared[name])
    return head + _RETURNS + tail


def _entry(parameter: inspect.Parameter, option: Option) -> str:
    kind = str(parameter.annotation).removesuffix(" | None")
    for alias, words in _ALIASES.items():
        kind = kind.replace(alias, words)
    default = "optional" if parameter.default in (None, ()) else f"default {parameter.default!r}"
    sentences = [in_python(option.help)]
    if len(option.metavar) == 1:  # a letter stands for the value, as in "after N iterations"
        sentences[0] = re.sub(rf"\b{option.metavar}\b", f"`{parameter.name}`", sentences[0])
    if option.example:
        sentences.append(f"Write it as ``{option.example}``.")
    if option.unset:
        sentences.append(f"Default: {option.unset}.")
    body = textwrap.fill(" ".join(sentences), 88, initial_indent="    ", subsequent_indent="    ")
    return f"{parameter.name} : {kind.replace(' | ', ' or ')}, {default}\n{body}\n"
