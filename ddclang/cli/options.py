"""The groups of options that commands share."""

import sys
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ddclang.errors import OptionError
from ddclang.limits import Limits
from ddclang.text.lists import split_commas

if TYPE_CHECKING:
    from ddclang.model import Model

Agents = Annotated[
    int | None, Option(metavar="N", help="Agents to simulate, or a game's markets.  [default: 200]")
]
Equilibrium = Annotated[
    int | None, Option(metavar="K", help="In a game, the K-th that `solve --starts` lists.")
]
Starts = Annotated[
    int | None, Option(metavar="N", help="Search for a game's equilibria from N starts.")
]
Periods = Annotated[
    int | None, Option(metavar="T", help="Periods to simulate.  [default: the horizon, or 120]")
]
Markets = Annotated[
    int | None,
    Option(metavar="M", help="Markets to split the agents in.  [default: one for each 1,000]"),
]
Seed = Annotated[int, Option(metavar="S", help="The same seed gives the same result.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Solver = Annotated[str, Option(metavar="NAME", help="newton, policy, value or hybrid.")]
Accuracy = Annotated[int, Option(metavar="K", help="Use K times the nodes in each integral.")]
MaxIterations = Annotated[int | None, Option(metavar="N", help="Give up after N iterations.")]


def pairs(
    items: Iterable[str] | None, option: str, example: str, sign: str = "="
) -> dict[str, str]:
    """Return `name=value` items as a dictionary."""
    found: dict[str, str] = {}
    for item in items or ():
        name, _, value = (part.strip() for part in item.partition(sign))
        if not name or not value:
            raise OptionError(f"cannot read `{option} {item}`: write it as `{option} {example}`")
        if found.setdefault(name, value) != value:
            raise OptionError(f"`{option}` gives `{name}` two values: keep one")
    return found


@dataclass
class ModelFile:
    model: Annotated[str, Argument(metavar="MODEL", help="A path, or a shipped model's name.")]
    set: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Replace a const or a param's value.")
    ] = None
    max_states: Annotated[int, Option(metavar="N", help="Limit on states.")] = Limits.max_states
    max_bytes: Annotated[int, Option(metavar="N", help="Limit on the file's size.")] = (
        Limits.max_bytes
    )
    max_depth: Annotated[int, Option(metavar="N", help="Limit on nesting.")] = Limits.max_depth
    max_terms: Annotated[int, Option(metavar="N", help="Limit on operations.")] = Limits.max_terms

    def load(self, estimates: str | None = None) -> "Model":
        from ddclang.kinds import compile_model, setting_value
        from ddclang.loading import read_model
        from ddclang.model import Model

        limits = Limits(self.max_bytes, self.max_depth, self.max_terms, self.max_states)
        source, setting = read_model(self.model, limits)
        items = [part for item in self.set or () for part in split_commas(item)]
        changes = pairs(items, "--set", "beta=0.9")
        if estimates is not None:
            from ddclang.analysis.cases import unestimated
            from ddclang.results.stored import load_fit

            model = (
                Model(compile_model(source, setting))
                .with_estimates(fit := load_fit(estimates))
                .set(changes)
            )
            for warning in unestimated(model.kind, fit, changes):
                print(f"warning: {warning}", file=sys.stderr)
            return model
        # Set before checking, since a setting may be what brings the model within its limits.
        entries = {name: changes.pop(name) for name in list(changes) if "[" in name}
        values = {name: setting_value(name, value) for name, value in changes.items()}
        model = Model(compile_model(source, replace(setting, values=values)))
        return model.set(entries) if entries else model


@dataclass
class Reading:
    id: Annotated[
        str | None,
        Option(metavar="COL", help="The agent's column, or a game's market.  [default: id]"),
    ] = None
    time: Annotated[
        str | None, Option(metavar="COL", help="The period's column.  [default: t]")
    ] = None
    market: Annotated[
        str | None, Option(metavar="COL", help="The market's column.  [default: market]")
    ] = None
    player: Annotated[
        str | None, Option(metavar="COL", help="In a game, the player's column.  [default: player]")
    ] = None
    column: Annotated[
        list[str] | None, Option(metavar="NAME=COL", help="Read a variable from another column.")
    ] = None
    labels: Annotated[
        list[str] | None,
        Option(metavar="NAME=CODE:VALUE,…", help="Map the data's codes to values."),
    ] = None
    weights: Annotated[str | None, Option(metavar="COL", help="Frequency weights.")] = None
    where: Annotated[str | None, Option(metavar="COND", help="Use only the rows that pass.")] = None
    period: Annotated[
        str | None,
        Option(metavar="LENGTH", help="One period in the time column: 5, month, 2 weeks."),
    ] = None
    first_period: Annotated[
        float | None, Option(metavar="N", help="With a horizon, the time at which t is 1.")
    ] = None
    date_format: Annotated[str | None, Option(metavar="FORMAT", help="Such as %d/%m/%Y.")] = None
    sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet or table in a file.")] = (
        None
    )
    sep: Annotated[str | None, Option(metavar="CHAR", help="What separates a row's cells.")] = None
    decimal: Annotated[str | None, Option(metavar="CHAR", help="The decimal mark: . or ,")] = None
    encoding: Annotated[str | None, Option(metavar="NAME", help="Such as cp1250.")] = None
    products: Annotated[
        str | None,
        Option(metavar="FILE", help="The products' attributes, in a table of their own."),
    ] = None

    def keywords(self) -> dict[str, Any]:
        given = asdict(self)
        example = "decision=1:keep,2:replace"
        given["labels"] = {
            name: pairs(codes.split(","), "--labels", example, ":")
            for name, codes in pairs(self.labels, "--labels", example).items()
        }
        given["columns"] = pairs(given.pop("column"), "--column", "mileage=miles")
        return given


@dataclass
class Values:
    """Where the parameters' values and the `empirical` frequencies come from."""

    estimates: Annotated[
        str | None, Option(metavar="FILE", help="Use the estimates that `estimate --out` saved.")
    ] = None
    data: Annotated[
        str | None,
        Option(metavar="FILE", help="The data for `empirical`, or for beliefs about products."),
    ] = None

    def load(self, file: ModelFile) -> "Model":
        model = file.load(self.estimates)
        return model if self.data is None else model.with_data(self.data)


@dataclass
class Fitting:
    fix: Annotated[list[str] | None, Option(metavar="NAME", help="Hold a param at its value.")] = (
        None
    )
    two_step: Annotated[
        bool, Option("--two-step", help="Estimate the transitions first, then the rest.")
    ] = False
    se: Annotated[
        str | None, Option(metavar="KIND", help="opg, hessian, robust, cluster, bootstrap or none.")
    ] = None
    skip_impossible: Annotated[
        bool, Option("--skip-impossible", help="Leave out what the model rules out.")
    ] = False
    max_iterations: MaxIterations = None
    solver: Solver = "newton"
    accuracy: Accuracy = 1
    seed: Seed = 0
    steps: Annotated[
        int | None, Option(metavar="K", help="Steps of npl.  [default: to convergence]")
    ] = None
    first_stage: Annotated[
        str | None,
        Option(metavar="KIND", help="Choice probabilities by logit, frequency or kernel."),
    ] = None
    degree: Annotated[
        int | None,
        Option(metavar="D", help="Degree of the first stage's logit.  [default: from the data]"),
    ] = None
    bandwidth: Annotated[
        float | None, Option(metavar="X", help="X times the usual smoothing: kernel or sml.")
    ] = None
    selection: Annotated[
        str | None,
        Option(metavar="WAY", help="Correct a selected outcome by heckman, ahn-powell or none."),
    ] = None
    goodness_of_fit: Annotated[
        bool, Option("--goodness-of-fit", help="Test a CCP fit against the choices in the data.")
    ] = False
    draws: Annotated[
        int | None,
        Option(metavar="N", help="Simulated paths for hmss, sml and bbl, or agents for smm."),
    ] = None
    instruments: Annotated[
        list[str] | None, Option(metavar="LIST", help='Such as "x, x^2, lag(x), x*lag(z, 2)".')
    ] = None
    moments: Annotated[
        list[str] | None, Option(metavar="LIST", help="The stats that smm matches.  [default: all]")
    ] = None
    weighting: Annotated[
        str | None, Option(metavar="KIND", help="Of smm's moments: optimal or diagonal.")
    ] = None
    sample_agents: Annotated[
        int | None, Option(metavar="N", help="The agents behind a table of statistics.")
    ] = None
    sample_periods: Annotated[
        int | None, Option(metavar="T", help="Their periods, if the model's lives never end.")
    ] = None

    def keywords(self) -> dict[str, Any]:
        return asdict(self)
