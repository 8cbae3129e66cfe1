"""`ddc check`: a model's size and structure, its methods, its likely mistakes, and whether it is
identified at its own values, all before any data exist.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ddclang.diagnostics import Diagnostic, with_codes
from ddclang.errors import OptionError
from ddclang.estimation.identification import identify
from ddclang.estimation.task import free_entries
from ddclang.ir.check.mistakes import likely_mistakes, merged
from ddclang.kinds import ModelKind
from ddclang.options import PERIODS, DataOptions, FitOptions, names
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


def overview(model: ModelKind, identification: bool, fix: str | Sequence[str]) -> Overview:
    options = FitOptions(fix=names(fix, "fix"))
    if options.fix and not identification:
        raise OptionError("`--fix` has no effect without `--identification`: add it")
    problem, found = survey(model)
    doubts = unidentified(model, options) if identification else []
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
        [*(mistake.brief for mistake in merged(found.mistakes)), *found.warnings, *doubts],
        not doubts if identification else None,
        found.solver,
        found.memory,
    )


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
