"""Columns whose value labels are themselves numbers, and differ from their codes.

R's `factor(0:4)` saved for Stata or SPSS, and Stata's `encode`, both give the codes 1 to 5 the
labels "0" to "4". The labels are what those programs show, and nearly always what is meant.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ddclang.data.column import Column, as_text
from ddclang.diagnostics import Diagnostic
from ddclang.typing import Floats


def as_numbers(
    column: Column,
    warnings: list[Diagnostic],
    usable: Callable[[Floats], bool] = lambda numbers: True,
) -> Column:
    """Return the column to be read as numbers, with a warning if there were two ways to read it.

    That is its labels, unless some are no numbers, or only its codes are `usable`.
    """
    if not column.value_labels:
        return column
    column = column.compact()
    codes = column.numbers
    labels = column.label_numbers
    differs = np.flatnonzero(np.isfinite(labels) & np.isfinite(codes) & (labels != codes))
    if not differs.size:
        return column

    by_labels = column.by_labels()
    if by_labels is None:
        read = column
        verdict = "The codes were read, since not every value has a number for its label"
    elif usable(codes[np.isfinite(codes)]) and not usable(labels[np.isfinite(labels)]):
        read = replace(column, value_labels={})
        verdict = "The codes were read, since the labels do not fit the model and its options"
    else:
        read = by_labels
        verdict = "The labels were read"
    first = differs[np.argmin(codes[differs])]
    warning = Diagnostic(
        "numeric-labels",
        f"{column.title}: its value labels are numbers that differ from their codes, as "
        f"`{column.words[first]}` for the code {as_text(codes[first])}. {verdict}. If that is "
        "wrong, save the column as the plain numbers that you mean.",
        column.headers[:1],
    )
    if warning not in warnings:
        warnings.append(warning)
    return read
