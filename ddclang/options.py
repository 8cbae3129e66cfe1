"""The options of an estimate. Each is a keyword in Python and, with dashes, a command's option."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

from ddclang.errors import OptionError, did_you_mean, listing

AGENTS, PERIODS = 200, 120  # of a simulated panel, unless others are asked for
SOLVERS = ("newton", "policy", "value", "hybrid")
STANDARD_ERRORS = ("opg", "hessian", "robust", "cluster", "bootstrap", "none")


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

    def __post_init__(self) -> None:
        object.__setattr__(self, "fix", names(self.fix, "fix"))
        if self.se is not None:
            one_of(self.se, STANDARD_ERRORS, "se")
        one_of(self.solver, SOLVERS, "solver")
        whole_number(self.accuracy, "accuracy", most=64)
        whole_number(self.seed, "seed", least=0)
        if self.max_iterations is not None:
            whole_number(self.max_iterations, "max_iterations")

    @property
    def extra_columns(self) -> tuple[str, ...]:
        """The columns of the data that these options name."""
        return ()


def names(given: Any, option: str) -> tuple[str, ...]:
    """Return a list of names, from one or from text with commas outside any brackets."""
    items = [given] if isinstance(given, str) else given or ()
    if not isinstance(items, Collection) or not all(isinstance(item, str) for item in items):
        raise OptionError(f"`{option}` takes a list of names, not {given!r}")
    return tuple(part for item in items for part in split_commas(item))


def split_commas(text: str) -> list[str]:
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if character == "," and depth <= 0:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts if part.strip()]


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
