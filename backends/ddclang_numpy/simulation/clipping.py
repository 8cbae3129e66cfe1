"""Warnings about moves that go past a grid's ends, and are clipped to them.

`clipping_warnings` asks how many moves are clipped. `gain_warnings` asks whether the agent profits
by it, which spoils the values of every state that leads there, however few agents do.

With x' the point that a move really leads to, and s the slope of next period's value V in the
grid's first or last cell, the value at the end exceeds the one extrapolated to x' by

    gain = β (E[s_first] E[(low - x')⁺] - E[s_last] E[(x' - high)⁺])      (node, alternative, state)

The slopes are averaged over the other next states, as if their noise were not that of x'.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic
from ddclang.errors import ModelError
from ddclang.ir import nodes
from ddclang.ir.program import Move, Program
from ddclang.ir.variables import Variable
from ddclang.problem.problem import Problem, Stage
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.dp.choice import Choice
from ddclang_numpy.dp.egm.moves import wealth_moves
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.dp.transition import Lookahead
from ddclang_numpy.simulation.distributions import (
    initial,
    periods_lived,
    possible_starts,
    unstarted,
)

MUCH_CLIPPED = 0.01
_LIKELY = 0.5  # an action leads past an end if the chance is above this; less is the noise's doing
_CHOSEN = 0.01  # an action with a smaller chance is best only in the far tails of the shocks
_FLAT = 1e-8  # values this close, relative to their size, may differ by the solver's error alone
_FEW_STEPS = 20  # of a search for reachable states, before it is worth assembling the chain


def can_clip(program: Program) -> bool:
    return any(map(_is_clipped, program.moves))


def _is_clipped(move: Move) -> bool:
    """Say whether a move past an end of its state's domain is put on that end."""
    domain = move.state.domain
    return move.expr is not None and domain.is_grid and not domain.continuous


def _periods_with_moves(program: Program) -> range:
    return range(1, (program.horizon or 1) + bool(program.terminal or not program.horizon))


def clipping_warnings(
    solved: Solved, masses: Callable[[], list[Floats]] | None = None
) -> list[Diagnostic]:
    """Warn of each grid whose ends cut off much of the moves that agents make.

    `masses` may stand in for `periods_lived`.
    """
    program = solved.problem.program
    if not can_clip(program):
        return []
    clipped = [_clipped(solved, t) for t in _periods_with_moves(program)]
    if not any(
        probability.max() > MUCH_CLIPPED for found in clipped for probability in found.values()
    ):
        return []
    try:
        starts = possible_starts(solved) & ~solved.unsolved()
        start = starts / starts.sum() if unstarted(program) else None
        lived = masses() if masses else _lived(solved, start)
    except ModelError:
        return []
    warnings = []
    for state in clipped[0]:
        share = sum(m @ found[state] for m, found in zip(lived, clipped, strict=False)) / np.sum(
            lived
        )
        if share > MUCH_CLIPPED and state.name:  # a rival's state has no name
            warnings.append(
                Diagnostic(
                    "grid-clips",
                    f"{share:.1%} of the moves of `{state.name}` go past the ends of "
                    f"{state.domain} and are clipped. Widen the grid, or write `clip(…)` if that "
                    "is meant",
                    [state.name],
                )
            )
    return warnings


def _lived(solved: Solved, start: Floats | None) -> list[Floats]:
    horizon = solved.problem.program.horizon
    if not (horizon and wealth_moves(solved.choice(1))):
        return periods_lived(solved, start)
    lived = [initial(solved) if start is None else start]
    for t in range(1, horizon):
        lived.append(_forward(solved, t, lived[-1]))
    return lived


def _forward(solved: Solved, t: int, mass: Floats) -> Floats:
    """Move masses on from period `t`, as nearly as a warning needs."""
    moves = wealth_moves(solved.choice(t))
    return np.asarray(moves.forward(mass) if moves else solved.chain(t).forward(mass))


def _chance_past(choice: Choice, which: int, move: Move) -> Floats:
    """Return the chance in each cell that a move of the factor `which` goes past an end."""
    if (moves := wealth_moves(choice)) and move is moves.move:
        return moves.chance_past()
    return np.asarray(np.nan_to_num(choice.stage.branches(which).clipped(move)))


def past_ends(solved: Solved, lived: Sequence[Floats]) -> float:
    """Return the share of the periods `lived` that take a continuous state past its grid's ends."""

    def is_loose(move: Move) -> bool:
        return move.expr is not None and move.state.domain.continuous

    periods = zip(_periods_with_moves(solved.problem.program), lived, strict=False)
    past = sum(mass @ p for t, mass in periods for p in _clipped(solved, t, is_loose).values())
    return float(past / np.sum(lived))


def _clipped(
    solved: Solved, t: int, wanted: Callable[[Move], bool] = _is_clipped
) -> dict[Variable, Floats]:
    """Return the chance, in each state, that each `wanted` move goes past its grid's ends."""
    choice = solved.choice(t)
    found = {}
    for which, factor in enumerate(solved.problem.structure.factors):
        for move in factor.moves:
            if wanted(move):
                probability = choice.stage.flat(_chance_past(choice, which, move))
                found[move.state] = (
                    (choice.weights * probability).reshape(-1, solved.problem.size).sum(axis=0)
                )
    return found


def steered_moves(program: Program) -> list[Move]:
    """Return the moves that can be clipped, and whose destinations an action affects."""
    actions = {action.symbol for action in program.actions}
    return [
        move
        for move in program.moves
        if _is_clipped(move)
        and move.state.name  # a rival's state has none
        and actions & program.closure(move.symbol)
        and not any(
            a.symbol == move.expr and a.domain == move.state.domain for a in program.actions
        )
    ]


@dataclass(frozen=True)
class _Gains:
    """Where a best action gains from clipping in one period. The arrays are by state."""

    gain: Floats  # 0 where none does
    alternative: Ints
    destination: Floats  # the mean of the points past the end


def gain_warnings(
    solved: Solved,
    named: Bools | None = None,
    starts: Callable[[], Bools] | None = None,
    whole_chain: bool = True,
) -> list[Diagnostic]:
    """Warn of each grid at whose end a best action, in some reachable state, gains from clipping.

    States are reached from those that `initial` allows, or else from `starts`, and from those that
    are `named`, by (period, state). Without the `whole_chain`, as in a game whose rivals' moves
    are not tabulated, every state counts as reachable.
    """
    program = solved.problem.program
    warnings = []
    for move in steered_moves(program):
        try:
            gains = cache(partial(_gains, solved, move, whole_chain=whole_chain))
            periods = _periods_with_moves(program)
            if not any(map(gains, periods)):
                continue
            sources = np.zeros((program.horizon or 1, solved.problem.size), dtype=bool)
            if whole_chain:
                sources[0] = starts() if starts else possible_starts(solved)
            else:
                sources[:] = True
            if named is not None:
                sources |= named
            for t, reached in _reachable(solved, sources):
                found = gains(t) if t in periods else None
                if found and found.gain[reached].any():
                    state = int(np.argmax(found.gain * reached))
                    warnings.append(_worded(solved.problem, move, t, state, found))
                    break
        except ModelError:  # a fault in `initial` is for whatever needs a start to report
            continue
    return warnings


@np.errstate(all="ignore")
def _gains(solved: Solved, move: Move, t: int, whole_chain: bool) -> _Gains | None:
    choice = solved.choice(t)
    stage = choice.stage
    factors = solved.problem.structure.factors
    which = next(k for k, factor in enumerate(factors) if move in factor.moves)
    clipped = _chance_past(choice, which, move)
    if np.max(clipped) <= _LIKELY:
        return None

    def by_alternative(cells: Floats) -> Floats:
        """Return the mean over the shocks under which each is chosen: (alternative, state)."""
        flow = choice.weights * np.nan_to_num(stage.flat(cells), posinf=0, neginf=0)
        return np.asarray(flow.reshape(-1, *flow.shape[-2:]).sum(axis=0) / choice.probability)

    chance = by_alternative(clipped)
    leads_there = (choice.probability > _CHOSEN) & (chance > _LIKELY)
    if not leads_there.any():
        return None
    slopes = _end_slopes(solved, move.state, t)
    if (moves := wealth_moves(choice)) and move is moves.move:
        under, over = moves.overshoots()
        first, last = map(moves.expect, slopes)
    else:
        under, over = _overshoots(stage, which, move)
        first, last = (
            Lookahead(slope).expect(stage) if whole_chain else stage.unflat(slope)
            for slope in slopes
        )
    gain = by_alternative(stage.discount * (first * under - last * over))
    gain = np.where(leads_there & (gain > 0), gain, 0.0)
    if not gain.any():
        return None
    domain = move.state.domain
    beyond = by_alternative(over - under) / chance
    destination = np.where(beyond < 0, domain.low, domain.high) + beyond
    best = gain.argmax(axis=0)
    return _Gains(gain.max(axis=0), best, destination[best, np.arange(len(best))])


def _overshoots(stage: Stage, which: int, move: Move) -> tuple[Floats, Floats]:
    """Return E[(low - x')⁺] and E[(x' - high)⁺] in each cell, for a move of the factor `which`."""
    brancher = stage.period.branchers[which]
    factor = brancher.factor
    target = factor.targets[factor.moves.index(move)]
    domain = move.state.domain
    at = brancher.integral.at(*stage.layers)
    under = at.mean(nodes.Max(domain.low - target, 0) * factor.weight)
    over = at.mean(nodes.Max(target - domain.high, 0) * factor.weight)
    return under, over


def _end_slopes(solved: Solved, state: Variable, t: int) -> Iterator[Floats]:
    """Yield the slope of period t + 1's value in a grid's first cell, and then in its last.

    Each is by flat state, and is the same all along that grid.
    """
    program = solved.problem.program
    if t == program.horizon:
        values = solved.choice(t).stage.terminal()
    else:
        values = np.where(solved.unsolved(t + 1), np.nan, solved.value(t + 1))
    values = values.reshape(program.shape)
    axis = program.states.index(state)
    points = state.domain.values
    for low, high in ((0, 1), (-2, -1)):
        below = values.take([low], axis)
        rise = values.take([high], axis) - below
        matters = np.isfinite(rise) & (np.abs(rise) > _FLAT * np.abs(below))
        slope = np.where(matters, rise, 0.0) / (points[high] - points[low])
        yield np.broadcast_to(slope, program.shape).ravel()


def _reachable(solved: Solved, sources: Bools) -> Iterator[tuple[int, Bools]]:
    """Yield periods with states that best actions can lead to from `sources`, the nearest first."""
    here = sources[0]
    if solved.problem.program.horizon:
        for t in range(1, len(sources) + 1):
            yield t, here
            if t < len(sources):
                here = sources[t] | (_forward(solved, t, 1.0 * here) > 0)
        return
    moves = solved.chain()
    reached = here
    steps = 0
    while here.any():
        yield 1, here
        steps += 1
        if steps == _FEW_STEPS and (entries := moves.entries()):
            yield 1, _connected(entries, reached)
            return
        here = (moves.forward(1.0 * here) > 0) & ~reached
        reached = reached | here


def _connected(entries: Sequence[np.ndarray], sources: Bools) -> Bools:
    """Mark the states that a chain, given by its rows, columns and entries, can reach."""
    from scipy.sparse import csgraph, csr_array

    rows, columns, data = (array.ravel() for array in np.broadcast_arrays(*entries))
    possible = data > 0
    graph = csr_array((data[possible], (rows[possible], columns[possible])), (len(sources),) * 2)
    steps = csgraph.dijkstra(graph, indices=np.flatnonzero(sources), unweighted=True, min_only=True)
    return np.asarray(np.isfinite(steps))


def _worded(problem: Problem, move: Move, t: int, state: int, gains: _Gains) -> Diagnostic:
    program = problem.program
    name = move.state.name
    domain = move.state.domain

    def written(variables: Sequence[Variable], positions: Sequence[np.intp]) -> list[str]:
        values: list[tuple[str, object]] = []
        for variable, k in zip(variables, positions, strict=True):
            if program.batch and variable is program.batch.variable:
                values += [(v.name, _as_typed(v, x[k])) for v, x in program.batch.values.items()]
            elif variable.name:
                values.append((variable.name, _as_typed(variable, variable.domain.values[k])))
        return [f"{name} = {value}" for name, value in values]

    place = [f"t = {t}"] if program.horizon else []
    place += written(program.states, np.unravel_index(state, program.shape))
    taken = [positions[gains.alternative[state]] for positions in problem.alternatives]
    action = ", ".join(written(program.discrete_actions, taken))
    choosing = f"choosing {action}" if action else "it"
    destination = gains.destination[state]
    end = domain.low if destination < domain.low else domain.high
    rounded = round(destination, 6 - int(np.log10(domain.high - domain.low))) + 0.0
    return Diagnostic(
        "gains-from-clipping",
        f"a best action gains from the clipping of `{name}`: in the state {', '.join(place)}, "
        f"{choosing} leads to {name} = {rounded:g}, outside {domain}, and is valued as if at "
        f"{end:g}. That distorts the values and choices there, and in the states that lead there. "
        "Rule such moves out with a `require`, widen the grid, or write `clip(…)` if that is meant",
        [name],
    )


def _as_typed(variable: Variable, value: float) -> object:
    domain = variable.domain
    return domain.value_at(int(domain.nearest(value))) if domain.labels else f"{value:g}"


def states_in(panel: Panel, problem: Problem) -> Bools:
    """Mark the data's states, by (period, state). What a row does not show may have any value."""
    program = problem.program
    shown = [state for state in program.states if not state.hidden and state.name in panel.codes]
    complete = np.ones(len(panel), dtype=bool)
    for state in shown:
        complete &= panel.codes[state.name] >= 0
    period = panel.period - 1 if program.horizon else np.zeros(len(panel))
    places = [panel.codes[s.name][complete] if s in shown else 0 for s in program.states]
    sizes = [state.domain.size if state in shown else 1 for state in program.states]
    marked = np.zeros((program.horizon or 1, *sizes), dtype=bool)
    marked[(period[complete].astype(np.intp), *places)] = True
    return np.broadcast_to(marked, (len(marked), *program.shape)).reshape(len(marked), -1)
