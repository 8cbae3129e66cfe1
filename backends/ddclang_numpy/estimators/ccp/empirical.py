"""How each row moves a single agent's equations, through the `empirical` frequencies.

A table holds f(y | c), the share of the rows of each case c that show y. One more row (c, y) moves
that case 1 / n(c) of the way to certainty of y. The values are linear in f, so its score is

    (S with f(· | c) certain of y  -  S) / n(c)

for each equation S. With a kernel the row moves the neighbouring cases too.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ddclang.estimation.likelihood.cells import Cells, count_cells
from ddclang.estimation.likelihood.columns import Columns
from ddclang.estimation.likelihood.frequencies import smoother
from ddclang.ir.program import Empirical
from ddclang.problem.problem import Period, Problem, Stage
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.ccp.data import CcpData
from ddclang_numpy.estimators.ccp.period import Adjoint, PeriodValues, RowValues

_TINY = 1e-300


def tables_in_use(data: CcpData) -> list[Empirical]:
    """Return the tables that the values depend on."""
    return [table for table in data.problem.program.empiricals if table.use != "initial"]


def frequency_scores(
    data: CcpData,
    theta: Floats,
    periods: list[PeriodValues],
    adjoints: list[Adjoint],
    table: Empirical,
) -> tuple[Cells, Floats]:
    """Return the rows behind a table, and their scores by (cell, equation)."""
    panel = data.task.panel
    columns = Columns(data.problem.program, panel)
    outcome = (panel.moves if table.use == "next" else panel.codes)[table.target.name]
    given = [columns[variable.symbol].data for variable in table.given]
    rows = columns.complete(variable.symbol for variable in table.given) & (outcome >= 0)
    cells = count_cells([*given, outcome], rows, panel.weights)
    shape = [variable.domain.size for variable in table.given]
    cases = math.prod(shape)
    case = np.zeros(len(cells), dtype=np.intp)
    for size, codes in zip(shape, given, strict=True):
        case = case * size + codes[cells.example]
    counts = np.bincount(case, cells.counts, cases).reshape(*shape, 1).astype(float)
    pool = smoother(table, counts)
    pooled = np.maximum(pool(counts), _TINY)  # n(c)
    shown = outcome[cells.example]
    scores = np.zeros((len(cells), len(adjoints)))
    for point in np.unique(shown):
        change = np.zeros((cases, len(adjoints)))
        for period, gains in _if_certain(data, theta, periods, adjoints, table, point):
            places = _cases(period, table).ravel()
            for k, gain in enumerate(gains):
                change[:, k] += np.bincount(places, gain.ravel(), cases)
        change = np.where(pooled > _TINY, change.reshape(*shape, -1) / pooled, 0.0)
        scores[shown == point] = pool(change).reshape(cases, -1)[case[shown == point]]
    return cells, scores


def _if_certain(
    data: CcpData,
    theta: Floats,
    periods: list[PeriodValues],
    adjoints: list[Adjoint],
    table: Empirical,
    point: int,
) -> Iterator[tuple[PeriodValues, Iterable[Floats]]]:
    """Yield what each equation would gain in a period's cells, if `point` always came."""
    problem = data.problem
    certain = np.zeros_like(problem.program.tables[table.key])
    certain[..., point] = 1
    program = replace(problem.program, tables={**problem.program.tables, table.key: certain})
    other = Problem(program, problem.node_budget.accuracy, problem.structure)
    for observed, (t, stage) in zip(periods[::-1], data.stages(theta, other=other), strict=True):
        period = observed.on_grid
        payoff, expected, future = _changes(period, stage)
        yield period, (each.payoff[t] * payoff + each.future[t] * future for each in adjoints)
        if not isinstance(observed, RowValues):
            continue
        if observed.interpolated:  # E V' is then the grid's, and stays the same at the rows below
            yield period, (observed.on_expected(each.rows[t]) * expected for each in adjoints)
        at_rows = Stage(Period(other, t + 1, observed.states, given={}), *stage.layers)
        payoff, _, future = _changes(observed, at_rows)
        yield observed, (each.rows[t] * (payoff + future) for each in adjoints)


def _changes(period: PeriodValues, stage: Stage) -> tuple[Floats, Floats, Floats]:
    """Return how the payoff, E V' and β E V' differ in another `stage`."""
    ahead = period.ahead.expect(stage) - period.ahead.expect(period.stage)
    payoff = stage.flat(stage.raw_payoff - period.stage.raw_payoff)[0]
    future = stage.flat(stage.discount * ahead)[0]
    payoff = np.where(period.allowed & np.isfinite(payoff), payoff, 0.0)
    return payoff, stage.flat(ahead)[0], np.where(period.allowed, future, 0.0)


def _cases(period: PeriodValues, table: Empirical) -> Ints:
    """Return the case that each (alternative, state) uses."""
    case: Any = 0
    for variable in table.given:
        place = variable.domain.nearest(period.stage.scope(variable.symbol))
        case = case * variable.domain.size + place
    return np.broadcast_to(period.stage.flat(np.asarray(case))[0], period.allowed.shape)
