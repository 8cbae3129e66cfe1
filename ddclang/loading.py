"""From a file or a string to a checked model."""

from __future__ import annotations

import os
from pathlib import Path

from ddclang.errors import OptionError, Source
from ddclang.ir.check.declarations import Overrides
from ddclang.kinds import compile_model
from ddclang.limits import Limits
from ddclang.model import Model
from ddclang.options import sort_options
from ddclang.runtime.files import plain_lines
from ddclang.sources import check_size, read_source


def load(model: str | os.PathLike[str], **limits: int) -> Model:
    """Return the model in a file, or the shipped model of this name.

    `limits` may raise `max_bytes`, `max_depth`, `max_terms` and `max_states`.
    """
    (allowed,) = sort_options(limits, Limits)
    return Model(compile_model(*read_model(model, allowed)))


def parse(text: str, name: str = "model", **limits: int) -> Model:
    """Return the model that `text` describes. `load(…)` in it reads from the working folder."""
    (allowed,) = sort_options(limits, Limits)
    if not isinstance(text, str):
        raise OptionError(f"`parse` takes a model's text, not {type(text).__name__}")
    check_size(len(text), Source(name, text[:200]), allowed)
    return Model(compile_model(Source(name, plain_lines(text)), Overrides(allowed, Path.cwd())))


def read_model(model: str | os.PathLike[str], limits: Limits) -> tuple[Source, Overrides]:
    source, folder = read_source(model, limits)
    return source, Overrides(limits, folder)
