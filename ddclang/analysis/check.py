"""`ddc check`: a model's size and structure, its methods, its likely mistakes, and whether it is
identified at its own values, all before any data exist. With data, `grids` checks its grids.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ddclang.agents.examples import with_examples
from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic, with_codes
from ddclang.errors import OptionError
from ddclang.estimation.identification import identify
from ddclang.estimation.task import free_entries
from ddclang.flags import flag
from ddclang.ir.check.mistakes import likely_mistakes, merged
from ddclang.kinds import ModelKind
from ddclang.options import (
    PERIODS,
    CheckOptions,
    DataOptions,
    FitOptions,
    MethodChoice,
    given_options,
    sort_options,
)
from ddclang.problem.agents import Agents, agents_differ
from ddclang.problem.problem import Problem
from ddclang.registry import every_method, method_for, refusals
from ddclang.results.overview import Overview, Survey
from ddclang.runtime.lazy import pd

_ROWS = (25_000, 1_000_000)  # of the simulated panels on which identification is tried, in turn
_ROWS_OF_MANY = (5000, 40_000)  # the same, where each agent takes a solve
_AGENTS_EACH = 3  # for each parameter, at the least, in the first of those


def survey(model: ModelKind, panel: Panel | None = None) -> tuple[Problem, Survey]:
    """Compute the payoffs and moves once, and raise the first fault in them."""
    problem, found = model.survey(panel)
    mistakes = [*likely_mistakes(model.program), *found.mistakes]
    mistakes.sort(key=lambda mistake: mistake.span.start)
    return problem, replace(found, mistakes=mistakes)


def overview(model: ModelKind, data: Any, method: str | None, **keywords: Any) -> Overview:
    asked, options, reading = sort_options(keywords, CheckOptions, FitOptions, DataOptions)
    _require_effect(asked, data, MethodChoice(method), options, reading)
    written = model
    panel = None
    if data is not None and not (asked.grids and method_for(model, method).tables):
        panel = model.read(data, reading)
        model = model.counted_from(panel)
    problem, found = survey(model, panel)
    doubts = unidentified(model, FitOptions(fix=asked.fix), panel) if asked.identification else []
    grids = None
    of_grids: list[Diagnostic] = []
    if asked.grids:
        from ddclang.analysis.grids import check_grids

        grids, of_grids = check_grids(written, data, method, options, reading)
    mistakes = [mistake.brief for mistake in merged(found.mistakes)]
    methods = every_method(model)
    reasons = refusals(model, methods)
    return Overview(
        model.name,
        model.title,
        model.states,
        model.program.horizon,
        problem.alternative_count,
        model.parameters,
        found.findings,
        [method.name for method in methods if method.name not in reasons],
        reasons,
        list(dict.fromkeys([*mistakes, *found.warnings, *doubts, *of_grids])),
        not doubts if asked.identification else None,
        found.solver,
        found.memory,
        grids,
    )


def _require_effect(
    asked: CheckOptions, data: Any, method: MethodChoice, options: FitOptions, reading: DataOptions
) -> None:
    """Refuse an option that the questions asked have no use for."""
    if asked.grids and data is None:
        raise OptionError("`--grids` fits the model, and so needs data: add `--data FILE`")
    if asked.fix and not (asked.identification or asked.grids):
        raise OptionError("`--fix` has no effect without `--identification` or `--grids`: add one")
    for name in (
        () if asked.grids else [*given_options(method), *given_options(replace(options, fix=()))]
    ):
        raise OptionError(f"`{flag(name)}` has no effect without `--grids`: add it")
    for name in given_options(reading) if data is None else ():
        raise OptionError(f"`{flag(name)}` says how to read data: add `--data FILE`")


def unidentified(
    model: ModelKind, options: FitOptions, data: Panel | None = None
) -> list[Diagnostic]:
    """Return a warning for each group of parameters that no panel could tell apart.

    The parameters are locally identified if the information E[s s'] has full rank, where s is a
    row's score. The expectation is taken over a simulated panel. Its rank never exceeds the true
    one, and falls short only if the panel misses an event that tells parameters apart. So full
    rank settles the matter, and anything less is tried again on far more rows.

    Where each agent has a problem of its own, the agents have the traits of those in the `data`.
    """
    refusal = method_for(model, "nfxp").refusal(model)
    if refusal:
        message = f"identification is read from the likelihood, and {refusal.message}"
        raise refusal.span.error(message, refusal.hint)
    space = model.space
    free = free_entries(space, options.fix)
    if not len(free):
        return []
    theta = space.inside(space.start, free)
    model = model.at(theta)
    rows_per_agent = (model.program.horizon or PERIODS) * model.rows_per_period
    differ = model.lists_agents and agents_differ(model.program)
    for rows in _ROWS_OF_MANY if differ else _ROWS:
        agents = max(1, min(rows, model.program.limits.max_cells) // rows_per_agent)
        if differ:
            agents = max(agents, rows // _ROWS_OF_MANY[0] * _AGENTS_EACH * len(free))
            frame = with_examples(model.program, data, agents, partial(_lives_of, model))
        else:
            frame = model.simulate(agents, listed=model.few_kinds(data, agents))
        panel = model.read(frame, DataOptions())
        information, observations = model.information(panel, options, free)
        found = identify(space, theta, free, information, observations, None)
        if not found.unidentified:
            return []
    return with_codes(found.warnings, "not-identified")


def _lives_of(model: ModelKind, agents: Agents) -> pd.DataFrame:
    if model.program.has_markets:  # each is in a market of its own
        agents = replace(agents, market=np.arange(len(agents)))
    return model.simulate(len(agents), listed=agents)
