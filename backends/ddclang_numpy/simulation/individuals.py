"""A panel of agents who are drawn one by one, each with traits and a start of its own.

The model is solved only for the traits that are drawn, a part of the agents at a time.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.engines import SimulatedColumns
from ddclang.ir.program import Program
from ddclang.ir.variables import Variable
from ddclang.problem.agents import Agents, continuous_form, traits_of
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.simulation.clipping import gain_warnings
from ddclang_numpy.simulation.distortion import distortion_warnings
from ddclang_numpy.simulation.distributions import long_run, periods_lived, unstarted
from ddclang_numpy.simulation.from_masses import drawn_states
from ddclang_numpy.simulation.panels import PanelRows
from ddclang_numpy.simulation.parts import parts
from ddclang_numpy.simulation.paths import Moment, SharedNumbers, bisect, inside, lives
from ddclang_numpy.simulation.points import require_solved
from ddclang_numpy.simulation.starts import Uniforms, any_value, stated_values

# The streams of random numbers.
_STARTS = 0
_LIVES = 1
_MARKETS = 2


def simulate_agents(
    program: Program,
    accuracy: int,
    agents: Agents,
    periods: int,
    seed: int,
    *,
    latent: bool,
    exact: bool,
    settled: bool,
) -> tuple[SimulatedColumns, list[Diagnostic]]:
    """Follow the agents for `periods`, between the grids' points too if `exact`.

    Those who are `settled` start from the long run of their own traits.
    """
    loose = [
        state.name
        for state in program.states
        if state.name in agents.values and state.domain.is_grid
        if (state.domain.locate(agents.values[state.name]) < 0).any()
        if exact or state.role == "trait"
    ]
    lived = continuous_form(program, loose) if exact else program
    generator = np.random.default_rng([seed, _STARTS])
    values = first_values(lived, accuracy, agents, generator, settled)
    markets = 0 if agents.market is None else int(agents.market.max()) + 1
    rows = PanelRows(lived, latent, loose)
    doubts: dict[tuple[str, ...], Diagnostic] = {}
    for number, part in enumerate(parts(lived, accuracy, values, len(agents))):
        for first in np.unique(agents.period[part.agents]).tolist():
            now = agents.period[part.agents] == first
            group = part.agents[now]
            states = {name: column[now] for name, column in part.states(values).items()}
            start, between = located(part.solved, first, states, len(group))
            market = None if agents.market is None else agents.market[group]
            for moment in lives(
                part.solved,
                len(group),
                first + periods - 1,
                [seed, _LIVES, number, first],
                start,
                market,
                first,
                between,
                SharedNumbers([seed, _MARKETS, first], markets),
            ):
                who = group[moment.agents]
                traits = {trait.symbol: values[trait.name][who] for trait in traits_of(lived)}
                rows.add(Moment(moment.t, who, moment.scope.bind(traits)))
        for doubt in (*gain_warnings(part.solved), *distortion_warnings(part.problem)):
            doubts.setdefault((doubt.code, *doubt.names), doubt)
    return rows.columns(agents.market, agents.ids), list(doubts.values())


def located(
    solved: Solved, t: int, values: Mapping[str, Floats], count: int
) -> tuple[Ints, dict[Variable, Floats]]:
    """Return the nearest flat states, and the values of the continuous ones."""
    program = solved.problem.program
    flat = np.zeros(count, dtype=np.intp)
    for state in program.states:
        flat = flat * state.domain.size + state.domain.nearest(values[state.name])
    require_solved(solved, t, flat)
    return flat, {state: values[state.name] for state in program.continuous}


def first_values(
    program: Program, accuracy: int, agents: Agents, generator: np.random.Generator, settled: bool
) -> dict[str, Floats]:
    """Return each agent's traits and first states."""

    def uniform(variable: Variable) -> Floats:
        numbers = inside(generator.random(len(agents)))
        return numbers[agents.market] if variable.market and agents.market is not None else numbers

    if agents.posterior is not None:
        below = np.cumsum(agents.posterior.T, axis=0)
        ranks = generator.random(len(agents)) * below[-1]
        agents = agents.of_types(bisect(below, np.arange(len(agents)), ranks))
    values = stated_values(program, agents.values, uniform)
    draws = _LongRunDraws(program, accuracy, len(agents), uniform)
    missing = [state for state in unstarted(program) if state.name not in values]
    for hidden in (False, True):
        if wanted := [state for state in missing if state.hidden == hidden]:
            given = draws.with_traits(values, same_type=hidden)
            values |= draws.of(wanted, given, _unstarted_mass)
    values = stated_values(program, values, uniform)
    if settled:
        traits = {trait.name: values[trait.name] for trait in traits_of(program)}
        moving = [state for state in program.states if state.role == "state"]
        values |= draws.of(moving, traits, _settled_mass)
    return values


def _unstarted_mass(solved: Solved) -> Floats:
    return np.asarray(long_run(solved, unstarted(solved.problem.program)))


def _settled_mass(solved: Solved) -> Floats:
    return periods_lived(solved)[0].reshape(solved.problem.program.shape)


class _LongRunDraws:
    """Draws states from a long-run distribution on the grid, given each agent's traits."""

    def __init__(self, program: Program, accuracy: int, count: int, uniform: Uniforms) -> None:
        self.program = program
        self.accuracy = accuracy
        self.count = count
        self.uniform = uniform

    def with_traits(self, values: Mapping[str, Floats], same_type: bool) -> dict[str, Floats]:
        """Return the `values` with all the traits, and the hidden ones drawn anew if need be.

        An observed state with no `initial` must tell nothing of an agent's hidden traits, as the
        likelihood assumes. So it comes from the long run of another agent who looks the same.
        """
        traits = traits_of(self.program)
        redrawn = {t.name for t in traits if t.hidden and not t.market and not same_type}
        kept = {name: column for name, column in values.items() if name not in redrawn}
        found = stated_values(self.program, kept, self.uniform)
        for trait in traits:  # one that waits for these states
            if trait.name not in found and not trait.domain.finite:
                message = f"the start of `{trait.name}` rests on a state that has no `initial`"
                raise trait.span.error(message, "give that state an `initial` line")
            if trait.name not in found:
                found[trait.name] = any_value(trait, self.uniform(trait))
        started = {move.state.name for move in self.program.initials}
        moving = {state.name for state in self.program.states if state.role == "state"}
        return {name: column for name, column in found.items() if name not in started & moving}

    def of(
        self,
        wanted: Sequence[Variable],
        given: Mapping[str, Floats],
        mass_of: Callable[[Solved], Floats],
    ) -> dict[str, Floats]:
        """Draw the `wanted` states one after another, the market's first, given the others."""
        wanted = sorted(wanted, key=lambda state: not state.market)
        ranks = {state: self.uniform(state) for state in wanted}
        places = {state: self.uniform(state) for state in wanted if state.domain.continuous}
        found = {state.name: np.zeros(self.count) for state in wanted}
        for part in parts(self.program, self.accuracy, given, self.count):
            own = {state.name: state for state in part.problem.program.states}
            numbers = [{own[s.name]: x[part.agents] for s, x in u.items()} for u in (ranks, places)]
            for name, x in drawn_states(part.solved, mass_of, part.states(given), *numbers).items():
                found[name][part.agents] = x
        return found
