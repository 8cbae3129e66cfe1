"""The commands that report on a model: `show`, `counterfactual` and `elasticities`."""

import json as json_module
from typing import Annotated

from typer import Argument, Option

from ddclang.cli.arguments import Estimates, Json, ModelFile, Reading, Values
from ddclang.cli.groups import Flags, Keywords
from ddclang.cli.output import Out, Output, spare
from ddclang.errors import OptionError
from ddclang.options import CounterfactualOptions, ElasticityOptions
from ddclang.runtime.files import write_text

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
    spare(out, file.model, *values.files)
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
    options: Annotated[Keywords, Flags(CounterfactualOptions, without=["set"])],
) -> None:
    """Compute every `stat` under the baseline and every `scenario`."""
    output.spare(file.model, *values.files)
    changes = file.changes if values.estimates else None  # to apply again, after the estimates
    options = {**options, **values.reading, "set": changes, "data": values.data}
    output.deliver(file.load().counterfactual(values.estimates, **options))


def elasticities(
    file: ModelFile,
    data: Annotated[
        str | None,
        Argument(metavar="[DATA]", help="By default those of the estimates, or else simulated."),
    ] = None,
    *,
    estimates: Estimates = None,
    options: Annotated[Keywords, Flags(ElasticityOptions)],
    reading: Reading,
    json: Json = False,
    out: Out = None,
) -> None:
    """Compute how sales respond to a price, in a model with `products`."""
    output = Output(json, out)
    output.spare(file.model, estimates, data, reading["products"])
    output.deliver(file.load(estimates).elasticities(data, **options, **reading))


COMMANDS = (show, counterfactual, elasticities)
