"""The first step's two regressions: a logit for a choice, and quantiles for an amount."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.estimators.bbl.basis import Features

_RIDGE = 0.01  # in observations. It decides only what the data leave open
_MOST_SCORING_STEPS = 100
_MOST_STAGES = 20
_ROUNDS = 40
_MARGIN = 0.03  # standard deviations, within which a quantile counts as at a corner


class Fitted(NamedTuple):
    values: Floats
    converged: bool


def chances(index: Floats, feasible: Bools) -> Floats:
    """Return the logit's probabilities among the open alternatives, which are the first axis."""
    index = np.where(feasible, index, -np.inf)
    odds = np.exp(index - index.max(axis=0))
    return np.asarray(np.nan_to_num(odds / odds.sum(axis=0)))


def choice_index(
    features: Features, seen: Ints, counts: Floats, feasible: Bools, mass: Floats
) -> Fitted:
    """Return a logit index as (alternative, state), on the basis that Akaike's criterion picks.

    `counts` is (alternative, seen state). The alternatives that are open there are one of
    `feasible`, (alternative, set, seen state), with the chances `mass`.
    """
    fits = [(*_logit(b.at(seen), counts, feasible, mass), b) for b in features.bases(seen)]
    _, coefficients, basis = min(fits, key=lambda fit: fit[0])
    return Fitted(basis.everywhere(coefficients.values), coefficients.converged)


def _logit(terms: Floats, counts: Floats, feasible: Bools, mass: Floats) -> tuple[float, Fitted]:
    """Return Akaike's criterion and the coefficients, by Fisher's scoring."""
    count = len(counts)
    size = len(terms)

    def fitted(b: Floats) -> tuple[float, Floats, Floats]:
        each = chances((b @ terms)[:, None], feasible)
        share = np.maximum((mass * each).sum(axis=1), 1e-300)
        return float((counts * np.log(share)).sum() - _RIDGE * (b * b).sum() / 2), each, share

    b = np.zeros((count, size))
    value, each, share = fitted(b)
    for _ in range(_MOST_SCORING_STEPS):
        slope = np.eye(count)[..., None] * share - np.einsum("gs,ags,bgs->abs", mass, each, each)
        slope = np.where(share[:, None] > 1e-300, slope, 0.0)[:, 1:]
        gradient = np.einsum("as,abs->bs", counts / share, slope) @ terms.T - _RIDGE * b[1:]
        weights = np.einsum("abs,acs->bcs", slope / share[:, None], slope) * counts.sum(axis=0)
        information = np.block([[(terms * w) @ terms.T for w in row] for row in weights])
        factor = linalg.cho_factor(information + _RIDGE * np.eye(len(information)))
        step = np.vstack(
            [np.zeros(size), linalg.cho_solve(factor, gradient.ravel()).reshape(-1, size)]
        )
        decrement = float((step[1:] * gradient).sum())
        if converged := decrement < 1e-5 + 1e-13 * abs(value):
            break
        for length in 0.5 ** np.arange(30):
            if (trial := fitted(b + length * step))[0] > value:
                break
        else:  # no step gains
            break
        b = b + length * step
        (value, each, share) = trial
    akaike = 2 * float(np.trace(linalg.cho_solve(factor, information))) - 2 * value
    return akaike, Fitted(b, converged)


def quantiles(
    features: Features,
    state: Ints,
    x: Floats,
    weights: Floats,
    ranks: Floats,
    ends: tuple[float, float],
) -> Fitted:
    """Return the quantiles of `x` as (rank, state). The median's fit picks the basis."""
    if np.ptp(x) == 0:
        return Fitted(np.full((len(ranks), features.size), x[0]), True)
    seen, cell = np.unique(state, return_inverse=True)
    total = weights.sum()
    fits = []
    for basis in features.bases(seen):
        terms = basis.at(seen)
        median = _censored(terms, cell, x, weights, np.array([0.5]), ends).values[0] @ terms
        loss = weights @ np.abs(x - np.clip(median[cell], *ends)) + 1e-9 * total * x.std()
        fits.append((total * np.log(loss) + min(len(terms), len(seen)), basis))
    basis = min(fits, key=lambda fit: fit[0])[1]
    coefficients, converged = _censored(basis.at(seen), cell, x, weights, ranks, ends)
    table = np.sort(basis.everywhere(coefficients), axis=0)
    room = x.std()  # a polynomial may run wild in states that the data never show
    table = np.clip(table, max(ends[0], x.min() - room), min(ends[1], x.max() + room))
    return Fitted(table, converged)


def _censored(
    terms: Floats, cell: Ints, x: Floats, weights: Floats, ranks: Floats, ends: tuple[float, float]
) -> Fitted:
    """Return Powell's censored quantile regression, by alternating directions (ADMM).

    Each row pulls the fit toward itself with a bounded force. Where the stage before found the
    quantile at a corner, only the rows at that corner pull, and only toward it. It has
    converged when a stage moves neither the fit nor the rows at a corner by much.
    """
    adder = sparse.csr_array((weights, (cell, np.arange(len(x)))))
    gram = (terms * adder.sum(axis=1)) @ terms.T + _RIDGE * weights.min() * np.eye(len(terms))
    project = linalg.cho_solve(linalg.cho_factor(gram), terms)
    mean = (project @ (adder @ x) @ terms)[cell]
    shifts = np.quantile(x - mean, ranks, weights=weights, method="inverted_cdf")
    reach = 2 * np.average(np.abs(x - mean), weights=weights)
    margin = _MARGIN * x.std()
    fit = mean[:, None] + shifts
    x = x[:, None]
    pull = np.zeros_like(fit)
    down = (ranks - 1) * reach
    up = ranks * reach
    cornered = np.zeros(fit.shape, dtype=bool)
    for stage in range(_MOST_STAGES):
        found = []
        for _ in range(_ROUNDS):
            before = pull
            pull = np.clip(pull + x - fit, down, up)
            found.append(project @ (adder @ (fit + 2 * pull - before)))
            fit = (terms.T @ found[-1]).take(cell, axis=0)
        b = np.mean(found[_ROUNDS // 2 :], axis=0)
        low, high = (np.abs(np.clip(terms.T @ b, *ends) - end)[cell] < margin for end in ends)
        changed = weights @ (cornered != (low | high))
        cornered = low | high
        earlier = np.mean(found[: _ROUNDS // 2], axis=0)
        drift = np.clip(terms.T @ b, *ends) - np.clip(terms.T @ earlier, *ends)
        still = (weights @ drift[cell] ** 2).max() < margin**2 * weights.sum()
        if converged := bool(stage > 1 and still and changed.max() < 0.005 * weights.sum()):
            break
        down = (ranks - 1) * reach * (~high & (~low | (x <= ends[0])))
        up = ranks * reach * (~low & (~high | (x >= ends[1])))
    return Fitted(b.T, converged)
