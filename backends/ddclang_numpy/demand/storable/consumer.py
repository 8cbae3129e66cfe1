"""The consumer's problem: solved on a grid of inclusive values, and met at their exact values.

On an occasion the payoff has that period's own inclusive values. The value of going on is the
grid's, averaged by the beliefs that start from those values. So nothing in the data is rounded.
With own states x, the exact inclusive values ω and the grid's points ω',

    v(x, ω, a) = u(x, ω, a) + δ Σ_x' Σ_ω' P(x' | x, a) P(ω' | ω) V(x', ω')
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from ddclang.diagnostics import Diagnostic
from ddclang.errors import ModelError
from ddclang.ir.nodes import Expr, Given, Lookup, fresh_symbol
from ddclang.ir.program import Parameter, Program
from ddclang.ir.reductions.reduced import on_grids, on_occasions
from ddclang.ir.variables import REALS, Domain, Variable
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, matrix_product
from ddclang.problem.calculus import JetScope
from ddclang.problem.problem import Problem
from ddclang.problem.space import ParameterSpace
from ddclang.typing import Floats, Ints
from ddclang_numpy.demand.attributes import usual_products
from ddclang_numpy.demand.storable.offers import Offers, as_beliefs
from ddclang_numpy.dp.bellman import bellman
from ddclang_numpy.dp.choice import Choice
from ddclang_numpy.dp.infinite import FixedPoint, solve_infinite
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.dp.transition import Lookahead
from ddclang_numpy.simulation.clipping import can_clip, clipping_warnings, gain_warnings
from ddclang_numpy.simulation.distributions import initial, long_run
from ddclang_numpy.simulation.prior import prior

Bindings = dict[Expr, Any]


def with_zeros(program: Program, name: str, shape: tuple[int, ...]) -> tuple[Program, Expr]:
    """Return the program with one more parameter, which is the last, and its symbol."""
    extra = Parameter(name, fresh_symbol(), np.zeros(shape), REALS, False, (), program.payoff.span)
    return replace(program, parameters=(*program.parameters, extra)), extra.symbol


def reduced(program: Program, accuracy: int) -> Problem:
    """Return the ordinary problem that has the inclusive values as states, in their own units.

    The beliefs are fitted to z = (ω - middle) / reach. A regression z' = a + Σ_k b_k z_k + σ e is

        ω' = middle + reach a - Σ_k c_k middle_k + Σ_k c_k ω_k + reach σ e

    with the slopes c_k = b_k reach / reach_k.
    """
    offers = Offers(program, usual_products(program))
    space = ParameterSpace(program)
    inclusive = offers.inclusive(offers.values(space.bindings(space.start)))
    middle, reach = offers.placed(inclusive)
    beliefs = as_beliefs(offers.regressions((inclusive - middle) / reach))
    # The regressors are all of this period's values, and next period's but the last.
    regressors_middle = np.append(middle, middle[:-1])
    regressors_reach = np.append(reach, reach[:-1])
    beliefs = beliefs * reach[:, None]
    beliefs[..., 1:-1] /= regressors_reach
    beliefs[..., 0] += middle - beliefs[..., 1:-1] @ regressors_middle
    grids = [
        each.state.domain if each.fixed else Domain("grid", m - r, m + r, each.state.domain.size)
        for each, m, r in zip(offers.inclusives, middle, reach, strict=True)
    ]
    values = [each.state.symbol for each in offers.inclusives]
    return Problem(on_grids(program, grids, values, Given(beliefs)), accuracy)


class _SpaceWithBeliefs(ParameterSpace):
    """A space whose bindings also hold what follows from the parameters."""

    def __init__(self, program: Program, derive: Callable[[Bindings], Bindings]) -> None:
        super().__init__(program)
        self._derive = derive
        self._last: dict[int, tuple[bytes, Bindings]] = {}

    def bindings(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Bindings:
        key = theta.tobytes() + (free.tobytes() if order and free is not None else b"")
        if order not in self._last or self._last[order][0] != key:
            own = super().bindings(theta.copy(), free, order)
            self._last[order] = key, own | self._derive(own)
        return self._last[order][1]


class Consumer:
    """The states of `grid` run from -1 to 1, so that they follow the values as parameters change.

    `space` has the model's parameters, and then the `errors`: zeros that are added to the beliefs,
    whose derivatives tell what an error in those would do.
    """

    def __init__(
        self,
        offers: Offers,
        accuracy: int = 1,
        solver: str = "newton",
        learned: Offers | None = None,
    ) -> None:
        """The beliefs are fitted to `learned`, or else to the `offers` that the consumer meets."""
        self.learned = learned or offers
        self.offers = offers
        self.accuracy = accuracy
        self.solver = solver
        program = offers.program
        count = len(offers.inclusives)
        # The symbols of what `space` derives from the parameters.
        self.exact = fresh_symbol()  # ω: (type, occasion, group)
        self.states = fresh_symbol()  # the same in the grid's units
        self.beliefs = fresh_symbol()  # (type, group, coefficient)
        self._middle = fresh_symbol()
        self._reach = fresh_symbol()
        shape = (offers.types, count, 2 * count + 1)
        extended, self._error = with_zeros(program, "beliefs", shape)
        self.space = _SpaceWithBeliefs(extended, self._derive)
        self.errors = np.arange(self.space.size - math.prod(shape), self.space.size)
        axes = [each.state for each in offers.inclusives]
        grids = [Domain("grid", -1.0, 1.0, state.domain.size) for state in axes]
        values = [
            Lookup(self._middle, j) + Lookup(self._reach, j) * state.symbol
            for j, state in enumerate(axes)
        ]
        self.grid = Problem(on_grids(program, grids, values, self.beliefs), accuracy)
        self.grid.space = self.space
        self.own_size = math.prod(program.shape)
        self._points: dict[bytes, FixedPoint] = {}
        self._outlook: dict[int, GridSolution] = {}

    def _derive(self, own: Bindings) -> Bindings:
        offers = self.offers
        learned = self.learned
        sample = learned.inclusive(learned.values(own))
        inclusive = sample if offers is learned else offers.inclusive(offers.values(own))
        middle, reach = learned.placed(sample)
        beliefs = as_beliefs(learned.regressions((sample - middle) / reach))
        # A group with nothing on sale is taken to be at its worst, and an unknown one as usual.
        otherwise = np.where(offers.known[:, None], -1.0, 0.0)
        states = jets.where(offers.offered, (inclusive - middle) / reach, otherwise)
        return {
            self.exact: middle + reach * states,
            self.states: states,
            self.beliefs: beliefs + own[self._error],
            self._middle: middle,
            self._reach: reach,
        }

    def solved(self, theta: Floats) -> Solved:
        """Solve on the grid, from the latest solution if there is one."""
        key = theta.tobytes()
        if key not in self._points:
            stage = self.grid.stage(self.space.bindings(theta))
            self._points = dict(list(self._points.items())[-1:])
            start = next(((last.x, last.reference) for last in self._points.values()), None)
            point = solve_infinite(stage, self.solver, start)
            if start and not point.converged:
                point = solve_infinite(stage, self.solver)
            Solved(self.grid, theta, point).require_converged()
            self._points[key] = point
        return Solved(self.grid, theta, self._points[key])

    def start(self, theta: Floats) -> Floats:
        """Return where consumers start, over their own states."""
        solved = self.solved(theta)
        try:
            return np.asarray(initial(solved).reshape(self.own_size, -1).sum(axis=1))
        except ModelError:
            self._require_long_run(solved)  # an inclusive value takes no `initial`
            raise

    def _require_long_run(self, solved: Solved) -> None:
        for state in self.grid.program.states[-len(self.offers.inclusives) :]:
            try:
                long_run(solved, [state])
            except ModelError:
                raise state.span.error(
                    f"by the beliefs that are fitted to it, `{state.name}` has no long run",
                    "check the attributes for a steady trend, or for a rule that explodes",
                ) from None

    def outlook(self, theta: Floats, free: Ints | None = None, order: int = 0) -> GridSolution:
        bindings = self.space.bindings(theta, free, order)
        if order not in self._outlook or self._outlook[order].bindings is not bindings:
            solved = self.solved(theta.copy())
            point = solved.inner
            assert isinstance(point, FixedPoint)
            choice = point.choice
            x = point.x
            if order:
                choice, x = point.differentiate(self.grid.stage(bindings), order)
            values = x if point.reference is None else x - x[point.reference]
            self._outlook[order] = GridSolution(self, bindings, solved, choice, values)
        return self._outlook[order]

    def belief_influence(self, theta: Floats) -> Floats:
        """Return ψ: (pair of periods, belief). The fitted beliefs have the covariance ψᵀ ψ."""
        regressions = self.offers.regressions(self.space.bindings(theta)[self.states])
        return np.hstack([each.influence for of_type in regressions for each in of_type])

    def clipping_warnings(self, theta: Floats) -> list[Diagnostic]:
        if not can_clip(self.grid.program):
            return []
        solved = self.solved(theta)
        return [*gain_warnings(solved), *clipping_warnings(solved)]

    @cached_property
    def types(self) -> Ints:
        """The type of each flat own state."""
        program = self.offers.program
        traits = self.offers.traits
        places = np.indices(program.shape).reshape(len(program.shape), self.own_size)
        consumer_type = np.zeros(self.own_size, dtype=np.intp)
        for trait in traits:
            consumer_type = consumer_type * trait.domain.size + places[program.states.index(trait)]
        return consumer_type


@dataclass(frozen=True, eq=False)
class GridSolution:
    """The solution on the grid, as jets if `bindings` are."""

    consumer: Consumer
    bindings: Bindings
    solved: Solved
    choice: Choice
    values: Numbers
    _priors: dict[frozenset[Variable], Numbers] = field(default_factory=dict)

    def prior(self, unknown: Collection[Variable]) -> Numbers:
        """Return P(unknown states | the others) by own state, whatever the inclusive values."""
        consumer = self.consumer
        key = frozenset(unknown)
        if key not in self._priors:
            inclusives = consumer.grid.program.states[-len(consumer.offers.inclusives) :]
            mass = prior(self.solved, [*unknown, *inclusives], self.bindings, self.choice)
            self._priors[key] = jets.total(jets.reshape(mass, (consumer.own_size, -1)), 1)
        return self._priors[key]

    def ahead(self, occasions: Ints) -> Numbers:
        """Return Σ_ω' P(ω' | ω) V(x', ω'), by (own state x', occasion)."""
        consumer = self.consumer
        offers = consumer.offers
        count = len(offers.inclusives)
        moves = consumer.grid.program.moves[-count:]
        shape = tuple(move.state.domain.size for move in moves)
        points = np.ix_(*(move.state.domain.values for move in moves), np.zeros(1))
        table = jets.reshape(self.values, (consumer.own_size, -1))
        mass = sympy.Mul(*(move.draw.mass for move in moves if move.draw))
        parts = []
        for consumer_type, place in enumerate(np.ndindex(*(t.domain.size for t in offers.traits))):
            values = {
                t.symbol: t.domain.values[k] for t, k in zip(offers.traits, place, strict=True)
            }
            for j, move in enumerate(moves):
                values[move.state.symbol] = self.bindings[consumer.states][
                    consumer_type, occasions, j
                ]
                values[move.symbol] = points[j]
            probability = JetScope({**self.bindings, **values})(mass)
            probability = jets.broadcast_to(probability, (*shape, len(occasions)))
            probability = jets.reshape(probability, (-1, len(occasions)))
            parts.append(matrix_product(table[consumer.types == consumer_type], probability))
        # `parts` has the own states in order of their types.
        by_type = np.argsort(consumer.types, kind="stable")
        return jets.concatenate(parts)[np.argsort(by_type)]


class Occasions(Problem):
    """The problem in every period of some markets. If `moving`, each leads to the one after it."""

    def __init__(self, consumer: Consumer, markets: Ints, moving: bool = False) -> None:
        offers = consumer.offers
        self.consumer = consumer
        self.moving = moving
        table = markets[:, None] * offers.periods + np.arange(offers.periods)
        self.occasions = table.ravel()
        following = np.zeros(offers.size)
        listed = tuple(self.occasions.astype(float).tolist())
        domain = Domain("set", listed[0], listed[-1], len(listed), listed)
        span = offers.inclusives[0].state.span
        role: Any = "state" if moving else "trait"
        self.occasion = Variable("market and period", role, domain, span, fresh_symbol())
        following[table] = np.roll(table, -1, axis=1)  # after the last, the first comes again
        after = Lookup(Given(following), self.occasion.symbol) if moving else None
        offered = offers.offered | ~offers.known[:, None]
        program = on_occasions(offers.program, self.occasion, consumer.exact, offered, after)
        super().__init__(program, consumer.accuracy)
        self.space = consumer.space

    def choice(self, outlook: GridSolution, like: Choice | None = None) -> Choice:
        ahead = outlook.ahead(self.occasions)
        if self.moving:  # what follows an occasion is looked up at the next one
            ahead = jets.reshape(ahead, (self.consumer.own_size, -1, self.consumer.offers.periods))
            ahead = jets.linear(lambda array: np.roll(array, 1, axis=2), ahead)
        return bellman(self.stage(outlook.bindings), Lookahead(jets.reshape(ahead, (-1,))), like)

    def solved(self, theta: Floats) -> Solved:
        choice = self.choice(self.consumer.outlook(theta))
        choice.stage.check()
        return Solved(self, theta, FixedPoint(choice.value, None, choice, 1, 0.0, True))
