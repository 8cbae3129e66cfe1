"""The map Ψ: the values of each action if all players keep to given policies from then on."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ddclang.estimation.likelihood.contributions import Contributions
from ddclang.estimation.maximum_likelihood import Likelihood
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers, value_of
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.linear import PolicyTransition
from ddclang_numpy.estimators.games.data import GameCcpData, Play
from ddclang_numpy.estimators.games.inversion import Inversion
from ddclang_numpy.games.equations import Equations

_MOST_SWITCHES = 30


class Valuation:
    """The policies are those that the values `held` lead to.

    A state is worth the expected best of those, plus each cell's chance times the change in its
    value. That is linear in the states' worth, and holds for any shocks.
    """

    def __init__(self, setting: GameCcpData, held: Sequence[Floats]) -> None:
        self.setting = setting
        self.held = list(held)
        problem = setting.task.problem
        used = problem.structure.beyond_payoff | problem.program.closure(
            problem.program.discount.expr
        )
        self._moving = slice(None) if problem.program.statics else problem.space.entries(used)
        self._chain: tuple[bytes, PolicyTransition] | None = None
        self._last: tuple[bytes, Play] | None = None

    def __call__(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Play:
        if self._last is None or self._last[0] != theta.tobytes():
            self._last, self._law = None, theta[self._moving].tobytes()
            self._last = theta.tobytes(), self.setting.play(self._plainly, theta)
        plain = self._last[1]

        def rule(k: int, equations: Equations) -> tuple[Numbers, Numbers]:
            return self._worth(equations, self._as_jet(k, equations, order), plain.worth[k], order)

        return self.setting.play(rule, theta, free, order) if order else plain

    def _plainly(self, k: int, equations: Equations) -> tuple[Numbers, Numbers]:
        return self._worth(equations, self.held[k], np.zeros(equations.shape[-1]), 0)

    def _as_jet(self, k: int, equations: Equations, order: int) -> Numbers:
        return self.held[k]

    def _worth(
        self, equations: Equations, held: Numbers, worth: Numbers, order: int
    ) -> tuple[Numbers, Numbers]:
        """Return the cells' values and the states'. Jets need the plain `worth` to start from."""
        choice = equations.choice(held)
        game = equations.game
        stage = game.stage(equations.bindings, equations.strategy(choice), equations.t)
        moves = isinstance(choice.value, Jet)
        weights = jets.exp(choice.log_weights()) if moves else choice.weights

        def updated(worth: Numbers) -> Numbers:
            change = jets.where(choice.weights > 0, equations.against(stage, worth) - held, 0.0)
            return choice.value + jets.total(weights * change, (0, 1))

        if equations.t is not None:
            return equations.against(stage, None), updated(None)
        key = self._law + choice.weights.tobytes()
        if not order and (self._chain is None or self._chain[0] != key):
            self._chain = key, PolicyTransition(stage, choice.weights).discounted()
        assert self._chain is not None
        for _ in range(max(order, 1)):
            worth = worth + jets.linear(self._chain[1].solve, updated(worth) - worth)
        return equations.against(stage, worth), worth


class FromProbabilities(Valuation):
    """The policies have the first stage's probabilities, whatever the parameters.

    Where no shock smooths a choice, players do what is best, as an entrant does that comes in
    whenever it can afford to.
    """

    def __init__(self, setting: GameCcpData, logs: Floats) -> None:
        super().__init__(setting, [np.zeros(())] * len(logs))
        self.logs = logs
        self.inversions: dict[int, Inversion] = {}
        self._switching: set[int] = set()  # the periods whose best choices were not found

    def _plainly(self, k: int, equations: Equations) -> tuple[Numbers, Numbers]:
        if k not in self.inversions:
            self.inversions[k] = Inversion(self.logs[k], equations)
        inverted = self.inversions[k].solve(equations)
        sharp = self.inversions[k].sharp
        sharp = sharp & (inverted > -np.inf)
        values = np.nan_to_num(self.held[k], neginf=0.0)
        self._switching.discard(k)
        for _ in range(_MOST_SWITCHES):
            self.held[k] = np.where(sharp, values, inverted)
            values, worth = super()._plainly(k, equations)
            if not sharp.any():
                break
            old, new = (equations.choice(x).weights for x in (self.held[k], values))
            if np.array_equal(old * sharp, new * sharp):
                break
        else:
            self._switching.add(k)
        return values, worth

    def _as_jet(self, k: int, equations: Equations, order: int) -> Numbers:
        inversion = self.inversions[k]
        return jets.where(inversion.sharp, self.held[k], inversion.differentiate(equations, order))

    @property
    def warnings(self) -> tuple[str, ...]:
        count = sum(inversion.unmatched for inversion in self.inversions.values())
        found = []
        if count:
            found.append(
                f"in {count:,} states no values give the first stage's probabilities, so the "
                "estimates may be biased. `epl` and `nfxp` use the first stage only to start"
            )
        if self._switching:
            found.append(
                "the best choices where no shock smooths them still changed after "
                f"{_MOST_SWITCHES} rounds, so the estimates may be biased. Use `epl` or `nfxp`"
            )
        return tuple(found)


class PseudoLikelihood:
    """Σ log P(a player's choice | the state), under Ψ. It is a `ChoiceLikelihood`."""

    def __init__(self, valuation: Valuation) -> None:
        self.valuation = valuation
        self.sample = valuation.setting.sample
        self.second_order = valuation.setting.second_order
        self.objective = Likelihood(self.sample, self, separate=False)

    def __call__(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Contributions:
        logs = self.sample.summed(self.valuation(theta, free, order).logs)
        return Contributions([(self.sample.choices.cells, logs)])

    def choices_alone(self, theta: Floats) -> float:
        return float(value_of(self(theta).value))

    def warnings(self, theta: Floats) -> list[str]:
        return []
