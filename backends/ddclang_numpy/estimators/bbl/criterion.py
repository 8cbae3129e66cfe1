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

_LEAST_NOISE = 0.01  # of a perturbation, relative to the mean of all
_VIOLATED = 1e-6  # a smaller gain is none
_NARROW = 0.01  # a range that counts as a point, relative to the estimate
# `maximize` and `basis` take information below a share of these counts for none.
_COUNT_IN_SEARCH = 1e12
_COUNT_IN_RANK = 1e4


@dataclass(frozen=True)
class GainTotals:
    """A deviation's gain, summed within each group of starts."""

    sums: Floats  # (group, term)
    counts: Floats  # the starts in each group
    products: Floats  # Σ gain gainᵀ over all starts: (term, term)
    two_sided: bool

    @classmethod
    def of(cls, deviation: Deviation, groups: Bools) -> GainTotals:
        gain = np.where(deviation.where[:, None], deviation.gain, 0.0)
        member = groups & deviation.where
        sums = np.asarray(member @ gain, dtype=float)
        return cls(sums, member.sum(axis=1), gain.T @ gain, deviation.two_sided)

    def __add__(self, other: GainTotals) -> GainTotals:
        sums = self.sums + other.sums
        counts = self.counts + other.counts
        return GainTotals(sums, counts, self.products + other.products, self.two_sided)


class Violations:
    """The objective -Q(θ) / 2, where Q(θ) = Σ_k max{r_k · (1, θ), 0}².

    Row k is one perturbation's gain in one group of n starts, in units of its noise:

        r_k = Σ_starts gain / (√n · noise)        `rows`: (inequality, term)

    The noise is the root mean square of the perturbation's gain at `scaled_at`. With no such point,
    all perturbations have the same.
    """

    def __init__(
        self, totals: Sequence[tuple[GainTotals, int]], rest: Ints, scaled_at: Floats | None = None
    ) -> None:
        self.rest = rest
        rows = [np.zeros((0, 1 + len(rest)))]
        sides = []
        at = np.append(1.0, np.zeros(len(rest)) if scaled_at is None else scaled_at[rest])
        noise = np.sqrt([max(at @ each.products @ at, 0) / count for each, count in totals])
        usual = float(noise.mean()) if noise.any() else 1.0
        if scaled_at is None:
            noise = np.full(len(noise), usual)
        else:
            noise = np.maximum(noise, usual * _LEAST_NOISE)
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
        return Derivatives(-gains @ slopes, outer, -outer if second else None, _COUNT_IN_SEARCH)

    def open_entries(self, space: ParameterSpace, theta: Floats) -> dict[int, tuple[float, float]]:
        """Return the range of each entry that can move with no violation growing.

        Each end is a linear program: minimize ±Δθ_k, with no row's gain above its violation at θ.
        """
        from scipy.optimize import linprog

        slopes = self.rows[:, 1:]
        x = theta[self.rest]
        moves = space.directions(theta, self.rest)[1]
        binding = slopes[self.two_sided | (self.gains(theta) > _VIOLATED)] @ moves
        if not self.rows[:, 0].any():  # then any multiple of the parameters fits alike
            return dict.fromkeys(map(int, self.rest), (-np.inf, np.inf))
        size = np.ones(moves.shape[1])
        if not basis(binding.T @ binding, size, _COUNT_IN_RANK).null.shape[1]:
            return {}
        slack = _VIOLATED + self.gains(theta) - self.rows @ np.append(1.0, x)
        bounds = np.column_stack([space.low - theta, space.high - theta])[self.rest]
        found = {}
        for k, aim in enumerate(np.eye(len(x))):
            lowest, highest = (linprog(way * aim, slopes, slack, bounds=bounds) for way in (1, -1))
            low = x[k] + lowest.fun if lowest.success else -np.inf
            high = x[k] - highest.fun if highest.success else np.inf
            if high - low > _NARROW * abs(x[k]) + _VIOLATED:
                found[int(self.rest[k])] = low, high
        return found
