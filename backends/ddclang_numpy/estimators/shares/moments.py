"""The hidden attribute that matches the shares, and its moments, as the parameters change."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np
from scipy.optimize import lsq_linear

from ddclang.data.layouts.shares import SHARE
from ddclang.errors import ModelError
from ddclang.estimation.restarts import verified_least_squares
from ddclang.estimation.task import Task
from ddclang.numerics.least_squares import LevenbergMarquardt
from ddclang.numerics.maximize import Optimum
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.demand.shares.history import History
from ddclang_numpy.demand.shares.primitives import Demand, MarketData
from ddclang_numpy.demand.shares.share_inversion import MOST_SWEEPS, Guess
from ddclang_numpy.estimators.shares.linear import Linear
from ddclang_numpy.estimators.shares.starts import Scaling

_TRIAL_SWEEPS = 400  # after which the search takes a point for one that cannot match the shares
_GUESSES_KEPT = 8
_STEP = 1e-4  # of a difference, well above the error of the inversion


class Inversion:
    """The hidden attribute as a function of the parameters."""

    def __init__(self, demand: Demand, stalls: Sequence[MarketData], linear: Linear) -> None:
        self.demand = demand
        self.stalls = stalls
        self.linear = linear
        self.sweeps = self.count = 0
        self._found: dict[bytes, Floats] = {}
        self._near: list[tuple[Floats, list[Guess]]] = []

    def history(self, theta: Floats) -> History:
        """Match the shares, from the nearest solution at hand."""
        reference = self.linear.zeroed(theta)
        bindings = self.demand.bindings(reference)
        consumers = self.demand.consumers(bindings)
        guesses: Sequence[Guess | None] = [None] * len(self.stalls)
        if self._near:
            _, guesses = min(self._near, key=lambda pair: float(np.abs(pair[0] - reference).sum()))
        limit = _TRIAL_SWEEPS if self._near else MOST_SWEEPS
        settled = []
        for stall, guess in zip(self.stalls, guesses, strict=True):
            settled.append(
                stall.market(consumers, bindings).invert(stall.column(SHARE), guess, limit)
            )
            if not settled[-1].converged:
                break
        found = History(self.stalls, bindings, consumers, settled)
        self.sweeps, self.count = self.sweeps + found.sweeps, self.count + 1
        if found.converged:
            self._near = [*self._near[-_GUESSES_KEPT:], (reference, [s.guess for s in settled])]
        return found

    def __call__(self, theta: Floats) -> Floats:
        """Return NaN where the model does not exist, or cannot match the shares."""
        linear = self.linear
        reference = linear.zeroed(theta)
        if (key := reference.tobytes()) not in self._found:
            self._found[key] = np.full(len(linear.regressors), np.nan)
            try:
                if (found := self.history(theta)).converged:
                    self._found[key] = np.concatenate([s.guess.hidden for s in found.settled])
            except ModelError:
                pass
        return np.asarray(
            self._found[key] - linear.regressors @ (theta - reference)[linear.entries]
        )


class Moments:
    """`weighted` holds the instruments of the rows `used`, times the root of the weights."""

    def __init__(self, inversion: Inversion, used: Bools, weighted: Floats, free: Ints) -> None:
        self.inversion = inversion
        self.used = used
        self.weighted = weighted
        self.free = free
        self.space = inversion.demand.problem.space
        self.linear = inversion.linear.entries
        self.slopes = weighted.T @ inversion.linear.regressors[used]

    def __call__(self, theta: Floats) -> Floats:
        return np.asarray(self.inversion(theta)[self.used] @ self.weighted)

    def completed(self, theta: Floats) -> Floats:
        """Return `theta` with the best values of the linear parameters, given the others."""
        linear = self.linear
        best = theta.copy()
        gaps = self(self.inversion.linear.zeroed(theta))
        if len(linear) and np.isfinite(gaps).all():
            units = np.linalg.norm(self.slopes, axis=0)
            units[units == 0] = 1
            low = self.space.low[linear]
            high = self.space.high[linear]
            found = lsq_linear(self.slopes / units, gaps, (low * units, high * units), "bvls")
            inside = np.clip(found.x / units, low, high)
            best[linear] = np.choose(found.active_mask.astype(int) + 1, [low, inside, high])
        return best

    def in_scale(self, theta: Floats) -> Floats:
        """Return a start near `theta` that is off its bounds, and suits the attributes' units."""
        inversion = self.inversion
        start = inversion.linear.zeroed(self.space.inside(theta, self.free))
        return Scaling(inversion.demand, inversion.stalls, self.scalable)(start)

    @property
    def scalable(self) -> Ints:
        """The entries that are searched for, and are no probabilities."""
        return np.setdiff1d(self.free, np.concatenate([self.linear, *self.space.simplexes]))

    def minimize(self, task: Task, theta: Floats, tolerance: float, limit: int) -> Optimum:
        searched = np.setdiff1d(self.free, self.linear)
        space = copy(self.space)
        space.start = self.in_scale(space.start)  # whose sizes are the units of a search's steps
        search = LevenbergMarquardt(
            lambda x: self(self.completed(x)), space, searched, False, step=_STEP
        )
        costly = not self.inversion.demand.unchanging
        optimum = verified_least_squares(task, search, theta, tolerance, limit, costly)
        if len(self.linear) and not len(searched):
            optimum = replace(optimum, message="every parameter is linear, so there is no search")
        return replace(optimum, theta=self.completed(optimum.theta))

    def objective(self) -> LevenbergMarquardt:
        """Return minus half the criterion, in the linear parameters too."""
        return LevenbergMarquardt(self, self.space, self.free, False, step=_STEP)

    def jacobian(self, theta: Floats) -> Floats:
        searched = ~np.isin(self.free, self.linear)
        found = np.zeros((len(self.slopes), len(self.free)))
        found[:, ~searched] = -self.slopes
        if len(self.space.directions(theta, self.free[searched])[0]):
            search = LevenbergMarquardt(self, self.space, self.free[searched], False, step=_STEP)
            found[:, searched] = search.differentiate(theta)
        return found

    def variance(self, theta: Floats, clusters: Ints | None) -> Floats:
        terms = self.weighted * self.inversion(theta)[self.used, None]
        terms = terms - terms.mean(axis=0)
        if clusters is not None:
            terms = np.array([np.bincount(clusters, x) for x in terms.T], dtype=float).T
        return np.asarray(terms.T @ terms)
