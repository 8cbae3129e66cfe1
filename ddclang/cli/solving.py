"""The commands that can do without data: `check`, `solve` and `simulate`."""

import sys
from typing import Annotated

from typer import Option

from ddclang.cli.arguments import Estimates, Json, ModelFile, OneMethod, Reading, Values
from ddclang.cli.files import write_panel
from ddclang.cli.groups import Flags, Keywords
from ddclang.cli.output import Out, Output, spare
from ddclang.errors import OptionError
from ddclang.options import CheckOptions, FitOptions, SimulateOptions, SolveOptions
from ddclang.text.csv_text import write_csv


def check(
    file: ModelFile,
    *,
    estimates: Estimates = None,
    data: Annotated[
        str | None,
        Option(
            metavar="FILE", help="The data for `--grids`, `empirical` or beliefs about products."
        ),
    ] = None,
    options: Annotated[Keywords, Flags(CheckOptions)],
    method: OneMethod,
    fitting: Annotated[Keywords, Flags(FitOptions, without=["fix"])],
    reading: Reading,
    json: Json = False,
    out: Out = None,
) -> None:
    """Report errors, or the model's size, the structure found and the methods that apply."""
    output = Output(json, out)
    output.spare(file.model, estimates, data, reading["products"])
    model = file.load(estimates)
    output.deliver(model.check(data=data, **options, **method, **fitting, **reading))


def solve(
    file: ModelFile,
    values: Values,
    output: Output,
    options: Annotated[Keywords, Flags(SolveOptions)],
) -> None:
    """Print the values and policies."""
    output.spare(file.model, *values.files)
    output.deliver(values.load(file).solve(**options))


def simulate(
    file: ModelFile,
    values: Values,
    *,
    out: Annotated[
        str | None, Option(metavar="FILE", help="The panel to write.  [default: print CSV]")
    ] = None,
    options: Annotated[Keywords, Flags(SimulateOptions)],
    json: Json = False,
) -> None:
    """Simulate a panel that `estimate` reads with no further options."""
    if json and out is None:
        raise OptionError("`--json` describes the file written: add `--out FILE`")
    if out is not None:
        from ddclang.data.files.writer import writer_for

        writer_for(out)  # refuse a bad name before the work
    spare(out, file.model, *values.files)
    model = file.load(values.estimates)
    frame = model.simulate(data=values.data, **options, **values.reading)
    if out is None:
        write_csv(frame, sys.stdout)
    else:
        write_panel(frame, out, json, model.kind.unit)


COMMANDS = (check, solve, simulate)
