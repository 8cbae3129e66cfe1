"""Ψ for a game: the values of each action if all players keep to given policies from then on.

The policies are those that some values h lead to. With P_h the probability of each cell c under
them, and S(h) the expected best of h and the shocks,

    v(c) = payoff(c) + β E[V' | c],        with the rivals playing P_h
    V    = S(h) + Σ_c P_h(c) · (v(c) - h(c))

S(h) - h is Hotz and Miller's shortfall, so this is `ccp/hotz_miller.py` for any shocks. Given h, it
is linear in V.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.linear import PolicyTransition
from ddclang_numpy.estimators.ccp.first_stage import FirstStage
from ddclang_numpy.estimators.ccp.support import Reliance
from ddclang_numpy.estimators.ccp.valuation import (
    ChoicePolicy,
    FirstStageEffect,
    PolicyValuation,
    TwoStepValuation,
)
from ddclang_numpy.estimators.games.data import GameCcpData, Play
from ddclang_numpy.estimators.games.inversion import NewtonInversion
from ddclang_numpy.estimators.games.linearized import LinearizedGame
from ddclang_numpy.estimators.games.rows import RowChoice, side_by_side
from ddclang_numpy.games.equations import Equations

_MOST_SWITCHES = 30


class GameValuation(PolicyValuation):
    """`held` has h for each period, by (node, alternative, state)."""

    data: GameCcpData

    def __init__(self, data: GameCcpData, held: Sequence[Floats]) -> None:
        super().__init__(data)
        self.held = list(held)
        problem = data.task.problem
        program = problem.program
        used = problem.structure.beyond_payoff | program.closure(program.discount.expr)
        self._dynamic = slice(None) if program.statics else problem.space.entries(used)
        self._dynamic_key = b""  # the values of those entries, which decide the transition
        self._transition: tuple[bytes, PolicyTransition] | None = None
        self._last: tuple[bytes, Play] | None = None

    def log_probabilities(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Numbers:
        if not self.data.rows:
            return self.data.at_observed(self.play(theta, free, order).logs)
        tables = [found.choice.log_probability[None] for found in self._rows(theta, free, order)]
        return side_by_side(tables)[0][:, self.data.observed_row]

    def _rows(self, theta: Floats, free: Ints | None = None, order: int = 0) -> list[RowChoice]:
        """Return Ψ at the values that the data give, if those lie between the points."""
        play = self.play(theta, free, order)
        found = []
        for k, period in self.data.periods.items():
            equations = play.equations[k]
            held = self._held_jet(k, equations, order) if order else self.held[k]
            found.append(period.reply(equations, held, play.state_values[k], theta, free, order))
        return found

    def policy(self, theta: Floats) -> ChoicePolicy:
        pairs = zip(self.play(theta).equations, self.held, strict=True)
        probabilities = [equations.choice(values).weights for equations, values in pairs]
        return ChoicePolicy(np.array(self.held), np.array(probabilities))

    def response(self, theta: Floats) -> ChoicePolicy:
        return self.play(theta).policy

    def holding(self, values: Floats) -> GameValuation:
        return GameValuation(self.data, list(values))

    def linearized(self, theta: Floats) -> LinearizedGame:
        return LinearizedGame(self.data, self.play(theta), self.held, self._rows(theta))

    def play(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Play:
        """Return v and V in each period, and the choices that answer v."""
        if self._last is None or self._last[0] != theta.tobytes():
            self._last = None  # in case the new one fails, with `held` half changed
            self._dynamic_key = theta[self._dynamic].tobytes()
            self._last = theta.tobytes(), self.data.play(self._plain_values, theta)
        plain = self._last[1]

        def with_slopes(k: int, equations: Equations) -> tuple[Numbers, Numbers]:
            held = self._held_jet(k, equations, order)
            return self._values(equations, held, plain.state_values[k], order)

        return self.data.play(with_slopes, theta, free, order) if order else plain

    def _plain_values(self, k: int, equations: Equations) -> tuple[Numbers, Numbers]:
        return self._values(equations, self.held[k], np.zeros(equations.shape[-1]), 0)

    def _held_jet(self, k: int, equations: Equations, order: int) -> Numbers:
        return self.held[k]

    def _values(
        self, equations: Equations, held: Numbers, state_value: Numbers, order: int
    ) -> tuple[Numbers, Numbers]:
        """Return v and V. Jets need the plain `state_value` to start from."""
        choice = equations.choice(held)
        stage = equations.game.stage(equations.bindings, equations.strategy(choice), equations.t)
        has_slopes = isinstance(choice.value, Jet)
        probability = jets.exp(choice.log_weights()) if has_slopes else choice.weights

        def updated(later: Numbers) -> Numbers:
            gain = jets.where(choice.weights > 0, equations.against(stage, later) - held, 0.0)
            return choice.value + jets.total(probability * gain, (0, 1))

        if equations.t is not None:
            return equations.against(stage, None), updated(None)
        key = self._dynamic_key + choice.weights.tobytes()
        if not order and (self._transition is None or self._transition[0] != key):
            self._transition = key, PolicyTransition(stage, choice.weights).discounted()
        assert self._transition is not None
        solve = self._transition[1].solve  # with I - β F
        for _ in range(max(order, 1)):  # each pass makes one more order of derivatives exact
            state_value = state_value + jets.linear(solve, updated(state_value) - state_value)
        return equations.against(stage, state_value), state_value


class FirstStageGameValuation(GameValuation, TwoStepValuation):
    """The policies have the first stage's probabilities, whatever the parameters.

    Where no shock smooths a choice, players do what is best, as an entrant does that comes in
    whenever it can afford to.
    """

    def __init__(self, data: GameCcpData, logs: Floats) -> None:
        super().__init__(data, [np.zeros(())] * len(logs))
        self.logs = logs
        self.inversions: dict[int, NewtonInversion] = {}
        self._switching: set[int] = set()  # the periods whose best choices were not found

    def _plain_values(self, k: int, equations: Equations) -> tuple[Numbers, Numbers]:
        """Invert the probabilities, and iterate on the policy where the choice is sharp."""
        if k not in self.inversions:
            self.inversions[k] = NewtonInversion(self.logs[k], equations)
        inverted = self.inversions[k].solve(equations)
        sharp = self.inversions[k].sharp & (inverted > -np.inf)
        values = np.nan_to_num(self.held[k], neginf=0.0)
        self._switching.discard(k)
        for _ in range(_MOST_SWITCHES):
            self.held[k] = np.where(sharp, values, inverted)
            values, state_value = super()._plain_values(k, equations)
            if not sharp.any():
                break
            switched = equations.choice(self.held[k]).weights != equations.choice(values).weights
            if not (switched & sharp).any():
                break
        else:
            self._switching.add(k)
        return values, state_value

    def _held_jet(self, k: int, equations: Equations, order: int) -> Numbers:
        inversion = self.inversions[k]
        return jets.where(inversion.sharp, self.held[k], inversion.differentiate(equations, order))

    def first_stage_effect(
        self, first: FirstStage, theta: Floats, on_probability: Floats
    ) -> FirstStageEffect:
        linear = self.linearized(theta)
        on_held = linear.pulled_back(linear.slopes_in_values(on_probability))
        return self.effect_through_held(first, on_held.reshape(*linear.shape, -1))

    def effect_through_held(self, first: FirstStage, on_held: Floats) -> FirstStageEffect:
        """The same from slopes in h, by (period, node, alternative, state, equation)."""
        by_period = [self.inversions[k].pulled_back(slopes) for k, slopes in enumerate(on_held)]
        on_logs = np.moveaxis(np.array(by_period), -1, 0)
        of_choice = np.stack([first.influence(table) for table in on_logs], axis=-1)
        return FirstStageEffect(of_choice, reliance=Reliance(first, on_logs, sees_choices=True))

    @property
    def warnings(self) -> list[Diagnostic]:
        count = sum(inversion.unmatched for inversion in self.inversions.values())
        found = []
        if count:
            message = (
                f"in {count:,} states no values give the first stage's probabilities, so the "
                "estimates may be biased. `epl` and `nfxp` use the first stage only to start"
            )
            found.append(Diagnostic("not-inverted", message))
        if self._switching:
            message = (
                "the best choices where no shock smooths them still changed after "
                f"{_MOST_SWITCHES} rounds, so the estimates may be biased. Use `epl` or `nfxp`"
            )
            found.append(Diagnostic("best-choices-cycle", message))
        return found
