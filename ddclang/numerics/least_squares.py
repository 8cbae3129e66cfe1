"""Least squares within bounds and simplexes, for residuals that are smooth or move in steps.

The method is Levenberg's and Marquardt's. With the residuals r and their Jacobian G, which is taken
by differences, a step d minimizes ‖r + G d‖² + μ² ‖d‖² within the bounds. The damping μ grows until
the step lies within a trust region. Residuals are in standard errors, so the gain that an
undamped step promises is its squared length in the estimates' standard errors.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ddclang.numerics.derivatives import Derivatives
from ddclang.numerics.maximize import Optimum
from ddclang.numerics.region import Region
from ddclang.numerics.squares import squares_derivatives
from ddclang.runtime.progress import track
from ddclang.typing import Floats, Ints

MOST_ITERATIONS = 100
WIDEST = 0.3  # of a difference of rough residuals, relative to a parameter's size or to 1
_STEP = 1e-5  # of a difference of smooth ones
_SPAN = 2.0  # standard errors on each side, over which rough residuals are differenced
_DEAD = 1e-4  # a slope below this, for each unit of a parameter's size, is rounding error
_RADIUS = 0.5
_ROUGH_GAIN = 0.01  # a smaller gain in rough residuals is not worth seeking


@dataclass(eq=False)
class LevenbergMarquardt:
    """`residuals` is not finite where the model fails. Steps are in `space.directions`."""

    residuals: Callable[[Floats], Floats]
    space: Region
    free: Ints
    rough: bool
    jacobian: Floats | None = None  # the latest, with a column for each free entry
    radius: float = _RADIUS  # of the region in which they are trusted, relative to the sizes
    step: float = _STEP

    def _criterion(self, theta: Floats) -> float:
        value = float((r := self.residuals(theta)) @ r)
        return value if np.isfinite(value) else np.inf

    def value(self, theta: Floats) -> float:
        """With `slopes`, this makes it an `Objective`."""
        return -self._criterion(theta) / 2

    def slopes(self, theta: Floats, free: Ints, second: bool) -> Derivatives:
        own = replace(self, free=free, jacobian=None).differentiate(theta)
        return squares_derivatives(self.residuals(theta), own, 1.0)

    def _moved(self, theta: Floats, step: Floats) -> Floats:
        """Return `theta` after as much of the step as the bounds allow."""
        space = self.space
        entries, moves = space.directions(theta, self.free)
        step = np.clip(step, *(room[entries] for room in space.room(theta)))
        for _ in range(60):
            new = theta.copy()
            new[self.free] += moves @ step
            for bound in (space.low[entries], space.high[entries]):  # land on it, not just by it
                new[entries] = np.where(
                    abs(new[entries] - bound) <= 1e-12 * abs(step), bound, new[entries]
                )
            if (new >= space.low)[self.free].all():
                return new
            step = step / 2
        return theta

    def _difference(self, theta: Floats, step: Floats, central: bool) -> tuple[Floats, Floats]:
        """Return a change in `theta` and in the residuals. A side that fails is not used."""
        ends: list[Floats] = []
        for sign in (1, -1):
            point = self._moved(theta, sign * step)
            wanted = central or not ends or (ends[0] == theta).all()
            ends.append(point if wanted and self._criterion(point) < np.inf else theta)
        return ends[0] - ends[1], self.residuals(ends[0]) - self.residuals(ends[1])

    def _axes(self, theta: Floats, length: float) -> Floats:
        """Return rows along the estimates' principal axes, each `length` standard errors long."""
        entries, moves = self.space.directions(theta, self.free)
        if self.jacobian is None:
            return np.diag(0.05 * np.where(theta[entries] == 0, 1, np.abs(theta[entries])))
        size = np.maximum(np.abs(theta[entries]), 1)
        padded = np.vstack([self.jacobian @ moves * size, np.zeros((len(size), len(size)))])
        _, strength, turn = np.linalg.svd(padded, full_matrices=False)
        return np.asarray(np.minimum(length / strength, WIDEST)[:, None] * turn * size)

    def differentiate(self, theta: Floats, central: bool = True) -> Floats:
        """Rough residuals are differenced so widely that the change stands out from their steps."""
        entries, moves = self.space.directions(theta, self.free)
        size = np.maximum(np.abs(theta[entries]), 1)
        found = []
        if self.rough:
            span = max(_SPAN, 0.05 * np.sqrt(self._criterion(theta)))
            for axis in self._axes(theta, span):
                for _ in range(5):
                    shift, change = self._difference(theta, axis, True)
                    growth = min(2 * span / np.linalg.norm(change), 10)
                    growth = max(min(growth, WIDEST / np.linalg.norm(axis / size)), 0.2)
                    if 0.25 < growth < 2:
                        break
                    axis = axis * growth
                found.append((shift, change))
        else:
            floor = 1.0 * (theta[entries] == 0)
            if self.jacobian is not None:
                floor = np.minimum(1 / np.linalg.norm(self.jacobian @ moves, axis=0), 1)
            steps = self.step * np.maximum(np.abs(theta[entries]), floor)
            found = [self._difference(theta, axis, central) for axis in np.diag(steps)]
        shifts, changes = (np.array(part) for part in zip(*found, strict=True))
        lengths = np.linalg.norm(shifts[:, entries] / size, axis=1, keepdims=True) + 1e-300
        slopes = np.linalg.lstsq(shifts[:, entries] / size / lengths, changes / lengths)[0].T
        slopes[:, np.linalg.norm(slopes, axis=0) < _DEAD] = 0
        self.jacobian = np.zeros((len(slopes), len(self.free)))
        self.jacobian[:, np.isin(self.free, entries)] = slopes / size
        return self.jacobian

    def _step(
        self, theta: Floats, slopes: Floats, r: Floats, radius: float
    ) -> tuple[Floats, float]:
        """Return Levenberg's step, damped to about the radius, and its length."""
        from scipy.optimize import lsq_linear  # slow to load, and most fits never need it

        entries, _ = self.space.directions(theta, self.free)
        start = np.abs(self.space.start[entries])
        size = np.maximum(np.abs(theta[entries]), np.where(start > 0, start, 1))
        down, up = (room[entries] / size for room in self.space.room(theta))
        target = np.append(-r, np.zeros(len(size)))
        damping = _DEAD * size / np.maximum(size, 1)
        for _ in range(200):
            matrix = np.vstack([slopes * size, np.diag(damping)])
            step = lsq_linear(matrix, target, (down, np.maximum(up, down + 1e-300)), "bvls").x
            if (length := float(np.linalg.norm(step))) <= radius:
                break
            damping = np.full(len(size), 1.5 * damping.max())
        return step * size, length

    def _descend(self, theta: Floats, slopes: Floats, least: float) -> Floats | None:
        """Return a better point, unless no step that promises `least` gives one."""
        r = self.residuals(theta)
        value = self._criterion(theta)
        for _ in range(30):
            step, length = self._step(theta, slopes, r, self.radius)
            if (promised := value - np.sum((r + slopes @ step) ** 2)) < least:
                break
            new = self._moved(theta, step)
            before, later = (self.space.directions(x, self.free)[0] for x in (theta, new))
            alike = np.array_equal(before, later)
            if alike and -np.inf < value - self._criterion(new) < 0.5 * promised:
                # In a curved valley the step climbs a wall. Take a second from where it ended.
                back, _ = self._step(new, slopes, self.residuals(new), length / 2)
                new = min(new, self._moved(new, back), key=self._criterion)
            gain = value - self._criterion(new)
            if gain < 0.25 * promised:
                self.radius = length / 3
            elif gain > 0.6 * promised:
                self.radius = max(self.radius, 2 * length)
            if gain > least / 4:
                return new
        self.radius = _RADIUS
        return None

    def _poll(self, theta: Floats, least: float) -> Floats | None:
        """Return the best point along the principal axes, if it gains `least`."""
        for length in (0.3, 1.5) if self.rough else (0.1, 0.01):
            axes = (sign * axis for axis in self._axes(theta, length) for sign in (1, -1))
            best = min((self._moved(theta, axis) for axis in axes), key=self._criterion)
            if self._criterion(best) < self._criterion(theta) - least:
                return best
        return None

    def restarted(self, free: Ints) -> LevenbergMarquardt:
        """Return a search of the same residuals in some entries, which remembers nothing."""
        return replace(self, free=free, jacobian=None, radius=_RADIUS)

    def minimize(self, theta: Floats, tolerance: float, limit: int) -> Optimum:
        """Stop when the next step gains less than `tolerance`, or no point nearby is better."""
        if not len(self.space.directions(theta, self.free)[0]):
            return Optimum(theta, True, 0, "no parameter is free")
        least = max(tolerance, _ROUGH_GAIN) if self.rough else tolerance
        central = self.rough
        for iteration in track(range(limit + 1), None, "Iterations"):
            slopes = self.differentiate(theta, central) @ self.space.directions(theta, self.free)[1]
            r = self.residuals(theta)
            value = self._criterion(theta)
            step, _ = self._step(theta, slopes, r, np.inf)
            promised = max(value - float(np.sum((r + slopes @ step) ** 2)), 0.0)
            evidence = f"the next step is {np.sqrt(promised):.0e} standard errors long"
            if not slopes.any():
                advice = "no moment moves with the parameters here. Try other starting values"
                return Optimum(theta, False, iteration, advice)
            assert self.jacobian is not None
            known = squares_derivatives(r, self.jacobian, 1.0)
            if promised < least + 1e-13 * value:
                return Optimum(theta, True, iteration, evidence, slopes=known)
            if iteration == limit:
                break
            if (new := self._descend(theta, slopes, least / 10)) is None and not central:
                new = theta
                central = True
            if new is None and (new := self._poll(theta, max(least, 1e-4))) is None:
                if promised < 1:
                    evidence = f"no point nearby is better, and {evidence}"
                    return Optimum(theta, True, iteration, evidence, slopes=known)
                remedy = "Try other starting values" + (", or more `--draws`" if self.rough else "")
                advice = f"no step improves the fit, though {evidence}. {remedy}"
                return Optimum(theta, False, iteration, advice)
            theta = new
        advice = f"it stopped after {limit} iterations, and {evidence}. Raise `--max-iterations`"
        return Optimum(theta, False, limit, advice)
