"""Printing, saving and drawing a command's result."""

import os
import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from ddclang.cli.arguments import Json
from ddclang.errors import OptionError

if TYPE_CHECKING:
    from ddclang.results.result import Result

Out = Annotated[
    str | None, Option(metavar="FILE", help="Save the result: .tex, .md, .csv or .json.")
]


@dataclass
class Output:
    json: Json = False
    out: Out = None
    plot: Annotated[
        str | None, Option(metavar="FILE", help="Draw the result: .png, .pdf or .svg.")
    ] = None

    def __post_init__(self) -> None:
        """Refuse a file that cannot be written before any work is done."""
        from ddclang.results.result import PICTURES, TABLES, check_target, require_matplotlib

        if self.out is not None:
            check_target(self.out, TABLES)
        if self.plot is not None:
            check_target(self.plot, PICTURES)
            require_matplotlib()

    def spare(self, *inputs: str | None) -> None:
        """Refuse to write over a file that the command reads."""
        spare(self.out, *inputs)

    def deliver(self, result: "Result") -> None:
        """Print, save and draw a result, and exit with status 3 if it did not converge."""
        from ddclang.results.export.table import printable

        for warning in result.warnings:
            print(printable(f"warning: {warning}"), file=sys.stderr)
        table = result._table
        try:
            if self.out is not None:
                result.save(self.out)
                table = result._beside_a_file
            if self.plot is not None:
                result.plot(self.plot)
        finally:  # a full disk must not cost the result
            print(result.to_json() if self.json else result._page(table()))
        if not getattr(result, "converged", True):
            raise Exit(3)


def spare(out: str | None, *inputs: str | None) -> None:
    for path in filter(os.path.exists, filter(None, inputs)):
        if out and os.path.exists(out) and os.path.samefile(out, path):
            raise OptionError(f"`--out` would replace the input {path}: choose another name")
