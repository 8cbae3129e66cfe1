"""Where the agents of `simulate` and `counterfactual` begin: `--start`."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddclang.agents.observed import observed_agents
from ddclang.agents.stand_ins import GAUSS_NODES, gauss_stand_ins, stand_ins
from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic
from ddclang.engines import engine
from ddclang.errors import ModelError, OptionError, listing
from ddclang.estimation.likelihood.cells import count_cells
from ddclang.estimation.likelihood.stops import revived
from ddclang.estimation.maximum_likelihood import HasTypes
from ddclang.estimation.needs import smooth_choices, smooth_in
from ddclang.flags import flag, spelled
from ddclang.ir.check.functions import AT_A_LEVEL
from ddclang.ir.nodes import Expr, Summary, symbols
from ddclang.ir.program import Program
from ddclang.ir.reach import must_be_followed, needs_every_state
from ddclang.ir.reductions.continuous import grouped_at_points, off_grid
from ddclang.ir.search import is_smooth
from ddclang.ir.structure.structure import Structure
from ddclang.ir.variables import Variable
from ddclang.kinds import Measurer, ModelKind
from ddclang.options import FROM_DATA, DataOptions, FitOptions, given_options
from ddclang.problem.agents import (
    Agents,
    Origin,
    can_be_listed,
    continuous_form,
    joint_types,
    needs_agents,
    traits_of,
)
from ddclang.registry import method_for
from ddclang.results.measures import Measures, Sampling, Start

_LONG_WORK = 5_000_000  # states to solve in all, which take some minutes
_PERIODS_AS_ONE = 10  # of a horizon, that take as long as one fixed point


def starting_data(
    model: ModelKind, start: str | None, data: Any, reading: DataOptions
) -> Panel | None:
    """Refuse a start that does not suit the model or the options. Read its data, if it has any."""
    program = model.program
    if start not in (None, "initial"):
        model.require_single_agent(f"--start {start}")
        if must_be_followed(program):
            raise ModelError([needs_every_state(program, f"`--start {start}`")])
    if start == "long-run" and (program.horizon or program.stop):
        reason = "there is a `horizon`" if program.horizon else "agents can stop"
        raise OptionError(
            f"there is no long run to start from, since {reason}: use `--start initial`"
        )
    if reading.cluster is not None:
        raise OptionError("`--cluster` is for the standard errors of a fit: leave it out")
    if data is None:
        if start in FROM_DATA:
            raise OptionError(f"`--start {start}` takes the agents from data: add `--data FILE`")
        for name in given_options(reading):
            raise OptionError(f"`{flag(name)}` says how to read data: add `--data FILE`")
    return model.read(data, reading) if start in FROM_DATA else None


def data_agents(
    model: ModelKind, panel: Panel, which: str, accuracy: int
) -> tuple[Agents, list[Diagnostic]]:
    """Return the agents as their `first` or `last` rows show them, with their types' posterior."""
    program = model.program
    shown = [v for v in (*program.covariates, *program.states) if not v.hidden]
    agents, numbers, doubts = observed_agents(program, panel, shown, which)
    for state in program.hidden:
        if state.role == "state" and (which == "last" or (agents.period > 1).any()):
            raise state.span.error(
                f"the data do not show where the hidden `{state.name}` is after the first period",
                "use `--start initial`, or `--start first` with data that begin at `t` = 1",
            )
    doubts = [*map(Diagnostic.of, panel.warnings), *doubts]
    held = FitOptions(fix=tuple(model.parameters), accuracy=accuracy)
    if which == "last" and program.stop:
        task, _ = model.task(panel, held)
        doubts += revived(task.problem, task.panel)
    if not any(variable.role == "trait" for variable in program.hidden):
        return agents, doubts
    if refusal := method_for(model, "nfxp").refusal(model):
        message = f"hidden traits are drawn from the likelihood, and {refusal.message}"
        raise refusal.span.error(message, "use `--start initial`")
    task, _ = model.task(panel, held)
    likelihood = engine().agent_engine().choice_likelihood(task.sample)
    assert isinstance(likelihood, HasTypes)
    posterior = likelihood.posterior(model.space.start)[numbers]
    if (impossible := ~(posterior.sum(axis=1) > 0)).any():
        raise OptionError(
            "at these values the model rules out the history of some agents, and so says nothing "
            f"of their types ({panel.place(np.isin(panel.agent, numbers[impossible]))}). Use "
            "estimates from these data, or leave those agents out with `--where`"
        )
    types = joint_types(task.problem.program)
    return replace(agents, posterior=posterior, types=types), doubts


def continuous_states(model: ModelKind, how: str | None, panel: Panel | None) -> list[str]:
    """Name the states that a counterfactual takes as continuous. `how` is `--off-grid`."""
    if how == "nearest" or not (model.is_exact(how) or model.lists_agents):
        return []
    names = {*model.overrides.continuous, *(panel.exact if panel is not None else ())}
    if how == "exact":
        names |= {state.name for state in continuous_form(model.program).continuous}
    grids = [s for s in model.program.states if s.role == "state" and s.domain.is_grid]
    return [state.name for state in grids if state.name in names]


def measurer_of_agents(
    model: ModelKind,
    start: str | None,
    panel: Panel | None,
    accuracy: int,
    loose: Sequence[str],
    runs: int,
) -> Measurer | None:
    """Return what measures listed agents, unless the states' distribution holds them all.

    The states named `loose` are continuous. It will be called about `runs` times.
    """
    listed = loose or (model.lists_agents and needs_agents(model.program))
    if start in (None, "initial") and not listed:
        return None
    return _OfAgents(start or "initial", panel, accuracy, loose, runs)


@dataclass
class _OfAgents:
    """Under `initial` each case has its own agents. Otherwise all have the baseline's."""

    start: str
    panel: Panel | None
    accuracy: int
    loose: Sequence[str]
    runs: int  # still to be warned of

    def __call__(
        self,
        model: ModelKind,
        names: Collection[str],
        sampling: Sampling,
        start: Start | None,
        *,
        swept: bool,
        scenario: bool,
    ) -> Measures:
        program = grouped_at_points(off_grid(model.program, dict.fromkeys(self.loose, 0.0)))
        if not (swept or scenario):
            self._baseline, self._method, self._doubts = self._origin(model, program)
            _warn_of_long_work(program, self._baseline.agents, self.runs)
            self.runs = 0
        own = self._baseline
        if self.start == "initial" and (swept or scenario):
            own = self._origin(model, program)[0]
        measure = engine().agent_engine().measure_agents
        found = measure(program, self.accuracy, names, sampling, own, self._baseline)
        return replace(found, warnings=[*self._doubts, *found.warnings], population=self._method)

    def _origin(self, model: ModelKind, program: Program) -> tuple[Origin, str, list[Diagnostic]]:
        """Return the agents, how they were found in words, and any warnings."""
        coefficients = [each.variable for each in program.coefficients]
        if self.panel is not None:
            agents, doubts = data_agents(model, self.panel, self.start, self.accuracy)
            method = f"the data's {agents.weights.sum():,.0f}, from their {self.start} rows"
            if agents.types:
                method += f", with {listing(agents.types)} weighed by each one's posterior"
            return Origin(program, agents), method, [*doubts, *_coarse(program, coefficients)]
        settled = self.start == "long-run"
        method = "those of `initial`" + ", in the baseline's long run" * settled
        agents = Agents.of({}, 1)
        drawn = _drawn_traits(program)
        if _suit_gauss(program, drawn):
            agents = gauss_stand_ins(program, drawn, self.accuracy)
            method += f", with Gauss quadrature for {listing(t.name for t in drawn)}"
        elif drawn:
            agents = stand_ins(program, drawn, self.accuracy)
            count = len(agents)
            method += f", with {count:,} quasi-random points for {listing(t.name for t in drawn)}"
        elif coefficients:
            method += f", with Gauss quadrature for {listing(c.name for c in coefficients)}"
        return Origin(program, agents, settled), method, []


def _warn_of_long_work(program: Program, agents: Agents, runs: int) -> None:
    """Warn as Python does, and so before the work, if it will take minutes or more."""
    agents = agents.of_each_type()
    traits = [agents.values[t.name] for t in traits_of(program) if t.name in agents.values]
    kinds = len(count_cells(traits, np.ones(len(agents), dtype=bool), None))
    states = program.states_of_one_agent
    periods = program.horizon / _PERIODS_AS_ONE if program.horizon else 1
    if kinds > 1 and kinds * states * periods * runs > _LONG_WORK:
        message = (
            f"this solves {states:,} states for each of {kinds:,} kinds of agent, {runs:,} times "
            "over, which may take many minutes. `--no-intervals`, fewer scenarios, or a coarser "
            "grid with `--off-grid exact` is quicker"
        )
        warnings.warn(spelled(Diagnostic("long-work", message)), stacklevel=2)


def _drawn_traits(program: Program) -> list[Variable]:
    """Return the traits that quasi-random points stand for. The others are summed over."""
    coefficients = [each.variable for each in program.coefficients]
    if can_be_listed(program):
        stepped = bool(program.discrete_actions and smooth_choices(Structure(program)))
        return coefficients if stepped or _rough_statistics(program, coefficients) else []
    lines = {move.state.symbol: move.needs for move in program.initials}
    traits = traits_of(program)
    moving = {state.symbol for state in program.states if state.role == "state"}
    drawn: set[Expr] = set()
    for trait in (*program.observed_traits, *coefficients):
        needs = frozenset([trait.symbol])
        for symbol in reversed(lines):
            needs |= lines[symbol] if symbol in needs else frozenset()
        if needs.isdisjoint(moving):
            drawn |= needs
        elif not trait.domain.finite:
            message = f"the start of `{trait.name}` rests on a state, so its law cannot be listed"
            raise trait.span.error(message, "use `--start first --data FILE`")
    return [trait for trait in traits if trait.symbol in drawn]


def _suit_gauss(program: Program, traits: Sequence[Variable]) -> bool:
    """Say whether the traits are few and continuous, and nothing jumps with them."""
    laws = {move.state for move in program.initials if move.draw and move.draw.law}
    laws |= {each.variable for each in program.coefficients}
    return (
        0 < len(traits) <= len(GAUSS_NODES)
        and laws.issuperset(traits)
        and smooth_in(Structure(program), [trait.symbol for trait in traits])
        and not _rough_statistics(program, traits)
    )


def _rough_statistics(program: Program, coefficients: Sequence[Variable]) -> list[str]:
    """Name the statistics that jump with a coefficient, which quadrature does not serve."""
    draws = [coefficient.symbol for coefficient in coefficients]
    rough = []
    for statistic in program.statistics:
        summaries = statistic.expr.atoms(Summary)
        ranked = [node for node in summaries if node.kind in (*AT_A_LEVEL, "median")]
        counted = [*statistic.exprs[1:], *ranked]
        terms = [arg for node in summaries for arg in node.args[1:] if not arg.has(Summary)]
        if any(symbols(expr) & set(draws) for expr in counted) or not all(
            is_smooth(term, *draws) for term in terms
        ):
            rough.append(statistic.name)
    return rough


def _coarse(program: Program, coefficients: Sequence[Variable]) -> list[Diagnostic]:
    if not (rough := _rough_statistics(program, coefficients)):
        return []
    message = (
        f"a posterior is known only at the nodes of its random coefficient, so {listing(rough)}, "
        "which jumps with it, is coarse. Raise `--accuracy`, and see how far it moves"
    )
    return [Diagnostic("coarse-posterior", message, rough)]
