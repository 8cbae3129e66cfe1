"""`ddc check`: a model's size and structure, its methods, and its likely mistakes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ddclang.analysis.identification import unidentified
from ddclang.errors import OptionError
from ddclang.ir.check.mistakes import likely_mistakes, merged
from ddclang.kinds import ModelKind
from ddclang.options import FitOptions, names
from ddclang.problem.problem import Problem
from ddclang.registry import every_method
from ddclang.results.overview import Overview, Survey


def survey(model: ModelKind) -> tuple[Problem, Survey]:
    """Compute the payoffs and moves once, and raise the first fault in them."""
    problem, found = model.survey()
    mistakes = sorted(
        [*likely_mistakes(model.program), *found.mistakes], key=lambda m: m.span.start
    )
    return problem, replace(found, mistakes=mistakes)


def overview(model: ModelKind, identification: bool, fix: str | Sequence[str]) -> Overview:
    options = FitOptions(fix=names(fix, "fix"))
    if options.fix and not identification:
        raise OptionError("`--fix` has no effect without `--identification`: add it")
    problem, found = survey(model)
    doubts = unidentified(model, options) if identification else []
    refusals = {method.name: method.refusal(model) for method in every_method(model)}
    return Overview(
        model.name,
        model.title,
        model.states,
        model.program.horizon,
        problem.alternative_count,
        model.parameters,
        found.findings,
        [name for name, refusal in refusals.items() if not refusal],
        {name: f"{r.message} (line {r.span.line})" for name, r in refusals.items() if r},
        [*(mistake.brief for mistake in merged(found.mistakes)), *found.warnings, *doubts],
        not doubts if identification else None,
        found.solver,
        found.memory,
    )
