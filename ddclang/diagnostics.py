"""Warnings that a program can act on."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

UNCODED = "other"  # the code of a warning that was saved without one


class Diagnostic(str):
    """A warning: its text, with a stable `code` and the `names` that it concerns.

    It is a string, since a result's `warnings` are strings. Code reads `code`, and never the text.
    The names are the model's or the data's own: parameters, states, statistics or columns.
    """

    code: str
    names: tuple[str, ...]

    def __new__(cls, code: str, message: str, names: Iterable[object] = ()) -> Diagnostic:
        self = super().__new__(cls, message)
        self.code = code
        self.names = tuple(map(str, names))
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Diagnostic, (self.code, self.message, self.names)

    @property
    def message(self) -> str:
        return str.__str__(self)

    @property
    def headline(self) -> str:
        """The words before the first colon, which stand for the warning in a count of many."""
        return self.partition(":")[0]

    def prefixed(self, prefix: str) -> Diagnostic:
        """Return the same warning, after words that say whose it is."""
        return self.reworded(prefix + self.message)

    def reworded(self, message: str) -> Diagnostic:
        """Return the same warning in other words."""
        return Diagnostic(self.code, message, self.names)

    def to_dict(self) -> dict[str, Any]:
        return {"code": self.code, "message": self.message, "names": list(self.names)}

    @classmethod
    def of(cls, warning: str | Mapping[str, Any]) -> Diagnostic:
        """Return a warning from what `to_dict` gave, or from its text alone."""
        if isinstance(warning, Diagnostic):
            return warning
        if isinstance(warning, str):
            return cls(UNCODED, warning)
        return cls(warning["code"], warning["message"], warning["names"])


def with_codes(warnings: Iterable[str], *codes: str) -> list[Diagnostic]:
    """Return the warnings that have one of the codes."""
    return [each for each in map(Diagnostic.of, warnings) if each.code in codes]
