"""Common random numbers: shifted Sobol points, one for each path."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.stats import qmc

from ddclang.typing import Floats

_SOBOL, _MOST_POINTS = 1000, 12_000_000  # dimensions, and numbers in all; later draws are plain


class CommonRandomNumbers:
    """Gives the same random numbers on each run, and the discrete draws of the first run."""

    def __init__(self, paths: int, seed: Sequence[int]) -> None:
        self.paths = paths
        self._seed = seed
        self._points = np.zeros((0, paths))
        self._fixed: dict[tuple[int, int], Any] = {}
        self._count = 0
        self.batch = (0, 0, 0)

    def begin(self, batch: int, histories: int, dimension: int) -> None:
        self.batch = (batch, histories, dimension)
        self._count = 0

    def once(self, make: Callable[[Floats], Any], shared: bool = False) -> Any:
        """Return what `make` made of the next uniform numbers, when it was first asked.

        If they are `shared`, all histories of all batches get the same numbers.
        """
        batch, histories, first = self.batch
        key = (batch, self._count)
        self._count = self._count + 1
        if key not in self._fixed:
            stream = np.random.default_rng([*self._seed, 0 if shared else batch, key[1]])
            points = self._dimension(first + key[1], stream)
            shifts = np.resize(stream.random(1 if shared else histories), (histories, 1))
            shifted = (points + shifts).ravel() % 1
            self._fixed[key] = make(shifted * (1 - 2e-16) + 1e-16)
        return self._fixed[key]

    def _dimension(self, which: int, stream: np.random.Generator) -> Floats:
        if which >= min(_SOBOL, _MOST_POINTS // self.paths):
            return stream.permutation(self.paths) / self.paths
        if not len(self._points):
            size = min(_SOBOL, _MOST_POINTS // self.paths)
            sobol = qmc.Sobol(size, scramble=False).random_base2(math.ceil(math.log2(self.paths)))
            self._points = sobol[: self.paths].T
        return np.asarray(self._points[which])
