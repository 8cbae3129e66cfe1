"""From an id column to numbered agents."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ddclang.data.column import Column
from ddclang.diagnostics import Diagnostic
from ddclang.flags import verbatim
from ddclang.text.spelling import fold

_WHOLE = re.compile(r"(-?\d+)[.,]0+")
_ROUNDED = re.compile(r"\d([.,]\d{1,5})?E\+(1[1-9]|[2-9]\d)")  # how Excel shortens a long number


def read_agents(
    column: Column, warnings: list[Diagnostic], what: str = "id"
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return each cell's agent, and the agents' ids in order. Markets are read alike."""
    column = column.compact()
    values = column.values
    if column.is_key:
        column.refuse_empty(np.zeros(len(values), dtype=bool), f"{what}, or a part of it,")
        return column.index.astype(np.int32), values
    if column.is_text and any(mark in "".join(values) for mark in ".,"):
        values = np.array([_without_point(text) for text in values], dtype=object)
    if not column.is_text:
        column.refuse_empty(column.missing, what)
        if values.dtype.kind == "f" and np.all((values == np.rint(values)) & (abs(values) < 2**63)):
            values = values.astype(np.int64)
        ids, numbered = np.unique(values, return_inverse=True)
    elif (integers := _integers(values)) is not None:
        column.refuse_empty(np.zeros(len(values), dtype=bool), what)
        ids, numbered = np.unique(integers, return_inverse=True)
    else:
        ids, numbered = _texts(column, list(values), warnings, what)
    return column.spread(numbered.astype(np.int32), -1), ids


def read_clusters(
    column: Column, order: NDArray[Any] | slice, warnings: list[Diagnostic]
) -> NDArray[Any]:
    """Return the cluster of each of the cells that `order` picks, numbered from 0."""
    return read_agents(column.take(order, column.rows[order]), warnings, "cluster")[0]


def _without_point(text: str) -> str:
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else text


def _integers(texts: NDArray[Any]) -> NDArray[Any] | None:
    """Return texts as integers if nothing is lost by it."""
    try:
        integers = texts.astype(np.int64)
    except (ValueError, OverflowError):
        return None
    same = all(map(str.__eq__, map(str, integers.tolist()), texts))
    return integers if same else None


def _texts(
    column: Column, texts: list[str], warnings: list[Diagnostic], what: str
) -> tuple[NDArray[Any], NDArray[Any]]:
    numbered, ids = pd.factorize(np.array(texts, dtype=object))
    numbers = pd.to_numeric(ids, errors="coerce").astype(float)
    # Among names, NA may be Namibia. Among numbers it is a missing id.
    among_names = np.any(np.isnan(numbers[numbered]) & ~column.missing)
    wordlike = np.array([text.isalpha() for text in texts], dtype=bool)
    column.refuse_empty(column.missing & ~(wordlike & among_names), what)
    column.refuse(
        np.array([bool(_ROUNDED.fullmatch(text)) for text in texts], dtype=bool),
        "is an id that a spreadsheet has rounded. Format the column as text and save it again.",
    )
    if column.missing.any():
        cells = np.flatnonzero(column.spread(column.missing, False))
        text = texts[column.index[cells[0]]]
        message = (
            f"{column.place(cells)}: {verbatim(text)} is taken as an id, not as a missing one."
        )
        warnings.append(Diagnostic("missing-like-id", message, [column.headers[0], text]))

    seen: dict[str, str] = {}
    kind = "agents" if what == "id" else f"{what}s"
    for text in ids:
        if (other := seen.setdefault(fold(text).lstrip("0"), text)) != text:
            message = (
                f"{column.title}: ids such as {verbatim(other)} and "
                f"{verbatim(text)} are taken as different {kind}. If they are one, spell them "
                "alike."
            )
            warnings.append(Diagnostic("similar-ids", message, [column.headers[0], other, text]))
            break
    order = np.argsort(ids, kind="stable")
    if not among_names:
        order = order[np.argsort(numbers[order], kind="stable")]
    return ids[order], np.argsort(order)[numbered]
