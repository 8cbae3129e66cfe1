"""The errors that a user can cause, and the places in a file that they point at."""

from __future__ import annotations

import difflib
import importlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from types import ModuleType

from ddclang.diagnostics import Diagnostic
from ddclang.flags import spelled, spelled_source, verbatim
from ddclang.lookalikes import plain_form, retyping

_WIDTH = 120  # characters of a long line shown around the marked span


class Error(Exception):
    """The base of every error that a model, a data file or an option can cause."""

    def __str__(self) -> str:
        return spelled(super().__str__())


class DataError(Error):
    """The data cannot be read, or do not fit the model."""


class OptionError(Error):
    """An option or argument has a value that cannot be used."""


class NeedsPoints(OptionError):
    """A method cannot take these data between the grids' points. The message says only why."""


@dataclass(frozen=True)
class Source:
    """A text, and the name that messages give it."""

    name: str
    text: str = field(repr=False)


@dataclass(frozen=True)
class Span:
    """The characters `start` to `end` of a source."""

    source: Source
    start: int
    end: int

    @property
    def line(self) -> int:
        return self.source.text.count("\n", 0, self.start) + 1

    @property
    def column(self) -> int:
        return self.start - self.source.text.rfind("\n", 0, self.start)

    @property
    def text(self) -> str:
        return self.source.text[self.start : self.end]

    def to(self, other: Span) -> Span:
        return Span(self.source, self.start, other.end)

    def error(self, message: str, hint: str = "") -> ModelError:
        return ModelError([SourceFault(self, message, hint)])


@dataclass(frozen=True)
class SourceFault:
    """One fault in a model: where it is, what is wrong, and the fix."""

    span: Span
    message: str
    hint: str = ""
    code: str = "likely-mistake"  # with `names`, for a fault that is only warned of
    names: tuple[str, ...] = ()

    @property
    def brief(self) -> Diagnostic:
        """The same in one line, as a warning."""
        place = f"{self.span.source.name}:{self.span.line}:{self.span.column}"
        hint = f"; {self.hint}" if self.hint else ""
        return Diagnostic(self.code, f"{place}: {self.message}{hint}", self.names)

    def __str__(self) -> str:
        span = self.span
        offset = span.column - 1
        line = span.source.text[span.start - offset :].partition("\n")[0]
        skipped = max(0, offset - _WIDTH // 2) if len(line) > _WIDTH else 0
        line = "".join(c if c.isprintable() else " " for c in line[skipped : skipped + _WIDTH])
        offset -= skipped
        marks = "^" * max(1, min(span.end - span.start, len(line) - offset))
        place = f"{spelled_source(span.source.name)}:{span.line}:{span.column}"
        lines = [
            f"{place}: error: {spelled(self.message)}",
            f"{span.line:>5} | {line}",
            f"      | {' ' * offset}{marks}",
        ]
        return "\n".join([*lines, f"   {spelled(self.hint)}"] if self.hint else lines)


class ModelError(Error):
    """One or more faults in a model file."""

    def __init__(self, diagnostics: Iterable[SourceFault]) -> None:
        self.diagnostics = tuple(diagnostics)
        super().__init__(self.diagnostics)

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.diagnostics))


class NotSolved(ModelError):
    """A solver did not converge, and what was asked for cannot do without its answer."""


def did_you_mean(word: str, known: Iterable[str], otherwise: str = "") -> str:
    """Return a hint that names the known word nearest to `word`, if one is near."""
    names = list(known)
    plain = plain_form(word[:100])
    if plain != word[:100] and plain.partition("^")[0] in names:  # `x²` is read as one name
        return f"did you mean `{plain}`? If so, {retyping(word)}"
    by_lower = {name.lower(): name for name in names}
    close = difflib.get_close_matches(word.lower()[:100], by_lower, n=1)
    return f"did you mean {verbatim(by_lower[close[0]])}?" if close else otherwise


def listing(words: Iterable[object], most: int = 12) -> str:
    """Return the words in backticks, with commas between them."""
    shown = [verbatim(word) for word in words]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def counted(count: float, things: str, one: str = "", many: str = "") -> str:
    """Return a count of `things`, whose first word is a regular plural, with a verb that agrees."""
    noun, _, rest = things.partition(" ")
    words = (noun.removesuffix("s"), rest, one) if count == 1 else (noun, rest, many)
    return " ".join(filter(None, (f"{count:,.0f}", *words)))


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise Error(
            f"{purpose} needs the package `{module.partition('.')[0]}`. "
            f'Install it with `pip install ".[{extra}]"` in a clone of ddclang.'
        ) from None
