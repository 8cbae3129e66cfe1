"""What a game may not say, and what decides how it is solved."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from ddclang.errors import SourceFault, Span
from ddclang.ir.nodes import ONE, Across, Expr, Own, symbols
from ddclang.ir.program import Draw, Move, Program, Rule


def rules(program: Program) -> Iterator[Rule]:
    """Yield all the expressions that a player's choice rests on."""
    assert program.players is not None
    yield from (program.payoff, program.discount, *program.requirements)
    yield from filter(None, [program.terminal, program.stop])
    yield from (objective for _, objective in program.players.objectives)
    for random in (*program.shocks, *program.noises):
        yield from (Rule(value, random.variable.span) for value in random.values)
        yield from (Rule(draw.mass, draw.span) for draw in random.draws if draw.mass is not None)
    yield from map(_law, program.moves)


def _law(move: Move) -> Rule:
    return Rule(move.formula, move.span)


def personal(program: Program) -> dict[Expr, str]:
    """Return the symbols of which each player has its own, with their names."""
    assert program.players is not None
    statics = [variable for variable, _ in program.statics]
    variables = (program.players.variable, *program.states, *program.actions, *statics)
    own = {v.symbol: v.name for v in variables if not v.market}
    own |= {move.symbol: move.state.name for move in program.moves if not move.state.market}
    for random in (*program.shocks, *program.noises):
        if not random.variable.market:
            own |= {draw.symbol: random.variable.name for draw in random.draws}
    return own


def of_others(expr: Expr) -> frozenset[Expr]:
    """Return the symbols that `expr` takes from rivals."""
    mine = dict.fromkeys(expr.atoms(Own), ONE)
    return frozenset().union(*(symbols(node.xreplace(mine)) for node in expr.atoms(Across)))


def levels(program: Program) -> int:
    """Return how many values one player's own states take together."""
    return math.prod(state.domain.size for state in program.states if not state.market)


def state_count(program: Program, counted: bool) -> int:
    """Return the game's states: all players' if they are told apart, or else one's and counts."""
    assert program.players is not None
    own = levels(program)
    rivals = program.players.count - 1
    return math.prod(program.shape) * (
        math.comb(own + rivals - 1, rivals) if counted else own**rivals
    )


def cell_count(program: Program, counted: bool) -> int:
    """Return the states of all the players who differ, times a player's discrete actions."""
    assert program.players is not None
    kinds = 1 if program.players.symmetric else program.players.count
    actions = math.prod(action.domain.size for action in program.discrete_actions)
    return state_count(program, counted) * kinds * actions


def market_traits_alone(program: Program) -> Program:
    """Return the program with no state but the traits that a market's players share."""
    traits = [trait for trait in program.observed_traits if trait.market]
    unknown = [table.target for table in program.uncounted]
    return replace(
        program,
        states=tuple(state for state in program.states if state in traits),
        initials=tuple(m for m in program.initials if m.state in traits and m.state not in unknown),
        empiricals=tuple(table for table in program.empiricals if table not in program.uncounted),
    )


def common_draws(program: Program) -> list[Draw]:
    """Return the market's noise that moves the players' own states."""
    used = program.closure(*(move.symbol for move in program.moves if not move.state.market))
    return [n.draws[0] for n in program.noises if n.variable.market and n.draws[0].symbol in used]


def tallied(program: Program, expr: Expr) -> frozenset[Expr] | None:
    """Return the rivals' variables that sums over their actions use, or None if counts won't do."""
    known = {v.symbol for v in (*program.states, *program.discrete_actions)}
    actions = {a.symbol for a in program.discrete_actions}
    own = personal(program).keys()
    settled = {state.symbol for state in program.states} | {v.symbol for v, _ in program.statics}
    found: set[Expr] = set()
    for node in expr.atoms(Across):
        if (used := of_others(node) & own) - settled:
            if used - known or node.args[1].has(Across):
                return None
            found |= used if used & actions else set()
    return frozenset(found)


def why_apart(program: Program) -> str | None:
    """Say why a game's rivals must be told apart, or None if they can be counted."""
    assert program.players is not None
    if not program.players.symmetric:
        return "the players differ"
    for state in program.continuous:
        if not state.market:
            return f"each player's `{state.name}` is continuous"
    if len(program.players.firsts) > 1:
        return "`first` has several conditions"
    for rule in rules(program):
        if tallied(program, rule.expr) is None:
            return f"line {rule.span.line} needs more of the rivals than counts of their actions"
    moved = program.closure(
        *(move.symbol for move in program.moves),
        *([program.stop.expr] if program.stop else []),
    )
    laws = [*map(_law, program.moves), *filter(None, [program.stop])]
    for noise in (noise for noise in program.noises if noise.draws[0].symbol in moved):
        laws += [
            Rule(e, noise.variable.span)
            for e in (noise.values[0], noise.draws[0].mass)
            if e is not None
        ]
    for law in laws:
        if tallied(program, law.expr):
            return f"line {law.span.line} makes the future depend on rivals' current actions"
    markets = {move.symbol for move in program.moves if move.state.market}
    for move in program.moves:
        if not move.state.market and move.needs & markets:
            return f"line {move.span.line} uses where the market moves to"
    for draw in common_draws(program):
        if not draw.domain.finite:
            return f"the market noise `{draw.name}` has no finite domain"
    return None


def game_faults(program: Program) -> Iterator[SourceFault]:
    assert program.players is not None
    own = personal(program)
    player = program.players.variable
    for state in (*program.hidden, *(each.variable for each in program.coefficients)):
        yield SourceFault(state.span, "in a game nothing can be hidden", "remove `hidden`")
    for trait in (trait for trait in program.covariates if not trait.market):
        message = (
            f"a player's own `{trait.name}` needs a domain, since the game is solved for every "
            "value that its rivals' may have"
        )
        hint = f"give it one, or write `market trait {trait.name}` if a market's players share it"
        yield SourceFault(trait.span, message, hint)
    for state in program.without_transition:
        yield SourceFault(state.span, f"`{state.name}` has no `next` rule", "a game needs one")
    every = [*rules(program), *map(_law, program.initials)]
    every += [Rule(outcome.expr, outcome.variable.span) for outcome in program.outcomes]
    for rule in every if program.players.symmetric else ():
        if player.symbol in symbols(rule.expr):
            message = "this tells symmetric players apart"
            hint = "remove `symmetric`, or use a `trait`"
            yield SourceFault(rule.span, message, hint)
    private = {v.symbol for v in program.actions} | {d.symbol for d in program.shock_draws}
    early = [*program.requirements]
    for shock in program.shocks:
        laws = (*shock.values, *(draw.mass for draw in shock.draws if draw.mass is not None))
        early += [Rule(law, shock.variable.span) for law in laws]
    for rule in early:
        if unseen := sorted(own[symbol] for symbol in of_others(rule.expr) & private):
            message = f"a player does not know its rivals' `{unseen[0]}` when it chooses"
            yield SourceFault(rule.span, message, "all move at once: use their states")
    yield from _market_faults(program, own)


def _market_faults(program: Program, own: dict[Expr, str]) -> Iterator[SourceFault]:
    laws: list[tuple[str, Span, Expr, Expr]] = [
        (m.state.name, m.span, _law(m).expr, m.symbol)
        for m in (*program.moves, *program.initials)
        if m.state.market
    ]
    for noise in (noise for noise in program.noises if noise.variable.market):
        draw = noise.draws[0]
        law = noise.values[0] if draw.mass is None else draw.mass
        laws.append((draw.name, draw.span, law, draw.symbol))
    for name, span, law, _ in laws:
        shared = [n for n in law.atoms(Across) if n.group == "players" and not n.has(Own)]
        if mine := sorted(
            own[s] for s in symbols(law.xreplace(dict.fromkeys(shared, ONE))) if s in own
        ):
            message = f"`{name}` is common to all, so it cannot depend on one player's `{mine[0]}`"
            yield SourceFault(span, message, f"use `sum({mine[0]} over players)` or the like")
