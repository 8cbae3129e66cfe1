"""What every result can do: print, become JSON, be saved, and be drawn."""

from __future__ import annotations

import json
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from ddclang.diagnostics import Diagnostic
from ddclang.errors import OptionError, import_extra, listing
from ddclang.flags import spelled
from ddclang.options import FilePath
from ddclang.results.export import formats
from ddclang.results.export.table import Table, printable
from ddclang.runtime.files import write_text
from ddclang.runtime.lazy import mpl, pd

TABLES = (".tex", ".md", ".csv", ".json")
PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")


class Result(ABC):
    """What every result has.

    Attributes
    ----------
    warnings : list of str
        What to know before relying on the numbers. A program should read `diagnostics`.
    """

    warnings: Sequence[str]
    _worded: ClassVar[tuple[str, ...]] = ("warnings",)  # the fields that may name options

    def __post_init__(self) -> None:
        for name in self._worded:
            object.__setattr__(self, name, for_caller(getattr(self, name)))

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """For each warning, its stable `code`, its `message`, and the `names` that it concerns."""
        return [Diagnostic.of(warning) for warning in self.warnings]

    @abstractmethod
    def _table(self) -> Table: ...

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Return what the command's ``--json`` prints.

        Returns
        -------
        dict
            Of lists, texts and numbers. A number that does not exist is None.

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> solution = model.solve({"mileage": 50})
        >>> solution.to_dict()["rows"][0]["state"]
        {'mileage': 50}
        """

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """Return the numbers as a table.

        Returns
        -------
        DataFrame
            The result's class says what its rows are.

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> fit = model.estimate(model.simulate())
        >>> list(fit.to_frame().columns)
        ['estimate', 'std_error']
        """

    def summary(self) -> str:
        """Return the table as text, with the evidence of convergence and any warnings.

        Returns
        -------
        str

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> solution = model.solve({"mileage": 50})
        >>> "Converged" in solution.summary()
        True
        """
        return self._text(self._table())

    def _page(self, table: Table) -> str:
        """Return the table as a terminal shows it, with any that go with it."""
        return str(table)

    def _text(self, table: Table) -> str:
        return "\n".join([self._page(table), *(printable(f"warning: {w}") for w in self.warnings)])

    def to_json(self) -> str:
        """Return `to_dict` as JSON.

        Returns
        -------
        str

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> solution = model.solve({"mileage": 50})
        >>> import json
        >>> json.loads(solution.to_json())["converged"]
        True
        """
        return json_text(self.to_dict())

    def _stored(self) -> dict[str, Any]:
        return self.to_dict()

    def _noted(self, table: Table) -> Table:
        return replace(table, notes=[*table.notes, *(f"Warning: {w}" for w in self.warnings)])

    def to_latex(self) -> str:
        """Return the table for a paper, with any warnings as notes.

        Returns
        -------
        str
            LaTeX that needs the package booktabs.

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> solution = model.solve({"mileage": 50})
        >>> "toprule" in solution.to_latex()
        True
        """
        return formats.to_latex(self._noted(self._table()))

    def to_markdown(self) -> str:
        """Return the table as Markdown, with any warnings as notes.

        Returns
        -------
        str

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> solution = model.solve({"mileage": 50})
        >>> "mileage" in solution.to_markdown()
        True
        """
        return formats.to_markdown(self._noted(self._table()))

    def _csv(self) -> str:
        frame = self.to_frame()
        if not getattr(self, "converged", True) and "converged" not in frame:
            frame = frame.assign(converged=False)
        return formats.to_csv(frame)

    def save(self, path: FilePath) -> None:
        """Write the result to a file, whole or not at all.

        Parameters
        ----------
        path : path
            It ends in ``.tex``, ``.md``, ``.csv`` or ``.json``. `load_fit` opens a fit's JSON.

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> solution = model.solve({"mileage": 50})
        >>> import pathlib, tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> solution.save(pathlib.Path(folder.name, "policy.csv"))
        >>> folder.cleanup()
        """
        writers: dict[str, Callable[[], str]] = {
            ".tex": self.to_latex,
            ".md": self.to_markdown,
            ".csv": self._csv,
            ".json": lambda: json_text(self._stored()) + "\n",
        }
        write_text(path, writers[check_target(path, TABLES)]())

    def _draw(self, figure: mpl.Figure) -> None:
        """Draw on an empty figure. No text in it is read as mathematics."""
        raise OptionError("this result has no picture: print it, or save it as a table")

    def plot(self, path: FilePath | None = None) -> mpl.Figure:
        """Draw the result. This needs Matplotlib, from the extra ``plot``.

        Parameters
        ----------
        path : path, optional
            Where to save the picture too: ``.png``, ``.pdf``, ``.svg``, ``.eps`` or ``.jpg``.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> figure = model.solve().plot()
        >>> figure.set_size_inches(6, 4)
        """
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


def check_target(path: FilePath, endings: Sequence[str]) -> str:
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


def for_caller(words: Any) -> Any:
    """Return a message, or a collection of them, with options as the caller spells them."""
    if isinstance(words, Diagnostic):
        return words.reworded(spelled(words.message, words.names))
    if isinstance(words, str):
        return spelled(words)
    if isinstance(words, Mapping):
        return {key: for_caller(each) for key, each in words.items()}
    return type(words)(map(for_caller, words)) if isinstance(words, list | tuple) else words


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
