"""`solve` and `check` on the states that `initial` and `--at` can lead to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ddclang.agents.solving import Place, joined
from ddclang.engines import engine
from ddclang.errors import OptionError
from ddclang.ir.program import Program
from ddclang.ir.variables import Variable
from ddclang.problem.faults import DeadEnd
from ddclang.problem.problem import Problem
from ddclang.problem.reachable import Places, Reach, reach
from ddclang.problem.starts import starting_states
from ddclang.results.listed_solution import ListedSolution
from ddclang.results.overview import Survey
from ddclang.results.solution import position, require_states
from ddclang.runtime import clock
from ddclang.typing import Ints

_MOST_ROWS = 2_000_000


def survey_reachable(problem: Problem) -> Survey:
    bindings = problem.space.bindings(problem.space.start)
    found = reach(problem, bindings, [(1, starting_states(problem, bindings)[0])])
    finding = f"agents can reach {found.count:,} states in all periods, and only these are solved"
    return replace(engine().reachable_engine().survey(problem, found), findings=[finding])


def names_one_state(program: Program, place: Place) -> bool:
    return {"t", *(state.name for state in program.states)} <= place.keys()


def solve_reachable(problem: Problem, places: Sequence[Place]) -> ListedSolution:
    """Show the reachable states that match the `places`, or else those where agents start.

    A place that names a whole state is solved, whether or not `initial` leads to it.
    """
    program = problem.program
    assert program.clock is not None
    variables = (program.clock, *program.states)
    domains = {variable.name: variable.domain for variable in variables}
    for place in places:
        require_states(domains, place)
    asked = [
        {v: position(v.name, v.domain, place[v.name]) for v in variables if v.name in place}
        for place in places
    ]
    began = clock.now()
    bindings = problem.space.bindings(problem.space.start)
    first = starting_states(problem, bindings)[0]
    whole = [
        (own[program.clock] + 1, {state: np.array([own[state]]) for state in program.states})
        for own in asked
        if len(own) == len(variables)
    ]
    found = reach(problem, bindings, [(1, first), *whole])
    matches = [_matching(program, found, own) for own in asked] or [_at_start(program, first)]
    table = np.concatenate(matches, axis=1)  # (variable, row)
    order = np.argsort(np.argsort(table[0], kind="stable"))  # from the order of the periods
    by_period = {
        t + 1: dict(zip(program.states, table[1:, table[0] == t], strict=True))
        for t in np.unique(table[0]).tolist()
    }
    policies = joined(engine().reachable_engine().policies(problem, found, by_period), order)
    ends = np.cumsum([each.shape[1] for each in matches])
    if not all(own.any() for own in np.split(policies.solved[0], ends[:-1])):
        raise DeadEnd(
            program.payoff.span.error(
                "from that state an agent cannot avoid one with no finite payoff",
                "loosen a `require`, or keep one payoff finite: a log of 0 is the usual cause",
            ).diagnostics
        )
    return ListedSolution(
        program.name,
        program.title or program.name,
        True,
        len(found.parts),
        0.0,
        clock.now() - began,
        [],
        domains,
        {action.name: action.domain for action in program.actions},
        policies,
        _values={v.name: v.domain.values[own] for v, own in zip(variables, table, strict=True)},
        _count=found.count,
    )


def _at_start(program: Program, first: Places) -> Ints:
    table = np.array([first[state] for state in program.states])
    return _in_order(np.vstack([0 * table[0], table]))


def _in_order(table: Ints) -> Ints:
    return table[:, np.lexsort(table[::-1])]


def _matching(program: Program, found: Reach, asked: dict[Variable, int]) -> Ints:
    """Return the positions of `t` and of the states, by (variable, row)."""
    clock_ = program.clock
    assert clock_ is not None
    periods = [asked[clock_]] if clock_ in asked else range(len(found.parts))
    fixed = [state for state in program.states if state not in found.coding.strides]
    axes = [np.array([asked[v]]) if v in asked else np.arange(v.domain.size) for v in fixed]
    tables = []
    count = 0
    for t in periods:
        moving = found.coding.moving(found.codes[t])
        fits = np.ones(len(found.codes[t]), dtype=bool)
        for variable in moving.keys() & asked.keys():
            fits &= moving[variable] == asked[variable]
        count += int(fits.sum() * np.prod([len(axis) for axis in axes]))
        if count > _MOST_ROWS:
            raise OptionError(f"`--at` matches over {_MOST_ROWS:,} states: name more of them")
        rows, *kept = (x.ravel() for x in np.meshgrid(np.flatnonzero(fits), *axes, indexing="ij"))
        places = {v: own[rows] for v, own in moving.items()} | dict(zip(fixed, kept, strict=True))
        tables.append(np.array([np.full(len(rows), t), *(places[v] for v in program.states)]))
    if not count:
        raise OptionError(
            "`--at` matches no state that agents can reach. To solve another, name `t` and "
            "every state"
        )
    return _in_order(np.concatenate(tables, axis=1))
