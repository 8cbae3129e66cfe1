"""The commands that fit a model many times: `profile` and `montecarlo`."""

from dataclasses import asdict
from typing import Annotated

from typer import Option

from ddclang.cli.fitting import Data, MethodName, Placing, Starts
from ddclang.cli.options import Agents, Fitting, Markets, ModelFile, Periods, Reading, Values, pairs
from ddclang.cli.output import Output
from ddclang.errors import OptionError
from ddclang.options import AGENTS
from ddclang.text.lists import split_commas

Level = Annotated[float, Option(metavar="P", help="The intervals' confidence level.")]
Vary = Annotated[
    list[str] | None,
    Option(metavar="NAME=VALUES", help="A const or a param: beta=0:0.9:10, or beta=0.9,0.99."),
]


def _single(vary: list[str] | None) -> str | None:
    if vary and len(vary) > 1:
        raise OptionError("`--vary` takes one name at a time: give the other with `--set`")
    return vary[0] if vary else None


def profile(
    file: ModelFile,
    data: Data,
    *,
    vary: Vary = None,
    method: MethodName = None,
    level: Level = 0.95,
    starts: Starts = 1,
    fitting: Fitting,
    placing: Placing,
    output: Output,
    reading: Reading,
) -> None:
    """Trace the likelihood along one const or param, maximized over the rest."""
    output.spare(data, file.model, reading.products)
    if (varied := _single(vary)) is None:
        raise OptionError("name what to profile, and its values: `--vary beta=0:0.99:12`, say")
    options = {**fitting.keywords(), **reading.keywords(), **asdict(placing)}
    output.deliver(file.load().profile(data, varied, method, level=level, starts=starts, **options))


def montecarlo(
    file: ModelFile,
    *,
    reps: Annotated[int, Option(metavar="R", help="Panels to simulate.")] = 100,
    agents: Agents = None,
    periods: Periods = None,
    markets: Markets = None,
    methods: Annotated[
        str | None, Option(metavar="LIST", help="Names, or all.  [default: nfxp]")
    ] = None,
    start: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE,…", help="A start. Give it again for more.")
    ] = None,
    starts: Starts = 1,
    vary: Vary = None,
    level: Level = 0.95,
    bootstrap_reps: Annotated[
        int | None, Option(metavar="N", help="For `--se bootstrap`.  [default: 200]")
    ] = None,
    values: Values,
    fitting: Fitting,
    placing: Placing,
    output: Output,
) -> None:
    """Estimate on many simulated panels: bias, RMSE, coverage, convergence and time."""
    output.spare(file.model, values.estimates, values.data)
    study = values.load(file).montecarlo(
        reps,
        AGENTS if agents is None else agents,
        periods,
        methods,
        start=[pairs(split_commas(text), "--start", "RC=4,theta11=1") for text in start or ()],
        starts=starts,
        markets=markets,
        vary=_single(vary),
        level=level,
        bootstrap_reps=bootstrap_reps,
        **fitting.keywords(),
        **asdict(placing),
    )
    output.deliver(study)


COMMANDS = (profile, montecarlo)
