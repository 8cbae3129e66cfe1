"""Hotz and Miller's inversion for any shocks: values at which choices have given probabilities.

It solves log P(base + shift) = log P̂ for the shifts, one for each alternative in each state. The
`base` is what the outer shocks add to the payoff. The search starts from a `ShockInversion`, which
is already the answer if the shocks are of its family, with a scale of 1.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers, value_of
from ddclang.typing import Bools, Floats
from ddclang_numpy.estimators.ccp.inversion import LogitInversion, level, shock_inversion
from ddclang_numpy.estimators.ccp.needs import invertible_shocks
from ddclang_numpy.games.equations import Equations

_MOST_STEPS = 200
_MATCHED = 1e-11  # the largest gap in a state's log probabilities, at which the search ends
_UNMATCHED = 1e-6  # likewise, above which it has failed
_NEAR = 0.3  # likewise, below which Newton steps are taken
_PROGRESS = 0.7  # the share of the least gap so far that a Newton step may leave
_FIRST_REACH = 0.5  # the length of the other steps,
_LONGER = 1.5  # which grows while they keep their direction,
_SHORTER = 0.4  # and shrinks when they turn
_LONGEST = 1e6
_LEAST_LOG = -30.0  # a lower log probability is raised to this
_SINGULAR = 1e-10  # relative to the largest singular value


class NewtonInversion:
    """One period's `logs`, by (alternative, state), as values that move with the parameters.

    A state is `sharp` if no continuous shock separates its alternatives. There the choice is
    certain at each node, no shift gives other probabilities, and the caller supplies the values.
    A state is `tied` if the shock separates some alternatives and not others. No shift gives each
    of those a chance, so it is left unmatched with no search.
    """

    def __init__(self, logs: Floats, equations: Equations) -> None:
        possible = logs > -np.inf
        self.logs = np.where(possible, np.maximum(logs, _LEAST_LOG), logs)
        self.sharp, self.tied = _unseparated(equations, possible)
        smooth = possible & ~self.sharp
        self.searched = smooth & ~self.tied
        structure = equations.game.problem.structure
        has_closed_form = invertible_shocks(structure) is None
        shocks = shock_inversion(structure) if has_closed_form else LogitInversion(structure)
        index = shocks.index(self.logs)
        self.shift = np.where(smooth, index - level(index), 0.0)
        self.unmatched = 0  # states

    def solve(self, equations: Equations) -> Floats:
        """Take Newton steps in states that are near, and in others steps that grow or shrink.

        States in which that fails are counted as `unmatched`.
        """
        base = self._base(equations)
        shift = self.shift
        reach = np.full(shift.shape, _FIRST_REACH)
        heading = np.zeros(shift.shape)
        commonest = np.arange(len(shift))[:, None] == self.logs.argmax(axis=0)
        least = np.full(shift.shape[1], np.inf)
        for _ in range(_MOST_STEPS):
            gap = self._gap(equations, base + shift)
            size = np.abs(gap).max(axis=0)
            if size.max() < _MATCHED:
                break
            near = ((size < _NEAR) & (size < _PROGRESS * least)) | (size < _MATCHED)
            newton = _times(self._inverse(equations, base + shift), np.where(near, gap, 0.0))
            direction = np.where(near | commonest, 0.0, np.sign(gap))
            agreement = direction * heading
            reach *= np.select([agreement > 0, agreement < 0], [_LONGER, _SHORTER], 1.0)
            shift = shift + newton + direction * np.minimum(reach, _LONGEST)
            heading = direction
            least = np.minimum(least, size)
        failed = size > _UNMATCHED
        self.unmatched = int((failed | self.tied).sum())
        self.shift = np.where(failed, self.shift, shift)  # the next search's start
        self._solved = shift, equations, base
        return np.asarray(base + shift)

    def differentiate(self, equations: Equations, order: int) -> Numbers:
        """Return the last solution as a jet. Each step makes one more derivative exact."""
        values = self._base(equations) + self._solved[0]
        for _ in range(order):
            gap = self._gap(equations, values)
            if not isinstance(gap, Jet):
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
        return jets.where(self.searched, self.logs - equations.choice(values).log_probability, 0.0)

    def _inverse(self, equations: Equations, values: Floats) -> Floats:
        """Return ∂shift/∂log P, by (state, alternative, alternative)."""
        count = len(self.logs)
        seeded = Jet(values, np.eye(count)[:, None], None, 1)
        slopes = (
            jets.where(self.searched, equations.choice(seeded).log_probability, 0.0).full().grad
        )
        return np.linalg.pinv(np.nan_to_num(slopes).swapaxes(0, 1), rtol=_SINGULAR)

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
    highest = np.where(allowed, slopes, -np.inf).max(axis=2)
    lowest = np.where(allowed, slopes, np.inf).min(axis=2)
    sharp = ~(highest > lowest).any(axis=(0, 1))
    for a in range(1, len(chosen)):
        alike = (slopes[:, :, :a] == slopes[:, :, a, None]).all(axis=(0, 1))
        tied |= (alike & chosen[:a] & chosen[a]).any(axis=0)
    return sharp, tied & ~sharp
