"""The commands that need no data: `check`, `solve` and `simulate`."""

import sys
from typing import Annotated

from typer import Option

from ddclang.cli.files import write_panel
from ddclang.cli.options import (
    Accuracy,
    Agents,
    Equilibrium,
    Json,
    Markets,
    MaxIterations,
    ModelFile,
    Periods,
    Seed,
    Starts,
    Values,
    pairs,
)
from ddclang.cli.output import Out, Output
from ddclang.errors import OptionError
from ddclang.options import AGENTS
from ddclang.text.csv_text import write_csv
from ddclang.text.lists import split_commas


def check(
    file: ModelFile,
    values: Values,
    identification: Annotated[
        bool, Option("--identification", help="Ask whether data could tell the params apart.")
    ] = False,
    fix: Annotated[
        list[str] | None, Option(metavar="NAME", help="Take a param as known, in that question.")
    ] = None,
    json: Json = False,
    out: Out = None,
) -> None:
    """Report errors, or the model's size, the structure found and the methods that apply."""
    output = Output(json, out)
    output.spare(file.model, values.estimates, values.data)
    output.deliver(values.load(file).check(identification, fix or ()))


def solve(
    file: ModelFile,
    values: Values,
    output: Output,
    at: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE,…", help="Show only the states that match.")
    ] = None,
    solver: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="newton, policy, value or hybrid. In a game pakes-mcguire, newton or value.",
        ),
    ] = None,
    accuracy: Accuracy = 1,
    max_iterations: MaxIterations = None,
    starts: Starts = None,
    equilibrium: Equilibrium = None,
) -> None:
    """Print the values and policies."""
    output.spare(file.model, values.estimates, values.data)
    places = [pairs(split_commas(text), "--at", "mileage=30") for text in at or ()]
    model = values.load(file)
    output.deliver(
        model.solve(
            places,
            solver=solver,
            accuracy=accuracy,
            max_iterations=max_iterations,
            starts=starts,
            equilibrium=equilibrium,
        )
    )


def simulate(
    file: ModelFile,
    values: Values,
    out: Annotated[
        str | None, Option(metavar="FILE", help="The panel to write.  [default: print CSV]")
    ] = None,
    agents: Agents = None,
    periods: Periods = None,
    markets: Markets = None,
    seed: Seed = 0,
    latent: Annotated[
        bool, Option("--latent", help="Add shocks, noise and hidden states.")
    ] = False,
    accuracy: Accuracy = 1,
    equilibrium: Equilibrium = None,
    starts: Starts = None,
    json: Json = False,
) -> None:
    """Simulate a panel that `estimate` reads with no further options."""
    if json and out is None:
        raise OptionError("`--json` describes the file written: add `--out FILE`")
    if out is not None:
        from ddclang.data.files.writer import writer_for

        writer_for(out)  # refuse a bad name before the work
    size = AGENTS if agents is None else agents
    model = values.load(file)
    frame = model.simulate(
        size,
        periods,
        seed,
        markets=markets,
        latent=latent,
        accuracy=accuracy,
        equilibrium=equilibrium,
        starts=starts,
    )
    if out is None:
        write_csv(frame, sys.stdout)
    else:
        write_panel(frame, out, json, model.kind.unit)


COMMANDS = (check, solve, simulate)
