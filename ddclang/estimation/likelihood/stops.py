"""An agent who has stopped has no more periods, whatever the data show."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, counted
from ddclang.estimation.likelihood.columns import Columns
from ddclang.estimation.likelihood.evidence import Evidence, Shown
from ddclang.estimation.likelihood.frequencies import with_frequencies
from ddclang.estimation.likelihood.impossible import impossible_cells, skip_note
from ddclang.estimation.likelihood.terms import Term
from ddclang.ir import nodes
from ddclang.ir.nodes import Expr, fresh_symbol
from ddclang.ir.program import Program, Rule
from ddclang.ir.structure.structure import Structure
from ddclang.options import FitOptions
from ddclang.problem.problem import Problem
from ddclang.typing import Bools, Ints


def ended_at_stops(
    program: Program, structure: Structure, panel: Panel, options: FitOptions
) -> Panel:
    """Return the panel with nothing after a certain stop. Only empty rows go without a word."""
    if program.stop is None or not len(panel):  # a table of statistics has no rows
        return panel
    problem = Problem(with_frequencies(program, panel)[0], options.accuracy, structure)
    stopped = _certain_stops(problem, program.stop, replace(panel, weights=None))
    earlier: Ints = np.cumsum(stopped) - stopped
    first = np.flatnonzero(np.diff(panel.agent, prepend=-1))
    after: Bools = (earlier > earlier[first][panel.agent]) & panel.ordered
    if not (after | (stopped & panel.has_move)).any():
        return panel
    moved = [codes >= 0 for codes in panel.moves.values()] or [panel.has_move]
    stated = stopped & np.logical_or.reduce(moved) & ~np.append(after[1:], False)
    warnings = panel.warnings
    if (lived := np.where(after, _filled(program, panel), stated)).any():
        line = f"line {program.stop.span.line}"
        warnings += (
            skip_note(panel, lived, "periods after a stop", line, options.skip_impossible),
        )
    moves = {name: np.where(stopped, -1, codes) for name, codes in panel.moves.items()}
    ended = replace(panel, moves=moves, has_move=panel.has_move & ~stopped, warnings=warnings)
    return ended.take(~after)


def late_starts(problem: Problem, panel: Panel) -> list[Diagnostic]:
    """Warn that agents with a hidden state count only from their first rows, if those are late."""
    program = problem.program
    moving = any(state.role == "state" for state in program.hidden)
    if not (moving and program.horizon and len(panel)):
        return []
    first = np.diff(panel.agent, prepend=-1) != 0
    weights = np.ones(len(panel)) if panel.weights is None else panel.weights
    if not (late := first & (panel.period > 1) & (weights > 0)).any():
        return []
    if program.stop and first.all() and (early := panel.period < program.horizon).any():
        stopped = _certain_stops(problem, program.stop, replace(panel, weights=None))
        if stopped[early].all():
            raise DataError(
                f"in {panel.source} every agent's only row is a stop, or the last period. An agent "
                "counts from its first row, so these data say that nobody ever goes on. If a row "
                "stands for a whole life, give it a row for each period from `t` = 1, with one id "
                "and one weight."
            )
    return [
        Diagnostic(
            "late-first-rows",
            f"{weights[late].sum():,.0f} of {weights[first].sum():,.0f} agents are first seen "
            f"after `t` = 1 ({panel.place(late)}), so their earlier periods do not count: each is "
            "fitted given that it got to its first row",
        )
    ]


def revived(problem: Problem, panel: Panel) -> list[Diagnostic]:
    """Warn that agents who start again from their last rows include some who stopped there."""
    stop = problem.program.stop
    assert stop is not None
    stopped = _certain_stops(problem, stop, replace(panel, weights=None))
    if panel.weights is not None:
        stopped &= panel.weights > 0
    if not stopped.any():
        return []
    message = (
        f"{counted(len(np.unique(panel.agent[stopped])), 'agents')} stopped in the data "
        f"({panel.place(stopped)}), and `--start last` has them make that choice again. To follow "
        "only those who remain, leave out all the others' rows"
    )
    return [Diagnostic("stopped-agents-restart", message)]


def _filled(program: Program, panel: Panel) -> Bools:
    """Mark the rows that show more than the agent's traits."""
    traits = {state.name for state in program.states if state.role == "trait"}
    given = [codes >= 0 for name, codes in panel.codes.items() if name not in traits]
    return np.asarray(np.logical_or.reduce(given + [~np.isnan(x) for x in panel.numbers.values()]))


def _certain_stops(problem: Problem, stop: Rule, panel: Panel) -> Bools:
    """Mark the rows in which some reason to stop holds for all parameters and all luck."""
    program = problem.program
    used = program.closure(stop.expr)
    unseen = [
        outcome.variable.name
        for outcome in program.outcomes
        if outcome.random is None or outcome.random.draws[0].symbol not in used
    ]
    evidence = Evidence(problem.structure, {*panel.codes, *panel.numbers} - {*unseen}, unseen)
    columns = Columns(program, panel)
    for shown in evidence.shown:
        if shown.variable and shown.kind != "move":
            columns.add(shown.symbol, shown.variable)
    unknown = evidence.latent | {draw.symbol for draw in program.shock_draws}
    stopped = np.zeros(len(panel), dtype=bool)
    for reason in _reasons(stop.expr):
        going_on = nodes.Not(reason).xreplace(evidence.pins)
        part = Shown("survival", None, fresh_symbol(), stop.span, going_on)
        if unknown.isdisjoint(needs := evidence.needs(part)):
            term = Term(problem, evidence, columns, [part], columns.complete(needs))
            if len(term.cells):
                stopped |= term.cells.rows(impossible_cells(term, problem.space))
    return stopped


def _reasons(condition: Expr) -> list[Expr]:
    """Split at each `or`, since one side may hold though the other's cell is empty."""
    if not isinstance(condition, nodes.Or):
        return [condition]
    return [reason for side in condition.args for reason in _reasons(side)]
