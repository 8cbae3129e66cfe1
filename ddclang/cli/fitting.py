"""The commands that fit a model: `estimate` and `compare`."""

from typing import Annotated

from typer import Argument, Option

from ddclang.cli.options import Agents, Fitting, ModelFile, Periods, Reading
from ddclang.cli.output import Output


def estimate(
    file: ModelFile,
    data: Annotated[str, Argument(metavar="DATA", help="The panel.")],
    *,
    method: Annotated[
        str, Option(metavar="NAME", help="`ddc check` lists those that apply.")
    ] = "nfxp",
    fitting: Fitting,
    output: Output,
    reading: Reading,
) -> None:
    """Fit the model to data."""
    output.spare(data, file.model)
    output.deliver(file.load().estimate(data, method, **fitting.keywords(), **reading.keywords()))


def compare(
    file: ModelFile,
    data: Annotated[
        str | None, Argument(metavar="[DATA]", help="The panel, or none to simulate one.")
    ] = None,
    *,
    methods: Annotated[
        str | None, Option(metavar="LIST", help="Names, or all.  [default: nfxp,mpec]")
    ] = None,
    agents: Agents = None,
    periods: Periods = None,
    fitting: Fitting,
    output: Output,
    reading: Reading,
) -> None:
    """Fit the model by several methods, side by side."""
    output.spare(data, file.model)
    options = {**fitting.keywords(), **reading.keywords()}
    output.deliver(file.load().compare(data, methods, agents=agents, periods=periods, **options))


COMMANDS = (estimate, compare)
