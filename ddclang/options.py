"""The options of an estimate. Each is a keyword in Python and, with dashes, a command's option."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from ddclang.errors import OptionError, did_you_mean, listing
from ddclang.text.instruments import parse_instrument
from ddclang.text.lists import split_commas

AGENTS, PERIODS = 200, 120  # of a simulated panel, unless others are asked for
_MARKET_SIZE = 1000  # likewise, its agents in each market
SOLVERS = ("newton", "policy", "value", "hybrid")
GAME_SOLVERS = ("pakes-mcguire", "newton", "value")
STARTS = 20  # of a search for equilibria, unless another number is given
STANDARD_ERRORS = ("opg", "hessian", "robust", "cluster", "bootstrap", "none")
FIRST_STAGES = ("logit", "frequency", "kernel")
SELECTIONS = ("heckman", "ahn-powell", "none")
WEIGHTINGS = ("optimal", "diagonal")
# Only some methods use these. Each says which in `Method.options`.
OWN_OPTIONS = (
    *("solver", "steps", "first_stage", "degree", "bandwidth", "draws", "instruments"),
    *("selection", "goodness_of_fit"),
    *("moments", "weighting", "sample_agents", "sample_periods"),
)


@dataclass(frozen=True)
class FitOptions:
    fix: tuple[str, ...] = ()
    two_step: bool = False
    se: str | None = None  # each method has its own default
    skip_impossible: bool = False
    max_iterations: int | None = None
    solver: str = "newton"
    accuracy: int = 1
    seed: int = 0
    steps: int | None = None  # None is to convergence
    first_stage: str | None = None  # a logit, unless a `bandwidth` is given
    degree: int | None = None  # of the first stage's logit
    bandwidth: float | None = None  # of its kernel, as a multiple of Silverman's
    selection: str | None = None  # Heckman's correction, for an outcome that needs one
    goodness_of_fit: bool = False
    draws: int | None = None
    instruments: tuple[str, ...] = ()
    moments: tuple[str, ...] = ()  # by default every statistic that the data give
    weighting: str | None = None  # optimal for a panel, and diagonal for a table
    sample_agents: int | None = None  # the sample behind a table of statistics
    sample_periods: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "fix", names(self.fix, "fix"))
        if self.se is not None:
            one_of(self.se, STANDARD_ERRORS, "se")
        one_of(self.solver, SOLVERS, "solver")
        whole_number(self.accuracy, "accuracy", most=64)
        whole_number(self.seed, "seed", least=0)
        if self.max_iterations is not None:
            whole_number(self.max_iterations, "max_iterations")
        if self.steps is not None:
            whole_number(self.steps, "steps", most=1000)
        if self.draws is not None:
            whole_number(self.draws, "draws", least=10, most=1_000_000)
        object.__setattr__(self, "instruments", names(self.instruments, "instruments"))
        for instrument in self.instruments:
            parse_instrument(instrument)
        self._check_first_stage()
        object.__setattr__(self, "moments", names(self.moments, "moments"))
        if self.weighting is not None:
            one_of(self.weighting, WEIGHTINGS, "weighting")
        for name, most in (("sample_agents", 10**12), ("sample_periods", 100_000)):
            if getattr(self, name) is not None:
                whole_number(getattr(self, name), name, most=most)

    def _check_first_stage(self) -> None:
        if self.first_stage is not None:
            one_of(self.first_stage, FIRST_STAGES, "first_stage")
        if self.selection is not None:
            one_of(self.selection, SELECTIONS, "selection")
        if self.degree is not None:
            whole_number(self.degree, "degree", least=0, most=30)
        if self.bandwidth is not None and not (
            isinstance(self.bandwidth, Real) and 0 < self.bandwidth < math.inf
        ):
            raise OptionError(f"`bandwidth` must be a number above 0, not {self.bandwidth!r}")
        for option, owner in (("degree", "logit"), ("bandwidth", "kernel")):
            if getattr(self, option) is not None and self.smoother != owner:
                raise OptionError(
                    f"`{option}` belongs to the `{owner}` first stage, not to `{self.smoother}`: "
                    "leave it out, or change `first_stage`"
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
            if value is not None:
                whole_number(value, name, most=10_000)
                if obstacle:
                    raise OptionError(f"`{name}` {obstacle}")
        if self.starts and not (listed or self.equilibrium):
            raise OptionError("`starts` has no effect here without `equilibrium`: add it")
        return self


def market_count(markets: int | None, agents: int, has_markets: bool) -> int:
    """Return how many markets a simulated panel's agents are split in."""
    if markets is None:
        return max(1, int(agents) // _MARKET_SIZE)
    if not has_markets:
        raise OptionError("`markets` has no effect, since the model has no `market state`")
    whole_number(markets, "markets", most=agents)
    return int(markets)


def names(given: Any, option: str) -> tuple[str, ...]:
    """Return a list of names, from one or from text with commas outside any brackets."""
    items = [given] if isinstance(given, str) else given or ()
    listed = isinstance(items, Collection) and not isinstance(items, Mapping)
    if not listed or not all(isinstance(item, str) for item in items):
        raise OptionError(f"`{option}` takes a list of names, not {given!r}")
    return tuple(part for item in items for part in split_commas(item))


def one_of(value: Any, choices: Collection[str], option: str) -> None:
    if not isinstance(value, str) or value not in choices:
        raise OptionError(f"`{option}` cannot be `{value}`: use one of {listing(choices, 30)}")


def whole_number(value: Any, option: str, least: int = 1, most: int | None = None) -> None:
    if not isinstance(value, Integral) or int(value) < least or (most and int(value) > most):
        bounds = f"from {least} to {most:,}" if most else f"of {least} or more"
        raise OptionError(f"`{option}` must be a whole number {bounds}, not {value!r}")


def sort_options(given: Mapping[str, Any], *kinds: Any) -> list[Any]:
    """Build one dataclass of each kind from keywords, and refuse any that none of them takes."""
    taken = [{field.name for field in fields(kind)} for kind in kinds]
    for name in given:
        if not any(name in known for known in taken):
            every = sorted(set().union(*taken))
            hint = did_you_mean(name, every, f"the options are {listing(every, 40)}")
            raise OptionError(f"there is no option `{name}`; {hint}")
    pairs = zip(kinds, taken, strict=True)
    return [kind(**{k: v for k, v in given.items() if k in known}) for kind, known in pairs]
