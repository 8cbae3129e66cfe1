"""The complete data: the panel once for each type, with that type written in."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic
from ddclang.estimation.likelihood.columns import Columns
from ddclang.estimation.likelihood.evidence import Evidence, Shown
from ddclang.estimation.likelihood.impossible import impossible_cells
from ddclang.estimation.likelihood.joint import Joint
from ddclang.estimation.likelihood.sample import Sample
from ddclang.estimation.likelihood.terms import Term, find_patterns, find_terms
from ddclang.ir.program import Program
from ddclang.typing import Bools, Floats, Ints

Marks = dict[Shown | None, Bools]  # by (type, row), for each part. None stands for the choice


def type_codes(program: Program) -> dict[str, Ints]:
    """Return each hidden trait's position in each type, which is a joint value of them all."""
    shape = [trait.domain.size for trait in program.hidden]
    places = np.unravel_index(np.arange(math.prod(shape)), shape)
    return {trait.name: place for trait, place in zip(program.hidden, places, strict=True)}


def for_each_type(program: Program, panel: Panel) -> Panel:
    """Return the panel once for each type, with a column for each hidden trait."""
    codes = {name: np.repeat(code, len(panel)) for name, code in type_codes(program).items()}
    types = math.prod(trait.domain.size for trait in program.hidden)
    wide = replace(panel, agent=panel.agent.astype(np.intp))
    repeated = wide.take_agents(np.tile(np.arange(panel.agents), types))
    return replace(repeated, codes={**repeated.codes, **codes})


def first_rows(panel: Panel) -> Ints:
    return np.flatnonzero(np.diff(panel.agent, prepend=-1) != 0)


def running_total(panel: Panel, values: Floats) -> Floats:
    """Sum finite values along the first axis, starting again with each agent."""
    sums = np.cumsum(values, axis=0)
    first = first_rows(panel)
    return np.asarray(sums - (sums[first] - values[first])[panel.agent])


def breaks(sample: Sample) -> Bools:
    """Mark the rows that follow a gap, or that lack a state or an action."""
    panel = sample.panel
    program = sample.problem.program
    gap = np.append(False, (np.diff(panel.agent) == 0) & (np.diff(panel.period) > 1))
    used = [variable.symbol for variable in (*program.states, *program.discrete_actions)]
    return np.asarray(gap | ~sample.columns.complete(used))


class _Entangled(Evidence):
    def groups(self) -> list[list[Shown]]:
        return self._linked([part for part in self.entangled if part not in self.joint])


class Complete(Sample):
    """The choices, and the parts that tell of the type. Entry `type · rows + row` is one row.

    A row that the model rules out for some types is no error. It is marked in `barred`, and those
    types' later rows are left out. What all types rule out is reported through the sample `seen`.
    """

    def __init__(self, seen: Sample) -> None:
        self.seen = seen
        self.problem = seen.problem
        self.free = seen.free
        program = seen.problem.program
        panel = seen.panel
        self.types = math.prod(trait.domain.size for trait in program.hidden)
        what = "listing every row of the data for every type"
        self.problem.node_budget.check(10 * self.types * len(panel), program.hidden[-1].span, what)
        self.evidence = copy.copy(seen.evidence)
        self.evidence.__class__ = _Entangled
        for group in filter(None, [*self.evidence.groups(), self.evidence.joint]):
            notes = find_patterns(group, self.problem, self.evidence, seen.columns, {})[1]
            seen.warnings += [note for note in notes if note not in seen.warnings]
        if (broken := breaks(seen)).any():
            seen.warnings.append(
                Diagnostic(
                    "gaps-with-types",
                    f"{broken.sum():,} rows follow a gap or lack a state or an action "
                    f"({panel.place(broken)}). The states after them were taken to say nothing of "
                    "the type, which may bias the estimates. Where it can, `nfxp` filters through "
                    "them",
                )
            )
        repeated = for_each_type(program, panel)
        self._arrange(repeated, {})
        marks = self._ruled_out()
        skipped = self._impossible(marks)
        marks = {part: rows & ~skipped[part] for part, rows in marks.items()}
        self.barred = self._any(marks)
        self.barred_choices = marks.get(None, np.zeros_like(self.barred))
        if marks:
            earlier = self.barred < running_total(panel, self.barred.T.astype(float)).T
            weights = np.where(
                earlier, 0.0, 1.0 if panel.weights is None else panel.weights
            ).ravel()
            left_out = {part: (marks[part] | skipped[part]).ravel() for part in marks}
            self._arrange(replace(repeated, weights=weights), left_out)
        if None in skipped and skipped[None].any():
            seen.choices = seen._count_choices((seen.choices.cells.of_row >= 0) & ~skipped[None])
            seen._require_choices(seen.choices)

    def _arrange(self, panel: Panel, left_out: Mapping[Shown | None, Bools]) -> None:
        problem = self.problem
        evidence = self.evidence
        self.panel = panel
        self.columns = Columns(problem.program, panel)
        for trait in problem.program.hidden:
            self.columns.add(trait.symbol, trait)
        for shown in evidence.shown:
            if shown.variable and shown.kind != "move":
                self.columns.add(shown.symbol, shown.variable)
        skipped = {part: rows for part, rows in left_out.items() if part}
        self.terms = find_terms(problem, evidence, self.columns, skipped)[0]
        self.separate = [term for term in self.terms if not term.shared]
        rows = np.tile(self.seen.choices.cells.of_row >= 0, self.types)
        self.choices = self._count_choices(rows & ~left_out[None] if None in left_out else rows)
        self.joints = self._find_joints(skipped)[0]

    def _ruled_out(self) -> Marks:
        """Mark what each type rules out for all parameter values."""
        marks: Marks = {}
        found: list[Term | Joint] = [*self.terms, *self.joints]
        for term in self.terms:  # a fault at the start is no impossible row
            term.log_likelihood(self.problem.space.bindings(next(self.trials())))
        for each in found:
            if (barred := impossible_cells(each, self.problem.space, self.free)).any():
                rows = each.cells.rows(barred).reshape(self.types, -1)
                marks |= {part: marks.get(part, False) | rows for part in each.parts}
        if (barred := self._impossible_choices(self.choices)).any():
            marks[None] = self.choices.cells.rows(barred).reshape(self.types, -1)
        return marks

    def _any(self, marks: Marks) -> Bools:
        none = np.zeros((self.types, len(self.seen.panel)), dtype=bool)
        return np.asarray(np.logical_or.reduce([none, *marks.values()]))

    def _impossible(self, marks: Marks) -> dict[Shown | None, Bools]:
        """Report the rows, and then the whole histories, that no type explains."""
        panel = self.seen.panel
        skipped = {}
        for part, rows in marks.items():
            skipped[part] = np.asarray(rows.all(axis=0))
            if skipped[part].any():
                self.seen.report(skipped[part], part.what if part else "choices", self._lines(part))
        left = {part: rows & ~skipped[part] for part, rows in marks.items()}
        barred = self._any(left)
        lost = np.logical_or.reduceat(barred, first_rows(panel), axis=1)[:, panel.agent].all(0)
        if lost.any():
            involved = [part for part, rows in left.items() if rows[:, lost].any()]
            lines = " or ".join(dict.fromkeys(map(self._lines, involved)))
            what = "rows of agents whose histories fit no one type"
            self.seen.report(np.asarray(lost & barred.any(axis=0)), what, lines)
        return {part: skipped[part] | (lost & rows.any(axis=0)) for part, rows in left.items()}

    def _lines(self, part: Shown | None) -> str:
        program = self.problem.program
        rules = [part] if part else program.requirements or [program.payoff]
        return " or ".join(f"line {rule.span.line}" for rule in rules)
