"""What every result can do: print, become JSON, be saved, and be drawn."""

from __future__ import annotations

import json
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ddclang.diagnostics import Diagnostic
from ddclang.errors import OptionError, import_extra, listing
from ddclang.results.export import formats
from ddclang.results.export.table import Table, printable
from ddclang.runtime.files import write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLES = (".tex", ".md", ".csv", ".json")
PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")


class Result(ABC):
    warnings: Sequence[str]

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """For each warning, its stable `code`, its `message`, and the `names` that it concerns."""
        return [Diagnostic.of(warning) for warning in self.warnings]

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
        return self._text(self._table())

    def _page(self, table: Table) -> str:
        """Return the table as a terminal shows it, with any that go with it."""
        return str(table)

    def _text(self, table: Table) -> str:
        return "\n".join([self._page(table), *(printable(f"warning: {w}") for w in self.warnings)])

    def to_json(self) -> str:
        return json_text(self.to_dict())

    def _stored(self) -> dict[str, Any]:
        return self.to_dict()

    def _noted(self, table: Table) -> Table:
        return replace(table, notes=[*table.notes, *(f"Warning: {w}" for w in self.warnings)])

    def to_latex(self) -> str:
        """Return the table for a paper. It needs the package booktabs."""
        return formats.to_latex(self._noted(self._table()))

    def to_markdown(self) -> str:
        return formats.to_markdown(self._noted(self._table()))

    def _csv(self) -> str:
        frame = self.to_frame()
        if not getattr(self, "converged", True) and "converged" not in frame:
            frame = frame.assign(converged=False)
        return formats.to_csv(frame)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `.tex`, `.md`, `.csv` or `.json`, whole or not at all."""
        writers: dict[str, Callable[[], str]] = {
            ".tex": self.to_latex,
            ".md": self.to_markdown,
            ".csv": self._csv,
            ".json": lambda: json_text(self._stored()) + "\n",
        }
        write_text(path, writers[check_target(path, TABLES)]())

    def _draw(self, figure: Figure) -> None:
        """Draw on an empty figure. No text in it is read as mathematics."""
        raise OptionError("this result has no picture: print it, or save it as a table")

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Return a Matplotlib figure, and save it if there is a `path`."""
        if path is not None:
            check_target(path, PICTURES)
        require_matplotlib()
        from ddclang.results.plots.canvas import picture

        return picture(self._draw, path)

    def _beside_a_file(self) -> Table:
        """Return what a terminal shows of a result that is also saved."""
        return self._table()

    def _brief(self) -> Table:
        """Return the table that an interactive session shows."""
        return self._table()

    def _repr_html_(self) -> str:
        return formats.to_html(self._noted(self._brief()))

    def __repr__(self) -> str:
        return self._text(self._brief())


def require_matplotlib() -> None:
    import_extra("matplotlib", "plot", "Drawing")


def check_target(path: str | os.PathLike[str], endings: Sequence[str]) -> str:
    """Refuse a file that cannot be written, and return its ending."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"give a file's name, not {path!r}")
    if (ending := Path(path).suffix.lower()) not in endings:
        raise OptionError(f"cannot write {path}: end its name with one of {listing(endings)}")
    target = os.path.realpath(path)
    if os.path.exists(target) and not os.path.isfile(target):
        raise OptionError(f"cannot write {path}: it is not a regular file. Give a file's name.")
    if not os.path.isdir(folder := os.path.dirname(target)):
        raise OptionError(f"cannot write {path}: its folder does not exist. Create it first.")
    if not os.access(folder, os.W_OK):
        raise OptionError(f"cannot write {path}: its folder is read-only. Choose another.")
    return ending


def reported(warnings: Iterable[str]) -> dict[str, Any]:
    """Return the two keys by which JSON gives warnings."""
    diagnostics = [Diagnostic.of(warning) for warning in warnings]
    return {
        "warnings": [each.message for each in diagnostics],
        "diagnostics": [each.to_dict() for each in diagnostics],
    }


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
