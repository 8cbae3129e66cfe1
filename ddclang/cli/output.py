"""Printing and saving a command's result."""

import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from ddclang.cli.options import Json

if TYPE_CHECKING:
    from ddclang.results.result import Result


@dataclass
class Output:
    json: Json = False
    out: Annotated[
        str | None, Option(metavar="FILE", help="Save the result. The extension picks the format.")
    ] = None

    def deliver(self, result: "Result") -> None:
        """Print and save a result, and exit with status 3 if it did not converge."""
        from ddclang.results.table import printable

        for warning in result.warnings:
            print(printable(f"warning: {warning}"), file=sys.stderr)
        if self.out is not None:
            result.save(self.out)
        print(result.to_json() if self.json else result._table())
        if not getattr(result, "converged", True):
            raise Exit(3)
