"""The `initial` lines: what can be wrong with one, and the list of states that they allow."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ddclang.ir.nodes import Expr, present
from ddclang.ir.program import Move
from ddclang.ir.structure.structure import landing
from ddclang.ir.variables import Variable
from ddclang.problem.calculus import JetScope
from ddclang.problem.faults import Fault
from ddclang.problem.integrate import guard_faults
from ddclang.problem.problem import Problem
from ddclang.problem.reachable import Places
from ddclang.typing import Floats, Ints


def start_faults(move: Move, scope: JetScope, chance: Floats, axis: int) -> list[Fault]:
    """`chance` is what the line gives to each of its variable's values, which lie along `axis`."""
    total = chance.sum(axis=axis, keepdims=True)
    faults = list(guard_faults(move.draw, scope)) if move.draw else []
    if move.draw:
        message = f"the starting probabilities of `{move.state.name}` sum to {{}}"
        shown = total
    else:
        message = f"`{move.state.name}` starts outside its domain, at {{}}"
        shown = scope(present(move.expr))
    bad = ~(np.abs(total - 1) < 1e-8) | (chance < 0)
    faults.append(Fault(bad, shown, message, f"its values are {move.state.domain}", move.span))
    return [replace(fault, of_action=False) for fault in faults]


def starting_states(problem: Problem, bindings: Mapping[Expr, Any]) -> tuple[Places, Floats]:
    """Return the states that `initial` allows, line by line, and the probability of each."""
    program = problem.program
    assert program.clock is not None
    base = JetScope({**problem.tables, **bindings, program.clock.symbol: np.float64(1)})
    lines = {move.state: move for move in program.initials}
    places: dict[Variable, Ints] = {}
    mass = np.ones(1)
    for variable in (*(state for state in program.states if state not in lines), *lines):
        domain = variable.domain
        problem.node_budget.check(len(mass) * domain.size, variable.span, "listing the starts")
        values = {v.symbol: v.domain.values[own][:, None] for v, own in places.items()}
        scope = base.bind({**values, variable.symbol: domain.values})
        chance = scope(landing(lines[variable])) if variable in lines else 1 / domain.size
        chance = np.broadcast_to(chance, (len(mass), domain.size))  # (state so far, value)
        for fault in start_faults(lines[variable], scope, chance, 1) if variable in lines else ():
            if error := fault.error(True, replace(program, states=tuple(places)), scope, bindings):
                raise error
        rows, own = np.nonzero(chance > 0)
        places = {v: earlier[rows] for v, earlier in places.items()} | {variable: own}
        mass = mass[rows] * chance[rows, own]
    return places, mass
