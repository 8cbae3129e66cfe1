"""The exact likelihood of a model with hidden states, by a forward filter (Rabiner 1989).

Let h be all that a period leaves unknown, and y what its row shows: the choice, any outcomes, and
the moves of the seen states. The belief b_t(h) is the probability of h given the rows before t.
It starts at `prior` in `simulation/prior.py`. With g_t(h) = P(y_t | h), and Q_t the moves of h,

    L_t         = Σ_h b_t(h) g_t(h)                            (history,)
    b_{t+1}(h') ∝ Σ_h b_t(h) g_t(h) Q_t(h' | h, y_t)           (history, unknown state)

and log L = Σ_t log L_t. Q_t includes the probability of going on, so beliefs are conditional on not
stopping. They are scaled to sum to one at each step, so nothing underflows on a long panel.
`FilterLikelihood._walk` runs the recursion over all histories at once. One step of it is
`BayesUpdate.__call__` in `update`, which also says what happens to a part that is not fitted.

A continuous state that a row shows is taken at that value: P(choice | h) comes from one Bellman
step there, and its move counts by its density given h. Where a row lacks it, it is part of h.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.errors import ModelError
from ddclang.estimation.likelihood.choices import PeriodRows
from ddclang.estimation.likelihood.contributions import Contributions
from ddclang.estimation.likelihood.histories import Batch, Histories
from ddclang.estimation.likelihood.sample import Sample
from ddclang.estimation.likelihood.terms import find_patterns
from ddclang.ir.nodes import Expr
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.dp.choice import Choice
from ddclang_numpy.dp.cutoffs import with_cutoffs
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.estimators.hidden.frame import Sight
from ddclang_numpy.estimators.hidden.parts import shocked_moves
from ddclang_numpy.estimators.hidden.update import BayesUpdate, StepModel
from ddclang_numpy.estimators.nfxp.likelihood import SolvedLikelihood
from ddclang_numpy.simulation.distributions import possible_starts
from ddclang_numpy.simulation.prior import prior


class FilterLikelihood(SolvedLikelihood):
    layout = Histories

    def __init__(self, sample: Sample, solver: str = "newton") -> None:
        super().__init__(sample, solver)
        self.second_order = False
        self.visited = [np.zeros_like(mask) for mask in self.visited]  # see `first_beliefs`
        self._arrange(np.ones(len(sample.panel), dtype=bool))
        if (barred := self._impossible()).any():
            span = self.problem.program.hidden[0].span
            sample.report(barred, "rows (given those before)", f"line {span.line}")
            seen = np.cumsum(barred)
            first = np.searchsorted(sample.panel.agent, sample.panel.agent)
            later = seen > (seen - barred)[first]
            sample.leave_out(later, f"so were those agents' {(later & ~barred).sum():,} later rows")
            self._arrange(~later)

    def _arrange(self, rows: Bools) -> None:
        self.histories = histories = self.layout(self.sample, rows)
        whole = self.sample.evidence
        self.models = {p: StepModel(Sight(histories, p), whole) for p in histories.examples}

    def _impossible(self) -> Bools:
        """Mark the rows that are ruled out at every trial value at which the model exists."""
        barred = np.ones(len(self.histories.cells), dtype=bool)
        for trial, theta in enumerate(self.sample.trials()):
            try:
                barred &= ~np.isfinite(self._logs(theta, None, 0))
            except ModelError:
                if not trial:
                    raise
            if not barred.any():
                break
        return self.histories.rows_at(barred)

    def _walk(
        self, theta: Floats, free: Ints | None, order: int
    ) -> Iterator[tuple[Batch, BayesUpdate, Numbers, Numbers, Numbers]]:
        """Yield each batch, its update, its beliefs before and after, and its log-likelihoods."""
        bindings = self.problem.space.bindings(theta, free, order)
        solved = Solved(self.problem, theta, self.solve(theta))
        updates = {}
        for t, at_points in self.choices(theta, free, order):
            models = [model for pattern, model in self.models.items() if pattern.t == t]
            if models:
                on_grid = with_cutoffs(at_points)
            if t == 1:
                first = on_grid
            for model in models:
                choice = on_grid
                if rows := model.sight.rows:
                    choice = self._at_rows(rows, t, at_points, theta, bindings if order else None)
                    choice = with_cutoffs(choice)
                updates[model.sight.pattern] = model.at(bindings, choice)
        earlier: list[Numbers] = []  # b_t, for each batch of the level before
        for level in self.histories.levels:  # t = 1, 2, …
            updated = []
            for batch in level:
                if earlier:
                    beliefs = taken(earlier, batch.parent)
                else:
                    model = self.models[batch.pattern]
                    start = self.start(solved, model.sight, bindings, first)
                    beliefs = self.first_beliefs(solved, model, start)[batch.kind]
                update = updates[batch.pattern]
                log_likelihood, next_beliefs = update(beliefs, batch.kind)  # log L_t and b_{t+1}
                updated.append(next_beliefs)
                yield batch, update, beliefs, next_beliefs, log_likelihood
            earlier = updated

    def _at_rows(
        self,
        rows: PeriodRows,
        t: int,
        at_points: Choice,
        theta: Floats,
        jets_of: dict[Expr, Any] | None,
    ) -> Choice:
        """Return period t's choice at the values that some steps show, for each unknown state."""
        choice = self._again(rows.period, rows.states, t, at_points, theta, jets_of)
        if jets_of is None:
            rows.check(choice.stage, self.sample.panel)
        return choice

    def start(
        self,
        solved: Solved,
        sight: Sight,
        bindings: Mapping[Expr, Any],
        choice: Choice,
    ) -> Numbers:
        rows = sight.rows.period if sight.rows else None
        return prior(solved, sight.unknown, bindings, choice, rows)

    def first_beliefs(self, solved: Solved, model: StepModel, start: Numbers) -> Numbers:
        """Return the prior by distinct step, once it is sure that agents meet no fault from it."""
        possible_starts(solved)
        frame = model.frame
        wanted = np.zeros(self.problem.size, dtype=bool)
        if rows := model.sight.rows:
            index, weight = rows.states.stencil
            possible = value_of(start).reshape(-1, rows.states.count).T > 0  # (row, unknown state)
            used = possible[:, None] & (weight != 0)[:, :, None]
            wanted[rows.states.grid_states[index][used]] = True
        else:
            wanted[frame.state] = value_of(start)[frame.state] > 0
        solved.require_from(wanted)
        beliefs = jets.broadcast_to(start[frame.state[0]], (frame.size, *model.sight.shape))
        return jets.reshape(beliefs, (frame.size, -1))[frame.cell]

    def _logs(self, theta: Floats, free: Ints | None, order: int) -> Numbers:
        return jets.concatenate([logs for *_, logs in self._walk(theta, free, min(order, 1))])

    def __call__(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Contributions:
        return Contributions([(self.histories.cells, self._logs(theta, free, order))])

    def choices_alone(self, theta: Floats) -> float:
        """Return the log-likelihood of each choice given the rows before it, summed."""
        logs = [
            update.choice.log_mean(beliefs, batch.kind) if update.choice else 0.0 * batch.kind
            for batch, update, beliefs, *_ in self._walk(theta, None, 0)
        ]
        return float(self.histories.cells.counts @ np.concatenate(logs))

    def posterior(self, theta: Floats) -> Floats:
        """Return each agent's chance of each joint value of the hidden traits."""
        found = []
        for batch, update, _, beliefs, _ in self._walk(theta, None, 0):
            sight = self.models[batch.pattern].sight
            states = sight.unknown_next if update.kernel else sight.unknown
            table = beliefs.reshape(-1, *(state.domain.size for state in states))
            rest = [k for k, s in enumerate(states, 1) if not (s.hidden and s.role == "trait")]
            found.append(table.sum(axis=tuple(rest)).reshape(len(table), -1))
        probabilities = np.full((self.sample.panel.agents, found[0].shape[1]), np.nan)
        last = np.append(np.diff(self.histories.agent) != 0, True)
        probabilities[self.histories.agent[last]] = np.concatenate(found)[self.histories.node[last]]
        return probabilities

    def warnings(self, theta: Floats) -> list[Diagnostic]:
        sample = self.sample
        parts = [p for p in sample.evidence.entangled if not (p.variable and p.variable.hidden)]
        notes = (
            find_patterns(parts, self.problem, sample.evidence, sample.columns, {})[1]
            if parts
            else []
        )
        for move in shocked_moves(sample.evidence):
            message = (
                f"a continuous shock decides the moves of `{move.state.name}`, so with something "
                "hidden each counts by the probability of its nearest point. That biases the "
                "rule's parameters unless the grid is fine: add a `noise` to "
                f"line {move.span.line}"
            )
            notes.append(Diagnostic("moves-rounded", message, [move.state.name]))
        return [*notes, *super().warnings(theta)]


def taken(batches: list[Numbers], places: Ints) -> Numbers:
    """Return rows by their places among all the batches, of which only some have their width."""
    if len(batches) == 1:
        return batches[0][places]
    ends = np.cumsum([batch.shape[0] for batch in batches])
    which = np.searchsorted(ends, places, side="right")
    parts = [batches[k][places[which == k] - ends[k]] for k in np.unique(which)]
    return jets.concatenate(parts)[np.argsort(np.argsort(which, kind="stable"))]
