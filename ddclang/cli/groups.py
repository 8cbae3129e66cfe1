"""Builds a command's flags from the groups of options that `ddclang.options` declares."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Iterator
from dataclasses import Field, dataclass, fields, is_dataclass
from functools import wraps
from typing import Annotated, Any, get_args

import typer

from ddclang.flags import flag
from ddclang.options import OptionGroup, declaration, default_of

Keywords = dict[str, Any]


@dataclass(frozen=True)
class Flags:
    """Marks an argument as `Annotated[Keywords, Flags(group)]`: it gets the group's keywords."""

    group: type[OptionGroup]
    without: Collection[str] = ()
    only: Collection[str] = ()

    @property
    def _fields(self) -> list[Field[Any]]:
        kept = [each for each in fields(self.group) if each.name not in self.without]
        return [each for each in kept if each.name in self.only] if self.only else kept

    def parameters(self) -> Iterator[inspect.Parameter]:
        for each in self._fields:
            option = declaration(each)
            name = flag(each.name)
            text = option.help + (f"  [default: {option.unset}]" if option.unset else "")
            kind = option.typed
            default = default_of(each)
            if option.read:
                kind = list[str]
                default = None
            elif default is True:
                name = flag(f"no_{each.name}")
                text = f"Do not {text[0].lower()}{text[1:]}"
                default = False
            details = typer.Option(name, metavar=option.metavar or None, help=text)
            yield inspect.Parameter(
                each.name,
                inspect.Parameter.KEYWORD_ONLY,
                default=default,
                annotation=Annotated[kind, details],
            )

    def keywords(self, given: Keywords) -> Keywords:
        """Return what Python would be given for these flags."""
        keywords = {}
        for each in self._fields:
            read = declaration(each).read
            value = given[each.name]
            if read:
                value = read(value or [])
            elif each.default is True:
                value = not value
            keywords[each.name] = value
        return keywords


def expand_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Return the command with the flags of each group, and the fields of each dataclass."""

    @wraps(command)
    def expanded(**given: Any) -> None:
        _call(command, given)

    parameters = list(_parameters(command))
    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded


def _flags(parameter: inspect.Parameter) -> Flags | None:
    return next((x for x in get_args(parameter.annotation) if isinstance(x, Flags)), None)


def _parameters(function: Callable[..., Any]) -> Iterator[inspect.Parameter]:
    for parameter in inspect.signature(function, eval_str=True).parameters.values():
        if flags := _flags(parameter):
            yield from flags.parameters()
        elif is_dataclass(parameter.annotation) and isinstance(parameter.annotation, type):
            yield from _parameters(parameter.annotation)
        else:
            yield parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)


def _call(function: Callable[..., Any], given: Keywords) -> Any:
    arguments = {}
    for name, parameter in inspect.signature(function, eval_str=True).parameters.items():
        if flags := _flags(parameter):
            arguments[name] = flags.keywords(given)
        elif is_dataclass(parameter.annotation) and isinstance(parameter.annotation, type):
            arguments[name] = _call(parameter.annotation, given)
        else:
            arguments[name] = given[name]
    return function(**arguments)
