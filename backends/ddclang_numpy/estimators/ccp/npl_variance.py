"""The variance of NPL for a single agent, after one step, after K, and at the fixed point.

For games, see `estimators/games/npl_variance.py`. With n(a, x) the counts of choices, step k solves

    g(θ, P) = Σ_{a, x} n(a, x) s(a, x) = 0,        s = ∂ log Ψ(θ, P)/∂θ,        P = P_{k-1}

Its variance is the sandwich A⁻¹ B A⁻ᵀ, where B sums the squares of the rows' scores, and

    A = Σ n s sᵀ  for `--se opg`,        A = -∂g/∂θ  for the others

A row's score is its own s, plus the change in g that it causes through P and through any
`empirical` frequencies. In expectation s has the mean 0 under Ψ, so with n(x) = Σ_a n(a, x),

    ∂g/∂Ψ(a, x) = -n(x) s(a, x)

After one step, P is the first stage's, and each row moves it. After two or more, P is
Ψ(θ_{k-1}, P_{k-2}). A single agent has ∂Ψ/∂P = 0 at the solution, so the error in P_{k-2} has no
effect to first order, and that in P has none on g (Aguirregabiria and Mira 2002). P then counts as
known, and K steps have the variance of the fixed point, which is that of maximum likelihood in two
steps. One step has it too in the limit, since its correction vanishes as the sample grows.

`with_errors` in `inference.py` stacks the equations of the moves and outcomes above these, and
assembles the sandwich. `--se cluster` first sums the scores by agent. `--se opg` zeroes B between
the two blocks, unless there is a regression. A free entry is one estimated scalar of θ.
"""

from __future__ import annotations

import numpy as np

from ddclang.typing import Floats
from ddclang_numpy.estimators.ccp.first_stage import FirstStage
from ddclang_numpy.estimators.ccp.hotz_miller import AgentValuation
from ddclang_numpy.estimators.ccp.inference import SecondStep
from ddclang_numpy.estimators.ccp.valuation import PseudoLikelihood


def npl_equations(
    valuation: AgentValuation, first: FirstStage, theta: Floats, steps: int, se: str
) -> SecondStep:
    """Return the equations of the last of some `steps`, whose P is the valuation's."""
    data = valuation.data
    free = data.task.free
    cells = data.sample.choices.cells

    _, score = valuation.scores(theta, free)  # s: (alternative, observed state, free entry)
    score = np.where(valuation.used[data.observed_period, None], score, 0.0)
    own_scores = data.at_cells(score)  # (distinct row of the data, free entry)
    information = (own_scores.T * cells.counts) @ own_scores  # Σ n s sᵀ
    jacobian = information  # A
    if se != "opg":
        jacobian = -PseudoLikelihood(valuation).objective.hessian(theta, free)

    on_probability = -data.visits * np.moveaxis(score, -1, 0)  # ∂g/∂Ψ
    effect = valuation.first_stage_effect(first if steps == 1 else None, theta, on_probability)
    scores = [(cells, own_scores), *effect.scores(data)]
    return SecondStep(scores, jacobian, information, effect.reliance)
