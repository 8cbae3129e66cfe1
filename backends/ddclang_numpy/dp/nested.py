"""The nested logit (McFadden 1978), as a plain logit in other indices.

Take the indices u, which are values over the shocks' scale, and nests k with dissimilarities λ_k:

    I_k = log Σ_{a in k} exp(u_a / λ_k),        P(a | k) = exp(u_a / λ_k - I_k)
    E max_a [u_a + ε_a] = log Σ_k exp(λ_k I_k) + γ,        P(k) ∝ exp(λ_k I_k)

The plain logit's formulas give just that expected maximum, and P(k) P(a | k), at the *logit index*

    ũ_a = u_a + (1 - λ_k) log P(a | k)

So the shortfall E max - u_a of Hotz and Miller's inversion, which is also the mean of ε_a where a
is chosen, is (Arcidiacono and Miller 2011)

    ψ_a = γ - log P(a) + (1 - λ_k) log P(a | k)

Arrays have the alternatives first. One that cannot be chosen has an index of -inf.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.problem.problem import Stage
from ddclang.typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class ChoiceNest:
    members: Ints  # places along the first axis
    dissimilarity: Numbers  # λ


def nests_of(stage: Stage) -> list[ChoiceNest]:
    """Return the nests of alternatives, at a stage's parameters. A plain logit has none."""
    problem = stage.problem
    return [
        ChoiceNest(
            np.flatnonzero(np.isin(problem.draw_of_alternative, places)), stage.scope(dissimilarity)
        )
        for places, dissimilarity in problem.structure.nests
    ]


def logit_index(index: Numbers, nests: Sequence[ChoiceNest], axis: int = 0) -> Numbers:
    """Return ũ from u, whose alternatives lie along `axis`."""
    if not nests:
        return index
    front = jets.linear(lambda array: array.swapaxes(0, axis), index)
    within = [_log_shares(front[nest.members], nest.dissimilarity) for nest in nests]
    adjusted = front + _weighted(within, nests, jets.shape_of(front))
    return jets.linear(lambda array: array.swapaxes(0, axis), adjusted)


def nest_shortfall(logs: Floats, nests: Sequence[ChoiceNest]) -> Numbers:
    """Return (1 - λ_k) log P(a | k), which the nests add to ψ, from log P."""
    within = [_log_shares(logs[nest.members], 1.0) for nest in nests]
    return _weighted(within, nests, logs.shape)


def slopes_in_index(on_logit_index: Floats, logs: Floats, nests: Sequence[ChoiceNest]) -> Floats:
    """Turn slopes in ũ into slopes in u. `logs` is log P, or ũ itself."""
    slopes = on_logit_index.copy()
    for nest in nests:
        on_scaled = _through_shares(on_logit_index[nest.members], logs[nest.members])
        slopes[nest.members] += (1 - nest.dissimilarity) * on_scaled / nest.dissimilarity
    return slopes


def slopes_in_logs(on_shortfall: Floats, logs: Floats, nests: Sequence[ChoiceNest]) -> Floats:
    """Turn slopes in `nest_shortfall` into slopes in log P."""
    slopes = np.zeros(logs.shape)
    for nest in nests:
        on_logs = _through_shares(on_shortfall[nest.members], logs[nest.members])
        slopes[nest.members] = (1 - nest.dissimilarity) * on_logs
    return slopes


def _log_shares(index: Numbers, dissimilarity: Numbers) -> Numbers:
    """Return log P(a | k) from one nest's indices, and 0 for what cannot be chosen."""
    allowed = value_of(index) != -np.inf
    top = value_of(index).max(axis=0)  # goes first, since 1 / λ would magnify its rounding error
    scaled = jets.where(allowed, index - np.where(np.isfinite(top), top, 0.0), 0.0) / dissimilarity
    counted = allowed | ~allowed.any(axis=0)  # so that an empty nest has a finite sum
    inclusive = jets.logsumexp(jets.where(counted, scaled, -np.inf), 0)[0]
    return jets.where(allowed, scaled - inclusive, 0.0)


def _through_shares(slopes: Floats, logs: Floats) -> Floats:
    """Turn slopes g in one nest's log P(a | k) into g - P(a | k) Σ g, those in its `logs`."""
    shares = np.where(logs > -np.inf, np.exp(_log_shares(logs, 1.0)), 0.0)
    return np.asarray(slopes - shares * slopes.sum(axis=0))


def _weighted(
    within: Sequence[Numbers], nests: Sequence[ChoiceNest], shape: tuple[int, ...]
) -> Numbers:
    """Return (1 - λ_k) times each nest's array, by alternative, and 0 outside the nests."""
    parts = [part * (1 - nest.dissimilarity) for part, nest in zip(within, nests, strict=True)]
    members = np.concatenate([nest.members for nest in nests])
    row = np.full(shape[0], len(members))
    row[members] = np.arange(len(members))
    return jets.concatenate([*parts, np.zeros((1, *shape[1:]))])[row]
