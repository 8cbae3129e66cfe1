"""Simulated lives as the columns of a panel."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddclang.ir import nodes
from ddclang.ir.nodes import Expr
from ddclang.ir.program import Program
from ddclang.ir.variables import Domain, Variable
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.simulation.paths import lives


def simulate_columns(
    solved: Solved, agents: int, periods: int | None, seed: Any, latent: bool, markets: int = 1
) -> dict[str, NDArray[Any]]:
    """Return the columns, with the rows in order of agent and then of period."""
    program = solved.problem.program
    wanted = wanted_columns(program, latent, ("id", "t", *["market"] * program.has_markets))
    market = np.arange(agents) * markets // agents if program.has_markets else None
    ids, times, found = [], [], [[] for _ in wanted]  # type: ignore[var-annotated]
    for moment in lives(solved, agents, periods, seed, market=market):
        ids.append(moment.agents + 1)
        times.append(np.full(len(moment.agents), moment.t))
        for column, (_, _, expr) in zip(found, wanted, strict=True):
            column.append(moment(expr))
    order = np.argsort(np.concatenate(ids), kind="stable")
    columns = {"id": np.concatenate(ids)[order], "t": np.concatenate(times)[order]}
    if market is not None:
        columns["market"] = market[columns["id"] - 1] + 1
    for (name, variable, _), parts in zip(wanted, found, strict=True):
        columns[name] = as_column(np.concatenate(parts)[order], variable.domain)
    return columns


def as_column(values: NDArray[Any], domain: Domain) -> NDArray[Any]:
    missing = np.isnan(values)
    if domain.finite:
        values = domain.column(domain.nearest(values))
        if missing.any():
            values = np.where(missing, None if domain.labels else np.nan, values)  # type: ignore[arg-type]
    elif domain.kind == "counts" and not missing.any():
        values = values.astype(np.int64)
    return values


def wanted_columns(
    program: Program, latent: bool, taken: Collection[str]
) -> list[tuple[str, Variable, Expr]]:
    wanted = list(_columns(program, latent))
    for name, variable, _ in wanted:
        if name in taken:
            raise variable.span.error(
                f"a panel has its own column `{name}`", "rename this variable"
            )
    return wanted


def _columns(program: Program, latent: bool) -> Iterator[tuple[str, Variable, Expr]]:
    for variable in (*program.states, *program.actions):
        if latent or not variable.hidden:
            yield variable.name, variable, variable.symbol
    for variable, expr in program.statics:
        yield variable.name, variable, expr
    for outcome in program.outcomes:
        yield (
            outcome.variable.name,
            outcome.variable,
            nodes.choose(outcome.seen, outcome.expr, np.nan),
        )
    for random in (*program.shocks, *program.noises) if latent else ():
        keys = product(*([a.domain.value_at(k) for k in range(a.domain.size)] for a in random.over))
        for key, value in zip(keys, random.values, strict=True):
            if random.variable.role != "observe":
                yield "_".join(map(str, (random.variable.name, *key))), random.variable, value
