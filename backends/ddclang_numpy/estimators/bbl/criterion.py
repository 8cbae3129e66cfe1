"""The second step: parameters at which the perturbed policies gain least."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ddclang.numerics.derivatives import Derivatives
from ddclang.numerics.maximize import basis
from ddclang.problem.space import ParameterSpace
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.estimators.bbl.deviations import Deviation


@dataclass(frozen=True)
class Totals:
    """A deviation's gain summed within each group of starts, and its terms' mean products."""

    sums: Floats
    counts: Floats
    products: Floats
    two_sided: bool

    @classmethod
    def of(cls, deviation: Deviation, groups: Bools) -> Totals:
        gain = deviation.gain * deviation.where[:, None]
        member = groups & deviation.where
        return cls(member @ gain, member.sum(axis=1), gain.T @ gain, deviation.two_sided)

    def __add__(self, other: Totals) -> Totals:
        sums = self.sums + other.sums
        counts = self.counts + other.counts
        return Totals(sums, counts, self.products + other.products, self.two_sided)


class Violations:
    """Each row of `rows` is a perturbation's gain, a constant plus slopes times `theta[rest]`.

    In equilibrium none is above 0. Rows are in units of their noise at `scaled_at`, if given.
    """

    def __init__(
        self, totals: Sequence[tuple[Totals, int]], rest: Ints, scaled_at: Floats | None = None
    ) -> None:
        self.rest = rest
        rows = [np.zeros((0, 1 + len(rest)))]
        sides = []
        at = np.append(1.0, np.zeros(len(rest)) if scaled_at is None else scaled_at[rest])
        noise = np.sqrt([max(at @ each.products @ at, 0) / count for each, count in totals])
        usual = float(noise.mean()) if noise.any() else 1.0
        noise = np.full(len(noise), usual) if scaled_at is None else np.maximum(noise, usual / 100)
        for (each, _), unit in zip(totals, noise, strict=True):
            used = each.counts > 0
            rows.append(each.sums[used] / np.sqrt(each.counts[used, None]) / unit)
            sides += [each.two_sided] * used.sum()
        self.rows = np.vstack(rows)
        self.two_sided = np.array(sides, dtype=bool)

    def gains(self, theta: Floats) -> Floats:
        return np.asarray(np.maximum(self.rows @ np.append(1.0, theta[self.rest]), 0))

    def value(self, theta: Floats) -> float:
        return -float(np.square(self.gains(theta)).sum()) / 2

    def slopes(self, theta: Floats, free: Ints, second: bool) -> Derivatives:
        gains = self.gains(theta)
        slopes = self.rows[:, 1:]
        outer = slopes[gains > 0].T @ slopes[gains > 0]
        return Derivatives(-gains @ slopes, outer, -outer if second else None, 1e12)

    def open_entries(self, space: ParameterSpace, theta: Floats) -> dict[int, tuple[float, float]]:
        """Return the range of each entry that can move with no violation growing."""
        from scipy.optimize import linprog

        slopes = self.rows[:, 1:]
        x = theta[self.rest]
        moves = space.directions(theta, self.rest)[1]
        binding = slopes[self.two_sided | (self.gains(theta) > 1e-6)] @ moves
        if not self.rows[:, 0].any():  # then any multiple of the parameters fits alike
            return dict.fromkeys(map(int, self.rest), (-np.inf, np.inf))
        size = np.ones(moves.shape[1])
        if not basis(binding.T @ binding, size, 1e4).null.shape[1]:
            return {}
        slack = 1e-6 + self.gains(theta) - self.rows @ np.append(1.0, x)
        bounds = np.column_stack([space.low - theta, space.high - theta])[self.rest]
        found = {}
        for k, aim in enumerate(np.eye(len(x))):
            lowest, highest = (linprog(way * aim, slopes, slack, bounds=bounds) for way in (1, -1))
            low = x[k] + lowest.fun if lowest.success else -np.inf
            high = x[k] - highest.fun if highest.success else np.inf
            if high - low > 0.01 * abs(x[k]) + 1e-6:
                found[int(self.rest[k])] = low, high
        return found
