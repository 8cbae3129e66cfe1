"""Expressions over a table's columns, for `--where` and `--column`.

What needs an empty cell is missing, and a condition that needs one is neither true nor false. What
cannot be computed, such as the log of a negative number, is missing too, and carries a `Failure`.
That becomes an error only if the cell is used, so an `if` or `--where` can steer round it.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddclang.data.column import Column, Failure, Origin, as_text, of_numbers, stack
from ddclang.data.numerals import as_numbers
from ddclang.data.spans import sides
from ddclang.data.values import TRUTH
from ddclang.diagnostics import Diagnostic
from ddclang.errors import ModelError, OptionError, did_you_mean, listing
from ddclang.flags import verbatim
from ddclang.ir.check.functions import FUNCTIONS
from ddclang.ir.check.translate import check_count
from ddclang.ir.nodes import Equal, Lookup, Position, fresh_symbol
from ddclang.ir.program import Program
from ddclang.ir.scope import Scope
from ddclang.ir.variables import Domain
from ddclang.syntax import parse_expression, tree
from ddclang.text.spelling import fold
from ddclang.typing import Bools, Floats, Ints

SHIFTS = {"lag": 1, "lead": -1}  # how many periods back each looks
_FURTHEST = 10**9  # periods
_EMPTY = "NA"  # stands for a missing value
_ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "%": np.mod,
    "^": np.power,
}
_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def parse_option(text: str, flag: str) -> tree.Node:
    try:
        return parse_expression(text, flag)
    except ModelError as error:
        raise OptionError(str(error)) from None


def names_in(expression: tree.Node) -> list[str]:
    """Return the words of an expression that may name columns, in the order written."""
    parts = list(tree.walk(expression))
    functions = {id(part.function) for part in parts if isinstance(part, tree.Call)}
    names = [part for part in parts if isinstance(part, tree.Name) and id(part) not in functions]
    return list(dict.fromkeys(name.id for name in sorted(names, key=lambda n: n.span.start)))


def looks_across_rows(expression: tree.Node) -> bool:
    calls = (part for part in tree.walk(expression) if isinstance(part, tree.Call))
    return any(call.function.id in SHIFTS for call in calls)


def is_condition(expression: tree.Node) -> bool:
    match expression:
        case tree.Chain(operators=(sign, *_)):
            return sign not in _ARITHMETIC
        case tree.Call(function=tree.Name(id=name), arguments=(inner, *_)):
            return name == "missing" or (name in SHIFTS and is_condition(inner))
    return isinstance(expression, tree.Member) or getattr(expression, "operator", "") == "not"


class _Numbers(NamedTuple):
    """A number or NaN for each cell, or one for them all."""

    values: Any
    failures: NDArray[Any] | None = None  # as in a `Column`


@dataclass(frozen=True)
class Evaluator:
    """Computes an expression in each cell. `columns` are keyed by the words that it uses."""

    name: str | None  # of the derived column, or None for `--where`
    origin: Origin
    rows: NDArray[Any]
    columns: Mapping[str, Column]
    earlier: Callable[[int], Ints]  # each cell's agent's cell so many periods before, or -1
    unknown: Callable[[str], str]  # advice on a word that names nothing
    program: Program | None
    date_format: str | None
    warnings: list[Diagnostic]
    _found: dict[int, Column | None] = field(default_factory=dict)

    def column(self, node: tree.Node) -> Column:
        """Return the value in each cell. Text, labels and dates stay what they are."""
        if (cells := self._cells(node)) is not None:
            return cells
        word = node.value if isinstance(node, tree.Text) else self._label(node)
        if word is None:
            return self.numbers(node)
        index = np.zeros(len(self.rows), dtype=np.int8)
        return Column(self.origin, (word,), self.rows, index, np.array([word], dtype=object))

    def numbers(self, node: tree.Node) -> Column:
        with np.errstate(all="ignore"):
            values, failures = self._number(node)
        values = np.broadcast_to(values, self.rows.shape)
        column = of_numbers(values, self.origin, node.span.text, self.rows)
        return replace(column, failures=failures)

    # What may be text.

    def _cells(self, node: tree.Node) -> Column | None:
        """Return the cells of an expression that only picks among those of others."""
        if id(node) not in self._found:
            found = None
            match node:
                case tree.Name():
                    found = self.columns.get(node.id)
                case tree.Call() if node.function.id in SHIFTS:
                    found = self._shifted(node)
                case tree.Conditional():
                    test = self._number(node.condition)
                    found = self._picked(node, [test], [node.then, node.otherwise])
                case tree.Match():
                    found = self._matched(node)
            self._found[id(node)] = found
        return self._found[id(node)]

    def _shifted(self, call: tree.Call) -> Column:
        _count_arguments(call, 1, 2)
        periods = self._number(call.arguments[1]).values if call.arguments[1:] else 1
        if np.ndim(periods) or not 0 <= periods <= _FURTHEST or periods % 1:
            hint = f"write a whole number from 0 up, as in `{call.function.id}(x, 2)`"
            raise _fault(call.arguments[1], "this is no fixed number of periods", hint)
        column = self.column(call.arguments[0])
        return column.take_or_empty(self.earlier(int(periods) * SHIFTS[call.function.id]))

    def _matched(self, node: tree.Match) -> Column:
        keys = [key for key, _ in node.arms if key is not None]
        if any(key is None for key, _ in node.arms[:-1]):
            raise _fault(node, "`else` is not the last entry", "move it to the end")
        tests = [self._compare(node.subject, "==", key) for key in keys]
        return self._picked(node, tests, [result for _, result in node.arms])

    def _picked(
        self, node: tree.Node, tests: Sequence[_Numbers], branches: Sequence[tree.Node]
    ) -> Column:
        """Take the branch of the first test that holds, and the one after them if none does."""
        size = len(self.rows)
        taken = np.full(size, len(tests))
        for k, test in reversed(list(enumerate(tests))):
            taken = np.where(np.isnan(test.values), -1, np.where(test.values != 0, k, taken))
        options = [self.column(branch) for branch in branches]
        if any(option.is_text for option in options):
            options = [_in_words(option) for option in options]
        every = stack(options, np.concatenate([option.rows for option in options]))
        found = (taken >= 0) & (taken < len(options))
        cells = np.where(found, taken * size + np.arange(size), -1)
        picked = replace(every.take_or_empty(cells), headers=(node.span.text,), is_key=False)
        undecided = _combined(np.where(taken < 0, np.nan, 0.0), *tests)
        uncovered = self._failed(taken == len(options), "no entry of the `match` fits")
        return replace(picked, failures=_first(undecided.failures, uncovered, picked.failures))

    def _label(self, node: tree.Node) -> str | None:
        """Return the model's label that a node names, unless a constant has that name too."""
        if not (self.program and isinstance(node, tree.Name)) or node.id in self.program.constants:
            return None
        return node.id if node.id in self.program.labels else None

    def _missing(self, column: Column) -> Bools:
        """Mark the values that are missing. Among words, a label such as `none` is not."""
        if not (self.program and column.is_text and column.missing.any()):
            return column.missing
        is_label = np.isin(_folded(column), [fold(label) for label in self.program.labels])
        among_words = column.value_labels or np.isnan(column.numbers).all()
        return column.missing & ~is_label if among_words else column.missing

    # Numbers.

    def _number(self, node: tree.Node) -> _Numbers:
        if (column := self._cells(node)) is not None:
            return self._read(column)
        match node:
            case tree.Number():
                return _Numbers(np.float64(node.value))
            case tree.Name():
                return _Numbers(self._constant(node))
            case tree.Index():
                return self._entry(node)
            case tree.Call():
                return self._call(node)
            case tree.Unary(operator="not"):
                return _not(self._number(node.operand))
            case tree.Unary():
                signed = self._number(node.operand)
                return _combined(signed.values * (-1 if node.operator == "-" else 1), signed)
            case tree.Chain(operators=("or", *_)):
                return _any(*map(self._number, node.operands))
            case tree.Chain(operators=("and", *_)):
                return _all(*map(self._number, node.operands))
            case tree.Chain(operators=(sign,)) if sign in _COMPARISONS:
                return self._compare(node.operands[0], sign, node.operands[1])
            case tree.Chain():
                total = self._number(node.operands[0])
                for sign, operand in zip(node.operators, node.operands[1:], strict=True):
                    total = self._apply(node, _ARITHMETIC[sign], [total, self._number(operand)])
                return total
            case tree.Member(domain=tree.SetOf(items=items)):
                inside = reduce(_any, (self._compare(node.operand, "==", item) for item in items))
                return _not(inside) if node.negated else inside
            case tree.Member(domain=tree.Range(low=low, high=high)):
                above = self._compare(node.operand, ">=", low)
                inside = _all(above, self._compare(node.operand, "<=", high))
                return _not(inside) if node.negated else inside
        raise self._unusable(node)

    def _unusable(self, node: tree.Node) -> OptionError:
        purpose = "choose rows" if self.name is None else "work out a column"
        return _fault(
            node,
            f"this cannot be used to {purpose}",
            "use columns, numbers, constants, arithmetic, comparisons, `in`, `and`, `or`, `not`, "
            f"`if`, `match` and the functions {listing([*SHIFTS, 'missing', *FUNCTIONS], 30)}",
        )

    def _read(self, column: Column) -> _Numbers:
        column = as_numbers(column, self.warnings)
        numbers = column.numbers.copy()
        if column.is_text:
            for k in np.flatnonzero(np.isnan(numbers)):
                numbers[k] = TRUTH.get(fold(column.values[k]), np.nan)
        words = np.isnan(numbers) & ~column.missing
        failures = None
        if words.any():
            user = "`--where`" if self.name is None else f"the derived column {verbatim(self.name)}"
            complaint = (
                f"is not a number, but {user} uses it as one. Put quotes around text and dates."
            )
            failures = column.failing(words, complaint)
        return _Numbers(column.spread(numbers, np.nan), _first(column.failures, failures))

    def _is_constant(self, name: str) -> bool:
        return fold(name) in TRUTH or bool(self.program and name in self.program.constants)

    def _constant(self, name: tree.Name) -> Any:
        if self.program and name.id in self.program.constants:
            if (value := self.program.constants[name.id]).ndim:
                raise _fault(name, f"`{name.id}` is a table", f"pick an entry: `{name.id}[…]`")
            return np.float64(value)
        if fold(name.id) in TRUTH:
            return np.float64(TRUTH[fold(name.id)])
        if name.id == _EMPTY and self.name is not None:
            return np.float64(np.nan)
        if self._label(name):
            hint = (
                "compare it with a column that holds labels, or with the variable that has it. "
                "For a column of codes, write the code"
            )
            raise _fault(name, f"`{name.id}` is a label, where a number belongs", hint)
        if self.program and any(each.name == name.id for each in self.program.parameters):
            hint = "the data are read once, before the fit: write a number, or a `const`"
            raise _fault(name, f"`{name.id}` is a parameter", hint)
        raise _fault(name, f"the data have no column `{name.id}`", self.unknown(name.id))

    def _entry(self, node: tree.Index) -> _Numbers:
        """Look up a table of the model, such as `fee[age]`."""
        name = node.table.id
        axes = self.program.axes.get(name) if self.program else None
        if not self.program or not axes or len(axes) != len(node.indices):
            hint = "name a `const` that has an index, with one value for each"
            raise _fault(node, "this is no entry of a table in the model", hint)
        table = self.program.constants[name]
        indices = [self._index(each, axis) for each, axis in zip(node.indices, axes, strict=True)]

        def entry(*values: Any) -> Any:
            return Lookup.compute(table, *map(Position.compute, axes, values))

        return self._apply(node, entry, indices)

    def _index(self, node: tree.Node, axis: Domain) -> _Numbers:
        if not axis.labels:
            return self._number(node)
        column = self.column(node)
        codes = dict(zip(map(fold, axis.labels), axis.values, strict=True))
        values = np.array([codes.get(word, np.nan) for word in _folded(column)], dtype=float)
        failures = column.failing(np.isnan(values) & ~column.missing, f"is not one of {axis}.")
        return _Numbers(column.spread(values, np.nan), _first(column.failures, failures))

    def _call(self, call: tree.Call) -> _Numbers:
        name = call.function.id
        if name == "missing":
            _count_arguments(call, 1, 1)
            column = self.column(call.arguments[0])
            empty = column.spread(self._missing(column), True)
            return _Numbers(np.where(column.failed, np.nan, empty), column.failures)
        if name not in FUNCTIONS:
            raise self._unusable(call)
        least, most, build = FUNCTIONS[name]
        _count_arguments(call, least, most)
        symbols = [fresh_symbol() for _ in call.arguments]

        def function(*values: Any) -> Any:
            return Scope(dict(zip(symbols, values, strict=True)))(build(*symbols))

        return self._apply(call, function, [self._number(each) for each in call.arguments])

    def _apply(
        self, node: tree.Node, function: Callable[..., Any], operands: Sequence[_Numbers]
    ) -> _Numbers:
        """A result needs all of its operands, though NumPy takes NaN^0 for 1."""
        with np.errstate(all="ignore"):
            result = function(*(operand.values for operand in operands))
        known = reduce(np.logical_and, (~np.isnan(operand.values) for operand in operands))
        broken = known & (np.isnan(result) if self.name is None else ~np.isfinite(result))
        found = _combined(np.where(known & ~broken, result, np.nan), *operands)
        if self.name is None:  # `--where` counts these rows among the undecided
            return found
        failures = self._failed(broken, f"{verbatim(node.span.text[:60])} has no finite value")
        return _Numbers(found.values, _first(found.failures, failures))

    def _failed(self, cells: Any, reason: str) -> NDArray[Any] | None:
        subject = "`--where`" if self.name is None else f"the derived column {verbatim(self.name)}"
        complaint = (
            f"{subject} fails, since {reason}. Correct the data, give such rows a value with "
            "`if`, or leave them out with `--where`."
        )
        failed = np.flatnonzero(np.broadcast_to(cells, self.rows.shape))
        return Failure.at(failed, self.rows, complaint)

    # Comparisons.

    def _compare(self, left: tree.Node, sign: str, right: tree.Node) -> _Numbers:
        compare = _COMPARISONS[sign]
        first = self._cells(left)
        second = self._cells(right)
        if first and (word := self._word(first, right)) is not None:
            truth = self._against_word(first, sign, compare, word, right)
            return _Numbers(truth, first.failures)
        if second and not first and (word := self._word(second, left)) is not None:
            truth = self._against_word(second, sign, lambda a, b: compare(b, a), word, left)
            return _Numbers(truth, second.failures)
        if first and second and sign in ("==", "!=") and _has_words(first) and _has_words(second):
            a, b = (c.spread(_folded(c), "") for c in (first, second))
            empty = np.logical_or(*(c.spread(self._missing(c), True) for c in (first, second)))
            truth = np.where(empty, np.nan, compare(a, b))
            return _Numbers(truth, _first(first.failures, second.failures))
        for side in (left, right):
            if isinstance(side, tree.Name) and side.id == _EMPTY and not self._cells(side):
                raise _fault(side, "nothing compares with a missing value", "write `missing(…)`")
        x = self._number(left)
        y = self._number(right)
        truth = compare(_without_rounding(x.values, y.values), y.values)
        return _combined(np.where(np.isnan(x.values) | np.isnan(y.values), np.nan, truth), x, y)

    def _word(self, column: Column, node: tree.Node) -> str | None:
        """Return the text that a node stands for when it is compared with this column."""
        if isinstance(node, tree.Text):
            return node.value
        if not isinstance(node, tree.Name):
            return None
        if (column.is_text or column.value_labels) and fold(node.id) in _folded(column, node.id):
            return node.id
        if node.id in self.columns or self._is_constant(node.id) or not _has_words(column):
            return None
        if self.program and self._label(node):  # which may be one that nobody chose
            others = _folded(column)[~column.missing]
            if np.isin(others, [fold(label) for label in self.program.labels]).all():
                return node.id
        hint = did_you_mean(
            node.id, column.words, f"it holds {listing(dict.fromkeys(column.words))}"
        )
        raise _fault(
            node, f"the column {verbatim(column.headers[0])} never holds `{node.id}`", hint
        )

    def _against_word(
        self, column: Column, sign: str, compare: Callable[..., Any], word: str, node: tree.Node
    ) -> Floats:
        exact = sign in ("==", "!=") and not column.is_dates
        words = _folded(column, word)
        if any(map(str.isdigit, word)) and not (exact and fold(word) in words):
            given = column.without_missing()
            side = sides(given, word, self.date_format, self.warnings) if given.words else None
            if side is not None:
                return given.spread(compare(side, 0).astype(float), np.nan)
        if not exact:
            raise _fault(
                node,
                f"the column {verbatim(column.headers[0])} and this are not times that can be "
                "compared",
                'write a time as the column does, or as "1980-01-31", "1980m1" or "1980q1". '
                "`--date-format` says how the column's dates are written",
            )
        unknown = self._missing(column) & (words != fold(word))
        return column.spread(np.where(unknown, np.nan, compare(words, fold(word))), np.nan)


def _without_rounding(a: Any, b: Any) -> Any:
    """Return `a`, as `b` where the model takes them for equal. Whole numbers, as ids, are exact."""
    whole = (a == np.rint(a)) & (b == np.rint(b))
    return a if np.all(whole) else np.where((Equal.compute(a, b) == 1) & ~whole, b, a)


def _in_words(column: Column) -> Column:
    """Return a column with its labels in place of their codes."""
    if not column.value_labels:
        return column
    return replace(column, values=np.array(column.words, dtype=object), value_labels={})


def _folded(column: Column, sought: str | None = None) -> Any:
    """Return the values' words, or their text codes if it is one of those that is `sought`."""
    words = [fold(word) for word in column.words]
    if sought is not None and column.is_text and fold(sought) not in words:
        words = [fold(as_text(code)) for code in column.values]
    return np.array(words, dtype=object)


def _has_words(column: Column) -> bool:
    return bool(column.value_labels) or bool(np.any(np.isnan(column.numbers) & ~column.missing))


def _first(*failures: NDArray[Any] | None) -> NDArray[Any] | None:
    """Return the first failure in each cell."""
    some = [each for each in failures if each is not None]
    return reduce(lambda a, b: np.where(a.astype(bool), a, b), some) if some else None


def _combined(values: Any, *operands: _Numbers) -> _Numbers:
    """Return a result with its operands' failures, except where it did without them."""
    failures = _first(*(operand.failures for operand in operands))
    if failures is not None:
        failures = np.where(np.isnan(values), failures, np.array(None))
    return _Numbers(values, failures)


def _not(truth: _Numbers) -> _Numbers:
    return _combined(np.where(np.isnan(truth.values), np.nan, truth.values == 0), truth)


def _all(*truths: _Numbers) -> _Numbers:
    false = reduce(np.logical_or, (truth.values == 0 for truth in truths))
    unknown = reduce(np.logical_or, (np.isnan(truth.values) for truth in truths))
    return _combined(np.where(false, 0, np.where(unknown, np.nan, 1)), *truths)


def _any(*truths: _Numbers) -> _Numbers:
    return _not(_all(*map(_not, truths)))


def _count_arguments(call: tree.Call, least: int, most: int) -> None:
    try:
        check_count(call, least, most)
    except ModelError as error:
        raise OptionError(str(error)) from None


def _fault(node: tree.Node, message: str, hint: str) -> OptionError:
    return OptionError(str(node.span.error(message, hint)))
