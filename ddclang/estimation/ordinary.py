"""Ordinary values of the parameters: those at which each one moves payoffs by about one shock.

A file's units are arbitrary, so a random start of size 1 may make every choice certain, or leave a
parameter with no effect. The payoff itself says what size is ordinary, and no model is solved to
ask it. With the payoff u at random states and actions, and the spread s that the shocks give it,

    effect of entry k = |θ_k| · rms(∂u/∂θ_k) / s,        signal = sd(u without shocks) / s.

A point is ordinary when the signal and every effect are near 1, and no entry's effect is a mix of
the others'.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ddclang.ir.nodes import Expr, symbols
from ddclang.ir.program import Program
from ddclang.ir.variables import Domain
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, value_of
from ddclang.problem.calculus import JetScope
from ddclang.problem.space import ParameterSpace
from ddclang.typing import Floats, Ints

_SITUATIONS = 200  # of states and actions, at which the payoff is computed
_LEAST_AIM, _MOST_AIM = 0.3, 2.0  # entries aim at different effects, so that the points differ
_NEAR = np.log(2)  # an effect within this factor of its aim is on it
_FAINTEST = 1e-12  # a smaller effect is none at all
_MOST_RESCALED = np.log(1e8)  # an entry further from its aim is drawn again instead
_SIZES = (-6, 5)  # the powers of ten among which an entry with no effect is drawn again
_COLLINEAR = 1e-4  # an eigenvalue of the effects' correlations
_REDUNDANT = 3.0  # the miss, in logs, that a redundant entry counts as
_MOST_PROPOSALS = 30


class OrdinaryValues:
    """Draws points of a model's parameter space.

    `observed` holds the data's values of some symbols, to be used in place of their domains.
    """

    def __init__(
        self, program: Program, space: ParameterSpace, observed: Mapping[Expr, Floats] | None = None
    ) -> None:
        self.space = space
        self._payoff = program.payoff.expr
        self._scope = JetScope(_situations(program, observed or {}))
        known = self._scope.bind(space.bindings(space.start)).knows(self._payoff)
        self.in_payoff = space.entries(symbols(self._payoff) if known else ())
        self._origin = np.clip(0.0, space.low, space.high)  # sizes are distances from here

    def draw(
        self, theta: Floats, entries: Ints, generator: np.random.Generator, signs: Floats
    ) -> Floats:
        """Return `theta` with ordinary values in `entries`, where it can of the `signs` given."""
        space = self.space
        point = theta.copy()
        for row in space.simplexes:
            if len(own := np.intersect1d(row, entries)):
                point[own] = theta[own].sum() * generator.dirichlet(np.full(len(own), 2.0))
                entries = np.setdiff1d(entries, own)
        for k in entries:
            point[k] = self._first_guess(k, theta[k], signs[k], generator)
        scaled = np.intersect1d(entries, self.in_payoff)
        return self._scaled_to_payoffs(point, scaled, generator) if len(scaled) else point

    def _first_guess(
        self, k: int, now: float, sign: float, generator: np.random.Generator
    ) -> float:
        """Anywhere in a bounded range, or else of about the size of 1 or of the file's value.

        The payoff cannot correct the size of an entry outside it, so that may keep its size `now`.
        """
        low = self.space.low[k]
        high = self.space.high[k]
        if np.isfinite(high - low):
            return float(low + (high - low) * generator.uniform(0.05, 0.95))
        written = abs(self.space.start[k] - self._origin[k])
        size = written if written > 0 and generator.random() < 0.5 else 1.0
        if k not in self.in_payoff and now != self._origin[k] and generator.random() < 0.5:
            size = abs(now - self._origin[k])
        return self._placed(k, sign * size * np.exp(generator.normal()), generator)

    def _placed(self, k: int, offset: float, generator: np.random.Generator) -> float:
        """Return the origin plus `offset`, turned or shortened to lie within the bounds."""
        origin = self._origin[k]
        low = self.space.low[k]
        high = self.space.high[k]
        if origin == (high if offset > 0 else low):
            offset = -offset
        room = (high if offset > 0 else low) - origin
        if abs(offset) >= abs(room):
            offset = room * generator.uniform(0.3, 0.95)
        return float(origin + offset)

    def _scaled_to_payoffs(
        self, theta: Floats, entries: Ints, generator: np.random.Generator
    ) -> Floats:
        """A random search: change one entry's size, rescale the others to suit, keep what helps."""
        aims = np.exp(generator.uniform(np.log(_LEAST_AIM), np.log(_MOST_AIM), len(entries)))
        misses = self._misses(theta, entries, aims)
        proposal = theta
        for _ in range(_MOST_PROPOSALS):
            own = self._misses(proposal, entries, aims)
            rescaled = self._rescaled(proposal, entries, own[: len(entries)], generator)
            for point, found in (proposal, own), (rescaled, self._misses(rescaled, entries, aims)):
                if found @ found < misses @ misses:
                    theta = point
                    misses = found
            if not misses.any():
                break
            proposal = self._changed(theta, entries, misses, generator)
        return theta

    def _rescaled(
        self, theta: Floats, entries: Ints, misses: Floats, generator: np.random.Generator
    ) -> Floats:
        """Give each entry the size that would put it on its aim, if the payoff were linear."""
        point = theta.copy()
        for k, miss in zip(entries, misses, strict=True):
            if 0 < abs(miss) < _MOST_RESCALED:
                factor = np.exp(-miss - np.sign(miss) * _NEAR)
                point[k] = self._placed(k, (theta[k] - self._origin[k]) * factor, generator)
        return point

    def _changed(
        self, theta: Floats, entries: Ints, misses: Floats, generator: np.random.Generator
    ) -> Floats:
        """Change one entry, most likely one that is far from its aim."""
        blame = np.abs(misses[: len(entries)]) + np.abs(misses).mean()
        k = generator.choice(entries, p=blame / blame.sum())
        offset = theta[k] - self._origin[k]
        way = generator.random()
        if misses[-1] and way < 0.3:  # as may end a redundancy, such as a cap that never binds
            offset = -offset
        elif way < 0.4:
            offset *= np.exp(1.5 * generator.normal())
        elif way < 0.55:  # as a shock's scale must change, to put the signal right
            offset *= np.exp(misses[len(entries)])
        elif way < 0.7:  # as a logarithm must
            offset = -generator.uniform(0, 10) * np.sign(offset)
        else:
            offset = np.copysign(10 ** generator.uniform(*_SIZES), offset)
        point = theta.copy()
        point[k] = self._placed(k, offset, generator)
        return point

    def _misses(self, theta: Floats, entries: Ints, aims: Floats) -> Floats:
        """Return how far, in logs, each effect and then the signal lie beyond their aims.

        A last number counts the entries whose effects the others can make up.
        """
        found = self._scope.bind(self.space.bindings(theta, entries, 1))(self._payoff)
        found = jets.broadcast_to(found, (2, _SITUATIONS))  # two draws of the shocks
        slopes = found.full().grad[0] if isinstance(found, Jet) else np.zeros((_SITUATIONS, 1))
        usable = np.isfinite(value_of(found)).all(axis=0)
        one, other = value_of(found)[:, usable]
        signal = _rms(_centred(one + other)) / 2
        shock = _rms(one - other) / 2 or signal
        sizes = np.abs(theta - self._origin)[entries]
        effects = sizes * _rms(slopes[usable]) / aims
        ratios = np.nan_to_num(np.append(effects, signal) / shock, nan=_FAINTEST)
        logs = np.log(np.clip(ratios, _FAINTEST, 1 / _FAINTEST))
        beyond = np.sign(logs) * np.maximum(np.abs(logs) - _NEAR, 0)
        return np.append(beyond, _REDUNDANT * np.sqrt(_redundant(slopes[usable])))


def _centred(array: Floats) -> Floats:
    return np.asarray(array - array.sum(axis=0) / max(len(array), 1))


def _redundant(slopes: Floats) -> int:
    """Count the columns that add next to nothing to the others and a constant."""
    centred = np.nan_to_num(_centred(slopes) / _rms(slopes), posinf=0, neginf=0)
    variances = np.linalg.eigvalsh(centred.T @ centred / max(len(centred), 1))
    return int((variances < _COLLINEAR).sum())


def _rms(array: Floats) -> Floats:
    return np.asarray(np.sqrt(np.sum(array**2, axis=0) / max(len(array), 1)))


def _situations(program: Program, observed: Mapping[Expr, Floats]) -> dict[Expr, Floats]:
    """Return random values of all but the parameters. Each shock has a draw and its opposite."""
    generator = np.random.default_rng(0)
    values = random_points(domains_of(program), generator, _SITUATIONS)
    for draw in program.shock_draws:
        if draw.law:
            scores = generator.normal(size=_SITUATIONS)
            values[draw.symbol] = draw.law.family.from_normal(np.array([scores, -scores]))
    for symbol, column in observed.items():
        if len(column):
            values[symbol] = generator.choice(column, _SITUATIONS)
    return values


def domains_of(program: Program) -> dict[Expr, Domain]:
    """Return the domain of each state, action, move and draw, by its symbol."""
    variables = (*program.states, *program.actions, *filter(None, [program.clock]))
    domains: dict[Expr, Domain] = {variable.symbol: variable.domain for variable in variables}
    domains |= {move.symbol: move.state.domain for move in program.moves}
    domains |= {draw.symbol: draw.domain for draw in (*program.shock_draws, *program.noise_draws)}
    return domains


def random_points(
    domains: Mapping[Expr, Domain], generator: np.random.Generator, count: int
) -> dict[Expr, Floats]:
    """Return `count` values from each domain. Those from an interval lie near 0 or near its end."""
    values = {}
    for symbol, domain in domains.items():
        if domain.finite:
            values[symbol] = domain.values[generator.integers(domain.size, size=count)]
        elif domain.kind == "counts":
            values[symbol] = generator.integers(8, size=count).astype(float)
        else:
            low = max(domain.low, min(0.0, domain.high - 1))
            values[symbol] = low + min(domain.high - low, 1) * generator.uniform(0.05, 0.95, count)
    return values
