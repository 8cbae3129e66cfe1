"""Actions after which the past no longer matters: renewal actions, and terminal ones."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ddclang.ir.nodes import ZERO, Expr, symbols
from ddclang.ir.program import Program
from ddclang.ir.scope import Scope
from ddclang.ir.structure.shocks import assignments
from ddclang.ir.structure.structure import Structure

_MOST_ALTERNATIVES = 2000
_MOST_STATES = 10_000_000  # at which a `require` is tried


@dataclass(frozen=True)
class Renewal:
    alternative: int  # its place among the combinations of the discrete actions
    terminal: bool
    text: str  # such as `decision = replace`

    @property
    def sentence(self) -> str:
        return f"`{self.text}` is the {'terminal' if self.terminal else 'renewal'} action."


def renewals(structure: Structure) -> list[Renewal]:
    """Return the alternatives that are always feasible, and end or erase the effect of a choice.

    A terminal one stops the agent. After a renewal, the next state depends only on states that no
    action steers. Either way, if it is taken tomorrow, today's choice changes nothing later.
    """
    program = structure.program
    actions = structure.program.discrete_actions
    shape = [action.domain.size for action in actions]
    if program.continuous_actions or math.prod(shape) > _MOST_ALTERNATIVES:
        return []
    steered = _steered(program)
    chosen = steered | {action.symbol for action in actions}
    # Otherwise today's choice changes the weight that the far future gets.
    even = chosen.isdisjoint(program.closure(structure.survival, program.discount.expr))
    moved = [move.symbol for move in program.moves]
    found = []
    for alternative, values in enumerate(assignments(actions)):
        terminal = structure.survival.xreplace(values) == ZERO
        renews = even and steered.isdisjoint(_inputs(program, moved, values))
        if (terminal or renews) and _always(program, structure.feasible.xreplace(values)):
            places = zip(actions, np.unravel_index(alternative, shape), strict=True)
            text = ", ".join(f"{a.name} = {a.domain.value_at(int(k))}" for a, k in places)
            found.append(Renewal(alternative, terminal, text))
    return found


def renewal_findings(structure: Structure) -> Iterator[str]:
    found = renewals(structure)
    if not found:
        return
    if not found[0].terminal and not _steered(structure.program):
        yield "no action changes the future, so each choice is static"
        return
    kind = "terminal" if found[0].terminal else "renewal"
    others = f", as are {len(found) - 1} more" if len(found) > 2 else ""
    shown = found[:1] if others else found
    yield from (f"`{each.text}` is a {kind} action{others}" for each in shown)


def _steered(program: Program) -> frozenset[Expr]:
    """Return the states that an action moves, at once or through other states."""
    inputs = {move.state.symbol: program.closure(move.symbol) for move in program.moves}
    reached = {action.symbol for action in program.actions}
    while more := {s for s, used in inputs.items() if used & reached} - reached:
        reached |= more
    return frozenset(reached & inputs.keys())


def _inputs(program: Program, wanted: Iterable[Expr], values: Mapping[Expr, Expr]) -> set[Expr]:
    """Return all that some moves depend on, once the actions have these values."""
    found = set(wanted)
    rules = [(draw.symbol, draw.mass) for draw in (*program.shock_draws, *program.noise_draws)]
    rules += [(move.symbol, move.formula) for move in program.moves]
    for symbol, rule in reversed(rules):
        if symbol in found and rule is not None:
            found |= symbols(rule.xreplace(values))
    return found


def _always(program: Program, condition: Expr) -> bool:
    """Say whether a condition holds in every state and period."""
    known = (*program.states, *filter(None, [program.clock]))
    used = [variable for variable in known if variable.symbol in symbols(condition)]
    if len(used) < len(symbols(condition)):
        return False
    if math.prod(variable.domain.size for variable in used) > _MOST_STATES:
        return False
    grids = np.ix_(*(variable.domain.values for variable in used))
    with np.errstate(all="ignore"):
        holds = Scope({v.symbol: grid for v, grid in zip(used, grids, strict=True)})(condition)
    return bool(np.all(holds == 1))
