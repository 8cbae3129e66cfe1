"""Finding the order of magnitude of an entry whose units are unknown, by trying each one."""

from __future__ import annotations

import numpy as np

from ddclang.numerics.maximize import Objective, safe_value
from ddclang.numerics.region import Region
from ddclang.typing import Floats, Ints

_RUNGS = np.append(np.outer([1, -1], 10.0 ** np.arange(-3, 8)), 0.0)


def ladder(space: Region, theta: Floats, entry: int) -> list[Floats]:
    """Return `theta`, and copies with one entry at 0 and each power of ten, within its bounds."""
    rungs = np.unique(np.clip(_RUNGS, space.low[entry], space.high[entry]))
    return [theta, *(np.where(np.arange(len(theta)) == entry, rung, theta) for rung in rungs)]


def best_magnitudes(objective: Objective, space: Region, theta: Floats, entries: Ints) -> Floats:
    """Put each entry in turn on its best rung, unless it has two bounds. `theta` wins a tie."""
    for entry in entries[np.isinf(space.high - space.low)[entries]]:
        theta = max(ladder(space, theta, entry), key=lambda point: safe_value(objective, point))
    return theta
