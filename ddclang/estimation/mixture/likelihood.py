"""The likelihood of a finite mixture, and the E step that weighs its types.

For an agent's history y and the types k, with the prior π_k given its first state,

    L(y) = Σ_k π_k Π_t P(y_t | k),        P(k | y) = π_k Π_t P(y_t | k) / L(y).

The score is the complete data's score, averaged by P(k | y). The Hessian is their Hessian, averaged
likewise, plus the variance of their score (Louis 1982).
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from ddclang.estimation.likelihood.cells import Cells, count_cells
from ddclang.estimation.likelihood.contributions import Contributions
from ddclang.estimation.likelihood.sample import Sample
from ddclang.estimation.mixture.complete import Complete, first_rows, running_total
from ddclang.estimation.mixture.prior import Prior
from ddclang.ir.nodes import Expr
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers, value_of
from ddclang.typing import Floats, Ints

_AGENTS_EACH = 10  # for each parameter; with fewer, each row has a score of its own


class TypedChoices(Protocol):
    """The likelihood of the choices in the complete data."""

    second_order: bool

    def __call__(
        self, theta: Floats, free: Ints | None = None, order: int = 0
    ) -> Contributions: ...

    def choice_logs(self, theta: Floats) -> Floats: ...

    def warnings(self, theta: Floats) -> Sequence[str]: ...


class Mixture:
    """The choices and all else that tells of the type. Agents with one history count together.

    The complete data's cells come in parts: the prior, the terms, the choices and the joint terms.
    `counts` has a matrix for each, with how often each (history, type) is in each cell.
    """

    def __init__(self, complete: Complete, choices: TypedChoices, prior: Prior) -> None:
        self.complete = complete
        self.choices = choices
        self.prior = prior
        self.second_order = choices.second_order
        self.panel = complete.seen.panel
        self.types = complete.types
        self._first = first_rows(self.panel)
        self.cells = [
            _for_each_type(prior.cells, self.types),
            *(term.cells for term in complete.separate),
            complete.plain_choices.cells,
            *(joint.cells for joint in complete.joints),
        ]
        self.histories = self._histories()
        self.counts = [self._counts(cells) for cells in self.cells]
        barred = np.logical_or.reduceat(complete.barred, self._first, axis=1).T
        self.barred = barred[self.panel.agent[self.histories.example]]
        self.score_like(complete.seen)
        self._last: tuple[bytes, Floats] | None = None
        self._check_first_rows()

    def score_like(self, whole: Sample) -> None:
        """Give a score for each agent if the `whole` sample has enough, and else for each row."""
        self._few = whole.panel.agents < _AGENTS_EACH * len(whole.free)

    def using(self, choices: TypedChoices, prior: Prior) -> Mixture:
        """Return the mixture of the same data, with other probabilities."""
        other = copy.copy(self)
        other.choices = choices
        other.prior = prior
        other._last = None
        other.second_order = choices.second_order
        return other

    def _histories(self) -> Cells:
        """Group the agents. Each one's cell is kept in its first row."""
        rows = len(self.panel)
        columns = [of_type for cells in self.cells for of_type in cells.of_row.reshape(-1, rows)]
        keys = count_cells(
            [*columns, *self.complete.barred], np.ones(rows, dtype=bool), None
        ).of_row
        text = keys.tobytes()
        known = dict[bytes, int]()
        ends = (np.append(self._first, rows) * keys.itemsize).tolist()
        found = [known.setdefault(text[a:b], len(known)) for a, b in pairwise(ends)]
        first = np.diff(self.panel.agent, prepend=-1) != 0
        return count_cells([np.array(found)[self.panel.agent]], first, self.panel.weights)

    def _counts(self, cells: Cells) -> Any:
        from scipy.sparse import csr_array

        history = np.full(self.panel.agents, -1)
        history[self.panel.agent[self.histories.example]] = np.arange(len(self.histories))
        history = history[self.panel.agent]
        of_row = cells.of_row.reshape(self.types, -1)
        kind, row = np.nonzero((of_row >= 0) & (history >= 0))
        places = history[row] * self.types + kind, of_row[kind, row]
        shape = len(self.histories) * self.types, len(cells)
        return csr_array((np.ones(len(row)), places), shape=shape)

    def _check_first_rows(self) -> None:
        """Report the first states that none of an agent's possible types could be in."""
        sample = self.complete.seen
        prior = self.prior
        lost = np.ones(len(self.histories), dtype=bool)
        cell = prior.cells.of_row[self.histories.example]
        for theta in sample.trials():
            lost &= (self.barred | (prior.logs(theta)[cell] == -np.inf)).all(axis=1)
            if prior.filtered or not lost.any():  # the model may not exist at other trials
                break
        if lost.any():
            program = sample.problem.program
            lines = " or ".join(
                f"line {m.span.line}" for m in program.initials if not m.state.hidden
            )
            sample.report(self.histories.rows(lost), "first states", lines or "`initial`")
            prior.ignore(np.isin(np.arange(len(prior.cells)), cell[lost]))

    def parts(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Contributions:
        """Return the log-likelihood of each cell of the complete data, as they are now weighed."""
        prior = self.cells[0], jets.reshape(self.prior.logs(theta, free, order), (-1,))
        bindings = self.complete.problem.space.bindings(theta, free, order)
        terms = self.complete.separate_likelihood(bindings)
        return Contributions([prior]) + terms + self.choices(theta, free, order)

    def joint(self, theta: Floats) -> Floats:
        """Return log P(history, type)."""
        if self._last is None or self._last[0] != theta.tobytes():
            self._last = theta.tobytes(), self._summed(x for _, x in self.parts(theta).parts)
        return self._last[1]

    def without_choices(self, bindings: Mapping[Expr, Any]) -> Numbers:
        """Return the part of `joint` that needs no solved model, if no agent is first seen late."""
        logs = [jets.reshape(self.prior.given(bindings, None), (-1,))]
        logs += [term.log_likelihood(bindings, check=False) for term in self.complete.separate]
        return self._summed(logs)

    def _summed(self, parts: Iterable[Numbers]) -> Numbers:
        total: Numbers = np.where(self.barred, -np.inf, 0.0)
        for counts, logs in zip(self.counts, parts, strict=False):
            summed = jets.linear(partial(_product, counts), _sound(logs))
            total = jets.reshape(summed, self.barred.shape) + total
        return total

    def weigh(self, theta: Floats) -> None:
        """Set the complete data's counts to their expectations, given the histories."""
        mass = jets.logsumexp(self.joint(theta), 1)[1] * self.histories.counts[:, None]
        for cells, counts in zip(self.cells, self.counts, strict=True):
            cells.counts[:] = counts.T @ mass.ravel()

    def expected(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Contributions:
        """Return the complete data's log-likelihood, with the counts that `weigh` set."""
        return _where_weighed(self.parts(theta, free, order))

    def __call__(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Contributions:
        if not order or free is None:
            return Contributions([(self.histories, jets.logsumexp(self.joint(theta), 1)[0][:, 0])])
        if order > 1:
            self.weigh(theta)
        parts = self.parts(theta, free, order)
        joint = self._summed(_first_order(x) for _, x in parts.parts)
        logs, posterior = jets.logsumexp(joint, 1)
        bend: Floats | float = 0.0
        if order > 1 and isinstance(joint, Jet):
            # Louis (1982): the complete data's expected Hessian, plus the variance of their score.
            gap = (joint.full().grad - logs.grad).reshape(-1, len(free))
            mass = (posterior * self.histories.counts[:, None]).ravel()
            bend = _where_weighed(parts).slopes(len(free), True).hessian + (gap.T * mass) @ gap
        if not self._few:
            return Contributions([(self.histories, logs[:, 0])], bend)
        before, after = self._before_and_after(parts)
        rows = count_cells([np.arange(len(self.panel))], self._weights > 0, self.panel.weights)
        each = jets.logsumexp(after, 1)[0] - jets.logsumexp(before, 1)[0]
        return Contributions([(rows, each[rows.example, 0])], bend)

    @property
    def _weights(self) -> Floats:
        return np.ones(len(self.panel)) if self.panel.weights is None else self.panel.weights

    def _by_row(self, parts: Sequence[tuple[Cells, Numbers]]) -> Numbers:
        total: Numbers = 0.0
        for cells, logs in parts:
            padded = jets.concatenate([_sound(_first_order(logs)), np.zeros(1)])
            total = padded[cells.of_row.reshape(self.types, -1).T] + total
        return total

    def _before_and_after(self, parts: Contributions) -> tuple[Numbers, Numbers]:
        """Return log P(type, an agent's rows so far) by (row, type), without the row and with."""
        prior = self._by_row(parts.parts[:1])[self._first][self.panel.agent]
        own = self._by_row(parts.parts[1:]) + np.where(self.complete.barred.T, -np.inf, 0.0)
        never = value_of(own) == -np.inf
        finite = jets.where(never, 0.0, own)
        after = prior + jets.linear(lambda array: running_total(self.panel, array), finite)
        ended = running_total(self.panel, 1.0 * never)
        return after - finite + np.where(ended > never, -np.inf, 0.0), after + np.where(
            ended > 0, -np.inf, 0.0
        )

    def choices_alone(self, theta: Floats) -> float:
        """Return the sum of each choice's log probability, given the agent's rows before it."""
        before = self._before_and_after(self.parts(theta))[0]
        own = self._by_row([(self.complete.choices.cells, self.choices.choice_logs(theta))])
        own = np.where(self.complete.barred_choices.T, -np.inf, own)
        logs = jets.logsumexp(before + own, 1)[0] - jets.logsumexp(before, 1)[0]
        return float(self._weights @ np.where(self._weights > 0, logs[:, 0], 0.0))

    def posterior(self, theta: Floats) -> Floats:
        """Return P(type | history) by (agent, type), with no number for an agent of no weight."""
        found = np.vstack([jets.logsumexp(self.joint(theta), 1)[1], np.full(self.types, np.nan)])
        return np.asarray(found[self.histories.of_row[self._first]])

    def warnings(self, theta: Floats) -> Sequence[str]:
        return self.choices.warnings(theta)


def _for_each_type(cells: Cells, types: int) -> Cells:
    kinds = np.arange(types)
    of_row = np.where(cells.of_row >= 0, cells.of_row * types + kinds[:, None], -1)
    example = cells.example[:, None] + kinds * len(cells.of_row)
    return Cells(of_row.ravel(), example.ravel(), np.repeat(cells.counts, types))


def _first_order(logs: Numbers) -> Numbers:
    return Jet(logs.value, logs.grad, None, 1) if isinstance(logs, Jet) else logs


def _sound(logs: Numbers) -> Numbers:
    """Drop the derivatives where the likelihood is zero."""
    never = value_of(logs) == -np.inf
    return jets.where(never, -np.inf, logs) if never.any() else logs


def _product(matrix: Any, array: Floats) -> Floats:
    width = math.prod(array.shape[1:])
    return np.asarray(matrix @ array.reshape(len(array), width)).reshape(-1, *array.shape[1:])


def _where_weighed(found: Contributions) -> Contributions:
    parts = [(cells, jets.where(cells.counts > 0, logs, 0.0)) for cells, logs in found.parts]
    return Contributions(parts, found.bend)
