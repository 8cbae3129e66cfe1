"""Whether a model is identified at its own values, asked before any data exist."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ddclang.analysis.estimate import read
from ddclang.data.panel import DataOptions, Panel
from ddclang.estimation.games import GameTask
from ddclang.estimation.identification import identify
from ddclang.estimation.likelihood.contributions import row_outer
from ddclang.estimation.likelihood.sample import Sample
from ddclang.estimation.maximum_likelihood import Likelihood
from ddclang.estimation.task import Task, free_entries
from ddclang.options import PERIODS, FitOptions
from ddclang.problem.problem import Problem
from ddclang.problem.space import ParameterSpace
from ddclang.registry import engine, method_named
from ddclang.typing import Floats, Ints

if TYPE_CHECKING:
    from ddclang.model import Model

_ROWS = (25_000, 1_000_000)


def unidentified(model: Model, options: FitOptions) -> list[str]:
    """Return a warning for each group of parameters that no panel could tell apart.

    The expectation of the scores' outer product is taken over a simulated panel. Its rank never
    exceeds the true one, and falls short only if the panel misses an event that tells parameters
    apart. So full rank settles the matter, and anything less is tried again on far more rows.
    """
    if refusal := method_named("nfxp").refusal(model._structure):
        message = f"identification is read from the likelihood, and {refusal.message}"
        raise refusal.span.error(message, refusal.hint)
    space = ParameterSpace(model._program)
    if not len(free := free_entries(space, options.fix)):
        return []
    theta = space.inside(space.start, free)
    model, periods = model.set(space.unpack(theta)), model._program.horizon or PERIODS
    program = model._program
    players = program.players.count if program.players else 1
    for rows in _ROWS:
        agents = max(1, min(rows, model._setting.limits.max_cells) // (periods * players))
        panel = read(program, model.simulate(agents), DataOptions())
        outer, count = _information(model, panel, options, free)
        found = identify(space, theta, free, outer, count, None)
        if not found.unidentified:
            return []
    return [warning for warning in found.warnings if "not identified" in warning]


def _information(
    model: Model, panel: Panel, options: FitOptions, free: Ints
) -> tuple[Floats, float]:
    """Return the outer product of the scores at the model's values, and the rows behind it."""
    program = model._program
    theta = ParameterSpace(model._program).start
    if program.products:
        return engine().demand(program).information(program, panel, free), len(panel)
    if program.players:
        task = GameTask(Problem(program), panel, options)
        sample: Sample = task.sample
        choices = engine().games().choice_likelihood(task, theta)
    else:
        sample = Task(model._problem(), panel, options).sample
        choices = engine().choice_likelihood(sample)
    scores = Likelihood(sample, choices, separate=True).contributions(theta, free, 1).scores
    return row_outer(scores, sample.panel, len(free)), float(sample.observations)
