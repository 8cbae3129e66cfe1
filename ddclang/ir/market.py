"""What the agents of one market share: states, traits and noise that no one of them moves."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from ddclang.errors import SourceFault
from ddclang.ir.inverse import affine
from ddclang.ir.nodes import ZERO, Expr, symbols
from ddclang.ir.program import Program, Random
from ddclang.ir.structure.structure import Structure
from ddclang.ir.variables import Variable


def market_faults(program: Program) -> Iterator[SourceFault]:
    """Yield each rule of the market's that uses something of one agent's."""
    own = {v.symbol: v for v in (*program.states, *program.actions) if not v.market}
    own |= {move.symbol: move.state for move in program.moves if not move.state.market}
    for random in (*program.shocks, *program.noises):
        if not random.variable.market:
            own |= {draw.symbol: random.variable for draw in random.draws}
    rules = [(m.state, m.span, m.needs) for m in (*program.moves, *program.initials)]
    rules += [
        (n.variable, n.variable.span, n.draws[0].needs | symbols(n.values[0]))
        for n in program.noises
    ]
    for variable, span, needs in rules:
        if variable.market and (other := next((own[s] for s in own if s in needs), None)):
            message = (
                f"`{variable.name}` is common to a market, so it cannot depend on one agent's "
                f"`{other.name}`"
            )
            hint = "use only what is declared with `market`"
            if other.role in ("state", "trait", "noise"):
                hint = f"declare `market {other.role} {other.name}`, or leave it out"
            yield SourceFault(span, message, hint)


def missing_law(program: Program) -> SourceFault | None:
    """Point at a market state with no `next`, without which the model has no solution."""
    for state in program.without_transition:
        hint = f"add `next {state.name} ~ …`, which only the method `eccp` does without"
        return SourceFault(state.span, f"`{state.name}` has no law of motion", hint)
    return None


def unseen_shock_fault(structure: Structure) -> SourceFault | None:
    """Point at a hidden variable that cannot be left to a regression's error."""
    program = structure.program
    own = [move.symbol for move in program.moves if not move.state.market]
    drawn = {draw.symbol for draw in structure.inner_draws}
    hidden = [state for state in program.states if state.hidden]
    rules = [structure.feasible, structure.survival, program.discount.expr, *own]
    rules += [structure.logit.scale] if structure.logit else []
    elsewhere = program.closure(*rules, *(symbols(structure.payoff) - {s.symbol for s in hidden}))
    for state in hidden:
        if not state.market:
            hint = "remove `hidden` if the data have a column for it"
            return SourceFault(
                state.span, f"it cannot integrate out the hidden `{state.name}`", hint
            )
        form = affine(structure.payoff, state.symbol)
        if state.symbol in elsewhere or not form or drawn & symbols(form[1]):
            message = f"the hidden `{state.name}` cannot be left to the regression's error"
            hint = "add it to the payoff, and let nothing else of the agent's depend on it"
            return SourceFault(state.span, message, hint)
    return None


def as_seen(program: Program) -> Program:
    """Return one agent's model with no law for the market, and each hidden state at zero."""
    hidden = {state.symbol for state in program.states if state.hidden}
    moves = tuple(move for move in program.moves if not move.state.market)
    outcomes = tuple(
        o for o in program.outcomes if hidden.isdisjoint(program.closure(o.expr, o.seen))
    )
    rules = [program.payoff, *filter(None, [program.stop])]
    exprs = [*(rule.expr for rule in rules), *(outcome.expr for outcome in outcomes)]
    used = program.closure(*exprs, *(move.symbol for move in moves))

    def stays(variable: Variable) -> bool:
        return variable.market and variable.role == "state"

    def needed(noise: Random) -> bool:
        return noise.draws[0].symbol in used

    zeros: dict[Expr, Expr] = dict.fromkeys(hidden, ZERO)
    return replace(
        program,
        states=tuple(state for state in program.states if not state.hidden),
        payoff=replace(program.payoff, expr=program.payoff.expr.xreplace(zeros)),
        noises=tuple(filter(needed, program.noises)),
        empiricals=tuple(table for table in program.empiricals if not stays(table.target)),
        moves=moves,
        outcomes=outcomes,
        initials=(),
        terminal=None,
    )
