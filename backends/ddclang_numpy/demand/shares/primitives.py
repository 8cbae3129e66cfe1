"""A program's payoffs and moves as the arrays of its markets, in units of the shock's scale."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ddclang.data.product_data import ProductData
from ddclang.ir.nodes import ONE, Equal, Expr, Pick, present
from ddclang.ir.program import Move, Program
from ddclang.ir.structure.shocks import assignments, joint_position
from ddclang.ir.structure.structure import Structure, one_factor
from ddclang.ir.variables import Variable
from ddclang.numerics import jets
from ddclang.problem.branches import Brancher, Branches
from ddclang.problem.calculus import JetScope
from ddclang.problem.faults import parameter_text
from ddclang.problem.problem import Problem
from ddclang.typing import Floats, Ints
from ddclang_numpy.demand.shares.beliefs import Grid
from ddclang_numpy.demand.shares.market import Calendar, Consumers, ProductPayoffs
from ddclang_numpy.demand.shares.needs import require_computable
from ddclang_numpy.demand.shares.share_inversion import MarketSolver
from ddclang_numpy.simulation.distributions import stated

Bindings = Mapping[Expr, Any]


class Demand:
    """`problem` is the consumer's own, without the product's terms and moves."""

    def __init__(self, program: Program, accuracy: int = 1) -> None:
        self.program = program
        self.structure = Structure(program)
        require_computable(self.structure)
        assert program.products is not None and self.structure.logit is not None
        self.products = program.products
        self.scale = self.structure.logit.scale
        self.offer = self.products.inclusives[0]  # the one inclusive value
        self.buying = self.offer.cases[0]  # the actions' values in a purchase
        self.alternatives = assignments(program.actions)
        self.buy = self.alternatives.index(dict(self.buying))
        self.traits = [state for state in program.states if state.role == "trait"]
        self.own = [move.state for move in program.moves]
        self.types = _count(self.traits)
        self.holdings = _count(self.own)
        self.unchanging = not (self.own or program.stop)
        moves = tuple(map(self._waiting, program.moves)) if self.products.lasting else program.moves
        payoff = replace(program.payoff, expr=self.products.rest)
        states = (*self.traits, *self.own)
        own = replace(program, payoff=payoff, moves=moves, states=states, shocks=(), products=None)
        self.problem = Problem(own, accuracy)
        cells = self.types * len(self.alternatives) * self.holdings**2
        self.problem.node_budget.check(cells, self.offer.state.span, "listing the consumers' moves")

    def _waiting(self, move: Move) -> Move:
        """Return the move with a buyer left where it is, which `consumers` then strikes out."""

        def unless_bought(expr: Expr, bought: Expr) -> Expr:
            cases = (bought if c == self.buying else expr.xreplace(c) for c in self.alternatives)
            return Pick(joint_position(self.program.actions), *cases)

        if move.draw is None:
            return replace(move, expr=unless_bought(present(move.expr), move.state.symbol))
        mass = unless_bought(present(move.draw.mass), Equal(move.symbol, move.state.symbol))
        guards = tuple(
            replace(g, condition=unless_bought(g.condition, ONE), shown=unless_bought(g.shown, ONE))
            for g in move.draw.guards
        )
        return replace(move, draw=replace(move.draw, mass=mass, guards=guards))

    def bindings(self, theta: Floats | None = None) -> Bindings:
        space = self.problem.space
        return space.bindings(space.start if theta is None else theta)

    def by_type(self, expr: Expr, bindings: Bindings) -> Floats:
        """Return the value of an expression in the traits and parameters."""
        stage = self.problem.stage(dict(bindings))
        return np.asarray(stage.flat(stage.scope(expr))[0, 0, :: self.holdings])

    def consumers(self, bindings: Bindings) -> Consumers:
        problem = self.problem
        types = self.types
        size = self.holdings
        stage = problem.stage(dict(bindings))
        count = len(self.alternatives)
        stage.check()
        scale = self.by_type(self.scale, bindings)
        if not (scale > 0).all():
            span = self.program.shocks[0].variable.span
            raise span.error(f"the shock's scale is {scale.min():g}", "keep it above 0")

        def arranged(array: Any) -> Any:
            """Return an array of the stage by (branch, type, action, holding)."""
            flat = stage.flat(array) if array.ndim <= stage.period.rank else array
            full = np.broadcast_to(flat, (*flat.shape[:-2], count, types * size))
            return full.reshape(-1, count, types, size).swapaxes(1, 2)

        payoff = arranged(np.asarray(stage.payoff))[0] / scale[:, None, None] + np.euler_gamma
        index, weight = np.broadcast_arrays(*stage.joint)
        index, weight = (np.concatenate([arranged(x) for x in part]) for part in (index, weight))
        cells = np.arange(payoff.size).reshape(payoff.shape) * size + index % size
        moves = np.bincount(cells.ravel(), weight.ravel(), payoff.size * size).astype(float)
        moves = moves.reshape(*payoff.shape, size)
        if self.products.lasting:
            moves[:, self.buy] = 0
        start = stated(problem, stage, problem.program.initials).reshape(types, size)
        domain = self.offer.state.domain
        grid = Grid(domain.size, (domain.low, domain.high) if self.offer.fixed else None)
        discount = self.by_type(self.program.discount.expr, bindings)
        free_level = not (self.program.stop or (self.offer.fixed and self.products.lasting))
        return Consumers(
            start / start.sum(),
            payoff,
            moves,
            discount,
            self.buy,
            grid,
            self.unchanging,
            free_level,
        )

    def markets(self, product_data: ProductData) -> list[MarketData]:
        """Split what is on sale in parts that can be solved apart."""
        places = np.argwhere(product_data.on_sale(self.program, self.offer))
        new_markets = np.flatnonzero(np.diff(places[:, 0])) + 1
        parts = [places] if self.unchanging else np.split(places, new_markets)
        return [MarketData(self, product_data, part) for part in parts if len(part)]


@dataclass(frozen=True, eq=False)
class MarketData:
    """One market's rows, or all markets' if consumers carry nothing from period to period."""

    demand: Demand
    product_data: ProductData
    places: Ints  # each row's market, period and product

    def column(self, name: str) -> Floats:
        return np.asarray(self.product_data.values[name][tuple(self.places.T)])

    @cached_property
    def calendar(self) -> Calendar:
        moved_on = np.diff(self.places[:, :2], axis=0).any(axis=1)
        return Calendar(np.concatenate([[0], np.cumsum(moved_on)]))

    @cached_property
    def values(self) -> dict[Expr, Floats]:
        """Each row's product, and its attributes that are in the data."""
        products = self.demand.products
        known = [a.variable for a in products.attributes if not a.variable.hidden]
        values = {
            v.symbol: self.column(v.name) for v in known if v.name in self.product_data.values
        }
        return {
            **values,
            products.variable.symbol: self.product_data.products.values[self.places[:, 2]],
        }

    @cached_property
    def _scope(self) -> JetScope:
        """Its arrays have an axis for each trait, and then one for the rows."""
        demand = self.demand
        span = self.demand.offer.state.span
        width = demand.holdings * len(demand.alternatives) + demand.offer.state.domain.size
        cells = demand.types * max(len(self.places), len(self.calendar) * width)
        demand.problem.node_budget.check(cells, span, "listing every type's choices")
        traits = enumerate(demand.traits[::-1], 1)
        axes = {trait.symbol: jets.in_front(trait.domain.values, k) for k, trait in traits}
        return JetScope({**axes, **self.values})

    @cached_property
    def _brancher(self) -> Brancher:
        """What lists the holdings that a purchase may lead to."""
        demand = self.demand
        program = self.demand.program
        case = dict(demand.buying)
        noises = tuple(
            replace(noise, draws=tuple(draw.replacing(case) for draw in noise.draws))
            for noise in program.noises
        )
        moves = tuple(
            replace(m, draw=m.draw.replacing(case))
            if m.draw
            else replace(m, expr=_at(present(m.expr), case))
            for m in program.moves
        )
        bought = replace(program, moves=moves, noises=noises)
        factor = one_factor(bought, list(moves), _at(demand.structure.survival, case), {})
        return Brancher(
            factor, bought, self._scope, len(demand.traits) + 1, demand.problem.node_budget
        )

    def by_type(self, array: Any) -> Any:
        """Return an array over the traits and rows by (…, type, row)."""
        traits = self.demand.traits
        shape = (*(trait.domain.size for trait in traits), len(self.places))
        front = np.shape(array)[: -len(shape)]
        return np.broadcast_to(array, front + shape).reshape(*front, self.demand.types, -1)

    def _with(self, hidden: Floats) -> Bindings:
        return {variable.symbol: hidden for variable in self.demand.products.hidden}

    def evaluate(self, expr: Expr, bindings: Bindings, hidden: Floats) -> Floats:
        value = self._scope.bind(bindings).bind(self._with(hidden))(expr)
        return np.asarray(self.by_type(value))

    def _branches(self, bindings: Bindings, hidden: Floats) -> Branches:
        return self._brancher.build(bindings, self._with(hidden))

    def clipped(self, bindings: Bindings, hidden: Floats, state: Variable) -> Floats:
        """Return the probability that each purchase leads past the ends of a state's grid."""
        move = next(move for move in self._brancher.factor.moves if move.state is state)
        return np.asarray(self.by_type(self._branches(bindings, hidden).clipped(move)))

    def offers(self, bindings: Bindings, hidden: Floats) -> ProductPayoffs:
        payoff = self.evaluate(self.demand.offer.value, bindings, hidden)
        if not self.demand.products.lasting:
            return ProductPayoffs(
                payoff, np.zeros((0, *payoff.shape), np.intp), np.zeros((0, 1, 1))
            )
        found = self._branches(bindings, hidden)
        return ProductPayoffs(payoff, self.by_type(found.to.index), self.by_type(found.weight))

    def check(self, bindings: Bindings, hidden: Floats) -> None:
        """Raise the first fault in the products' payoffs and moves."""
        program = self.demand.program
        payoff = self.offers(bindings, hidden).payoff
        settings = parameter_text(program, bindings)
        settings = f" (parameters: {settings})" if settings else ""
        bad = ~np.isfinite(payoff)
        if bad.any():
            row = int(np.argmax(bad.any(axis=0)))
            shown = f"{payoff[bad[:, row], row][0]:g}".replace("nan", "not a number")
            message = f"the payoff is {shown} for {self.named(row)}{settings}"
            hint = "guard it with `if`, or add `where` to the `inclusive` line"
            raise program.payoff.span.error(message, hint)
        if not self.demand.products.lasting:
            return
        for fault in self._branches(bindings, hidden).faults():
            if np.any(fault.mask):
                mask, value = np.broadcast_arrays(fault.mask, fault.shown)
                message = fault.message.replace("{}", f"{value[mask][0]:.10g}")
                raise fault.span.error(f"{message}, after a purchase{settings}", fault.hint)

    def named(self, row: int) -> str:
        market, period, product = self.places[row]
        several = f" of market {market + 1}" if len(self.product_data.listed) > 1 else ""
        name = self.product_data.products.value_at(product)
        return f"the product `{name}` in period {period + 1}{several}"

    def solver(self, consumers: Consumers, bindings: Bindings) -> MarketSolver:
        return MarketSolver(consumers, self.calendar, lambda hidden: self.offers(bindings, hidden))


def _at(expr: Expr, case: Bindings) -> Expr:
    return expr.xreplace(case)


def _count(states: list[Variable]) -> int:
    return math.prod(state.domain.size for state in states)
