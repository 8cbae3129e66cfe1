"""From a file or a string to a checked model."""

from __future__ import annotations

import os
from pathlib import Path

from ddclang.errors import OptionError, Source, Span
from ddclang.ir.declarations import Setting
from ddclang.ir.tables import decode, plain_lines
from ddclang.limits import Limits, raise_with
from ddclang.model import Model
from ddclang.options import sort_options
from ddclang.sources import find_model


def load(model: str | os.PathLike[str], **limits: int) -> Model:
    """Return the model in a file, or the shipped model of this name.

    `limits` may raise `max_bytes`, `max_depth`, `max_terms` and `max_states`.
    """
    (allowed,) = sort_options(limits, Limits)
    return Model(*read_model(model, allowed))


def parse(text: str, name: str = "model", **limits: int) -> Model:
    """Return the model that `text` describes. `load(…)` in it reads from the working folder."""
    (allowed,) = sort_options(limits, Limits)
    if not isinstance(text, str):
        raise OptionError(f"`parse` takes a model's text, not {type(text).__name__}")
    _check_size(len(text), Source(name, text[:200]), allowed)
    return Model(Source(name, plain_lines(text)), Setting(allowed, Path.cwd()))


def read_model(model: str | os.PathLike[str], limits: Limits) -> tuple[Source, Setting]:
    path, name = find_model(model)
    try:
        with path.open("rb") as file:
            _check_size(path.stat().st_size, Source(name, decode(file.read(200))), limits)
        source = Source(name, decode(path.read_bytes()))
    except OSError as error:
        raise OptionError(f"cannot read {name}: {error.strerror}") from None
    if (offset := source.text.find("\0")) >= 0:
        raise Span(source, offset, offset + 1).error("this is not a text file", "save it as UTF-8")
    return source, Setting(limits, path.resolve().parent)


def _check_size(size: int, start: Source, limits: Limits) -> None:
    if size > limits.max_bytes:
        raise Span(start, 0, 1).error(
            f"the model has {size:,} bytes, past the limit of {limits.max_bytes:,}",
            f"move its tables to files and `load` them, or {raise_with('max_bytes')}",
        )
