"""A program with every expression rewritten, or with other variables in place of some."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

from ddclang.ir.nodes import Expr
from ddclang.ir.program import Draw, Move, Observable, Program, Random, Rule
from ddclang.ir.variables import Variable


def rewritten(program: Program, rewrite: Callable[[Expr], Expr]) -> Program:
    """Return the program with `rewrite` applied to each whole expression in it."""
    draws: dict[Draw, Draw] = {}
    randoms: dict[Random, Random] = {}

    def rule(old: Rule) -> Rule:
        return Rule(rewrite(old.expr), old.span)

    def draw(old: Draw) -> Draw:
        if old not in draws:
            draws[old] = old.rewritten(rewrite)
        return draws[old]

    def random(old: Random) -> Random:
        if old not in randoms:
            values = tuple(map(rewrite, old.values))
            randoms[old] = replace(old, draws=tuple(map(draw, old.draws)), values=values)
        return randoms[old]

    def move(old: Move) -> Move:
        expr = None if old.expr is None else rewrite(old.expr)
        return replace(old, expr=expr, draw=old.draw and draw(old.draw))

    def outcome(old: Observable) -> Observable:
        own = old.random and random(old.random)
        return Observable(old.variable, rewrite(old.expr), rewrite(old.seen), own)

    statistics = []
    for statistic in program.statistics:
        twin = statistic.recorded and statistic.recorded.rewritten(rewrite)
        statistics.append(replace(statistic.rewritten(rewrite), recorded=twin))
    players = program.players
    if players:
        players = replace(
            players,
            firsts=tuple((draw(each), rewrite(condition)) for each, condition in players.firsts),
            objectives=tuple((variable, rule(each)) for variable, each in players.objectives),
        )
    return replace(
        program,
        statics=tuple((variable, rewrite(expr)) for variable, expr in program.statics),
        shocks=tuple(map(random, program.shocks)),
        noises=tuple(map(random, program.noises)),
        payoff=rule(program.payoff),
        requirements=tuple(map(rule, program.requirements)),
        moves=tuple(map(move, program.moves)),
        initials=tuple(map(move, program.initials)),
        discount=rule(program.discount),
        bias=program.bias and replace(program.bias, expr=rewrite(program.bias.expr)),
        terminal=program.terminal and rule(program.terminal),
        stop=program.stop and rule(program.stop),
        outcomes=tuple(map(outcome, program.outcomes)),
        statistics=tuple(statistics),
        players=players,
        coefficients=tuple(replace(each, draw=draw(each.draw)) for each in program.coefficients),
    )


def with_variables(program: Program, new: Mapping[Variable, Variable]) -> Program:
    """Return the program with other states or traits in place of some. They keep their symbols."""

    def own(variable: Variable) -> Variable:
        return new.get(variable, variable)

    return replace(
        program,
        states=tuple(map(own, program.states)),
        moves=tuple(replace(move, state=own(move.state)) for move in program.moves),
        initials=tuple(replace(move, state=own(move.state)) for move in program.initials),
        empiricals=tuple(
            replace(table, target=own(table.target), given=tuple(map(own, table.given)))
            for table in program.empiricals
        ),
        coefficients=tuple(
            replace(each, variable=own(each.variable)) for each in program.coefficients
        ),
    )
