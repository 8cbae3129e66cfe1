"""Small stand-ins for a model, for testing numerical methods on their own."""

import numpy as np

from ddclang.numerics.jets import Jet
from ddclang.numerics.region import Region


def region(start, low=-np.inf, high=np.inf):
    return Region(start, np.full(len(start), low, float), np.full(len(start), high, float))


def as_jet(theta, free, order):
    """Return each entry of `theta`, as a jet in the entries `free` if `order` is 1 or 2."""
    if not order:
        return list(theta)
    return [Jet(x, 1.0 * (free == k), None, order) for k, x in enumerate(theta)]
