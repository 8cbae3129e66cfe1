"""Values by forward simulation, under the estimated choice probabilities and transitions.

A draw sends one path from every state. Its paths share their random numbers, so those that meet
stay together, and differences in value stay accurate even with a discount factor near one. A path
earns the expected payoff of each state that it visits. Only the moves are drawn: at a choice the
path goes on as the draw's paths from where each action leads, weighted by their probabilities, so
that a rare action adds no noise. With x_d(a, x) the state to which draw d moves,

    V_d(x) = Σ_a P(a | x) · (payoff(a, x) + σ ψ(a, x) + β V'_d(x_d(a, x))),        V = mean of V_d

A continuous state lands between the points, and V'_d is interpolated there.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, reduce

import numpy as np

from ddclang.errors import OptionError, listing
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.ccp.data import CcpData
from ddclang_numpy.estimators.ccp.hotz_miller import AgentValuation
from ddclang_numpy.estimators.ccp.period import PeriodValues
from ddclang_numpy.estimators.ccp.samplers import NoiseSampler, PointSampler, neighbours

_DRAWS = 50, 5000  # by default, as many between these as `_USUAL_STEPS` allows
_USUAL_STEPS = 10_000_000
LONGEST = 5000  # periods in a path
_FORGOTTEN = 1e-4  # a path ends when a choice's discounted effect has shrunk to this share
_ROUNDING = 1e-12  # an effect that is none, for each choice
_STREAM = 1994  # keeps these numbers apart from those of a panel simulated with the same seed
_SHORTEST = 20  # a shorter path gets no more draws than one of this length
_MOST_STEPS = 1_000_000_000  # of all paths together


def path_length(exact: AgentValuation, theta: Floats) -> int:
    """Return the periods until today's choice no longer matters, by discounting or by mixing."""
    data = exact.data
    if data.problem.program.horizon:
        return data.shape[0]
    stage = next(data.stages(theta))[1]
    probabilities = exact.held[0]
    # Follow an arbitrary value back in time, until it no longer tells the actions apart.
    probe = np.random.default_rng(0).normal(size=data.problem.size)
    visits = data.counts[0].sum(axis=0)
    largest = 0.0
    myopic = exact.period_values(0, stage, None).values
    for length in range(1, LONGEST):
        future = exact.period_values(0, stage, probe).values - myopic
        probe = (probabilities * future).sum(axis=0)
        advantage = np.where(data.allowed[0], np.abs(future - probe), 0.0)
        effect = float(visits @ advantage.max(axis=0))
        largest = max(largest, effect)
        if effect <= _FORGOTTEN * largest + _ROUNDING * visits.sum():
            return length
    return LONGEST


class SimulatedValuation(AgentValuation):
    """Values from paths of up to `length` periods. The moves are drawn once, for all θ."""

    def __init__(self, data: CcpData, logs: Floats, length: int) -> None:
        super().__init__(data, logs)
        problem = data.problem
        options = data.task.options
        points = neighbours(problem)
        branches = problem.size * problem.alternative_count * points
        usual = int(np.clip(_USUAL_STEPS // (branches * max(length, _SHORTEST)), *_DRAWS))
        self.length = length
        self.draws = options.draws or usual
        self.second_order = False
        names = data.second_step_among(problem.structure.beyond_payoff)
        if names:
            raise OptionError(
                f"`hmss` holds the simulated moves fixed, so it cannot estimate {listing(names)} "
                "from the choices: use `--fix`, or another method"
            )
        held = self.draws * problem.size * (1 + len(data.second_step))
        if problem.program.continuous:  # a destination and a weight for each branch
            held = max(held, 2 * self.draws * branches)
        if self.draws * branches * length > _MOST_STEPS or held > problem.program.limits.max_cells:
            raise OptionError(
                f"{self.draws:,} paths of {length:,} periods from each of {problem.size:,} states "
                "are too many: lower `--draws`, or use `min-distance`, whose values are exact"
            )

    @cached_property
    def _samplers(self) -> dict[int, PointSampler | NoiseSampler]:
        data = self.data
        kind = NoiseSampler if data.problem.program.continuous else PointSampler
        return {t: kind(stage, self.held[t]) for t, stage in data.stages(data.first_step.theta)}

    def _walk(
        self, theta: Floats, free: Ints | None, order: int
    ) -> Iterator[tuple[PeriodValues, Numbers | None]]:
        """Yield each period from the last back, with next period's value by (draw, state)."""
        data = self.data
        later = None
        for t, stage in data.stages(theta, free, order):
            if not order:
                data.check(t, stage)
            flow = self.state_value(self.period_values(t, stage, None))
            beta = stage.flat(stage.discount)[0, 0]
            if not data.problem.program.horizon:
                for step in reversed(range(self.length)):
                    later = self._back(flow, beta, later, step)
            elif t == data.shape[0] - 1 and data.problem.program.terminal:
                later = self._each(self.terminal(stage))
            mean = None if later is None else jets.total(later) / self.draws
            period = self.period_values(t, stage, mean)
            yield period, later
            if not data.seen[t]:
                later = self._each(self.state_value(period))
            elif data.problem.program.horizon:
                later = self._back(flow, beta, later, t)

    def _each(self, value: Numbers) -> Numbers:
        return jets.broadcast_to(value, (self.draws, self.data.problem.size))

    def _back(self, flow: Numbers, beta: Numbers, later: Numbers | None, step: int) -> Numbers:
        """Return V_d from V'_d, by (draw, state)."""
        if later is None:
            return self._each(flow)
        sampler = self._samplers[step if self.data.problem.program.horizon else 0]
        seed = (self.data.task.options.seed, step, _STREAM)
        starts = np.arange(self.draws)[:, None] * self.data.problem.size
        branches = [(to + starts, weight) for to, weight in sampler.leads(seed, self.draws)]

        def expected(value: Floats) -> Floats:
            flat = value.reshape(-1, *value.shape[2:])
            parts = (np.einsum("ds,ds...->ds...", p, flat.take(to, axis=0)) for to, p in branches)
            return np.asarray(reduce(np.add, parts))

        return jets.linear(expected, later) * beta + flow

    def periods(
        self, theta: Floats, free: Ints | None = None, order: int = 0
    ) -> Iterator[PeriodValues]:
        return (period for period, _ in self._walk(theta, free, order))

    def variance(self, theta: Floats, on_index: Floats) -> Floats:
        """Return the covariance that simulation gives the sums Σ on_index · u.

        Each is a mean of independent draws, so that is the draws' covariance over their number.
        """
        sums = np.zeros((len(on_index), self.draws))
        for period, later in self._walk(theta, None, 0):
            if later is not None:
                observed = self.as_observed(period)
                for total, slopes in zip(sums, on_index, strict=True):
                    total += later @ observed.pushed(self.slopes_in_values(observed, slopes))
        sums -= sums.mean(axis=1, keepdims=True)
        return np.asarray(sums @ sums.T / (self.draws * (self.draws - 1)))
