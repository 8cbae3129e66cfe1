"""All that a single agent's CCP estimator fits before it turns to the choices."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ddclang.errors import OptionError
from ddclang.estimation.task import Task
from ddclang.problem.problem import Problem
from ddclang_numpy.estimators.ccp.data import CcpData
from ddclang_numpy.estimators.ccp.first_stage import FirstStage, first_stage, logit_stage
from ddclang_numpy.estimators.ccp.selected import apart, selected
from ddclang_numpy.estimators.ccp.selection import Equation, Regression, regressed_entries


def first_stages(task: Task) -> tuple[CcpData, FirstStage]:
    """Fit the moves, the choice probabilities, and then any outcomes that the choice selects."""
    structure = task.problem.structure
    if not (outcomes := selected(structure)):
        if task.options.selection:
            raise OptionError("`selection` has no effect, since no `observe` uses a Gumbel shock")
        return (setting := CcpData(task)), first_stage(setting)
    problem = Problem(apart(task.problem.program, outcomes), task.options.accuracy)
    setting = CcpData(replace(task, problem=problem))
    equations = [Equation(setting, structure, outcome) for outcome in outcomes]
    entries = regressed_entries(setting, equations)
    setting.late = np.setdiff1d(setting.late, entries)
    first = first_stage(setting)
    # An error in the probabilities biases a regression on them at once, and values only by its
    # square. A kernel's is too large for that: in trials it halved the selection term.
    smooth = logit_stage(setting) if task.options.smoother == "kernel" else first
    setting.regression = Regression(setting, equations, entries, smooth)
    setting.first = setting.regression.fit(setting.first)
    return setting, first
