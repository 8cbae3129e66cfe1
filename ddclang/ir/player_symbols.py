"""A game from one player's seat, with each sum over rivals written out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import sympy

from ddclang.ir.check.functions import REDUCTIONS
from ddclang.ir.game import of_others, personal
from ddclang.ir.nodes import ZERO, Across, Expr, Own, fresh_symbol
from ddclang.ir.program import Draw, Move, Program, Random, Rule

Rewrite = Callable[[Expr], Expr]


class PlayerSymbols:
    """Seat 0 is the player's own, and its rivals follow in their order.

    `symbols[k]` maps each of the file's personal symbols to seat k's. With `tallied`, sums that
    use rivals' actions run over further seats, from `count` on, which need not be in that order.
    """

    def __init__(self, program: Program, tallied: bool = False) -> None:
        assert program.players is not None
        self.base = program
        self.count = program.players.count
        self.tallied = tallied
        own = personal(program)
        seats = 1 + (self.count - 1) * (1 + tallied)
        self.symbols = [{s: fresh_symbol() if k else s for s in own} for k in range(seats)]
        self._actions = {action.symbol for action in program.discrete_actions}
        self._done: dict[tuple[Expr, tuple[int, ...]], Expr] = {}

    def at(self, seat: int) -> Rewrite:
        """Return what writes out one of the file's expressions for the player in a seat."""
        return lambda expr: self._expand(expr, (seat,))

    def _expand(self, expr: Expr, seats: tuple[int, ...]) -> Expr:
        if not expr.args:
            return self.symbols[seats[-1]].get(expr, expr)
        if (expr, seats) not in self._done:
            if isinstance(expr, Own):
                found = self._expand(expr.args[1], seats[: -int(expr.args[0])] or seats[:1])
            elif isinstance(expr, Across):
                found = self._reduce(expr, seats)
            else:
                found = expr.func(*(self._expand(arg, seats) for arg in expr.args))
            self._done[expr, seats] = found
        return self._done[expr, seats]

    def _reduce(self, node: Across, seats: tuple[int, ...]) -> Expr:
        members = [k for k in range(self.count) if node.group == "players" or k != seats[-1]]
        if self.tallied and of_others(node) & self._actions:
            members = [k and k + self.count - 1 for k in members]
        if not members:
            return ZERO if node.kind == "sum" else sympy.nan
        return REDUCTIONS[node.kind]([self._expand(node.args[1], (*seats, k)) for k in members])


def _maybe(rewrite: Rewrite, expr: Any) -> Any:
    return None if expr is None else rewrite(expr)


def rewritten_draw(draw: Draw, rewrite: Rewrite) -> Draw:
    return replace(draw.rewritten(rewrite), symbol=rewrite(draw.symbol))


def rewritten_random(random: Random, rewrite: Rewrite) -> Random:
    draws = tuple(rewritten_draw(draw, rewrite) for draw in random.draws)
    return replace(random, draws=draws, values=tuple(map(rewrite, random.values)))


def rewritten_move(move: Move, rewrite: Rewrite) -> Move:
    draw = move.draw and rewritten_draw(move.draw, rewrite)
    return replace(move, symbol=rewrite(move.symbol), expr=_maybe(rewrite, move.expr), draw=draw)


def rewritten(program: Program, rewrite: Rewrite) -> Program:
    """Return a program with every expression rewritten. Its variables stay the same."""

    def rule(old: Rule) -> Rule:
        return Rule(rewrite(old.expr), old.span)

    randoms = {old: rewritten_random(old, rewrite) for old in (*program.shocks, *program.noises)}
    outcomes = [
        replace(
            o, expr=rewrite(o.expr), seen=rewrite(o.seen), random=o.random and randoms[o.random]
        )
        for o in program.outcomes
    ]
    return replace(
        program,
        statics=tuple((variable, rewrite(expr)) for variable, expr in program.statics),
        shocks=tuple(randoms[shock] for shock in program.shocks),
        noises=tuple(randoms[noise] for noise in program.noises),
        payoff=rule(program.payoff),
        requirements=tuple(map(rule, program.requirements)),
        moves=tuple(rewritten_move(move, rewrite) for move in program.moves),
        initials=tuple(rewritten_move(move, rewrite) for move in program.initials),
        discount=rule(program.discount),
        terminal=program.terminal and rule(program.terminal),
        stop=program.stop and rule(program.stop),
        outcomes=tuple(outcomes),
        statistics=tuple(statistic.rewritten(rewrite) for statistic in program.statistics),
    )
