"""Agents whose states lie anywhere, and not only on the points of their grids.

A smooth function is interpolated as f(x) = Σ_k w_k(x) f(x_k), so its mean is

    E f(x) = Σ_k μ_k f(x_k),    where μ_k = E w_k(x).

The masses μ move by the transpose of the operator that gives the values, so they err as little as
the values do. They may be negative, and say nothing of a function that jumps. Such a statistic is
simulated on continuous paths. So is every one if the choice jumps, or bends too sharply for the
grid, or if many agents leave the grid.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.errors import NotSolved, listing
from ddclang.estimation.needs import smooth_in
from ddclang.ir.check.functions import AT_A_LEVEL
from ddclang.ir.nodes import Expr, symbols
from ddclang.ir.search import is_smooth
from ddclang.ir.variables import Variable
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.simulation.clipping import past_ends
from ddclang_numpy.simulation.distributions import periods_lived
from ddclang_numpy.simulation.from_masses import drawn_states
from ddclang_numpy.simulation.individuals import located
from ddclang_numpy.simulation.paths import inside
from ddclang_numpy.simulation.statistics.population import Population
from ddclang_numpy.simulation.statistics.query import Query

# Draws so many agents' first states, by name.
FirstStates = Callable[[int, np.random.Generator], dict[str, Floats]]
_MANY_OUTSIDE = 0.03  # of the moves, past the grids' ends
_CUBIC_ERROR = 0.016  # the most by which a cubic errs, for each unit of the third difference
_TOLERANCE = 0.004  # of that bound's mean, for each unit of the function's own size
_WILD = 10.0  # Σ|μ| / Σμ, past which the masses are not trusted
_FORGOTTEN = 0.005  # what may be left of the gap between two long runs, after a burn-in
_SHORTEST_BURN_IN, _LONGEST_BURN_IN = 32, 4096


class ContinuousPopulation(Population):
    """`solved` is `signed`, and `start` holds the cubics' weights of what `first_states` draws."""

    def __init__(self, solved: Solved, start: Floats, first: int, first_states: FirstStates):
        super().__init__(solved, start, first=first)
        self._first_states = first_states

    @cached_property
    def _on_points(self) -> Population:
        """Nearly the same agents, with probabilities for masses: moves are shared and clipped."""
        start = np.maximum(self.start, 0)
        return Population(replace(self.solved, signed=False), start / start.sum(), None, self.first)

    @cached_property
    def _signed(self) -> list[Floats] | None:
        try:
            masses = Population(self.solved, self.start, first=self.first).masses
        except NotSolved:
            return None
        return masses if all(np.abs(m).sum() <= _WILD * m.sum() + 1e-9 for m in masses) else None

    @cached_property
    def masses(self) -> list[Floats]:
        return self._signed or self._on_points.masses

    @cached_property
    def _stays_on_grids(self) -> bool:
        on_points = self._on_points
        return bool(self._signed) and past_ends(on_points.solved, on_points.masses) < _MANY_OUTSIDE

    def gives_exactly(self, query: Query) -> bool:
        program = self.program
        loose = {state.symbol for state in program.continuous}
        if query.used_by(*AT_A_LEVEL) or not smooth_in(self.solved.problem.structure, loose):
            return False
        lives = query.lives.values()
        terms = [*query.columns, *query.lags.values(), *(life.term for life in lives)]
        steps = [*query.filters, *(life.term for life in lives if life.kind == "ever")]
        moved = {move.symbol for move in program.moves if move.state.domain.continuous}
        loose |= {symbol for symbol, expr in query.lags.items() if symbols(expr) & loose}
        if (
            program.closure(*terms, *steps) & moved
            or any(symbols(step) & loose for step in steps)
            or not all(is_smooth(term, *loose) for term in terms)
        ):
            return False
        if query.over_agents and not self.periods:  # a discounted sum is as exact as the value
            return all(life.kind == "lifetime" for life in lives)
        return self._stays_on_grids and self._interpolates_well(terms)

    def _interpolates_well(self, terms: Sequence[Expr]) -> bool:
        """Say whether cubics follow the choice probabilities, and the terms in states alone."""
        program = self.program
        axes = [program.states.index(state) - len(program.states) for state in program.continuous]
        lived = self._on_points.masses
        errors = np.zeros(1 + len(terms))
        for t, flat in enumerate(lived, 1):
            mass = flat.reshape(program.shape)
            choice = self.solved.choice(t)
            scope = choice.stage.scope
            probability = choice.probability.reshape(-1, *program.shape)
            errors[0] += np.sum(mass * _cubic_error(probability, axes).max(axis=0))
            for k, term in enumerate(terms, 1):
                if mass.any() and scope.knows(term):
                    cells = choice.weights * np.nan_to_num(choice.stage.flat(scope(term)))
                    mean = cells.reshape(-1, *program.shape).sum(axis=0)
                    size = np.sqrt(np.average(mean**2, weights=mass))
                    errors[k] += np.sum(mass * _cubic_error(mean, axes)) / size if size else 0.0
        return bool(errors.max() <= _TOLERANCE * np.sum(lived))

    @cached_property
    def _settling(self) -> int | None:
        """The periods in which the chain forgets the error of its long run on the points."""
        if self._signed is None:
            return None
        chain = self._on_points.solved.chain()
        gap = self._on_points.masses[0] - self._signed[0]
        for periods in range(_LONGEST_BURN_IN):
            if np.abs(gap).sum() < _FORGOTTEN + np.abs(self._lasting(gap)).sum():
                return periods
            gap = (gap + chain.forward(gap)) / 2  # at half speed, since the true chain is slower
        return None

    def _lasting(self, gap: Floats) -> Floats:
        """Return the part of a gap that is between the traits' shares, which draws do not have."""
        moving = tuple(k for k, state in enumerate(self.program.states) if state.role == "state")
        return np.asarray(gap.reshape(self.program.shape).sum(axis=moving))

    @property
    def burn_in(self) -> int:
        if not self.long_run:
            return 0
        if self._settling is None:
            return _LONGEST_BURN_IN
        return max(_SHORTEST_BURN_IN, 1 << self._settling.bit_length())  # which cases can share

    def doubts(self, simulated: Sequence[Query]) -> list[Diagnostic]:
        if not self.long_run or self._settling is not None:
            return []
        names = [state.name for state in self.program.continuous]
        message = (
            f"{listing(names)} may have no long run, or reach it very slowly, so "
            f"{listing(query.name for query in simulated)} is of agents after {self.burn_in:,} "
            "periods. If a state drifts, bound it with `clip(…)`, or else widen its grid"
        )
        return [Diagnostic("long-run-not-reached", message, names)]

    def draw(
        self, mass: Floats, count: int, generator: np.random.Generator
    ) -> tuple[Ints, dict[Variable, Floats]]:
        """Draw the agents' own starts if `mass` is the `start`, and else their long run."""
        program = self.program
        values = self._first_states(count, generator)
        flat, between = located(self.solved, self.first, values, count)
        if mass is self.start:
            return flat, between
        start = np.bincount(flat, minlength=len(mass)) / count

        def long_run(solved: Solved) -> Floats:
            return periods_lived(solved, start)[0].reshape(program.shape)

        traits = {s.name: values[s.name] for s in program.states if s.role == "trait"}
        ranks = {s: inside(generator.random(count)) for s in program.states if s.role == "state"}
        places = {state: generator.random(count) for state in program.continuous}
        values = traits | drawn_states(self.solved, long_run, traits, ranks, places)
        return located(self.solved, self.first, values, count)


def _cubic_error(table: Floats, axes: Sequence[int]) -> Floats:
    """Return about how far cubics along these axes may err near each point of a table."""
    total = np.zeros(table.shape)
    for axis in axes:
        size = table.shape[axis]
        order = min(3, size - 1)
        near = np.clip(np.arange(size) - 1, 0, size - 1 - order)
        total += np.abs(np.diff(np.nan_to_num(table), order, axis)).take(near, axis)
    return _CUBIC_ERROR * total
