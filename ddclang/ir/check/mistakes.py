"""Likely mistakes that show in a checked program, before anything is computed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from ddclang.errors import SourceFault, Span, listing
from ddclang.ir.check.names import mentions
from ddclang.ir.nodes import Expr
from ddclang.ir.program import Program
from ddclang.ir.structure.shocks import assignments
from ddclang.ir.structure.structure import Structure
from ddclang.ir.variables import unravel
from ddclang.syntax import tree

# The others serve with no mention: as an outcome, an instrument, or a choice that is reported.
_TO_BE_USED = ("const", "param", "let", "state", "trait", "shock", "noise", "action")
_MOST_DRAWS = 100  # of a shock whose every entry is traced to the payoff
_MOST_ALIKE = 3  # warnings of one kind that are given one by one


@dataclass(frozen=True)
class _Kind:
    """A warning's code, and what is said of many such mistakes at once, after their number."""

    code: str
    message: str
    hint: str

    def at(self, span: Span, message: str, hint: str, name: str, subject: str = "") -> _Mistake:
        return _Mistake(span, message, hint, self.code, (name,), kind=self, subject=subject or name)


_IDLE = _Kind(
    "unused-parameter",
    "parameters enter nothing, so no data can estimate them",
    "use them in rules, or remove them",
)
_UNFELT = _Kind(
    "unused-shock",
    "shocks reach no payoff, so they change no choice",
    "add them to the payoff, say",
)
_UNUSED = _Kind("unused-name", "names are never used", "use them, or remove them")
_INERT = _Kind(
    "inert-shock",
    "shocks add the same to every action's payoff, so they change no choice",
    "give each action a draw of its own, or remove them",
)
_ELSE = "put the `if` in brackets: an `else` runs to the line's end"
_LOST = _Kind("unused-shock-entry", "entries of shocks reach no payoff", f"if they should, {_ELSE}")
_IMPOSSIBLE = _Kind(
    "impossible-comparison",
    "comparisons are with a value that the variable never has",
    "check them against its domain",
)


@dataclass(frozen=True, kw_only=True)
class _Mistake(SourceFault):
    kind: _Kind
    subject: str  # what stands for it in a list of its kind


def merged(mistakes: Sequence[SourceFault]) -> Iterator[SourceFault]:
    """Yield the mistakes, with one in place of many of a kind. An editor marks each instead."""
    alike: dict[_Kind, list[_Mistake]] = {}
    for mistake in mistakes:
        if isinstance(mistake, _Mistake):
            alike.setdefault(mistake.kind, []).append(mistake)
    for mistake in mistakes:
        if not isinstance(mistake, _Mistake) or len(alike[mistake.kind]) <= _MOST_ALIKE:
            yield mistake
        elif mistake is (group := alike[mistake.kind])[0]:
            subjects = listing(dict.fromkeys(each.subject for each in group))
            message = f"{len(group):,} {mistake.kind.message}: {subjects}"
            names = tuple(dict.fromkeys(name for each in group for name in each.names))
            yield SourceFault(mistake.span, message, mistake.kind.hint, mistake.code, names)


def likely_mistakes(program: Program) -> Iterator[SourceFault]:
    used = {name for statement in program.statements for name in _uses(statement)}
    idle = {p.name for p in program.parameters if p.symbol not in program.used}
    felt = _felt(program)
    unfelt = {s.variable.name for s in program.shocks if felt.isdisjoint(d.symbol for d in s.draws)}
    for statement in program.statements:
        name = statement.name
        keyword = statement.keyword
        if name is None or keyword not in _TO_BE_USED or name.span.source is not program.source:
            continue
        unused = name.id not in used
        if keyword == "param" and (unused or (name.id in idle and not program.products)):
            message = f"the parameter `{name.id}` enters nothing, so no data can estimate it"
            hint = "use it in a rule, or remove it"
            yield _IDLE.at(name.span, message, hint, name.id)
        elif keyword == "shock" and (unused or (name.id in unfelt and not program.products)):
            entry = (
                f"[{', '.join(index.id for index in statement.indices)}]"
                if statement.indices
                else ""
            )
            message = f"the shock `{name.id}` reaches no payoff, so it changes no choice"
            hint = f"add `+ {name.id}{entry}` to the payoff, say"
            yield _UNFELT.at(name.span, message, hint, name.id)
        elif unused:
            message = f"`{name.id}` is never used"
            hint = "use it, or remove it"
            yield _UNUSED.at(name.span, message, hint, name.id)
    if not program.products:
        yield from _misplaced_shocks(program, unfelt)
    yield from _impossible_values(program)


def _misplaced_shocks(program: Program, unfelt: set[str]) -> Iterator[SourceFault]:
    """Find a shock that lacks its index, and one that an `if` has kept from some actions."""
    structure = Structure(program)
    payoff = program.payoff
    shown = program.closure(*(outcome.expr for outcome in program.outcomes))
    for shock in program.shocks:
        name = shock.variable.name
        drawn = {draw.symbol for draw in shock.draws}
        if name in unfelt or drawn & (shown | structure.beyond_payoff):
            continue
        if shock in structure.inert_shocks:
            entry = ", ".join(each.name for each in shock.over or program.discrete_actions)
            hint = f"give each action a draw of its own: `{name}[{entry}]`, here and in the payoff"
            message = f"`{name}` adds the same to every action's payoff, so it changes no choice"
            hint = hint if entry else "remove it"
            yield _INERT.at(shock.variable.span, message, hint, name)
        elif shock.over and len(drawn) <= _MOST_DRAWS and set(shock.over) <= set(program.actions):
            cases = assignments(shock.over)
            felt = program.closure(*(payoff.expr.xreplace(case) for case in cases))
            if lost := [k for k, draw in enumerate(shock.draws) if draw.symbol not in felt]:
                places = unravel(np.array(lost[0]), [each.domain.size for each in shock.over])
                pairs = zip(shock.over, places, strict=True)
                entry = ", ".join(str(each.domain.value_at(int(k))) for each, k in pairs)
                subject = f"{name}[{entry}]"
                message = f"`{subject}` reaches no payoff"
                hint = f"if it should, {_ELSE}"
                yield _LOST.at(payoff.span, message, hint, name, subject)


def _impossible_values(program: Program) -> Iterator[SourceFault]:
    """Find each `x == 7` for a variable that is never 7."""
    variables = (*program.states, *program.actions)
    domains = {v.name: v.domain for v in variables if v.domain.kind in ("range", "set")}
    for statement in program.statements:
        hidden = {name.id for name in statement.indices} if statement.keyword == "let" else set()
        for node in _within(statement):
            if not isinstance(node, tree.Chain) or node.operators not in (("==",), ("!=",)):
                continue
            name, number = sorted(node.operands, key=lambda side: isinstance(side, tree.Number))
            if (
                isinstance(name, tree.Name)
                and isinstance(number, tree.Number)
                and name.id in domains.keys() - hidden
                and domains[name.id].locate(np.array([number.value]))[0] < 0
                and node.span.source is program.source
            ):
                message = f"`{name.id}` is never {number.value:g}"
                hint = f"its values are {domains[name.id]}"
                subject = f"{name.id} {node.operators[0]} {number.value:g}"
                yield _IMPOSSIBLE.at(node.span, message, hint, name.id, subject)


def _within(statement: tree.Statement) -> Iterator[tree.Node]:
    pending: list[object] = [statement]
    while pending:
        if isinstance(node := pending.pop(), tuple):
            pending += node
        elif isinstance(node, tree.Node):
            yield node
            pending += [getattr(node, field.name) for field in fields(node)]


def _uses(statement: tree.Statement) -> set[str]:
    """A state's own rule is no use of it, and nor is giving a name a new value."""
    values = tuple(value for _, value in statement.changes)
    formals = [name.id for name in statement.indices] if statement.keyword == "let" else []
    found = mentions((replace(statement, changes=()), values), frozenset(formals))
    own = statement.name.id if statement.name and statement.keyword in ("next", "initial") else ""
    return {name.id for name, kind in found if kind != "law" and name.id != own}


def _felt(program: Program) -> frozenset[Expr]:
    """Return the symbols that bear on the payoff, now or through later states."""
    rules = [program.payoff, program.stop, *program.requirements]
    return program.closure(*(r.expr for r in rules if r), *(m.symbol for m in program.moves))
