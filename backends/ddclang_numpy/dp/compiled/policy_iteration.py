"""Policy iteration in compiled kernels, for a large model with discrete actions and no shock.

One pass finds each state's best action, with no array of the cells' values. It only brings the
values near: the general solver takes the last steps, and judges convergence.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ddclang.ir.structure.shocks import ShockPlan
from ddclang.problem.problem import Stage
from ddclang.runtime import clock
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.factored import Routes

LEAST_CELLS = 1_000_000  # with fewer, loading the kernels takes longer than they save
_MOST_BRANCHES = 8  # of the moves that a choice affects
_SWEEPS = 20  # periods that each step follows its policy, where chance leaves no single path
MOST_STEPS = 500

# Each state's best value and alternative, and a function for the values of following that policy.
Improved = tuple[Floats, Ints, Callable[[], Floats]]
Improve = Callable[[Floats, int], Improved]  # given the values, and the step's number


def suits(stage: Stage) -> bool:
    problem = stage.problem
    cells = math.prod(stage.period.cells)
    if problem.structure.shocks != ShockPlan(()) or problem.program.continuous_actions:
        return False
    if cells < LEAST_CELLS or problem.program.horizon or stage.period.listed:
        return False
    branches = Routes.count(stage)
    fits = cells * branches <= min(problem.program.limits.max_cells, 2**32 - 1)
    return branches <= _MOST_BRANCHES and fits


def approach(stage: Stage, values: Floats, most: int) -> tuple[Floats, int]:
    """Return values against which the policy has settled, and the steps taken: at most `most`."""
    routes = Routes(stage, None, np.asarray(stage.discount))
    before = None
    improve = (_certain if Routes.certain(stage) else _uncertain)(stage, routes)
    for step in range(1, most + 1):
        top, best, follow = improve(values, step)
        # Ties may switch for ever, and gain nothing.
        if step > 1 and ((best == before).all() or np.ptp(top - values) <= 1e-13 * np.ptp(top)):
            return _levelled(stage, values), step - 1
        before = best
        values = follow()
    return _levelled(stage, values), most


def _certain(stage: Stage, routes: Routes) -> Improve:
    """Improve by Gauss–Seidel, so that a gain travels along a whole path in one step."""
    with clock.paused():
        from ddclang_numpy.dp.compiled import kernels
    payoff, column, weight = _tables(stage, routes)
    payoff = np.ascontiguousarray(payoff.T)
    column = column[0].T.astype(np.uint32, order="C")
    weight = np.ascontiguousarray(weight[0].T) if all(weight.strides[1:]) else weight[0].T

    def improve(values: Floats, step: int) -> Improved:
        top, best, chosen = kernels.sweep(payoff, column, weight, values, back=step % 2 == 0)
        return top, best, lambda: kernels.along_paths(*chosen)

    return improve


def _uncertain(stage: Stage, routes: Routes) -> Improve:
    with clock.paused():
        from ddclang_numpy.dp.compiled import kernels
    payoff, column, weight = _tables(stage, routes)
    payoff = np.ascontiguousarray(payoff)
    column = column.astype(np.uint32, order="C")
    states = np.arange(stage.problem.size)

    def follow(values: Floats, best: Ints) -> Floats:
        cell = best * len(states) + states
        earned = payoff.take(cell)
        to = column.reshape(len(column), -1).take(cell, axis=1)
        probability = weight[:, best, states] if any(weight.strides[1:]) else weight[:, 0]
        probability = np.ascontiguousarray(probability)
        for _ in range(_SWEEPS):
            values = kernels.followed(earned, to, probability, routes.ahead(values))
        return _levelled(stage, values)

    def improve(values: Floats, _: int) -> Improved:
        top, best = kernels.best_choice(payoff, column, weight, routes.ahead(values))
        return top, best, lambda: follow(top, best)

    return improve


def _tables(stage: Stage, routes: Routes) -> tuple[Floats, Ints, Floats]:
    """Return the payoffs, columns and weights by (branch,) alternative and state."""
    shape = (len(routes.column), stage.problem.alternative_count, stage.problem.size)
    payoff = np.broadcast_to(np.asarray(stage.flat(stage.payoff)[0], float), shape[1:])
    column, weight = (
        np.broadcast_to(array, (shape[0], *stage.period.cells)).reshape(shape)
        for array in (routes.column, routes.weight)
    )
    return payoff, column, weight


def _levelled(stage: Stage, values: Floats) -> Floats:
    """Drop a level that changes no choice, and near a discount factor of one swamps the rest."""
    if not stage.problem.structure.constant_discount:
        return values
    some = np.sort(values[:: 1 + len(values) // 100])
    return np.asarray(values - some[len(some) // 2])
