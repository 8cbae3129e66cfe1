"""The commands that fit a model, and test a fit: `estimate`, `compare` and `test`."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ddclang.cli.options import Agents, Fitting, Markets, ModelFile, Periods, Reading
from ddclang.cli.output import Output
from ddclang.errors import OptionError

if TYPE_CHECKING:
    from ddclang.model import Model

Data = Annotated[str, Argument(metavar="DATA", help="The panel.")]
MethodName = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="`ddc check` lists those that apply.  [default: nfxp, or gmm for shares]",
    ),
]
Starts = Annotated[int, Option(metavar="N", help="Fit from N starts, and keep the best.")]


@dataclass
class Placing:
    workers: Annotated[
        int | None, Option(metavar="N", help="Spread repeated work over N local processes.")
    ] = None
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Spread it over this Dask cluster.")
    ] = None
    checkpoint: Annotated[
        str | None, Option(metavar="DIR", help="Keep finished work here, and resume from it.")
    ] = None


@dataclass
class Repeating(Placing):
    reps: Annotated[
        int | None,
        Option(metavar="R", help="Replications of the bootstrap.  [default: 200; bbl: 20]"),
    ] = None
    starts: Starts = 1


@dataclass
class Asking:
    level: Annotated[
        float | None, Option(metavar="P", help="Show confidence intervals of this level: 0.95.")
    ] = None
    wald: Annotated[
        list[str] | None, Option(metavar="RULES", help='Test jointly: "a = 1, b = c".')
    ] = None
    delta: Annotated[
        list[str] | None, Option(metavar="EXPR", help='A function with its error: "a / b".')
    ] = None


def estimate(
    file: ModelFile,
    data: Data,
    *,
    method: MethodName = None,
    posterior: Annotated[
        str | None, Option(metavar="FILE", help="Write each agent's chance of each hidden type.")
    ] = None,
    fitting: Fitting,
    asking: Asking,
    repeating: Repeating,
    output: Output,
    reading: Reading,
) -> None:
    """Fit the model to data."""
    output.spare(data, file.model, reading.products)
    options = {**fitting.keywords(), **reading.keywords(), **asdict(repeating), **asdict(asking)}
    model = file.load()
    if posterior is None:
        return output.deliver(model.estimate(data, method, **options))
    from ddclang.data.files.writer import write_frame

    _require_types(model, method, posterior, data, file.model, output.out)
    fit = model.estimate(data, method, **options)
    try:
        write_frame(fit.posterior.reset_index(), posterior)
    finally:  # a full disk must not cost the fit
        output.deliver(fit)


def _require_types(model: "Model", method: str | None, path: str, *others: str | None) -> None:
    """Refuse a `--posterior` that cannot be written, before any work is done."""
    from ddclang.data.files.writer import writer_for
    from ddclang.results.result import check_target

    if not any(state.role == "trait" for state in model.kind.program.hidden):
        raise OptionError("`--posterior` has no effect, since the model has no `hidden trait`")
    if method and method.lower() in ("smm", "sml", "eccp"):
        raise OptionError(f"`{method}` gives no posterior types: use `nfxp`, `mpec` or `em`")
    writer_for(path)
    check_target(path, [Path(path).suffix.lower()])
    for other in filter(None, others):
        if Path(other).resolve() == Path(path).resolve():
            raise OptionError(f"`--posterior` would replace {other}: choose another name")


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
    markets: Markets = None,
    fitting: Fitting,
    repeating: Repeating,
    output: Output,
    reading: Reading,
) -> None:
    """Fit the model by several methods, side by side."""
    output.spare(data, file.model, reading.products)
    options: dict[str, Any] = {**fitting.keywords(), **reading.keywords(), **asdict(repeating)}
    output.deliver(
        file.load().compare(
            data, methods, agents=agents, periods=periods, markets=markets, **options
        )
    )


def test(
    fit: Annotated[str, Argument(metavar="FIT", help="What `estimate --out fit.json` saved.")],
    restricted: Annotated[
        str | None,
        Argument(metavar="[RESTRICTED]", help="A special case, for a likelihood-ratio test."),
    ] = None,
    *,
    hausman: Annotated[
        str | None, Option(metavar="FIT", help="A more efficient fit, for Hausman's test.")
    ] = None,
    asking: Asking,
    output: Output,
) -> None:
    """Test hypotheses on saved fits, and compute functions of their parameters."""
    from ddclang.results.inference import Inference
    from ddclang.results.stored import load_fit

    output.spare(fit, restricted, hausman)
    if output.plot is not None:
        raise OptionError("a test has no picture: leave out `--plot`")
    found = load_fit(fit)
    functions = asking.delta
    if not functions and (asking.level is not None or not (restricted or hausman or asking.wald)):
        functions = list(found.estimates)  # the parameters' own intervals
    output.deliver(
        Inference(
            found.title,
            None if restricted is None else found.lr_test(load_fit(restricted)),
            [found.wald(text) for text in asking.wald or ()],
            found.delta(*functions, level=asking.level) if functions else None,
            None if hausman is None else found.hausman(load_fit(hausman)),
        )
    )


COMMANDS = (estimate, compare, test)
