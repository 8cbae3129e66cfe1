"""Distributions over states: where agents start, where a cohort goes, and the long run."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ddclang.errors import ModelError, NotSolved, listing
from ddclang.ir import nodes
from ddclang.ir.interpolation import spline
from ddclang.ir.nodes import Expr, present
from ddclang.ir.program import COMBINATION, Move, Program, Rule
from ddclang.ir.structure.structure import landing
from ddclang.ir.variables import Variable
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers, value_of
from ddclang.problem.integrate import gauss
from ddclang.problem.problem import Problem, Stage
from ddclang.problem.starts import start_faults
from ddclang.typing import Bools, Floats
from ddclang_numpy.dp.choice import Choice
from ddclang_numpy.dp.linear import PolicyTransition, Stalled, krylov
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.dp.transition import push

_FINER = "if its moves are too short to reach the next point, give its grid more points"
_NEVER = 1e-9  # long-run mass that may be no more than the solver's error
_START_NODES = 32  # of the law that a continuous state starts from


def limit(chain: PolicyTransition, start: Floats) -> Floats:
    """Return the long-run average distribution of a chain that begins at `start`.

    That is π = lim (1 - ρ) · start · (I - ρP)⁻¹ as ρ → 1. It exists for any chain, and π = π P.
    """
    # (1 - ρ)(I - ρP)⁻¹ keeps what P keeps, and shrinks all else about a millionfold each time.
    # The cubics' weights have signs, which magnify rounding error, so theirs shrinks by less.
    signed = bool(chain.stage.problem.program.continuous)
    least, shrinks, tolerance = (-np.inf, 1e-4, 1e-8) if signed else (0.0, 1e-6, 1e-9)
    slow = chain.discounted(1 - shrinks)
    mass = start
    if slow.direct is None:
        forward = _quickest_forward(chain)
        moved = chain.backward(np.ones(chain.size))

        def outflow(v: Floats) -> Floats:
            # Quadrature leaks a little mass, and unless that stays put there is no solution.
            return np.asarray(moved * v - forward(v))

        # The system is singular, so steps that chase rounding error would shift mass between
        # classes of states that never meet, such as types.
        flow = outflow(start)
        floor = 1e-13 * np.linalg.norm(start)
        if (size := np.linalg.norm(flow)) <= 100 * floor:
            return np.asarray(start / start.sum())
        if (change := krylov(outflow, -flow, max(1e-12, float(floor / size)))) is not None:
            mass = np.maximum(start + change, least)
            return np.asarray(mass / mass.sum())
    before = mass
    try:
        for _ in range(1000):
            before = mass
            mass = np.maximum(slow.solve(mass, transpose=True), least)
            mass /= mass.sum()
            if np.abs(mass - before).sum() < tolerance:
                break
        else:
            raise Stalled
    except Stalled:
        program = chain.stage.problem.program
        span = program.moves[0].span
        message = "the long-run distribution was not found"
        hint = "use a smaller grid"
        if (drift := mass - before).any() and drift.size == math.prod(program.shape):
            state = _by_gap(program.states, drift.reshape(program.shape))[0]
            span = state.span
            message = f"{message}, since `{state.name}` all but never moves"
            hint = _FINER if state.domain.is_grid else "check its `next` rule"
        raise NotSolved(span.error(message, hint).diagnostics) from None
    return mass


def _by_gap(states: Sequence[Variable], gap: Floats) -> list[Variable]:
    """Order the states by how much two distributions that are `gap` apart differ in each."""

    def size(k: int) -> float:
        return float(np.abs(np.moveaxis(gap, k, 0).reshape(gap.shape[k], -1).sum(axis=1)).sum())

    return [states[k] for k in sorted(range(len(states)), key=size, reverse=True)]


def _quickest_forward(chain: PolicyTransition) -> Callable[[Floats], Floats]:
    """Return mass · P, from the chosen cells alone if they are few."""
    from scipy import sparse

    if 10 * np.count_nonzero(chain.weights) > chain.weights.size or not (found := chain.entries()):
        return chain.forward
    rows, columns, data = (array.ravel() for array in np.broadcast_arrays(*found))
    matrix = sparse.csr_array((data, (columns, rows)), (chain.size, chain.size))
    return lambda mass: np.asarray(matrix @ mass)


def lives_end(program: Program) -> bool:
    return bool(program.horizon or program.stop)


def unstarted(program: Program) -> list[Variable]:
    started = {move.state for move in program.initials}
    return [state for state in program.states if state.role == "state" and state not in started]


def stated(problem: Problem, stage: Stage, moves: Sequence[Move], signed: bool = False) -> Floats:
    """Return the product of these `initial` lines' probabilities, over the states' axes.

    If `signed`, a continuous state has the cubics' weights in place of probabilities.
    """
    mass = np.ones(problem.program.shape)
    for move in moves:
        axis = problem.program.states.index(move.state)
        own = np.broadcast_to(stage.scope(landing(move)), mass.shape)
        for fault in start_faults(move, stage.scope, own, axis):
            if error := stage.error(fault, mass > 0):
                raise error
        if signed and move.state.domain.continuous and (not move.draw or move.draw.unrounded):
            own = _by_cubics(stage, move)
        mass = mass * np.nan_to_num(own)
    return mass


def _by_cubics(stage: Stage, move: Move) -> Floats:
    """Return E w_k(x) at each point k, where x follows an `initial` line."""
    state = move.state
    cubics = spline(state.domain)
    point = state.domain.nearest(stage.scope(state.symbol))

    def weights(x: Floats) -> Floats:
        offset = point - cubics.first(x)
        kept = np.clip(offset, 0, cubics.width - 1)
        return np.where(offset == kept, cubics.weight(x, kept), 0.0)

    if not (law := move.draw and move.draw.unrounded):
        return weights(stage.scope(present(move.expr)))
    standard = nodes.fresh_symbol()
    total = np.zeros(())
    for node, share in zip(*gauss(law.family, _START_NODES), strict=True):
        total = total + share * weights(stage.scope.bind({standard: node})(law.value(standard)))
    return total


def possible_starts(solved: Solved) -> Bools:
    """Mark the states that `initial` allows. A state with no such line may have any value."""
    problem = solved.problem
    # A batch's line may be a likelihood of its traits, and no distribution.
    lines = [move for move in problem.program.initials if move.state.name != COMBINATION]
    return stated(problem, problem.stage(solved.bindings, 1), lines).ravel() > 0


def initial(solved: Solved) -> Floats:
    """Return where agents start. A state with no `initial` starts from its long run."""
    problem = solved.problem
    program = solved.problem.program
    mass = stated(problem, problem.stage(solved.bindings, 1), program.initials, solved.signed)
    if missing := unstarted(program):
        mass = mass * _alike_for_all_types(program, long_run(solved, missing), mass)
    return np.asarray(mass / mass.sum()).ravel()


def _alike_for_all_types(program: Program, long: Floats, stated: Floats) -> Floats:
    """Mix the observed states' long run over the hidden traits, to tell nothing of them."""
    kinds = [(s.role, s.hidden and not s.market) for s in program.states]
    types = tuple(k for k, kind in enumerate(kinds) if kind == ("trait", True))
    if not types:
        return long
    moving = tuple(k for k, (role, _) in enumerate(kinds) if role == "state")
    hidden = tuple(k for k in moving if kinds[k][1])
    shares = (stated * long).sum(axis=moving, keepdims=True)
    seen = long.sum(hidden, keepdims=True)
    shares = shares / np.maximum(shares.sum(axis=types, keepdims=True), 1e-300)
    return np.asarray(
        (shares * seen).sum(axis=types, keepdims=True) * given_the_rest(long, hidden, moving)
    )


def given_the_rest(long: Numbers, some: tuple[int, ...], moving: tuple[int, ...]) -> Numbers:
    """Return the chance of `some` axes given the other `moving` ones, where those occur."""
    rest = jets.total(long, some, keepdims=True)
    alone = jets.total(long, tuple(k for k in moving if k not in some), keepdims=True)
    return jets.where(np.abs(value_of(rest)) > _NEVER, long / rest, alone)


def long_run(
    solved: Solved,
    missing: list[Variable],
    bindings: Mapping[Expr, Any] | None = None,
    choice: Choice | None = None,
) -> Numbers:
    """Return the long-run distribution of the states `missing`, given the traits.

    With `bindings` that are jets, and the `choice` at them, it has first derivatives.
    """
    program = solved.problem.program
    chain = _own_chain(solved, missing) if lives_end(program) else solved.chain()
    followed = {state.symbol for state in chain.stage.problem.program.states}
    states = [state for state in program.states if state.symbol in followed]
    shape = tuple(state.domain.size for state in states)
    moving = tuple(k for k, state in enumerate(states) if state.role == "state")
    others = tuple(k for k in moving if states[k] not in missing)

    def settled(start: Floats) -> Floats:
        start = start / start.sum(axis=moving, keepdims=True)
        return limit(chain, start.ravel() / start.sum())

    def marginal(mass: Numbers) -> Numbers:
        mass = jets.reshape(mass, shape)
        return jets.total(mass / jets.total(mass, moving, keepdims=True), others, keepdims=True)

    mass: Numbers = settled(np.ones(shape))
    other = settled(np.random.default_rng(0).exponential(size=shape) ** 4)
    if np.abs(marginal(mass) - marginal(other)).sum(axis=moving).max() > 1e-6:
        worst = next(s for s in _by_gap(states, np.reshape(mass - other, shape)) if s in missing)
        reason = "where it ends up depends on where it starts"
        raise needs_initial([worst], reason, f". Or {_FINER}" if worst.domain.is_grid else "")
    if bindings and choice and any(isinstance(value, Jet) for value in bindings.values()):
        if lives_end(program):
            flow = push(chain.stage.problem.stage(dict(bindings)), chain.weights * mass)
        else:
            flow = push(choice.stage.on_points, jets.exp(choice.log_weights()) * mass)
        if isinstance(flow, Jet):  # dπ = dπ · P + π · dP, whose last term moves no mass in all
            slow = chain.discounted(1 - 1e-10)
            mass = Jet(mass, slow.solve(flow.full().grad, transpose=True), None, 1)
    sizes = [s.domain.size if s in missing or s.role == "trait" else 1 for s in program.states]
    return jets.reshape(marginal(mass), tuple(sizes))


def _own_chain(solved: Solved, missing: list[Variable]) -> PolicyTransition:
    """Return the chain of states that move on their own, whatever the agent does."""
    program = solved.problem.program
    states = tuple(state for state in program.states if state in missing or state.role == "trait")
    moves = tuple(move for move in program.moves if move.state in missing)
    outside = [*program.states, *program.actions, *filter(None, [program.clock])]
    barred = {v.symbol for v in outside if v not in states} | {
        d.symbol for d in program.shock_draws
    }
    if tied := [move.state for move in moves if program.closure(move.symbol) & barred]:
        reason = "there is a `horizon`" if program.horizon else "agents can stop"
        raise needs_initial(tied, reason)
    nothing = Rule(nodes.ZERO, program.payoff.span)
    alone = replace(
        program, states=states, moves=moves, shocks=(), outcomes=(), requirements=(), initials=(),
        payoff=nothing, discount=nothing, bias=None, clock=None, terminal=None, stop=None,
    )  # fmt: skip
    problem = Problem(alone, solved.problem.node_budget.accuracy)
    problem = problem if solved.signed else problem.on_points
    stage = problem.stage(solved.bindings)
    stage.check()
    return PolicyTransition(stage, np.ones((1, 1, problem.size)))


def needs_initial(states: list[Variable], reason: str, more: str = "") -> ModelError:
    return states[0].span.error(
        f"{listing(s.name for s in states)}: there is no long-run distribution to start from, "
        f"since {reason}",
        f"add `initial {states[0].name} = …` or `initial {states[0].name} ~ …`{more}",
    )


def cohort(solved: Solved, start: Floats, first: int = 1) -> Iterator[Floats]:
    """Yield the mass of agents in each state, period by period, to the horizon if there is one."""
    solved.require_from(start > 0, first)
    mass = start
    t = first
    while True:
        yield mass
        if t == solved.problem.program.horizon:
            return
        mass = solved.chain(t).forward(mass)
        t = t + 1


def periods_lived(solved: Solved, start: Floats | None = None) -> list[Floats]:
    """Return the mass of agent-periods in each state: one array for each period, or one for all.

    Where lives end, those are the periods of a cohort. Otherwise they are the long run.
    """
    program = solved.problem.program
    start = initial(solved) if start is None else start
    if program.horizon:
        return list(cohort(solved, start))
    if not program.stop:
        return [limit(solved.chain(), start)]
    lived = solved.chain().discounted(1 - 1e-13).solve(start, transpose=True)
    if not 0 < lived.sum() < 1e10:
        raise program.stop.span.error(
            "some agents never stop, so a cohort's periods cannot be counted", "add a `horizon`"
        )
    return [lived if solved.signed else np.maximum(lived, 0)]
