"""Simulating agents' lives, by drawing every shock and noise and taking the best action."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddclang.ir import nodes
from ddclang.ir.nodes import Expr, present
from ddclang.ir.program import Draw, Move, Observable, Program
from ddclang.ir.variables import Variable
from ddclang.numerics import jets
from ddclang.problem.calculus import JetScope
from ddclang.problem.faults import Fault
from ddclang.problem.integrate import guard_faults, poisson_counts
from ddclang.problem.problem import Period, Stage
from ddclang.problem.state_sets import ObservedStates
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.dp.choice import cell_values, last_best, tabulated
from ddclang_numpy.dp.reachable import ReachableValues
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.simulation.distributions import initial
from ddclang_numpy.simulation.nested_draws import nested_draws
from ddclang_numpy.simulation.points import check_choices, require_solved, stage_at

_BLOCK = 4_000_000  # entries of the table of masses that one discrete draw holds at once


@dataclass(frozen=True, eq=False)
class Moment:
    """One period of the agents still there. `scope` computes any expression for each of them."""

    t: int
    agents: Ints
    scope: JetScope

    def __call__(self, expr: Expr) -> Floats:
        return np.broadcast_to(self.scope(expr), self.agents.shape)


class SharedNumbers:
    """The markets' random numbers, which are the same for each group of their agents."""

    def __init__(self, seed: Any, markets: int) -> None:
        self._generator = np.random.default_rng(seed)
        self._markets = markets

    def __call__(self) -> Floats:
        return self._generator.random(self._markets)


def inside(uniform: Floats) -> Floats:
    """Keep uniform numbers off 0 and 1, where a quantile may be infinite."""
    return uniform * (1 - 2e-16) + 1e-16


def lives(
    solved: Solved,
    agents: int,
    periods: int | None,
    seed: Any,
    start: Ints | None = None,
    market: Ints | None = None,
    first: int = 1,
    between: Mapping[Variable, Floats] | None = None,
    shared: SharedNumbers | None = None,
) -> Iterator[Moment]:
    """Yield each period from `first`, until `periods`, the horizon, or the last agent's stop.

    An agent's random numbers do not depend on what the others do, so two models that are run
    with one seed share them. Agents with the same `market` share the market's. Without it, each
    is in a market of its own. Continuous states begin at their values `between` the points, or
    else at the points of `start`.
    """
    problem = solved.problem
    program = solved.problem.program
    generator = np.random.default_rng(seed)
    if start is None:
        mass = initial(solved)
        solved.require_from(mass > 0)
        ranks = generator.random(agents)
        if market is None:
            start = by_rank(np.cumsum(mass), ranks)
        else:
            start = start_in_markets(program, mass, generator.random(agents)[market], ranks)
    state = start
    exact = dict(between or {})
    alive = np.arange(agents)
    base = JetScope({**problem.tables, **solved.bindings})
    last = min(periods or math.inf, program.horizon or math.inf)
    t = first
    while t <= last and len(alive):

        def uniform(common: bool = False, alive: Ints = alive) -> Floats:
            if not common or market is None:
                return inside(generator.random(agents)[alive])
            return inside((shared() if shared else generator.random(agents))[market[alive]])

        positions = problem.positions(state)
        values: dict[Expr, Any] = {
            s.symbol: s.domain.values[k] for s, k in zip(program.states, positions, strict=True)
        }
        values |= {each.symbol: own for each, own in exact.items()}
        if program.clock:
            values[program.clock.symbol] = np.float64(t)
        scope = base.bind(values)
        for draw in program.shock_draws:
            values[draw.symbol] = drawn(draw, scope, uniform())
        values.update(nested_draws(program, values, base))
        values.update(best_actions(solved, t, state, scope, uniform))
        for noise in program.noises:
            for draw in noise.draws:
                values[draw.symbol] = drawn(draw, scope, uniform(noise.variable.market))
        reached = dict(zip(program.states, positions, strict=True))
        for move in program.moves:
            domain = move.state.domain
            ranks = uniform(move.state.market)
            if domain.continuous and not move.draw:
                values[move.symbol] = np.broadcast_to(scope(present(move.expr)), alive.shape)
                reached[move.state] = domain.nearest(values[move.symbol])
            else:
                reached[move.state] = moved(move, scope, ranks)
                values[move.symbol] = domain.values[reached[move.state]]
        moment = Moment(t, alive, scope)
        for outcome in program.outcomes:
            check_outcome(outcome, program, scope, solved.bindings)
        yield moment
        going = moment(problem.structure.survival) == 1
        if program.states:
            state = np.asarray(np.ravel_multi_index(list(reached.values()), program.shape))
        if program.continuous and t < last:
            _check_moves(program, scope, solved.bindings, going)
            loose = (move for move in program.moves if move.state.domain.continuous)
            exact = {move.state: values[move.symbol][going] for move in loose}
        state = state[going]
        alive = alive[going]
        t = t + 1


def _check_moves(
    program: Program, scope: JetScope, bindings: Mapping[Expr, Any], going: Bools
) -> None:
    """Check the moves from states between the points, which solving the grid did not."""
    draws = [*program.noise_draws, *(move.draw for move in program.moves if move.draw)]
    used = program.closure(*(move.symbol for move in program.moves))
    faults = [f for draw in draws if draw.symbol in used for f in guard_faults(draw, scope)]
    for move in program.moves:
        if move.expr is not None:
            domain = move.state.domain
            target = scope(move.expr)
            bad = ~np.isfinite(target) if domain.is_grid else domain.locate(target) < 0
            message = f"`{move.state.name}` moves to {{}}"
            faults.append(Fault(bad, target, message, f"its values are {domain}", move.span))
    for fault in faults:
        if error := fault.error(going, program, scope, bindings):
            raise error


def start_in_markets(program: Program, mass: Floats, common: Floats, own: Floats) -> Ints:
    """Draw the market's states by the `common` numbers, and then each agent's given those."""
    order = np.argsort([not state.market for state in program.states], kind="stable")
    size = math.prod(state.domain.size for state in program.states if state.market)
    states = np.arange(len(mass)).reshape(program.shape).transpose(order).reshape(size, -1)
    shared = by_rank(np.cumsum(mass[states].sum(axis=1)), common)
    start = np.zeros(len(own), dtype=np.intp)
    for row in np.unique(shared):
        there = shared == row
        start[there] = states[row, by_rank(np.cumsum(mass[states[row]]), own[there])]
    return start


def by_rank(cumulative: Floats, uniform: Floats) -> Ints:
    return np.asarray(np.searchsorted(cumulative[:-1], uniform * cumulative[-1], side="right"))


def drawn(draw: Draw, scope: JetScope, uniform: Floats) -> Floats:
    if draw.law:
        return np.asarray(draw.law.family.quantile(uniform))
    points = draw.domain.values if draw.domain.finite else poisson_counts(scope(present(draw.mean)))
    known = {symbol: scope(symbol) for symbol in draw.needs}
    own = {s for s in known if s in scope.values and np.ndim(known[s])}
    if not own:
        mass = JetScope({**known, draw.symbol: points})(present(draw.mass))
        return points[by_rank(np.cumsum(np.broadcast_to(mass, points.shape)), uniform)]
    picks = []
    step = max(1, _BLOCK // len(points))
    for first in range(0, len(uniform), step):
        block = slice(first, first + step)
        values = {s: value[block] if s in own else value for s, value in known.items()}
        example, kind = _alike([values[s] for s in own])
        values |= {s: values[s][example] for s in own}
        mass = JetScope({**values, draw.symbol: points[:, None]})(present(draw.mass))
        total = np.cumsum(np.broadcast_to(mass, (len(points), len(example))), axis=0)
        picks.append(bisect(total, kind, uniform[block] * total[-1, kind]))
    return np.asarray(points[np.concatenate(picks)])


def _alike(columns: list[Floats]) -> tuple[Ints, Ints]:
    """Return one row of each distinct kind, and each row's kind."""
    kind = np.zeros(len(columns[0]), dtype=np.intp)
    for column in columns:
        points, own = np.unique(column, return_inverse=True)
        _, example, kind = np.unique(kind * len(points) + own, True, True)
    return example, kind


def bisect(cumulative: Floats, column: Ints, target: Floats) -> Ints:
    """Count the entries of each target's column, but for the last, that do not exceed it."""
    count = np.zeros(len(target), dtype=np.intp)
    last = len(cumulative) - 1
    for bit in reversed(range(last.bit_length())):
        more = np.minimum(count + 2**bit, last)
        count = np.where(cumulative[more - 1, column] <= target, more, count)
    return count


def moved(move: Move, scope: JetScope, uniform: Floats) -> Ints:
    domain = move.state.domain
    if move.draw:
        return domain.nearest(drawn(move.draw, scope, uniform))
    target = np.broadcast_to(scope(present(move.expr)), uniform.shape)
    if not domain.is_grid:
        return domain.nearest(target)
    cell = np.fmax(nodes.Cell.compute(domain, target), 0).astype(np.intp)
    share = nodes.Fraction.compute(target, domain.values[cell], domain.values[cell + 1])
    return np.asarray(cell + (uniform < share))


def check_outcome(
    outcome: Observable, program: Program, scope: JetScope, bindings: Mapping[Expr, Any]
) -> None:
    """Check an outcome and its distribution where it is seen. Solving has no need of either."""
    faults = list(guard_faults(outcome.random.draws[0], scope)) if outcome.random else []
    variable = outcome.variable
    value = scope(outcome.expr)
    hint = "keep it finite, or say when it is seen with `where`"
    faults.append(
        Fault(~np.isfinite(value), value, f"`{variable.name}` is {{}}", hint, variable.span)
    )
    for fault in faults:
        if error := fault.error(scope(outcome.seen) == 1, program, scope, bindings):
            raise error


def best_actions(
    solved: Solved, t: int, state: Ints, scope: JetScope, uniform: Callable[[], Floats]
) -> dict[Expr, Floats]:
    problem = solved.problem
    program = problem.program
    structure = problem.structure
    seen = {draw.symbol: scope(draw.symbol) for draw in program.shock_draws}
    node = np.zeros_like(state)
    listed = [draw for draw in structure.outer_draws if not draw.law]
    for draw in listed:
        node = node * draw.domain.size + draw.domain.nearest(seen[draw.symbol])
    indexed = structure.shocks.indexed
    slopes = dict(zip(indexed.draws, indexed.slopes, strict=False)) if indexed else {}
    anew = bool(program.continuous) or isinstance(solved.inner, ReachableValues)
    if anew:  # the choice is made in the agents' own states
        slopes = {}
        known = {each: scope(each.symbol) for each in program.states}
        there = ObservedStates(program.states, known, len(state))
        if program.continuous and solved.unsolved(t).any():
            require_solved(solved, t, there.touched())
        stage, table = cell_values(*stage_at(solved, t, there, seen), None)
        check_choices(stage)
        node = np.zeros_like(state)
        state = np.arange(len(state))
    elif len(structure.inner_draws) > len(slopes) or len(listed) < len(structure.outer_draws):
        slopes = {}
        choice = solved.choice(t)
        node *= len(problem.nodes.weight) // math.prod(draw.domain.size for draw in listed)
        period = Period(problem, t, problem.listed(problem.positions(state), len(state)), seen)
        stage, table = cell_values(
            Stage(period, choice.stage.layers[0]), tabulated(choice, state, node), None
        )
        node = np.zeros_like(state)
        state = np.arange(len(state))
    else:
        stage = solved.choice(t).stage
        table = solved.choice(t).values

    def each(array: Floats) -> Floats:
        """Return an array over cells as one over (alternative, agent)."""
        array = jets.broadcast_to(
            array, (array.shape[0], problem.alternative_count, array.shape[2])
        )
        return np.asarray(array[node if len(array) > 1 else 0 * node, :, state].T)

    values = each(table)
    for draw, slope in slopes.items():
        shift = each(stage.flat(stage.expect(slope))) * seen[draw.symbol]
        values = np.where(values > -np.inf, values + shift, values)
    if logit := structure.logit:
        shocks = np.array([seen[draw.symbol] for draw in logit.shock.draws])
        scale = each(stage.flat(stage.scope(logit.scale)))
        values = values + scale * shocks[problem.draw_of_alternative]
    best = last_best(values, 0).argmax(axis=0)
    if structure.cut_state and not anew:  # the agent is somewhere around its point
        below = np.cumsum(each(solved.choice(t).weights), axis=0)
        best = (below[:-1] <= uniform() * below[-1]).sum(axis=0)
    pairs = zip(program.discrete_actions, problem.alternatives, strict=True)
    chosen = {action.symbol: action.domain.values[places[best]] for action, places in pairs}
    for action in program.continuous_actions:
        table = each(stage.flat(stage.scope(action.symbol)))
        chosen[action.symbol] = table[best, np.arange(len(best))]
    return chosen
