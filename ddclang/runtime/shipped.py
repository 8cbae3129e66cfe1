"""The folders of files that ship with the package."""

from __future__ import annotations

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]


def shipped_folder(name: str) -> Path:
    """Return `models` or `grammars`: inside an installed package, and beside that of a clone.

    Python imports the clone's package whenever it is started in the clone, whatever is installed.
    """
    installed = _PACKAGE / name
    return installed if installed.is_dir() else _PACKAGE.parent / name
