"""Backward induction, for a model with a horizon H.

V_{H+1} = the terminal value, or 0        V_t = T_t V_{t+1}, for t = H, …, 1

A naive agent looks ahead to the values of its plans, which are the choices with no present bias.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddclang.ir.nodes import Expr
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.problem.faults import Fault
from ddclang.problem.problem import Problem, Stage
from ddclang.typing import Bools
from ddclang_numpy.dp.bellman import bellman
from ddclang_numpy.dp.choice import Choice, by_state
from ddclang_numpy.dp.egm.lines import Unsuited
from ddclang_numpy.dp.egm.steps import Faults, Method, method_for
from ddclang_numpy.dp.linear import PolicyTransition
from ddclang_numpy.dp.transition import Lookahead


@dataclass(frozen=True, eq=False)
class Induction:
    """Each period's choice. A state is unsolved if a fault lies in it or can be reached from it."""

    choices: tuple[Choice, ...]
    unsolved: tuple[Bools, ...]  # the last is for the states after the last period
    faults: tuple[Iterable[Fault], ...]
    plans: tuple[Choice, ...] = ()  # what a naive agent expects to choose in each period

    def require(self, wanted: Sequence[Bools]) -> None:
        """Raise the first fault that an agent in one of the states `wanted[t - 1]` could meet."""
        if not any((a & b).any() for a, b in zip(wanted, self.unsolved, strict=False)):
            return
        reached = np.zeros_like(wanted[0])
        for t, choice in enumerate(self.choices, 1):
            stage = choice.stage
            reached = reached | wanted[t - 1]
            for fault in self.faults[t - 1]:
                if error := stage.dated(t).error(fault, stage.unflat(reached)):
                    raise _with_start_hint(error, stage.problem)
            made = (choice, *self.plans[t - 1 : t])
            reached = np.any(
                [_possible(c).forward(reached.astype(float)) != 0 for c in made], axis=0
            )
        assert stage.problem.program.terminal is not None
        span = stage.problem.program.terminal.span
        hint = "guard it with `if`"
        raise stage.terminal_error(stage.unflat(reached)) or span.error("this is not finite", hint)

    def differentiate(
        self, problem: Problem, bindings: dict[Expr, Any]
    ) -> Iterator[tuple[int, Choice]]:
        """Yield each period's choice as jets, from the last period back."""
        stages = _Stages(problem, bindings)
        later = stages.terminal()
        for t in range(len(self.choices), 0, -1):
            ahead = _ahead(later, self.unsolved[t])
            choice = bellman(stages.at(t), ahead, self.choices[t - 1])
            yield t, choice
            if self.plans:
                choice = bellman(stages.at(t).unbiased, ahead, self.plans[t - 1])
            later = choice.value


class SavingInduction(Induction):
    """Found by the endogenous grid method."""

    @classmethod
    def solved(cls, method: Method, bindings: dict[Expr, Any]) -> Induction:
        _, choices, unsolved = zip(*list(method.backward(bindings))[::-1], strict=True)
        return cls(choices, (*unsolved, method.unsolved(None)), tuple(map(Faults, choices)))

    def differentiate(
        self, problem: Problem, bindings: dict[Expr, Any]
    ) -> Iterator[tuple[int, Choice]]:
        method = method_for(problem)
        assert method is not None
        return ((t, choice) for t, choice, _ in method.backward(bindings))


class _Stages:
    """Gives one stage to all the periods that are alike."""

    def __init__(self, problem: Problem, bindings: dict[Expr, Any]) -> None:
        self.problem = problem
        self.bindings = bindings
        self._last = problem.stage(bindings, problem.program.horizon)

    def at(self, t: int) -> Stage:
        if self._last.period is not self.problem.period(t):
            self._last = self.problem.stage(self.bindings, t)
        return self._last

    def terminal(self) -> Numbers | None:
        return self._last.terminal() if self.problem.program.terminal else None


def _ahead(values: Numbers | None, unsolved: Bools) -> Lookahead:
    return Lookahead(jets.where(unsolved, 0.0, values) if unsolved.any() else values)


def _possible(choice: Choice) -> PolicyTransition:
    """Return the chain that takes every allowed action, however unlikely."""
    stage = choice.stage
    allowed = stage.flat(stage.allowed & (value_of(stage.node_weight) > 0))
    return PolicyTransition(stage, 1.0 * (allowed | (choice.weights > 0)))


def solve_finite(problem: Problem, bindings: dict[Expr, Any]) -> Induction:
    horizon = problem.program.horizon
    assert horizon is not None
    if method := method_for(problem):
        with suppress(Unsuited):
            return SavingInduction.solved(method, bindings)
    stages = _Stages(problem, bindings)
    later = stages.terminal()
    unsolved = [np.zeros(problem.size, dtype=bool) if later is None else ~np.isfinite(later)]
    choices = []
    faults = []
    plans = []
    for t in range(horizon, 0, -1):
        choice = bellman(stages.at(t), _ahead(later, unsolved[-1]))
        if problem.program.bias and problem.program.bias.naive:
            plans.append(bellman(stages.at(t).unbiased, choice.ahead))
        stage = choice.stage
        faults.append(tuple(stage.faults(moves=later is not None)))
        bad = np.zeros(problem.size, dtype=bool)
        for fault in faults[-1]:
            bad |= by_state(stage, fault.mask)
        if unsolved[-1].any():
            for made in (choice, *plans[-1:]):  # a planned continuous action may lead elsewhere
                bad |= _possible(made).backward(1.0 * unsolved[-1]) != 0
        for fault in stage.overflow(choice.value, ~bad):
            faults[-1], bad = (*faults[-1], fault), bad | by_state(stage, fault.mask)
        if bad.any():
            choice = replace(choice, weights=np.where(bad, 0.0, choice.weights))
        choices.append(choice)
        unsolved.append(bad)
        later = plans[-1].value if plans else choice.value
    return Induction(
        tuple(choices[::-1]), tuple(unsolved[::-1]), tuple(faults[::-1]), tuple(plans[::-1])
    )


def _with_start_hint(error: Any, problem: Problem) -> Any:
    program = problem.program
    started = {move.state for move in program.initials}
    if all(state in started or state.role == "trait" for state in program.states):
        return error
    fault = error.diagnostics[0]
    hint = f"{fault.hint}. If no agent gets there, say where agents start, with `initial`"
    return fault.span.error(fault.message, hint)
