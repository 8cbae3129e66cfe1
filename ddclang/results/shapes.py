"""From a vector of entries back to parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ddclang.results.result import plain
from ddclang.typing import Floats


def shaped(like: Mapping[str, Any], flat: Floats) -> dict[str, Any]:
    """Return an array with a row for each entry as nested lists, keyed and shaped as `like` is."""
    shapes = {name: np.shape(value) for name, value in like.items()}
    parts = np.split(flat, np.cumsum([math.prod(shape) for shape in shapes.values()], dtype=int))
    return {
        name: plain(part.reshape(shape + flat.shape[1:]))
        for (name, shape), part in zip(shapes.items(), parts, strict=False)
    }
