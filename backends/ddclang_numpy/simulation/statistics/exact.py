"""Statistics from the distribution of states, with no simulation."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ddclang.ir.check.functions import AT_A_LEVEL
from ddclang.ir.nodes import Expr, fresh_symbol, symbols, truth
from ddclang.numerics import jets
from ddclang.typing import Floats
from ddclang_numpy.dp.linear import PolicyTransition, Stalled
from ddclang_numpy.simulation.statistics.cells import NotExact, StatisticCells
from ddclang_numpy.simulation.statistics.population import Population, spread
from ddclang_numpy.simulation.statistics.query import Life, Query, is_affine
from ddclang_numpy.simulation.statistics.tally import Tally

_MOST_LAGS = 2000  # values of `prev`, each of which takes one step of the chain


def exact(query: Query, population: Population, tally: Tally | None = None) -> Tally:
    """Return the statistic's tally, or add to one, or raise `NotExact`."""
    tally = tally or Tally(query)
    if not population.gives_exactly(query):
        raise NotExact
    if query.over_agents:
        return _over_agents(tally, population)
    if query.lives or query.depth(*query.exprs) > 1:
        raise NotExact
    masses = population.masses
    solved = population.solved
    for t, mass in enumerate(masses, 1):
        before = t - 1 if population.periods else t  # one array for all time follows itself
        if t < population.first:
            continue
        if not query.lags:
            add_period(tally, StatisticCells(solved, t), {}, mass[None])
        elif before >= population.first and mass.any():
            lags, later = after(query.lags, StatisticCells(solved, before), masses[before - 1])
            add_period(tally, StatisticCells(solved, t), lags, later)
    return tally


def add_period(
    tally: Tally, cells: StatisticCells, lags: Mapping[Expr, Floats], mass: Floats
) -> None:
    query = tally.query
    program = cells.program
    multiplied = query.used_by("sd", "var", "cov", "corr")
    counted = [*query.filters, *query.used_by(*AT_A_LEVEL)]
    known = {symbol: jets.in_front(values, cells.rank - 1) for symbol, values in lags.items()}
    columns = query.columns
    payoff = program.payoff.expr
    if (
        payoff in columns
        and payoff not in (*multiplied, *counted)
        and all(_known_first(expr, cells) for expr in query.filters)
    ):
        known[mean := fresh_symbol()] = cells.stage.unflat(cells.by_state(payoff))
        columns = [mean if column == payoff else column for column in columns]
    at = cells.nodes(columns, multiplied, counted, known)
    tally.add(*cells.rows(at, [*query.filters, *columns], mass))


def _known_first(expr: Expr, cells: StatisticCells) -> bool:
    """Say whether `expr` is known as the period begins."""
    program = cells.program
    later = {action.symbol for action in program.actions} | {m.symbol for m in program.moves}
    later |= {draw.symbol for draw in (*program.shock_draws, *program.noise_draws)}
    return symbols(expr).isdisjoint(later)


def after(
    lags: Mapping[Expr, Expr], cells: StatisticCells, mass: Floats
) -> tuple[dict[Expr, Floats], Floats]:
    """Return the values that the `lags` take, and next period's mass on (value, state)."""
    if not all(map(cells.settled, lags.values())):
        raise NotExact
    occurs = np.abs(cells.choice.weights * mass) > 0
    columns = [cells.stage.flat(cells.scope(expr)) for expr in lags.values()]
    seen = np.array([np.broadcast_to(column, occurs.shape)[occurs] for column in columns])
    code: Any = 0
    for row in seen:
        points, own = np.unique(row, return_inverse=True)
        _, first, code = np.unique(code * len(points) + own, True, True)
    if len(first) > _MOST_LAGS or len(first) * occurs.size > 4 * cells.most:
        raise NotExact
    which = np.full(occurs.shape, -1)
    which[occurs] = code
    later = [cells.solved.chain(cells.t, which == k).forward(mass) for k in range(len(first))]
    return dict(zip(lags, seen[:, first], strict=True)), np.array(later)


def _over_agents(tally: Tally, population: Population) -> Tally:
    """The mean of a sum over a life is the mean of its expectation given the starting state."""
    query = tally.query
    cells = StatisticCells(population.solved, population.first)
    lives = tally.query.lives
    others = [*query.filters, *query.used_by("sd", "var", "cov", "corr", *AT_A_LEVEL)]
    if (
        query.lags
        or any(not symbols(expr).isdisjoint(lives) for expr in others)
        or not all(is_affine(column, lives) for column in query.columns)
        or not all(_known_first(expr, cells) for expr in query.exprs)
    ):
        raise NotExact
    try:
        means = {s: cells.stage.unflat(_expected(life, population)) for s, life in lives.items()}
    except Stalled:
        raise NotExact from None
    scope = cells.scope.bind(means)
    tally.add([scope(expr) for expr in query.exprs], cells.stage.unflat(population.start))
    return tally


def _expected(life: Life, population: Population) -> Floats:
    """Return x in each starting state, where x = flow + chain · x."""
    solved = population.solved
    if population.periods is None:
        flow, chain = recursion(life, cells := StatisticCells(solved, 1))
        bad = ~np.isfinite(flow)
        flow = np.where(bad, 0.0, flow)
        level = None
        if life.kind == "lifetime" and solved.problem.structure.constant_discount:
            level = float(cells.stage.discount)
        elif life.kind != "lifetime":  # leave out the closed sets of states that add nothing
            reached = spread(chain.forward, population.start > 0)
            chain = chain.discounted(reached & spread(chain.backward, flow != 0))
        return np.where(spread(chain.backward, bad), np.nan, chain.solve(flow, level=level))
    later = np.zeros(solved.problem.size)
    for t in range(population.periods, population.first - 1, -1):
        flow, chain = recursion(life, StatisticCells(solved, t))
        later = flow + (_carefully(chain.backward, later) if later.any() else 0.0)
        later = np.where(solved.unsolved(t), 0.0, later)
    return later


def _carefully(backward: Callable[[Floats], Floats], values: Floats) -> Floats:
    """Take an expectation in which a value that is not finite spoils only what leads to it."""
    bad = ~np.isfinite(values)
    result = backward(np.where(bad, 0.0, values))
    return np.where(backward(1.0 * bad) > 0, np.nan, result) if bad.any() else result


def recursion(life: Life, cells: StatisticCells) -> tuple[Floats, PolicyTransition]:
    if life.kind == "lifetime":
        return cells.by_state(life.term), cells.chain().discounted()
    if life.kind == "total":
        return cells.by_state(life.term), cells.chain()
    program = cells.program
    holds = truth(life.term)
    moves = {move.symbol for move in program.moves}
    noise = {draw.symbol for draw in program.noise_draws} | moves
    if program.closure(holds) & noise & cells.problem.structure.beyond_payoff:
        raise NotExact  # whether it held is news about the next state
    if np.isnan(probability := cells.expect(holds)).any():
        raise NotExact
    return cells.by_state(holds), cells.chain(1 - probability)
