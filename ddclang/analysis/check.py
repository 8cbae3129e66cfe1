"""`ddc check`: a model's size and structure, its methods, its likely mistakes, and whether it is
identified at its own values, all before any data exist. With data, `grids` checks its grids.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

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
    OptionGroup,
    sort_options,
)
from ddclang.problem.problem import Problem
from ddclang.registry import every_method, method_for, refusals
from ddclang.results.overview import Overview, Survey

_ROWS = (25_000, 1_000_000)  # of the simulated panels on which identification is tried, in turn


def survey(model: ModelKind) -> tuple[Problem, Survey]:
    """Compute the payoffs and moves once, and raise the first fault in them."""
    problem, found = model.survey()
    mistakes = [*likely_mistakes(model.program), *found.mistakes]
    mistakes.sort(key=lambda mistake: mistake.span.start)
    return problem, replace(found, mistakes=mistakes)


def overview(model: ModelKind, data: Any, method: str | None, **keywords: Any) -> Overview:
    asked, options, reading = sort_options(keywords, CheckOptions, FitOptions, DataOptions)
    _require_effect(asked, data, MethodChoice(method), options, reading)
    written = model
    if data is not None and not (asked.grids and method_for(model, method).tables):
        model = model.with_data(data, reading)
    problem, found = survey(model)
    doubts = unidentified(model, FitOptions(fix=asked.fix)) if asked.identification else []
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
    for name in () if asked.grids else [*_given(method), *_given(replace(options, fix=()))]:
        raise OptionError(f"`{flag(name)}` has no effect without `--grids`: add it")
    for name in _given(reading) if data is None else ():
        raise OptionError(f"`{flag(name)}` says how to read data: add `--data FILE`")


def _given(group: OptionGroup) -> list[str]:
    """Name the options that are not at their defaults."""
    pairs = zip(vars(group).items(), vars(type(group)()).values(), strict=True)
    return [name for (name, x), default in pairs if type(x) is not type(default) or x != default]


def unidentified(model: ModelKind, options: FitOptions) -> list[Diagnostic]:
    """Return a warning for each group of parameters that no panel could tell apart.

    The parameters are locally identified if the information E[s s'] has full rank, where s is a
    row's score. The expectation is taken over a simulated panel. Its rank never exceeds the true
    one, and falls short only if the panel misses an event that tells parameters apart. So full
    rank settles the matter, and anything less is tried again on far more rows.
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
    for rows in _ROWS:
        agents = max(1, min(rows, model.program.limits.max_cells) // rows_per_agent)
        panel = model.read(model.simulate(agents), DataOptions())
        information, observations = model.information(panel, options, free)
        found = identify(space, theta, free, information, observations, None)
        if not found.unidentified:
            return []
    return with_codes(found.warnings, "not-identified")
