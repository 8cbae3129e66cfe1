"""The first step's two regressions: a logit for a choice, and quantiles for an amount."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.estimators.bbl.basis import StateFeatures

_RIDGE = 0.01  # in observations. It decides only what the data leave open
_MOST_SCORING_STEPS = 100
_MOST_HALVINGS = 30  # of a step
_SCORING_GAIN = 1e-5  # in the log-likelihood, that a last step may promise
_ROUNDING = 1e-13  # relative
_TINY = 1e-300  # the least probability
_PERFECT_FIT = 1e-9  # a mean absolute error, in standard deviations
_MOST_STAGES = 20
_ROUNDS = 40  # of ADMM, in a stage
_FEW_ROWS = 0.005  # a share of the weight
_MARGIN = 0.03  # standard deviations, within which a quantile counts as at a corner


class RegressionFit(NamedTuple):
    values: Floats
    converged: bool


def logit_probabilities(index: Floats, feasible: Bools) -> Floats:
    """Return the logit's probabilities among the open alternatives, which are the first axis."""
    index = np.where(feasible, index, -np.inf)
    odds = np.exp(index - index.max(axis=0))
    return np.asarray(np.nan_to_num(odds / odds.sum(axis=0)))


def choice_index(
    features: StateFeatures, seen: Ints, counts: Floats, feasible: Bools, mass: Floats
) -> RegressionFit:
    """Return a logit index as (alternative, state), on the basis that Akaike's criterion picks.

    `counts` is (alternative, seen state). The alternatives that are open there are one of
    `feasible`, (alternative, set, seen state), with the probabilities `mass`.
    """
    fits = [(*_logit(b.at(seen), counts, feasible, mass), b) for b in features.bases(seen)]
    _, coefficients, basis = min(fits, key=lambda fit: fit[0])
    return RegressionFit(basis.everywhere(coefficients.values), coefficients.converged)


def _logit(
    terms: Floats, counts: Floats, feasible: Bools, mass: Floats
) -> tuple[float, RegressionFit]:
    """Return Akaike's criterion and the coefficients, by Fisher's scoring with a ridge λ.

    In a state with the terms x, the index is u_a = b_a · x, with b_0 = 0. Open set g has the mass
    m_g and the logit probabilities p_ag, so that

        P_a = Σ_g m_g p_ag,        D_ab = ∂P_a/∂u_b = 1{a = b} P_a - Σ_g m_g p_ag p_bg

    The score in b_b is Σ_states Σ_a (n_a / P_a) D_ab x, and the information's block (b, c) is
    Σ_states n Σ_a (D_ab D_ac / P_a) x xᵀ. The criterion counts tr((I + λ)⁻¹ I) parameters.
    """
    alternatives = len(counts)
    size = len(terms)

    def fitted(b: Floats) -> tuple[float, Floats, Floats]:
        """Return the penalized log-likelihood, p: (alternative, set, state), and P."""
        in_sets = logit_probabilities((b @ terms)[:, None], feasible)
        shares = np.maximum((mass * in_sets).sum(axis=1), _TINY)
        return float((counts * np.log(shares)).sum() - _RIDGE * (b * b).sum() / 2), in_sets, shares

    b = np.zeros((alternatives, size))
    value, in_sets, shares = fitted(b)
    for _ in range(_MOST_SCORING_STEPS):
        products = np.einsum("gs,ags,bgs->abs", mass, in_sets, in_sets)
        slopes = np.eye(alternatives)[..., None] * shares - products  # D: (a, b, state)
        slopes = np.where(shares[:, None] > _TINY, slopes, 0.0)[:, 1:]
        score = np.einsum("as,abs->bs", counts / shares, slopes) @ terms.T - _RIDGE * b[1:]
        weights = np.einsum("abs,acs->bcs", slopes / shares[:, None], slopes) * counts.sum(axis=0)
        information = np.block([[(terms * w) @ terms.T for w in row] for row in weights])
        factor = linalg.cho_factor(information + _RIDGE * np.eye(len(information)))
        step = np.zeros_like(b)
        step[1:] = linalg.cho_solve(factor, score.ravel()).reshape(-1, size)
        converged = float((step[1:] * score).sum()) < _SCORING_GAIN + _ROUNDING * abs(value)
        if converged:
            break
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            trial = fitted(b + length * step)
            if trial[0] > value:
                break
        else:  # no step gains
            break
        b = b + length * step
        value, in_sets, shares = trial
    parameters = float(np.trace(linalg.cho_solve(factor, information)))
    return 2 * parameters - 2 * value, RegressionFit(b, converged)


def quantiles(
    features: StateFeatures,
    state: Ints,
    x: Floats,
    weights: Floats,
    ranks: Floats,
    ends: tuple[float, float],
) -> RegressionFit:
    """Return the quantiles of `x` as (rank, state). The median's fit picks the basis."""
    if np.ptp(x) == 0:
        return RegressionFit(np.full((len(ranks), features.size), x[0]), True)
    seen, cell = np.unique(state, return_inverse=True)
    total = weights.sum()
    fits = []
    for basis in features.bases(seen):
        terms = basis.at(seen)
        median = _censored(terms, cell, x, weights, np.array([0.5]), ends).values[0] @ terms
        loss = weights @ np.abs(x - np.clip(median[cell], *ends)) + _PERFECT_FIT * total * x.std()
        fits.append((total * np.log(loss) + min(len(terms), len(seen)), basis))
    basis = min(fits, key=lambda fit: fit[0])[1]
    coefficients, converged = _censored(basis.at(seen), cell, x, weights, ranks, ends)
    table = np.sort(basis.everywhere(coefficients), axis=0)
    room = x.std()  # a polynomial may run wild in states that the data never show
    table = np.clip(table, max(ends[0], x.min() - room), min(ends[1], x.max() + room))
    return RegressionFit(table, converged)


def _censored(
    terms: Floats, cell: Ints, x: Floats, weights: Floats, ranks: Floats, ends: tuple[float, float]
) -> RegressionFit:
    """Return Powell's censored quantile regression, by alternating directions (ADMM).

    At the rank τ it minimizes Σ_i w_i ρ_τ(x_i - clip(f_i)) over fits f = termsᵀ b, where ρ_τ is the
    check function. With no corner, and the scaled dual variable u, a round is

        u ← clip(u + x - f, (τ - 1) c, τ c),        f ← least squares of f + 2 u - u_before

    for a constant c. So each row draws the fit toward itself with a bounded force. Where the stage
    before found the quantile at a corner, only the rows at that corner do, and only toward it. It
    has converged when a stage moves neither the fit nor the rows at a corner by much.
    """
    by_cell = sparse.csr_array((weights, (cell, np.arange(len(x)))))  # sums rows, with weights
    gram = (terms * by_cell.sum(axis=1)) @ terms.T + _RIDGE * weights.min() * np.eye(len(terms))
    projection = linalg.cho_solve(linalg.cho_factor(gram), terms)  # (term, cell)
    mean = (projection @ (by_cell @ x) @ terms)[cell]
    shifts = np.quantile(x - mean, ranks, weights=weights, method="inverted_cdf")
    scale = 2 * np.average(np.abs(x - mean), weights=weights)  # c
    margin = _MARGIN * x.std()
    fit = mean[:, None] + shifts  # (row, rank)
    x = x[:, None]
    dual = np.zeros_like(fit)
    least_dual = (ranks - 1) * scale
    most_dual = ranks * scale
    cornered = np.zeros(fit.shape, dtype=bool)
    for stage in range(_MOST_STAGES):
        iterates = []
        for _ in range(_ROUNDS):
            before = dual
            dual = np.clip(dual + x - fit, least_dual, most_dual)
            iterates.append(projection @ (by_cell @ (fit + 2 * dual - before)))
            fit = (terms.T @ iterates[-1]).take(cell, axis=0)
        b = np.mean(iterates[_ROUNDS // 2 :], axis=0)
        earlier = np.mean(iterates[: _ROUNDS // 2], axis=0)
        quantile = np.clip(terms.T @ b, *ends)
        at_low, at_high = (np.abs(quantile - end)[cell] < margin for end in ends)
        changed = weights @ (cornered != (at_low | at_high))
        cornered = at_low | at_high
        drift = quantile - np.clip(terms.T @ earlier, *ends)
        still = (weights @ drift[cell] ** 2).max() < margin**2 * weights.sum()
        converged = bool(stage > 1 and still and changed.max() < _FEW_ROWS * weights.sum())
        if converged:
            break
        draws_down = ~at_high & (~at_low | (x <= ends[0]))
        draws_up = ~at_low & (~at_high | (x >= ends[1]))
        least_dual = np.where(draws_down, (ranks - 1) * scale, 0.0)
        most_dual = np.where(draws_up, ranks * scale, 0.0)
    return RegressionFit(b.T, converged)
