"""What a search needs to know of an objective at one point."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ddclang.typing import Bools, Floats


@dataclass(frozen=True)
class Derivatives:
    """An objective's derivatives. `outer` is never indefinite, and approximates minus `hessian`."""

    gradient: Floats
    outer: Floats
    hessian: Floats | None
    count: float  # the observations behind it

    def of(self, kept: Bools) -> Derivatives:
        """Return the derivatives in some of the entries."""
        block = np.ix_(kept, kept)
        hessian = None if self.hessian is None else self.hessian[block]
        return Derivatives(self.gradient[kept], self.outer[block], hessian, self.count)

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.gradient).all() and np.isfinite(self.outer).all())
