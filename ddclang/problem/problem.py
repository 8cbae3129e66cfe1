"""A program as arrays: the `Problem`, each `Period` of it and its `Stage` at given parameters.

A cell is a node of the outer shocks, an alternative (a value for each discrete action) and a
state. Arrays have those axes in that order, with one axis for each state variable, and have
length one along whatever they do not depend on.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from ddclang.errors import ModelError
from ddclang.ir import nodes
from ddclang.ir.families import NORMAL
from ddclang.ir.nodes import Expr, symbols
from ddclang.ir.program import Draw, Program
from ddclang.ir.reach import must_be_followed, needs_every_state
from ddclang.ir.reductions.continuous import back_on_grid
from ddclang.ir.structure.structure import Structure, linked
from ddclang.limits import raise_with
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.numerics.quadrature import antithetic_sobol
from ddclang.problem.branches import Brancher, Branches, joint
from ddclang.problem.calculus import JetScope
from ddclang.problem.coefficients import with_nodes
from ddclang.problem.faults import Fault
from ddclang.problem.integrate import Integral, QuadratureBudget, gauss, guard_faults
from ddclang.problem.record import brancher
from ddclang.problem.sizes import array_symbols, held_at_once, shapes_in
from ddclang.problem.space import ParameterSpace
from ddclang.problem.state_sets import ListedStates, ProductGrid, StateSet
from ddclang.runtime.caching import cached_property
from ddclang.typing import Bools, Floats, Ints

_FINITE = "guard it with `if`, rule the action out with `require`, or check each table's index"
_EVERYWHERE = "valuing every action in every state"
_UNBIASED = nodes.fresh_symbol()  # among a stage's parameters, it switches a present bias off
_CHOOSING = 3  # arrays over the cells that a choice holds: values, weights and one at work


@dataclass(frozen=True)
class ShockNodes:
    """The outer shocks' joint nodes. A node's probability is its `weight` times `mass`."""

    values: dict[Expr, Floats]
    weight: Floats
    mass: Expr


class Problem:
    def __init__(
        self,
        program: Program,
        accuracy: int = 1,
        structure: Structure | None = None,
        space: ParameterSpace | None = None,
    ) -> None:
        if (refined := with_nodes(program, accuracy)) is not program:
            program = refined
            structure = Structure(program, structure.watched if structure else ())
        self.program = program
        self.structure = structure or Structure(program)
        self.space = space or ParameterSpace(program)
        self.node_budget = QuadratureBudget(accuracy, program.limits.max_cells)
        self.grid = ProductGrid(program.states)
        self.size = math.prod(program.shape)
        self.action_shape = tuple(action.domain.size for action in program.discrete_actions)
        self.alternative_count = math.prod(self.action_shape)
        self._periods: dict[int | None, Period] = {}
        for trait in program.covariates:
            hint = f"give it a domain or, in `solve`, a value with `--at {trait.name}=…`"
            raise trait.span.error(f"`{trait.name}` has no domain to list", hint)
        if not must_be_followed(program):
            self._check_size(
                self.size // (program.batch.variable.domain.size if program.batch else 1)
            )

    def _check_size(self, states: int) -> None:
        program = self.program
        limit = program.limits.max_states
        if must_be_followed(program):
            raise ModelError([needs_every_state(program, "this")])
        if (count := states * (program.horizon or 1)) > limit and program.observed_traits:
            largest = max(program.observed_traits, key=lambda trait: trait.domain.size)
            raise largest.span.error(
                f"with its traits the model has {count:,} states, past the limit of {limit:,}",
                f"use fewer of their values, or {raise_with('max_states')}",
            )
        what = "listing every action in every state"
        self.node_budget.check(states * self.alternative_count, program.actions[-1].span, what)

    @cached_property
    def on_points(self) -> Problem:
        """The problem whose moves are probabilities: interpolation's weights may be negative."""
        if not self.program.continuous:
            return self
        program = back_on_grid(self.program)
        structure = Structure(program, self.structure.watched)
        return Problem(program, self.node_budget.accuracy, structure)

    @cached_property
    def alternatives(self) -> tuple[Ints, ...]:
        """Each discrete action's position in each alternative."""
        if not self.action_shape:
            return ()
        return np.unravel_index(np.arange(self.alternative_count), self.action_shape)

    @cached_property
    def draw_of_alternative(self) -> Ints:
        """Which of the logit shock's draws each alternative gets."""
        assert self.structure.logit is not None
        actions = self.program.discrete_actions
        over = self.structure.logit.shock.over
        places = [self.alternatives[actions.index(action)] for action in over]
        return np.asarray(np.ravel_multi_index(places, [action.domain.size for action in over]))

    @cached_property
    def tables(self) -> dict[Expr, Any]:
        """The frequencies that stand for each `empirical`."""
        program = self.program
        for table in program.uncounted:
            raise table.span.error(
                f"`{table.word}` takes its frequencies from data, and there are none here",
                "add `--data FILE` or `--estimates FILE`, or use `model.with_data(data)`",
            )
        return {e.symbol: program.tables.get(e.key, e.stated) for e in program.empiricals}

    @cached_property
    def nodes(self) -> ShockNodes:
        draws = self.structure.outer_draws
        smooth = [draw for draw in draws if draw.law]
        blocks = [self._listed(draw) for draw in draws if not draw.law]
        if len(smooth) <= 3:
            size = self.node_budget.accuracy * {1: 40, 2: 20}.get(len(smooth), 12)
            rules = [(d.symbol, gauss(d.law.family, size)) for d in smooth if d.law]
            blocks += [({symbol: points}, weights) for symbol, (points, weights) in rules]
        else:
            blocks.append(_sobol(smooth, 2048 * self.node_budget.accuracy))
        sizes = [len(weights) for _, weights in blocks]
        if draws:
            cells = math.prod(sizes) * self.size * self.alternative_count
            self.node_budget.check(cells, draws[-1].span, "summing over the shocks")
        values = {}
        weight = np.ones(math.prod(sizes))
        places = np.unravel_index(np.arange(len(weight)), sizes) if sizes else ()
        for (points, weights), place in zip(blocks, places, strict=True):
            values.update({symbol: x[place] for symbol, x in points.items()})
            weight = weight * weights[place]
        return ShockNodes(values, weight, sympy.Mul(*(d.mass for d in draws if not d.law)))

    def _listed(self, draw: Draw) -> tuple[dict[Expr, Floats], Floats]:
        if draw.domain.finite:
            return {draw.symbol: draw.domain.values}, np.ones(draw.domain.size)
        raise draw.span.error(
            "a shock that is a count needs a largest value",
            "give it a domain, as in `in 0..20`: the last point takes the tail",
        )

    def period(self, t: int | None = None) -> Period:
        """Return period `t`. Periods are one object if nothing depends on `t`, nor any points."""
        key = None if self.structure.stationary and not self.structure.sampled else t
        if key not in self._periods:
            self._check_size(self.size)  # a large batch is solved in parts, and never gets here
            self._periods[key] = Period(self, t or 1, self.grid)
        return self._periods[key]

    def forget_periods(self) -> None:
        """Let go of all that has been tabulated on the grid."""
        self._periods = {}

    def stage(self, bindings: dict[Expr, Any], t: int | None = None) -> Stage:
        """Return period `t` at the parameter values from `space.bindings`."""
        return Stage(self.period(t), bindings)

    def listed(self, positions: tuple[Ints, ...], count: int) -> ListedStates:
        """Return some of the states, from each variable's position in each of them."""
        return ListedStates(self.program.states, positions, count)

    def positions(self, flat: Ints) -> tuple[Ints, ...]:
        """Return each state variable's position in the states with these flat indices."""
        return np.unravel_index(flat, self.program.shape) if self.program.shape else ()


def _sobol(draws: list[Draw], size: int) -> tuple[dict[Expr, Floats], Floats]:
    uniform, weights = antithetic_sobol(len(draws), math.ceil(math.log2(size)) - 1)
    pairs = zip(draws, NORMAL.quantile(uniform), strict=True)
    return {d.symbol: d.law.family.from_normal(scores) for d, scores in pairs if d.law}, weights


class Period:
    """The cells of one period, with all that can be tabulated before parameters are known.

    `extra` counts further axes in front, for a kernel's own nodes. Listed `states` come with the
    `shocks` drawn at each, or with other symbols' `given` values.
    """

    def __init__(
        self,
        problem: Problem,
        t: int | None,
        states: StateSet,
        shocks: Mapping[Expr, Any] | None = None,
        extra: int = 0,
        given: Mapping[Expr, Any] | None = None,
    ) -> None:
        self.problem = problem
        self.t = t
        self.states = states
        self.shape = shape = states.shape
        self.extra = extra
        program = problem.program
        self.rank = extra + 2 + len(shape)
        self.drawn = shocks is not None
        self._given = given
        self.listed = self.drawn or given is not None
        values: dict[Expr, Any] = {**problem.tables, **states.values()}
        for action, positions in zip(program.discrete_actions, problem.alternatives, strict=True):
            values[action.symbol] = jets.in_front(action.domain.values[positions], len(shape))
        if shocks is None:
            shocks = {s: jets.in_front(x, len(shape) + 1) for s, x in problem.nodes.values.items()}
        if program.clock:
            values[program.clock.symbol] = np.float64(t)
        self.scope = JetScope({**values, **shocks, **(given or {})})
        count = 1 if self.drawn else len(problem.nodes.weight)
        self.cells = (count, problem.alternative_count, *shape)
        self._integrals: dict[Expr, list[tuple[Expr, Integral | None]]] = {}
        self._shocks = shocks
        self.afforded: set[Expr] = set()  # the expressions that are known to fit in memory
        self.plans: dict[Any, Any] = {}  # what a solver keeps from one parameter value to the next

    @cached_property
    def branchers(self) -> list[Brancher]:
        problem = self.problem
        return [
            brancher(factor, problem.program, self.scope, self.rank, problem.node_budget)
            for factor in problem.structure.factors
        ]

    @cached_property
    def deeper(self) -> Period:
        """The same period, with room for one more axis in front."""
        shocks = self._shocks if self.drawn else None
        return Period(self.problem, self.t, self.states, shocks, self.extra + 1, self._given)

    @cached_property
    def kept(self) -> Ints:
        """The part of the next state's flat index that comes from the states that stay."""
        program = self.problem.program
        index = np.zeros((1,) * self.rank, dtype=np.intp)
        for axis, state in enumerate(program.states):
            if state in self.problem.structure.kept:
                index = index + self.states.positions[axis] * math.prod(program.shape[axis + 1 :])
        return index

    def integrals(self, expr: Expr) -> list[tuple[Expr, Integral | None]]:
        """Split a sum in parts that share no noise, each with its own integral."""
        if expr not in self._integrals:
            program = self.problem.program
            noises = frozenset(draw.symbol for draw in program.noise_draws)
            terms = [(term, program.closure(term) & noises) for term in sympy.Add.make_args(expr)]
            parts: list[tuple[Expr, Integral | None]] = []
            parts.append((sympy.Add(*(term for term, used in terms if not used)), None))
            for group in linked(pair for pair in terms if pair[1]):
                used = program.closure(part := sympy.Add(*group))
                draws = [draw for draw in program.noise_draws if draw.symbol in used]
                node_budget = self.problem.node_budget
                parts.append((part, Integral(draws, [part], self.scope, self.rank, node_budget)))
            self._integrals[expr] = parts
        return self._integrals[expr]


class Stage:
    """A period at given parameter values. These are jets where derivatives are wanted.

    `bind` gives values to continuous actions or to a kernel's own shocks.
    """

    def __init__(self, period: Period, *layers: Mapping[Expr, Any]) -> None:
        self.period = period
        self.layers = layers
        self.problem = period.problem
        self.scope = period.scope
        for layer in layers:
            self.scope = self.scope.bind(layer)
        self._noise_faults: list[Fault] = []

    def bind(self, values: Mapping[Expr, Any], deeper: bool = False) -> Stage:
        return Stage(self.period.deeper if deeper else self.period, *self.layers, values)

    @property
    def on_points(self) -> Stage:
        """The same stage of `Problem.on_points`, by which masses of agents move."""
        if not self.problem.program.continuous:
            return self
        period = self.problem.on_points.period(self.period.t)
        while period.extra < self.period.extra:
            period = period.deeper
        return Stage(period, *self.layers)

    def flat(self, x: Numbers) -> Numbers:
        """Return an array over the cells with one axis of states: (…, node, alternative, state).

        The node and alternative axes keep a length of one if `x` does not depend on them.
        """
        x = jets.pad(x, self.period.rank)
        front = x.shape[: self.period.extra + 2]
        x = jets.broadcast_to(x, front + self.period.shape)
        return x if len(self.period.shape) == 1 else jets.reshape(x, (*front, -1))

    def unflat(self, x: Numbers) -> Numbers:
        return jets.reshape(x, x.shape[:-1] + self.period.shape)

    def expect(self, expr: Expr) -> Numbers:
        """Return the expectation of `expr` over the period's noise, for each cell."""
        result: Numbers = None
        for part, integral in self.period.integrals(expr):
            if integral is None:
                self._make_room(part)
                result = self.scope(part)
            else:
                at = integral.at(*self.layers)
                self._noise_faults += integral.faults(at)
                result = result + at.mean(part)
        return result

    def _make_room(self, expr: Expr) -> None:
        """Refuse an expression whose operations are too many to hold for all the cells."""
        period = self.period
        node_budget = self.problem.node_budget
        cells = math.prod(period.cells)
        if expr in period.afforded or not node_budget.is_large(cells):
            return
        held = held_at_once([expr], shapes_in(self.scope, array_symbols(expr)))
        held += _CHOOSING * cells
        node_budget.check_together(held, self.problem.program.payoff.span, _EVERYWHERE)
        period.afforded.add(expr)

    @cached_property
    def feasible(self) -> Bools:
        return np.asarray(self.scope(self.problem.structure.feasible) == 1)

    @cached_property
    def raw_payoff(self) -> Numbers:
        structure = self.problem.structure
        indexed = None if self.period.drawn else structure.shocks.indexed
        return self.expect(indexed.payoff if indexed else structure.payoff)

    @cached_property
    def allowed(self) -> Bools:
        """Where an action is feasible and its payoff is finite. One of -inf is never chosen."""
        return np.asarray(self.feasible & np.isfinite(value_of(self.raw_payoff)))

    @cached_property
    def payoff(self) -> Numbers:
        """The expected payoff, less the shocks that have a formula.

        It is -inf where the action is not allowed.
        """
        payoff = self.raw_payoff
        return payoff if self.allowed.all() else jets.where(self.allowed, payoff, -np.inf)

    @cached_property
    def discount(self) -> Numbers:
        return self.scope(self.problem.program.discount.expr)

    @cached_property
    def bias(self) -> Numbers | None:
        """The present bias b, or None if the one who chooses here has none."""
        bias = self.problem.program.bias
        return None if bias is None or _UNBIASED in self.layers[0] else self.scope(bias.expr)

    @cached_property
    def biased_discount(self) -> Numbers:
        """The weight of next period's values in this period's choice: b times the discount."""
        return self.discount if self.bias is None else self.bias * self.discount

    @cached_property
    def unbiased(self) -> Stage:
        """The same stage with b = 1, as a naive agent foresees it."""
        return Stage(self.period, {**self.layers[0], _UNBIASED: np.float64(1)}, *self.layers[1:])

    @cached_property
    def node_weight(self) -> Numbers:
        """The probability of each node of the outer shocks, given the state."""
        if self.period.drawn or not self.problem.structure.outer_draws:
            return np.float64(1)
        quadrature = jets.in_front(self.problem.nodes.weight, len(self.period.shape) + 1)
        return quadrature * self.scope(self.problem.nodes.mass)

    def branches(self, which: int) -> Branches:
        return self.period.branchers[which].at(*self.layers)

    @cached_property
    def factors(self) -> tuple[Branches, ...]:
        return tuple(self.branches(k) for k in range(len(self.period.branchers)))

    @property
    def plain_factors(self) -> list[Branches]:
        return [factor.plain for factor in self.factors]

    @cached_property
    def joint(self) -> tuple[Ints, Numbers]:
        """Each joint branch's flat next state and weight, along a new first axis."""
        if self.period.listed:
            at = self.problem.program.payoff.span
            self.problem.node_budget.check(self.joint_size, at, "moving from each observed state")
        parts = [(f.to, f.to.index, f.weight) for f in self.plain_factors]
        return joint(parts, self.problem.program.shape, self.period.kept)

    def joint_at(self, cells: tuple[Ints, ...]) -> tuple[Ints, Numbers]:
        """Return the same for a list of cells, given by (…, node, alternative, flat state)."""
        places = (*cells[:-1], *np.unravel_index(cells[-1], self.period.shape))

        def pick(array: Numbers) -> Numbers:
            sizes = array.shape[1:]
            index = [k if size > 1 else 0 * k for k, size in zip(places, sizes, strict=True)]
            return array[(slice(None), *index)]

        parts = [(f.to, pick(f.to.index), pick(f.weight)) for f in self.plain_factors]
        return joint(parts, self.problem.program.shape, pick(self.period.kept[None])[0])

    @property
    def joint_size(self) -> int:
        return math.prod(f.count for f in self.factors) * math.prod(self.period.cells)

    def faults(self, moves: bool = True) -> Iterator[Fault]:
        """Yield all that is wrong, as masks over the cells. `moves` says if the moves matter."""
        program = self.problem.program
        structure = self.problem.structure
        yield from self._state_faults()
        occurs = value_of(self.node_weight) > 0
        for rule in program.requirements:
            if (
                bad := np.isnan(self.scope(structure.feasible)) & np.isnan(self.scope(rule.expr))
            ).any():
                yield Fault(
                    bad & occurs, 0.0, "this condition cannot be decided", _FINITE, rule.span
                )
        payoff = value_of(self.raw_payoff)
        found = list(self._noise_faults)
        if not self.allowed.all():
            found.append(
                Fault(~(payoff < np.inf), payoff, "the payoff is {}", _FINITE, program.payoff.span)
            )
        for fault in found:
            yield _within(fault, self.feasible & occurs)
        if not self.allowed.all():
            yield from self._stuck(occurs)
        if moves:
            live = self.allowed & occurs
            faults = [fault for factor in self.factors for fault in factor.faults()]
            if faults and program.stop:
                live = live & ~(value_of(self.expect(structure.survival)) == 0)
            yield from (_within(fault, live) for fault in faults)

    def _state_faults(self) -> Iterator[Fault]:
        program = self.problem.program
        structure = self.problem.structure
        beta = value_of(self.discount)
        if (bad := ~((beta >= 0) & (beta <= 1 if program.horizon else beta < 1))).any():
            hint = "it must be in [0, 1), or may be 1 with a `horizon`"
            span = program.discount.span
            yield Fault(bad, beta, "the discount factor is {}", hint, span, of_action=False)
        if program.bias:
            b = value_of(self.scope(program.bias.expr))
            if (bad := ~((b >= 0) & (b < np.inf))).any():
                hint = "it must be 0 or more, and 1 is no bias"
                span = program.bias.span
                yield Fault(bad, b, "the present bias is {}", hint, span, of_action=False)
        if (
            structure.logit
            and (bad := ~((scale := value_of(self.scope(structure.logit.scale))) > 0)).any()
        ):
            message = "the shock's scale in the payoff is {}"
            span = structure.logit.shock.variable.span
            yield Fault(
                bad, scale, message, "keep it above 0: `in (0, inf)`", span, of_action=False
            )
        for draw in (*program.shock_draws, *(each.draw for each in program.coefficients)):
            if draw.guards and all(self.scope.knows(guard.shown) for guard in draw.guards):
                yield from guard_faults(draw, self.scope)
        if structure.outer_draws and not self.period.drawn:
            weight = jets.pad(value_of(self.node_weight), self.period.rank)
            total = weight.sum(axis=self.period.extra, keepdims=True)
            if (bad := ~(np.abs(total - 1) < 1e-8) | (weight < -1e-12)).any():
                message = (
                    "the shocks' probabilities must be 0 or more and sum to one: the sum is {}"
                )
                span = structure.outer_draws[0].span
                yield Fault(bad, total, message, "use a `simplex`", span, of_action=False)

    def _stuck(self, occurs: Any) -> Iterator[Fault]:
        program = self.problem.program
        rank = self.period.rank
        axis = self.period.extra + 1
        for mask, message, hint, rules in (
            (self.feasible, "no action is feasible", "loosen a `require`", program.requirements),
            (
                self.allowed,
                "every payoff is -inf",
                "keep one finite: a log of 0 is the usual cause",
                (program.payoff,),
            ),
        ):
            if (bad := ~jets.pad(mask, rank).any(axis=axis, keepdims=True) & occurs).any():
                dead = mask is not self.feasible
                yield Fault(bad, 0.0, message, hint, rules[0].span, of_action=False, dead_end=dead)
                return

    def overflow(self, values: Any, among: Any = True) -> Iterator[Fault]:
        """Yield the states whose values are not finite, though each payoff may be."""
        if (bad := ~np.isfinite(values) & among).any():
            message = "the value overflows"
            hint = "use smaller units, or a `require` for a penalty"
            span = self.problem.program.payoff.span
            yield Fault(self.unflat(bad), 0.0, message, hint, span, of_action=False)

    def dated(self, t: int | None) -> Stage:
        """Return the stage for messages about period `t`, since alike periods share one."""
        clock = self.problem.program.clock
        return self.bind({clock.symbol: np.float64(t)}) if clock and t else self

    def error(self, fault: Fault, among: Any = True) -> ModelError | None:
        return fault.error(among, self.problem.program, self.scope, self.layers[0])

    def check(self, values: Any = None) -> None:
        """Raise the first fault in the rules or, if given, in the states' values."""
        for fault in self.faults() if values is None else self.overflow(values):
            if error := self.error(fault):
                raise error

    def terminal(self) -> Numbers:
        """Return the value of each state after the last period."""
        program = self.problem.program
        expr = program.terminal.expr if program.terminal else nodes.ZERO
        if program.clock and program.clock.symbol in symbols(expr):
            expr = expr.xreplace({program.clock.symbol: program.clock.symbol + 1})
        return self.flat(self.scope(expr))[0, 0]

    def terminal_error(self, among: Any = True) -> ModelError | None:
        """Return the error for the first of these states whose terminal value is not finite."""
        if not (terminal := self.problem.program.terminal):
            return None
        shown = self.unflat(value_of(self.terminal()))
        message = "the terminal value is {}"
        bad = ~np.isfinite(shown)
        hint = "guard it with `if`"
        return self.error(Fault(bad, shown, message, hint, terminal.span, of_action=False), among)


def _within(fault: Fault, mask: Any) -> Fault:
    return Fault(
        fault.mask & mask, fault.shown, fault.message, fault.hint, fault.span, fault.labels
    )
