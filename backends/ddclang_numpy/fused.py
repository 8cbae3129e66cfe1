"""Policy iteration in compiled kernels, for a large model with discrete actions and no shock.

One pass finds each state's best action, with no array of the cells' values. It only brings the
values near: the general solver takes the last steps, and judges convergence.
"""

from __future__ import annotations

import math

import numpy as np

from ddclang import clock
from ddclang.ir.shocks import ShockPlan
from ddclang.ir.variables import Floats
from ddclang.problem.stage import Stage
from ddclang_numpy.follower import Routes

LEAST_CELLS = 1_000_000  # with fewer, loading the kernels takes longer than they save
_MOST_BRANCHES = 8  # of the moves that a choice affects
_SWEEPS = 20  # periods that each step follows its policy, where chance leaves no single path
MOST_STEPS = 500


def suits(stage: Stage) -> bool:
    problem, cells = stage.problem, math.prod(stage.period.cells)
    if problem.structure.shocks != ShockPlan(()) or problem.program.continuous_actions:
        return False
    if cells < LEAST_CELLS or problem.program.horizon or stage.period.listed:
        return False
    branches = Routes.count(stage)
    fits = cells * branches <= min(problem.program.limits.max_cells, 2**32 - 1)
    return branches <= _MOST_BRANCHES and fits


def approach(stage: Stage, values: Floats, most: int) -> tuple[Floats, int]:
    """Return values against which the policy has settled, and the steps taken: at most `most`."""
    with clock.paused():
        from ddclang_numpy import kernels
    routes, states = Routes(stage, None, np.asarray(stage.discount)), np.arange(len(values))
    shape = (len(routes.column), stage.problem.alternative_count, len(values))
    payoff = np.ascontiguousarray(np.broadcast_to(stage.flat(stage.payoff)[0], shape[1:]), float)
    column = np.broadcast_to(routes.column, (shape[0], *stage.period.cells))
    column = column.astype(np.uint32, order="C").reshape(shape)
    weight = np.broadcast_to(routes.weight, (shape[0], *stage.period.cells)).reshape(shape)
    before, certain = None, shape[0] == 1 and not routes.early
    for step in range(1, most + 1):
        if certain and step > 1:  # a gain then travels along a whole path, and not one move a step
            top, best = kernels.sweep(payoff, column, weight, values, back=step % 2 == 0)
        else:
            top, best = kernels.best_choice(payoff, column, weight, routes.ahead(values))
        # Ties may switch for ever, and gain nothing.
        if step > 1 and ((best == before).all() or np.ptp(top - values) <= 1e-13 * np.ptp(top)):
            return _levelled(stage, values), step - 1
        before, cell = best, best * len(values) + states
        earned, to = payoff.take(cell), column.reshape(shape[0], -1).take(cell, axis=1)
        chance = weight[:, best, states] if weight.strides[2] or weight.strides[1] else weight[:, 0]
        if certain:
            values = kernels.along_paths(to[0], np.ascontiguousarray(chance[0]), earned)
        else:
            values, chance = top, np.ascontiguousarray(chance)
            for _ in range(_SWEEPS):
                values = kernels.followed(earned, to, chance, routes.ahead(values))
            values = _levelled(stage, values)
    return _levelled(stage, values), most


def _levelled(stage: Stage, values: Floats) -> Floats:
    """Drop a level that changes no choice, and near a discount factor of one swamps the rest."""
    if not stage.problem.structure.constant_discount:
        return values
    some = np.sort(values[:: 1 + len(values) // 100])
    return np.asarray(values - some[len(some) // 2])
