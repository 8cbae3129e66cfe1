"""One period of a solved model, as the exact distribution of what happens in it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ddclang.errors import ModelError
from ddclang.ir import nodes
from ddclang.ir.nodes import Expr, symbols
from ddclang.ir.program import Draw
from ddclang.ir.search import is_smooth
from ddclang.ir.structure.shocks import assignments
from ddclang.ir.structure.structure import landing
from ddclang.numerics import jets
from ddclang.problem.integrate import Integral, Nodes, QuadratureBudget
from ddclang.problem.switches import is_step
from ddclang.typing import Floats
from ddclang_numpy.dp.linear import PolicyTransition
from ddclang_numpy.dp.nested import nest_shortfall, nests_of
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.simulation.statistics.query import is_affine

MOST_ENTRIES = 5_000_000  # of an array, where that is more than the solution itself holds
_MOST_INTEGRALS = 3


class NotExact(Exception):
    """The distribution of states does not give this statistic, or not at a fair cost."""


class StatisticCells:
    """Arrays have the stage's axes, and one more in front for the values of `prev`."""

    def __init__(self, solved: Solved, t: int) -> None:
        self.solved = solved
        self.problem = solved.problem
        self.choice = solved.choice(t)
        self.program, self.stage = self.problem.program, self.choice.stage
        self.rank = self.stage.period.rank + 1
        self.weights = jets.pad(self.stage.unflat(self.choice.weights), self.rank)
        self.most = max(MOST_ENTRIES, 4 * self.weights.size)
        clock = self.program.clock  # periods that are alike share a stage
        self.t = t
        now = {clock.symbol: np.float64(t)} if clock else {}
        self.scope = self.stage.scope.bind({**solved.given, **now})

    @cached_property
    def _unknown(self) -> frozenset[Expr]:
        """What has no true value in a cell, since the choice integrates it out."""
        structure = self.problem.structure
        shocks = {d.symbol for d in self.program.shock_draws if d not in structure.outer_draws}
        searched = {a.symbol for a in self.program.continuous_actions if structure.inner_draws}
        return frozenset(shocks | searched)

    @cached_property
    def _rough(self) -> frozenset[Expr]:
        """What is known only at quadrature nodes, which do not serve a function that jumps."""
        shocks = {draw.symbol for draw in self.problem.structure.outer_draws if draw.law}
        return frozenset(shocks | {a.symbol for a in self.program.continuous_actions if shocks})

    def settled(self, expr: Expr) -> bool:
        """Say whether each cell has one true value of `expr`."""
        later = {step.symbol for step in self.program.noise_draws}
        later |= {move.symbol for move in self.program.moves}
        return symbols(expr).isdisjoint(self._unknown | self._rough | later)

    def nodes(
        self,
        averaged: Sequence[Expr],
        multiplied: Sequence[Expr] = (),
        counted: Sequence[Expr] = (),
        known: Mapping[Expr, Any] | None = None,
    ) -> Nodes:
        """Return nodes for the period's noise and moves, at which expressions can be computed.

        They give the means of `averaged`, the second moments of `multiplied` too, and the whole
        distribution of `counted`.
        """
        program = self.program
        every = [*averaged, *multiplied, *counted]
        used = program.closure(*every)
        draws = [draw for draw in program.noise_draws if draw.symbol in used]
        smooth = [draw.symbol for draw in draws if draw.law]
        moves = [move for move in program.moves if move.symbol in used]
        draws += [Draw(m.state.name, m.symbol, m.state.domain, m.span, landing(m)) for m in moves]
        masses = [draw.mass for draw in draws if draw.mass is not None]
        if (
            len(smooth) > _MOST_INTEGRALS * (not moves)
            or any(symbols(expr) & self._unknown for expr in (*multiplied, *counted, *masses))
            or any(symbols(expr) & self._rough for expr in counted)
            or not all(is_step(expr, symbol) for expr in counted for symbol in smooth)
            or not all(is_smooth(expr, *self._rough) for expr in (*every, *masses))
            or not all(is_affine(expr, self._unknown) for expr in averaged)
            or any(map(self._uses_losing_draw, averaged if self.problem.structure.nests else ()))
        ):
            raise NotExact
        scope = self.scope.bind({**self._shock_means(used & self._unknown), **(known or {})})
        node_budget = QuadratureBudget(2 * self.problem.node_budget.accuracy, self.most)
        try:
            return Integral(draws, every, scope, self.rank, node_budget).at()
        except ModelError:  # too large
            raise NotExact from None

    def _uses_losing_draw(self, expr: Expr) -> bool:
        """Say whether `expr` holds the logit draw of an alternative that was not chosen."""
        logit = self.problem.structure.logit
        assert logit is not None
        drawn = {draw.symbol for draw in logit.shock.draws}
        cases = zip(logit.shock.draws, assignments(logit.shock.over), strict=True)
        return bool(drawn & symbols(expr)) and any(
            (drawn - {draw.symbol}) & symbols(expr.xreplace(case)) for draw, case in cases
        )

    def _shock_means(self, wanted: frozenset[Expr]) -> dict[Expr, Floats]:
        """Return the mean of each logit draw, given the alternative that was chosen.

        For a draw that wins with probability p, that is γ - log p where it won, and
        γ + p log p / (1 - p) where it lost. Nests add a term to the first, and the second does not
        hold with them.
        """
        if not wanted:
            return {}
        structure = self.problem.structure
        drawn = [draw.symbol for draw in structure.logit.shock.draws] if structure.logit else []
        too_large = len(wanted) * self.weights.size > 4 * self.most
        if structure.inner_draws or wanted - set(drawn) or too_large:
            raise NotExact
        weights = self.choice.weights
        by_nest = self._nest_terms()
        means = {}
        for k, symbol in enumerate(drawn):
            won = (self.problem.draw_of_alternative == k)[:, None]
            p = (weights * won).sum(axis=-2, keepdims=True) / weights.sum(axis=-2, keepdims=True)
            lost = np.where(p < 1, np.nan_to_num(p * np.log(p)) / (1 - p), -1.0)
            gain = by_nest - np.log(p)
            means[symbol] = self.stage.unflat(np.euler_gamma + np.where(won, gain, lost))
        return means

    def _nest_terms(self) -> Any:
        """Return (1 - λ) log P(a | nest) in each cell."""
        if not (nests := nests_of(self.stage)):
            return 0.0
        logs = np.log(self.choice.weights).swapaxes(0, -2)
        return nest_shortfall(logs, nests).swapaxes(0, -2)

    def rows(self, at: Nodes, exprs: Sequence[Expr], mass: Floats) -> tuple[list[Any], Floats]:
        """Return the values of `exprs` and their weights, given `mass` on (lag, flat state)."""
        values = [at.scope(expr) for expr in exprs]
        shape = np.broadcast_shapes((1,) * at.rank, np.shape(at.weight), *map(np.shape, values))
        if math.prod(shape) > self.most or len(mass) * self.weights.size > 4 * self.most:
            raise NotExact
        front = (len(mass),) + (1,) * (self.choice.weights.ndim - 1)
        weight = jets.pad(self.weights * mass.reshape(front + self.stage.period.shape), at.rank)
        unused = tuple(axis for axis, length in enumerate(shape) if length == 1)
        weight = weight.sum(axis=unused, keepdims=True)
        weight = np.broadcast_to(np.where(np.abs(weight) > 0, weight * at.weight, 0.0), shape)
        # A move that leaves its domain in an agent's last period lands nowhere.
        if not abs(weight.sum() - mass.sum()) <= 1e-8 * mass.sum():
            raise NotExact
        return values, weight

    def expect(self, expr: Expr) -> Floats:
        """Return the mean of `expr` in each cell, laid out like the choice's weights."""
        at = self.nodes([expr])
        if not np.all((np.abs(at.mean(nodes.ONE) - 1) < 1e-8) | (self.weights == 0)):
            raise NotExact
        return np.where(self.choice.weights > 0, self.stage.flat(at.mean(expr)[0]), 0.0)

    def by_state(self, expr: Expr) -> Floats:
        """Return the mean of `expr` in each state."""
        if expr == self.program.payoff.expr and self.program.closure(expr) & self._unknown:
            return self.payoff
        flow = self.choice.weights * self.expect(expr)
        return np.asarray(flow.reshape(-1, self.problem.size).sum(axis=0))

    @cached_property
    def payoff(self) -> Floats:
        """The mean payoff in each state, shocks included: the value, less what comes later."""
        later = self.choice.ahead.values
        ahead = 0.0 if later is None else self.chain().discounted().backward(later)
        return np.asarray(self.choice.value - ahead)

    def chain(self, share: Any = 1.0) -> PolicyTransition:
        """Return the chain of the agents, or of a `share` of those in each cell."""
        return PolicyTransition(self.stage, self.choice.weights * share)
