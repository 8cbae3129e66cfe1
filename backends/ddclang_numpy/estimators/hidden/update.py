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
from ddclang_numpy.estimators.hidden.kernel import Kernel, Motion
from ddclang_numpy.estimators.hidden.parts import Parts


class Signal:
    """Linked parts of a step, with their noise integrated out."""

    def __init__(self, sight: Sight, parts: Sequence[Shown]) -> None:
        needs = frozenset().union(*map(sight.evidence.needs, parts))
        self.frame = Frame(sight, needs)
        self.chance = sympy.Mul(*(part.chance for part in parts))
        self.log_density = sympy.Add(*(part.log_density for part in parts))
        draws = [draw for draw in sight.evidence.hidden if draw.symbol in needs]
        watched = [self.chance, self.log_density]
        effort = sight.problem.effort
        self.integral = Integral(draws, watched, self.frame.scope, sight.rank, effort)

    def logs(self, bindings: Mapping[Expr, Any], choice: Choice) -> Numbers:
        at = self.integral.at(*self.frame.layers(bindings, choice))
        return self.frame.by_step(log_expectation(at, self.chance, self.log_density))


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

    def at(self, bindings: Mapping[Expr, Any], choice: Choice) -> Update:
        logs = choice.log_weights() if self.by_nodes else choice.log_probability
        chosen = self.frame.by_step(self.frame.gather(logs))
        counted = sum((signal.logs(bindings, choice) for signal in self.counted), chosen)
        every = sum((signal.logs(bindings, choice) for signal in self.others), counted)
        kernel = self.motion.at(bindings, choice) if self.motion else None
        going = every + self.survival.logs(bindings, choice) if self.survival else every
        apart = [axis for axis in (0, 1) if kernel and kernel.index.shape[1 + axis] > 1]
        return Update(
            self._weights(value_of(chosen)) if self.parts.choice_counts else None,
            None if self.parts.choice_counts else self._weights(chosen),
            self._weights(counted),
            self._weights(going) if self.parts.carried_count else None,
            self._weights(every, apart),
            kernel,
        )

    def _weights(self, logs: Numbers, apart: Sequence[int] = ()) -> Weights:
        """Return exp(logs), summed over the nodes and actions that need not stay `apart`."""
        sight = self.sight
        logs = jets.where(value_of(logs) > -np.inf, logs, -np.inf)
        logs = jets.broadcast_to(logs, (*logs.shape[:2], sight.size, *sight.shape))
        logs = jets.reshape(logs, (*logs.shape[:3], -1))
        top = np.nan_to_num(value_of(logs).max(axis=(0, 1, 3)), neginf=0.0)
        summed = tuple(axis for axis in (0, 1) if axis not in apart)
        return Weights(jets.total(jets.exp(logs - top[:, None]), summed, keepdims=True), top)


@dataclass(frozen=True, eq=False)
class Weights:
    """exp(`scale`) · `table` by distinct step, so that an outlier's density does not underflow."""

    table: Numbers  # (node, unknown action, distinct step, unknown state)
    scale: Floats

    def log_mean(self, beliefs: Numbers, kind: Ints) -> Numbers:
        return jets.log(jets.total(beliefs * self.table[0, 0, kind], 1)) + self.scale[kind]


@dataclass(frozen=True, eq=False)
class Update:
    """A `StepModel` at given parameters. Each set of weights includes those above it."""

    choice: Weights | None  # if it counts
    given: Weights | None  # the choice, if it does not
    counted: Weights
    going_on: Weights | None  # everything, and not stopping, if the kernel counts
    everything: Weights
    kernel: Kernel | None

    def __call__(self, beliefs: Numbers, kind: Ints) -> tuple[Numbers, Numbers]:
        """Return each history's log-likelihood for this step, and its beliefs afterwards."""
        logs = self.counted.log_mean(beliefs, kind)
        if self.given:
            logs = logs - self.given.log_mean(beliefs, kind)
        mass = beliefs * self.everything.table[:, :, kind]
        mass = self.kernel.apply(mass, kind) if self.kernel else mass[0, 0]
        total = jets.total(mass, 1)
        if self.going_on:
            reached = jets.log(total) + self.everything.scale[kind]
            logs = logs + reached - self.going_on.log_mean(beliefs, kind)
        if not (possible := value_of(total) > 1e-290).all():
            # Start afresh, so that only the row that is ruled out is named.
            mass = jets.where(possible[:, None], mass, 1.0)
            total = jets.where(possible, total, 1.0)
            logs = jets.where(possible, logs, -np.inf)
        return logs, jets.relative(mass, total[:, None])
