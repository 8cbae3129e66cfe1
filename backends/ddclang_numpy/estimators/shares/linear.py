"""The parameters that consumers cannot tell from the hidden attribute, which need no search.

Raising such a parameter by 1, and lowering each product's hidden attribute by its regressor, leaves
every payoff and move as it was. So one inversion of the shares serves all of its values.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ddclang.ir.nodes import Expr, derivative, symbols
from ddclang.ir.variables import Variable
from ddclang.numerics.jets import Jet
from ddclang.problem.calculus import JetScope
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.demand.shares.primitives import Demand, MarketData

_TRIALS = 3  # random points at which a parameter must cancel
_SCATTER = 0.3  # of those points, relative to the parameters' sizes


def _elsewhere(demand: Demand) -> frozenset[Expr]:
    """Return all that enters anything but a buyer's payoff and moves."""
    program = demand.problem.program
    rest = demand.products.rest
    rules = [program.discount, *filter(None, [program.stop]), *program.requirements]
    # A grid with fixed ends would notice a shift from the inclusive value to the other terms.
    pinned = demand.offer.fixed and not demand.unchanging
    exprs = [rest.xreplace(c) for c in demand.alternatives if pinned or c != demand.buying]
    exprs += [symbol for move in (*program.moves, *program.initials) for symbol in move.needs]
    exprs += [e for n in program.noises for e in (*n.values, *(d.symbol for d in n.draws))]
    return program.closure(demand.scale, *exprs, *(rule.expr for rule in rules))


class LinearParameters:
    """`regressors` has a row for each row of the markets, and a column for each of `entries`."""

    def __init__(self, demand: Demand, markets: Sequence[MarketData], free: Ints) -> None:
        program = demand.program
        space = demand.problem.space
        assert demand.structure.logit is not None
        moves = [move.formula for move in program.moves]
        whole: list[Expr] = [demand.structure.logit.payoff, *moves]
        self._demand = demand
        self._exprs = [expr.xreplace(demand.buying) for expr in whole]
        self._hidden = demand.products.hidden[0].symbol
        self._generator = np.random.default_rng(0)
        self._rows = {
            s: np.concatenate([each.values[s] for each in markets]) for s in markets[0].values
        }
        self._count = sum(len(market.places) for market in markets)
        barred = [space.entries(_elsewhere(demand)), *space.simplexes]
        tried = np.setdiff1d(free, np.concatenate(barred))
        self._point = self._anywhere()
        found = self._slopes(self._rows, tried)
        kept = np.asarray(np.isfinite(found).all(axis=0) & found.any(axis=0))
        for theta in space.scattered(space.start, free, [_SCATTER] * _TRIALS):
            point = self._anywhere()
            for k in np.flatnonzero(kept):
                kept[k] = self._cancels(theta, point, tried[k], found[:, k])
        self.entries: Ints = tried[kept]
        self.regressors: Floats = found[:, kept]

    def zeroed(self, theta: Floats) -> Floats:
        """Return the point at which shares are inverted, which no start for these can spoil."""
        reference = theta.copy()
        reference[self.entries] = 0
        return reference

    def _anywhere(self) -> dict[Expr, Floats]:
        """Return a random state, noise and hidden attribute for each row."""
        program = self._demand.program
        draw = self._generator
        domains = {state.symbol: state.domain for state in program.states}
        domains |= {move.symbol: move.state.domain for move in program.moves}
        domains |= {each.symbol: each.domain for each in program.noise_draws}
        point = {
            symbol: draw.choice(d.values, self._count) if d.finite else draw.random(self._count)
            for symbol, d in domains.items()
        }
        return {**point, self._hidden: draw.normal(size=self._count)}

    def _slopes(self, rows: Mapping[Expr, Any], entries: Ints) -> Floats:
        """Return each entry's effect, in units of the hidden attribute's."""
        space = self._demand.problem.space
        expr = next(expr for expr in self._exprs if self._hidden in symbols(expr))
        scope = JetScope({**rows, **self._point})
        value = scope.bind(space.bindings(space.start, entries, 1))(expr)
        unit = scope.bind(space.bindings(space.start))(derivative(expr, self._hidden))
        grad = value.grad if isinstance(value, Jet) else 0.0
        return np.broadcast_to(grad / np.asarray(unit)[..., None], (self._count, len(entries)))

    def _cancels(self, theta: Floats, point: dict[Expr, Floats], entry: int, x: Floats) -> bool:
        space = self._demand.problem.space
        moved = theta.copy()
        moved[entry] = 0
        step = -theta[entry]
        before = JetScope({**self._rows, **point, **space.bindings(theta)})
        lowered = {self._hidden: point[self._hidden] - step * x}
        after = JetScope({**self._rows, **point, **lowered, **space.bindings(moved)})
        rounding = 1e-10 * max(1.0, float(np.abs(step * x).max()))
        return all(np.allclose(before(e), after(e), 1e-10, rounding, True) for e in self._exprs)

    def free_of(self, attributes: Iterable[Variable]) -> dict[str, Floats]:
        """Return the regressors that use none of these attributes, by their parameters' names."""
        names = self._demand.problem.space.names
        return {
            f"the term of {names[self.entries[k]]}": self.regressors[:, k]
            for k in np.flatnonzero(~self.use(attributes))
        }

    def use(self, attributes: Iterable[Variable]) -> Bools:
        """Mark the regressors that use any of these attributes."""
        unknown = {variable.symbol for variable in attributes} & self._rows.keys()
        rows = {
            symbol: x * self._generator.uniform(0.5, 1.5, len(x)) if symbol in unknown else x
            for symbol, x in self._rows.items()
        }
        same = np.isclose(self._slopes(rows, self.entries), self.regressors, 1e-9, 0).all(axis=0)
        return np.asarray(~same)
