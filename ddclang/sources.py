"""Finding a model's file: by its path, or by the name of a shipped model."""

from __future__ import annotations

import os
import re
from importlib import resources
from pathlib import Path

from ddclang.errors import OptionError, did_you_mean


def _folder() -> Path:
    return Path(str(resources.files("ddclang.models")))


def shipped_models() -> dict[str, str]:
    """Return each shipped model's name and title."""
    found = {}
    for path in sorted(_folder().glob("*.ddc")):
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
    shipped = {path.stem: path for path in _folder().glob("*.ddc")}
    if name in shipped:
        return shipped[name], shipped[name].name
    if "\n" in name:
        raise OptionError("this is a model's text, not its path: use `ddclang.parse(text)`")
    near = [*shipped, *([f"{name}.ddc"] if os.path.isfile(f"{name}.ddc") else [])]
    hint = did_you_mean(name, near, "`ddc models` lists the shipped ones")
    raise OptionError(f"there is no model file or shipped model `{name}`; {hint}")
