"""A game whose markets have traits with no domain, for some values of those traits."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from ddclang.agents.examples import with_examples
from ddclang.data.panel import Panel
from ddclang.errors import OptionError, listing
from ddclang.ir.game import cell_count, market_traits_alone, why_apart
from ddclang.ir.program import Program
from ddclang.ir.variables import Domain
from ddclang.problem.agents import Agents
from ddclang.results.listed_solution import number_at

T = TypeVar("T")

_MOST_EXAMPLES = 16
_CELLS = 2000  # of all the examples


def at_places(program: Program, places: Sequence[Mapping[str, Any]]) -> Program:
    """Return the game in which each such trait's domain is the values that `--at` gives it."""
    names = [trait.name for trait in program.covariates]
    if lacking := [name for name in names if any(name not in at for at in places or [{}])]:
        example = ",".join(f"{name}=1" for name in lacking)
        raise OptionError(
            f"the equilibrium differs with {listing(lacking)}, whose values cannot be listed: "
            f"give {'each' if len(lacking) > 1 else 'it'} a value, as in `--at {example}`"
        )
    traits = []
    for trait in program.covariates:
        values = sorted({number_at(trait.name, trait.domain, at[trait.name]) for at in places})
        domain = Domain("set", values[0], values[-1], len(values), tuple(values))
        traits.append(replace(trait, domain=domain))
    initials = tuple(move for move in program.initials if move.state not in program.covariates)
    return replace(program, states=(*traits, *program.states), covariates=(), initials=initials)


def with_example_markets(program: Program, panel: Panel | None, work: Callable[[Agents], T]) -> T:
    """Do `work` on a few markets, whose traits come as in `with_examples`."""
    count = min(_CELLS // cell_count(program, counted=not why_apart(program)), _MOST_EXAMPLES)
    count = max(count, len(program.covariates) + 2)
    return with_examples(market_traits_alone(program), panel, count, work)


def market_findings(program: Program) -> Iterator[str]:
    if program.covariates:
        yield (
            f"each combination of {listing(trait.name for trait in program.covariates)} is a game "
            "of its own, and the states are those of one. The rules were tried on a few"
        )
