"""Maximum likelihood for games: by efficient pseudo-likelihood, or by solving at each point.

An equilibrium's values solve v = Φ(θ, v), as in `games/equations.py`. `nfxp` solves that at each θ.
Step k of `epl` (Dearing and Blevins) maximizes the likelihood of the choices at the values

    v_k(θ) = v_{k-1} + (I - J)⁻¹ (Φ(θ, v_{k-1}) - v_{k-1}),        J = ∂Φ/∂v at (θ_{k-1}, v_{k-1})

Where those steps settle, v is an equilibrium and θ maximizes the likelihood.
"""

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
from ddclang_numpy.dp.infinite import solve_infinite
from ddclang_numpy.estimators.ccp.first_stage import FirstStage
from ddclang_numpy.estimators.ccp.npl import SETTLED, NplPath, iterate_npl, largest_change
from ddclang_numpy.estimators.ccp.valuation import ChoicePolicy, pseudo_loglik_note
from ddclang_numpy.estimators.games.data import GameCcpData, Play
from ddclang_numpy.estimators.games.pseudo import TwoStepStart
from ddclang_numpy.games.equations import Equations, Solver
from ddclang_numpy.games.equilibrium import solve_game
from ddclang_numpy.games.newton import solve_equations

_SOLVED = 1e-13  # relative to the largest value
_NEARLY_SOLVED = 1e-10  # likewise, if Newton's method gets no nearer
_CONTRACTION = 0.5  # the share of the gap that a step with an old Jacobian may leave
_MOST_NEWTON = 20
_APPROACH = 8  # steps of EPL that may be taken to find an equilibrium near the data
_APPROACHED = 0.01  # the change at which they are near enough
_MOST_SECOND_ORDER = 5000  # cells times squared parameters, for Hessians through the equilibrium


class NewtonStep(GameChoices):
    """The choices after one Newton step on v = Φ(θ, v), with the Jacobian of a `Play`."""

    def __init__(self, data: GameCcpData, around: Play) -> None:
        super().__init__(data.sample)
        self.data = data
        self.around = around
        self.second_order = data.second_order

    @cached_property
    def solvers(self) -> list[Solver]:
        return list(map(Equations.solver, self.around.equations, self.around.values))

    def play(self, theta: Floats, free: Ints | None = None, order: int = 0, steps: int = 1) -> Play:
        def rule(k: int, equations: Equations) -> tuple[Numbers, None]:
            values = self.around.values[k]
            for _ in range(steps):
                values = values + jets.linear(self.solvers[k], equations.miss(values))
            return values, None

        return self.data.play(rule, theta, free, order)

    def logs(self, theta: Floats, free: Ints | None, order: int) -> Numbers:
        return self.data.logs_by_flag(self.play(theta, free, order), theta, free, order)


class FollowedEquilibrium(GameChoices):
    """The choices in the equilibrium that is reached from the search's last accepted point.

    At an equilibrium, each Newton step on jets makes one more derivative exact.
    """

    def __init__(self, data: GameCcpData, values: Sequence[Floats]) -> None:
        super().__init__(data.sample)
        self.data = data
        size = (data.counts.size + data.row_cells) * len(data.task.free) ** 2
        self.second_order = size < _MOST_SECOND_ORDER
        self._values: Sequence[Numbers] = values
        self._guide: tuple[Floats, Ints, NewtonStep] | None = None  # the last point with slopes
        self._solved: dict[bytes, NewtonStep] = {}

    def fork(self) -> FollowedEquilibrium:
        """Return a copy that follows the equilibrium on its own, and leaves this one as it is."""
        other = copy.copy(self)
        other._solved = dict(self._solved)
        return other

    def solve(self, theta: Floats) -> NewtonStep:
        key = theta.tobytes()
        if key not in self._solved:
            play = self.data.play(lambda k, e: (self._solve(theta, k, e), None), theta)
            self._solved = dict(list(self._solved.items())[-1:])  # two are kept
            self._solved[key] = NewtonStep(self.data, play)
        return self._solved[key]

    def _solve(self, theta: Floats, k: int, equations: Equations) -> Floats:
        """Predict period k's values from the last point's slopes, and correct them."""
        values = self._values[k]
        if self._guide and isinstance(values, Jet):
            before, free, _ = self._guide
            values = values.value + np.nan_to_num(values.full().grad) @ (theta - before)[free]
        unit = 1 + np.abs(values[np.isfinite(values)]).max()
        gap = equations.miss(values)
        while self._guide and np.abs(gap).max() > _SOLVED * unit:  # the old Jacobian is cheaper
            trial = values + self._guide[2].solvers[k](gap)
            after = equations.miss(trial)
            if not np.abs(after).max() < _CONTRACTION * np.abs(gap).max():
                break
            values = trial
            gap = after
        if not np.abs(gap).max() <= _SOLVED * unit:
            values = solve_equations(equations, values, _MOST_NEWTON)[0]
            if not np.abs(equations.miss(values)).max() < _NEARLY_SOLVED * unit:
                span = self.data.game.view.players.variable.span
                hint = "start elsewhere with `--set`, or use `epl`"
                raise NotSolved(span.error("no equilibrium was found", hint).diagnostics)
        return np.asarray(values)

    def logs(self, theta: Floats, free: Ints | None, order: int) -> Numbers:
        solved = self.solve(theta)
        if not order or free is None:
            return self.data.logs_by_flag(solved.around, theta)
        play = solved.play(theta, free, order, steps=order)
        self._values = play.values
        self._guide = (theta, free, solved)
        return self.data.logs_by_flag(play, theta, free, order)


class NearbyLikelihood(FollowedEquilibrium):
    """In the equilibrium near given probabilities, with no horizon. Call `start_from` first."""

    def __init__(self, task: GameTask) -> None:
        super().__init__(GameCcpData(task), [])

    def start_from(self, theta: Floats, probabilities: Floats) -> None:
        """Start from the best reply to these probabilities, by (alternative, state)."""
        game = self.data.game
        probabilities = np.clip(probabilities, 0, 1)
        bindings = game.bindings(theta)
        own = game.stage(bindings, game.opening())
        beliefs = game.strategy(
            own, own.flat(own.node_weight) * probabilities / probabilities.sum(axis=0)
        )
        reply = solve_infinite(game.stage(bindings, beliefs))
        shape = (*own.period.cells[:2], game.problem.size)
        self._values = [np.broadcast_to(reply.choice.values + reply.level, shape)]
        self._guide = None
        self._solved = {}


def from_solution(data: GameCcpData, theta: Floats) -> FollowedEquilibrium:
    """Return the likelihood along the equilibrium that the solver finds with no data."""
    shape = data.open_cells.shape[1:]
    sweeps = solve_game(data.game, theta).periods
    values = [np.broadcast_to(sweep.choice.values, shape) for sweep in sweeps]
    return FollowedEquilibrium(data, values)


def _objective(task: GameTask, choices: GameChoices) -> Likelihood:
    return Likelihood(task.sample, choices, separate=not task.options.two_step)


def _searched(data: GameCcpData) -> Ints:
    return data.second_step if data.task.options.two_step else data.task.free


def _search(data: GameCcpData, objective: Likelihood, theta: Floats) -> Optimum:
    task = data.task
    free = _searched(data)
    limit = task.options.max_iterations
    return maximize(objective, task.problem.space, theta, free, limit)


def _with_first_step(data: GameCcpData, optimum: Optimum) -> Optimum:
    return after_first_step(data.first_step, optimum) if data.task.options.two_step else optimum


@dataclass(frozen=True)
class _FromAnchor:
    """The likelihood along one equilibrium. No point that is tried moves where it starts from."""

    task: GameTask
    anchor: FollowedEquilibrium

    def value(self, theta: Floats) -> float:
        return _objective(self.task, self.anchor.fork()).value(theta)

    def slopes(self, theta: Floats, free: Ints, second: bool) -> Derivatives:
        return _objective(self.task, self.anchor.fork()).slopes(theta, free, second)


def _verified(
    task: GameTask, choices: FollowedEquilibrium, found: Optimum
) -> tuple[FollowedEquilibrium, Optimum]:
    """Try to leave a doubtful maximum. Each restart follows the equilibrium from that point."""
    followed = {found.theta.tobytes(): choices}

    def climb(start: Floats, free: Ints, limit: int | None) -> Optimum:
        own = followed.get(start.tobytes(), choices).fork()
        end = maximize(_objective(task, own), task.problem.space, start, free, limit)
        followed[end.theta.tobytes()] = own
        return end

    objective = _FromAnchor(task, choices)
    free = _searched(choices.data)
    best = verified(task, objective, found, free, climb, direct=task.sample.first_step, costly=True)
    return followed[best.theta.tobytes()], best


class _EplStep:
    """A step of Dearing and Blevins: an `NplStep` whose Ψ is a Newton step from the values held."""

    def __init__(self, data: GameCcpData, around: Play) -> None:
        self.data = data
        self.choices = NewtonStep(data, around)
        self.objective = _objective(data.task, self.choices)

    def can_start(self, theta: Floats) -> bool:
        start = self.objective.finite_near(theta, self.data.second_step)
        return safe_value(self.objective, start) > -np.inf

    def maximize(self, start: Floats) -> Optimum:
        start = self.objective.finite_near(start, self.data.second_step)
        return _search(self.data, self.objective, start)

    def policies(self, theta: Floats) -> tuple[ChoicePolicy, ChoicePolicy]:
        return self.choices.around.policy, self.choices.play(theta).policy

    def confirm(self, optimum: Optimum) -> tuple[Optimum, bool]:
        return optimum, True  # `_verified` does that, on the likelihood itself

    def following(
        self, held: ChoicePolicy, response: ChoicePolicy, theta: Floats
    ) -> _EplStep | None:
        step = _EplStep(self.data, self.data.play_of(list(response.values), theta))
        return step if step.can_start(theta) else None


def _epl_path(
    start: TwoStepStart, asked: int | None, limit: int | None, tolerance: float = SETTLED
) -> tuple[NplPath[_EplStep], Sequence[Floats]]:
    """Take steps from the two-step estimate and its values. Return the values at the end too."""
    theta = start.optimum.theta
    values = start.valuation.play(theta).values
    step = _EplStep(start.data, start.data.play_of(values, theta))
    if step.can_start(theta):
        optimum = step.maximize(theta)
        optimum = replace(optimum, iterations=start.optimum.iterations + optimum.iterations)
        path = iterate_npl(step, optimum, asked, limit, tolerance)
        values = path.step.choices.play(path.optimum.theta).values
    else:
        path = NplPath(step, start.optimum, 0, False, np.inf, as_asked=False, blocked=True)
    if path.blocked:
        message = f"step {path.steps + 1} gives some choices no chance: try another first stage"
        path = replace(path, optimum=replace(path.optimum, converged=False, message=message))
    return path, values


def _noted(estimate: Estimate, first: FirstStage, *notes: str, **details: object) -> Estimate:
    notes = (f"The search starts from choice probabilities estimated by {first.text}.", *notes)
    details = {**estimate.details, "start": first.details, **details, "notes": list(notes)}
    return replace(estimate, details=details)


def epl(task: GameTask) -> Estimate:
    start = TwoStepStart.of(task)
    data = start.data
    asked = task.options.steps
    if asked:
        data.require_one_policy()
    path, values = _epl_path(start, asked, task.options.max_iterations)
    optimum = path.judged("nfxp")
    settled = path.settled
    if path.as_asked:
        settled = largest_change(*path.step.policies(optimum.theta)) < SETTLED
    if settled:  # the values are an equilibrium, so this is the likelihood itself
        choices, optimum = _verified(task, FollowedEquilibrium(data, values), optimum)
        estimate = conclude(task, choices, _with_first_step(data, optimum))
        return _noted(estimate, start.first, steps=path.steps)
    estimate = conclude(task, path.step.choices, _with_first_step(data, optimum))
    value = estimate.loglik_choices
    estimate = replace(estimate, loglik=None, loglik_choices=None, details={"pseudo": True})
    note = pseudo_loglik_note(value)
    return _noted(estimate, start.first, note, steps=path.steps, pseudo_loglik=value)


def nfxp(task: GameTask) -> Estimate:
    """Follow the equilibrium nearest to the data's own probabilities.

    The two-step estimate may have none near them, so steps of EPL first bring the two together.
    """
    start = TwoStepStart.of(task)
    data = start.data
    path, values = _epl_path(start, None, _APPROACH, _APPROACHED)
    theta = path.optimum.theta
    choices = FollowedEquilibrium(data, values)
    objective = _objective(task, choices)
    if safe_value(objective, theta) == -np.inf:
        theta = start.optimum.theta
        choices = from_solution(data, theta)
        objective = _objective(task, choices)
        objective.require_finite(theta)
    choices, optimum = _verified(task, choices, _search(data, objective, theta))
    return _noted(conclude(task, choices, _with_first_step(data, optimum)), start.first)
