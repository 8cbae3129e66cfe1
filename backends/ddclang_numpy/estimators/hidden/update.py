"""Bayes's rule for one period: the likelihood of what a step shows, and the beliefs after it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from ddclang.estimation.likelihood.evidence import Evidence, Shown
from ddclang.estimation.likelihood.terms import log_expectation
from ddclang.ir.nodes import Expr
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.problem.integrate import Integral
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.choice import Choice
from ddclang_numpy.estimators.hidden.frame import Frame, Sight
from ddclang_numpy.estimators.hidden.kernel import FilterKernel, Motion
from ddclang_numpy.estimators.hidden.parts import Parts

_IMPOSSIBLE = 1e-290  # a smaller probability is zero, but for rounding


class Signal:
    """Linked parts of a step, with their noise integrated out."""

    def __init__(self, sight: Sight, parts: Sequence[Shown]) -> None:
        needs = frozenset().union(*map(sight.evidence.needs, parts))
        self.frame = Frame(sight, needs)
        self.probability = sympy.Mul(*(part.probability for part in parts))
        self.log_density = sympy.Add(*(part.log_density for part in parts))
        draws = [draw for draw in sight.evidence.hidden if draw.symbol in needs]
        watched = [self.probability, self.log_density]
        node_budget = sight.problem.node_budget
        self.integral = Integral(draws, watched, self.frame.scope, sight.rank, node_budget)

    def logs(self, bindings: Mapping[Expr, Any], choice: Choice) -> Numbers:
        at = self.integral.at(*self.frame.layers(bindings, choice))
        return self.frame.by_step(log_expectation(at, self.probability, self.log_density))


class StepModel:
    """The steps of one pattern, ready for any parameter values."""

    def __init__(self, sight: Sight, whole: Evidence) -> None:
        self.sight = sight
        self.parts = (parts := Parts(sight, whole))
        self.counted = [Signal(sight, group) for group in parts.counted]
        self.others = [Signal(sight, group) for group in parts.others]
        self.motion = Motion(sight, parts.moves, parts.weight) if sight.pattern.moves_on else None
        self.survival = Signal(sight, parts.stops) if parts.stops and parts.carried_count else None
        self.frame = Frame(sight, sight.place)
        users: list[Signal | Motion] = [*self.counted, *self.others, *filter(None, [self.motion])]
        self.by_nodes = any(user.frame.chosen for user in users)

    def at(self, bindings: Mapping[Expr, Any], choice: Choice) -> BayesUpdate:
        """Return the step's likelihoods of each unknown state, and its moves."""
        logs = choice.log_weights() if self.by_nodes else choice.log_probability
        of_choice = self.frame.by_step(self.frame.gather(logs))
        counted = sum((signal.logs(bindings, choice) for signal in self.counted), of_choice)
        everything = sum((signal.logs(bindings, choice) for signal in self.others), counted)
        going_on = everything
        if self.survival:
            going_on = everything + self.survival.logs(bindings, choice)
        kernel = self.motion.at(bindings, choice) if self.motion else None
        # A shock's node or an unknown action that the moves depend on cannot be summed out yet.
        apart = [axis for axis in (0, 1) if kernel and kernel.index.shape[1 + axis] > 1]
        choice_counts = self.parts.choice_counts
        return BayesUpdate(
            choice=self._weights(value_of(of_choice)) if choice_counts else None,
            given=None if choice_counts else self._weights(of_choice),
            counted=self._weights(counted),
            going_on=self._weights(going_on) if self.parts.carried_count else None,
            everything=self._weights(everything, apart),
            kernel=kernel,
        )

    def _weights(self, logs: Numbers, apart: Sequence[int] = ()) -> StepWeights:
        """Return exp(logs), summed over the nodes and actions that need not stay `apart`."""
        sight = self.sight
        logs = jets.where(value_of(logs) > -np.inf, logs, -np.inf)
        logs = jets.broadcast_to(logs, (*logs.shape[:2], sight.size, *sight.shape))
        logs = jets.reshape(logs, (*logs.shape[:3], -1))
        top = np.nan_to_num(value_of(logs).max(axis=(0, 1, 3)), neginf=0.0)
        summed = tuple(axis for axis in (0, 1) if axis not in apart)
        return StepWeights(jets.total(jets.exp(logs - top[:, None]), summed, keepdims=True), top)


@dataclass(frozen=True, eq=False)
class StepWeights:
    """exp(`scale`) · `table` by distinct step, so that an outlier's density does not underflow."""

    table: Numbers  # (node, unknown action, distinct step, unknown state)
    scale: Floats

    def log_mean(self, beliefs: Numbers, kind: Ints) -> Numbers:
        """Return log Σ_h b(h) g(h) for each history, whose distinct step is `kind`."""
        return jets.log(jets.total(beliefs * self.table[0, 0, kind], 1)) + self.scale[kind]


@dataclass(frozen=True, eq=False)
class BayesUpdate:
    """A `StepModel` at given parameters.

    `counted` includes the choice, `everything` includes `counted`, and `going_on` includes that.
    Where a row is complete and no seen move shares its noise with a hidden one, `counted` and
    `everything` are both the filter's g(h), `kernel` is its Q, and the rest is unused.
    """

    choice: StepWeights | None  # P(choice | h), if the choice is fitted
    given: StepWeights | None  # the same if it is not, as in a row with an empty cell
    counted: StepWeights  # times the likelihood of the outcomes and moves that are fitted
    going_on: StepWeights | None  # `everything`, times the probability of not stopping
    everything: StepWeights  # times that of the parts that only update the beliefs
    kernel: FilterKernel | None  # Q with survival, times the likelihood of moves tied to it

    def __call__(self, beliefs: Numbers, kind: Ints) -> tuple[Numbers, Numbers]:
        """Return log L_t by history, and b_{t+1} by (history, unknown state).

        Write ⟨g⟩ for Σ_h b(h) g(h), and m(h') = Σ_h b(h) · everything(h) · kernel(h' | h). Then

            L_t = ⟨counted⟩ / ⟨given⟩ · Σ_h' m(h') / ⟨going_on⟩,        b_{t+1} = m / Σ_h' m(h').

        Dividing by ⟨given⟩ conditions on a choice that is not fitted. The last ratio is the
        probability of the seen moves within `kernel`, given that the agent went on. Each of the
        two is 1 where its weights are None.
        """
        log_likelihood = self.counted.log_mean(beliefs, kind)
        if self.given:
            log_likelihood = log_likelihood - self.given.log_mean(beliefs, kind)
        mass = beliefs * self.everything.table[:, :, kind]  # (node, unknown action, history, h)
        mass = self.kernel.apply(mass, kind) if self.kernel else mass[0, 0]  # m: (history, h')
        total = jets.total(mass, 1)
        if self.going_on:
            log_total = jets.log(total) + self.everything.scale[kind]
            log_likelihood = log_likelihood + log_total - self.going_on.log_mean(beliefs, kind)
        possible = value_of(total) > _IMPOSSIBLE
        if not possible.all():  # start afresh, so that only the row that is ruled out is named
            mass = jets.where(possible[:, None], mass, 1.0)
            total = jets.where(possible, total, 1.0)
            log_likelihood = jets.where(possible, log_likelihood, -np.inf)
        return log_likelihood, jets.relative(mass, total[:, None])
