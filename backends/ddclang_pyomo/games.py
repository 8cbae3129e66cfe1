"""MPEC for games: each player's Bellman equation, and beliefs that equal the choices they lead to.

The program is that of one player's view, with the players told apart, in which the rivals'
probabilities are variables. They start at the data's frequencies, and the values at zero.

    max over (θ, V, P) of Σ n(a, x) log Ψ(a | x; θ, V, P),   subject to V = T(θ, P) V and P = Ψ

Here n counts the choices, and Ψ is the best reply to rivals who play P (Egesdal, Lai and Su 2015).
Where a state lies between its grid's points, each row has a Ψ of its own. If that rests on what the
rivals do in the row, the rows have variables P and constraints P = Ψ too.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from ddclang.engines import ApartGameForm, engine
from ddclang.errors import NeedsPoints
from ddclang.estimation.games import GameSample, GameTask
from ddclang.estimation.maximum_likelihood import Likelihood, maximum_likelihood
from ddclang.estimation.restarts import verified
from ddclang.estimation.task import Estimate
from ddclang.ir import nodes
from ddclang.ir.check.translate import TooLarge
from ddclang.ir.nodes import Expr
from ddclang.numerics.maximize import Optimum
from ddclang.typing import Floats, Ints
from ddclang_pyomo.algebra import ONE, Handles, minus, plus, times
from ddclang_pyomo.bellman import Bellman, state_keys
from ddclang_pyomo.formulas import Writer
from ddclang_pyomo.formulation import OWN
from ddclang_pyomo.mpec import CAUTIOUS, MOST_ITERATIONS, judged
from ddclang_pyomo.needs import plain_game
from ddclang_pyomo.objective import of_separate
from ddclang_pyomo.parameters import Parameters
from ddclang_pyomo.size import Budget
from ddclang_pyomo.solving import solve
from ddclang_pyomo.tables import Computation

_OBSERVATIONS = 1000  # the objective is scaled as if there were this many
_OWN = (*OWN, "chance", "equilibrium", "row_chance", "row_equilibrium")


class _Writer(Writer):
    """Writes a view's table of the rivals' chances as variables."""

    def __init__(self, parameters: Parameters, budget: Budget, game: ApartGameForm) -> None:
        super().__init__(parameters, budget)
        self._span = game.view.players.variable.span
        self._beliefs: set[Expr] = set()
        self._between = bool(game.problem.program.continuous)

    def believe(self, table: Expr, probabilities: Handles) -> None:
        self._symbols[table] = probabilities
        self._beliefs.add(table)
        self.parameters.symbols |= {table}

    def table(self, label: str, used: Collection[Expr], compute: Computation) -> Handles:
        if self._beliefs.intersection(used):
            if self._between:
                raise NeedsPoints("`mpec` has no formula for rivals' moves between a grid's points")
            raise self._span.error(
                "`mpec` has no formula for rivals' moves that use continuous noise, or whose "
                "destinations the parameters move",
                "give the noise a finite domain, add `--two-step`, or use `nfxp`",
            )
        return super().table(label, used, compute)


class GameFormulation:
    """`chance[alternative, state]` is a variable for each alternative but the first."""

    def __init__(self, task: GameTask, start: Floats, free: Ints, separate: bool) -> None:
        if fault := plain_game(task.problem.structure):  # the data's traits may make it too large
            raise TooLarge([fault])
        self.game = game = engine().game_engine().told_apart(task)
        problem = game.problem
        sample = task.sample
        self.model = model = pyo.ConcreteModel(problem.program.name)
        self.parameters = Parameters(model, problem, start, free, _OWN)
        self.writer = writer = _Writer(self.parameters, Budget(problem.program), game)
        self.bellman = Bellman(model, problem, writer)
        algebra = writer.algebra
        model.parameters = self.parameters.components
        model.simplex = pyo.ConstraintList()
        for equation in self.parameters.simplexes():
            model.simplex.add(equation)
        quickest = task.game
        market, levels, place = quickest.lineup(np.arange(quickest.problem.size))
        self.states = game.locate(market, levels)[np.arange(len(place)), place]  # of the task's own
        counts = np.zeros((problem.alternative_count, problem.size))
        counts[:, self.states] = sample.counts[0]
        pooled = (counts.sum(axis=1, keepdims=True) + 1) / (counts.sum() + len(counts))
        frequencies = (counts + pooled) / (counts.sum(axis=0) + 1)

        states = state_keys(problem, problem.program.states, np.arange(problem.size))
        self._beliefs: list[tuple[Any, Any]] = []  # variables, and the constraints that set them
        model.chance, model.equilibrium = self._new_beliefs(states, frequencies)
        self.others = self._believe(game, model.chance, frequencies)
        self.bellman.add([])
        alternative, state = np.indices(counts.shape).reshape(2, -1)
        logs = self._replies(self.bellman.log_weights(1, alternative, state), counts.shape, True)
        if sample.occasions:
            logs, counts = self._at_rows(sample, frequencies)
        used = np.flatnonzero(counts)
        terms = list(map(times, counts.ravel()[used].tolist(), algebra.take(logs[used])))
        terms += [of_separate(term, writer) for term in sample.separate if separate]
        model.loglik = pyo.Objective(expr=plus(*terms), sense=pyo.maximize)
        model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        model.scaling_factor[model.loglik] = min(1.0, _OBSERVATIONS / counts.sum())

    def _at_rows(self, sample: GameSample, frequencies: Floats) -> tuple[Handles, Floats]:
        """Return log Ψ, flat, and the counts by (alternative, row), at the data's own values."""
        model = self.model
        game = self.game.at(sample.occasions[1])
        rows = game.rows
        self.parameters.bindings.update(game.bindings(self.parameters.start))
        program = game.problem.program
        rivalry = game.view.probability in program.closure(program.payoff.expr)
        if believed := rivalry or not self.game.problem.structure.smooth_continuation:
            start = rows.states.read(frequencies, rows.states.shares)
            model.row_chance, model.row_equilibrium = self._new_beliefs(rows.place.tolist(), start)
            self._believe(game, model.row_chance, start)
        shape = (len(frequencies), len(rows.place))
        alternative, place = np.indices(shape).reshape(2, -1)
        joint = self.bellman.log_weights_at(1, replace(rows, place=place), alternative)
        chosen = np.arange(shape[0])[:, None] == sample.choices.alternative.ravel()
        counts = chosen * np.repeat(sample.choices.cells.counts, game.count)
        return self._replies(joint, shape, believed), counts

    def _new_beliefs(self, states: list[Any], start: Floats) -> tuple[Any, Any]:
        """Return variables for the chances in some states, and room for their constraints."""
        keys = [
            (a, *np.atleast_1d(np.array(s, object))) for a in range(1, len(start)) for s in states
        ]
        values = dict(zip(keys, start[1:].ravel().tolist(), strict=True))
        self._beliefs.append((pyo.Var(keys, initialize=values), pyo.Constraint(keys)))
        return self._beliefs[-1]

    def _believe(self, game: ApartGameForm, chance: Any, start: Floats) -> Handles:
        """Let the rivals choose by these variables. Return them by (alternative - 1, state)."""
        algebra = self.writer.algebra
        size = game.problem.size

        def seen(table: Any) -> Any:
            return table[:, game.seats].swapaxes(0, 1)[:, None]

        others = algebra.hold(list(chance.values())).reshape(-1, size)
        first = algebra.map(minus, np.full(size, ONE), algebra.total(others))
        self.parameters.bindings.update(game.bindings(self.parameters.start))
        self.parameters.bindings[game.view.probability] = seen(start)
        self.writer.believe(game.view.probability, seen(np.vstack([first, others])))
        return others

    def _replies(self, joint: Handles, shape: tuple[int, ...], believed: bool) -> Handles:
        """Return log Ψ from log weights by node. If `believed`, the last beliefs must equal Ψ."""
        writer = self.writer
        replies = writer.algebra.total(writer.apply(nodes.Exp, joint)).reshape(shape)
        if believed:
            chance, equilibrium = self._beliefs[-1]
            for key, reply in zip(chance, writer.algebra.take(replies[1:]), strict=True):
                equilibrium[key] = chance[key] == reply
        return joint[0] if len(joint) == 1 else writer.apply(nodes.Log, replies.ravel())

    def fit_to_frequencies(self, limit: int) -> int:
        """Fit with beliefs held at the frequencies, and return the iterations taken.

        From a poor start IPOPT could otherwise slide to an equilibrium that fits worse.
        """
        for chance, equilibrium in self._beliefs:
            chance.fix()
            equilibrium.deactivate()
        iterations = solve(self.model, max_iterations=limit).iterations
        for chance, equilibrium in self._beliefs:
            chance.unfix()
            equilibrium.activate()
        return iterations

    def probabilities(self) -> Floats:
        """Return the probabilities that the variables hold, by the task's own states."""
        held = np.reshape(
            [x.value for x in self.bellman.algebra.take(self.others)], self.others.shape
        )
        return np.asarray(np.vstack([1 - held.sum(axis=0), held])[:, self.states])


def estimate(task: GameTask) -> Estimate:
    choices = engine().game_engine().likelihood_near(task)
    equilibria: dict[bytes, Floats] = {}  # the choice probabilities at each point that IPOPT gave

    def in_equilibrium(theta: Floats, separate: bool) -> Likelihood:
        """Return the likelihood of the game, solved from IPOPT's point to be in its equilibrium."""
        choices.start_from(theta, equilibria[theta.tobytes()])
        return Likelihood(task.sample, choices, separate)

    def climb(separate: bool, start: Floats, free: Ints, limit: int | None) -> Optimum:
        limit = limit or MOST_ITERATIONS
        spent = 0
        for options in ({}, CAUTIOUS):
            with PauseGC():
                program = GameFormulation(task, start, free, separate)
            spent += program.fit_to_frequencies(min(100, (limit - spent + 1) // 2))
            left = max(limit - spent, 1)
            outcome = solve(program.model, max_iterations=left, ipopt_options=options)
            spent += outcome.iterations
            point = program.parameters.point()
            equilibria[point.tobytes()] = program.probabilities()
            solved = in_equilibrium(point, separate)
            optimum = judged(solved, program.model, program.parameters, outcome, spent)
            equilibria[optimum.theta.tobytes()] = program.probabilities()
            if optimum.converged or spent >= limit:
                break
        return optimum

    def search(objective: Likelihood, start: Floats, free: Ints, limit: int | None) -> Optimum:
        again = partial(climb, objective.separate)
        found = again(start, free, limit)
        direct = task.sample.first_step
        solved = Likelihood(task.sample, choices, objective.separate)
        best = verified(task, solved, found, free, again, direct=direct, costly=True)
        if best is not found:
            in_equilibrium(best.theta, objective.separate)
        return best

    return maximum_likelihood(task, choices, search, verifies=True)
