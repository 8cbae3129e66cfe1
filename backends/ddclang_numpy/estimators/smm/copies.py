"""What the model makes of a design's agents: their first states, and their simulated rows."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import islice

import numpy as np

from ddclang.errors import DataError, listing
from ddclang.ir.nodes import Expr
from ddclang.numerics.jets import value_of
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.finite import Induction
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.estimators.hidden.start import prior
from ddclang_numpy.estimators.smm.design import Design
from ddclang_numpy.estimators.smm.rows import Rows
from ddclang_numpy.simulation.distributions import cohort
from ddclang_numpy.simulation.paths import lives

Given = Mapping[int, Floats]  # by first period: the hidden states' chances, given the observed


def hidden_given(solved: Solved, design: Design) -> Given:
    """An agent who is first seen late is one of those from `t` = 1 who are in its state by then."""
    program = solved.problem.program
    periods = np.unique(design.entered).tolist()
    masses = [np.ones(solved.problem.size)] * periods[-1]
    if program.hidden:
        if periods[-1] > 1:
            moving = [s for s in program.states if s.hidden or s.role == "state"]
            masses = list(islice(cohort(solved, value_of(prior(solved, moving))), periods[-1]))
        masses[0] = value_of(prior(solved, program.hidden))
    axes = tuple(k for k, state in enumerate(program.states) if state.hidden)
    given = {}
    wanted = np.zeros((program.horizon or 1, solved.problem.size), dtype=bool)
    for t in periods:
        mass = masses[t - 1].reshape(program.shape)
        total = mass.sum(axis=axes, keepdims=True)
        there = np.bincount(design.start[design.entered == t], minlength=total.size) > 0
        if not (total.ravel()[there] > 0).all():
            raise DataError(
                f"the model rules out the state in which some agents are first seen, so it says "
                f"nothing of their {listing(s.name for s in program.hidden)}. Check the `initial` "
                "lines, or start from other values."
            )
        given[t] = np.where(total > 0, mass / total, 0.0)
        wanted[t - 1] = np.ravel(given[t] * there.reshape(total.shape) > 0)
    if isinstance(solved.inner, Induction):
        solved.inner.require(list(wanted))
    return given


def _first_states(solved: Solved, given: Floats, start: Ints, ranks: Floats) -> Ints:
    """Draw each agent's hidden states, by its rank in their distribution."""
    program = solved.problem.program
    if not program.hidden:
        return start
    order = np.argsort([state.hidden for state in program.states], kind="stable")
    size = np.prod([state.domain.size for state in program.hidden])
    states = np.arange(given.size).reshape(given.shape).transpose(order).reshape(-1, size)
    below = np.cumsum(given.ravel()[states], axis=1)
    line = (np.minimum(below, 1) + np.arange(len(states))[:, None]).ravel()
    target = start + np.clip(ranks, 1e-9, 1 - 1e-9)
    return np.asarray(states.ravel()[np.searchsorted(line, target)])


def simulate(
    solved: Solved, design: Design, given: Given, wanted: Mapping[Expr, Expr], seed: list[int]
) -> Rows:
    """Return the design's rows that the copies live to see, with the `wanted` columns."""
    plan = design.rows
    values = {symbol: np.zeros(len(plan.agent)) for symbol in wanted}
    lived = np.zeros(len(plan.agent), dtype=bool)
    for first, chances in given.items():
        copies = np.flatnonzero(design.entered == first)
        ranks = np.random.default_rng([*seed, first, 0]).random(len(copies))
        start = _first_states(solved, chances, design.start[copies], ranks)
        market = np.unique(design.replica[copies], return_inverse=True)[1]
        row, end = np.searchsorted(plan.agent, [copies, copies + 1])  # each copy's next row
        last = first + int(plan.step[end - 1].max())
        for moment in lives(solved, len(copies), last, [*seed, first, 1], start, market, first):
            own = np.minimum(row[moment.agents], end[moment.agents] - 1)
            seen = plan.step[own] == moment.t - first
            lived[own[seen]] = True
            row[moment.agents[seen]] += 1
            for symbol, expr in wanted.items():
                values[symbol][own[seen]] = moment(expr)[seen]
    return Rows(
        plan.agent[lived],
        plan.step[lived],
        plan.weight[lived],
        {symbol: column[lived] for symbol, column in values.items()},
        {symbol: column[lived] for symbol, column in plan.present.items()},
    )
