"""The Bellman operator at states that need not be points of the grid, such as the data's rows.

The payoff is taken at the state itself. The continuation W(x, a) = E[V(x') | x, a] is smooth in a
continuous x, so it is interpolated from the points x_k around x:

    v(x, a) = u(x, a) + β Σ_k w_k(x) W(x_k, a)        (node, alternative, hidden values…, row)

Where W may jump between two points, the moves are instead taken from x itself.
"""

from __future__ import annotations

from ddclang.problem.state_sets import ObservedStates
from ddclang_numpy.dp.choice import LooksAhead, Tabulated, continuation, from_any_state
from ddclang_numpy.dp.transition import Lookahead


def ahead_of(choice: LooksAhead, states: ObservedStates) -> Lookahead:
    """Return what lies ahead of these states, given the same period's `choice` on the grid."""
    structure = choice.stage.problem.structure
    if choice.ahead.values is None or not structure.smooth_continuation:
        return from_any_state(choice)
    return Tabulated(states.read(continuation(choice)))
