"""The variance of NPL in a game, after K steps and at the fixed point.

For a single agent, see `ccp/npl_variance.py`. In a game ∂Ψ/∂P is not zero, so the error in one
step's policies reaches the next (Aguirregabiria and Mira 2007). Below, Ψ maps values v to values,
and P is the policy of v. Step k solves the equations g = 0 of `inference.py`, with v_{k-1} held,
and then sets v_k = Ψ(θ_k, v_{k-1}). To first order, with s the sum of the choices' scores,

    (1)    0    = s - H dθ_k + Uᵀ R dv_{k-1}
    (2)    dv_k = D dθ_k + R dv_{k-1}

    H = -∂g/∂θ    (free entry, free entry)        U = (∂g/∂Ψ)ᵀ    (cell, free entry)
    D =  ∂Ψ/∂θ    (cell, free entry)              R =  ∂Ψ/∂v      (cell, cell), in `linearized.py`

H, U, D and R are taken at the last step. A cell is a (period, node, alternative, state), and a free
entry is one estimated scalar of θ. Each function here reduces (1) and (2) to A dθ = Σ scores. The
equations of the moves and outcomes are then stacked above those, and the variance is the sandwich
A⁻¹ B A⁻ᵀ, where B sums the squares of the scores.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ddclang.numerics import jets
from ddclang.typing import Floats
from ddclang_numpy.estimators.ccp.first_stage import FirstStage
from ddclang_numpy.estimators.ccp.inference import SecondStep
from ddclang_numpy.estimators.ccp.valuation import gradient_of
from ddclang_numpy.estimators.games.inference import ChoiceEquations
from ddclang_numpy.estimators.games.valuation import FirstStageGameValuation, GameValuation


def fixed_point_equations(valuation: GameValuation, theta: Floats) -> SecondStep:
    """At the fixed point dv_k = dv_{k-1}. So (2) gives dv = (I - R)⁻¹ D dθ, and (1) becomes

        (H - Uᵀ R (I - R)⁻¹ D) dθ = s

    The first stage has no effect.
    """
    equations, direct = _last_step(valuation, theta)  # direct: D
    linear = valuation.linearized(theta)
    on_values = linear.slopes_in_values(equations.on_probability)  # U
    feedback = linear.feedback(direct)  # R (I - R)⁻¹ D
    jacobian = equations.jacobian - on_values.T @ feedback
    return replace(equations, jacobian=jacobian).second_step()


def k_step_equations(
    valuation: GameValuation,
    start: FirstStageGameValuation,
    first: FirstStage,
    theta: Floats,
    steps: int,
) -> SecondStep:
    """Follow the error of step K back to v_0, which is the inverted first stage.

    Split θ into the entries γ that moves and outcomes give, which no step changes, and the others
    α. Keep only α's equations, and let C = Rᵀ U. Then (1) gives
    dα_k = H_α⁻¹ (s - H_γ dγ + Cᵀ dv_{k-1}). Write

        dα_K = M s + E dγ + Lᵀ dv_k

    For k = K - 1, that is (1) itself:

        M = H_α⁻¹,        E = -H_α⁻¹ H_γ,        L = C H_α⁻ᵀ

    To go from k to k - 1, put in (2) and then (1). With T = Lᵀ D_α H_α⁻¹,

        M ← M + T,        E ← E + Lᵀ D_γ - T H_γ,        L ← Rᵀ L + C Tᵀ

    At k = 0, multiply by M⁻¹ to get equations in which each choice has its own score s:

        M⁻¹ dα_K - M⁻¹ E dγ = s + M⁻¹ Lᵀ dv_0
    """
    data = valuation.data
    alpha = np.isin(data.task.free, data.second_step)
    gamma = ~alpha
    equations, direct = _last_step(valuation, theta)  # direct: D
    linear = valuation.linearized(theta)
    on_values = linear.slopes_in_values(equations.on_probability)  # U
    on_held = linear.pulled_back(on_values[:, alpha])  # C
    h_alpha = equations.jacobian[np.ix_(alpha, alpha)]
    h_gamma = equations.jacobian[np.ix_(alpha, gamma)]
    _, moves = data.problem.space.directions(theta, data.second_step)  # those that keep simplexes
    h_inverse = moves @ np.linalg.pinv(moves.T @ h_alpha @ moves) @ moves.T

    by_scores = h_inverse  # M
    by_gamma = -h_inverse @ h_gamma  # E
    by_held = on_held @ h_inverse.T  # L
    for _ in range(steps - 1):
        through_step = by_held.T @ direct[:, alpha] @ h_inverse  # T
        by_scores = by_scores + through_step
        by_gamma = by_gamma + by_held.T @ direct[:, gamma] - through_step @ h_gamma
        by_held = linear.pulled_back(by_held) + on_held @ through_step.T

    m_inverse = np.linalg.pinv(by_scores)
    jacobian = equations.jacobian.copy()
    jacobian[np.ix_(alpha, alpha)] = m_inverse
    jacobian[np.ix_(alpha, gamma)] = -m_inverse @ by_gamma
    on_start = np.zeros(direct.shape)  # (M⁻¹ Lᵀ)ᵀ, the equations' slopes in v_0
    on_start[:, alpha] = by_held @ m_inverse.T
    effect = start.effect_through_held(first, on_start.reshape(*linear.shape, -1))
    return replace(equations, jacobian=jacobian).second_step(effect)


def _last_step(valuation: GameValuation, theta: Floats) -> tuple[ChoiceEquations, Floats]:
    """Return the last step's equations, which hold s and H, and D."""
    data = valuation.data
    free = data.task.free
    play = valuation.play(theta, free, 1)
    equations = ChoiceEquations.of(data, jets.exp(valuation.log_probabilities(theta, free, 1)))
    values = jets.concatenate([period[None] for period in play.values])
    values = jets.where(np.isfinite(jets.value_of(values)), values, 0.0)
    return equations, gradient_of(values, len(free)).reshape(-1, len(free))
