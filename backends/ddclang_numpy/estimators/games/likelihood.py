"""Maximum likelihood for games: by efficient pseudo-likelihood, or by solving at each point."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ddclang.errors import NotSolved
from ddclang.estimation.games import GameChoices, GameTask
from ddclang.estimation.maximum_likelihood import Likelihood, after_first_step, conclude
from ddclang.estimation.restarts import verified
from ddclang.estimation.task import Estimate
from ddclang.numerics import jets
from ddclang.numerics.derivatives import Derivatives
from ddclang.numerics.jets import Jet, Numbers
from ddclang.numerics.maximize import Optimum, maximize, safe_value
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.games.data import GameCcpData, Play
from ddclang_numpy.estimators.games.pseudo import (
    MOST_STEPS,
    SETTLED,
    TwoSteps,
    pseudo_note,
    verdict,
)
from ddclang_numpy.games.equations import Equations, Solver
from ddclang_numpy.games.equilibrium import solve_game
from ddclang_numpy.games.newton import solve_equations

_SOLVED = 1e-13  # relative to the largest value
_MOST_NEWTON = 20
_APPROACH = 8  # steps of EPL that may be taken to find an equilibrium near the data
_MOST_SECOND_ORDER = 5000  # cells times squared parameters, for Hessians through the equilibrium


def _miss(equations: Equations, values: Numbers) -> Numbers:
    return jets.where(np.isfinite(jets.value_of(values)), equations(values) - values, 0.0)


class NewtonStep(GameChoices):
    """The choices after one Newton step on v = Φ(θ, v), with the Jacobian of a `Play`."""

    def __init__(self, setting: GameCcpData, around: Play) -> None:
        super().__init__(setting.sample)
        self.setting = setting
        self.around = around
        self.second_order = setting.second_order

    @cached_property
    def solvers(self) -> list[Solver]:
        return list(map(Equations.solver, self.around.equations, self.around.values))

    def play(self, theta: Floats, free: Ints | None = None, order: int = 0, steps: int = 1) -> Play:
        def rule(k: int, equations: Equations) -> tuple[Numbers, None]:
            values = self.around.values[k]
            for _ in range(steps):
                values = values + jets.linear(self.solvers[k], _miss(equations, values))
            return values, None

        return self.setting.play(rule, theta, free, order)

    def logs(self, theta: Floats, free: Ints | None, order: int) -> Numbers:
        return self.play(theta, free, order).logs_by_flag


class Followed(GameChoices):
    """The choices in the equilibrium that is reached from the search's last accepted point.

    At an equilibrium, each Newton step on jets makes one more derivative exact.
    """

    def __init__(self, setting: GameCcpData, values: Sequence[Floats]) -> None:
        super().__init__(setting.sample)
        self.setting = setting
        size = setting.counts.size * len(setting.task.free) ** 2
        self.second_order = size < _MOST_SECOND_ORDER
        self._values: Sequence[Numbers] = values
        self._guide: tuple[Floats, Ints, NewtonStep] | None = None
        self._solved: dict[bytes, NewtonStep] = {}

    def fork(self) -> Followed:
        """Return a copy that follows the equilibrium on its own, and leaves this one as it is."""
        other = copy.copy(self)
        other._solved = dict(self._solved)
        return other

    def solve(self, theta: Floats) -> NewtonStep:
        if (key := theta.tobytes()) not in self._solved:
            play = self.setting.play(lambda k, e: (self._solve(theta, k, e), None), theta)
            self._solved = dict(list(self._solved.items())[-1:])
            self._solved[key] = NewtonStep(self.setting, play)
        return self._solved[key]

    def _solve(self, theta: Floats, k: int, equations: Equations) -> Floats:
        values = self._values[k]
        if self._guide and isinstance(values, Jet):
            before, free, _ = self._guide
            values = values.value + np.nan_to_num(values.full().grad) @ (theta - before)[free]
        unit = 1 + np.abs(values[np.isfinite(values)]).max()
        gap = _miss(equations, values)
        while self._guide and np.abs(gap).max() > _SOLVED * unit:  # the old Jacobian is cheaper
            trial = values + self._guide[2].solvers[k](gap)
            if not np.abs(after := _miss(equations, trial)).max() < 0.5 * np.abs(gap).max():
                break
            values = trial
            gap = after
        if not np.abs(gap).max() <= _SOLVED * unit:
            values = solve_equations(equations, values, _MOST_NEWTON)[0]
            if not np.abs(_miss(equations, values)).max() < 1e3 * _SOLVED * unit:
                span = self.setting.game.view.players.variable.span
                hint = "start elsewhere with `--set`, or use `epl`"
                raise NotSolved(span.error("no equilibrium was found", hint).diagnostics)
        return np.asarray(values)

    def logs(self, theta: Floats, free: Ints | None, order: int) -> Numbers:
        solved = self.solve(theta)
        if not order or free is None:
            return solved.around.logs_by_flag
        play = solved.play(theta, free, order, steps=order)
        self._values = play.values
        self._guide = (theta, free, solved)
        return play.logs_by_flag


def from_solution(setting: GameCcpData, theta: Floats) -> Followed:
    """Return the likelihood along the equilibrium that the solver finds with no data."""
    shape = setting.open_cells.shape[1:]
    sweeps = solve_game(setting.game, theta).periods
    return Followed(setting, [np.broadcast_to(sweep.choice.values, shape) for sweep in sweeps])


def _objective(task: GameTask, choices: GameChoices) -> Likelihood:
    return Likelihood(task.sample, choices, separate=not task.options.two_step)


def _searched(setting: GameCcpData) -> Ints:
    return setting.late if setting.task.options.two_step else setting.task.free


def _search(setting: GameCcpData, objective: Likelihood, theta: Floats) -> Optimum:
    task = setting.task
    free = _searched(setting)
    limit = task.options.max_iterations
    return maximize(objective, task.problem.space, theta, free, limit)


def _with_first_step(setting: GameCcpData, optimum: Optimum) -> Optimum:
    return after_first_step(setting.first, optimum) if setting.task.options.two_step else optimum


@dataclass(frozen=True)
class _FromAnchor:
    """The likelihood along one equilibrium. No point that is tried moves where it starts from."""

    task: GameTask
    anchor: Followed

    def value(self, theta: Floats) -> float:
        return _objective(self.task, self.anchor.fork()).value(theta)

    def slopes(self, theta: Floats, free: Ints, second: bool) -> Derivatives:
        return _objective(self.task, self.anchor.fork()).slopes(theta, free, second)


def _verified(task: GameTask, choices: Followed, found: Optimum) -> tuple[Followed, Optimum]:
    """Try to leave a doubtful maximum. Each restart follows the equilibrium from that point."""
    followed = {found.theta.tobytes(): choices}

    def climb(start: Floats, free: Ints, limit: int | None) -> Optimum:
        own = followed.get(start.tobytes(), choices).fork()
        end = maximize(_objective(task, own), task.problem.space, start, free, limit)
        followed[end.theta.tobytes()] = own
        return end

    objective = _FromAnchor(task, choices)
    free = _searched(choices.setting)
    best = verified(task, objective, found, free, climb, direct=task.sample.first_step, costly=True)
    return followed[best.theta.tobytes()], best


class _Sequence:
    """The steps of Dearing and Blevins, from the two-step estimate and its values."""

    def __init__(self, task: GameTask) -> None:
        self.start = TwoSteps.of(task)
        self.setting, self.optimum = self.start.setting, self.start.optimum
        self.iterations = self.optimum.iterations
        self.steps = 0
        self.change = np.inf
        values = self.start.valuation(self.optimum.theta).values
        self.play = self.setting.play(lambda k, _: (values[k], None), self.optimum.theta)
        self.choices = NewtonStep(self.setting, self.play)

    def advance(self) -> bool:
        """Take a step, and say whether that could be done."""
        choices = NewtonStep(self.setting, self.play)
        objective = _objective(self.setting.task, choices)
        start = objective.finite_near(self.optimum.theta, self.setting.late)
        if safe_value(objective, start) == -np.inf:
            message = f"step {self.steps + 1} gives some choices no chance: try another first stage"
            self.optimum = replace(self.optimum, converged=False, message=message)
            return False
        self.choices, self.optimum = choices, _search(self.setting, objective, start)
        self.iterations, self.steps = self.iterations + self.optimum.iterations, self.steps + 1
        before = self.play
        self.play = choices.play(self.optimum.theta)
        pairs = zip(before.choices, self.play.choices, strict=True)
        self.change = max(float(np.abs(old.weights - new.weights).max()) for old, new in pairs)
        return True


def _noted(estimate: Estimate, sequence: _Sequence, *notes: str, **details: object) -> Estimate:
    first = sequence.start.first
    notes = (f"The search starts from choice probabilities estimated by {first.text}.", *notes)
    details = {**estimate.details, "start": first.details, **details, "notes": list(notes)}
    return replace(estimate, details=details)


def epl(task: GameTask) -> Estimate:
    sequence = _Sequence(task)
    asked = task.options.steps
    setting = sequence.setting
    if asked:
        setting.require_one_policy()
    limit = asked or task.options.max_iterations or MOST_STEPS
    while sequence.steps < limit and not sequence.change < SETTLED and sequence.advance():
        pass
    settled = sequence.change < SETTLED
    steps = sequence.steps
    optimum = replace(sequence.optimum, iterations=sequence.iterations)
    optimum = verdict(optimum, asked, steps, settled, sequence.change, "nfxp")
    if settled:  # the values are an equilibrium, so this is the likelihood itself
        choices, optimum = _verified(task, Followed(setting, sequence.play.values), optimum)
        estimate = conclude(task, choices, _with_first_step(setting, optimum))
        return _noted(estimate, sequence, steps=steps)
    optimum = _with_first_step(setting, optimum)
    estimate = conclude(task, sequence.choices, optimum)
    value = estimate.loglik_choices
    estimate = replace(estimate, loglik=None, loglik_choices=None, details={"pseudo": True})
    return _noted(estimate, sequence, pseudo_note(value), steps=steps, pseudo_loglik=value)


def nfxp(task: GameTask) -> Estimate:
    """Follow the equilibrium nearest to the data's own probabilities.

    The two-step estimate may have none near them, so Newton steps first bring the two together.
    """
    sequence = _Sequence(task)
    setting = sequence.setting
    while sequence.steps < _APPROACH and sequence.change > 0.01 and sequence.advance():
        pass
    theta = sequence.optimum.theta
    choices = Followed(setting, sequence.play.values)
    if safe_value(objective := _objective(task, choices), theta) == -np.inf:
        theta = sequence.start.optimum.theta
        choices = from_solution(setting, theta)
        (objective := _objective(task, choices)).require_finite(theta)
    choices, optimum = _verified(task, choices, _search(setting, objective, theta))
    return _noted(conclude(task, choices, _with_first_step(setting, optimum)), sequence)
