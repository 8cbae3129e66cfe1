"""Many combinations of traits that enter the choice through one index w.

The continuation W(x, a; w) is then a smooth function of w. So the model is solved on an even
lattice of w, however many agents there are, and each row reads its own W from the eight nearest
nodes by Lagrange's polynomial. With the step h, that errs by about

    (3.5 · 2.5 · 1.5 · 0.5)² / 8! · |Δ⁸ W|,

and h is cut until the same bound on the choices' log probabilities is negligible. Derivatives in
the parameters, and in w, are interpolated alike. A row's payoff is always taken at its own w.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddclang.errors import ModelError
from ddclang.estimation.batch_parts import BatchPart, SplitBatch
from ddclang.estimation.likelihood.contributions import Contributions
from ddclang.estimation.likelihood.sample import Sample
from ddclang.ir import nodes
from ddclang.ir.nodes import Expr, symbols
from ddclang.ir.reductions.indices import Index, part_of_batch
from ddclang.ir.structure.structure import Structure
from ddclang.numerics.jets import Numbers
from ddclang.problem.problem import Problem, Stage
from ddclang.problem.state_sets import ObservedStates
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.bellman import bellman, by_formula
from ddclang_numpy.dp.choice import Choice, Tabulated, continuation
from ddclang_numpy.dp.finite import Induction, solve_finite
from ddclang_numpy.dp.infinite import FixedPoint
from ddclang_numpy.dp.stationary import solve_stationary
from ddclang_numpy.estimators.nfxp.likelihood import SolvedLikelihood, in_order

_POINTS = 8  # of the lattice, that each value is interpolated from
_BELOW = _POINTS // 2 - 1  # of them, under the one at or just below the value
_FARTHEST = 2.0**40  # steps from 0, within which nodes are told apart
_ERROR_FACTOR = (3.5 * 2.5 * 1.5 * 0.5) ** 2 / math.factorial(_POINTS)
TOLERANCE = 1e-7  # in a choice's log probability, at the worst node, state and type
_AIM = TOLERANCE / 5
_NEEDLESS = TOLERANCE / 1000  # an error so small that the next lattice may be coarser
_FIRST_NODES = 32
_MOST_CELLS = 20_000_000  # of the lattice's problem, over its periods
_STEPS = (nodes.Condition, nodes.Floor, nodes.Position, nodes.Max, nodes.Min, nodes.ArgMax)


def single_index(batch: SplitBatch) -> Index | None:
    """Return the one index through which alone, and smoothly, the traits enter the choice."""
    program = batch.program
    assert program.batch is not None
    structure = Structure(program)
    used = [index for index in batch.space.indices if index.table in structure.in_choice]
    if len(used) != 1 or not structure.smooth_continuation:
        return None
    if program.batch.variable.symbol in structure.beyond_payoff:
        return None
    rules = [rule.expr for rule in (program.payoff, *program.discounting, program.terminal) if rule]
    rules += [d.mass for d in (*program.shock_draws, *program.noise_draws) if d.mass is not None]
    read = nodes.Lookup(used[0].table, program.batch.variable.symbol)
    for rule in rules:
        if program.batch.variable.symbol in symbols(rule.xreplace({read: nodes.fresh_symbol()})):
            return None
        if any(step.has(read) for step in rule.atoms(*_STEPS)):
            return None
    return used[0]


@dataclass(frozen=True, eq=False)
class _Solution:
    theta: Floats
    numbers: Floats  # the nodes, in steps from 0
    step: float
    problem: Problem
    solved: FixedPoint | Induction


class Lattice:
    """After `prepare`, `tables` hold each period's continuation, or None if nodes will not do."""

    def __init__(self, batch: SplitBatch, index: Index, solver: str) -> None:
        assert batch.program.batch is not None
        self.batch = batch
        self.index = index
        self.solver = solver
        whole = batch.sample.problem
        count = batch.program.batch.variable.domain.size
        horizon = batch.program.horizon or 1
        self.visited = np.zeros((horizon, whole.size // count), dtype=bool)  # at any index
        cells = self.visited.size * whole.alternative_count * len(whole.nodes.weight)
        self._most_nodes = min(count, _MOST_CELLS // cells)
        self._step = 0.0  # the last that served
        self._problems: dict[int, Problem] = {}
        self._solution: _Solution | None = None
        self._key: tuple[Any, ...] = ()
        self.tables: dict[int, Numbers] | None = None

    @property
    def is_promising(self) -> bool:
        return self._most_nodes >= 16 * _FIRST_NODES

    def prepare(self, theta: Floats, free: Ints | None, order: int) -> None:
        key = (theta.tobytes(), order and free is not None and free.tobytes())
        if key == self._key:
            return
        if key[:1] != self._key[:1]:
            self._solution = self._solve(theta)
        self._key = key
        self.tables = None
        if self._solution:
            self.tables = dict(self._continuations(self._solution, free, order))

    def stencil(self, combinations: Ints) -> tuple[Ints, Floats]:
        """Return the nodes around each combination's index and their weights, by (it, node)."""
        assert self._solution is not None
        found = self._solution
        place = self.batch.space.tables(found.theta)[self.index.table][combinations] / found.step
        start = np.floor(place) - _BELOW
        distance = (place - start)[:, None] - np.arange(_POINTS)
        weight = np.ones_like(distance)
        for k in range(_POINTS):
            others = np.arange(_POINTS) != k
            weight[:, others] *= distance[:, [k]] / (np.arange(_POINTS)[others] - k)
        return np.searchsorted(found.numbers, start)[:, None] + np.arange(_POINTS), weight

    def _solve(self, theta: Floats) -> _Solution | None:
        values = self.batch.space.tables(theta)[self.index.table]
        if not np.isfinite(values).all():
            return None
        bulk = float(np.ptp(np.quantile(values, [0.05, 0.95], method="nearest")))
        step = self._step
        if bulk >= step * self._most_nodes / 2:
            step = bulk / _FIRST_NODES or 1.0
        while True:
            if np.abs(values).max() > step * _FARTHEST:
                return None
            if len(numbers := _nodes_around(values / step)) > self._most_nodes:
                return None
            try:
                found = self._solved_on(theta, numbers, step)
            except ModelError:  # which may be at a node that no agent has
                return None
            error = self._error(found)
            if error <= TOLERANCE:
                self._step = step * (2 if error < _NEEDLESS else 1)
                return found
            if not np.isfinite(error):
                return None
            step *= (_AIM / error) ** (1 / _POINTS)

    def _bindings(
        self, theta: Floats, nodes: Floats, free: Ints | None = None, order: int = 0
    ) -> dict[Expr, Any]:
        return self.batch.space.bindings(theta, free, order) | {self.index.table: nodes}

    def _solved_on(self, theta: Floats, numbers: Floats, step: float) -> _Solution:
        count = len(numbers)
        if count not in self._problems:
            program = part_of_batch(self.batch.program, np.arange(count))
            self._problems = {count: self.batch.problem_of(program)}
        problem = self._problems[count]
        bindings = self._bindings(theta, numbers * step)
        if not problem.program.horizon:
            point = solve_stationary(problem.stage(bindings), self.solver)
            return _Solution(theta, numbers, step, problem, point)
        induction = solve_finite(problem, bindings)
        induction.require([np.tile(states, count) for states in self.visited])
        return _Solution(theta, numbers, step, problem, induction)

    def _error(self, found: _Solution) -> float:
        """Return the largest error in a log probability, in the states that the data use."""
        solved = found.solved
        if isinstance(solved, FixedPoint) and not solved.converged:
            return np.inf
        unbroken = found.numbers[_POINTS:] - found.numbers[:-_POINTS] == _POINTS
        largest = 0.0
        for choice, states in zip(_each_period(solved), self.visited, strict=True):
            logs = choice.log_probability
            by_node = logs.reshape(len(logs), -1, len(states))[:, :, states]
            by_node = np.where(by_node == -np.inf, 0.0, by_node)
            largest = np.abs(np.diff(by_node, _POINTS, axis=1)[:, unbroken]).max(initial=largest)
        return float(_ERROR_FACTOR * largest)

    def _continuations(
        self, found: _Solution, free: Ints | None, order: int
    ) -> list[tuple[int, Numbers]]:
        problem = found.problem
        solved = found.solved
        bindings = self._bindings(found.theta, found.numbers * found.step, free, order)
        choices: Iterable[tuple[int, Choice]]
        if not order:
            choices = enumerate(_each_period(solved), 1)
        elif isinstance(solved, Induction):
            choices = solved.differentiate(problem, bindings)
        else:
            choices = [(1, solved.differentiate(problem.stage(bindings), order)[0])]
        known = {state: np.zeros(0) for state in problem.program.states if not state.hidden}
        layout = ObservedStates(problem.program.states, known, 0)
        return [(t, layout.by_point(continuation(choice))) for t, choice in choices]


def _each_period(solved: FixedPoint | Induction) -> Sequence[Choice]:
    return solved.choices if isinstance(solved, Induction) else [solved.choice]


def _nodes_around(places: Floats) -> Floats:
    """Return the whole numbers that these are interpolated from, and one more to tell the error.

    So an agent far from the others costs a few nodes, and not all those in between.
    """
    numbers = np.unique(np.unique(np.floor(places))[:, None] + np.arange(_POINTS + 1) - _BELOW)
    spare = 1 + np.arange(-len(numbers) % _POINTS)  # so that a problem of this size serves again
    return np.append(numbers, numbers[-1] + spare)


class LatticeLikelihood(SolvedLikelihood):
    """One part's choices, read from the lattice. Where that does not serve, the part is solved."""

    def __init__(self, sample: Sample, solver: str, lattice: Lattice, part: BatchPart) -> None:
        super().__init__(sample, solver)
        self.lattice = lattice
        self.combinations = part.combinations
        by_state = np.reshape(self.visited, (len(self.visited), -1, lattice.visited.shape[1]))
        lattice.visited[by_state.any(axis=1)] = True

    def __call__(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Contributions:
        if (tables := self.lattice.tables) is None:
            return super().__call__(theta, free, order)
        program = self.problem.program
        choices = self.sample.choices
        bindings = self.problem.space.bindings(theta, free, order)
        nodes, shares = self.lattice.stencil(self.combinations)
        logs = {}
        for t, rows in choices.rows.items():
            states = rows.states
            points = math.prod(state.domain.size for state in states.known) // program.shape[0]
            combination = states.positions[0]
            index, weight = states.stencil
            index = nodes[combination, :, None] * points + index[:, None] % points
            weight = shares[combination, :, None] * weight[:, None]
            stencil = index.reshape(states.count, -1), weight.reshape(states.count, -1)
            ahead = Tabulated(states.interpolated(tables[t], stencil))
            choice = bellman(Stage(rows.period, bindings), ahead)
            if not order:
                choices.check_rows(t, choice.stage)
            logs[t] = choice.log_probability[choices.alternative[choices.of_period(t)], rows.place]
        return Contributions([(choices.cells, in_order(logs))])

    def choice_logs(self, theta: Floats) -> Floats:
        return np.asarray(self(theta).parts[0][1])


def suits(sample: Sample) -> bool:
    """Say whether a sample's rows count by their choices alone, and by a formula."""
    return by_formula(sample.problem) and not (sample.joints or sample.choices.shared)
