"""What the data show of moves, noise and outcomes, as expressions for their likelihood."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

from ddclang.errors import Span
from ddclang.estimation.likelihood.densities import as_one_normal, is_near, move_law
from ddclang.ir import nodes
from ddclang.ir.inverse import solve
from ddclang.ir.nodes import ONE, ZERO, Expr, Given, derivative, fresh_symbol, symbols
from ddclang.ir.program import Draw, Move, Observable, Program
from ddclang.ir.structure.structure import Structure, landing, linked
from ddclang.ir.variables import Variable
from ddclang.problem.switches import is_step


@dataclass(frozen=True, eq=False)
class Shown:
    """One thing that a row may show. Its likelihood is `probability * exp(log_density)`."""

    kind: str  # `move`, `noise`, `observe` or `survival`
    variable: Variable | None
    symbol: Expr  # stands for the value in the data
    span: Span
    probability: Expr = ONE
    log_density: Expr = ZERO
    seen: Expr = ONE  # the `where` of an `observe`
    guarded: tuple[Draw, ...] = ()  # the draws whose distributions it rests on
    equation: Expr | None = None  # a continuous value, in terms of the shocks and of `own`
    own: Draw | None = None  # the noise that gives it `log_density`. Without one it has none

    @property
    def what(self) -> str:
        if self.variable is None:
            return "periods after a stop"
        return f"{'moves' if self.kind == 'move' else 'values'} of `{self.variable.name}`"


class Evidence:
    """The likelihood's parts other than the choice, given which noises have a column.

    A noise in the data is known, and its likelihood stands in for the moves that it drives. The
    other noises are `hidden`, and are integrated out of the parts that they link. So are
    the outcomes that are named in `unseen`. `empty` holds the symbols of the states, next states
    and actions that some rows lack, which a filter sums over on their points.
    """

    def __init__(
        self,
        structure: Structure,
        columns: Collection[str],
        unseen: Collection[str] = (),
        empty: Collection[Expr] = (),
        unmatched: Collection[Move] = (),
    ) -> None:
        self.program: Program = structure.program
        self._empty = frozenset(empty)
        self.unmatched = unmatched  # moves that are rounded, since the data do not keep to them
        self.pins: dict[Expr, Expr] = {}  # continuous draws, solved from the values that they gave
        self.hidden: list[Draw] = []
        self.driven: list[
            tuple[Move, Expr]
        ] = []  # moves that known noise decides, with their chance
        self.shown: list[Shown] = []
        # Moves of continuous states, with whether they are certain and yet depart from their rules.
        self.certain: list[tuple[Move, Expr]] = []
        self.rounded: list[Move] = []  # those whose density has no formula
        self.unfitted: list[Move] = []  # those that follow from a measured action
        self._known: set[Expr] = set()
        # The hidden states, now and next period.
        self.latent = {state.symbol for state in self.program.hidden}
        self.latent |= {move.symbol for move in self.program.moves if move.state.hidden}
        seen = {outcome.variable: outcome.seen for outcome in self.program.outcomes}
        for noise in self.program.noises:
            name = noise.variable.name
            observed = noise.variable.role == "observe"
            if (observed and name not in unseen) or name in columns:
                self._add_draw(noise.variable, noise.draws[0], seen.get(noise.variable, ONE))
            else:
                self.hidden.append(noise.draws[0])
        for outcome in self.program.outcomes:
            if outcome.random is None and outcome.variable.name not in unseen:
                self._add_outcome(outcome)
        for move in self.program.moves:
            self._add_move(move)
        if self.program.stop:
            span = self.program.stop.span
            self.shown.append(Shown("survival", None, fresh_symbol(), span, structure.survival))
        self.hidden = [draw.replacing(self.pins) for draw in self.hidden]
        self.shown = [self._pinned(shown) for shown in self.shown]
        self.driven = [(move, probability.xreplace(self.pins)) for move, probability in self.driven]
        self.certain = [(move, departs.xreplace(self.pins)) for move, departs in self.certain]
        self._check_seen()

    def _pin(self, symbol: Expr, value: Expr) -> None:
        value = value.xreplace(self.pins)
        self.pins = {s: e.xreplace({symbol: value}) for s, e in self.pins.items()} | {symbol: value}
        self._known.add(symbol)

    def _pinned(self, shown: Shown) -> Shown:
        return replace(
            shown,
            probability=shown.probability.xreplace(self.pins),
            log_density=shown.log_density.xreplace(self.pins),
            seen=shown.seen.xreplace(self.pins),
            guarded=tuple(draw.replacing(self.pins) for draw in shown.guarded),
        )

    def _add_draw(self, variable: Variable, draw: Draw, seen: Expr) -> None:
        equation = draw.law.value(draw.symbol).xreplace(self.pins) if draw.law else None
        if draw.law is None:
            symbol = draw.symbol
            log_density = nodes.Log(draw.mass)
            self._known.add(symbol)
        else:
            symbol = fresh_symbol()
            log_density = draw.law.log_density(symbol)
            self._pin(draw.symbol, draw.law.standardize(symbol))
        shown = Shown(variable.role, variable, symbol, draw.span, ONE, log_density, seen, (draw,))
        self.shown.append(replace(shown, equation=equation, own=draw) if draw.law else shown)

    def _add_outcome(self, outcome: Observable) -> None:
        variable = outcome.variable
        expr = outcome.expr.xreplace(self.pins)
        y = fresh_symbol()
        random = [d for d in (*self.program.shock_draws, *self.hidden) if d.symbol in symbols(expr)]
        smooth = [draw for draw in random if draw.law and not is_step(expr, draw.symbol)]
        shown = Shown("observe", variable, y, variable.span, seen=outcome.seen)
        if not smooth:
            gap = nodes.Max(expr - y, y - expr)  # a file keeps only so many digits
            near = nodes.AtMost(gap, 1e-6 * (1 + nodes.Max(y, -y)))
            if random or self.latent & symbols(expr):
                self.shown.append(replace(shown, probability=near))
            return
        for draw in reversed(smooth):
            if draw in self.hidden and draw.law and (u := solve(expr, y, draw.symbol)) is not None:
                slope = derivative(u, y)
                density = nodes.LogDensity(Given(draw.law.family), u)
                log_density = density + nodes.Log(nodes.Max(slope, -slope))
                shown = replace(shown, log_density=log_density, guarded=(draw,))
                self.shown.append(replace(shown, equation=expr, own=draw))
                self.hidden.remove(draw)
                self._pin(draw.symbol, u)
                return
        if not any(draw in self.hidden for draw in smooth):
            self.shown.append(replace(shown, equation=expr))
            return
        raise variable.span.error(
            f"the density of `{variable.name}` cannot be worked out from this",
            f"give it one of its own, as in `observe {variable.name} ~ normal(…, sd)`",
        )

    def _add_move(self, move: Move) -> None:
        shown = Shown("move", move.state, move.symbol, move.span)
        drawn = (*self.program.shock_draws, *self.program.noise_draws)
        used = move.needs & {draw.symbol for draw in drawn}
        if self._is_a_budget(move):
            self.unfitted.append(move)
        elif move.draw:
            mass = nodes.Log(move.draw.mass)
            self.shown.append(replace(shown, log_density=mass, guarded=(move.draw,)))
        elif move.state.domain.continuous and move.symbol in self._empty:
            self.shown.append(replace(shown, probability=landing(move)))
        elif move.state.domain.continuous:
            self._add_continuous_move(move, shown)
        elif used and used <= self._known and not self.latent & {move.symbol, *move.needs}:
            self.driven.append((move, landing(move)))
        else:
            self.shown.append(replace(shown, probability=landing(move)))

    def _is_a_budget(self, move: Move) -> bool:
        """Say whether a seen state moves by a measured action, as wealth does by consumption.

        Such a move would show the action exactly, and rule out all parameters but the true ones.
        Without it the likelihood is that of each row given its state. Beside another hidden
        variable the move tells of that too, and so must stay.
        """
        program = self.program
        return (
            move.expr is not None
            and move.state.domain.is_grid
            and move.symbol not in self._empty
            and any(action.symbol in symbols(move.expr) for action in program.measured)
            and all(each in program.measured for each in program.hidden)
        )

    def _add_continuous_move(self, move: Move, shown: Shown) -> None:
        program = self.program
        expr = move.formula.xreplace(self.pins)
        if move in self.unmatched:
            self._add_rounded(move, shown)
            return
        own = [d for d in self.hidden if d.law and d.symbol in symbols(expr)]
        expr = as_one_normal(expr, [draw for draw in own if not self._drives_more(draw, move)])
        noises = [draw for draw in self.hidden if draw.symbol in symbols(expr)]
        smooth = [draw for draw in noises if draw.law and not is_step(expr, draw.symbol)]
        shocks = [draw for draw in program.shock_draws if draw.symbol in symbols(expr)]
        if not smooth and any(draw.law and not is_step(expr, draw.symbol) for draw in shocks):
            self.shown.append(replace(shown, equation=expr))
            return
        unknown = {draw.symbol for draw in (*noises, *shocks)} | self.latent
        unknown |= self._empty
        listed = {v.symbol: v.domain for v in (*program.states, *program.discrete_actions)}
        listed |= {each.symbol: each.state.domain for each in program.moves}
        summed = {symbol: domain for symbol, domain in listed.items() if symbol in unknown}
        recorded = [symbol for symbol, domain in listed.items() if domain.continuous]
        recorded += [action.symbol for action in program.continuous_actions]
        recorded += [
            part.symbol for part in self.shown if part.equation is not None and part.kind != "move"
        ]
        if not smooth and unknown.isdisjoint(symbols(expr)):
            self.certain.append((move, nodes.Not(is_near(expr, move, recorded))))
            return
        if not smooth and not any(d.continuous and s in symbols(expr) for s, d in summed.items()):
            self.shown.append(replace(shown, probability=is_near(expr, move, recorded)))
            return
        fixed = {parameter.symbol for parameter in program.parameters}
        law = move_law(move, expr, noises, unknown, fixed, summed, recorded)
        solved = [d for d in smooth if law and d.symbol not in symbols(law.log_likelihood)]
        u = solve(expr, move.symbol, solved[0].symbol) if len(solved) == 1 else None
        if law is None or (u is None and any(self._drives_more(d, move) for d in solved)):
            self._add_rounded(move, shown)
            return
        shown = replace(shown, log_density=law.log_likelihood, guarded=tuple(smooth))
        if law.departs != ZERO:
            self.certain.append((move, law.departs))
        if u is not None and law.atom == ZERO:
            shown = replace(shown, equation=expr, own=solved[0])
        if u is not None and (law.atom == ZERO or self._drives_more(solved[0], move)):
            self.hidden.remove(solved[0])
            self._pin(solved[0].symbol, u)
        self.shown.append(shown)

    def _add_rounded(self, move: Move, shown: Shown) -> None:
        self.rounded.append(move)
        self.shown.append(replace(shown, probability=landing(move)))

    def _drives_more(self, draw: Draw, move: Move) -> bool:
        """Say whether anything that a row shows uses the draw, besides this move."""
        program = self.program
        rules = [other.formula for other in program.moves if other is not move]
        rules += [outcome.expr for outcome in program.outcomes]
        rules += [other.mass for other in program.noise_draws if other.mass is not None]
        rules += [program.stop.expr] if program.stop else []
        return any(draw.symbol in symbols(rule) for rule in rules)

    def _check_seen(self) -> None:
        unknown = {draw.symbol for draw in (*self.program.shock_draws, *self.hidden)}
        unknown |= self.latent | {parameter.symbol for parameter in self.program.parameters}
        for shown in self.shown:
            if symbols(shown.seen) & {*unknown, shown.symbol}:
                raise shown.span.error(
                    "the data must show whether this `where` holds",
                    "let it use only states, actions and other outcomes",
                )

    def needs(self, shown: Shown) -> frozenset[Expr]:
        """Return all that a part depends on, the inputs of its hidden draws included."""
        found = {shown.symbol, *symbols(shown.probability), *symbols(shown.log_density)}
        if shown.equation is not None and shown.own is None:
            found |= symbols(shown.equation)
        for draw in reversed((*self.program.shock_draws, *self.hidden)):
            if draw.symbol in found and draw in self.hidden:
                found |= draw.needs
        return frozenset(found)

    @cached_property
    def joint(self) -> list[Shown]:
        """The parts that rest on shocks, if any of those shocks is continuous."""
        draws = self.program.shock_draws
        if not any(d.law and d.symbol in self.needs(part) for part in self.shown for d in draws):
            return []
        shocks = {draw.symbol for draw in draws}
        groups = self._linked(self.shown)
        return [p for group in groups if any(shocks & self.needs(x) for x in group) for p in group]

    @cached_property
    def entangled(self) -> list[Shown]:
        """With anything hidden, the parts that tell of it, or that rest on the choice's shocks."""
        program = self.program
        unknown = {step.symbol for step in program.shock_draws} | self.latent
        unknown |= {action.symbol for action in program.continuous_actions}
        groups = self._linked(self.shown) if self.latent else []
        return [p for group in groups if any(unknown & self.needs(x) for x in group) for p in group]

    def groups(self) -> list[list[Shown]]:
        """Return the other parts in groups that are independent, given the row and its shocks."""
        taken = [*self.joint, *self.entangled]
        return self._linked([shown for shown in self.shown if shown not in taken])

    def _linked(self, parts: list[Shown]) -> list[list[Shown]]:
        hidden = {draw.symbol for draw in self.hidden}
        return linked((shown, self.needs(shown) & hidden) for shown in parts)
