"""What every result can do: print, become JSON, and be saved."""

from __future__ import annotations

import json
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ddclang.errors import OptionError
from ddclang.files import write_text
from ddclang.results.table import Table, printable


class Result(ABC):
    warnings: Sequence[str]

    @abstractmethod
    def _table(self) -> Table: ...

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""

    @abstractmethod
    def to_frame(self) -> Any:
        """Return the numbers as a pandas DataFrame."""

    def summary(self) -> str:
        """Return the table, with the evidence of convergence and any warnings."""
        notes = [printable(f"warning: {warning}") for warning in self.warnings]
        return "\n".join([str(self._table()), *notes])

    def to_json(self) -> str:
        return json_text(self.to_dict())

    def _stored(self) -> dict[str, Any]:
        return self.to_dict()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file, whole or not at all. The extension picks the format."""
        if Path(path).suffix.lower() != ".json":
            raise OptionError(f"cannot write {path}: end its name with .json")
        write_text(path, json_text(self._stored()) + "\n")

    def __repr__(self) -> str:
        return self.summary()


def json_text(content: Any) -> str:
    return json.dumps(plain(content), allow_nan=False)


def plain(content: Any) -> Any:
    """Return nested lists, dictionaries and numbers. A number that does not exist is None."""
    if hasattr(content, "tolist"):
        content = content.tolist()
    if isinstance(content, float):
        return content if math.isfinite(content) else None
    if isinstance(content, Mapping):
        return {str(key): plain(value) for key, value in content.items()}
    return [plain(item) for item in content] if isinstance(content, list | tuple) else content
