"""The closed forms of a choice: the expected maximum, and each alternative's log probability.

With the values v_a, Gumbel shocks of scale σ give the logit (McFadden 1974), with Euler's γ:

    I = log Σ_a exp(v_a / σ),        E max = σ (I + γ),        log P(a) = v_a / σ - I

With nests, the same holds with another index in place of u_a = v_a / σ. In a nest k whose
dissimilarity is λ (McFadden 1978), that is

    u_a / λ + (λ - 1) log Σ_{b in k} exp(u_b / λ)

Two alternatives with normal shocks, whose gap has the standard deviation s, give the probit:

    z = (v_1 - v_0) / s,        E max = v_0 + s (z Φ(z) + φ(z)),        P(1) = Φ(z)
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ddclang.ir import nodes
from ddclang.typing import Ints
from ddclang_pyomo import bridge
from ddclang_pyomo.algebra import NEVER, ZERO, Handles, minus, plus, times
from ddclang_pyomo.bridge.expressions import Expression
from ddclang_pyomo.formulas import Writer
from ddclang_pyomo.primitives import Primitives


@dataclass(frozen=True)
class ChoiceTerms:
    """The choice in a list of states, at each node of the outer shocks."""

    best: Handles  # (node, state)
    log_share: Callable[[Ints, Ints], Handles]  # of alternatives in states, with nodes in front
    unsmoothed: bool = False  # whether some state has two alternatives and no shock between them


def logit(primitives: Primitives, states: Ints, values: Handles) -> ChoiceTerms:
    writer = primitives.writer
    algebra = primitives.writer.algebra
    scale = primitives.scale[:, 0, states]
    inverse = writer.apply(nodes.Power, scale, algebra.numbers(-1))
    scaled = np.where(values == NEVER, NEVER, algebra.multiply(inverse[:, None], values))
    problem = primitives.problem
    for places, dissimilarity in problem.structure.nests:
        members = np.isin(problem.draw_of_alternative, places)
        written = primitives.write(dissimilarity)[0, 0, 0]
        scaled[:, members] = _nested_index(writer, scaled[:, members], written)
    inclusive = algebra.map(logsumexp, *scaled.swapaxes(0, 1))
    best = algebra.map(lambda s, x: times(s, plus(x, np.euler_gamma)), scale, inclusive)
    return ChoiceTerms(best, lambda a, s: algebra.map(_log_share, scaled[:, a, s], inclusive[:, s]))


def _nested_index(writer: Writer, index: Handles, dissimilarity: Handles) -> Handles:
    """Return the index of one nest's members, by (node, member, state)."""
    algebra = writer.algebra
    barred = index == NEVER
    inverse = writer.apply(nodes.Power, dissimilarity, algebra.numbers(-1))
    scaled = np.where(barred, NEVER, algebra.multiply(inverse, np.where(barred, ZERO, index)))
    inclusive = algebra.map(logsumexp, *scaled.swapaxes(0, 1))
    weight = algebra.add(dissimilarity, algebra.numbers(-1))
    shift = algebra.multiply(weight, np.where(inclusive == NEVER, ZERO, inclusive))
    return np.where(barred, NEVER, algebra.add(scaled, shift[:, None]))


def probit(primitives: Primitives, states: Ints, values: Handles) -> ChoiceTerms:
    writer = primitives.writer
    algebra = primitives.writer.algebra
    gaps = [algebra.map(_gap, x[:, 1, states], x[:, 0, states]) for x in primitives.loadings]
    variance = algebra.add(*(algebra.multiply(gap, gap) for gap in gaps))
    deviation = writer.apply(nodes.Power, variance, algebra.numbers(0.5))
    first = values[:, 0]
    second = values[:, 1]
    forced = (first == NEVER) | (second == NEVER)
    certain = forced | (deviation == ZERO)
    score = algebra.map(_score, first, second, np.where(certain, ZERO, deviation))
    best = algebra.map(lambda v, s, z: plus(v, times(s, _gain(z))), first, deviation, score)
    best = np.where(deviation == ZERO, writer.apply(nodes.Max, first, second), best)
    best = np.where(forced, np.where(first == NEVER, second, first), best)

    def log_share(a: Ints, s: Ints) -> Handles:
        signed = algebra.multiply(algebra.numbers(2 * a - 1), score[:, s])
        logs = np.where(certain[:, s], ZERO, algebra.map(bridge.log_normcdf, signed))
        return np.where(values[:, a, s] == NEVER, NEVER, logs)

    return ChoiceTerms(best, log_share, bool((certain & ~forced).any()))


def logsumexp(*terms: Expression) -> Expression:
    possible = [term for term in terms if not _never(term)]
    return bridge.logsumexp(possible) if possible else -math.inf


def _never(x: Expression) -> bool:
    return x.__class__ is float and x == -math.inf


def _log_share(own: Expression, inclusive: Expression) -> Expression:
    return own if _never(own) else _gap(own, inclusive)


def _gap(a: Expression, b: Expression) -> Expression:
    return 0.0 if a is b else minus(a, b)


def _score(first: Expression, second: Expression, deviation: Expression) -> Expression:
    if deviation.__class__ is float:
        return deviation and times(1 / deviation, minus(second, first))
    return minus(second, first) / deviation


def _gain(z: Expression) -> Expression:
    """Return E max(0, z + u), for a standard normal u."""
    return plus(times(z, bridge.normcdf(z)), bridge.normpdf(z))
