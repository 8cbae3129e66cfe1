"""Steps that reach fixed points of NPL from which whole steps run away.

With the values x that are held and the residual r = Ψ(x) - x, a whole step is x + r. A spectral
step (Aguirregabiria and Marcoux 2021) has Barzilai and Borwein's length, from the last step's Δ:

    x + λ r,        λ = -Δxᵀ Δr / Δrᵀ Δr
"""

from __future__ import annotations

import numpy as np

from ddclang.numerics.fixed_points import Anderson
from ddclang.typing import Floats
from ddclang_numpy.estimators.ccp.npl import centred, largest_change
from ddclang_numpy.estimators.ccp.valuation import ChoicePolicy

_WHOLE_STEPS = 2  # that are always taken
_SLOW = 0.7  # a whole step that leaves more than this share of the residual is given up
_LENGTHS = 0.05, 20.0  # the least and the most |λ|
_NEAR = 0.02  # the change below which Anderson's mixing takes over
_NEAR_LENGTH = 0.5  # of the steps that it mixes
_LOCAL_LENGTH = 0.1  # likewise in a local search
_TINY = 1e-300


class SpectralSteps:
    """Whole steps while they do well, then spectral ones, and Anderson's mixing near the end.

    A `local` search mixes short steps from the outset, and so keeps near the start.
    """

    def __init__(self, local: bool = False) -> None:
        self.local = local
        self.used = False  # whether whole steps were given up
        self._count = 0
        self._last: tuple[Floats, Floats] | None = None
        self._mixer: Anderson | None = None

    def __call__(self, held: ChoicePolicy, response: ChoicePolicy) -> Floats:
        """Return the values to hold next."""
        point = centred(held.values).ravel()
        residual = centred(response.values).ravel() - point
        last = self._last
        self._last = point, residual
        self._count += 1
        if self.local:
            return _shaped_like(response.values, self._mixed(point, residual, _LOCAL_LENGTH))
        if last is None:
            return response.values
        last_point, last_residual = last
        slow = np.linalg.norm(residual) > _SLOW * np.linalg.norm(last_residual)
        if slow and self._count > _WHOLE_STEPS:
            self.used = True
        if not self.used:
            return response.values
        if largest_change(held, response) < _NEAR:
            return _shaped_like(response.values, self._mixed(point, residual, _NEAR_LENGTH))
        self._mixer = None
        fall = last_residual - residual
        length = float((point - last_point) @ fall / (fall @ fall + _TINY))
        length = np.copysign(np.clip(abs(length), *_LENGTHS), length)
        return _shaped_like(response.values, point + length * residual)

    def _mixed(self, point: Floats, residual: Floats, length: float) -> Floats:
        self._mixer = self._mixer or Anderson(len(point))
        return self._mixer(point + length * residual, residual)


def _shaped_like(values: Floats, point: Floats) -> Floats:
    return np.where(np.isfinite(values), point.reshape(values.shape), values)
