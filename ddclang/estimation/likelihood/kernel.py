"""Smoothing counts over neighbouring states, by a Gaussian kernel."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ddclang.ir.variables import Domain, Variable
from ddclang.typing import Floats


@dataclass(frozen=True, eq=False)
class Kernel:
    """A bandwidth for some axes of an array. A point's own weight is 1."""

    widths: Mapping[int, tuple[Variable, float]]

    def __call__(self, array: Floats) -> Floats:
        for axis, (variable, width) in self.widths.items():
            array = _smoothed(array, axis, variable.domain, width)
        return array

    @property
    def details(self) -> dict[str, object]:
        return {"kind": "kernel", "bandwidths": {v.name: w for v, w in self.widths.values()}}

    @property
    def text(self) -> str:
        shown = ", ".join(f"{width:.3g} for `{v.name}`" for v, width in self.widths.values())
        return f"a Gaussian kernel, with a bandwidth of {shown}" if shown else "frequencies"


def silverman(
    counts: Floats, axes: Mapping[int, Variable], sample: float, multiple: float | None
) -> Kernel:
    """Return Silverman's rule for `sample` choices that are spread like `counts`.

    With d axes, n choices, and σ_j the standard deviation along axis j (Silverman 1986),

        h_j = multiple · σ_j · (4 / ((d + 2) n))^(1 / (d + 4))

    Labels are never smoothed over.
    """
    spreads = {}
    for axis, variable in axes.items():
        mass = np.moveaxis(counts, axis, 0).reshape(variable.domain.size, -1).sum(axis=1)
        if not variable.domain.labels and np.count_nonzero(mass) > 1:
            x = variable.domain.values - np.average(variable.domain.values, weights=mass)
            spreads[axis] = float(np.sqrt(np.average(x**2, weights=mass)))
    rule = silverman_factor(len(spreads), sample, multiple)
    return Kernel({axis: (axes[axis], rule * spread) for axis, spread in spreads.items()})


def silverman_factor(d: int, sample: float, multiple: float | None) -> float:
    """Return h_j / σ_j."""
    return float((multiple or 1) * (4 / ((d + 2) * sample)) ** (1 / (d + 4)))


def _smoothed(table: Floats, axis: int, domain: Domain, width: float) -> Floats:
    x = domain.values
    if domain.kind in ("range", "grid"):
        from scipy.ndimage import correlate1d

        side = np.exp(-0.5 * ((x - x[0]) / width) ** 2)
        side = side[side > 1e-16]
        return np.asarray(correlate1d(table, np.append(side[:0:-1], side), axis, mode="constant"))
    parts = [np.tensordot(np.exp(-0.5 * ((x - at) / width) ** 2), table, (0, axis)) for at in x]
    return np.stack(parts, axis)
