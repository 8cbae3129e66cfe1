"""Values by forward simulation, under the estimated choice probabilities and transitions.

A draw sends one path from every state. Its paths share their random numbers, so those that meet
stay together, and differences in value stay accurate even with a discount factor near one. A path
earns the expected payoff of each state that it visits. Only the moves are drawn: at a choice the
path goes on as the draw's paths from where each action leads, weighted by their probabilities, so
that a rare action adds no noise.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ddclang.data.panel import narrowest
from ddclang.errors import OptionError, listing
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers
from ddclang.problem.branches import joint
from ddclang.problem.stage import Stage
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.ccp.data import CcpData
from ddclang_numpy.estimators.ccp.valuation import Valuation, Valued

_DRAWS = 50, 5000  # by default, as many between these as `_USUAL_STEPS` allows
_USUAL_STEPS = 10_000_000
LONGEST = 5000  # periods in a path
_FORGOTTEN = 1e-4  # a path ends when a choice's discounted effect has shrunk to this share
_MOST_STEPS = 1_000_000_000  # of all paths together


def path_length(exact: Valuation, theta: Floats) -> int:
    """Return the periods until today's choice no longer matters, by discounting or by mixing."""
    setting = exact.setting
    if setting.problem.program.horizon:
        return setting.shape[0]
    stage = next(setting.stages(theta))[1]
    chances = exact.chances[0]
    probe = np.random.default_rng(0).normal(size=setting.problem.size)
    weights = setting.counts[0].sum(axis=0)
    largest = 0.0
    myopic = exact.valued(0, stage, None).values
    for length in range(1, LONGEST):
        future = exact.valued(0, stage, probe).values - myopic
        probe = (chances * future).sum(axis=0)
        effect = float(weights @ (exact.setting.allowed[0] * np.abs(future - probe)).max(axis=0))
        largest = max(largest, effect)
        if effect <= _FORGOTTEN * largest + 1e-12 * weights.sum():
            return length
    return LONGEST


class Simulated(Valuation):
    def __init__(self, setting: CcpData, logs: Floats, length: int) -> None:
        super().__init__(setting, logs)
        problem = setting.problem
        options = setting.task.options
        branches = problem.size * problem.alternative_count
        usual = int(np.clip(_USUAL_STEPS // (branches * max(length, 20)), *_DRAWS))
        self.length = length
        self.draws = options.draws or usual
        self.second_order = False
        if names := setting.late_among(problem.structure.beyond_payoff):
            raise OptionError(
                f"`hmss` holds the simulated moves fixed, so it cannot estimate {listing(names)} "
                "from the choices: use `--fix`, or another method"
            )
        held = self.draws * problem.size * (1 + len(setting.late))
        if self.draws * branches * length > _MOST_STEPS or held > problem.program.limits.max_cells:
            raise OptionError(
                f"{self.draws:,} paths of {length:,} periods from each of {problem.size:,} states "
                "are too many: lower `draws`, or use `min-distance`, whose values are exact"
            )

    @cached_property
    def _moves(self) -> dict[int, Any]:
        """For each step, where each (alternative, draw, state) leads, or -1 after a stop."""
        setting = self.setting
        stages = dict(setting.stages(setting.first.theta))
        steps = stages if setting.problem.program.horizon else range(self.length)
        dice = {t: _Dice(stage, self.chances[t]) for t, stage in stages.items()}
        seed = setting.task.options.seed
        dated = bool(setting.problem.program.horizon)
        # The last word keeps these numbers apart from those of a panel simulated with this seed.
        streams = {k: np.random.default_rng([seed, k, 1994]) for k in steps}
        return {k: dice[k * dated].throw(stream, self.draws) for k, stream in streams.items()}

    def _walk(
        self, theta: Floats, free: Ints | None, order: int
    ) -> Iterator[tuple[Valued, Numbers | None]]:
        """Yield each period from the last back, with next period's value by (draw, state)."""
        setting = self.setting
        later = None
        for t, stage in setting.stages(theta, free, order):
            if not order:
                setting.check(t, stage)
            flow = self.worth(self.valued(t, stage, None))
            beta = stage.flat(stage.discount)[0, 0]
            if not setting.problem.program.horizon:
                for step in range(self.length - 1, -1, -1):
                    later = self._back(flow, beta, later, step)
            elif t == setting.shape[0] - 1 and (last := self.terminal(stage)) is not None:
                later = self._each(last)
            here = self.valued(t, stage, None if later is None else jets.total(later) / self.draws)
            yield here, later
            if setting.problem.program.horizon:
                simulated = setting.seen[t]
                later = (
                    self._back(flow, beta, later, t) if simulated else self._each(self.worth(here))
                )

    def _each(self, value: Numbers) -> Numbers:
        return jets.broadcast_to(value, (self.draws, self.setting.problem.size))

    def _back(self, flow: Numbers, beta: Numbers, later: Numbers | None, step: int) -> Numbers:
        if later is None:
            return self._each(flow)
        chances = self.chances[step if self.setting.problem.program.horizon else 0]
        starts = np.arange(self.draws)[:, None] * self.setting.problem.size
        branches = [
            (moves + starts, np.where(moves >= 0, chance, 0.0))
            for moves, chance in zip(self._moves[step], chances, strict=True)
        ]

        def expected(value: Floats) -> Floats:
            flat = value.reshape(-1, *value.shape[2:])
            parts = (np.einsum("ds,ds...->ds...", p, flat.take(to, axis=0)) for to, p in branches)
            return np.asarray(reduce(np.add, parts))

        return jets.linear(expected, later) * beta + flow

    def periods(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Iterator[Valued]:
        return (here for here, _ in self._walk(theta, free, order))

    def variance(self, theta: Floats, pulls: Floats) -> Floats:
        """Return the covariance that simulation gives the sums Σ pull · index."""
        sums = np.zeros((len(pulls), self.draws))
        for here, later in self._walk(theta, None, 0):
            if later is not None:
                for total, pull in zip(sums, pulls, strict=True):
                    total += later @ here.pushed(self.direct(here, pull))
        sums -= sums.mean(axis=1, keepdims=True)
        return np.asarray(sums @ sums.T / (self.draws * (self.draws - 1)))


class _Dice:
    """Draws a branch of each factor of the transition, for all actions and states."""

    def __init__(self, stage: Stage, chances: Floats) -> None:
        self.stage = stage
        self.taken = chances > 0
        self.factors = []
        shape = stage.problem.program.shape
        zero = np.zeros_like(stage.period.kept, shape=(1,) * stage.period.rank)
        for factor in stage.plain_factors:
            index, weight = joint([(factor.to, factor.to.index, factor.weight)], shape, zero)
            weight = np.broadcast_to(weight, (len(index), *weight.shape[1:]))
            self.factors.append((index, np.cumsum(weight, axis=0)))

    def throw(self, stream: np.random.Generator, draws: int) -> Any:
        problem = self.stage.problem
        period = self.stage.period
        reached = period.kept
        stopped = np.zeros((), dtype=bool)
        for index, cumulative in self.factors:
            # The draws take the place of the axis of the shocks' nodes, which has one point.
            uniform = jets.in_front(stream.random(draws), period.rank - 1)
            branch = np.zeros(uniform.shape, dtype=np.intp)
            for edge in cumulative[:-1]:
                branch = branch + (edge <= uniform)
            reached = reached + np.take_along_axis(index, branch[None], 0)[0]
            if problem.program.stop:
                stopped = stopped | (cumulative[-1] <= uniform)
        reached = np.where(stopped, -1, reached)
        table = np.where(self.taken, self.stage.flat(reached), -1).astype(narrowest(problem.size))
        return np.broadcast_to(table, (draws, *self.taken.shape)).swapaxes(0, 1)
