"""Finding and reading a model's file: by its path, or by the name of a shipped model."""

from __future__ import annotations

import os
import re
from pathlib import Path

from ddclang.errors import OptionError, Source, Span, did_you_mean
from ddclang.limits import Limits, raise_with
from ddclang.runtime.files import decode
from ddclang.runtime.shipped import shipped_folder


def shipped_models() -> dict[str, str]:
    """List the models that `load` knows by name.

    Returns
    -------
    dict
        Each model's title, by its name.

    Examples
    --------
    >>> import ddclang
    >>> ddclang.shipped_models()["pakes1986"]
    'Pakes (1986): patents as options'
    """
    found = {}
    for path in sorted(shipped_folder("models").glob("*.ddc")):
        title = re.search(r'^model\s+\w+\s+"(.*)"', path.read_text(encoding="utf-8"), re.MULTILINE)
        found[path.stem] = title[1] if title else ""
    return found


def find_model(model: str | os.PathLike[str]) -> tuple[Path, str]:
    """Return the file, and the name that messages give it."""
    if not isinstance(model, str | os.PathLike):
        raise OptionError(
            f"a model is a path or a shipped model's name, not {type(model).__name__}"
        )
    name = os.fspath(model)
    if os.path.isfile(name):
        return Path(name), name
    shipped = {path.stem: path for path in shipped_folder("models").glob("*.ddc")}
    if name in shipped:
        return shipped[name], shipped[name].name
    if os.path.isdir(name):
        raise OptionError(f"`{name}` is a folder: name a model file, such as one that ends in .ddc")
    if "\n" in name:
        raise OptionError("this is a model's text, not its path: use `ddclang.parse(text)`")
    near = [*shipped, *([f"{name}.ddc"] if os.path.isfile(f"{name}.ddc") else [])]
    hint = did_you_mean(name, near, "`ddc models` lists the shipped ones")
    raise OptionError(f"there is no model file or shipped model `{name}`; {hint}")


def read_source(model: str | os.PathLike[str], limits: Limits) -> tuple[Source, Path]:
    """Return a model's text, and the folder that its tables are in."""
    path, name = find_model(model)
    try:
        with path.open("rb") as file:
            check_size(path.stat().st_size, Source(name, decode(file.read(200))), limits)
        source = Source(name, decode(path.read_bytes()))
    except OSError as error:
        raise OptionError(f"cannot read {name}: {error.strerror}") from None
    if (offset := source.text.find("\0")) >= 0:
        raise Span(source, offset, offset + 1).error("this is not a text file", "save it as UTF-8")
    return source, path.resolve().parent


def check_size(size: int, start: Source, limits: Limits) -> None:
    if size > limits.max_bytes:
        raise Span(start, 0, 1).error(
            f"the model has {size:,} bytes, past the limit of {limits.max_bytes:,}",
            f"move its tables to files and `load` them, or {raise_with('max_bytes')}",
        )
