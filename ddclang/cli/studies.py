"""The commands that fit a model many times: `profile` and `montecarlo`."""

from typing import Annotated

from ddclang.cli.arguments import (
    Data,
    Fitting,
    Methods,
    ModelFile,
    OneMethod,
    Placing,
    Reading,
    Values,
)
from ddclang.cli.groups import Flags, Keywords
from ddclang.cli.output import Output
from ddclang.errors import OptionError
from ddclang.options import MonteCarloOptions, ProfileOptions, Repeats


def profile(
    file: ModelFile,
    data: Data,
    own: Annotated[Keywords, Flags(ProfileOptions)],
    method: OneMethod,
    starts: Annotated[Keywords, Flags(Repeats, without=["reps"])],
    fitting: Fitting,
    placing: Placing,
    output: Output,
    reading: Reading,
) -> None:
    """Trace the likelihood along one const or param, maximized over the rest."""
    output.spare(data, file.model, reading["products"])
    if own["vary"] is None:
        raise OptionError("name what to profile, and its values: `--vary beta=0:0.99:12`, say")
    options = {**own, **method, **starts, **fitting, **placing, **reading}
    output.deliver(file.load().profile(data, **options))


def montecarlo(
    file: ModelFile,
    own: Annotated[Keywords, Flags(MonteCarloOptions)],
    methods: Methods,
    values: Values,
    fitting: Fitting,
    placing: Placing,
    output: Output,
) -> None:
    """Estimate on many simulated panels: bias, RMSE, coverage, convergence and time."""
    output.spare(file.model, *values.files)
    output.deliver(values.load(file).montecarlo(**own, **methods, **fitting, **placing))


COMMANDS = (profile, montecarlo)
