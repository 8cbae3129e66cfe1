"""The tables that `empirical(…)` stands for."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError
from ddclang.estimation.likelihood.columns import Columns
from ddclang.estimation.likelihood.kernel import Kernel, silverman
from ddclang.ir.program import Empirical, Program
from ddclang.typing import Floats

NO_MOVES = (
    "Name the columns that link periods with `--id` and `--time`, or add a column `next_{0}` "
    "that holds next period's `{0}`"
)
TAKEN_AS_KNOWN = Diagnostic(
    "frequencies-taken-as-known",
    "the standard errors take the `empirical` frequencies as known. `--se bootstrap` allows for "
    "them",
)


def with_frequencies(program: Program, panel: Panel) -> tuple[Program, list[Diagnostic]]:
    """Return the program with each `empirical` counted from the panel, and any warnings."""
    kept = panel.product_data  # since beliefs are fitted to it
    product_data = kept.as_tables() | kept.ids_as_tables() if kept else {}
    if not program.empiricals:
        return replace(program, tables=product_data) if product_data else program, []
    columns = Columns(program, panel)
    counted = {table.key: _count(table, columns, panel) for table in program.empiricals}
    tables = product_data | {key: table for key, (table, _) in counted.items()}
    return replace(program, tables=tables), [note for _, note in counted.values() if note]


def smoother(table: Empirical, counts: Floats) -> Kernel:
    """Return what pools the counts of neighbouring cases. Actions are never pooled."""
    axes = {
        k: v for k, v in enumerate(table.given) if table.word == "kernel" and v.role != "action"
    }
    return silverman(counts, axes, float(counts.sum()), None)


def _count(table: Empirical, columns: Columns, panel: Panel) -> tuple[Floats, Diagnostic | None]:
    target = table.target
    name = table.target.name
    if name not in panel.codes:
        raise DataError(f"`{name}` is `{table.word}`, so {panel.source} needs a column for it.")
    reached = panel.moves[name] if table.use == "next" else panel.codes[name]
    rows = columns.complete(v.symbol for v in table.given) & (reached >= 0)
    if table.use == "initial":
        rows &= np.diff(panel.agent, prepend=-1) != 0
    shape = tuple(v.domain.size for v in (*table.given, target))
    places = [*(columns[v.symbol].data[rows] for v in table.given), reached[rows]]
    weights = None if panel.weights is None else panel.weights[rows]
    flat = np.bincount(np.ravel_multi_index(places, shape), weights, math.prod(shape))
    counts: Floats = flat.reshape(shape).astype(float)
    if not counts.any():
        fix = NO_MOVES.format(name) if table.use == "next" else "Fill in its column"
        raise DataError(
            f"`{name}` is `{table.word}`, and {panel.source} shows none to count. {fix}."
        )
    counts = smoother(table, counts)(counts)
    empty = counts.sum(axis=-1, keepdims=True) == 0
    if table.use == "next" and target in table.given:
        own = table.given.index(target)
        others = tuple(k for k in range(len(table.given)) if k != own)
        pooled = counts.sum(axis=others, keepdims=True)
        stay = np.eye(target.domain.size).reshape(pooled.shape)
        filler = np.where(pooled.any(axis=-1, keepdims=True), pooled, stay)
        rule = f"the frequencies given `{name}` alone, or else no move"
    else:
        filler = counts.reshape(-1, shape[-1]).sum(axis=0)
        rule = "the overall frequencies"
    counts = np.where(empty, filler, counts)
    note = Diagnostic(
        "unseen-cases",
        f"`{table.key}`: the data never show {empty.sum():,} of the {empty.size:,} cases that "
        f"`{table.word}` counts by. Those use {rule}",
        [name],
    )
    return counts / counts.sum(axis=-1, keepdims=True), note if empty.any() else None
