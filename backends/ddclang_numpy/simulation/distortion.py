"""A warning about grids whose points lie too far apart for the continuous noise that moves a state.

From each of a spread of states and actions, the move x is drawn many times and kept within the
grid's ends. On the grid it becomes y: the nearest point under a `~` rule, and a lottery between two
points under an `=` rule. The move is distorted there if

    max(|E y - E x|, |sd y - sd x|) > sd x / 4.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.errors import ModelError
from ddclang.ir import nodes
from ddclang.ir.nodes import Expr, present
from ddclang.ir.program import Move, Program
from ddclang.ir.rouwenhorst import RouwenhorstMass
from ddclang.problem.calculus import JetScope
from ddclang.problem.problem import Problem
from ddclang.typing import Bools, Floats
from ddclang_numpy.simulation.paths import drawn, moved

_CELLS, _DRAWS = 96, 128
_MUCH = 0.25  # of a move's true spread
_MANY = 0.25  # of the cells from which a move lands well inside its grid
_MOST = 0.75  # the same for a lottery, which keeps the mean and so does less harm
_INSIDE = 0.9  # of a cell's draws


@np.errstate(all="ignore")
def distortion_warnings(problem: Problem, theta: Floats | None = None) -> list[Diagnostic]:
    """Warn of each state whose grid may change the results much. This needs no solution."""
    return [*_changed_laws(problem, theta), *_rough_values(problem.program)]


def _rough_values(program: Program) -> list[Diagnostic]:
    """With no envelope theorem, a grid's small errors in a policy are large ones in V's slope."""
    if program.bias is None or program.bias.naive:
        return []
    smoothing = {draw.symbol for draw in program.noise_draws if draw.law}
    return [
        Diagnostic(
            "sophisticated-on-grid",
            f"a sophisticated agent exploits the kinks that the points of `{move.state.name}` put "
            f"in its later choices of `{action.name}`, so that policy may be jagged, and far from "
            "the continuous model's. More points help little: add continuous noise to the move",
            [move.state.name, action.name],
        )
        for move in program.moves
        for action in program.continuous_actions
        if move.state.domain.is_grid and move.draw is None
        if action.symbol in (used := program.closure(move.symbol)) and not used & smoothing
    ]


def _changed_laws(problem: Problem, theta: Floats | None) -> list[Diagnostic]:
    program = problem.program
    if not (moves := [move for move in program.moves if _is_put_on_points(move, program)]):
        return []
    if program.horizon == 1 and not program.terminal:
        return []
    fix = "Give it more points" + ", or use `--off-grid exact`" * (not program.players)
    try:
        landings = list(_landings(problem, problem.space.start if theta is None else theta, moves))
    except ModelError:  # a fault in a move is for the solver to report, if anyone meets it
        return []
    return [
        Diagnostic(
            "grid-distorts",
            f"the points of `{move.state.name}`, {move.state.domain}, lie too far apart for its "
            "moves: on them a move's mean or spread is off by over a quarter of its true spread, "
            f"so results may be far from the continuous model's. {fix}",
            [move.state.name],
        )
        for move, x in landings
        if _is_distorted(move, x)
    ]


def _is_put_on_points(move: Move, program: Program) -> bool:
    domain = move.state.domain
    if not move.state.name or not domain.is_grid or domain.continuous:  # a rival's has no name
        return False
    if move.draw:  # Rouwenhorst's chain keeps each move's mean and spread
        return move.draw.unrounded is not None and not isinstance(move.draw.mass, RouwenhorstMass)
    used = program.closure(move.symbol)
    return any(draw.law and draw.symbol in used for draw in program.noise_draws)


def _landings(problem: Problem, theta: Floats, wanted: list[Move]) -> Iterator[tuple[Move, Floats]]:
    """Yield where each of these moves really leads, by (cell, draw)."""
    program = problem.program
    generator = np.random.default_rng(0)

    def evenly(count: int) -> Floats:
        return (generator.permutation(count) + 0.5) / count

    def ranks() -> Floats:
        return np.tile(evenly(_DRAWS), _CELLS)

    values: dict[Expr, Any] = {}
    for variable in (*filter(None, [program.clock]), *program.states, *program.actions):
        domain = variable.domain
        share = np.repeat(evenly(_CELLS), _DRAWS)
        if domain.finite:
            values[variable.symbol] = domain.values[(share * domain.size).astype(np.intp)]
        elif np.isfinite(domain.high - domain.low):
            values[variable.symbol] = domain.low + share * (domain.high - domain.low)
        else:  # an amount with no bound
            values[variable.symbol] = np.clip(share, domain.low, domain.high)
    scope = JetScope({**problem.tables, **problem.space.bindings(theta)}).bind(values)
    used = program.closure(*(move.symbol for move in wanted))
    for draw in (*program.shock_draws, *program.noise_draws):
        if draw.symbol in used and all(map(scope.knows, draw.needs)):
            values[draw.symbol] = drawn(draw, scope, ranks())
    for move in program.moves:
        if move.symbol not in used or not all(map(scope.knows, move.needs)):
            continue
        if move in wanted:
            expr = move.expr
            if law := move.draw and move.draw.unrounded:
                values[standard := nodes.fresh_symbol()] = law.family.quantile(ranks())
                expr = law.value(standard)
            x = np.broadcast_to(scope(present(expr)), (_CELLS * _DRAWS,))
            yield move, x.reshape(_CELLS, _DRAWS)
        values[move.symbol] = move.state.domain.values[moved(move, scope, ranks())]


def _is_distorted(move: Move, x: Floats) -> bool:
    domain = move.state.domain
    points = domain.values
    interior: Bools = ((x >= domain.low) & (x <= domain.high)).mean(axis=1) > _INSIDE
    x = np.clip(x, domain.low, domain.high)
    x = x[interior & (x.std(axis=1) > 1e-9 * (domain.high - domain.low))]
    if move.draw:
        y = points[domain.nearest(x)]
        mean, variance = y.mean(axis=1), y.var(axis=1)
    else:
        cell = nodes.Cell.compute(domain, x).astype(np.intp)
        lottery = (x - points[cell]) * (points[cell + 1] - x)
        mean, variance = x.mean(axis=1), x.var(axis=1) + lottery.mean(axis=1)
    spread = x.std(axis=1)
    error = np.maximum(np.abs(mean - x.mean(axis=1)), np.abs(np.sqrt(variance) - spread))
    return bool(np.sum(error > _MUCH * spread) > (_MANY if move.draw else _MOST) * len(x))
