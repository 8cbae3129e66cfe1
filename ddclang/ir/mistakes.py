"""Likely mistakes that show in a checked program, before anything is computed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from ddclang.errors import Diagnostic
from ddclang.ir.names import mentions
from ddclang.ir.program import Program
from ddclang.syntax import tree

# The others serve with no mention: as an outcome, an instrument, or a choice that is reported.
_TO_BE_USED = ("const", "param", "let", "state", "trait", "shock", "noise", "action")


def likely_mistakes(program: Program) -> Iterator[Diagnostic]:
    used = {name for statement in program.statements for name in _uses(statement)}
    idle = {p.name for p in program.parameters if p.symbol not in program.used}
    felt = _felt(program)
    unfelt = {s.variable.name for s in program.shocks if felt.isdisjoint(d.symbol for d in s.draws)}
    for statement in program.statements:
        name, keyword = statement.name, statement.keyword
        if name is None or keyword not in _TO_BE_USED or name.span.source is not program.source:
            continue
        unused = name.id not in used
        if keyword == "param" and (unused or (name.id in idle and not program.products)):
            message = f"the parameter `{name.id}` enters nothing, so no data can estimate it"
            yield Diagnostic(name.span, message, "use it in a rule, or remove it")
        elif keyword == "shock" and (unused or (name.id in unfelt and not program.products)):
            entry = f"[{', '.join(index.id for index in statement.indices)}]" * bool(
                statement.indices
            )
            message = f"the shock `{name.id}` reaches no payoff, so it changes no choice"
            yield Diagnostic(name.span, message, f"add `+ {name.id}{entry}` to the payoff, say")
        elif unused:
            yield Diagnostic(name.span, f"`{name.id}` is never used", "use it, or remove it")


def _uses(statement: tree.Statement) -> set[str]:
    """A state's own rule is no use of it, and nor is giving a name a new value."""
    values = tuple(value for _, value in statement.changes)
    formals = [name.id for name in statement.indices] if statement.keyword == "let" else []
    found = mentions((replace(statement, changes=()), values), frozenset(formals))
    own = statement.name.id if statement.name and statement.keyword in ("next", "initial") else ""
    return {name.id for name, kind in found if kind != "law" and name.id != own}


def _felt(program: Program) -> frozenset[object]:
    """Return the symbols that bear on the payoff, now or through later states."""
    rules = [program.payoff, program.stop, *program.requirements]
    return program.closure(*(r.expr for r in rules if r), *(m.symbol for m in program.moves))
