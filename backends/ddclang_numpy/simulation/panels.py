"""Simulated lives as the columns of a panel."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddclang.ir import nodes
from ddclang.ir.nodes import Expr
from ddclang.ir.program import Program
from ddclang.ir.variables import REALS, Domain, Variable
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.simulation.paths import Moment, lives


def simulate_columns(
    solved: Solved, agents: int, periods: int | None, seed: Any, latent: bool, markets: int = 1
) -> dict[str, NDArray[Any]]:
    """Return the columns, with the rows in order of agent and then of period."""
    program = solved.problem.program
    rows = PanelRows(program, latent)
    market = np.arange(agents) * markets // agents if program.has_markets else None
    for moment in lives(solved, agents, periods, seed, market=market):
        rows.add(moment)
    return rows.columns(market)


class PanelRows:
    """Collects the periods of agents' lives. The variables named `unrounded` are left as drawn."""

    def __init__(self, program: Program, latent: bool, unrounded: Collection[str] = ()) -> None:
        taken = ("id", "t", *["market"] * program.has_markets)
        self._wanted = wanted_columns(program, latent, taken)
        self._unrounded = unrounded
        self._agents: list[Ints] = []
        self._times: list[Ints] = []
        self._found: list[list[Floats]] = [[] for _ in self._wanted]

    def add(self, moment: Moment) -> None:
        self._agents.append(moment.agents)
        self._times.append(np.full(len(moment.agents), moment.t))
        for column, (_, _, expr) in zip(self._found, self._wanted, strict=True):
            column.append(moment(expr))

    def columns(
        self, market: Ints | None, ids: NDArray[Any] | None = None
    ) -> dict[str, NDArray[Any]]:
        """Return the rows by agent. Agents with no `ids` are numbered from 1."""
        agent = np.concatenate(self._agents)
        order = np.argsort(agent, kind="stable")
        agent = agent[order]
        columns = {"id": agent + 1 if ids is None else ids[agent]}
        columns["t"] = np.concatenate(self._times)[order]
        if market is not None:
            columns["market"] = market[agent] + 1
        for (name, variable, _), parts in zip(self._wanted, self._found, strict=True):
            values = np.concatenate(parts)[order]
            columns[name] = (
                values if name in self._unrounded else as_column(values, variable.domain)
            )
        return columns


def as_column(values: NDArray[Any], domain: Domain) -> NDArray[Any]:
    missing = np.isnan(values)
    if domain.finite and not domain.continuous:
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
    coefficients = {each.variable: each.value for each in program.coefficients}
    for variable in (*program.covariates, *program.states, *program.actions):
        if latent and variable in coefficients:
            yield variable.name, replace(variable, domain=REALS), coefficients[variable]
        elif latent or not variable.hidden:
            yield variable.name, variable, variable.symbol
    for variable, expr in program.statics:
        yield variable.name, variable, expr
    for outcome in program.outcomes:
        yield (
            outcome.variable.name,
            outcome.variable,
            nodes.choose(outcome.seen, outcome.expr, np.nan),
        )
    of_moves = {f"next {state.name}" for state in program.continuous}  # no model declares these
    for random in (*program.shocks, *program.noises) if latent else ():
        keys = product(*([a.domain.value_at(k) for k in range(a.domain.size)] for a in random.over))
        for key, value in zip(keys, random.values, strict=True):
            if random.variable.role != "observe" and random.variable.name not in of_moves:
                yield "_".join(map(str, (random.variable.name, *key))), random.variable, value
