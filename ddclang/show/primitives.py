"""A model's statements as equations, under the headings that a paper would give them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ddclang.errors import Span
from ddclang.kinds import ModelKind
from ddclang.show.text import TextPrinter
from ddclang.syntax import tree
from ddclang.typing import Floats

_MOST_ENTRIES = 150  # of a table that is printed whole
_HEADINGS = {
    "Players": ("players",),
    "Products, each with a Gumbel draw of its own": ("products",),
    "Payoff": ("payoff",),
    "Definitions": ("let", "static"),
    "Feasible actions satisfy": ("require",),
    "Laws of motion": ("next",),
    "The agent stops after a period in which": ("stop",),
    "States": ("state",),
    "Inclusive values: log-sums over products, believed to follow an autoregression": (
        "inclusive",
    ),
    "Attributes of the products": ("attribute",),
    "Traits, which never change": ("trait",),
    "Shocks, seen before the choice": ("shock",),
    "Actions": ("action",),
    "Noise, drawn after the choice": ("noise",),
    "Starting states": ("initial",),
    "Observed outcomes": ("observe",),
    "Constants": ("const",),
    "Parameters": ("param",),
    "Statistics": ("stat",),
    "Scenarios": ("scenario",),
}


class ModelLines:
    """Prints each statement.

    `changed` names the constants and parameters whose values are not those in the file.
    """

    def __init__(self, model: ModelKind, say: TextPrinter, payoff: str) -> None:
        program = model.program
        self.program = program
        self.notation = model.notation
        self.changed = model.overrides.values
        self.say = say
        self.payoff = payoff
        self.values = {**program.constants, **{p.name: p.value for p in program.parameters}}

    def sections(self) -> Iterator[tuple[str, list[str]]]:
        for heading, keywords in _HEADINGS.items():
            own = [s for s in self.program.statements if s.keyword in keywords]
            if own:
                yield heading, [self.line(statement) for statement in own]

    def line(self, statement: tree.Statement) -> str:
        say = self.say
        keyword = statement.keyword
        value = statement.value
        if keyword in ("require", "stop") and value:
            return say.condition(value)
        if keyword == "players":
            players = self.program.players
            assert players is not None
            alike = say.words(", all alike") if players.symmetric else ""
            return say.name("player") + say.member + say(_domain_node(statement)) + alike
        if keyword == "products":
            return say.name("product") + say.member + say(_domain_node(statement))
        left = self._left(statement)
        if keyword == "scenario":
            changes = (say(name) + say.equals + say(new) for name, new in statement.changes)
            return left + say.words(": ") + say.commas(changes)
        domain = say.member + say(statement.domain) if statement.domain else ""
        if keyword == "static" and value:
            return left + domain + say.words(" maximizes ") + say(value)
        if keyword == "inclusive" and value:
            line = left + domain + say.words(" when ") + say.condition(value)
        elif keyword in ("const", "param"):
            line = left + say.equals + self._known(statement) + domain
        else:
            sign = say.drawn if isinstance(value, tree.Law) else say.equals
            line = left + domain + (sign + say(value) if value else "")
        if statement.where:
            line += say.words(" where ") + say.condition(statement.where)
        if statement.by:
            line += say.words(" by ") + say.commas(map(say.condition, statement.by))
        flags = {"hidden": ", not in the data", "simplex": ", summing to one"}
        flags["market"] = self.notation.market_states
        return line + "".join(say.words(flags.get(f, f", {f}")) for f in sorted(statement.flags))

    def _left(self, statement: tree.Statement) -> str:
        say = self.say
        indices = list(map(self.say, statement.indices))
        if statement.name is None:
            return self.payoff
        name = statement.name.id
        if statement.keyword in ("stat", "scenario"):
            return say.words(name)
        if statement.keyword == "next":
            return say.following(name)
        if statement.keyword == "let" and indices:
            return say.name(name) + say.bracket(say.commas(indices))
        return say.entry(name, indices) if indices else say.name(name)

    def _known(self, statement: tree.Statement) -> str:
        assert statement.name and statement.value
        array = self.values[statement.name.id]
        node = statement.value
        changed = statement.name.id in self.changed
        if array.size > _MOST_ENTRIES and (changed or len(node.span.text) > 2 * _MOST_ENTRIES):
            return self.say.words(f"a table of {' by '.join(map(str, array.shape))} numbers")
        return self.say(_as_node(array, node.span) if changed else node)


def _domain_node(players: tree.Statement) -> tree.Node:
    node = players.domain
    assert node is not None
    listed = isinstance(node, tree.SetOf | tree.Range)
    return node if listed else tree.Range(node.span, tree.Number(node.span, 1), node)


def _as_node(array: Floats, span: Span) -> tree.Node:
    if np.ndim(array) == 0:
        return tree.Number(span, float(f"{array:.8g}"))
    return tree.ListOf(span, tuple(_as_node(row, span) for row in array))
