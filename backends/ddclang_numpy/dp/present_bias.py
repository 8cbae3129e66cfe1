"""The Bellman operator under a present bias b (Laibson 1997; O'Donoghue and Rabin 1999).

Let V be the values that the agent foresees for next period, and C(a) = E[V(x') | x, a]. Today's
self chooses by u + b β C, which gives the probabilities P. Without the bias that choice is worth

    (T V)(x) = E max_a [u(a) + ε(a) + b β C(a)] + (1 - b) β Σ_a P(a) C(a)

whatever the shocks' law, and with any continuous action at its best value for today's self.

| Agent         | Foresees                      | Its true value                     |
| sophisticated | V = T V                       | V                                  |
| naive         | V = T V for the T with b = 1  | V + D, where D = T V - V + β P D   |

A `Choice` holds T V as its `value`, and `Solved.value` adds β P D, where D is the `shortfall`.
"""

from __future__ import annotations

import numpy as np

from ddclang.numerics import jets
from ddclang.numerics.jets import Jet
from ddclang.problem.problem import Stage
from ddclang.typing import Floats
from ddclang_numpy.dp.choice import Choice, Chosen
from ddclang_numpy.dp.transition import Lookahead


def in_the_long_run(stage: Stage, ahead: Lookahead, chosen: Chosen, axis: int) -> Chosen:
    """Add (1 - b) β Σ_a P(a) C(a) to the best value at each node. `axis` has the alternatives."""
    best, shares, log_shares = chosen
    neglected = stage.flat((stage.discount - stage.biased_discount) * ahead.expect(stage))
    probability = jets.exp(log_shares()) if isinstance(best, Jet) else shares
    terms = jets.where(shares > 0, probability * neglected, 0.0)
    return best + jets.total(terms, axis, keepdims=True), shares, log_shares


def discounted_mean(choice: Choice, later: Lookahead) -> Floats:
    """Return β Σ_a P(a) E[later | a] in each of the choice's states."""
    stage = choice.stage
    cells = stage.flat(stage.discount * later.expect(stage))
    terms = np.where(choice.weights > 0, choice.weights * cells, 0.0)
    return np.asarray(terms.reshape(-1, terms.shape[-1]).sum(axis=0))
