"""The arguments that commands share. Those that Python has too come from `ddclang.options`."""

import sys
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ddclang.cli.groups import Flags, Keywords
from ddclang.errors import OptionError
from ddclang.flags import flag
from ddclang.limits import Limits
from ddclang.options import DataOptions, FitOptions, MethodChoice, MethodsChoice, Placement
from ddclang.text.lists import pairs, split_commas

if TYPE_CHECKING:
    from ddclang.model import Model

Data = Annotated[str, Argument(metavar="DATA", help="The panel.")]
Estimates = Annotated[
    str | None, Option(metavar="FILE", help="Use the estimates that `estimate --out` saved.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Fitting = Annotated[Keywords, Flags(FitOptions)]
OneMethod = Annotated[Keywords, Flags(MethodChoice)]
Methods = Annotated[Keywords, Flags(MethodsChoice)]
Placing = Annotated[Keywords, Flags(Placement)]
Reading = Annotated[Keywords, Flags(DataOptions)]


@dataclass(kw_only=True)
class ModelFile:
    model: Annotated[str, Argument(metavar="MODEL", help="A path, or a shipped model's name.")]
    set: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Replace a const or a param's value.")
    ] = None
    limits: Annotated[Keywords, Flags(Limits)]

    @property
    def changes(self) -> dict[str, str]:
        items = [part for item in self.set or () for part in split_commas(item)]
        return pairs(items, "--set", "beta=0.9")

    def load(self, estimates: str | None = None) -> "Model":
        from ddclang.kinds import compile_model, setting_value
        from ddclang.loading import read_model
        from ddclang.model import Model

        source, overrides = read_model(self.model, Limits(**self.limits))
        changes = self.changes
        if estimates is not None:
            from ddclang.analysis.cases import unestimated
            from ddclang.results.stored import load_fit

            as_written = Model(compile_model(source, overrides))
            fit = load_fit(estimates)
            model = as_written.with_estimates(fit).set(changes)
            for warning in unestimated(model.kind, fit, changes):
                print(f"warning: {warning}", file=sys.stderr)
            return model
        # Set before checking, since a setting may be what brings the model within its limits.
        entries = {name: changes.pop(name) for name in list(changes) if "[" in name}
        values = {name: setting_value(name, value) for name, value in changes.items()}
        model = Model(compile_model(source, replace(overrides, values=values)))
        return model.set(entries) if entries else model


@dataclass(kw_only=True)
class Values:
    """Where the parameters' values and the `empirical` frequencies come from."""

    estimates: Estimates = None
    data: Annotated[
        str | None,
        Option(
            metavar="FILE",
            help="The data for `empirical`, beliefs about products, or `--start first`.",
        ),
    ] = None
    reading: Annotated[Keywords, Flags(DataOptions, without=["off_grid", "cluster"])]

    def __post_init__(self) -> None:
        for name, given in self.reading.items() if self.data is None else ():
            if given is not None and given is not False and given != {}:
                plural = f", or write `{flag(name)}s`" if name in ("period", "market") else ""
                raise OptionError(
                    f"`{flag(name)}` says how to read data: add `--data FILE`{plural}"
                )

    @property
    def files(self) -> tuple[str | None, ...]:
        """The files that are read, and that no output may replace."""
        return self.estimates, self.data, self.reading["products"]

    def load(self, file: ModelFile) -> "Model":
        model = file.load(self.estimates)
        return model if self.data is None else model.with_data(self.data, **self.reading)
