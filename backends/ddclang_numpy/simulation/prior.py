"""What is known of the hidden variables at an agent's first step."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ddclang.ir.nodes import Expr
from ddclang.ir.reductions.traits import start_likelihood
from ddclang.ir.structure.structure import landing
from ddclang.ir.variables import Variable
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.problem.problem import Period, Stage
from ddclang.problem.state_sets import ObservedStates, own_axes
from ddclang_numpy.dp.choice import Choice
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.simulation.distributions import given_the_rest, long_run, unstarted


def prior(
    solved: Solved,
    unknown: Collection[Variable],
    bindings: Mapping[Expr, Any] | None = None,
    choice: Choice | None = None,
    rows: Period | None = None,
) -> Numbers:
    """Return the chance of the `unknown` states given the others, for each flat state.

    The states are the grid's, or else the `ObservedStates` of a first period's `rows`.

    The `initial` line of a known state counts only if it uses an unknown one. With `bindings`
    that are jets, and the first period's `choice` at them, the result is a jet.
    """
    problem = solved.problem
    program = solved.problem.program
    stage = Stage(rows or problem.period(1), dict(bindings or solved.bindings))
    states = stage.period.states
    symbols = {state.symbol for state in unknown}
    mass: Numbers = np.ones(states.shape)
    for move in program.initials:
        if move.state in unknown or move.needs & symbols:
            own = stage.scope(
                start_likelihood(move) if rows and move.state not in unknown else landing(move)
            )
            mass = mass * jets.where(value_of(own) > 0, own, 0.0)
    missing = unstarted(program)
    if any(state in unknown for state in missing):
        axes = tuple(k for k, state in enumerate(program.states) if state in missing)
        some = tuple(k for k in axes if program.states[k] in unknown)
        settled = given_the_rest(long_run(solved, missing, bindings, choice), some, axes)
        if isinstance(states, ObservedStates):
            settled = jets.reshape(jets.broadcast_to(settled, program.shape), (-1,))
            settled = states.read(settled, states.shares)
        mass = mass * settled
    over = tuple(k for k, state in enumerate(own_axes(states)) if state in unknown)
    total = jets.total(mass, over, keepdims=True)
    return jets.reshape(jets.where(value_of(total) > 0, mass / total, 0.0), (-1,))
