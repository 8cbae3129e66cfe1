"""What a single agent's CCP estimators share: all that they fit first, and what they report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.errors import OptionError
from ddclang.estimation.task import Estimate, Task
from ddclang.numerics.maximize import Optimum
from ddclang.problem.problem import Problem
from ddclang.typing import Floats
from ddclang_numpy.estimators.ccp.data import CcpData
from ddclang_numpy.estimators.ccp.first_stage import FirstStage, first_stage, logit_stage
from ddclang_numpy.estimators.ccp.goodness import goodness_of_fit
from ddclang_numpy.estimators.ccp.hotz_miller import AgentValuation
from ddclang_numpy.estimators.ccp.inference import bare_estimate
from ddclang_numpy.estimators.ccp.selected import apart, selected
from ddclang_numpy.estimators.ccp.selection import (
    OutcomeEquation,
    SelectionRegression,
    regressed_entries,
)

_NEAR_FUTURE = 50  # periods
_MOST_UNSEEN = 0.1  # of that future, discounted


def first_stages(task: Task, fitted_to: bool = False) -> tuple[CcpData, FirstStage]:
    """Fit the moves, the choice probabilities, and then any outcomes that the choice selects."""
    structure = task.problem.structure
    outcomes = selected(structure)
    if not outcomes:
        if task.options.selection:
            raise OptionError("`--selection` has no effect, since no `observe` uses a Gumbel shock")
        data = CcpData(task)
        return data, first_stage(data, fitted_to)
    problem = Problem(apart(task.problem.program, outcomes), task.options.accuracy)
    data = CcpData(replace(task, problem=problem))
    equations = [OutcomeEquation(data, structure, outcome) for outcome in outcomes]
    entries = regressed_entries(data, equations)
    data.second_step = np.setdiff1d(data.second_step, entries)
    first = first_stage(data, fitted_to)
    # An error in the probabilities biases a regression on them at once, and values only by its
    # square. A kernel's is too large for that: in trials it halved the selection term.
    smooth = logit_stage(data) if task.options.smoother == "kernel" else first
    regression = SelectionRegression(data, equations, entries, smooth)
    data.regression = regression
    data.first_step = regression.fit(data.first_step)
    return data, first


def agent_estimate(
    valuation: AgentValuation,
    first: FirstStage,
    optimum: Optimum,
    default_se: str,
    notes: Sequence[str] = (),
    details: Mapping[str, Any] | None = None,
    always_tested: bool = False,
) -> Estimate:
    """Return an estimate with no covariance yet, and with a test of its fit if one is wanted."""
    data = valuation.data
    details = dict(details or {})
    notes = list(notes)
    warnings = [*first.warnings, *(data.regression.warnings if data.regression else ())]
    if always_tested or data.task.options.goodness_of_fit:
        exact = valuation if type(valuation) is AgentValuation else AgentValuation(data, first.logs)
        details["goodness_of_fit"], note = goodness_of_fit(exact, optimum.theta)
        notes.append(note)
    lost = float(data.counts[~valuation.used].sum())
    if lost:
        message = (
            f"{lost:,.0f} choices serve only the first stage, since the data lack the next period"
        )
        warnings.append(Diagnostic("no-next-period", message))
    count = float(data.counts[valuation.used].sum())
    return bare_estimate(data, first, optimum, default_se, details, notes, warnings, count)


def coverage_warnings(valuation: AgentValuation, theta: Floats) -> list[Diagnostic]:
    """Warn if agents often move on to states in which the data show no choice at all."""
    data = valuation.data
    visits = data.over_traits(data.counts).sum(axis=1)
    visited = np.broadcast_to(visits > 0, (len(visits), *data.problem.program.shape))
    visited = visited.reshape(len(visits), -1)
    if data.problem.program.horizon or visited.all():
        return []
    period = next(valuation.periods(theta))
    mass = period.pushed(data.counts[0])
    unseen = 0.0
    total = 0.0
    for _ in range(_NEAR_FUTURE):
        unseen += mass[~visited[0]].sum()
        total += mass.sum()
        mass = period.pushed(mass * valuation.held[0])
    if not unseen > _MOST_UNSEEN * total:
        return []
    message = (
        f"agents would spend {unseen / total:.0%} of their discounted near future in states that "
        "the data never show, so the estimates lean on the first stage's guess there. `npl` and "
        "`nfxp` do not"
    )
    return [Diagnostic("unseen-states", message)]


def solved_notes(data: CcpData) -> list[str]:
    solved = int((~data.seen[data.observed_period[0] :]).sum())
    return [f"The model is solved in the {solved} periods that have no data."] if solved else []
