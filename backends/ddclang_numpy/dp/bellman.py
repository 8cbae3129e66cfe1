"""The Bellman operator T, from next period's values V to this period's (Rust 1987).

The agent sees its state x and its shocks, and takes the best alternative a:

    v(x, η, a) = u(x, η, a) + β(x) Σ_x' F(x' | x, η, a) V(x')     (node, alternative, state)
    (T V)(x)   = Σ_η w(η | x) E_ε max_a [v(x, η, a) + ε(a)]       (state,)

u is the payoff, averaged over noise, and -inf where a is ruled out. F sums to the probability of
going on. ε are the shocks that a formula integrates, and η the outer shocks, which are summed on
nodes with the weights w. A continuous action is maximized within v.

| Step          | Where                                                                      |
| v             | `Lookahead.total` in `transition`, through `cell_values` in `choice`       |
| E_ε max       | `_logit` or `_maximum` in `choice`, and `shocks` for the other families    |
| Σ_η w         | `averaged` in `choice`                                                     |
| V = T V       | `infinite`, or with a horizon `finite`                                     |

`present_bias` says how T changes for an agent who has one.
"""

from __future__ import annotations

import numpy as np

from ddclang.ir.structure.shocks import ShockPlan
from ddclang.numerics.jets import Numbers
from ddclang.problem.problem import Problem, Stage
from ddclang_numpy.dp.choice import Choice, averaged, cell_values, certain, choose_plainly
from ddclang_numpy.dp.present_bias import in_the_long_run
from ddclang_numpy.dp.shocks.indexed import choose_indexed
from ddclang_numpy.dp.shocks.swept import choose_swept
from ddclang_numpy.dp.transition import Lookahead

_MANY_STATES = 100  # for each alternative, past which a loop over the alternatives is quicker


def bellman(
    stage: Stage, ahead: Lookahead, like: Choice | None = None, only: int | None = None
) -> Choice:
    """Return T V as `value`, with the choice behind it. `ahead` holds V.

    When the stage or the values hold jets, `like` is the same choice without them. With `only`,
    nothing but that alternative's probability has to be right.
    """
    shocks = stage.problem.structure.shocks

    def at_nodes(stage: Stage, node_probability: Numbers | None = None) -> Choice:
        stage, values = cell_values(stage, ahead, like.stage if like else None)  # v
        return choose(stage, ahead, values, node_probability, only)

    if shocks.swept:  # one shock that no formula takes gets nodes of its own, around the rest
        return choose_swept(stage, ahead, like, at_nodes)
    return at_nodes(stage)


def choose(
    stage: Stage,
    ahead: Lookahead,
    values: Numbers,
    node_probability: Numbers | None = None,
    only: int | None = None,
) -> Choice:
    """Return Σ_η w E_ε max_a [v + ε] for the `values` v. `node_probability` is a swept shock's."""
    shocks = stage.problem.structure.shocks
    axis = stage.period.extra + 1  # of the alternatives
    no_shock = shocks == ShockPlan(()) and isinstance(values, np.ndarray) and axis == 1
    if no_shock and stage.bias is None and values.shape[-1] > _MANY_STATES * values.shape[-2]:
        return certain(stage, ahead, values)
    if shocks.indexed:
        chosen = choose_indexed(stage, values, axis, only)
    else:
        chosen = choose_plainly(stage, values, axis)
    if stage.bias is not None and only is None:
        chosen = in_the_long_run(stage, ahead, chosen, axis)
    return averaged(stage, ahead, values, chosen, node_probability)


def by_formula(problem: Problem) -> bool:
    """Say whether `bellman` needs no search and no nodes of its own.

    Then its second derivatives are exact, and so is its slope in next period's values.
    """
    shocks = problem.structure.shocks
    simulated = shocks.indexed and not shocks.indexed.closed_form(problem.alternative_count)
    return not (problem.program.continuous_actions or shocks.swept or simulated)
