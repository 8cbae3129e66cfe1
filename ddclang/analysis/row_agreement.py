"""A fit's picture where each row has a state of its own: with covariates, or off the grid."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ddclang.analysis.agreement import (
    MOST_ACTIONS,
    MOST_POINTS,
    MOST_STATES,
    NO_STATES,
    SMALL,
    series,
)
from ddclang.data.panel import Panel
from ddclang.engines import engine
from ddclang.errors import OptionError
from ddclang.estimation.as_observed import trait_values
from ddclang.ir.program import Program
from ddclang.ir.reductions.continuous import off_grid
from ddclang.ir.variables import Variable
from ddclang.kinds import ModelKind
from ddclang.problem.agents import Agents
from ddclang.results.plots.agreement import Curve
from ddclang.typing import Floats

_BANDS = 15  # of a variable with many values, each with about as many rows
_MOST_AGENTS = 2000  # past which the picture is of an even sample of them


@dataclass(frozen=True, eq=False)
class RowAgreement:
    """Calling it solves the model at the estimates, for the rows' own traits and states."""

    model: ModelKind
    theta: Floats
    tables: dict[str, Floats]
    accuracy: int
    panel: Panel
    posterior: Floats | None  # by (agent, joint value of the hidden traits)
    types: Mapping[str, Floats]  # each hidden trait's part in those values

    @np.errstate(all="ignore")
    def __call__(self, patient: bool) -> list[Curve]:
        written = self.model.program
        kinds = 1 if self.posterior is None else self.posterior.shape[1]
        problems = self.panel.agents if written.observed_traits else 1
        states = problems * kinds * written.states_of_one_agent * (written.horizon or 1)
        if not patient and states > SMALL:
            return []
        if any(each.role == "state" or self.posterior is None for each in written.hidden):
            raise OptionError(NO_STATES)
        program = self.model.at(self.theta).with_tables(self.tables).program
        moving = [
            s.name for s in program.states if s.role == "state" and s.name in self.panel.exact
        ]
        program = off_grid(program, dict.fromkeys(moving, 0.0))
        rows = self._rows(program)
        policy = engine().agent_engine().policies_of(program, self.accuracy, rows)
        curves: list[Curve] = []
        for action in program.actions[:MOST_ACTIONS]:
            chosen = rows.values.get(action.name, np.full(len(rows), np.nan))
            if not (seen := np.flatnonzero(~np.isnan(chosen))).size:
                continue
            choice = action.domain.nearest(chosen[seen]) if action.domain.finite else chosen[seen]
            for each in series(action, choice, policy[action.name][seen]):
                curves += _along_variables(program, action, rows.take(seen), *each)
        return curves

    def _rows(self, program: Program) -> Agents:
        """Return each row that shows its state, once for each type, with its actions."""
        panel = self.panel
        states = [v for v in (*program.covariates, *program.states) if not v.hidden]
        actions = [a for a in program.actions if a.name in (*panel.codes, *panel.numbers)]
        columns = {variable.name: trait_values(variable, panel) for variable in (*states, *actions)}
        weights = np.ones(len(panel)) if panel.weights is None else panel.weights
        sampled = panel.agent.astype(np.intp) % -(-panel.agents // _MOST_AGENTS) == 0
        shown = [~np.isnan(columns[state.name]) for state in states]
        kept = np.flatnonzero(np.logical_and.reduce([sampled, weights > 0, *shown]))
        period = panel.period.astype(np.intp) if program.horizon else np.ones(len(panel), np.intp)
        rows = Agents(columns, weights, period).take(kept)
        if self.posterior is not None:
            rows = replace(rows, posterior=self.posterior[panel.agent[kept]], types=self.types)
        return rows.of_each_type()


def _along_variables(
    program: Program, action: Variable, rows: Agents, name: str, observed: Floats, predicted: Floats
) -> Iterator[Curve]:
    """Yield the observed and predicted means along the period, the states and then the traits."""
    columns = {**rows.values, "t": rows.period.astype(float)} if program.clock else rows.values
    moving = [state for state in program.states if state.role == "state"]
    axes = [*filter(None, [program.clock]), *moving, *program.observed_traits]
    for variable in axes[:MOST_STATES]:
        values = columns[variable.name]
        labels = variable.domain.labels
        key = variable.domain.nearest(values) if labels else values
        if not labels and len(np.unique(values)) > MOST_POINTS:
            key = np.searchsorted(np.quantile(values, np.arange(1, _BANDS) / _BANDS), values)
        bands, band = np.unique(key, return_inverse=True)
        weight = np.bincount(band, rows.weights)
        points, *means = (
            (np.bincount(band, rows.weights * x) / weight).tolist()
            for x in (values, observed, predicted)
        )
        points = [labels[k] for k in bands] if labels else np.round(points, 10).tolist()
        yield Curve(variable.name, points, weight.tolist(), action.name, name, *means)
    if not axes:
        means = [[float(np.average(x, weights=rows.weights))] for x in (observed, predicted)]
        yield Curve("", ["all rows"], [float(rows.weights.sum())], action.name, name, *means)
