"""The commands that report on a model: `show`, `counterfactual` and `elasticities`."""

import json as json_module
from typing import Annotated

from typer import Argument, Option

from ddclang.cli.options import (
    Accuracy,
    Equilibrium,
    Json,
    ModelFile,
    Reading,
    Seed,
    Starts,
    Values,
    pairs,
)
from ddclang.cli.output import Out, Output, spare
from ddclang.errors import OptionError
from ddclang.runtime.files import write_text
from ddclang.text.lists import split_commas

_FORMS = {".txt": "text", ".tex": "latex", ".py": "pyomo"}


def show(
    file: ModelFile,
    values: Values,
    latex: Annotated[bool, Option("--latex", help="Print equations for an appendix.")] = False,
    pyomo: Annotated[bool, Option("--pyomo", help="Print the generated Pyomo program.")] = False,
    json: Json = False,
    out: Annotated[
        str | None, Option(metavar="FILE", help="Save it: .txt, .tex, .py or .json.")
    ] = None,
) -> None:
    """Print the Bellman equation and the primitives."""
    from ddclang.results.result import check_target

    ending = None if out is None else check_target(out, [*_FORMS, ".json"])
    if latex and pyomo:
        raise OptionError("`--latex` and `--pyomo` are two forms: choose one")
    form = "latex" if latex else "pyomo" if pyomo else _FORMS.get(ending or "", "text")
    if ending in (".tex", ".py") and _FORMS[ending] != form:
        raise OptionError(f"`--{form}` does not go in a {ending} file: end its name with .txt")
    spare(out, file.model, values.estimates, values.data)
    model = values.load(file)
    text = model.show(form)
    record = json_module.dumps({"format": 1, "model": model.name, "form": form, "text": text})
    if out is not None:
        write_text(out, (record if ending == ".json" else text) + "\n")
    print(record if json else text)


def counterfactual(
    file: ModelFile,
    values: Values,
    output: Output,
    scenario: Annotated[
        list[str] | None, Option(metavar="NAME", help="Run only this scenario, and the baseline.")
    ] = None,
    vary: Annotated[
        list[str] | None,
        Option(metavar="NAME=FROM:TO:POINTS", help="Sweep a const or a param: RC=2:12:21."),
    ] = None,
    level: Annotated[
        float | None, Option(metavar="P", help="The intervals' confidence level.  [default: 0.95]")
    ] = None,
    draws: Annotated[
        int | None,
        Option(metavar="N", help="Take intervals from N draws.  [default: the delta method]"),
    ] = None,
    no_intervals: Annotated[
        bool, Option("--no-intervals", help="Use the estimates, and skip their intervals.")
    ] = False,
    simulate: Annotated[
        bool, Option("--simulate", help="Simulate even the statistics that could be exact.")
    ] = False,
    agents: Annotated[
        int | None,
        Option(metavar="N", help="Agents or markets to simulate.  [default: up to 20,000]"),
    ] = None,
    seed: Seed = 0,
    accuracy: Accuracy = 1,
    equilibrium: Equilibrium = None,
    starts: Starts = None,
) -> None:
    """Compute every `stat` under the baseline and every `scenario`."""
    output.spare(file.model, values.estimates, values.data)
    if vary and len(vary) > 1:
        raise OptionError("`--vary` sweeps one name at a time: put the other in scenarios")
    model = file.load() if values.data is None else file.load().with_data(values.data)
    changes = pairs((p for item in file.set or () for p in split_commas(item)), "--set", "beta=0.9")
    if values.estimates is not None and values.data is not None:
        raise OptionError("the estimates hold what `empirical` counted: leave out `--data`")
    result = model.counterfactual(
        values.estimates,
        set=changes if values.estimates else None,
        scenario=scenario or None,
        vary=vary[0] if vary else None,
        level=level,
        draws=draws,
        intervals=not no_intervals,
        simulate=simulate,
        agents=agents,
        seed=seed,
        accuracy=accuracy,
        equilibrium=equilibrium,
        starts=starts,
    )
    output.deliver(result)


def elasticities(
    file: ModelFile,
    data: Annotated[
        str | None,
        Argument(metavar="[DATA]", help="By default those of the estimates, or else simulated."),
    ] = None,
    *,
    estimates: Annotated[
        str | None, Option(metavar="FILE", help="Use the estimates that `estimate --out` saved.")
    ] = None,
    attribute: Annotated[str, Option(metavar="NAME", help="The attribute that rises.")] = "price",
    product: Annotated[
        str | None, Option(metavar="P", help="The product whose attribute rises alone.")
    ] = None,
    base_period: Annotated[
        int | None,
        Option(metavar="N", help="The period of the rise, from 1.  [default: the middle one]"),
    ] = None,
    seed: Seed = 0,
    accuracy: Accuracy = 1,
    reading: Reading,
    json: Json = False,
    out: Out = None,
) -> None:
    """Compute how sales respond to a price, in a model with `products`."""
    output = Output(json, out)
    output.spare(file.model, estimates, data, reading.products)
    result = file.load(estimates).elasticities(
        data,
        attribute=attribute,
        product=product,
        base_period=base_period,
        seed=seed,
        accuracy=accuracy,
        **reading.keywords(),
    )
    output.deliver(result)


COMMANDS = (show, counterfactual, elasticities)
