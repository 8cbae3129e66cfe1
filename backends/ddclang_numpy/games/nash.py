"""The static choices: a Nash equilibrium of each state's one-period game."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from ddclang.errors import NotSolved
from ddclang.ir.nodes import Expr, derivative, symbols
from ddclang.ir.program import Rule
from ddclang.ir.reductions.view import View, objectives
from ddclang.ir.search import inner_point, is_smooth, maximize, polish
from ddclang.ir.variables import Variable
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers, value_of
from ddclang.problem.calculus import JetScope
from ddclang.problem.faults import Fault
from ddclang.problem.problem import Problem
from ddclang.typing import Floats, Ints

_MOST_ROUNDS = 1000
Choices = dict[Variable, Numbers]


class _PlayersProblem(Protocol):
    """What the static choices need of a `Game`."""

    view: View
    problem: Problem

    @property
    def seats(self) -> Ints: ...


def static_choices(
    game: _PlayersProblem, parameters: Mapping[Expr, Any], t: int | None
) -> dict[Expr, Any]:
    """Return the view's table of each static choice, kept while its parameters are the same."""
    if not game.view.statics:
        return {}
    plans = game.problem.period(t).plans
    market = plans.get(StaticGame) or plans.setdefault(StaticGame, StaticGame(game, t))
    return market.tables(market.solve(parameters))  # type: ignore[no-any-return]


class StaticGame:
    def __init__(self, game: _PlayersProblem, t: int | None) -> None:
        self.game = game
        self.t = t
        self.rules = objectives(game.view)
        self.needs = frozenset().union(*(symbols(rule.expr) for _, rule in self.rules))
        self.seats = np.vstack([np.arange(game.problem.size), game.seats])
        self.shape = game.problem.period(t).shape
        self.slopes = {}
        for variable, rule in self.rules:
            if not variable.domain.finite:
                first = derivative(rule.expr, variable.symbol)
                self.slopes[variable] = first, derivative(first, variable.symbol)
        self._last: tuple[bytes, Choices] | None = None

    def tables(self, choices: Choices) -> dict[Expr, Any]:
        statics = self.game.view.statics
        return {statics[v]: jets.reshape(x, (-1,))[self.seats] for v, x in choices.items()}

    def _scope(self, parameters: Mapping[Expr, Any], choices: Choices) -> JetScope:
        return self.game.problem.period(self.t).scope.bind({**parameters, **self.tables(choices)})

    def solve(self, parameters: Mapping[Expr, Any]) -> Choices:
        used = {s: x for s, x in parameters.items() if s in self.needs}
        plain = {symbol: value_of(x) for symbol, x in used.items()}
        key = b"".join(np.asarray(x).tobytes() for x in plain.values())
        if not (self._last and self._last[0] == key):
            self._last = key, self._equilibrium(plain)
        if any(isinstance(x, Jet) for x in used.values()):
            return self._differentiated(used, plain, self._last[1])
        return self._last[1]

    def _best(self, variable: Variable, rule: Rule, scope: JetScope, near: Floats | None) -> Floats:
        """Return the best reply: anywhere, or if the objective is smooth, only `near` a point."""
        smooth = variable in self.slopes and is_smooth(rule.expr, variable.symbol)

        def at(x: Floats, *exprs: Expr) -> list[Any]:
            return scope.bind({variable.symbol: x}).together(*exprs)

        if near is None or not smooth:
            near = maximize(lambda x: at(x, rule.expr)[0], variable.domain, self.shape)
        return (
            polish(lambda x: at(x, *self.slopes[variable]), variable.domain, near)
            if smooth
            else near
        )

    def _equilibrium(self, parameters: Mapping[Expr, Any]) -> Choices:
        """Iterate on best replies, ever more damped where they overshoot."""
        choices: Choices = {v: np.full(self.shape, inner_point(v.domain)) for v, _ in self.rules}
        damping = 1.0
        previous = np.inf
        anywhere = True
        for _ in range(_MOST_ROUNDS):
            change = 0.0
            for variable, rule in self.rules:
                old = choices[variable]
                new = self._best(
                    variable, rule, self._scope(parameters, choices), None if anywhere else old
                )
                moved = np.abs(new - old) / (1e-3 + np.abs(new))
                change = max(change, float(moved.max()))
                choices[variable] = new if variable.domain.finite else old + damping * (new - old)
            exact = all(v.domain.finite or is_smooth(r.expr, v.symbol) for v, r in self.rules)
            settled = change < (1e-12 if exact else 1e-6)
            if anywhere and (settled or change < 1e-9):
                self._check(parameters, choices)
                return choices
            damping = (
                max(damping / 2, 0.02) if change > 0.98 * previous and not anywhere else damping
            )
            previous = np.inf if anywhere else change
            anywhere = settled
        message = f"best replies in `{variable.name}` do not settle on a Nash equilibrium"
        hint = "there may be none in pure strategies: make it an `action` with a private shock"
        raise NotSolved(rule.span.error(message, hint).diagnostics)

    def _check(self, parameters: Mapping[Expr, Any], choices: Choices) -> None:
        for variable, rule in self.rules:
            x = choices[variable]
            scope = self._scope(parameters, choices).bind({variable.symbol: x})
            bad = ~np.isfinite(scope(rule.expr)) | (np.abs(x) > 1e11)
            message = f"`{variable.name}` has no best value"
            hint = "bound it, or check its objective"
            fault = Fault(bad, 0.0, message, hint, rule.span, of_action=False)
            if error := fault.error(True, self.game.problem.program, scope, parameters):
                raise error

    def _differentiated(
        self, parameters: Mapping[Expr, Any], plain: Mapping[Expr, Any], found: Choices
    ) -> Choices:
        """Iterate on the first-order conditions with jets, until their derivatives settle too."""
        choices = dict(found)
        curvatures = {}
        for variable, (first, second) in self.slopes.items():
            x = found[variable]
            domain = variable.domain
            at = self._scope(plain, found).bind({variable.symbol: x})
            inside = (at(second) < 0) & (np.abs(at(first) / at(second)) < 1e-5 * (1 + np.abs(x)))
            curvatures[variable] = (
                inside & (np.minimum(x - domain.low, domain.high - x) > 1e-9),
                at(second),
            )
        damping = 1.0
        previous = np.inf
        for _ in range(_MOST_ROUNDS):
            change = 0.0
            for variable, (inside, curvature) in curvatures.items():
                at = self._scope(parameters, choices).bind({variable.symbol: choices[variable]})
                step = jets.where(inside, at(self.slopes[variable][0]) / curvature, 0.0)
                if isinstance(step, Jet):
                    choices[variable] = x = choices[variable] - damping * (step - step.value)
                    pairs = [(step.grad, x.grad)]
                    if step.hess is not None:
                        pairs.append((step.hess, x.hess))
                    change = max(
                        change, *(np.abs(a).max() / (np.abs(b).max() + 1e-300) for a, b in pairs)
                    )
            if change < 1e-11:
                return choices
            damping = max(damping / 2, 0.02) if change > 1.01 * previous else damping
            previous = change
        message = "the static equilibrium's derivatives do not settle"
        raise NotSolved(
            self.rules[0][1].span.error(message, "hold its parameters fixed").diagnostics
        )
