"""The commands that fit a model, and test a fit: `estimate`, `compare` and `test`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ddclang.cli.arguments import Data, Fitting, Methods, ModelFile, OneMethod, Placing, Reading
from ddclang.cli.groups import Flags, Keywords
from ddclang.cli.output import Output
from ddclang.errors import OptionError
from ddclang.options import InferenceOptions, PanelSize, Repeats

if TYPE_CHECKING:
    from ddclang.model import Model

Asking = Annotated[Keywords, Flags(InferenceOptions)]
Repeating = Annotated[Keywords, Flags(Repeats)]


def estimate(
    file: ModelFile,
    data: Data,
    *,
    method: OneMethod,
    posterior: Annotated[
        str | None, Option(metavar="FILE", help="Write each agent's chance of each hidden type.")
    ] = None,
    fitting: Fitting,
    asking: Asking,
    placing: Placing,
    repeating: Repeating,
    output: Output,
    reading: Reading,
) -> None:
    """Fit the model to data."""
    output.spare(data, file.model, reading["products"])
    options = {**method, **fitting, **asking, **placing, **repeating, **reading}
    model = file.load()
    if posterior is None:
        return output.deliver(model.estimate(data, **options))
    from ddclang.data.files.writer import write_frame

    _require_types(model, options["method"], posterior, data, file.model, output.out)
    fit = model.estimate(data, **options)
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
    methods: Methods,
    size: Annotated[Keywords, Flags(PanelSize)],
    fitting: Fitting,
    placing: Placing,
    repeating: Repeating,
    output: Output,
    reading: Reading,
) -> None:
    """Fit the model by several methods, side by side: by default nfxp and mpec."""
    output.spare(data, file.model, reading["products"])
    options = {**methods, **size, **fitting, **placing, **repeating, **reading}
    output.deliver(file.load().compare(data, **options))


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
    from ddclang.results.inference import FitTests
    from ddclang.results.stored import load_fit

    output.spare(fit, restricted, hausman)
    if output.plot is not None:
        raise OptionError("a test has no picture: leave out `--plot`")
    found = load_fit(fit)
    functions = asking["delta"]
    level = asking["level"]
    if not functions and (level is not None or not (restricted or hausman or asking["wald"])):
        functions = list(found.estimates)  # the parameters' own intervals
    output.deliver(
        FitTests(
            found.title,
            None if restricted is None else found.lr_test(load_fit(restricted)),
            [found.wald(text) for text in asking["wald"]],
            found.delta(*functions, level=level) if functions else None,
            None if hausman is None else found.hausman(load_fit(hausman)),
        )
    )


COMMANDS = (estimate, compare, test)
