"""Standard errors that allow for all that was estimated beforehand.

Each estimator sets some sums over the rows to zero. A row moves those sums by its own term, and
through the choice probabilities, the `empirical` frequencies and the first step's parameters.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.errors import listing
from ddclang.estimation.covariance import (
    EstimatingEquations,
    ScoreBlock,
    sandwich,
)
from ddclang.estimation.identification import Identification
from ddclang.estimation.likelihood.cells import Cells, count_cells
from ddclang.estimation.likelihood.columns import Columns
from ddclang.estimation.likelihood.contributions import row_outer
from ddclang.estimation.likelihood.frequencies import smoother
from ddclang.estimation.maximum_likelihood import Likelihood
from ddclang.estimation.task import Estimate
from ddclang.ir.program import Empirical
from ddclang.numerics.maximize import Objective, Optimum
from ddclang.problem.problem import Problem
from ddclang.typing import Bools, Floats
from ddclang_numpy.estimators.ccp.data import CcpData
from ddclang_numpy.estimators.ccp.first_stage import FirstStage
from ddclang_numpy.estimators.ccp.goodness import goodness_of_fit
from ddclang_numpy.estimators.ccp.support import Reliance, with_thin_cells
from ddclang_numpy.estimators.ccp.valuation import Trace, Valuation, Valued

Scores = list[tuple[Cells, Floats]]  # each array is by (cell, condition)
_STILL = 1e-4  # of the variance that the information implies


@dataclass(frozen=True, eq=False)
class Conditions:
    """The second step's conditions, one for each free entry. The first step's are ignored."""

    scores: Scores
    information: Floats  # for telling which entries the data decide
    bread: Floats  # minus the conditions' derivatives in the free entries
    noise: Floats | float = 0.0  # the covariance that simulation adds
    reliance: Reliance | None = None  # if the first stage's error moves them to first order


def first_stage_scores(
    valuation: Valuation,
    first: FirstStage | None,
    theta: Floats,
    pulls: Floats,
    direct: Floats | None = None,
) -> Scores:
    """Return how each row moves some conditions, through the probabilities and frequencies.

    `pulls` holds each condition's slopes in the index, by (alternative, site), and `direct` any
    slopes in the log probabilities besides those that pass through the index.
    """
    setting = valuation.setting
    program = valuation.setting.problem.program
    tables = [table for table in program.empiricals if table.use != "initial"]
    if first is None and not tables:
        return []
    periods = list(valuation.periods(theta))[::-1]
    cells = setting.sample.choices.cells
    kept = []
    moved = np.zeros((len(cells), len(pulls)))
    for k, pull in enumerate(pulls):
        trace = valuation.trace(theta, periods, pull)
        kept += [trace] * bool(tables)
        if direct is not None:
            trace.logs[setting.site_period, :, setting.site_state] += direct[k].T
        if first is not None:
            moved[:, k] = setting.at_cells(first.influence(trace.logs))
    counted = (_frequency_scores(setting, theta, periods, kept, table) for table in tables)
    return [(cells, moved), *counted]


def _frequency_scores(
    setting: CcpData, theta: Floats, periods: list[Valued], traces: list[Trace], table: Empirical
) -> tuple[Cells, Floats]:
    """One more row moves its case's frequencies 1/n of the way to certainty of what it shows.

    With a kernel it moves the neighbouring cases' too.
    """
    panel = setting.task.panel
    columns = Columns(setting.problem.program, setting.task.panel)
    reached = (panel.moves if table.use == "next" else panel.codes)[table.target.name]
    given = [columns[variable.symbol].data for variable in table.given]
    rows = columns.complete(variable.symbol for variable in table.given) & (reached >= 0)
    cells = count_cells([*given, reached], rows, panel.weights)
    case = np.zeros(len(cells), dtype=np.intp)
    cases = 1
    for variable, codes in zip(table.given, given, strict=True):
        case = case * variable.domain.size + codes[cells.example]
        cases *= variable.domain.size
    shape = [variable.domain.size for variable in table.given]
    counts = np.bincount(case, cells.counts, cases).reshape(*shape, 1).astype(float)
    pool = smoother(table, counts)
    pooled = np.maximum(pool(counts), 1e-300)
    scores = np.zeros((len(cells), len(traces)))
    for point in np.unique(shown := reached[cells.example]):
        change = np.zeros((cases, len(traces)))
        for here, payoff, future in _if_certain(setting, theta, periods, table, point):
            places = _cases(here, table).ravel()
            for k, trace in enumerate(traces):
                gain = trace.payoff[here.t] * payoff + trace.future[here.t] * future
                change[:, k] += np.bincount(places, gain.ravel(), cases)
        change = np.where(pooled > 1e-300, change.reshape(*shape, -1) / pooled, 0.0)
        scores[shown == point] = pool(change).reshape(cases, -1)[case[shown == point]]
    return cells, scores


def _if_certain(
    setting: CcpData, theta: Floats, periods: list[Valued], table: Empirical, point: int
) -> Iterator[tuple[Valued, Floats, Floats]]:
    """Yield the changes in payoff and in discounted expected value, if `point` always came."""
    problem = setting.problem
    certain = np.zeros_like(problem.program.tables[table.key])
    certain[..., point] = 1
    program = replace(problem.program, tables={**problem.program.tables, table.key: certain})
    other = Problem(program, problem.effort.accuracy, problem.structure)
    for here, (_, stage) in zip(periods[::-1], setting.stages(theta, other=other), strict=True):
        ahead = here.ahead.expect(stage) - here.ahead.expect(here.stage)
        changes = stage.raw_payoff - here.stage.raw_payoff, stage.discount * ahead
        payoff, future = (stage.flat(change)[0] for change in changes)
        payoff = np.where(here.open & np.isfinite(payoff), payoff, 0.0)
        yield here, payoff, np.where(here.open, future, 0.0)


def _cases(here: Valued, table: Empirical) -> Any:
    """Return the row of the table that each (alternative, state) uses."""
    case: Any = 0
    for variable in table.given:
        place = variable.domain.nearest(here.stage.scope(variable.symbol))
        case = case * variable.domain.size + place
    return np.broadcast_to(here.stage.flat(np.asarray(case))[0], here.open.shape)


@dataclass(frozen=True)
class _Both:
    """The first step's objective plus the second's, for probing a direction."""

    first: Objective
    second: Objective

    def value(self, theta: Floats) -> float:
        return self.first.value(theta) + self.second.value(theta)

    def slopes(self, theta: Floats, free: Any, second: bool) -> Any:
        return self.second.slopes(theta, free, second)


def with_errors(
    setting: CcpData, estimate: Estimate, objective: Objective, conditions: Conditions
) -> Estimate:
    """Stack both steps' conditions, as in Murphy and Topel (1985), and add the covariance."""
    task = setting.task
    sample = setting.sample
    theta = estimate.optimum.theta
    panel = sample.panel
    free = task.free
    size = len(task.free)
    kind = estimate.se
    first = Likelihood(sample, None, separate=True)
    of_moves = first.contributions(theta, free, 1).scores
    information = row_outer(of_moves, panel, size)
    jacobian = information if kind == "opg" else -first.hessian(theta, free)
    second_step = np.isin(free, setting.late)
    before: Objective = first
    if regression := setting.regression:  # its entries count as part of the first step
        own, regressed, informed = regression.conditions(theta)
        of_moves = [*of_moves, *own]
        jacobian = jacobian + regressed
        information = information + informed
        before = _Both(first, regression)
    blocks = [
        ScoreBlock(~second_step, jacobian, information, of_moves),
        ScoreBlock(second_step, conditions.bread, conditions.information, conditions.scores),
    ]
    equations = EstimatingEquations(blocks, float(estimate.observations))
    if not equations.finite:
        message = "the derivatives are not finite at the estimate, so there are no standard errors"
        warning = Diagnostic("derivatives-not-finite", message)
        return replace(estimate, warnings=(*estimate.warnings, warning))
    by_row = equations.variance_by_row(panel)
    variance = equations.variance_by_agent(panel) if kind == "cluster" else by_row
    if kind == "opg" and not regression:  # by the model, moves and choices have uncorrelated scores
        variance = equations.within_steps(variance)
    variance = variance + np.outer(second_step, second_step) * conditions.noise
    space = task.problem.space
    probe = _Both(before, objective)
    clusters = panel.agents if kind == "cluster" else None
    inference = sandwich(equations, variance, space, free, estimate.optimum, probe, clusters)
    if conditions.reliance:
        influence = inference.influence * second_step
        widened, doubts = with_thin_cells(
            setting, conditions.reliance, influence, inference.covariance
        )
        warnings = (*inference.warnings, *map(Diagnostic.of, doubts))
        inference = replace(inference, covariance=widened, warnings=warnings)
    dictated = _dictated(inference.identification, equations.jacobian, by_row) & second_step
    if dictated.any():
        names = [space.names[k] for k in free[dictated]]
        message = (
            f"{listing(names, 30)} {'are' if len(names) > 1 else 'is'} not identified with this "
            "first stage: its form decides the value whatever the data, so there is no standard "
            "error, and other estimates may be biased. Raise `--degree`, lower `--bandwidth`, or "
            "use `npl`"
        )
        inference = inference.withheld(Diagnostic("not-identified", message, names), dictated)
    return inference.added_to(estimate)


def _dictated(found: Identification, bread: Floats, meat: Floats) -> Bools:
    """Mark the entries that lie along a direction in which no row moves the estimate.

    In directions of unit information, an estimate's variance should be about 1 or more.
    """
    influence = np.linalg.pinv(found.informed.T @ bread @ found.informed) @ found.informed.T
    variances, turn = np.linalg.eigh(influence @ meat @ influence.T)
    shares = (found.informed @ turn) ** 2
    still = shares @ (variances < _STILL) > 0.1 * shares.sum(axis=1)
    return np.asarray(still & ~found.undecided)


def bare_estimate(
    valuation: Valuation,
    first: FirstStage,
    optimum: Optimum,
    se: str,
    notes: Sequence[str] = (),
    details: Mapping[str, Any] | None = None,
    tested: bool = False,
) -> Estimate:
    """Return an estimate with no covariance yet. `se` is the method's default kind.

    With `tested` it has a test of the goodness of fit, even if the options ask for none.
    """
    setting = valuation.setting
    used = valuation.used
    count = float(setting.counts[used].sum())
    lost = float(setting.counts[~used].sum())
    regression = setting.regression
    details = dict(details or {})
    notes = [*([regression.note] if regression else ()), *notes]
    notes = [f"Choice probabilities are first estimated by {first.text}.", *notes]
    warnings = [*setting.sample.warnings, *first.warnings]
    if regression:
        details["selection"] = regression.way
        warnings += regression.warnings
    if tested or setting.task.options.goodness_of_fit:
        exact = valuation if type(valuation) is Valuation else Valuation(setting, first.logs)
        details["goodness_of_fit"], note = goodness_of_fit(exact, optimum.theta)
        notes.append(note)
    if lost:
        warnings.append(
            f"{lost:,.0f} choices serve only the first stage, since the data lack the next period"
        )
    return Estimate(
        optimum,
        observations=int(count) if count.is_integer() else count,
        se=setting.task.options.se or se,
        warnings=tuple(warnings),
        details={"pseudo": True, "first_stage": first.details, **details, "notes": notes},
    )


def coverage_warnings(valuation: Valuation, theta: Floats) -> tuple[str, ...]:
    """Warn if agents often move on to states in which the data show no choice at all."""
    setting = valuation.setting
    visited = np.asarray(setting.counts.any(axis=1))
    if setting.problem.program.horizon or visited.all():
        return ()
    here = next(valuation.periods(theta))
    mass = here.pushed(setting.counts[0])
    unseen = 0.0
    total = 0.0
    for _ in range(50):
        unseen = unseen + mass[~visited[0]].sum()
        total = total + mass.sum()
        mass = here.pushed(mass * valuation.chances[0])
    if not unseen > 0.1 * total:
        return ()
    return (
        f"agents would spend {unseen / total:.0%} of their discounted near future in states that "
        "the data never show, so the estimates lean on the first stage's guess there. `npl` and "
        "`nfxp` do not",
    )


def solved_note(setting: CcpData) -> list[str]:
    solved = int((~setting.seen[setting.site_period[0] :]).sum())
    return [f"The model is solved in the {solved} periods that have no data."] * bool(solved)
