"""A panel, arranged for a model's likelihood."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, counted
from ddclang.estimation.likelihood.choices import Choices
from ddclang.estimation.likelihood.columns import Columns
from ddclang.estimation.likelihood.contributions import Contributions, widened
from ddclang.estimation.likelihood.evidence import Evidence, Shown
from ddclang.estimation.likelihood.frequencies import NO_MOVES
from ddclang.estimation.likelihood.impossible import impossible_cells, skip_note, trials
from ddclang.estimation.likelihood.joint import Joint
from ddclang.estimation.likelihood.terms import Term, find_patterns, find_terms
from ddclang.ir.nodes import Expr, Lookup, symbols
from ddclang.ir.program import Move
from ddclang.numerics.jets import Jet, value_of
from ddclang.problem.calculus import JetScope
from ddclang.problem.problem import Problem, Stage
from ddclang.runtime.caching import cached_property
from ddclang.typing import Bools, Floats, Ints

_FEW_NUMBERS = 200_000  # in the separate terms' derivatives
_OFTEN = 0.1  # of the rows
_MOST_HESSIAN = 50_000_000


class Sample:
    """`choices` need the solved model. The `separate` terms do not, and form a first step.

    With anything hidden, these are only the terms that tell nothing of it, and `choices` holds each
    hidden state at its first value. The method works out the rest, which is `evidence.entangled`.
    """

    def __init__(self, problem: Problem, panel: Panel, free: Ints, skip_impossible: bool) -> None:
        self.problem = problem
        self.panel = panel
        self.free = free
        _check_simplexes(problem, free)
        self._find_evidence(())
        self.warnings: list[Diagnostic] = []
        self.skips_impossible = skip_impossible
        if problem.program.hidden:
            _check_histories(problem, panel)
        terms, notes = find_terms(problem, self.evidence, self.columns, {})
        for term in terms:  # a fault at the start is no impossible row
            term.log_likelihood(problem.space.bindings(next(self.trials())))
        if unmatched := self._unmatched(terms):
            self._find_evidence(unmatched)
            terms, notes = find_terms(problem, self.evidence, self.columns, {})
        if skipped := self._impossible_terms(terms):
            terms, _ = find_terms(problem, self.evidence, self.columns, skipped)
        self.terms = terms
        self.separate = [term for term in terms if not term.shared]
        self.choices = self._find_choices()
        self.joints, more = self._find_joints({})
        if skipped := self._impossible_terms(self.joints):
            self.joints, _ = self._find_joints(skipped)
        notes += more
        self.warnings += [*notes, *self._disagreements(), *self._rounded_moves()]
        self.warnings += self.departures(None)
        self._check_moves()

    def _find_evidence(self, unmatched: Sequence[Move]) -> None:
        names = {*self.panel.codes, *self.panel.numbers}
        self.evidence = Evidence(self.problem.structure, names, unmatched=unmatched)
        self.columns = Columns(self.problem.program, self.panel)
        for shown in self.evidence.shown:
            if shown.variable and shown.kind != "move":
                self.columns.add(shown.symbol, shown.variable)

    def _unmatched(self, terms: Sequence[Term]) -> list[Move]:
        """Return the continuous states' rules whose few outcomes the data often miss.

        Such a rule, as of a step of 0, 5 or 10, was written for values on the grid.
        """
        moves = {move.symbol: move for move in self.problem.program.moves}
        start = self.problem.space.bindings(next(self.trials()))
        found = []
        for term in terms:
            parts = [p for p in term.parts if p.symbol in moves and p.log_density == 0]
            if loose := [moves[p.symbol] for p in parts if moves[p.symbol].state.domain.continuous]:
                missed = np.average(term.ruled_out(start), weights=term.cells.counts)
                found += loose if missed > _OFTEN else []
        return found

    @property
    def observations(self) -> int | float:
        count = float(self.choices.cells.counts.sum())
        return int(count) if count.is_integer() else count

    @cached_property
    def first_step(self) -> Ints:
        """The free entries that the separate terms depend on."""
        used = frozenset().union(*(term.needs for term in self.separate))
        return np.intersect1d(self.problem.space.entries(used), self.free)

    @cached_property
    def plain_choices(self) -> Choices:
        """The choices that belong to no joint term."""
        if not self.joints:
            return self.choices
        taken = np.logical_or.reduce([joint.cells.of_row >= 0 for joint in self.joints])
        return self._count_choices((self.choices.cells.of_row >= 0) & ~taken)

    @cached_property
    def visited(self) -> list[Bools]:
        """For each period, the states that the choices were made in, or are interpolated from."""
        masks = np.zeros((self.problem.program.horizon or 1, self.problem.size), dtype=bool)
        masks[self.choices.period, self.choices.state] = True
        if self.problem.program.continuous:
            for t, rows in self.choices.rows.items():
                masks[t - 1, rows.states.touched()] = True
        return list(masks)

    def separate_likelihood(self, bindings: Mapping[Expr, Any]) -> Contributions:
        return Contributions([(t.cells, t.log_likelihood(bindings)) for t in self.separate])

    def separate_at(self, theta: Floats, free: Ints | None, order: int) -> Contributions:
        """Return the same, with derivatives taken only in the entries that the terms depend on."""
        space = self.problem.space
        if not order or free is None or self._separate_cells * len(free) ** order < _FEW_NUMBERS:
            return self.separate_likelihood(space.bindings(theta, free, order))
        used = frozenset().union(*(term.needs for term in self.separate))
        places = np.flatnonzero(np.isin(free, space.entries(used)))
        narrow = self.separate_likelihood(space.bindings(theta, free[places], order))
        hessian = np.zeros((len(free), len(free)))
        if order > 1:
            hessian[np.ix_(places, places)] = narrow.slopes(len(places), True).hessian
        parts = []
        for cells, logs in narrow.parts:
            if isinstance(logs, Jet):
                logs = Jet(logs.value, widened(logs.full().grad, places, len(free)), None, 1)
            parts.append((cells, logs))
        return Contributions(parts, hessian)

    @property
    def _separate_cells(self) -> int:
        return sum(len(term.cells) for term in self.separate)

    @cached_property
    def second_order(self) -> bool:
        """Whether the separate terms' Hessians, cell by cell, fit in memory."""
        return self._separate_cells * len(self.first_step) ** 2 < _MOST_HESSIAN

    def keep_choices(self, rows: Bools) -> None:
        """Take all other rows out of the choices."""
        if ((chosen := self.choices.cells.of_row >= 0) & ~rows).any():
            self.choices = self._count_choices(chosen & rows)

    def leave_out(self, rows: Bools, note: str) -> None:
        """Take rows out of the choices, and add to the last warning."""
        self.keep_choices(~rows)
        self.warnings[-1] = self.warnings[-1].reworded(f"{self.warnings[-1]}, and {note}")
        self._require_choices(self.choices)

    def _find_choices(self) -> Choices:
        program = self.problem.program
        panel = self.panel
        used = [variable.symbol for variable in (*program.states, *program.discrete_actions)]
        rows = self.columns.complete(used)
        if not rows.all():
            where = panel.place(~rows)
            self.warnings.append(
                Diagnostic(
                    "empty-cells",
                    f"{counted((~rows).sum(), 'choices', 'was', 'were')} left out for empty cells "
                    f"({where})",
                )
            )
        choices = self._count_choices(rows)
        if not program.hidden and (barred := self._impossible_choices(choices)).any():
            rules = " or ".join(f"line {rule.span.line}" for rule in program.requirements)
            bad = choices.cells.rows(barred)
            self.report(bad, "choices", rules or f"line {program.payoff.span.line}")
            choices = self._count_choices(rows & ~bad)
        self._require_choices(choices)
        return choices

    def _require_choices(self, choices: Choices) -> None:
        if not len(choices.cells):
            raise DataError(
                f"{self.panel.source} has no choice to fit: every row lacks a state or an action, "
                "or was left out. Check the columns, `--where` and `--weights`."
            )

    def _find_joints(self, skipped: Mapping[Shown, Bools]) -> tuple[list[Joint], list[Diagnostic]]:
        problem = self.problem
        evidence = self.evidence
        choices = self.choices
        if not evidence.joint or any(s.symbol not in self.columns for s in problem.program.hidden):
            return [], []
        patterns, notes = find_patterns(evidence.joint, problem, evidence, self.columns, skipped)
        joints = [
            Joint(problem, evidence, self.columns, parts, alternative, own)
            for parts, rows in patterns
            for alternative in range(problem.alternative_count)
            if (own := rows & choices.cells.rows(choices.alternative == alternative)).any()
        ]
        return joints, notes

    def _count_choices(self, rows: Bools) -> Choices:
        shared = [term for term in self.terms if term.shared]
        return Choices.counted(self.problem, self.columns, rows, shared)

    def trials(self) -> Iterator[Floats]:
        return trials(self.problem.space, self.free)

    def _impossible_terms(self, terms: Sequence[Term | Joint]) -> dict[Shown, Bools]:
        skipped: dict[Shown, Bools] = {}
        for term in terms:
            if (barred := impossible_cells(term, self.problem.space, self.free)).any():
                rows = term.cells.rows(barred)
                self.report(rows, term.what, f"line {term.parts[0].span.line}")
                skipped |= {part: skipped.get(part, False) | rows for part in term.parts}
        return skipped

    def _impossible_choices(self, choices: Choices) -> Bools:
        problem = self.problem
        barred = np.ones(len(choices.cells), dtype=bool)
        for bindings in map(self.problem.space.bindings, self.trials()):
            for t in np.unique(choices.period[barred]) + 1:
                part = choices.of_period(int(t))
                if problem.program.continuous or problem.program.batch:
                    stage = Stage(choices.rows[t].period, bindings)
                    state = choices.rows[t].place
                else:
                    stage = problem.stage(bindings, int(t))
                    state = choices.state[part]
                if not stage.scope.knows(problem.structure.feasible):
                    return np.zeros_like(barred)
                allowed = stage.feasible
                if not (problem.structure.inner_draws or problem.program.continuous_actions):
                    allowed = allowed & ~(value_of(stage.raw_payoff) == -np.inf)
                allowed = stage.flat(allowed).any(axis=0)
                alternative = choices.alternative[part] if len(allowed) > 1 else 0
                barred[part] &= ~allowed[alternative, state]
            if not barred.any():
                break
        return barred

    def report(self, rows: Bools, what: str, lines: str) -> None:
        """Refuse rows that are impossible, or note that they are left out."""
        self.warnings.append(skip_note(self.panel, rows, what, lines, self.skips_impossible))

    def _disagreements(self) -> Iterator[Diagnostic]:
        """Count the moves that differ from what the noise in the data would give."""
        start = self.problem.space.bindings(self.problem.space.start)
        for move, probability in self.evidence.driven:
            used = symbols(probability)
            cells, values = self.columns.cells(used, self.columns.complete(used))
            scope = JetScope({**self.problem.tables, **values, **start})
            if scope.knows(probability) and len(cells):
                rows = cells.rows(~np.broadcast_to(scope(probability) > 0, len(cells)))
                if rows.any():
                    yield (
                        Diagnostic(
                            "noise-disagrees",
                            f"{counted(rows.sum(), 'moves')} of `{move.state.name}` "
                            f"{'disagrees' if rows.sum() == 1 else 'disagree'} with the column of "
                            f"noise that drives them ({self.panel.place(rows)}). The column was "
                            "used",
                            [move.state.name],
                        )
                    )

    def departures(self, theta: Floats | None) -> Iterator[Diagnostic]:
        """Count the certain moves of continuous states that the data do not bear out.

        Those that rest on parameters are counted at `theta`, and the others if it is None.
        """
        bindings = self.problem.space.bindings(self.problem.space.start if theta is None else theta)
        for move, departs in self.evidence.certain:
            used = symbols(departs)
            if used.isdisjoint(bindings) != (theta is None):
                continue
            cells, values = self.columns.cells(used, self.columns.complete(used))
            scope = JetScope({**self.problem.tables, **values, **bindings})
            if not (len(cells) and scope.knows(departs)):
                continue
            if (rows := cells.rows(np.broadcast_to(scope(departs) == 1, len(cells)))).any():
                yield Diagnostic(
                    "certain-move-departs",
                    f"{counted(rows.sum(), 'moves')} of `{move.state.name}` "
                    f"{'departs' if rows.sum() == 1 else 'depart'} by more than rounding from line "
                    f"{move.span.line}, which has no noise there ({self.panel.place(rows)}). A "
                    "certain move has no term in the likelihood: correct the rule, or add noise",
                    [move.state.name],
                )

    def _rounded_moves(self) -> Iterator[Diagnostic]:
        for move in self.evidence.rounded:
            name = move.state.name
            line = f"line {move.span.line}"
            cause = f"the density of the moves of `{name}` cannot be worked out from {line}"
            fix = "let the move rise or fall with one noise"
            if move in self.evidence.unmatched:
                cause = f"the moves of `{name}` are often none of the few that {line} allows"
                fix = "give the move a continuous noise"
            yield Diagnostic(
                "moves-rounded",
                f"{cause}, so each counts by the probability of its nearest point. That biases the "
                f"rule's parameters unless the grid is fine: {fix}",
                [name],
            )

    def _check_moves(self) -> None:
        """Refuse to estimate a law of motion from data that show no move."""
        space = self.problem.space
        evidence = self.evidence
        needs = [term.needs for term in self.terms] + [joint.needs for joint in self.joints]
        needs += [evidence.needs(part) for part in evidence.entangled]
        informed = space.entries(frozenset().union(*needs))
        for shown in evidence.shown:
            wanted = np.setdiff1d(
                np.intersect1d(space.entries(evidence.needs(shown)), self.free), informed
            )
            if (
                shown.kind == "move"
                and shown.variable
                and len(wanted)
                and not self.panel.has_move.any()
            ):
                name = space.names[wanted[0]].partition("[")[0]
                raise DataError(
                    f"`{name}` is estimated from moves, and {self.panel.source} shows none. "
                    f"{NO_MOVES.format(shown.variable.name)}, or hold it with `--fix {name}`."
                )

    def explain_zero(self, contributions: Contributions) -> DataError:
        """Return the error for a start at which some rows have no likelihood."""
        rows = np.zeros(len(self.panel), dtype=bool)
        for cells, logs in contributions.parts:
            rows |= cells.rows(~np.isfinite(value_of(logs)))
        return DataError(
            f"{counted(rows.sum(), 'rows', 'has', 'have')} probability zero at the starting "
            f"values: {self.panel.place(rows)}. Start elsewhere with `--set name=value`, or add a "
            "shock or a noise that can explain them."
        )


def _check_histories(problem: Problem, panel: Panel) -> None:
    """Refuse weights that change within an agent, whose rows count together."""
    if panel.weights is not None:
        changes = np.append(False, (np.diff(panel.weights) != 0) & (np.diff(panel.agent) == 0))
        if changes.any():
            raise DataError(
                f"the weight changes within an agent at {panel.place(changes)}. As "
                f"`{problem.program.hidden[0].name}` is hidden, an agent's rows count together: "
                "give them one weight, the number of agents with that history."
            )


def _check_simplexes(problem: Problem, free: Ints) -> None:
    """Refuse to estimate a list of probabilities that nothing keeps summing to one."""
    program = problem.program
    draws = [*program.shock_draws, *program.noise_draws, *(m.draw for m in program.moves if m.draw)]
    draws += [move.draw for move in program.initials if move.draw and move.state.hidden]
    tables = {draw.mass.args[0] for draw in draws if isinstance(draw.mass, Lookup)}
    for parameter in program.parameters:
        estimated = np.isin(problem.space.entries([parameter.symbol]), free).any()
        if parameter.symbol in tables and estimated and not parameter.simplex:
            raise parameter.span.error(
                f"`{parameter.name}` holds probabilities, which must go on summing to one",
                "add `simplex` to this line",
            )
