"""The hidden attribute that matches the shares, and its moments, as the parameters change."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace

import numpy as np
from scipy.optimize import lsq_linear

from ddclang.data.layouts.shares import SHARE
from ddclang.errors import ModelError
from ddclang.estimation.covariance import clustered_variance
from ddclang.estimation.restarts import verified_least_squares
from ddclang.estimation.task import Task
from ddclang.numerics.least_squares import MOST_ITERATIONS, LevenbergMarquardt
from ddclang.numerics.maximize import Optimum
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.demand.shares.history import History
from ddclang_numpy.demand.shares.primitives import Demand, MarketData
from ddclang_numpy.demand.shares.share_inversion import MOST_SWEEPS, Guess
from ddclang_numpy.estimators.shares.linear import LinearParameters
from ddclang_numpy.estimators.shares.starts import StartScaling

_TRIAL_SWEEPS = 400  # after which the search takes a point for one that cannot match the shares
_GUESSES_KEPT = 8
_STEP = 1e-4  # of a difference, well above the error of the inversion


class HiddenAttribute:
    """ξ(θ) = ξ(θ with β = 0) - X β, by row, for the linear parameters β and their regressors X."""

    def __init__(
        self, demand: Demand, markets: Sequence[MarketData], linear: LinearParameters
    ) -> None:
        self.demand = demand
        self.markets = markets
        self.linear = linear
        self.count = 0  # of inversions
        self.sweeps = 0
        self._found: dict[bytes, Floats] = {}
        self._near: list[tuple[Floats, list[Guess]]] = []

    def history(self, theta: Floats) -> History:
        """Match the shares, from the nearest solution at hand."""
        reference = self.linear.zeroed(theta)
        bindings = self.demand.bindings(reference)
        consumers = self.demand.consumers(bindings)
        guesses: Sequence[Guess | None] = [None] * len(self.markets)
        if self._near:
            _, guesses = min(self._near, key=lambda pair: float(np.abs(pair[0] - reference).sum()))
        limit = _TRIAL_SWEEPS if self._near else MOST_SWEEPS
        settled = []
        for market, guess in zip(self.markets, guesses, strict=True):
            settled.append(
                market.solver(consumers, bindings).invert(market.column(SHARE), guess, limit)
            )
            if not settled[-1].converged:
                break
        found = History(self.markets, bindings, consumers, settled)
        self.count += 1
        self.sweeps += found.sweeps
        if found.converged:
            self._near = [*self._near[-_GUESSES_KEPT:], (reference, [s.guess for s in settled])]
        return found

    def __call__(self, theta: Floats) -> Floats:
        """Return NaN where the model does not exist, or cannot match the shares."""
        linear = self.linear
        reference = linear.zeroed(theta)
        key = reference.tobytes()
        if key not in self._found:
            self._found[key] = np.full(len(linear.regressors), np.nan)
            with suppress(ModelError):
                found = self.history(theta)
                if found.converged:
                    self._found[key] = np.concatenate([s.guess.hidden for s in found.solutions])
        return np.asarray(
            self._found[key] - linear.regressors @ (theta - reference)[linear.entries]
        )


class WeightedMoments:
    """The residuals r(θ) = (Z R)ᵀ ξ(θ), for the weights W = R Rᵀ.

    `instruments` is Z R, by (row that is `used`, moment).
    """

    def __init__(
        self, hidden: HiddenAttribute, used: Bools, instruments: Floats, free: Ints
    ) -> None:
        self.hidden = hidden
        self.used = used
        self.instruments = instruments
        self.free = free
        self.space = hidden.demand.problem.space
        self.linear = hidden.linear.entries
        self.slopes = instruments.T @ hidden.linear.regressors[used]  # -∂r/∂β

    def __call__(self, theta: Floats) -> Floats:
        return np.asarray(self.hidden(theta)[self.used] @ self.instruments)

    def criterion(self, theta: Floats) -> float:
        residuals = self(theta)
        return float(residuals @ residuals)

    def with_instruments(self, instruments: Floats) -> WeightedMoments:
        return WeightedMoments(self.hidden, self.used, instruments, self.free)

    def completed(self, theta: Floats) -> Floats:
        """Return `theta` with the best values of the linear parameters, given the others.

        Those minimize |r(θ with β = 0) - (Z R)ᵀ X β|² within their bounds.
        """
        linear = self.linear
        best = theta.copy()
        gaps = self(self.hidden.linear.zeroed(theta))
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
        hidden = self.hidden
        start = hidden.linear.zeroed(self.space.inside(theta, self.free))
        return StartScaling(hidden.demand, hidden.markets, self.scalable)(start)

    @property
    def scalable(self) -> Ints:
        """The entries that are searched for, and are no probabilities."""
        return np.setdiff1d(self.free, np.concatenate([self.linear, *self.space.simplexes]))

    def minimize(self, task: Task, theta: Floats, tolerance: float) -> Optimum:
        """Search over the other parameters, with the linear ones concentrated out."""
        limit = task.options.max_iterations or MOST_ITERATIONS
        searched = np.setdiff1d(self.free, self.linear)
        space = copy(self.space)
        space.start = self.in_scale(space.start)  # whose sizes are the units of a search's steps
        search = LevenbergMarquardt(
            lambda x: self(self.completed(x)), space, searched, False, step=_STEP
        )
        costly = not self.hidden.demand.unchanging
        optimum = verified_least_squares(task, search, theta, tolerance, limit, costly)
        if len(self.linear) and not len(searched):
            optimum = replace(optimum, message="every parameter is linear, so there is no search")
        return replace(optimum, theta=self.completed(optimum.theta))

    def objective(self) -> LevenbergMarquardt:
        """Return minus half the criterion, in the linear parameters too."""
        return LevenbergMarquardt(self, self.space, self.free, False, step=_STEP)

    def jacobian(self, theta: Floats) -> Floats:
        """Return G = ∂r/∂θ, by (moment, free entry). It is exact in the linear parameters."""
        searched = ~np.isin(self.free, self.linear)
        found = np.zeros((len(self.slopes), len(self.free)))
        found[:, ~searched] = -self.slopes
        if len(self.space.directions(theta, self.free[searched])[0]):
            search = LevenbergMarquardt(self, self.space, self.free[searched], False, step=_STEP)
            found[:, searched] = search.differentiate(theta)
        return found

    def variance(self, theta: Floats, clusters: Ints | None) -> Floats:
        """Return S = Σ (z ξ - mean)(z ξ - mean)ᵀ over rows, or over their sums by cluster."""
        terms = self.instruments * self.hidden(theta)[self.used, None]
        terms = terms - terms.mean(axis=0)
        if clusters is None:
            return np.asarray(terms.T @ terms)
        return clustered_variance(terms, clusters)
