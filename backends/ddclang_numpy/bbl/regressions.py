"""The first step's two regressions: a logit for a choice, and quantiles for an amount."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from ddclang.ir.variables import Bools, Floats, Ints
from ddclang_numpy.bbl.basis import Features

_RIDGE = 0.01  # in observations. It decides only what the data leave open
_MOST_STAGES, _ROUNDS = 20, 40
_MARGIN = 0.03  # standard deviations, within which a quantile counts as at a corner


def chances(index: Floats, feasible: Bools) -> Floats:
    """Return the logit's probabilities among the open alternatives, which are the first axis."""
    index = np.where(feasible, index, -np.inf)
    odds = np.exp(index - index.max(axis=0))
    return np.asarray(np.nan_to_num(odds / odds.sum(axis=0)))


def choice_index(
    features: Features, seen: Ints, counts: Floats, feasible: Bools, mass: Floats
) -> Floats:
    """Return a logit index as (alternative, state), on the basis that Akaike's criterion picks.

    `counts` is (alternative, seen state). The alternatives that are open there are one of
    `feasible`, (alternative, set, seen state), with the chances `mass`.
    """
    fits = [(*_logit(b.at(seen), counts, feasible, mass), b) for b in features.bases(seen)]
    _, coefficients, basis = min(fits, key=lambda fit: fit[0])
    return basis.everywhere(coefficients)


def _logit(terms: Floats, counts: Floats, feasible: Bools, mass: Floats) -> tuple[float, Floats]:
    """Return Akaike's criterion and the coefficients, by Fisher's scoring."""
    count, size = len(counts), len(terms)

    def fitted(b: Floats) -> tuple[float, Floats, Floats]:
        each = chances((b @ terms)[:, None], feasible)
        share = np.maximum((mass * each).sum(axis=1), 1e-300)
        return float((counts * np.log(share)).sum() - _RIDGE * (b * b).sum() / 2), each, share

    b = np.zeros((count, size))
    value, each, share = fitted(b)
    for _ in range(100):
        slope = np.eye(count)[..., None] * share - np.einsum("gs,ags,bgs->abs", mass, each, each)
        slope = np.where(share[:, None] > 1e-300, slope, 0.0)[:, 1:]
        gradient = np.einsum("as,abs->bs", counts / share, slope) @ terms.T - _RIDGE * b[1:]
        weights = np.einsum("abs,acs->bcs", slope / share[:, None], slope) * counts.sum(axis=0)
        information = np.block([[(terms * w) @ terms.T for w in row] for row in weights])
        factor = linalg.cho_factor(information + _RIDGE * np.eye(len(information)))
        step = np.vstack(
            [np.zeros(size), linalg.cho_solve(factor, gradient.ravel()).reshape(-1, size)]
        )
        if (step[1:] * gradient).sum() < 1e-5:
            break
        for length in 0.5 ** np.arange(30):
            if (trial := fitted(b + length * step))[0] > value:
                break
        b, (value, each, share) = b + length * step, trial
    return 2 * float(np.trace(linalg.cho_solve(factor, information))) - 2 * value, b


def quantiles(
    features: Features,
    state: Ints,
    x: Floats,
    weights: Floats,
    ranks: Floats,
    ends: tuple[float, float],
) -> Floats:
    """Return the quantiles of `x` as (rank, state). The median's fit picks the basis."""
    if np.ptp(x) == 0:
        return np.full((len(ranks), features.size), x[0])
    seen, cell = np.unique(state, return_inverse=True)
    total, fits = weights.sum(), []
    for basis in features.bases(seen):
        terms = basis.at(seen)
        median = _censored(terms, cell, x, weights, np.array([0.5]), ends)[0] @ terms
        loss = weights @ np.abs(x - np.clip(median[cell], *ends)) + 1e-9 * total * x.std()
        fits.append((total * np.log(loss) + min(len(terms), len(seen)), basis))
    basis = min(fits, key=lambda fit: fit[0])[1]
    table = basis.everywhere(_censored(basis.at(seen), cell, x, weights, ranks, ends))
    room = x.std()  # a polynomial may run wild in states that the data never show
    return np.clip(
        np.sort(table, axis=0), max(ends[0], x.min() - room), min(ends[1], x.max() + room)
    )


def _censored(
    terms: Floats, cell: Ints, x: Floats, weights: Floats, ranks: Floats, ends: tuple[float, float]
) -> Floats:
    """Return Powell's censored quantile regression, by alternating directions (ADMM).

    Each row pulls the fit toward itself with a bounded force. Where the stage before found the
    quantile at a corner, only the rows at that corner pull, and only toward it.
    """
    adder = sparse.csr_array((weights, (cell, np.arange(len(x)))))
    gram = (terms * adder.sum(axis=1)) @ terms.T + _RIDGE * weights.min() * np.eye(len(terms))
    project = linalg.cho_solve(linalg.cho_factor(gram), terms)
    mean = (project @ (adder @ x) @ terms)[cell]
    shifts = np.quantile(x - mean, ranks, weights=weights, method="inverted_cdf")
    reach, margin = 2 * np.average(np.abs(x - mean), weights=weights), _MARGIN * x.std()
    fit, x = mean[:, None] + shifts, x[:, None]
    pull, down, up = np.zeros_like(fit), (ranks - 1) * reach, ranks * reach
    cornered = np.zeros(fit.shape, dtype=bool)
    for stage in range(_MOST_STAGES):
        found = []
        for _ in range(_ROUNDS):
            before, pull = pull, np.clip(pull + x - fit, down, up)
            found.append(project @ (adder @ (fit + 2 * pull - before)))
            fit = (terms.T @ found[-1]).take(cell, axis=0)
        b = np.mean(found[_ROUNDS // 2 :], axis=0)
        low, high = (np.abs(np.clip(terms.T @ b, *ends) - end)[cell] < margin for end in ends)
        changed, cornered = weights @ (cornered != (low | high)), low | high
        if stage > 1 and changed.max() < 0.005 * weights.sum():
            break
        down = (ranks - 1) * reach * (~high & (~low | (x <= ends[0])))
        up = ranks * reach * (~low & (~high | (x >= ends[1])))
    return np.asarray(b.T)
