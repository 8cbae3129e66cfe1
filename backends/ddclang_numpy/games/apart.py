"""Games whose players are told apart. This way serves every game."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ddclang.estimation.occasions import Occasions
from ddclang.ir.program import Program
from ddclang.ir.reductions.view import ApartView, StrategyCells
from ddclang.ir.search import inner_point
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers
from ddclang.problem.problem import Problem, Stage
from ddclang.typing import Ints
from ddclang_numpy.games.game import Bindings, Game
from ddclang_numpy.games.strategy import Strategy


class ApartGame(Game):
    """A strategy gives a chance to each alternative. If shocks or continuous actions reach the
    rivals, it is `detailed`, and gives one to each node of the shocks and alternative."""

    view: ApartView

    def __init__(
        self, base: Program, accuracy: int = 1, occasions: Occasions | None = None
    ) -> None:
        trial = ApartView(base, StrategyCells(1, {}))
        problem = Problem(trial.program, accuracy, trial.structure())
        flags = {draw.symbol for draw, _ in trial.players.firsts}
        reach = trial.program.closure(*problem.structure.watched, *(m.symbol for m in base.moves))
        shocks = {s: x for s, x in problem.nodes.values.items() if s not in flags}
        self.detailed = bool(base.continuous_actions or shocks.keys() & reach)
        nodes = len(problem.nodes.weight) if self.detailed else 1
        count = problem.alternative_count
        pairs = zip(base.discrete_actions, problem.alternatives, strict=True)
        values = {a.symbol: np.tile(a.domain.values[places], nodes) for a, places in pairs}
        values |= {s: np.repeat(x, count) for s, x in shocks.items() if self.detailed}
        self.cells = nodes * count
        view = ApartView(base, StrategyCells(self.cells, values), listed=occasions is not None)
        super().__init__(view, accuracy, occasions)
        size = self.problem.size * self.cells * self.count
        self.problem.node_budget.check(
            size, trial.players.variable.span, "listing the rivals' choices"
        )
        self._shape = (self.markets, *[self.levels] * self.count)

    def at(self, occasions: Occasions) -> ApartGame:
        return ApartGame(self.view.base, self.problem.node_budget.accuracy, occasions)

    def locate(self, market: Ints, levels: Ints) -> Ints:
        found = []
        for place in range(self.count):
            order = [place, *(k for k in range(self.count) if k != place)]
            flat = market + (0 if self.view.players.symmetric else place * self.markets)
            for k in order:
                flat = flat * self.levels + levels[..., k]
            found.append(flat)
        return np.stack(found, axis=-1)

    def lineup(self, state: Ints) -> tuple[Ints, Ints, Ints]:
        seated = np.zeros((len(state), self.count), dtype=np.intp)
        for k in reversed(range(self.count)):
            state, seated[:, k] = np.divmod(state, self.levels)
        place, market = np.divmod(state, self.markets)
        player = np.arange(self.count)
        seat = np.where(player == place[:, None], 0, player + (player < place[:, None]))
        return market, np.take_along_axis(seated, seat, 1), place

    def strategy(self, stage: Stage, weights: Numbers) -> Strategy:
        given = self.given_flag(weights)
        summed = range(1, given.ndim - 2 - self.detailed)
        probability = jets.reshape(jets.total(given, tuple(summed)), (self.flags, self.cells, -1))
        controls = [
            jets.broadcast_to(stage.flat(stage.scope(action.symbol)), given.shape[-3:])
            for action in self.view.controls
        ]
        return Strategy((probability,), tuple(jets.reshape(x, (self.cells, -1)) for x in controls))

    def tables(self, rivals: Strategy) -> Bindings:
        controls = zip(self.view.controls.values(), rivals.controls, strict=True)
        return {self.view.probability: rivals.probabilities[0], **dict(controls)}

    def opening(self) -> Strategy:
        shape = (self.cells, self.problem.size)
        controls = [np.full(shape, inner_point(action.domain)) for action in self.view.controls]
        return Strategy((np.full((self.flags, *shape), 1 / self.cells),), tuple(controls))

    @cached_property
    def bounds(self) -> list[tuple[float, float]]:
        return [(action.domain.low, action.domain.high) for action in self.view.controls]
