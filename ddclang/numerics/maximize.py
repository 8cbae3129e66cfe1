"""Maximizing within bounds and simplexes: a BHHH step, and then Newton's.

With the gradient g and a positive definite curvature C, a step and its decrement are

    d = C⁻¹ g,        λ² = gᵀ d.

C is first the scores' outer product (Berndt, Hall, Hall and Hausman 1974), which is safe far from
the maximum, and then minus the Hessian. λ is the step's length in standard errors, and λ² / 2 the
gain that it promises. So neither the steps nor the test of convergence depend on any units.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ddclang.errors import ModelError
from ddclang.numerics.derivatives import Derivatives
from ddclang.numerics.region import Region
from ddclang.runtime.progress import track
from ddclang.typing import Bools, Floats, Ints

FLAT = 1e-18  # information per observation below this is rounding error
SINGULAR = 1e-11  # likewise for an eigenvalue of the scores' correlation matrix
MOST_ITERATIONS = 300
_NEWTON_SETTLED = 1e-13  # a decrement that is lost in rounding, for each 10,000 observations
_BHHH_SETTLED = 1e-16  # stricter, since BHHH's curvature may be far above the true one
_LEAST_CURVATURE = 1e-6  # relative to BHHH's
_TRUSTED = 3  # a step that moves every row's log-likelihood by more is beyond all trust
_MANY = 64  # entries, past which eigenvalues cost more than the likelihood, as with fixed effects
_MOST_CUTS = 40  # of one step
_KINK = 0.01  # standard errors, within which a maximum at a kink is placed
_AT_A_KINK = "the maximum is at a kink, along which the next step is {:.0e} standard errors long"
_AT_AN_EDGE = (
    "Just beyond this point the model fails or rules some rows out. Bound the parameters, or if "
    "an outcome's range depends on them, give it an error: `observe y ~ normal(…, sd)`"
)


class Objective(Protocol):
    def value(self, theta: Floats) -> float:
        """Return the objective. It may be -inf, or raise `ModelError`, where it does not exist."""

    def slopes(self, theta: Floats, free: Ints, second: bool) -> Derivatives:
        """Return its derivatives in the entries `free`, with a Hessian if asked and if it can."""


@dataclass(frozen=True)
class Optimum:
    theta: Floats
    converged: bool
    iterations: int
    message: str  # the evidence of convergence, or what went wrong and what to try
    value: float | None = None  # the objective at `theta`, if the search knows it
    slopes: Derivatives | None = None  # likewise its derivatives, in the entries that were free
    kinked: bool = False
    stranded: bool = False  # it failed by ending where the objective is flat, though not everywhere
    unidentified: tuple[int, ...] = ()  # entries shown to be so at ordinary values too
    notes: tuple[str, ...] = ()  # on how the search got here


@dataclass(frozen=True)
class Basis:
    """Directions of unit information, and those along which the data say nothing."""

    informed: Floats
    null: Floats


def basis(outer: Floats, size: Floats, count: float) -> Basis:
    """Split the directions by the information `outer`, whatever the parameters' units.

    With the correlation matrix V Λ Vᵀ of the scores and their spreads s, the informed directions
    are the columns of D = diag(1 / s) V Λ^(-1/2), so that Dᵀ · outer · D = I.
    """
    variance = np.diag(outer)
    live = _live(variance, size, count)
    spreads = np.sqrt(variance[live])
    correlations = outer[live][:, live] / (spreads[:, None] * spreads)
    if len(live) > _MANY and live.all() and (root := _inverse_root(correlations)) is not None:
        return Basis(root / spreads[:, None], root[:, :0])
    eigenvalues, eigenvectors = np.linalg.eigh(correlations)
    if len(eigenvalues) == len(live) > 0 and eigenvalues[0] > SINGULAR:  # the usual case, quickly
        return Basis(eigenvectors / (spreads[:, None] * np.sqrt(eigenvalues)), eigenvectors[:, :0])
    directions = np.zeros((len(live), len(eigenvalues)))
    directions[live] = eigenvectors / spreads[:, None]
    kept = eigenvalues > SINGULAR
    null = np.hstack([np.eye(len(live))[:, ~live], directions[:, ~kept]])
    return Basis(directions[:, kept] / np.sqrt(eigenvalues[kept]), null)


def _cholesky(matrix: Floats) -> Floats | None:
    """Return the upper triangle R with Rᵀ R = `matrix`, if that is positive definite."""
    from scipy.linalg import lapack

    factor, failed = lapack.dpotrf(matrix)
    return None if failed else np.asarray(factor)


def _inverse_root(correlations: Floats) -> Floats | None:
    """Return R⁻¹, if it shows that no eigenvalue is `SINGULAR`: each is at least 1 / |R⁻¹|²."""
    from scipy.linalg import lapack

    if (factor := _cholesky(correlations)) is None:
        return None
    root: Floats = lapack.dtrtri(factor)[0]
    return root if (root**2).sum() < 1 / SINGULAR else None


def _live(variance: Floats, size: Floats, count: float) -> Bools:
    """Mark the entries whose scores are more than rounding error."""
    return np.asarray(variance * np.maximum(np.abs(size), 1) ** 2 > FLAT * count)


def safe_value(objective: Objective, theta: Floats) -> float:
    try:
        value = objective.value(theta)
    except ModelError:
        return -np.inf
    return value if value < np.inf else -np.inf


def maximize(
    objective: Objective,
    space: Region,
    theta: Floats,
    free: Ints,
    max_iterations: int | None = None,
    verify: bool = True,
    close: float = 0.0,
) -> Optimum:
    """Maximize over the entries `free`, from a `theta` at which the objective is finite.

    It has converged when the gain that the next step promises, the Newton decrement, is lost in
    rounding. Its square root is that step's length in standard errors, and an objective with
    kinks may say what length is `close` enough. Without `verify`, the point after the last
    iteration is returned untested.
    """
    if not len(free):
        return Optimum(theta, True, 0, "no parameter is free")
    value = objective.value(theta)
    limit = max_iterations or MOST_ITERATIONS
    correction: Floats | None = None  # a correction to BHHH's curvature, where there is no Hessian
    before: tuple[Floats, Floats] | None = None
    second = False  # whether the first, cautious step has been taken
    decrement = np.inf
    for iteration in track(range(limit + 1 if verify else limit), None, "Iterations"):
        slopes = objective.slopes(theta, free, second)
        if not slopes.finite and before is not None:  # as at 0 under a square root: step back
            theta = theta.copy()
            theta[free] += 0.01 * (before[0] - theta[free])
            value = safe_value(objective, theta)
            slopes = objective.slopes(theta, free, second)
        if not slopes.finite:
            advice = "the gradient is not finite here: start elsewhere"
            return Optimum(theta, False, iteration, advice, value, slopes)
        curvature = None if slopes.hessian is None else -slopes.hessian
        if second and (curvature is None or not np.isfinite(curvature).all()):
            correction = secant_correction(correction, slopes, theta[free], before)
            curvature = slopes.outer + correction
        before = theta[free], slopes.gradient
        entries, moves = space.directions(theta, free)
        step, decrement = _direction(space, theta, entries, moves, slopes, curvature)
        noise = 1e-14 * (1 + abs(value))  # the rounding error of the objective
        evidence = f"the next step is {np.sqrt(decrement):.0e} standard errors long"
        line = _LineSearch(objective, space, theta, free, entries, moves, step)
        negligible = (_NEWTON_SETTLED if second else _BHHH_SETTLED) * max(1, slopes.count / 1e4)
        settled = decrement < max(negligible, close**2)
        if settled and (found := line.leap(slopes, value)) is None:
            return Optimum(theta, True, iteration, evidence, value, slopes)
        if iteration == limit:
            break
        if not settled:
            found = line.search(value, decrement, 100 * noise)
        if found is None and correction is not None:  # the correction may mislead: forget it
            correction = before = None
            line.step, _ = _direction(space, theta, entries, moves, slopes, None)
            found = line.search(value, decrement, 100 * noise)
        near = decrement < 1e-6 + 1e3 * noise + (10 * close) ** 2
        disappointed = found is None or found[1] - value < 0.01 * decrement
        if second and disappointed and not (near or settled):
            along, left = _along_kink(line, slopes, value, decrement, 100 * noise)
            if left < _KINK**2:
                evidence = _AT_A_KINK.format(np.sqrt(left))
                return Optimum(theta, True, iteration, evidence, value, slopes, kinked=True)
            found = max(filter(None, [found, along]), key=lambda point: point[1], default=None)
        if found is None and second:
            remedy = _AT_AN_EDGE if line.blocked else "Try other starting values"
            advice = f"no step improves the fit, though {evidence}. {remedy}"
            return Optimum(theta, near, iteration, evidence if near else advice, value, slopes)
        theta, value = found or (theta, value)
        second = True
    advice = f"it stopped after {limit} iterations, and {evidence}. Raise `--max-iterations`"
    return Optimum(theta, False, limit, advice, value)


def _direction(
    space: Region,
    theta: Floats,
    entries: Ints,
    moves: Floats,
    slopes: Derivatives,
    curvature: Floats | None,
) -> tuple[Floats, float]:
    """Return a step for `entries` that stays within their bounds, and its decrement."""
    down, up = (room[entries] for room in space.room(theta))
    x = theta[entries]
    if _MANY < len(entries) == len(moves):
        step = _plain_step(x, slopes, curvature)
        if step is not None and ((down < step) & (step < up)).all():
            return step, float(slopes.gradient @ step)
    gradient = moves.T @ slopes.gradient
    outer = moves.T @ slopes.outer @ moves
    pressed = ((down == 0) & (gradient < 0)) | ((up == 0) & (gradient > 0))  # against a bound
    informed = basis(outer[~pressed][:, ~pressed], x[~pressed], slopes.count).informed
    whitening = np.zeros((len(x), informed.shape[1]))  # in its directions BHHH's curvature is I
    whitening[~pressed] = informed
    eigenvalues = np.ones(informed.shape[1])
    if curvature is not None:
        whitened = (moves @ whitening).T @ curvature @ (moves @ whitening)
        eigenvalues, eigenvectors = np.linalg.eigh(whitened)
        whitening = whitening @ eigenvectors
        # Where the objective is not concave, fall back toward BHHH, whose curvature is 1.
        concave = eigenvalues > 0
        eigenvalues = np.where(
            concave, np.maximum(eigenvalues, _LEAST_CURVATURE), 0.3 - eigenvalues
        )
    length = float(np.linalg.norm(whitening.T @ gradient / eigenvalues))
    too_long = max(1.0, length / (_TRUSTED * np.sqrt(max(slopes.count, 1))))
    root = whitening / np.sqrt(eigenvalues * too_long)  # C⁻¹ = root · rootᵀ
    step = _boxed(root, gradient, down, up)
    return step, max(float(gradient @ step), 0.0)


def _plain_step(x: Floats, slopes: Derivatives, curvature: Floats | None) -> Floats | None:
    """Return the same step where no safeguard acts, by Cholesky's factor and no eigenvalues."""
    from scipy.linalg import cho_solve

    variance = np.diag(slopes.outer)
    if not _live(variance, x, slopes.count).all():
        return None
    units = np.sqrt(np.outer(variance, variance))
    outer = slopes.outer / units
    if _cholesky(outer - SINGULAR * np.eye(len(x))) is None:
        return None
    own = outer if curvature is None else curvature / units
    if (factor := _cholesky(own)) is None or _cholesky(own - _LEAST_CURVATURE * outer) is None:
        return None
    step = cho_solve((factor, False), slopes.gradient / np.sqrt(variance))
    too_long = max(1.0, np.sqrt(step @ outer @ step) / (_TRUSTED * np.sqrt(max(slopes.count, 1))))
    return np.asarray(step / np.sqrt(variance) / too_long)


def _boxed(root: Floats, gradient: Floats, down: Floats, up: Floats) -> Floats:
    """Head for the peak `root · rootᵀ · gradient`, holding each entry that meets a bound."""
    whitened = root.T @ gradient
    peak = root @ whitened
    if ((down <= peak) & (peak <= up)).all():
        return np.asarray(peak)
    step = np.zeros(len(gradient))
    held: Bools = np.zeros(len(gradient), dtype=bool)
    while True:  # each round holds one more entry
        shift: Floats | float = 0.0  # the least change that keeps the held entries where they are
        if held.any():
            norms = np.linalg.norm(root[held], axis=1)
            shift = np.linalg.lstsq(root[held] / norms[:, None], (step - peak)[held] / norms)[0]
        goal = np.where(held, step, root @ (whitened + shift))
        beyond = (goal < down) | (goal > up)
        if not beyond.any():
            return goal
        edge = np.clip(goal, down, up)
        share = np.full(len(step), np.inf)  # of the way to the goal, at which each meets its bound
        share[beyond] = (edge - step)[beyond] / (goal - step)[beyond]
        first = int(np.argmin(share))
        step = step + share[first] * (goal - step)
        step[first] = edge[first]
        held[first] = True


def _along_kink(
    line: _LineSearch, slopes: Derivatives, value: float, decrement: float, noise: float
) -> tuple[tuple[Floats, float] | None, float]:
    """Return a better point along a ridge, if there is one, and the ridge's decrement.

    Grids put kinks in a likelihood. The shortest mix of the gradients on their sides leads along.
    """
    from scipy.optimize import nnls

    outer = line.moves.T @ slopes.outer @ line.moves
    whitening = line.moves @ basis(outer, line.theta[line.entries], slopes.count).informed
    gradients = [slopes.gradient]
    for _ in range(2 + min(len(line.entries), 6)):
        beyond, there = line.at(0.1 * _KINK / np.sqrt(decrement))
        if not np.isfinite(there):
            break
        if not (other := line.objective.slopes(beyond, line.free, False)).finite:
            break
        gradients.append(other.gradient)
        table = np.vstack([whitening.T @ np.transpose(gradients), np.ones(len(gradients))])
        shares = nnls(table, np.eye(len(table))[-1])[0]
        mixed = replace(slopes, gradient=shares @ gradients / max(shares.sum(), 1e-300))
        line.step, left = _direction(line.space, line.theta, line.entries, line.moves, mixed, None)
        if not (shares.any() and left < 0.99 * decrement):
            break  # there is no kink here
        if (decrement := left) < _KINK**2:
            return None, left
        found = line.search(value, decrement, noise)
        if found and found[1] - value > 0.01 * decrement:
            return found, np.inf
    return None, np.inf


def secant_correction(
    correction: Floats | None, slopes: Derivatives, x: Floats, before: tuple[Floats, Floats] | None
) -> Floats:
    """Return what to add to BHHH's curvature, for it to fit the last change in the gradient.

    This is the secant update of Dennis, Gay and Welsch (1981). With the step s, the fall y in the
    gradient and BHHH's curvature B, the correction S must have (B + S) s = y. It becomes

        S + (z yᵀ + y zᵀ) / sᵀy - (sᵀz) y yᵀ / (sᵀy)²,        where z = y - B s - S s,

    after S has been scaled down if it is larger than needed along s, so that old corrections fade.
    """
    if correction is None or before is None:
        return np.zeros_like(slopes.outer)
    step = x - before[0]  # s
    fall = before[1] - slopes.gradient  # y
    wanted = fall - slopes.outer @ step
    along = step @ fall
    if not along > 1e-4 * (step @ slopes.outer @ step) > 0:  # the objective is not concave here
        return correction / 2
    if had := abs(step @ correction @ step):
        correction = correction * min(1.0, float(abs(step @ wanted) / had))
    miss = np.outer(wanted - correction @ step, fall) / along  # z yᵀ / sᵀy
    overlap = (step @ miss @ step) * np.outer(fall, fall) / along**2
    return np.asarray(correction + miss + miss.T - overlap)


@dataclass
class _LineSearch:
    """The objective along one step from `theta`."""

    objective: Objective
    space: Region
    theta: Floats
    free: Ints
    entries: Ints
    moves: Floats
    step: Floats
    blocked: bool = False  # whether the objective was -inf somewhere on it

    @cached_property
    def _box(self) -> Floats:
        ends = self.space.low, self.space.high, *self.space.room(self.theta)
        return np.array([self.theta, *ends])[:, self.entries]

    def at(self, length: float) -> tuple[Floats, float]:
        """Return a point on the line, kept within the bounds, and the objective there."""
        x, low, high, down, up = self._box
        step = np.minimum(np.maximum(length * self.step, down), up)
        target = np.where(step <= low - x, low, np.where(step >= high - x, high, x + step))
        theta = self.theta.copy()
        theta[self.free] += self.moves @ (target - x)
        theta[self.entries] = target
        inside = (theta >= self.space.low)[self.free].all()
        return theta, safe_value(self.objective, theta) if inside else -np.inf

    def leap(self, slopes: Derivatives, value: float) -> tuple[Floats, float] | None:
        """Return a better point far along an entry that looks flat only for its tiny units."""
        gradient = self.moves.T @ slopes.gradient
        variance = np.diag(self.moves.T @ slopes.outer @ self.moves)
        faint = (variance > 0) & ~_live(variance, self.theta[self.entries], slopes.count)
        for k in np.flatnonzero(faint):
            self.step = np.where(np.arange(len(faint)) == k, gradient[k] / variance[k], 0.0)
            promised = float(gradient @ self.step)
            # A slope that is only rounding error does not predict small steps to either side.
            errors = (self.at(small)[1] - value - small * promised for small in (1e-3, -1e-3))
            if promised > 1e-6 and all(abs(error) < 2e-5 * promised for error in errors):
                return self.search(value, promised, 0.0)
        return None

    def search(self, value: float, slope: float, noise: float) -> tuple[Floats, float] | None:
        """Return a better point: cut the step until it gains, or stretch it while it does."""
        length = 1.0
        for _ in range(_MOST_CUTS):
            theta, new = self.at(length)
            self.blocked |= new == -np.inf
            lost_in_noise = length == 1 and slope < noise and new > value - noise
            if new > value + 1e-4 * length * min(slope, 1) or lost_in_noise:
                break
            if length * slope < noise / 100:
                return None
            if length == 1 and (self.space.on_bound(theta) > self.space.on_bound(self.theta)).any():
                length = 0.9  # the data may rule out the bound itself
            else:  # the peak of the parabola through what is known, within reason
                peak = length * slope / (2 * (length * slope + value - new))
                length *= float(np.clip(peak, 0.1, 0.5))
        else:
            return None
        while length >= 1 and new - value > max(0.62 * slope, noise) and length < 1e6:
            further = self.at(length := 2 * length)
            if not further[1] > new + noise:
                break
            theta, new = further
        return theta, new
