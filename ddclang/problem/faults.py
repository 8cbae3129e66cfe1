"""Errors that show only when a model is computed, and the words that say where."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddclang.errors import ModelError, Span
from ddclang.ir.nodes import Expr
from ddclang.ir.program import Program
from ddclang.ir.scope import Scope
from ddclang.ir.variables import Variable
from ddclang.numerics.jets import value_of


class DeadEnd(ModelError):
    """An agent can get to a state in which every payoff is -inf."""


@dataclass(frozen=True)
class Fault:
    """The cells at which a statement goes wrong. `{}` in the message stands for `shown` there."""

    mask: Any
    shown: Any
    message: str
    hint: str
    span: Span
    labels: tuple[str, ...] = ()  # set if `shown` holds labels' codes
    of_action: bool = True
    dead_end: bool = False  # whether it is a state with no finite payoff, which agents may avoid

    def error(
        self, among: Any, program: Program, scope: Scope, values: Mapping[Expr, Any]
    ) -> ModelError | None:
        """Return the error for the first faulty cell that `among` selects, if there is one."""
        mask = self.mask & among
        if not mask.any():
            return None
        place = np.unravel_index(np.argmax(mask), mask.shape)

        def there(array: Any) -> float:
            array = np.asarray(value_of(array))
            steps = zip(place[::-1], array.shape[::-1], strict=False)
            index = [min(k, size - 1) for k, size in steps][::-1]
            return float(array[(0,) * (array.ndim - len(index)) + tuple(index)])

        called = _coefficients(program, scope)

        def named(variables: Iterable[Variable]) -> str:
            pairs = [
                pair for v in variables for pair in _values(program, v, there(scope(v.symbol)))
            ]
            pairs = [(v, there(scope(called[v])) if v in called else x) for v, x in pairs]
            return ", ".join(f"{v.name} = {_written(v, value)}" for v, value in pairs if v.name)

        shown = there(self.shown)
        text = self.labels[int(shown)] if self.labels and shown >= 0 else f"{shown:.10g}"
        message = self.message.replace("{}", "not a number" if text == "nan" else text)
        if states := named([*filter(None, [program.clock]), *program.states]):
            message += f", in the state {states}"
        for variable, expr in program.rivals[:12]:
            message += f", {variable.name} = {_written(variable, there(scope(expr)))}"
        if self.of_action and (actions := named(program.discrete_actions)):
            message += f", with the action {actions}"
        if settings := parameter_text(program, values):
            message += f" (parameters: {settings})"
        error = self.span.error(message, self.hint)
        return DeadEnd(error.diagnostics) if self.dead_end else error


def _values(program: Program, variable: Variable, value: float) -> list[tuple[Variable, float]]:
    """Return a variable with its value, or the traits of a combination with theirs."""
    if program.batch and variable is program.batch.variable:
        return [(trait, values[int(value)]) for trait, values in program.batch.values.items()]
    return [(variable, value)]


def _coefficients(program: Program, scope: Scope) -> dict[Variable, Expr]:
    """Return each random coefficient as the model calls it, and not as its standard draw."""
    entries = {t.symbol: x for t, x in program.batch.exprs.items()} if program.batch else {}
    called = {each.variable: each.value.xreplace(entries) for each in program.coefficients}
    return {variable: value for variable, value in called.items() if scope.knows(value)}


def _written(variable: Variable, value: float) -> object:
    domain = variable.domain
    if not domain.finite or domain.continuous or domain.locate(value) < 0:
        return f"{value:.10g}"
    return domain.value_at(int(domain.nearest(value)))


def parameter_text(program: Program, values: Mapping[Expr, Any]) -> str:
    parts = []
    for parameter in program.parameters[:12]:
        value = np.asarray(value_of(values.get(parameter.symbol, parameter.value)))
        entries = ", ".join(
            [f"{x:.6g}" for x in value.flat[:6]] + (["…"] if value.size > 6 else [])
        )
        parts.append(f"{parameter.name} = " + (f"[{entries}]" if value.ndim else entries))
    return ", ".join(parts + (["…"] if len(program.parameters) > 12 else []))
