"""Every option, declared once: its name, type, default, help and check.

An option is a field of one of the groups below. It is a keyword in Python and, with dashes, a flag
of the commands that take its group. The command line builds its flags from these fields, and the
docstrings their entries. This module loads with `ddc --help`, so it imports no numerical library.
"""

# ruff: noqa: RUF009  (the calls among the defaults return fields)

from __future__ import annotations

import math
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import MISSING, Field, dataclass, field, fields
from functools import partial
from numbers import Integral, Real
from typing import Any, ClassVar

from ddclang.errors import OptionError, did_you_mean, listing
from ddclang.flags import flag, verbatim
from ddclang.runtime.lazy import pd
from ddclang.text.instruments import parse_instrument
from ddclang.text.lists import pairs, split_commas

FilePath = str | os.PathLike[str]
Names = str | Sequence[str]  # a list, or one text with commas
Places = Mapping[str, Any] | Sequence[Mapping[str, Any]]  # values by name, once or several times
Sweep = str | Mapping[str, Any]  # "beta=0:0.9:10", or {"beta": [0.9, 0.99]}

AGENTS = 200  # of a simulated panel, unless others are asked for
PERIODS = 120
_MARKET_SIZE = 1000  # likewise, its agents in each market
LEVEL = 0.95
REPS = 100  # of a Monte Carlo study
BOOTSTRAP_REPS = 200
MOST_REPS = 1_000_000
STARTS = 20  # of a search for equilibria, unless another number is given
BATCHES = 40  # of simulated agents: each is left out in turn, for a statistic's standard error
SOLVERS = ("newton", "policy", "value", "hybrid")
GAME_SOLVERS = ("pakes-mcguire", "newton", "value")
STANDARD_ERRORS = ("opg", "hessian", "robust", "cluster", "bootstrap", "none")
FIRST_STAGES = ("logit", "frequency", "kernel")
SELECTIONS = ("heckman", "ahn-powell", "none")
OFF_GRID = ("exact", "nearest")
FROM_DATA = ("first", "last")
ORIGINS = (*FROM_DATA, "initial", "long-run")
WEIGHTINGS = ("optimal", "diagonal")
# Only some methods use these. Each says which in `Method.options`.
OWN_OPTIONS = (
    *("solver", "steps", "first_stage", "degree", "bandwidth", "draws", "instruments"),
    *("selection", "goodness_of_fit"),
    *("moments", "weighting", "sample_agents", "sample_periods"),
)


# Checks. Each takes a value and its option's keyword, and returns the value to keep.


def whole_number(value: Any, option: str, least: int = 1, most: int | None = None) -> Any:
    if not isinstance(value, Integral) or int(value) < least or (most and int(value) > most):
        bounds = f"from {least} to {most:,}" if most else f"of {least} or more"
        raise OptionError(f"`{flag(option)}` must be a whole number {bounds}, not {value!r}")
    return value


def one_of(value: Any, choices: Collection[str], option: str) -> Any:
    if not isinstance(value, str) or value not in choices:
        raise OptionError(
            f"`{flag(option)}` cannot be {verbatim(value)}: use one of {listing(choices, 30)}"
        )
    return value


def names(given: Any, option: str) -> tuple[str, ...]:
    """Return a list of names, from one or from text with commas outside any brackets."""
    items = [given] if isinstance(given, str) else given or ()
    listed = isinstance(items, Collection) and not isinstance(items, Mapping)
    if not listed or not all(isinstance(item, str) for item in items):
        raise OptionError(f"`{flag(option)}` takes a list of names, not {given!r}")
    return tuple(part for item in items for part in split_commas(item))


def confidence_level(value: Any, option: str = "level") -> Any:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise OptionError(f"`{flag(option)}` must lie between 0 and 1, such as 0.95, not {value!r}")
    return value


def _positive(value: Any, option: str) -> Any:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise OptionError(f"`{flag(option)}` must be a number above 0, not {value!r}")
    return value


def _instruments(given: Any, option: str) -> tuple[str, ...]:
    instruments = names(given, option)
    for instrument in instruments:
        parse_instrument(instrument)
    return instruments


def _formulas(given: Any, option: str) -> tuple[str, ...]:
    given = given or ()
    items = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(item, str) for item in items):
        raise OptionError(f"`{flag(option)}` takes text. Give a function to `fit.{option}`")
    return items


def _dictionary(example: str, given: Any, option: str) -> Any:
    if not isinstance(given or {}, Mapping):
        raise OptionError(f"`{flag(option)}` takes a dictionary, such as `{example}`")
    return given or {}


def _dictionaries(example: str, given: Any, option: str) -> Any:
    items = [given] if isinstance(given, Mapping) else given
    if not isinstance(items, Collection) or not all(isinstance(x, Mapping) for x in items):
        raise OptionError(f"`{flag(option)}` takes dictionaries, such as `{example}`")
    return given


def _address(value: Any, option: str) -> Any:
    if not isinstance(value, str) or not value:
        raise OptionError(f"`{flag(option)}` takes an address, such as `tcp://127.0.0.1:8786`")
    return value


def _folder(value: Any, option: str) -> Any:
    if not isinstance(value, str | os.PathLike) or value == "":
        raise OptionError(f"`{flag(option)}` takes a folder's name, not {value!r}")
    return value


# Readers. Each takes the texts of a flag that may be repeated, and returns what Python would give.


def _read_columns(texts: list[str]) -> dict[str, str]:
    return pairs(texts, "--column", "mileage=miles")


def _read_labels(texts: list[str]) -> dict[str, dict[str, str]]:
    example = "decision=1:keep,2:replace"
    return {
        name: pairs(codes.split(","), "--labels", example, ":")
        for name, codes in pairs(texts, "--labels", example).items()
    }


def _read_places(option: str, example: str, texts: list[str]) -> list[dict[str, str]]:
    return [pairs(split_commas(text), option, example) for text in texts]


def _read_sweep(texts: list[str]) -> str | None:
    if len(texts) > 1:
        raise OptionError(
            "`--vary` takes one name at a time: give the other with `--set`, or in scenarios"
        )
    return texts[0] if texts else None


@dataclass(frozen=True)
class Option:
    """All that is declared of an option, but for the name, type and default of its field."""

    metavar: str
    help: str
    typed: Any = str  # what the flag takes: `bool`, `int`, `float` or `str`
    check: Callable[[Any, str], Any] | None = None
    read: Callable[[list[str]], Any] | None = None  # for a flag that may be repeated
    unset: str = ""  # what happens without it, where the default's value does not say
    example: str = ""  # in Python, where that differs from the flag's form
    accepts: Any = None  # Python's type, where the check turns it into the field's


def option(default: Any, metavar: str, help: str, **details: Any) -> Any:
    """Return the field that declares an option. The `details` are those of an `Option`."""
    metadata = {"option": Option(metavar, help, **details)}
    if isinstance(default, dict):
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


def declaration(declared: Field[Any]) -> Option:
    found: Option = declared.metadata["option"]
    return found


def default_of(declared: Field[Any]) -> Any:
    """Return a keyword's default, which is None where the field's is an empty dictionary."""
    return None if declared.default is MISSING else declared.default


class OptionGroup:
    """Options that go together. A dataclass of them runs each one's check as it is made."""

    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]

    def __post_init__(self) -> None:
        for each in fields(self):
            value = getattr(self, each.name)
            check = declaration(each).check
            left_out = value is None and each.default is None
            if check and not left_out:
                object.__setattr__(self, each.name, check(value, each.name))


def whole_option(
    default: int | None,
    metavar: str,
    help: str,
    *,
    least: int = 1,
    most: int | None = None,
    unset: str = "",
) -> Any:
    check = partial(whole_number, least=least, most=most)
    return option(default, metavar, help, typed=int, check=check, unset=unset)


def _choice(
    default: str | None, metavar: str, help: str, choices: Sequence[str], unset: str = ""
) -> Any:
    """`{}` in the help stands for the choices."""
    return option(
        default,
        metavar,
        help.format(_either(choices)),
        check=lambda value, name: one_of(value, choices, name),
        unset=unset,
    )


def _either(choices: Sequence[str]) -> str:
    return f"{', '.join(choices[:-1])} or {choices[-1]}"


def _switch(help: str, default: bool = False) -> Any:
    return option(default, "", help, typed=bool)


def _list(
    metavar: str, help: str, check: Callable[[Any, str], Any] = names, unset: str = ""
) -> Any:
    return option((), metavar, help, check=check, read=tuple, unset=unset, accepts=Names)


def _places(name: str, help: str, as_flag: str, example: str) -> Any:
    read = partial(_read_places, flag(name), as_flag)
    check = partial(_dictionaries, example)
    return option((), "NAME=VALUE,…", help, check=check, read=read, example=example)


# The options that several groups have.


def _seed() -> Any:
    return whole_option(0, "S", "The same seed gives the same result.", least=0)


def _accuracy() -> Any:
    return whole_option(1, "K", "Use K times the nodes in each integral.", most=64)


def _max_iterations() -> Any:
    return whole_option(None, "N", "Give up after N iterations.")


def _fit_starts(most: int) -> Any:
    return whole_option(1, "N", "Fit from N starts, and keep the best.", most=most)


def _search_starts() -> Any:
    return whole_option(None, "N", "Search for a game's equilibria from N starts.", most=10_000)


def _equilibrium() -> Any:
    help = "In a game, the K-th equilibrium that `solve` lists with `--starts`."
    return whole_option(None, "K", help, most=10_000)


def _agents(default: int | None = AGENTS) -> Any:
    unset = "" if default else str(AGENTS)
    return whole_option(default, "N", "Agents to simulate, or a game's markets.", unset=unset)


def _periods() -> Any:
    return whole_option(None, "T", "Periods to simulate.", unset=f"the horizon, or {PERIODS}")


def _markets() -> Any:
    unset = f"one for each {_MARKET_SIZE:,}"
    return whole_option(None, "M", "Markets to split the agents in.", unset=unset)


def _paths(help: str = "Simulated states between a grid's points: {}.") -> Any:
    return _choice(None, "HOW", help, OFF_GRID, unset="nearest")


def _origin() -> Any:
    help = "Where agents begin: {}. The first two are rows of `--data`."
    return _choice(None, "WHERE", help, ORIGINS, unset="initial")


def _level(
    default: float | None, help: str = "The intervals' confidence level.", unset: str = ""
) -> Any:
    return option(default, "P", help, typed=float, check=confidence_level, unset=unset)


def _vary(help: str) -> Any:
    return option(None, "NAME=VALUES", help, read=_read_sweep, example='{"beta": [0.9, 0.99]}')


@dataclass(frozen=True)
class CheckOptions(OptionGroup):
    identification: bool = _switch("Ask whether data could tell the params apart.")
    fix: tuple[str, ...] = _list("NAME", "Take a param as known, in that question or those fits.")
    grids: bool = _switch("Fit the data, refit on grids twice as fine, and compare.")


@dataclass(frozen=True)
class SolveOptions(OptionGroup):
    at: Places = _places("at", "Show only the states that match.", "mileage=30", '{"mileage": 30}')
    solver: str | None = option(
        None, "NAME", f"{_either(SOLVERS)}. In a game {_either(GAME_SOLVERS)}."
    )
    accuracy: int = _accuracy()
    max_iterations: int | None = _max_iterations()
    starts: int | None = _search_starts()
    equilibrium: int | None = _equilibrium()
    off_grid: str | None = _paths("A value of `--at` between a grid's points: {}.")


@dataclass(frozen=True)
class SimulateOptions(OptionGroup):
    agents: int = _agents()
    periods: int | None = _periods()
    markets: int | None = _markets()
    seed: int = _seed()
    latent: bool = _switch("Add shocks, noise and hidden states.")
    accuracy: int = _accuracy()
    equilibrium: int | None = _equilibrium()
    starts: int | None = _search_starts()
    start: str | None = _origin()
    off_grid: str | None = _paths()


@dataclass(frozen=True)
class DataOptions(OptionGroup):
    """How to read a data file or frame. The readers check these against the data."""

    id: Names | None = option(
        None, "COL,…", "The agent's column or columns, or a game's market.", unset="id"
    )
    time: str | None = option(None, "COL", "The period's column.", unset="t")
    market: Names | None = option(None, "COL,…", "The market's column or columns.", unset="market")
    player: str | None = option(None, "COL", "In a game, the player's column.", unset="player")
    columns: Mapping[str, str] = option(
        {},
        "NAME=COL",
        'Read a variable from another column, or from an expression: "open = firms > 0".',
        check=partial(_dictionary, '{"mileage": "miles"}'),
        read=_read_columns,
        example='{"mileage": "miles"}',
        accepts=Mapping[str, str] | None,
    )
    labels: Mapping[str, Mapping[Any, Any]] = option(
        {},
        "NAME=CODE:VALUE,…",
        "Map the data's codes to values.",
        check=partial(_dictionary, '{"decision": {1: "keep", 2: "replace"}}'),
        read=_read_labels,
        example='{"decision": {1: "keep", 2: "replace"}}',
        accepts=Mapping[str, Mapping[Any, Any]] | None,
    )
    weights: str | None = option(None, "COL", "The column of frequency weights.")
    where: str | None = option(None, "COND", "Use only the rows that pass this condition.")
    period: str | float | None = option(
        None, "LENGTH", "One period in the time column: 5, month, 2 weeks."
    )
    first_period: float | None = option(
        None, "N", "With a horizon, the time at which t is 1.", typed=float
    )
    date_format: str | None = option(None, "FORMAT", "How dates are written, such as %d/%m/%Y.")
    sheet: str | int | None = option(
        None, "NAME", "The sheet or table in a file, or its number from 1."
    )
    sep: str | None = option(None, "CHAR", "What separates a row's cells: a sign, tab or space.")
    decimal: str | None = option(None, "CHAR", "The decimal mark: a point or a comma.")
    encoding: str | None = option(None, "NAME", "The file's encoding, such as cp1250.")
    products: FilePath | pd.DataFrame | None = option(
        None, "FILE", "The products' attributes, in a table of their own."
    )
    off_grid: str | None = _choice(
        None, "HOW", "Values between a grid's points: {}.", OFF_GRID, unset="exact"
    )
    no_header: bool = _switch("The file has no header: its columns are c1, c2 and so on.")
    cluster: str | None = option(
        None, "COL", "Cluster the standard errors, and the bootstrap, by this column."
    )


@dataclass(frozen=True)
class MethodChoice(OptionGroup):
    method: str | None = option(
        None,
        "NAME",
        "The estimator: `check` lists those that apply.",
        unset="nfxp, or gmm for market shares",
    )


@dataclass(frozen=True)
class MethodsChoice(OptionGroup):
    methods: Names | None = option(
        None, "LIST", "The estimators' names, or all.", unset="the model's usual ones"
    )


@dataclass(frozen=True)
class FitOptions(OptionGroup):
    """How to fit a model."""

    fix: tuple[str, ...] = _list("NAME", "Hold a param at its value.")
    two_step: bool = _switch("Estimate the transitions first, then the rest.")
    se: str | None = _choice(
        None, "KIND", "Standard errors: {}.", STANDARD_ERRORS, unset="the method's own"
    )
    skip_impossible: bool = _switch("Leave out what the model rules out.")
    max_iterations: int | None = _max_iterations()
    solver: str = _choice("newton", "NAME", "Solve the model by {}.", SOLVERS)
    accuracy: int = _accuracy()
    seed: int = _seed()
    steps: int | None = whole_option(
        None, "K", "Steps of npl or epl.", most=1000, unset="to convergence"
    )
    first_stage: str | None = _choice(None, "KIND", "Choice probabilities by {}.", FIRST_STAGES)
    degree: int | None = whole_option(
        None, "D", "Degree of the first stage's logit.", least=0, most=30, unset="from the data"
    )
    bandwidth: float | None = option(
        None, "X", "X times the usual smoothing: kernel or sml.", typed=float, check=_positive
    )
    selection: str | None = _choice(None, "WAY", "Correct a selected outcome by {}.", SELECTIONS)
    goodness_of_fit: bool = _switch("Test a CCP fit against the choices in the data.")
    draws: int | None = whole_option(
        None,
        "N",
        "Simulated paths for hmss, sml and bbl, or agents for smm.",
        least=10,
        most=1_000_000,
    )
    instruments: tuple[str, ...] = _list(
        "LIST", 'Instruments, such as "x, x^2, lag(x), x*lag(z, 2)".', _instruments
    )
    moments: tuple[str, ...] = _list("LIST", "The stats that smm matches.", unset="all")
    weighting: str | None = _choice(None, "KIND", "The weighting of moments: {}.", WEIGHTINGS)
    sample_agents: int | None = whole_option(
        None, "N", "The agents behind a table of statistics.", most=10**12
    )
    sample_periods: int | None = whole_option(
        None, "T", "The periods behind that table, if the model's lives never end.", most=100_000
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, owner in (("degree", "logit"), ("bandwidth", "kernel")):
            if getattr(self, name) is not None and self.smoother != owner:
                raise OptionError(
                    f"`{flag(name)}` belongs to the `{owner}` first stage, not to "
                    f"`{self.smoother}`: leave it out, or change `--first-stage`"
                )

    @property
    def smoother(self) -> str:
        """The first stage that estimates the choice probabilities."""
        return self.first_stage or ("logit" if self.bandwidth is None else "kernel")

    @property
    def extra_columns(self) -> tuple[str, ...]:
        """The columns of the data that these options name."""
        factors = (factor for text in self.instruments for factor in parse_instrument(text))
        return tuple(dict.fromkeys(factor.name for factor in factors))


@dataclass(frozen=True)
class InferenceOptions(OptionGroup):
    """What to report with a fit. Each of `wald` is one test, of restrictions between commas."""

    level: float | None = _level(None, "Show confidence intervals of this level, such as 0.95.")
    wald: tuple[str, ...] = _list("RULES", 'Test jointly: "a = 1, b = c".', _formulas)
    delta: tuple[str, ...] = _list("EXPR", 'A function with its error: "a / b".', _formulas)


@dataclass(frozen=True)
class Repeats(OptionGroup):
    """How often one estimate is repeated."""

    reps: int | None = whole_option(
        None,
        "R",
        "Replications of the bootstrap.",
        least=2,
        most=MOST_REPS,
        unset=f"{BOOTSTRAP_REPS}; bbl: 20",
    )
    starts: int = _fit_starts(MOST_REPS)


@dataclass(frozen=True)
class Placement(OptionGroup):
    """Where repeated work runs and is kept. None of it changes a result."""

    workers: int | None = whole_option(
        None,
        "N",
        "Spread repeated work over N local processes.",
        most=max(16, 4 * (os.cpu_count() or 1)),
    )
    scheduler: str | None = option(
        None, "ADDRESS", "Spread repeated work over this Dask cluster.", check=_address
    )
    checkpoint: FilePath | None = option(
        None, "DIR", "Keep finished work in this folder, and resume from it.", check=_folder
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.workers is not None and self.scheduler is not None:
            raise OptionError("`--workers` starts a cluster and `--scheduler` joins one: give one")


@dataclass(frozen=True)
class PanelSize(OptionGroup):
    """The panel that a comparison simulates when it has no data."""

    agents: int | None = _agents(None)
    periods: int | None = _periods()
    markets: int | None = _markets()


_SWEPT = "A const or a param, and its values: beta=0:0.9:10, or beta=0.9,0.99."


@dataclass(frozen=True)
class ProfileOptions(OptionGroup):
    vary: Sweep | None = _vary(_SWEPT)
    level: float = _level(LEVEL)


@dataclass(frozen=True)
class MonteCarloOptions(OptionGroup):
    reps: int = whole_option(REPS, "R", "Panels to simulate.", most=MOST_REPS)
    agents: int = _agents()
    periods: int | None = _periods()
    markets: int | None = _markets()
    start: Places = _places(
        "start",
        "The params' values at a start. Give several for more.",
        "RC=4,theta11=1",
        '{"RC": 4}',
    )
    starts: int = _fit_starts(1000)
    vary: Sweep | None = _vary(_SWEPT)
    bootstrap_reps: int | None = whole_option(
        None,
        "N",
        "Replications in each panel, for `--se bootstrap`.",
        least=2,
        most=MOST_REPS,
        unset=str(BOOTSTRAP_REPS),
    )
    level: float = _level(LEVEL)
    off_grid: str | None = _paths()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.listed and self.starts > 1:
            raise OptionError("`--start` lists the starts and `--starts` draws them: give one")

    @property
    def listed(self) -> list[Mapping[str, Any]]:
        return [self.start] if isinstance(self.start, Mapping) else list(self.start)


@dataclass(frozen=True)
class CounterfactualOptions(OptionGroup):
    scenario: Names | None = option(
        None, "NAME", "Run only this scenario, and the baseline.", read=lambda texts: texts or None
    )
    vary: Sweep | None = _vary("Sweep a const or a param, as from:to:points: RC=2:12:21.")
    set: Mapping[str, Any] | None = option(
        None,
        "NAME=VALUE",
        "Values to apply after the estimates, and to take as known.",
        check=partial(_dictionary, '{"beta": 0.9}'),
        example='{"beta": 0.9}',
    )
    level: float | None = _level(None, unset=str(LEVEL))
    draws: int | None = whole_option(
        None, "N", "Take intervals from N draws.", least=20, most=100_000, unset="the delta method"
    )
    intervals: bool = _switch("Compute the intervals that follow from the estimates.", True)
    simulate: bool = _switch("Simulate even the statistics that could be exact.")
    agents: int | None = whole_option(
        None,
        "N",
        "Agents or markets to simulate.",
        least=BATCHES,
        most=10_000_000,
        unset="up to 20,000",
    )
    seed: int = _seed()
    accuracy: int = _accuracy()
    equilibrium: int | None = _equilibrium()
    starts: int | None = _search_starts()
    start: str | None = _origin()
    off_grid: str | None = _choice(
        None,
        "HOW",
        "States between a grid's points: {}.",
        OFF_GRID,
        unset="as in the fit or the data",
    )


@dataclass(frozen=True)
class ElasticityOptions(OptionGroup):
    attribute: str = option("price", "NAME", "The attribute that rises.")
    product: str | None = option(
        None,
        "P",
        "The product whose attribute rises alone.",
        check=lambda value, _: str(value),
        accepts=str | int | None,
    )
    base_period: int | None = whole_option(
        None, "N", "The period of the rise, from 1.", unset="the middle one"
    )
    accuracy: int = _accuracy()
    seed: int = _seed()


@dataclass(frozen=True)
class EquilibriumSelection:
    """Which of a game's equilibria is wanted: by default the one that the solver reaches."""

    starts: int | None = None
    equilibrium: int | None = None

    @property
    def tries(self) -> int:
        return self.starts or (STARTS if self.equilibrium else 0)

    def check(self, obstacle: str | None, listed: bool = False) -> EquilibriumSelection:
        """`obstacle` says why none can be chosen. `listed` says that all found are shown."""
        for name, value in vars(self).items():
            if value is not None and obstacle:
                raise OptionError(f"`{flag(name)}` {obstacle}")
        if self.starts and not (listed or self.equilibrium):
            raise OptionError("`--starts` has no effect here without `--equilibrium`: add it")
        return self


def market_count(markets: int | None, agents: int, has_markets: bool) -> int:
    """Return how many markets a simulated panel's agents are split in."""
    if markets is None:
        return max(1, int(agents) // _MARKET_SIZE)
    if not has_markets:
        raise OptionError("`--markets` has no effect, since the model has no `market state`")
    whole_number(markets, "markets", most=agents)
    return int(markets)


def given_options(group: OptionGroup) -> list[str]:
    """Name the options that are not at their defaults."""
    pairs = zip(vars(group).items(), vars(type(group)()).values(), strict=True)
    return [name for (name, x), default in pairs if type(x) is not type(default) or x != default]


def require_known(given: Iterable[str], known: Collection[str]) -> None:
    """Refuse a keyword that is no option, and name the one that was probably meant."""
    for name in given:
        if name == "set" and name not in known:
            raise OptionError("there is no option `set`; call `model.set(…)` first")
        if name not in known:
            every = sorted(known)
            hint = did_you_mean(name, every, f"the options are {listing(every, 40)}")
            raise OptionError(f"there is no option `{name}`; {hint}")


def sort_options(given: Mapping[str, Any], *groups: type[OptionGroup]) -> list[Any]:
    """Build each group from keywords, and refuse any keyword that none of them takes."""
    taken = {group: [each.name for each in fields(group)] for group in groups}
    require_known(given, {name for own in taken.values() for name in own})
    return [group(**{n: given[n] for n in own if n in given}) for group, own in taken.items()]
