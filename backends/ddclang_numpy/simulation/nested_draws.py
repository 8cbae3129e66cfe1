"""Draws of a `nested_gumbel`, made from independent Gumbel draws with no further random numbers.

In a nest of m draws with the dissimilarity λ, exp(-ε_a) = T W_a^λ (Shi 1995). W is uniform on the
simplex, and T is independent of it, and is Gamma(k) with a probability p_m(k), for k = 1..m:

    p_1(1) = 1,        p_{n+1}(k) = [(n - λ k) p_n(k) + λ (k - 1) p_n(k - 1)] / n

Independent draws are the case λ = 1, in which T is Gamma(m). So they give W, and T is the point
with the same rank as theirs. The draws then move smoothly with λ, and at 1 they stay as they were.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ddclang.ir.nodes import Expr
from ddclang.ir.program import Program
from ddclang.numerics import jets
from ddclang.problem.calculus import JetScope
from ddclang.typing import Floats

_MOST_STEPS = 100
_MATCHED = 1e-13  # the gap in a rank's log, relative to 1 + T
_LEAST = 1e-300


def nested_draws(program: Program, drawn: Mapping[Expr, Any], scope: JetScope) -> dict[Expr, Any]:
    """Return the draws that lie in nests, given independent ones for every shock."""
    found: dict[Expr, Any] = {}
    for shock in program.shocks:
        for places, dissimilarity in shock.nests:
            symbols = [shock.draws[place].symbol for place in places]
            independent = np.array([drawn[symbol] for symbol in symbols])
            found |= dict(
                zip(symbols, joined(independent, float(scope(dissimilarity))), strict=True)
            )
    return found


def joined(independent: Floats, dissimilarity: float) -> Floats:
    """Return one nest's draws, by (draw, agent), from independent standard Gumbel ones."""
    if dissimilarity == 1:
        return independent
    total = np.exp(-independent).sum(axis=0)
    log_direction = -independent - np.log(total)  # log W
    radius = _of_same_rank(total, _shape_probabilities(len(independent), dissimilarity))  # T
    return np.asarray(-np.log(radius) - dissimilarity * log_direction)


def _shape_probabilities(count: int, dissimilarity: float) -> Floats:
    """Return p_m(k), for k = 1..m."""
    probability = np.ones(1)
    for n in range(1, count):
        rises = dissimilarity * np.arange(1, n + 1) / n
        probability = np.append(probability * (1 - rises), 0) + np.append(0, probability * rises)
    return probability


def _of_same_rank(total: Floats, probability: Floats) -> Floats:
    """Return the t at which the mixture has the tail that Gamma(m) has at `total`.

    The log of the tail is concave, and t is below `total`, so Newton's steps fall straight to it.
    """
    wanted, _ = _tail(total, np.eye(1, len(probability), len(probability) - 1)[0])
    point = total
    for _ in range(_MOST_STEPS):
        log_tail, hazard = _tail(point, probability)
        gap = log_tail - wanted
        point = np.maximum(point + gap / hazard, _LEAST)
        if (np.abs(gap) <= _MATCHED * (1 + total)).all():
            return np.asarray(point)
    raise ArithmeticError("the draws of a nest did not settle")


def _tail(t: Floats, probability: Floats) -> tuple[Floats, Floats]:
    """Return log P(T > t) and its hazard rate, where T is Gamma(k) with these probabilities.

    P(T > t) = Σ_{j < m} P(k > j) e^-t t^j / j!
    density  = Σ_{j < m} P(k = j + 1) e^-t t^j / j!
    """
    j = np.arange(len(probability))
    log_factorial = np.cumsum(np.log(np.maximum(j, 1)))
    above = np.maximum(np.cumsum(probability[::-1])[::-1], _LEAST)  # P(k > j)
    terms = (np.log(above) - log_factorial)[:, None] + j[:, None] * np.log(t)
    log_sum, shares = jets.logsumexp(terms, 0)
    return log_sum[0] - t, (probability / above) @ shares
