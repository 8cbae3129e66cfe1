"""Likely mistakes that show in the arrays: actions never feasible, and states never reached."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
import sympy

from ddclang.errors import ModelError, SourceFault, listing
from ddclang.ir.nodes import Expr
from ddclang.ir.program import Program
from ddclang.ir.variables import Variable
from ddclang.problem.problem import Stage
from ddclang.typing import Bools
from ddclang_numpy.dp.linear import PolicyTransition
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.simulation.distributions import possible_starts

_MOST_CELLS = 50_000_000  # past which following every action would double the memory
_MOST_WORK, _MOST_STEPS = 3e8, 20_000  # past these cells or periods, the search gives no verdict


def never_feasible(stages: Sequence[Stage]) -> Iterator[SourceFault]:
    problem = stages[0].problem
    if problem.program.continuous_actions or _drawn(stages[0], problem.structure.feasible):
        return  # the arrays hold only some of their values
    if of_some_traits(problem.program, *_ruling_out(problem.program)):
        return
    open_ = np.zeros(problem.alternative_count, dtype=bool)
    for stage in stages:
        allowed = stage.flat(stage.allowed).any(axis=-1)
        open_ |= allowed.reshape(-1, allowed.shape[-1]).any(axis=0)
    for action, places in zip(problem.program.discrete_actions, problem.alternatives, strict=True):
        if missing := _missing(action, np.isin(np.arange(action.domain.size), places[open_])):
            hint = "check each `require`, and any payoff of -inf, or narrow its domain"
            yield SourceFault(action.span, f"`{action.name}` = {missing} is never feasible", hint)


def never_reached(solved: Solved) -> Iterator[SourceFault]:
    """Follow every feasible action, from the `initial` lines or else from all states."""
    program = solved.problem.program
    moves = [move.symbol for move in program.moves]
    if program.continuous_actions or _drawn(solved.at_points().stage, *moves):
        return
    structure = solved.problem.structure
    starts = [move.formula for move in program.initials if move.state.role == "state"]
    if of_some_traits(program, *moves, *starts, *_ruling_out(program), structure.survival):
        return
    try:
        reached = _reached(solved)
    except ModelError:  # a fault in `initial` is for whatever needs a start to report
        return
    if reached is None:
        return
    for axis, state in enumerate(program.states):
        seen = np.moveaxis(reached.reshape(program.shape), axis, 0).reshape(state.domain.size, -1)
        if state.role == "state" and (missing := _missing(state, seen.max(axis=1))):
            hint = f"check `next {state.name}` and its `initial`, or narrow its domain"
            yield SourceFault(state.span, f"`{state.name}` = {missing} is never reached", hint)


def _reached(solved: Solved) -> Bools | None:
    program = solved.problem.program
    size = solved.problem.size
    if solved.at_points(1).weights.size > _MOST_CELLS:
        return None

    def chain(t: int) -> PolicyTransition:
        choice = solved.at_points(t)
        allowed = choice.stage.flat(choice.stage.allowed)
        return PolicyTransition(choice.stage, 1.0 * np.broadcast_to(allowed, choice.weights.shape))

    reached = here = possible_starts(solved)
    if program.horizon:  # the states after the last period count too
        for t in range(1, program.horizon + 1):
            reached = reached | (here := chain(t).forward(here.astype(float)) > 0)
        return reached
    step = chain(1)
    if not program.initials and not program.stop:
        return np.asarray(step.forward(np.ones(size)) > 0)
    for _ in range(min(_MOST_STEPS, int(_MOST_WORK / step.weights.size))):
        if reached.all() or not (here := (step.forward(here.astype(float)) > 0) & ~reached).any():
            return reached
        reached = reached | here
    return None


def of_some_traits(program: Program, *exprs: Expr) -> bool:
    """Say whether these use traits of which the program has only a few combinations."""
    return program.batch is not None and program.batch.variable.symbol in program.closure(*exprs)


def _ruling_out(program: Program) -> list[Expr]:
    """Return the rules by which an action may be infeasible."""
    infinite = program.payoff.expr.has(sympy.Float(-math.inf), sympy.Float(math.inf))
    rules = [*program.requirements, *[program.payoff] * infinite]
    return [rule.expr for rule in rules]


def _drawn(stage: Stage, *exprs: Expr) -> bool:
    """Say whether these use a continuous shock."""
    program = stage.problem.program
    return bool(program.closure(*exprs) & {draw.symbol for draw in program.shock_draws if draw.law})


def _missing(variable: Variable, seen: Bools) -> str:
    """List the values not seen. A grid is meant to have room to spare, though not half of it."""
    if seen.all() or (variable.domain.is_grid and seen.mean() >= 0.5):
        return ""
    places = np.flatnonzero(~seen)
    ends = [variable.domain.value_at(int(k)) for k in places[[0, -1]]]
    if len(places) > 3 and np.ptp(places) < len(places) and not variable.domain.labels:
        return f"`{ends[0]:g}` to `{ends[1]:g}`"
    shown = listing(variable.domain.value_at(int(k)) for k in places[:5])
    return f"{shown} and {len(places) - 5:,} more" if len(places) > 5 else shown
