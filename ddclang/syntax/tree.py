"""The syntax tree. Every node knows the text that it came from."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from ddclang.errors import Span


@dataclass(frozen=True)
class Node:
    span: Span


@dataclass(frozen=True)
class Number(Node):
    value: float


@dataclass(frozen=True)
class Name(Node):
    id: str


@dataclass(frozen=True)
class Text(Node):
    value: str


@dataclass(frozen=True)
class Unary(Node):
    operator: str  # `+`, `-` or `not`
    operand: Node


@dataclass(frozen=True)
class Chain(Node):
    """Operands of one precedence, with one operator between each pair: `a + b - c`, `a or b`.

    A power and a comparison are chains of two.
    """

    operators: tuple[str, ...]
    operands: tuple[Node, ...]


@dataclass(frozen=True)
class Member(Node):
    operand: Node
    domain: Node  # a `SetOf` or a `Range`
    negated: bool


@dataclass(frozen=True)
class Conditional(Node):
    condition: Node
    then: Node
    otherwise: Node


@dataclass(frozen=True)
class Match(Node):
    subject: Node
    arms: tuple[tuple[Node | None, Node], ...]  # the key of `else` is None


@dataclass(frozen=True)
class Call(Node):
    function: Name
    arguments: tuple[Node, ...]


@dataclass(frozen=True)
class Law(Call):
    """The distribution after a `~`."""


@dataclass(frozen=True)
class Over(Node):
    """`sum(body over variable in domain)`, or `sum(body over rivals)` with no domain."""

    function: Name
    body: Node
    variable: Name
    domain: Node | None


@dataclass(frozen=True)
class Index(Node):
    table: Name
    indices: tuple[Node, ...]


@dataclass(frozen=True)
class Following(Node):
    """`next(state)`."""

    state: Name


@dataclass(frozen=True)
class ListOf(Node):
    items: tuple[Node, ...]


@dataclass(frozen=True)
class SetOf(Node):
    items: tuple[Node, ...]


@dataclass(frozen=True)
class Range(Node):
    low: Node
    high: Node


@dataclass(frozen=True)
class Interval(Node):
    low: Node
    high: Node
    closed: tuple[bool, bool]


@dataclass(frozen=True)
class Statement(Node):
    """One statement. Its keyword decides which of the other parts it has."""

    keyword: str
    name: Name | None = None
    value: Node | None = None  # what follows `=`, `~`, `maximizes` or the keyword
    domain: Node | None = None
    indices: tuple[Name, ...] = ()  # in `c[x, y]` and `f(a, b)`
    flags: frozenset[str] = frozenset()  # `hidden`, `market`, `simplex`, `symmetric`
    where: Node | None = None
    by: tuple[Node, ...] = ()
    changes: tuple[tuple[Name | Index, Node], ...] = ()
    broken: bool = False  # it has a syntax error, and only its keyword and name are known


def walk(node: Node) -> Iterator[Node]:
    """Yield a node and all that are inside it."""
    waiting: list[object] = [node]
    while waiting:
        if isinstance(item := waiting.pop(), Node):
            yield item
            waiting += vars(item).values()
        elif isinstance(item, tuple):
            waiting += item
