"""A game's moves and outcomes as those of one agent, the market, that holds all the players."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from ddclang.errors import Span
from ddclang.ir import nodes
from ddclang.ir.nodes import ZERO, Expr
from ddclang.ir.player_symbols import PlayerSymbols, rewritten_move, rewritten_random
from ddclang.ir.program import Move, Observable, Program, Random, Rule
from ddclang.ir.variables import Variable


def seated_name(program: Program, variable: Variable, seat: int) -> str:
    """Return the name of one player's variable, such as `active[2]`."""
    assert program.players is not None
    player = program.players.variable.domain.value_at(seat)
    return variable.name if variable.market else f"{variable.name}[{player}]"


def is_unseen(program: Program, expr: Expr) -> bool:
    """Say whether an expression rests on a shock or a static choice, which data do not show."""
    unseen = {draw.symbol for draw in program.shock_draws} | {v.symbol for v, _ in program.statics}
    return bool(unseen & program.closure(expr))


def unseen_evidence(program: Program) -> Iterator[tuple[str, Span]]:
    """Yield the moves and outcomes that `lineup` leaves out."""
    found = [(f"next {m.state.name}", m.span, m.symbol) for m in program.moves]
    found += [(o.variable.name, o.variable.span, o.expr) for o in program.outcomes]
    return ((name, span) for name, span, expr in found if is_unseen(program, expr))


def lineup(program: Program) -> Program:
    """Return a program with each player's variables, noise, moves and outcomes, and no payoff.

    Its likelihood counts a market's move once, and integrates over the market's noise for all the
    players together. A player's slot goes on after a stop, so it has none.
    """
    assert program.players is not None
    seating = PlayerSymbols(program)
    player = program.players.variable
    pairs = zip(seating.symbols, player.domain.values, strict=True)
    who = {symbols[player.symbol]: nodes.number(value) for symbols, value in pairs}

    def written(seat: int, expr: Expr) -> Expr:
        return seating.at(seat)(expr).xreplace(who)

    writers = [partial(written, k) for k in range(seating.count)]
    seated: dict[tuple[Variable, int], Variable] = {}

    def each(variable: Variable) -> Iterator[tuple[int, Variable]]:
        for k in range(1 if variable.market else seating.count):
            symbol = seating.symbols[k].get(variable.symbol, variable.symbol)
            own = replace(
                variable, name=seated_name(program, variable, k), symbol=symbol, market=False
            )
            yield k, seated.setdefault((variable, k), own)

    noises: dict[tuple[Random, int], Random] = {
        (noise, k): replace(rewritten_random(noise, writers[k]), variable=own)
        for noise in program.noises
        if not is_unseen(program, noise.values[0])
        for k, own in each(noise.variable)
    }
    moves: list[Move] = [
        replace(rewritten_move(move, writers[k]), state=own)
        for move in program.moves
        if not is_unseen(program, move.symbol)
        for k, own in each(move.state)
    ]
    outcomes = [
        Observable(own, writers[k](o.expr), writers[k](o.seen), o.random and noises[o.random, k])
        for o in program.outcomes
        if not is_unseen(program, o.expr)
        for k, own in each(o.variable)
    ]
    return replace(
        program,
        states=tuple(own for state in program.states for _, own in each(state)),
        actions=tuple(own for action in program.actions for _, own in each(action)),
        noises=tuple(noises.values()),
        moves=tuple(moves),
        outcomes=tuple(outcomes),
        payoff=Rule(ZERO, program.payoff.span),
        statics=(),
        shocks=(),
        requirements=(),
        initials=(),
        statistics=(),
        terminal=None,
        stop=None,
        players=None,
    )
