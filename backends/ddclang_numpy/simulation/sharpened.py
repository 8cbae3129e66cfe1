"""Smooth choice probabilities where they matter, in a model that was solved on Sobol points.

The share of the points at which an action is best is off by up to 0.01, and moves in steps. That
would blur the effect of a policy, and its derivatives. So the states that are asked about, and
those that hold nearly all of a cohort, get the probabilities of the smooth rule.
"""

from __future__ import annotations

import numpy as np

from ddclang.problem.state_sets import ObservedStates
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.bellman import bellman
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.simulation.points import stage_at

MOST_ASKED = 1000  # states that `solve` sharpens
_LEFT_OUT = 2e-3  # of a period's mass, in its rarest states
_AT_ONCE = 500  # states


def sharpen(solved: Solved, t: int, states: Ints) -> None:
    """Replace the probabilities in these flat states of period `t`, in place."""
    problem = solved.problem
    variables = problem.program.states
    for first in range(0, len(states), _AT_ONCE):
        flat = states[first : first + _AT_ONCE]
        places = zip(variables, problem.positions(flat), strict=True)
        there = ObservedStates(variables, {v: v.domain.values[k] for v, k in places}, len(flat))
        solved.at_points(t).weights[..., flat] = bellman(*stage_at(solved, t, there)).weights


def sharpen_for_cohort(solved: Solved, mass: Floats, first: int) -> None:
    """Do so along the lives of agents who have this `mass` in period `first`."""
    for t in range(first, (solved.problem.program.horizon or 0) + 1):
        rarest_first = np.argsort(mass)
        common = np.cumsum(mass[rarest_first]) > _LEFT_OUT * mass.sum()
        sharpen(solved, t, rarest_first[common])
        mass = solved.chain(t).forward(mass)
