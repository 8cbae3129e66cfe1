"""The rows in which a choice, an outcome and a move all rest on the same continuous shocks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ddclang.estimation.likelihood.columns import Columns
from ddclang.estimation.likelihood.conditional import conditional
from ddclang.estimation.likelihood.evidence import Evidence, Shown
from ddclang.estimation.likelihood.terms import log_expectation
from ddclang.ir.nodes import Expr, number
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.problem.calculus import JetScope
from ddclang.problem.integrate import Integral
from ddclang.problem.problem import Period, Problem, Stage
from ddclang.problem.state_sets import ObservedStates
from ddclang.typing import Bools


class Joint:
    """The distinct cells, by period, of the rows that show `parts` and chose `alternative`."""

    def __init__(
        self,
        problem: Problem,
        evidence: Evidence,
        columns: Columns,
        parts: Sequence[Shown],
        alternative: int,
        rows: Bools,
    ) -> None:
        program = problem.program
        panel = columns.panel
        self.parts = parts
        self.alternative = alternative
        pairs = zip(program.discrete_actions, problem.alternatives, strict=True)
        chosen = {a.symbol: number(a.domain.values[places[alternative]]) for a, places in pairs}
        self.form = conditional(evidence, parts, chosen)
        self.problem = Problem(
            self.form.structure.program, problem.node_budget.accuracy, self.form.structure
        )
        self.needs = frozenset().union(*map(evidence.needs, parts))
        place = [v.symbol for v in (*filter(None, [program.clock]), *program.states)]
        self.cells, self._values = columns.cells({*place, *self.needs} - chosen.keys(), rows)
        example = self.cells.example
        period = panel.period[example] if program.clock else np.ones(len(example))
        self.periods: dict[int, Period] = {}
        self.states: dict[int, ObservedStates] = {}
        for t in map(int, np.unique(period)):
            own = period == t
            known = {state: self._values[state.symbol][own] for state in program.states}
            self.states[t] = ObservedStates(program.states, known, int(own.sum()))
            given = {s: values[own] for s, values in self._values.items() if s not in place}
            self.periods[t] = Period(self.problem, t, self.states[t], given=given)

    @property
    def what(self) -> str:
        return " and ".join(part.what for part in self.parts)

    def ruled_out(self, bindings: Mapping[Expr, Any]) -> Bools:
        """Mark the cells whose outcomes have no density, whatever the choice."""
        scope = JetScope({**self.problem.tables, **self._values, **bindings})
        logs = scope(self.form.pinned) if scope.knows(self.form.pinned) else 0.0
        return np.broadcast_to(~np.greater(logs, -np.inf), len(self.cells))

    def log_likelihood(self, stage: Stage, log_weights: Numbers) -> Numbers:
        """Return each cell's log-likelihood, given each node's and alternative's log weight."""
        form = self.form
        period = stage.period
        watched = [form.probability, form.log_density]
        at = Integral(form.draws, watched, period.scope, period.rank, self.problem.node_budget).at(
            *stage.layers
        )
        shown = stage.flat(
            log_expectation(at, form.probability, form.log_density) + stage.scope(form.pinned)
        )
        logs = (
            log_weights[(slice(None),) * (period.extra + 1) + (self.alternative,)]
            + shown[(slice(None),) * (period.extra + 1) + (0,)]
        )
        logs = jets.where(value_of(logs) > -np.inf, logs, -np.inf)
        return jets.logsumexp(jets.reshape(logs, (-1, period.shape[0])), 0)[0][0]
