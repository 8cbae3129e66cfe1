"""A few agents who stand for all, where a model is checked and its traits cannot be listed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from ddclang.agents.observed import observed_agents
from ddclang.data.panel import Panel
from ddclang.engines import engine
from ddclang.errors import ModelError, listing
from ddclang.ir.program import Program
from ddclang.ir.variables import Variable
from ddclang.problem.agents import Agents, agents_differ, for_traits
from ddclang.typing import Floats

T = TypeVar("T")

_MOST_EXAMPLES = 32
_STATES = 20_000  # of all the examples, over all periods
# Where nothing says what values a trait has, they are tried near each of these in turn.
_ORDINARY = (1.5, 0.5, 30.0, 100.0, 2000.0, -1.0)
_SPREAD = 0.4  # of such values, relative to their size


def with_examples(
    program: Program, panel: Panel | None, count: int, work: Callable[[Agents], T]
) -> T:
    """Do `work` on agents whose traits are the data's, or follow `initial`, or are ordinary.

    A fault at ordinary values counts only if it shows at all that are tried.
    """
    faults = []
    for known in _known_traits(program, panel, count):
        try:
            return work(_drawn(program, known, count))
        except ModelError as fault:
            faults.append(fault)
    raise faults[0]


def on_examples(program: Program, panel: Panel | None, work: Callable[[Program], T]) -> T:
    """Do `work` on the program, or on that of a few agents if each has a problem of its own."""
    if not agents_differ(program):
        return work(program)
    if program.uncounted:
        return work(_of_anyone(program))
    states = program.states_of_one_agent * (program.horizon or 1)
    count = int(np.clip(_STATES // states, 1, _MOST_EXAMPLES))
    return with_examples(
        program, panel, count, lambda agents: work(for_traits(program, agents.values))
    )


def _of_anyone(program: Program) -> Program:
    """Return the program of one agent, for when no payoff will be computed."""
    traits = program.observed_traits
    values = {t.name: t.domain.values[:1] if t.domain.finite else np.ones(1) for t in traits}
    return for_traits(program, values)


def _known_traits(program: Program, panel: Panel | None, count: int) -> Iterator[dict[str, Floats]]:
    if panel is not None and len(panel) and program.observed_traits:
        agents = observed_agents(program, panel, program.observed_traits)[0]
        yield dict(agents.take(np.linspace(0, len(agents) - 1, count).astype(np.intp)).values)
        return
    started = {move.state for move in program.initials}
    unknown = [trait.name for trait in program.covariates if trait not in started]
    generator = np.random.default_rng(0)
    spread = {name: 1 + _SPREAD * (generator.random(count) - 0.5) for name in unknown}
    for centre in _ORDINARY if unknown else _ORDINARY[:1]:
        yield {name: centre * own for name, own in spread.items()}
    for _ in _ORDINARY if len(unknown) > 1 else ():  # they may differ in kind: an age and a share
        yield {name: generator.choice(_ORDINARY[:-1]) * own for name, own in spread.items()}


def _drawn(program: Program, known: dict[str, Floats], count: int) -> Agents:
    generator = np.random.default_rng(1)
    values = (
        engine().agent_engine().stated_values(program, known, lambda _: generator.random(count))
    )
    given = [*program.observed_traits, *(each.variable for each in program.coefficients)]
    return Agents.of(
        {trait.name: values[trait.name] for trait in given if trait.name in values}, count
    )


def trait_findings(program: Program, panel: Panel | None) -> Iterator[str]:
    """Say what is known of the traits, if each agent has a problem of its own."""
    if not agents_differ(program):
        return
    if program.covariates:
        yield f"traits with no domain, used as they are: {_names(program.covariates)}"
    if program.coefficients:
        variables = [each.variable for each in program.coefficients]
        nodes = " × ".join(str(variable.domain.size) for variable in variables)
        yield f"random coefficients, integrated on {nodes} nodes: {_names(variables)}"
    if traits := program.observed_traits:
        started = {move.state for move in program.initials}
        source = "ordinary values" if set(program.covariates) - started else "`initial`"
        source = source if panel is None else "the data"
        yield (
            f"each combination of {_names(traits)} is a problem of its own, and the states are "
            f"those of one. The rules were tried on a few, from {source}"
        )


def _names(variables: Sequence[Variable]) -> str:
    return listing(variable.name for variable in variables)
