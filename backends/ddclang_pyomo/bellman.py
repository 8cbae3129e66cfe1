"""The Bellman equation as variables and constraints.

With no horizon and no stop, values share a level that is huge near a discount factor of one. So
`value` is relative to one state, and `value + flow = T(value)`: the true value adds
`flow / (1 - β)`. Each combination of traits has its own level. With a horizon, each period has
variables for just the states that the data's states can reach.

Under a present bias b, choices weigh `value` by b β. A naive agent's `value` solves the equation
with b = 1, and a sophisticated one's adds (1 - b) β Σ_a P(a) E[V' | a] to the expected maximum.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.relational_expr import EqualityExpression

from ddclang.estimation.likelihood.choices import PeriodRows
from ddclang.ir import nodes
from ddclang.ir.variables import Variable
from ddclang.problem.problem import Period, Problem
from ddclang.problem.state_sets import ObservedStates
from ddclang.typing import Bools, Ints
from ddclang_pyomo.algebra import NEVER, ZERO, Handles, minus, plus, times
from ddclang_pyomo.bridge.expressions import Expression
from ddclang_pyomo.choice import ChoiceTerms, logit, probit
from ddclang_pyomo.expectation import Expectation
from ddclang_pyomo.formulas import Writer
from ddclang_pyomo.primitives import Primitives


@dataclass(frozen=True)
class _Plan:
    primitives: Primitives
    states: Ints  # those in which a choice is needed
    valued: Bools  # over all states: those whose value is needed too
    live: Bools  # (node, alternative, place in `states`)
    cells: tuple[Ints, ...]  # the live ones, with their flat states
    ahead: Expectation | None


class Bellman:
    def __init__(self, model: Any, problem: Problem, writer: Writer) -> None:
        self.model = model
        self.problem = problem
        self.writer = writer
        self.algebra = writer.algebra
        self._primitives: dict[Period, Primitives] = {}
        self._choices: dict[int, tuple[_Plan, ChoiceTerms]] = {}
        self._continuations: dict[int, Handles] = {}  # where rows interpolate them
        model.value = pyo.Var(pyo.Any, dense=False, initialize=0.0)
        model.flow = pyo.Var(pyo.Any, dense=False, initialize=0.0)
        model.expected = pyo.VarList(initialize=0.0)
        model.bellman = pyo.Constraint(pyo.Any)
        model.expectation = pyo.ConstraintList()
        self.ahead: list[Handles] = []  # for each period, the values that it looks ahead to
        self.sound = True  # whether no state, reachable or not, has a fault at the start

    def primitives(self, t: int) -> Primitives:
        period = self.problem.period(t)
        if period not in self._primitives:
            self._primitives[period] = Primitives(period, self.writer)
        return self._primitives[period]

    def add(self, wanted: Sequence[Bools]) -> None:
        """Add all that the choices in the states `wanted[t - 1]` depend on."""
        if self.problem.program.horizon:
            self._add_finite(wanted)
        else:
            self._add_infinite()

    def log_weights(self, t: int, alternative: Ints, state: Ints) -> Handles:
        """Return the log probability of each node together with each choice."""
        plan, choice = self._choices[t]
        shares = choice.log_share(alternative, np.searchsorted(plan.states, state))
        return self._with_nodes(shares, plan.primitives, state)

    def log_weights_at(self, t: int, rows: PeriodRows, alternative: Ints) -> Handles:
        """Return the same for the choices in some rows, whose states may lie between points.

        As in the NumPy backend, the payoff is the row's own. The continuation is interpolated, or
        where it may jump, the moves are taken from the row.
        """
        primitives = Primitives(rows.period, self.writer)
        every = np.ones(math.prod(rows.period.shape), dtype=bool)
        moves = self._choices[t][0].ahead is not None
        smooth = self.problem.structure.smooth_continuation
        plan = self._plan(primitives, every, every, moves and not smooth)
        if moves and smooth:
            expected = self._interpolated(t, rows.states, plan.cells[1], plan.cells[2])
        else:
            expected = self._expected(plan, self.ahead[t - 1])
        choice = self._choice(plan, expected, primitives.biased_discount)
        shares = choice.log_share(alternative, rows.place)
        return self._with_nodes(shares, primitives, rows.place)

    def _interpolated(
        self, t: int, states: ObservedStates, alternative: Ints, place: Ints
    ) -> Handles:
        """Return Σ_k w_k E[V' | x_k, a] for each alternative and flat place among the `states`."""
        algebra = self.algebra
        hidden, row = np.divmod(place, states.count)
        point = states.stencil[0][row].T
        weight = states.stencil[1][row].T
        self.writer.budget.spend(weight.size)
        state = states.grid_states[point, hidden]
        tabulated = self._continuations[t][alternative, state]
        return algebra.total(algebra.multiply(algebra.numbers(weight), tabulated))

    def _with_nodes(self, shares: Handles, primitives: Primitives, state: Ints) -> Handles:
        if not self.problem.structure.outer_draws:
            return shares
        probability = self.writer.apply(nodes.Log, primitives.node_weight[:, 0, state])
        return self.algebra.add(probability, shares)

    def _add_infinite(self) -> None:
        problem = self.problem
        primitives = self.primitives(1)
        primitives.start.check()
        everywhere = np.ones(problem.size, dtype=bool)
        plan = self._plan(primitives, everywhere, everywhere, moves=True)
        keys = state_keys(problem, problem.program.states, plan.states)
        left = values = self._variables(self.model.value, keys)
        if problem.structure.constant_discount:
            kept = primitives.spread(primitives.period.kept)[0, 0]
            references, of_state = np.unique(kept, return_inverse=True)
            for variable in self.algebra.take(values[references]):
                variable.fix()
            names = state_keys(problem, problem.structure.kept, references)
            left = self.algebra.add(values, self._variables(self.model.flow, names)[of_state])
        self._constrain(keys, left, self._choose(1, plan, values))

    def _add_finite(self, wanted: Sequence[Bools]) -> None:
        problem = self.problem
        plans = []
        reached = np.zeros(problem.size, dtype=bool)
        for t, seen in enumerate(wanted, 1):
            primitives = self.primitives(t)
            moves = t < len(wanted) or problem.program.terminal is not None
            faulty = primitives.faulty(moves)
            self.sound &= not faulty.any()
            valued = reached & ~faulty
            plans.append(plan := self._plan(primitives, seen | valued, valued, moves))
            reached = np.zeros(problem.size, dtype=bool)
            if plan.ahead:
                reached[plan.ahead.reached] = True
            if problem.program.continuous and not self._leads_as_points_do(primitives):
                reached[:] = True  # a row may lead where no point around it does
        keys = []
        values = []
        for t, plan in enumerate(plans, 1):
            keys.append(state_keys(problem, problem.program.states, np.flatnonzero(plan.valued), t))
            values.append(np.full(problem.size, ZERO))
            values[-1][plan.valued] = self._variables(self.model.value, keys[-1])
        values.append(np.full(problem.size, ZERO))
        if problem.program.terminal:
            self.sound &= bool(np.isfinite(primitives.start.terminal()).all())
            values[-1] = primitives.terminal()
        for t, plan in enumerate(plans, 1):
            right = self._choose(t, plan, values[t])[plan.valued[plan.states]]
            self._constrain(keys[t - 1], values[t - 1][plan.valued], right)

    def _leads_as_points_do(self, primitives: Primitives) -> bool:
        finite = primitives.start.allowed == primitives.start.feasible
        return self._interpolates and bool(finite.all())

    def _plan(self, primitives: Primitives, needed: Bools, valued: Bools, moves: bool) -> _Plan:
        states = np.flatnonzero(needed)
        self.writer.budget.spend(primitives.live[..., 0].size * len(states))
        live = primitives.live[..., states]
        node, alternative, place = np.nonzero(live)
        cells = node, alternative, states[place]
        ahead = Expectation(primitives, cells) if moves else None
        return _Plan(primitives, states, valued, live, cells, ahead)

    def _choose(self, t: int, plan: _Plan, later: Handles) -> Handles:
        """Return the value of each of the plan's states, given next period's values."""
        algebra = self.algebra
        primitives = plan.primitives
        expected = self._expected(plan, later)
        if plan.ahead and self._interpolates:
            self._continuations[t] = self._tabulated(plan, expected, later)
        choice = self._choice(plan, expected, primitives.biased_discount)
        best = self._foreseen(plan, expected, choice)
        self._choices[t] = plan, choice
        self.ahead.append(later)
        if not self.problem.structure.outer_draws:
            return best[0]
        weight = np.where(plan.live.any(axis=1), primitives.node_weight[:, 0, plan.states], ZERO)
        return algebra.add(*algebra.multiply(weight, best))

    def _foreseen(self, plan: _Plan, expected: Handles | None, choice: ChoiceTerms) -> Handles:
        """Return what earlier selves take the choice to be worth, by (node, state)."""
        algebra = self.algebra
        primitives = plan.primitives
        bias = self.problem.program.bias
        if bias is None or expected is None:
            return choice.best
        if bias.naive:
            return self._choice(plan, expected, primitives.discount).best
        if choice.unsmoothed:
            raise bias.span.error(
                "`mpec` needs a shock in each choice of a sophisticated agent, and one has none",
                "keep the shock's scale above 0 in every state, or use `--method nfxp`",
            )
        node, alternative, place = np.nonzero(plan.live)
        logs = choice.log_share(alternative, place)[node, np.arange(len(node))]
        terms = np.full(plan.live.shape, ZERO)
        terms[plan.live] = algebra.multiply(self.writer.apply(nodes.Exp, logs), expected)
        neglected = algebra.map(minus, primitives.discount, primitives.biased_discount)  # (1 - b) β
        mean = algebra.add(*terms.swapaxes(0, 1))  # Σ_a P(a) E[V' | a]
        return algebra.add(choice.best, algebra.multiply(neglected[:, 0, plan.states], mean))

    def _expected(self, plan: _Plan, later: Handles) -> Handles | None:
        """Return E V' in each of the plan's cells, if there is a future."""
        return (
            plan.ahead.write(later, partial(self.algebra.map, self._named)) if plan.ahead else None
        )

    @property
    def _interpolates(self) -> bool:
        return bool(self.problem.program.continuous) and self.problem.structure.smooth_continuation

    def _tabulated(self, plan: _Plan, expected: Handles, later: Handles) -> Handles:
        """Return E V' by (alternative, state). Many rows use each, so each has a variable.

        A payoff of -inf may rule out at a point what is allowed beside it, so that needs one too.
        """
        primitives = plan.primitives
        table = np.full((self.problem.alternative_count, self.problem.size), ZERO)
        table[plan.cells[1:]] = expected
        unlisted = primitives.spread(primitives.start.feasible)[0] & ~primitives.live.any(axis=0)
        alternative, place = np.nonzero(unlisted[:, plan.states])
        if len(place):
            cells = 0 * place, alternative, plan.states[place]
            more = replace(plan, ahead=Expectation(primitives, cells))
            table[cells[1:]] = self._expected(more, later)
        return self.algebra.map(self._named, table)

    def _choice(self, plan: _Plan, expected: Handles | None, discount: Handles) -> ChoiceTerms:
        primitives = plan.primitives
        own = primitives.payoff[plan.cells]
        if expected is not None:
            own = self.algebra.map(_worth, own, discount[plan.cells], expected)
        values = np.full(plan.live.shape, NEVER)
        values[plan.live] = own
        return (probit if primitives.probit else logit)(primitives, plan.states, values)

    def _named(self, expectation: Expression) -> Expression:
        if expectation.__class__ is float or (self._interpolates and _is_variable(expectation)):
            return expectation
        variable = self.model.expected.add()
        self.model.expectation.add(EqualityExpression((variable, expectation)))
        return variable

    def _variables(self, family: Any, keys: list[Any]) -> Handles:
        return self.algebra.hold([family[key] for key in keys])

    def _constrain(self, keys: list[Any], left: Handles, right: Handles) -> None:
        sides = zip(self.algebra.take(left), self.algebra.take(right), strict=True)
        for key, equation in zip(keys, map(EqualityExpression, sides), strict=True):
            self.model.bellman[key] = equation


def _is_variable(expression: Any) -> bool:
    return bool(expression.is_variable_type())


def _worth(payoff: Expression, discount: Expression, expected: Expression) -> Expression:
    return plus(payoff, times(discount, expected))


def state_keys(
    problem: Problem, variables: Sequence[Variable], states: Ints, t: int | None = None
) -> list[Any]:
    """Return the index of each flat state: the period, and then the values of `variables`."""
    columns: list[list[Any]] = [[t] * len(states)] if t else []
    for state, positions in zip(problem.program.states, problem.positions(states), strict=True):
        if state in variables:
            values = {k: state.domain.value_at(k) for k in np.unique(positions).tolist()}
            columns.append([values[k] for k in positions.tolist()])
    if len(columns) > 1:
        return list(zip(*columns, strict=True))
    return columns[0] if columns else [0] * len(states)
