"""Functions of the parameters and restrictions on them, written in the model's language."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ddclang.errors import OptionError, did_you_mean, listing
from ddclang.ir.check.functions import FUNCTIONS
from ddclang.ir.check.translate import Labels, Locals, Translator
from ddclang.ir.check.values import Scalar, Value, Vector, describe
from ddclang.ir.nodes import Expr, derivative, fresh_symbol, is_number, number
from ddclang.ir.scope import Scope
from ddclang.ir.variables import Domain, integers
from ddclang.limits import Limits
from ddclang.numerics.differences import directional_jacobian
from ddclang.syntax import parse_expression, tree
from ddclang.text.lists import split_commas
from ddclang.typing import Floats

Function = str | Callable[[dict[str, Any]], Any]
_ORDERINGS = ("<", "<=", ">", ">=", "!=")
_RELATIVE_STEP = 1e-5  # of a central difference: near the cube root of a double's precision
_UNKNOWN_SIZE = 1e-3  # of an entry at 0 that has no standard error


@dataclass(frozen=True)
class Linearized:
    """Some functions' values at the estimates, and a row of derivatives for each."""

    names: list[str]
    values: Floats
    jacobian: Floats


class Formulas(Translator):
    """Translates text in which a name is a parameter, one of its entries, or a constant."""

    def __init__(
        self, estimates: Mapping[str, Any], entries: Sequence[str], constants: Mapping[str, float]
    ) -> None:
        super().__init__(self, Limits())
        self.labels: list[str] = []
        self._estimates = {name: np.array(x, dtype=float) for name, x in estimates.items()}
        self._theta = np.concatenate([[], *(x.ravel() for x in self._estimates.values())])
        self._symbols = {entry: fresh_symbol() for entry in entries}
        self._constants = constants

    def functions(self, given: Sequence[Function], errors: Floats) -> Linearized:
        return self._stacked(given, errors, self._function)

    def restrictions(self, given: Sequence[Function], errors: Floats) -> Linearized:
        """Return functions that are zero where the restrictions hold."""
        return self._stacked(given, errors, self._restriction)

    def _stacked(
        self, given: Sequence[Function], errors: Floats, read: Callable[[str], dict[str, Expr]]
    ) -> Linearized:
        parts = []
        for item in given:
            if isinstance(item, str):
                parts += [self._exact(read(text)) for text in split_commas(item)]
            elif callable(item):
                parts.append(self._by_differences(item, errors))
            else:
                raise OptionError(f"give text in the model's language, or a function, not {item!r}")
        if not parts:
            raise OptionError("there is nothing to compute: write `a / b`, say, or `a = 1` to test")
        return Linearized(
            [name for part in parts for name in part.names],
            np.concatenate([part.values for part in parts]),
            np.vstack([part.jacobian for part in parts]),
        )

    def _exact(self, exprs: Mapping[str, Expr]) -> Linearized:
        scope = Scope(dict(zip(self._symbols.values(), self._theta, strict=True)))
        slopes = [[scope(derivative(e, s)) for s in scope.values] for e in exprs.values()]
        values = np.array([scope(expr) for expr in exprs.values()], dtype=float)
        return Linearized(list(exprs), values, np.array(slopes, dtype=float))

    def _by_differences(self, function: Callable[..., Any], errors: Floats) -> Linearized:
        ends = np.cumsum([x.size for x in self._estimates.values()], dtype=int)

        def at(theta: Floats) -> Floats:
            pairs = zip(self._estimates.items(), np.split(theta.copy(), ends), strict=False)
            found = function({name: part.reshape(x.shape)[()] for (name, x), part in pairs})
            try:
                return np.ravel(np.array(found, dtype=float))
            except (TypeError, ValueError):
                raise OptionError(f"the function must return numbers, not {found!r}") from None

        values = at(self._theta)
        # A step follows the entry's size, or near 0 its standard error. A fixed entry takes none.
        sizes = np.fmax(np.abs(self._theta), np.minimum(errors, 1))
        steps = _RELATIVE_STEP * np.where(sizes > 0, sizes, _UNKNOWN_SIZE)
        steps[errors == 0] = 0.0
        with np.errstate(all="ignore"):
            jacobian = directional_jacobian(at, self._theta, np.eye(len(steps)), steps, len(values))
        name = getattr(function, "__name__", "f").replace("<lambda>", "f")
        names = [name] if len(values) == 1 else [f"{name}[{k}]" for k in range(len(values))]
        return Linearized(names, values, jacobian)

    def _function(self, text: str) -> dict[str, Expr]:
        named = re.fullmatch(r"(\w+)\s*=(?!=)(.*)", text, re.DOTALL)
        name, body = named.groups() if named else (text, text)
        exprs = self._entries(body, "--delta")
        if exprs.ndim == 0:
            return {name: exprs.item()}
        entries = self._entries_of(name) if name in self._estimates and not named else None
        names = entries or [f"{name}[{k}]" for k in range(exprs.size)]
        return dict(zip(names, exprs.ravel(), strict=True))

    def _restriction(self, text: str) -> dict[str, Expr]:
        sides = re.split(r"(?<![<>!=])=(?!=)", text)
        sides = sides if len(sides) > 1 else text.split("==")
        if len(sides) == 1:
            sides = [text, "0"]
            text = f"{text} = 0"
        gaps = []
        for left, right in pairwise(self._entries(side, "--wald") for side in sides):
            if left.ndim and right.ndim and left.shape != right.shape:
                kinds = f"{describe(left.shape)} and {describe(right.shape)}"
                raise OptionError(f"the sides of `{text}` are {kinds}: give them the same length")
            gaps += list(np.ravel(np.asarray(left - right)))
        return {text if not k else f"{text} ({k + 1})": gap for k, gap in enumerate(gaps)}

    def _entries(self, text: str, option: str) -> Any:
        """Return an array of expressions, with no axis for a single number."""
        node = parse_expression(text.strip(), option, lists=True)
        if isinstance(node, tree.Chain) and node.operators[0] in _ORDERINGS:
            raise node.span.error("a comparison has no standard error", "use `=` to test a value")
        value = self.value(node, {})
        if isinstance(value, Scalar):
            return np.array(value.expr, dtype=object)
        exprs = [value.entry(*map(number, place)) for place in np.ndindex(value.shape)]
        return np.array(exprs, dtype=object).reshape(value.shape)

    def _entries_of(self, name: str) -> list[str]:
        return [entry for entry in self._symbols if entry.partition("[")[0] == name]

    def _index(self, node: tree.Index, local: Locals) -> Value:
        name = node.table.id
        self.meaning(node.table, ())
        entries = self._entries_of(name)
        keys = []
        for index in node.indices:
            if isinstance(index, tree.Name) and index.id not in local:
                keys.append(index.id)
            elif is_number(key := self.numeric(index, local)):
                keys.append(f"{float(key):.15g}")
        found = {_plain_keys(entry): entry for entry in entries}.get(f"{name}[{','.join(keys)}]")
        if found is None or len(keys) < len(node.indices):
            hint = f"its entries are {listing(entries)}" if entries else "remove `[…]`"
            raise node.span.error(f"`{name}` has no such entry", hint)
        return Scalar(self._symbols[found])

    def meaning(self, name: tree.Name, expected: Labels) -> Value:
        if name.id in self._symbols:
            return Scalar(self._symbols[name.id])
        if name.id in self._estimates:
            symbols = [self._symbols[entry] for entry in self._entries_of(name.id)]
            table = np.array(symbols, dtype=object).reshape(self._estimates[name.id].shape)
            axes = tuple(integers(0, size - 1) for size in self._estimates[name.id].shape)
            return Vector(table.shape, lambda *place: table[tuple(map(int, place))], axes)
        if name.id in self._constants:
            return Scalar(number(self._constants[name.id]))
        known = [*self._estimates, *self._constants]
        hint = did_you_mean(name.id, known, f"the parameters are {listing(self._estimates)}")
        raise name.span.error(f"`{name.id}` is not a parameter, or a constant number", hint)

    def declaration(self, name: str) -> None:
        return None

    def domain(self, node: tree.Node, local: Locals) -> Domain:
        if isinstance(node, tree.Range):
            ends = [self.numeric(end, local) for end in (node.low, node.high)]
            if all(end.is_Integer for end in ends):
                return integers(*map(int, ends))
        raise node.span.error("this is not a range of whole numbers", "write it as `1..3`")

    def players(self) -> None:
        return None

    def expected(self, call: tree.Call, local: Locals) -> Expr:
        return self.numeric(call.arguments[0], local)  # parameters hold no draw

    def first(self, call: tree.Call, local: Locals) -> Any:
        raise call.span.error("`first` belongs in a game's file", "remove it")

    def following(self, name: tree.Name) -> Scalar:
        raise name.span.error("`next` has no meaning here", "use only parameters and constants")

    def load(self, call: tree.Call) -> Value:
        raise call.span.error("`load` has no meaning here", "write the numbers out")

    def _call(self, node: tree.Call, local: Locals, expected: Labels) -> Value:
        if node.function.id not in FUNCTIONS:
            message = f"`{node.function.id}` is not a function of parameters"
            raise node.function.span.error(message, f"those are {listing(FUNCTIONS, 20)}")
        return super()._call(node, local, expected)


def _plain_keys(entry: str) -> str:
    """Spell a grid's whole points as a user does: `c[1.0]` is `c[1]`."""
    return re.sub(r"\.0(?=[,\]])", "", entry)
