"""Reading columns before `--where` has chosen the rows, when a bad cell may yet be left out."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ddclang.data.column import CellError, Column, of_numbers
from ddclang.data.values import read_variable
from ddclang.ir.variables import REALS, Variable
from ddclang.typing import Floats, Ints

T = TypeVar("T")


def where_possible(
    read: Callable[[Column, Ints], T], column: Column, cells: Ints
) -> tuple[T | None, Ints]:
    """Return what `read` makes of those of the `cells` that it does not refuse, and those cells."""
    while len(cells):
        try:
            return read(column.take(cells, column.rows[cells]).compact(), cells), cells
        except CellError as error:
            cells = np.delete(cells, error.cells)
    return None, cells


def values_of(variable: Variable, column: Column, recode: Mapping[Any, Any]) -> tuple[Floats, Ints]:
    """Return each cell as the model's expressions see it, or NaN, and the cells that are sound.

    A value between the points of a grid stays as it is.
    """
    if variable.domain.is_grid:
        variable = replace(variable, domain=REALS)
    every = np.arange(len(column.index))
    found, cells = where_possible(
        lambda part, _: read_variable(variable, [part], recode, [])[0], column, every
    )
    values = np.full(len(every), np.nan)
    if found is not None:
        finite = variable.domain.finite
        values[cells] = np.append(variable.domain.values, np.nan)[found] if finite else found
    return values, cells


def as_variable(
    variable: Variable, column: Column, recode: Mapping[Any, Any], keep_codes: bool
) -> Column:
    """Return a variable's column so that an expression can use the model's labels and numbers.

    With `keep_codes` the numbers stay the file's own, whatever `--labels` makes of them.
    """
    domain = variable.domain
    if not domain.labels and (keep_codes or not (recode or (column.is_text and domain.size == 2))):
        return column
    distinct = replace(
        column,
        rows=np.zeros(len(column.values), dtype=int),
        index=np.arange(len(column.values)),
        failures=None,
    )
    values, sound = values_of(variable, distinct, recode)
    emptied = np.isin(distinct.index, sound) & np.isnan(values)
    if domain.labels:
        known = np.flatnonzero(~np.isnan(values))
        labels = domain.column(domain.locate(values[known])).tolist()
        named = dict(zip(column.values[known].tolist(), labels, strict=True))
        index = column.index if keep_codes else column.spread(_unless(emptied), -1)
        return replace(column, index=index, value_labels={**column.value_labels, **named})
    refused = ~np.isin(distinct.index, sound)
    values = np.where(refused, column.numbers, values)
    numbers = of_numbers(column.spread(values, np.nan), column.origin, "", column.rows)
    failures = column.failing(refused & np.isnan(values), f"is no value of `{variable.name}`.")
    return replace(
        numbers, headers=column.headers, failures=column.failures if failures is None else failures
    )


def _unless(emptied: Any) -> Ints:
    return np.where(emptied, -1, np.arange(len(emptied)))
