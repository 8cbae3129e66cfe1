"""Hotz and Miller's inversion for any shocks: values at which choices have given probabilities."""

from __future__ import annotations

from functools import partial

import numpy as np

from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers, value_of
from ddclang.typing import Bools, Floats
from ddclang_numpy.games.equations import Equations

_MOST_STEPS = 200
_MATCHED = 1e-11


class Inversion:
    """One period's `logs`, by (alternative, state), as values that move with the parameters.

    A cell's value is a `shift` for its alternative, plus what the outer shocks add to the payoff.
    A state is `sharp` if no continuous shock separates its alternatives. There the choice is
    certain at each node, no shift gives other probabilities, and the caller supplies the values.
    A state is `tied` if the shock separates some alternatives and not others. No shift gives each
    of those a chance, so it is left unmatched with no search.
    """

    def __init__(self, logs: Floats, equations: Equations) -> None:
        self.logs = np.where(logs > -np.inf, np.maximum(logs, -30.0), logs)
        self.sharp, self.tied = _unseparated(equations, logs > -np.inf)
        smooth = (logs > -np.inf) & ~self.sharp
        self.live = smooth & ~self.tied
        self.shift = np.where(smooth, self.logs - logs.max(axis=0), 0.0)
        self.unmatched = 0  # states

    def solve(self, equations: Equations) -> Floats:
        """Take Newton steps in states that are near, and in others steps that double or halve."""
        base = self._base(equations)
        shift = self.shift
        reach = np.full(shift.shape, 0.5)
        heading = np.zeros(shift.shape)
        commonest = np.arange(len(shift))[:, None] == self.logs.argmax(axis=0)
        before = np.full(shift.shape[1], np.inf)
        for _ in range(_MOST_STEPS):
            gap = self._gap(equations, base + shift)
            size = np.abs(gap).max(axis=0)
            if size.max() < _MATCHED:
                break
            near = (size < 0.3) & (size < 0.7 * before) | (size < _MATCHED)
            newton = _times(self._inverse(equations, base + shift), np.where(near, gap, 0.0))
            turn = np.where(near | commonest, 0.0, np.sign(gap))
            reach *= np.where(turn * heading > 0, 1.5, np.where(turn * heading < 0, 0.4, 1.0))
            shift = shift + newton + turn * np.minimum(reach, 1e6)
            heading = turn
            before = np.minimum(before, size)
        self.unmatched = int(((size > 1e-6) | self.tied).sum())
        self.shift = np.where(size > 1e-6, self.shift, shift)
        self._solved = shift, equations, base
        return np.asarray(base + shift)

    def differentiate(self, equations: Equations, order: int) -> Numbers:
        """Return the last solution as a jet. Each step makes one more derivative exact."""
        values = self._base(equations) + self._solved[0]
        for _ in range(order):
            if not isinstance(gap := self._gap(equations, values), Jet):
                break
            values = values + jets.linear(partial(_times, self.slopes()), gap - gap.value)
        return values

    def _base(self, equations: Equations) -> Numbers:
        stage = equations.stage
        game = equations.game
        extra: Numbers = np.zeros(equations.shape)
        if stage.flat(stage.raw_payoff).shape[0] > 1:
            weights = stage.flat(stage.node_weight) * np.exp(self.logs)
            rivals = game.stage(equations.bindings, game.strategy(stage, weights), equations.t)
            payoff = stage.flat(jets.where(rivals.allowed, rivals.raw_payoff, 0.0))
            extra = extra + payoff - jets.total(payoff * stage.flat(stage.node_weight))
        return jets.where(stage.flat(stage.allowed), extra, -np.inf)

    def _gap(self, equations: Equations, values: Numbers) -> Numbers:
        return jets.where(self.live, self.logs - equations.choice(values).log_probability, 0.0)

    def _inverse(self, equations: Equations, values: Floats) -> Floats:
        """Return ∂shift/∂log P, by (state, alternative, alternative)."""
        count = len(self.logs)
        seeded = Jet(values, np.eye(count)[:, None], None, 1)
        slopes = jets.where(self.live, equations.choice(seeded).log_probability, 0.0).full().grad
        return np.linalg.pinv(np.nan_to_num(slopes).swapaxes(0, 1), rtol=1e-10)

    def slopes(self) -> Floats:
        """Return the same at the last solution."""
        shift, equations, base = self._solved
        return self._inverse(equations, base + shift)

    def pulled_back(self, slopes: Floats) -> Floats:
        """Turn slopes in the cells' values, with one more axis, into slopes in `logs`."""
        return _times(self.slopes().swapaxes(1, 2), slopes.sum(axis=0))


def _times(matrices: Floats, x: Floats) -> Floats:
    return np.asarray(np.einsum("sab,bs...->as...", matrices, x))


def _unseparated(equations: Equations, chosen: Bools) -> tuple[Bools, Bools]:
    """Return the states that are sharp, and those where two `chosen` alternatives are tied."""
    stage = equations.stage
    indexed = equations.game.problem.structure.shocks.indexed
    tied = np.zeros(equations.shape[-1], dtype=bool)
    if indexed is None or indexed.curves:
        return tied, tied
    allowed = np.broadcast_to(stage.flat(stage.allowed), equations.shape)
    slopes = np.array(
        [
            np.broadcast_to(value_of(stage.flat(stage.expect(each))), equations.shape)
            for each in indexed.slopes
        ]
    )
    most, least = (np.where(allowed, side * slopes, -np.inf).max(axis=2) for side in (1, -1))
    sharp = ~(most + least > 0).any(axis=(0, 1))
    for a in range(1, len(chosen)):
        alike = (slopes[:, :, :a] == slopes[:, :, a, None]).all(axis=(0, 1))
        tied |= (alike & chosen[:a] & chosen[a]).any(axis=0)
    return sharp, tied & ~sharp
