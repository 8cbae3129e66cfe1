"""Warnings of a derived column that may not mean what its author thought."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np

from ddclang.data.column import Column, as_text
from ddclang.data.derived.plan import Formula, Plan
from ddclang.diagnostics import Diagnostic
from ddclang.flags import verbatim
from ddclang.syntax import tree
from ddclang.text.spelling import MISSING, fold, read_number


def doubts(formula: Formula, operands: Collection[Column], plan: Plan) -> Iterator[Diagnostic]:
    name = str(formula.name)
    text = formula.expression.span.text
    before = plan.formulas[: plan.formulas.index(formula)]
    if formula.copies and any(each.name == text for each in before):
        message = (
            f"{verbatim(name)} was read from the file's own column {verbatim(text)}, and not from "
            f"the derived one of that name. For that one, write {verbatim(f'({text})')}."
        )
        yield Diagnostic("column-ambiguous", message, [name, text])
    is_number = isinstance(formula.expression, tree.Number)
    if plan.given.no_header and is_number and f"c{text}" in plan.file.headers:
        message = f"{verbatim(name)} is {text} in every row. For column {text}, write `c{text}`."
        yield Diagnostic("column-ambiguous", message, [name])
    if not formula.copies:
        yield from _codes_for_missing(name, operands, plan)


def _codes_for_missing(name: str, operands: Collection[Column], plan: Plan) -> Iterator[Diagnostic]:
    """`--labels` maps an expression's result, but a code for missing may be in its data."""
    recode = plan.given.labels.get(name, {})
    for code in (as_text(c) for c, value in recode.items() if fold(as_text(value)) in MISSING):
        for column in operands:
            cells = np.flatnonzero(column.spread(column.numbers == read_number(code), False))
            if len(cells):
                header = column.headers[0]
                message = (
                    f"{column.place(cells)}: {code} was used as a number, since `--labels` maps "
                    f"only the result of the derived column {verbatim(name)}. If it means missing, "
                    f"write `if {header} == {code} then NA else …`."
                )
                yield Diagnostic("code-in-expression", message, [header])
