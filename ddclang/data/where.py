"""The row filter, `--where`. A condition that needs an empty cell is neither true nor false."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields
from functools import reduce
from typing import Any

import numpy as np

from ddclang.data.column import Column
from ddclang.data.numerals import as_numbers
from ddclang.data.places import place
from ddclang.data.spans import sides
from ddclang.data.values import TRUTH
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, ModelError, OptionError, counted, did_you_mean, listing
from ddclang.flags import verbatim
from ddclang.syntax import parse_expression, tree
from ddclang.text.spelling import fold
from ddclang.typing import Bools, Floats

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


def parse_where(text: str) -> tree.Node:
    try:
        return parse_expression(text, "--where")
    except ModelError as error:
        raise OptionError(str(error)) from None


def names_in(part: object) -> Iterator[str]:
    """Yield the words of a condition that may name columns."""
    if isinstance(part, tree.Name):
        yield part.id
    elif isinstance(part, tree.Node):
        yield from names_in(tuple(getattr(part, field.name) for field in fields(part)))
    elif isinstance(part, tuple):
        for item in part:
            yield from names_in(item)


@dataclass(frozen=True)
class RowFilter:
    """Evaluates conditions to 1, 0 or NaN in each row. `columns` are keyed by the words used."""

    columns: Mapping[str, Column]
    headers: list[str]
    date_format: str | None
    warnings: list[Diagnostic]

    def select(self, condition: tree.Node, sample: Column) -> Bools:
        """Return the rows that satisfy the condition. `sample` is any column of the table."""
        with np.errstate(all="ignore"):
            truth = np.broadcast_to(self._number(condition), sample.rows.shape)
        source = sample.origin.name
        unknown = np.isnan(truth)
        if not (kept := (truth != 0) & ~unknown).any():
            raise DataError(f"no row of {source} satisfies `--where {condition.span.text}`.")
        if count := int(unknown.sum()):
            message = (
                f"`--where` needs a value that is missing in {counted(count, 'rows')}, "
                f"which it left out ({place(source, sample.rows[unknown])})."
            )
            self.warnings.append(Diagnostic("where-missing", message))
        return np.asarray(kept)

    def _number(self, node: tree.Node) -> Any:
        match node:
            case tree.Number():
                return np.float64(node.value)
            case tree.Name() if node.id in self.columns:
                return _numbers(as_numbers(self.columns[node.id], self.warnings))
            case tree.Name() if fold(node.id) in TRUTH:
                return np.float64(TRUTH[fold(node.id)])
            case tree.Name():
                hint = did_you_mean(node.id, self.headers, f"they have {listing(self.headers)}")
                raise _fault(node, f"the data have no column `{node.id}`", hint)
            case tree.Unary(operator="not"):
                return _not(self._number(node.operand))
            case tree.Unary():
                return self._number(node.operand) * (-1 if node.operator == "-" else 1)
            case tree.Chain(operators=("or", *_)):
                return _any(*map(self._number, node.operands))
            case tree.Chain(operators=("and", *_)):
                return _all(*map(self._number, node.operands))
            case tree.Chain(operators=(sign,)) if sign in _COMPARISONS:
                return self._compare(node.operands[0], sign, node.operands[1])
            case tree.Chain():
                total = self._number(node.operands[0])
                for sign, operand in zip(node.operators, node.operands[1:], strict=True):
                    total = _ARITHMETIC[sign](total, self._number(operand))
                return total
            case tree.Member(domain=tree.SetOf(items=items)):
                inside = reduce(_any, (self._compare(node.operand, "==", item) for item in items))
                return _not(inside) if node.negated else inside
            case tree.Member(domain=tree.Range(low=low, high=high)):
                above = self._compare(node.operand, ">=", low)
                inside = _all(above, self._compare(node.operand, "<=", high))
                return _not(inside) if node.negated else inside
        raise _fault(
            node,
            "this cannot be used to choose rows",
            "use columns, numbers, arithmetic, comparisons, `in`, `and`, `or` and `not`",
        )

    def _column(self, node: tree.Node) -> Column | None:
        return self.columns.get(node.id) if isinstance(node, tree.Name) else None

    def _compare(self, left: tree.Node, sign: str, right: tree.Node) -> Any:
        compare = _COMPARISONS[sign]
        first = self._column(left)
        second = self._column(right)
        if first and (word := self._word(first, right)) is not None:
            return self._against_word(first, sign, compare, word, right)
        if second and not first and (word := self._word(second, left)) is not None:
            return self._against_word(second, sign, lambda a, b: compare(b, a), word, left)
        if first and second and sign in ("==", "!=") and _has_words(first) and _has_words(second):
            a, b = (c.spread(_folded(c), "") for c in (first, second))
            empty = first.spread(first.missing, True) | second.spread(second.missing, True)
            return np.where(empty, np.nan, compare(a, b))
        a = self._number(left)
        b = self._number(right)
        return np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))

    def _word(self, column: Column, node: tree.Node) -> str | None:
        """Return the text that a node stands for when it is compared with this column."""
        if isinstance(node, tree.Text):
            return node.value
        if not isinstance(node, tree.Name):
            return None
        if (column.is_text or column.value_labels) and fold(node.id) in _folded(column, node.id):
            return node.id
        if node.id in self.columns or fold(node.id) in TRUTH or not _has_words(column):
            return None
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
        unknown = column.missing & (words != fold(word))
        return column.spread(np.where(unknown, np.nan, compare(words, fold(word))), np.nan)


def _folded(column: Column, sought: str | None = None) -> Any:
    """Return the values' words, or their text codes if it is one of those that is `sought`."""
    words = [fold(word) for word in column.words]
    if sought is not None and column.is_text and fold(sought) not in words:
        words = [fold(code) for code in column.values]
    return np.array(words, dtype=object)


def _has_words(column: Column) -> bool:
    return bool(column.value_labels) or bool(np.any(np.isnan(column.numbers) & ~column.missing))


def _numbers(column: Column) -> Floats:
    numbers = column.numbers.copy()
    if column.is_text:
        for k in np.flatnonzero(np.isnan(numbers)):
            numbers[k] = TRUTH.get(fold(column.values[k]), np.nan)
    column.refuse(
        np.isnan(numbers) & ~column.missing,
        "is not a number, but `--where` uses it as one. Put quotes around text and dates.",
    )
    return column.spread(numbers, np.nan)


def _not(truth: Any) -> Any:
    return np.where(np.isnan(truth), np.nan, truth == 0)


def _all(*truths: Any) -> Any:
    false = reduce(np.logical_or, (truth == 0 for truth in truths))
    return np.where(false, 0, np.where(reduce(np.logical_or, map(np.isnan, truths)), np.nan, 1))


def _any(*truths: Any) -> Any:
    return _not(_all(*map(_not, truths)))


def _fault(node: tree.Node, message: str, hint: str) -> OptionError:
    return OptionError(str(node.span.error(message, hint)))
