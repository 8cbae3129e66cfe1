"""What `bbl` reads off a game: the shocks behind each action, and each parameter's step."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property

from ddclang.errors import SourceFault
from ddclang.ir import nodes
from ddclang.ir.families import NORMAL
from ddclang.ir.nodes import Expr, derivative, symbols
from ddclang.ir.player_symbols import PlayerSymbols, rewritten, rewritten_move, rewritten_random
from ddclang.ir.program import Draw, Move, Program, Rule
from ddclang.ir.structure.loadings import loadings
from ddclang.ir.structure.structure import Structure

MOST_ALTERNATIVES = 32


def degree(expr: Expr, unknown: Collection[Expr]) -> float:
    """Return the degree of a polynomial in some parameters, or infinity if it is none."""
    if symbols(expr).isdisjoint(unknown):
        return 0
    if expr.is_Symbol:
        return 1
    parts = [degree(arg, unknown) for arg in expr.args]
    if expr.is_Mul:
        return sum(parts)
    selects = isinstance(expr, nodes.Pick) and not parts[0]
    looks_up = isinstance(expr, nodes.Lookup) and not any(parts[1:])
    return max(parts) if expr.is_Add or selects or looks_up else math.inf


class BblStructure:
    """`program` is the game from seat 0, with the noises of all seats."""

    def __init__(self, base: Program, seating: PlayerSymbols | None = None) -> None:
        assert base.players is not None
        self.base = base
        self.players = base.players
        self.seating = seating or PlayerSymbols(base)
        self.mine = rewritten(base, self.seating.at(0))
        noises = [
            rewritten_random(noise, self.seating.at(k))
            for noise in base.noises
            for k in range(1 if noise.variable.market else self.players.count)
        ]
        self.program = replace(self.mine, noises=tuple(noises))
        self.structure = Structure(self.mine)
        self.payoff = self.mine.payoff.expr
        self.controls = base.continuous_actions
        self.draws = self.mine.shock_draws

    def of_all(self, own: Collection[Expr]) -> frozenset[Expr]:
        """Return every seat's symbols for some of a player's own."""
        return frozenset(seat.get(s, s) for seat in self.seating.symbols for s in own)

    @cached_property
    def control_shocks(self) -> list[Draw]:
        """The shocks that move the best value of a continuous action."""
        margins = [symbols(derivative(self.payoff, x.symbol)) for x in self.controls]
        return [d for d in self.draws if any(d.symbol in margin for margin in margins)]

    @cached_property
    def choice_shocks(self) -> list[Draw]:
        """The payoff's other shocks, which the choice probabilities are inverted for."""
        return [
            d
            for d in self.draws
            if d.symbol in symbols(self.payoff) and d not in self.control_shocks
        ]

    @cached_property
    def feasibility_shocks(self) -> list[Draw]:
        """The shocks that decide which alternatives are open."""
        used = self.mine.closure(self.structure.feasible)
        return [draw for draw in self.draws if draw.symbol in used]

    @cached_property
    def logit(self) -> bool:
        found = self.structure.logit
        if found is None or len(found.shock.over) != len(self.base.discrete_actions):
            return False
        return set(self.choice_shocks) == set(found.shock.draws)

    @cached_property
    def slopes(self) -> dict[Expr, Expr] | None:
        """The payoff's slope in each taste, if they make one index for a choice between two."""
        form = loadings(self.payoff, [draw.symbol for draw in self.choice_shocks])
        families = [draw.law and draw.law.family for draw in self.choice_shocks]
        mixed = len(families) > 1 and set(families) != {NORMAL}
        later = self.of_all([d.symbol for d in (*self.draws, *self.program.noise_draws)])
        later |= self.of_all([action.symbol for action in self.base.actions])
        later |= self.of_all([move.symbol for move in self.base.moves])
        later -= {action.symbol for action in self.base.discrete_actions}
        if form is None or mixed or None in families:
            return None
        return None if any(symbols(slope) & later for slope in form[1].values()) else form[1]

    @cached_property
    def steered(self) -> tuple[Program, list[Move]]:
        """The noises and moves that are integrated when seat 0 deviates. The rest are drawn."""
        acts = {action.symbol for action in self.base.actions}
        noises = [
            n
            for n in self.mine.noises
            if not n.variable.market or self.program.closure(n.draws[0].symbol) & acts
        ]
        acts |= {noise.draws[0].symbol for noise in noises if not noise.variable.market}
        moves = [
            m
            for m in self.mine.moves
            if not m.state.market or self.program.closure(m.symbol) & acts
        ]
        return replace(self.mine, noises=tuple(noises)), moves

    @cached_property
    def of_moves(self) -> frozenset[Expr]:
        """All that the states' moves depend on."""
        return self.program.closure(*(move.symbol for move in self.mine.moves))

    def faults(self) -> Iterator[SourceFault]:
        yield from self._shock_faults()
        base = self.base
        controls = {x.symbol for x in self.controls}
        if base.clock:
            yield SourceFault(base.clock.span, "it needs one policy for all periods", "")
        for rule in self.mine.requirements:
            if symbols(rule.expr) & controls:
                hint = "Write the action as a share, in `[0, 1]`"
                yield SourceFault(rule.span, "only its domain may bound a continuous action", hint)
        program, moves = self.steered
        barred = controls | {d.symbol for d in program.noise_draws} | {m.symbol for m in moves}
        for move in (m for m in base.moves if not m.state.market and self.players.count > 1):
            if self.program.closure(*rewritten_move(move, self.seating.at(1)).needs) & barred:
                message = "a rival's continuous action or noise moves this state"
                yield SourceFault(move.span, message, "")

    def _shock_faults(self) -> Iterator[SourceFault]:
        count = math.prod(action.domain.size for action in self.base.discrete_actions)
        if count > MOST_ALTERNATIVES:
            message = f"there are {count:,} alternatives, past its limit of {MOST_ALTERNATIVES}"
            yield SourceFault(self.base.discrete_actions[-1].span, message, "")
        known = {parameter.symbol for parameter in self.base.parameters}
        later = self.of_moves | self.program.closure(self.structure.survival)
        later |= frozenset().union(*(draw.needs for draw in self.program.noise_draws))
        for draw in self.draws:
            if draw.nest:
                message = "it does not invert the nests of a `nested_gumbel`"
                yield SourceFault(draw.span, message, "Use `ccp` or `npl`")
            theirs = self.of_all([draw.symbol]) - {draw.symbol}
            if self.of_all([draw.symbol]) & later or theirs & symbols(self.payoff):
                message = f"`{draw.name}` reaches beyond the player's own payoff"
                yield SourceFault(
                    draw.span, message, "Make it a `noise` if it comes after the choice"
                )
            if draw in self.feasibility_shocks and (
                not draw.domain.finite or draw in self.control_shocks + self.choice_shocks
            ):
                message = "a shock in a `require` must be discrete, and stay out of the payoff"
                yield SourceFault(draw.span, message, "")
        for draw in self.control_shocks:
            if (
                draw is not self.control_shocks[0]
                or draw.needs - known
                or not (draw.law or draw.domain.finite)
            ):
                message = "continuous actions must follow one shock, with one distribution"
                yield SourceFault(draw.span, message, "")
        if self.choice_shocks and not self.logit and (count > 2 or self.slopes is None):
            message = (
                "it inverts a Gumbel shock for each alternative or, with two alternatives, "
                "additive shocks that are normal or one in number"
            )
            yield SourceFault(self.choice_shocks[0].span, message, "")

    def parameter_faults(
        self, first: Collection[Expr], rest: Collection[Expr]
    ) -> Iterator[SourceFault]:
        """`first` are the parameters that the moves' data give, and `rest` the other free ones."""
        mine = self.mine
        draws = (*self.draws, *(d for d in mine.noise_draws if d.symbol in symbols(self.payoff)))
        rules = [mine.discount, *mine.requirements, *filter(None, [mine.stop])]
        rules += [Rule(draw.mass, draw.span) for draw in draws if draw.mass is not None]
        rules += [Rule(move.symbol, move.span) for move in mine.moves]
        statics = [rule for _, rule in self.players.objectives]
        for parameter in self.base.parameters:
            name = parameter.name
            symbol = parameter.symbol
            hint = f"Hold it with `--fix {name}`"
            barred = statics + rules if symbol in rest else statics if symbol in first else []
            for rule in barred:
                if symbol in self.program.closure(rule.expr):
                    message = f"this uses `{name}`, and values must be linear in what is estimated"
                    yield SourceFault(rule.span, message, hint)
        linear: list[Expr] = []
        for parameter in (p for p in self.base.parameters if p.symbol in rest):
            linear.append(parameter.symbol)
            if degree(self.payoff, linear) > 1:
                message = f"the payoff is not linear in `{parameter.name}` and the other parameters"
                hint = f"Hold it with `--fix {parameter.name}`, or give each term its own"
                yield SourceFault(mine.payoff.span, message, hint)


def shocks_invert(structure: Structure) -> SourceFault | None:
    return next(BblStructure(structure.program).faults(), None)


def linear_values(structure: Structure) -> SourceFault | None:
    plan = BblStructure(structure.program)
    every = {parameter.symbol for parameter in plan.base.parameters}
    return next(plan.parameter_faults(every & plan.of_moves, every - plan.of_moves), None)
