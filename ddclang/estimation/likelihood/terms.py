"""The likelihood of moves, noise and outcomes, on the distinct cells of the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from ddclang.diagnostics import Diagnostic
from ddclang.errors import counted
from ddclang.estimation.likelihood.columns import Columns
from ddclang.estimation.likelihood.evidence import Evidence, Shown
from ddclang.ir import nodes
from ddclang.ir.nodes import ONE, Expr, symbols
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.problem.calculus import JetScope
from ddclang.problem.faults import Fault, parameter_text
from ddclang.problem.integrate import Integral, Nodes, guard_faults
from ddclang.problem.problem import Problem
from ddclang.typing import Bools


class Term:
    """The log-likelihood of some linked parts, in the rows that show just those parts.

    It is log E[probability · exp(log_density)] - log E[survival], over the hidden `draws`: nothing
    tells an exit by chance from the end of the data, so a move counts given that the agent went on.
    A term that depends on the outer shocks is `shared` with the choice, with a row for each node.
    """

    def __init__(
        self,
        problem: Problem,
        evidence: Evidence,
        columns: Columns,
        parts: Sequence[Shown],
        rows: Bools,
    ) -> None:
        self.problem = problem
        self.parts = parts
        self.needs = frozenset().union(*map(evidence.needs, parts))
        self.draws = [draw for draw in evidence.hidden if draw.symbol in self.needs]
        self.probability = sympy.Mul(*(part.probability for part in parts))
        self.log_density = sympy.Add(*(part.log_density for part in parts))
        self.survival = next((part.probability for part in parts if part.kind == "survival"), ONE)
        self.cells, values = columns.cells(self.needs, rows)
        outer = {s: x[:, None] for s, x in problem.nodes.values.items() if s in self.needs}
        self.shared = bool(outer)
        self.scope = JetScope({**problem.tables, **values, **outer})
        self.rank = 1 + self.shared
        watched = [self.probability, self.log_density]
        self.integral = Integral(self.draws, watched, self.scope, self.rank, problem.node_budget)
        self._place = columns.panel.place
        self._constant: Numbers | None = None  # once checked, if no parameter enters

    @property
    def what(self) -> str:
        return " and ".join(part.what for part in self.parts if part.variable) or self.parts[0].what

    def log_likelihood(self, bindings: Mapping[Expr, Any], check: bool = True) -> Numbers:
        """Return each cell's log-likelihood: (cell,), or (node, cell) if shared."""
        if self._constant is not None:
            return self._constant
        at = self.integral.at(bindings)
        if check:
            guarded = [draw for part in self.parts for draw in part.guarded]
            known = [d for d in guarded if all(at.scope.knows(g.condition) for g in d.guards)]
            faults = [
                *self.integral.faults(at),
                *(f for d in known for f in guard_faults(d, at.scope)),
            ]
            for fault in faults:
                self._raise(fault, bindings)
        result = log_expectation(at, self.probability, self.log_density)
        if self.draws and self.survival != ONE:
            result = result - jets.log(at.mean(self.survival))
        if np.isnan(value_of(result)).any():
            result = jets.where(np.isnan(value_of(result)), -np.inf, result)
        count = len(self.problem.nodes.weight)
        result = jets.broadcast_to(result, (count,) * self.shared + (len(self.cells),))
        if check and self.needs.isdisjoint(bindings):
            self._constant = result
        return result

    def ruled_out(self, bindings: Mapping[Expr, Any]) -> Bools:
        logs = self.log_likelihood(bindings, check=False)
        return np.asarray((logs.reshape(-1, len(self.cells)) == -np.inf).all(axis=0))

    def _raise(self, fault: Fault, bindings: Mapping[Expr, Any]) -> None:
        mask, shown = np.broadcast_arrays(fault.mask, fault.shown, np.zeros(len(self.cells)))[:2]
        first = np.unravel_index(np.argmax(mask), mask.shape)
        row = self._place([self.cells.example[first[-1]]])
        settings = parameter_text(self.problem.program, bindings)
        message = fault.message.replace("{}", f"{shown[first]:.10g}")
        raise fault.span.error(f"{message}, at {row} (parameters: {settings})", fault.hint)


def log_expectation(at: Nodes, probability: Expr, log_density: Expr) -> Numbers:
    """Return log E[probability · exp(log_density)] over the nodes."""
    if not at.axes:
        return at.scope(log_density + nodes.Log(probability))
    if log_density == 0:
        return jets.log(at.mean(probability))
    # The largest density is taken out first, so that an outlier does not underflow.
    density = jets.pad(at.scope(log_density), at.rank)
    density = jets.where(value_of(density) > -np.inf, density, -np.inf)
    top = np.nan_to_num(value_of(density).max(axis=at.axes), neginf=0.0)
    weight = at.weight * at.scope(probability)
    return jets.log(jets.total(jets.exp(density - top) * weight, at.axes)) + top


def find_terms(
    problem: Problem, evidence: Evidence, columns: Columns, skipped: Mapping[Shown, Bools]
) -> tuple[list[Term], list[Diagnostic]]:
    """Return the terms, and a warning for each kind of part that empty cells left out."""
    terms = []
    warnings = []
    for group in evidence.groups():
        patterns, notes = find_patterns(group, problem, evidence, columns, skipped)
        warnings += notes
        for parts, rows in patterns:
            if problem.program.has_markets:
                rows, notes = _shared_once(parts, rows, problem, evidence, columns)
                warnings += notes
            term = Term(problem, evidence, columns, parts, rows)
            if len(term.cells):
                terms.append(term)
    return terms, warnings


def _shared_once(
    parts: Sequence[Shown], rows: Bools, problem: Problem, evidence: Evidence, columns: Columns
) -> tuple[Bools, list[Diagnostic]]:
    """Count a market's move once, however many agents show it, or else warn that it is not."""
    program = problem.program
    panel = columns.panel
    common = [part for part in parts if part.variable and part.variable.market]
    if len(common) == len(parts) and panel.weights is None:
        return panel.once_in_each_market(rows), []
    needs = frozenset().union(*map(evidence.needs, parts))
    noise = {noise.draws[0] for noise in program.noises if noise.variable.market}
    shared = common or any(d in noise and d.symbol in needs for d in evidence.hidden)
    warning = Diagnostic(
        "shared-luck",
        f"the {parts[0].what} count once for each agent, though a market shares their luck, so the "
        "standard errors of their parameters are too small",
        _names(parts),
    )
    estimated = len(problem.space.entries(needs)) > 0
    return rows, [warning] if shared and estimated else []


def _names(parts: Sequence[Shown]) -> list[str]:
    return [part.variable.name for part in parts if part.variable]


def find_patterns(
    group: Sequence[Shown],
    problem: Problem,
    evidence: Evidence,
    columns: Columns,
    skipped: Mapping[Shown, Bools],
) -> tuple[list[tuple[list[Shown], Bools]], list[Diagnostic]]:
    """Return each set of the group's parts that some rows show together, with those rows."""
    usable = []
    warnings = []
    for part in group:
        rows, notes = _usable(part, problem, evidence, columns)
        usable.append(rows & ~skipped[part] if part in skipped else rows)
        warnings += notes
    patterns = []
    left = np.logical_or.reduce(usable)
    while left.any():
        first = int(np.argmax(left))
        rows = np.logical_and.reduce([each == each[first] for each in usable])
        patterns.append(([p for p, each in zip(group, usable, strict=True) if each[first]], rows))
        left = left & ~rows
    return patterns, warnings


def _usable(
    part: Shown, problem: Problem, evidence: Evidence, columns: Columns
) -> tuple[Bools, list[Diagnostic]]:
    panel = columns.panel
    notes: list[Diagnostic] = []
    complete = columns.complete(evidence.needs(part))
    if part.kind == "survival":
        went_on = [codes >= 0 for codes in panel.moves.values()] or [panel.has_move]
        return complete & np.logical_or.reduce(went_on), notes
    due = panel.has_move if part.kind == "move" else np.ones(len(panel), dtype=bool)
    if part.kind == "noise":  # its last value in a series drives no move that the data show
        due = panel.has_move | columns[part.symbol].present
    if part.seen != ONE:
        known = columns.complete(symbols(part.seen))
        cells, values = columns.cells(symbols(part.seen), known)
        holds = JetScope({**problem.tables, **values})(part.seen) == 1
        unseen = cells.rows(~np.broadcast_to(holds, len(cells)))
        if (ignored := unseen & columns[part.symbol].present).any():
            where = panel.place(ignored)
            notes.append(
                Diagnostic(
                    "outcomes-ignored",
                    f"{counted(ignored.sum(), part.what, 'was', 'were')} ignored, as the `where` "
                    f"is false ({where})",
                    _names([part]),
                )
            )
        due = ~unseen
        complete = complete & known
    if (lost := due & ~complete).any():
        notes.append(
            Diagnostic(
                "empty-cells",
                f"{counted(lost.sum(), part.what, 'was', 'were')} left out for empty cells "
                f"({panel.place(lost)})",
                _names([part]),
            )
        )
    return due & complete, notes
