"""Maximizing within bounds and simplexes: BHHH steps, then Newton's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ddclang.errors import ModelError
from ddclang.numerics.derivatives import Derivatives
from ddclang.problem.space import ParameterSpace
from ddclang.runtime.progress import track
from ddclang.typing import Bools, Floats, Ints

FLAT = 1e-18  # information per observation below this is rounding error
SINGULAR = 1e-11  # likewise for an eigenvalue of the scores' correlation matrix
MOST_ITERATIONS = 300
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
    """Split the directions by the information `outer`, whatever the parameters' units."""
    variance = np.diag(outer)
    live = _live(variance, size, count)
    scale = np.sqrt(variance[live])
    values, vectors = np.linalg.eigh(outer[live][:, live] / (scale[:, None] * scale))
    if len(values) == len(live) > 0 and values[0] > SINGULAR:
        return Basis(vectors / (scale[:, None] * np.sqrt(values)), vectors[:, :0])
    spread = np.zeros((len(live), len(values)))
    spread[live] = vectors / scale[:, None]
    kept = values > SINGULAR
    null = np.hstack([np.eye(len(live))[:, ~live], spread[:, ~kept]])
    return Basis(spread[:, kept] / np.sqrt(values[kept]), null)


def _live(variance: Floats, size: Floats, count: float) -> Bools:
    return np.asarray(variance * np.maximum(np.abs(size), 1) ** 2 > FLAT * count)


def safe_value(objective: Objective, theta: Floats) -> float:
    try:
        value = objective.value(theta)
    except ModelError:
        return -np.inf
    return value if value < np.inf else -np.inf


def maximize(
    objective: Objective,
    space: ParameterSpace,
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
    learned: Floats | None = None  # a correction to BHHH's curvature, where there is no Hessian
    before: tuple[Floats, Floats] | None = None
    second = False
    decrement = np.inf
    for iteration in track(range(limit + verify), None, "Iterations"):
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
            learned = secant_correction(learned, slopes, theta[free], before)
            curvature = slopes.outer + learned
        before = theta[free], slopes.gradient
        entries, moves = space.directions(theta, free)
        step, decrement = _direction(space, theta, entries, moves, slopes, curvature)
        noise = 1e-14 * (1 + abs(value))
        evidence = f"the next step is {np.sqrt(decrement):.0e} standard errors long"
        line = _Line(objective, space, theta, free, entries, moves, step)
        settled = decrement < (1e-13 if second else 1e-16) * max(1, slopes.count / 1e4)
        settled = settled or decrement < close**2
        if settled and (found := line.leap(slopes, value)) is None:
            return Optimum(theta, True, iteration, evidence, value, slopes)
        if iteration == limit:
            break
        if not settled:
            found = line.search(value, decrement, 100 * noise)
        if found is None and learned is not None:
            learned = before = None
            line.step, _ = _direction(space, theta, entries, moves, slopes, None)
            found = line.search(value, decrement, 100 * noise)
        near = decrement < 1e-6 + 1e3 * noise + (10 * close) ** 2
        if (
            second
            and not (near or settled)
            and (found is None or found[1] - value < 0.01 * decrement)
        ):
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
    space: ParameterSpace,
    theta: Floats,
    entries: Ints,
    moves: Floats,
    slopes: Derivatives,
    curvature: Floats | None,
) -> tuple[Floats, float]:
    """Return a step for `entries` that stays within their bounds, and its decrement."""
    gradient = moves.T @ slopes.gradient
    outer = moves.T @ slopes.outer @ moves
    x = theta[entries]
    down, up = (room[entries] for room in space.room(theta))
    active = ~(((down == 0) & (gradient < 0)) | ((up == 0) & (gradient > 0)))
    informed = basis(outer[active][:, active], x[active], slopes.count).informed
    white = np.zeros((len(x), informed.shape[1]))
    bends = np.ones(informed.shape[1])
    white[active] = informed
    if curvature is not None:
        bends, turn = np.linalg.eigh((moves @ white).T @ curvature @ (moves @ white))
        # Where the objective is not concave, fall back toward BHHH, whose curvature is 1.
        white = white @ turn
        bends = np.where(bends > 0, np.maximum(bends, 1e-6), 0.3 - bends)
    # A step that moves every row's log-likelihood by several units is beyond all trust.
    reach = float(np.linalg.norm(white.T @ gradient / bends)) / (3 * np.sqrt(max(slopes.count, 1)))
    step = _boxed(white / np.sqrt(bends * max(1.0, reach)), gradient, down, up)
    return step, max(float(gradient @ step), 0.0)


def _boxed(root: Floats, gradient: Floats, down: Floats, up: Floats) -> Floats:
    """Head for the peak `root · rootᵀ · gradient`, holding each entry that meets a bound."""
    pull = root.T @ gradient
    step = np.zeros(len(gradient))
    if ((down <= (goal := root @ pull)) & (goal <= up)).all():
        return np.asarray(goal)
    held: Bools = np.zeros(len(gradient), dtype=bool)
    while True:
        size = np.linalg.norm(root[held], axis=1)
        miss = (step - root @ pull)[held] / size
        fix = np.linalg.lstsq(root[held] / size[:, None], miss)[0] if held.any() else 0.0
        goal = np.where(held, step, root @ (pull + fix))
        beyond = (goal < down) | (goal > up)
        if not beyond.any():
            return goal
        edge = np.clip(goal, down, up)
        share = np.where(beyond, (edge - step) / (goal - step), np.inf)
        first = int(np.argmin(share))
        step = step + share[first] * (goal - step)
        step[first], held[first] = edge[first], True


def _along_kink(
    line: _Line, slopes: Derivatives, value: float, decrement: float, noise: float
) -> tuple[tuple[Floats, float] | None, float]:
    """Return a better point along a ridge, if there is one, and the ridge's decrement.

    Grids put kinks in a likelihood. The shortest mix of the gradients on their sides leads along.
    """
    from scipy.optimize import nnls

    white = (
        line.moves
        @ basis(
            line.moves.T @ slopes.outer @ line.moves, line.theta[line.entries], slopes.count
        ).informed
    )
    gradients = [slopes.gradient]
    for _ in range(2 + min(len(line.entries), 6)):
        beyond, there = line.at(0.1 * _KINK / np.sqrt(decrement))
        if not np.isfinite(there):
            break
        if not (other := line.objective.slopes(beyond, line.free, False)).finite:
            break
        gradients.append(other.gradient)
        table = np.vstack([white.T @ np.transpose(gradients), np.ones(len(gradients))])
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
    learned: Floats | None, slopes: Derivatives, x: Floats, before: tuple[Floats, Floats] | None
) -> Floats:
    """Return what to add to BHHH's curvature, for it to fit the last change in the gradient.

    This is the secant update of Dennis, Gay and Welsch (1981), which lets old corrections fade.
    """
    if learned is None or before is None:
        return np.zeros_like(slopes.outer)
    step = x - before[0]
    change = before[1] - slopes.gradient
    wanted = change - slopes.outer @ step
    along = step @ change
    if not along > 1e-4 * (step @ slopes.outer @ step) > 0:
        return learned / 2
    if had := abs(step @ learned @ step):
        learned = learned * min(1.0, float(abs(step @ wanted) / had))
    miss = np.outer(wanted - learned @ step, change) / along
    return np.asarray(
        learned + miss + miss.T - (step @ miss @ step) * np.outer(change, change) / along**2
    )


@dataclass
class _Line:
    objective: Objective
    space: ParameterSpace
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
        for _ in range(40):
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
