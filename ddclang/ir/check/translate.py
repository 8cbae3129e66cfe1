"""Expressions of the syntax tree to SymPy, with their types checked."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

from ddclang.errors import ModelError, Span, did_you_mean, listing
from ddclang.ir import nodes
from ddclang.ir.check import functions
from ddclang.ir.check.values import Scalar, Value, Vector, describe, normalized, stack
from ddclang.ir.nodes import Equal, Expr, Given, Pick, Position, is_number, number
from ddclang.ir.variables import Domain, Variable
from ddclang.limits import Limits, raise_with
from ddclang.syntax import tree

Labels = tuple[str, ...]
_EACH_PLAYER = ("state", "trait", "action", "static")


class TooLarge(ModelError):
    """A limit was passed, so checking ends at once."""


class Names(Protocol):
    """What the translator asks of the declarations."""

    labels: list[str]

    def declaration(self, name: str) -> tree.Statement | None: ...
    def meaning(self, name: tree.Name, expected: Labels) -> Value: ...
    def following(self, name: tree.Name) -> Scalar: ...
    def domain(self, node: tree.Node, local: Locals) -> Domain: ...
    def load(self, call: tree.Call) -> Value: ...
    def players(self) -> Variable | None: ...
    def first(self, call: tree.Call, local: Locals) -> Expr: ...
    def expected(self, call: tree.Call, local: Locals) -> Expr: ...


@dataclass(eq=False)
class Deferred:
    """A `let` or an argument. It is translated where it is used, and once for each type."""

    node: tree.Node
    local: Locals
    within: int | None = None  # for an argument, the sums over players around its call
    done: dict[object, tuple[Value, int, int, tuple[str, ...]]] = field(default_factory=dict)


Locals = Mapping[str, "Deferred | Value"]


class Translator:
    def __init__(self, names: Names, limits: Limits) -> None:
        self.names = names
        self.limits = limits
        self.uses: dict[str, Span] = {}  # the names that the current statement rests on
        self.context: object = None  # whatever else changes what a `let` stands for
        self._terms = self._depth = self._deepest = 0
        self._within = 0  # sums over players or rivals that are open
        self._lets: dict[str, Deferred] = {}

    def value(self, node: tree.Node, local: Locals, expected: Labels = ()) -> Value:
        """Translate `node`. A name among the `expected` labels is that label."""
        self._depth += 1
        try:
            self.spend(node.span, 0 if isinstance(node, tree.Number) else 1, 0)
            return self._dispatch(node, local, expected)
        finally:
            self._depth -= 1

    def scalar(self, node: tree.Node, local: Locals, expected: Labels = ()) -> Scalar:
        value = self.value(node, local, expected)
        if isinstance(value, Scalar):
            return value
        hint = "a list with no index is only passed whole. Declare it as `c[x]` to look up entries"
        if value.axes:
            hint = f"pick an entry, as in `{node.span.text[:30]}[…]`"
        raise node.span.error(f"this is {describe(value.shape)}, where one number belongs", hint)

    def numeric(self, node: tree.Node, local: Locals) -> Expr:
        value = self.scalar(node, local)
        if value.labels:
            raise node.span.error(
                f"this is a label ({listing(value.labels)}), where a number belongs",
                f"compare it, as in `… == {value.labels[0]}`, or use `match`",
            )
        return value.expr

    def vector(self, node: tree.Node, local: Locals) -> Vector:
        value = self.value(node, local)
        if isinstance(value, Scalar):
            raise node.span.error("this is one value, where a list belongs", "write `[a, b, …]`")
        return value

    def within(self, node: tree.Node, local: Locals, domain: Domain, owner: str) -> Expr:
        """Translate a value that is meant to be a point of `domain`."""
        if not domain.labels:
            return self.numeric(node, local)
        value = self.scalar(node, local, domain.labels)
        if not set(value.labels) & set(domain.labels):
            raise node.span.error(
                f"this is not a value of {owner}", f"the values are {listing(domain.labels)}"
            )
        return value.expr

    def spend(self, span: Span, terms: int, depth: int) -> None:
        """Count toward the limits on size and nesting."""
        self._terms += terms
        self._deepest = max(self._deepest, self._depth + depth)
        for option, size, what in (
            ("max_terms", self._terms, "has at least {:,} operations"),
            ("max_depth", self._depth + depth, "is nested at least {:,} deep"),
        ):
            if size > (limit := getattr(self.limits, option)):
                message = f"written out, the model {what.format(size)}, past the limit of {limit:,}"
                raise TooLarge(span.error(message, raise_with(option)).diagnostics)

    def deferred(self, item: Deferred, expected: Labels, via: Span | None = None) -> Value:
        """Translate a `let` or an argument. The names that it uses are blamed on `via`."""
        key = (expected, self.context)
        if key in item.done:
            value, terms, depth, used = item.done[key]
            self.spend(via or item.node.span, terms, depth)
        else:
            before = self._terms, self._deepest, self.uses
            self._deepest = self._depth
            self.uses = {}
            try:
                value = self.value(item.node, item.local, expected)
                used = tuple(self.uses)
            finally:
                depth = self._deepest - self._depth
                self._deepest = max(self._deepest, before[1])
                self.uses = before[2]
            item.done[key] = value, self._terms - before[0], depth, used
        for name in used:
            self.uses.setdefault(name, via or item.node.span)
        return value

    def _dispatch(self, node: tree.Node, local: Locals, expected: Labels) -> Value:
        match node:
            case tree.Number():
                return Scalar(number(node.value))
            case tree.Name():
                return self._name(node, local, expected)
            case tree.Unary():
                operand = self.numeric(node.operand, local)
                if node.operator == "not":
                    return Scalar(nodes.Not(operand))
                return Scalar(-operand if node.operator == "-" else operand)
            case tree.Chain():
                return Scalar(self._chain(node, local))
            case tree.Member():
                inside = self._member(node, local)
                return Scalar(nodes.Not(inside) if node.negated else inside)
            case tree.Conditional():
                return self._conditional(node, local, expected)
            case tree.Match():
                return self._match(node, local, expected)
            case tree.Call():
                return self._call(node, local, expected)
            case tree.Over():
                return self._over(node, local)
            case tree.Index():
                return self._index(node, local)
            case tree.Following():
                return self.names.following(node.state)
            case tree.ListOf():
                items = [self.value(item, local) for item in node.items]
                return stack(items, [item.span for item in node.items])
            case tree.Text():
                raise node.span.error("text is not a value", "write a label with no quotes")
        raise node.span.error("this is a domain, where a value belongs", "write a single value")

    def _name(self, name: tree.Name, local: Locals, expected: Labels) -> Value:
        if name.id in local:
            bound = local[name.id]
            return self._argument(bound, expected) if isinstance(bound, Deferred) else bound
        statement = self.names.declaration(name.id)
        if name.id in expected or statement is None or statement.keyword != "let":
            return self.names.meaning(name, expected)
        if statement.indices:
            formals = ", ".join(formal.id for formal in statement.indices)
            raise name.span.error(f"`{name.id}` is a function", f"write `{name.id}({formals})`")
        assert statement.value is not None
        body = self._lets.setdefault(name.id, Deferred(statement.value, {}))
        return self.deferred(body, expected, name.span)

    def _argument(self, item: Deferred, expected: Labels) -> Value:
        """An argument belongs to the player who made the call, even inside a sum over rivals."""
        inner = self._within
        outer = self._within if item.within is None else item.within
        self._within = outer
        try:
            return _owned(self.deferred(item, expected), inner - outer)
        finally:
            self._within = inner

    def _chain(self, node: tree.Chain, local: Locals) -> Expr:
        first = node.operators[0]
        if first in ("==", "!="):
            return functions.COMPARISONS[first](*self._pair(node, local))
        operands = [self.numeric(operand, local) for operand in node.operands]
        rest = list(zip(node.operators, operands[1:], strict=True))
        if first in functions.COMPARISONS:
            return functions.COMPARISONS[first](*operands)
        if first in ("+", "-"):
            return functions.add([operands[0], *(x if sign == "+" else -x for sign, x in rest)])
        if first in ("and", "or", "^"):
            return {"and": nodes.And, "or": nodes.Or, "^": nodes.Power}[first](*operands)
        result = operands[0]
        steps = {"*": functions.multiply, "/": functions.divide, "%": functions.remainder}
        self.spend(node.span, 2 ** min(node.operators.count("%"), 60), 0)
        for operator, operand in rest:
            result = steps[operator](result, operand)
        return result

    def _pair(self, node: tree.Chain, local: Locals) -> tuple[Expr, Expr]:
        """Translate both sides of `==`. The side that is surely no label sets the other's type."""
        first, second = node.operands
        if isinstance(first, tree.Name) and first.id in self.names.labels:
            declared = self.names.declaration(first.id)
            if declared is None or declared.keyword in ("const", "param", "let"):
                first, second = second, first
        left = self.scalar(first, local)
        return left.expr, self._comparable(second, local, left, first)

    def _comparable(self, node: tree.Node, local: Locals, to: Scalar, other: tree.Node) -> Expr:
        value = self.scalar(node, local, to.labels)
        shared = set(value.labels) & set(to.labels)
        both_fixed = is_number(value.expr) and is_number(to.expr) and value.labels and to.labels
        if (value.labels or to.labels) and not shared and not both_fixed:
            kinds = f"the values are {listing(to.labels)}" if to.labels else "it is a number"
            raise node.span.error(f"`{other.span.text[:40]}` can never equal this", kinds)
        return value.expr

    def _member(self, node: tree.Member, local: Locals) -> Expr:
        if isinstance(node.domain, tree.Range):
            x = self.numeric(node.operand, local)
            low = self.numeric(node.domain.low, local)
            high = self.numeric(node.domain.high, local)
            return nodes.And(nodes.AtMost(low, x), nodes.AtMost(x, high), Equal(x, nodes.Floor(x)))
        assert isinstance(node.domain, tree.SetOf)
        subject = self.scalar(node.operand, local)
        options = [self._comparable(i, local, subject, node.operand) for i in node.domain.items]
        return nodes.Or(*(Equal(subject.expr, option) for option in options))

    def _conditional(self, node: tree.Conditional, local: Locals, expected: Labels) -> Value:
        condition = nodes.truth(self.numeric(node.condition, local))
        branches = [node.otherwise, node.then]
        if condition in (0, 1):  # the other branch may look up an entry that does not exist
            return self.value(branches[int(condition)], local, expected)
        return self._select(lambda *x: Pick(condition, *x), branches, local, expected)

    def _select(
        self, pick: Callable[..., Expr], branches: list[tree.Node], local: Locals, expected: Labels
    ) -> Value:
        values = [self.value(branch, local, expected) for branch in branches]
        kinds = [
            describe(v.shape) if isinstance(v, Vector) else "a label" if v.labels else "a number"
            for v in values
        ]
        for branch, kind in zip(branches, kinds, strict=True):
            if kind != kinds[-1]:
                raise branch.span.error(
                    f"this is {kind}, and another branch is {kinds[-1]}",
                    "give every branch the same kind of value",
                )
        if lists := [v for v in values if isinstance(v, Vector)]:
            return Vector(lists[0].shape, lambda *at: pick(*(v.entry(*at) for v in lists)))
        scalars = [v for v in values if isinstance(v, Scalar)]
        labels = tuple(dict.fromkeys(label for v in scalars for label in v.labels))
        return Scalar(pick(*(v.expr for v in scalars)), labels)

    def _match(self, node: tree.Match, local: Locals, expected: Labels) -> Value:
        subject = self.scalar(node.subject, local)
        keys: list[float] = []
        for arm, (key, result) in enumerate(node.arms):
            if key is None:
                if arm < len(node.arms) - 1:
                    raise result.span.error("`else` is not the last entry", "move it to the end")
                continue
            value = self._comparable(key, local, subject, node.subject)
            if not is_number(value) or value.is_finite is not True:
                raise key.span.error("this is not a label or a fixed number", "use `if` here")
            if float(value) in keys:
                raise key.span.error("this value has an entry already", "remove one of them")
            if subject.domain and subject.domain.finite and subject.domain.locate(float(value)) < 0:
                raise key.span.error("this value never occurs", f"the values are {subject.domain}")
            keys.append(float(value))
        if len(keys) == len(node.arms):
            self._check_cover(node, subject, keys)
        place = Position(Given(Domain("set", size=len(keys), listed=tuple(keys))), subject.expr)
        if not keys:
            place = number(0)
        elif len(keys) < len(node.arms):
            place = nodes.choose(
                nodes.Or(*(Equal(subject.expr, k) for k in keys)), place, len(keys)
            )
        branches = [result for _, result in node.arms]
        if place.is_Integer:
            return self.value(branches[int(place)], local, expected)
        return self._select(lambda *x: Pick(place, *x), branches, local, expected)

    def _check_cover(self, node: tree.Match, subject: Scalar, keys: list[float]) -> None:
        missing: list[str | int | float] = []
        if subject.labels:
            missing = [x for x in subject.labels if self.names.labels.index(x) not in keys]
        elif subject.domain and subject.domain.finite:
            covered = {int(subject.domain.locate(key)) for key in keys}
            reach = range(min(subject.domain.size, len(keys) + 13))
            missing = [subject.domain.value_at(k) for k in reach if k not in covered][:12]
        if missing:
            raise node.subject.span.error(
                f"this `match` has no entry for {listing(missing)}",
                "add an entry for each value, or end with `else: …`",
            )

    def _call(self, node: tree.Call, local: Locals, expected: Labels) -> Value:
        name = node.function.id
        given = node.arguments
        statement = self.names.declaration(name)
        if statement and statement.keyword == "let" and statement.indices:
            check_count(node, len(statement.indices), len(statement.indices))
            pairs = zip(statement.indices, given, strict=True)
            formals = {
                formal.id: Deferred(argument, local, self._within) for formal, argument in pairs
            }
            assert statement.value is not None
            return self.deferred(Deferred(statement.value, formals), expected, node.span)
        if name in functions.FUNCTIONS:
            least, most, build = functions.FUNCTIONS[name]
            check_count(node, least, most)
            arguments = [self.numeric(argument, local) for argument in given]
            return Scalar(build(*arguments))
        if name in functions.SUMMARIES:
            check_count(node, functions.SUMMARIES[name], functions.SUMMARIES[name])
            self.uses.setdefault(f"{name}(…)", node.function.span)
            if name == "prev":
                earlier = self.scalar(given[0], local, expected)
                return Scalar(nodes.Summary(Given(name), earlier.expr), earlier.labels)
            if name in functions.AT_A_LEVEL:
                levels = Given(_levels(self.value(given[1], local), given[1].span))
                return Scalar(nodes.Summary(Given(name), self.numeric(given[0], local), levels))
            return Scalar(nodes.Summary(Given(name), *(self.numeric(a, local) for a in given)))
        if name in ("first", "own") and self.names.players():
            check_count(node, 1, 1)
            if name == "first":
                return Scalar(self.names.first(node, local))
            return _owned(self.value(given[0], local, expected), 1)
        if name == "expected":
            check_count(node, 1, 1)
            return Scalar(self.names.expected(node, local))
        if name in ("normalize", "load"):
            check_count(node, 1, 1 + (name == "load"))
            if name == "load":
                return self.names.load(node)
            return normalized(self.vector(given[0], local), given[0].span)
        hint = f"to look up an entry write `{name}[…]`, and to multiply write `{name} * (…)`"
        raise node.function.span.error(f"`{name}` is not a function", hint)

    def _over(self, node: tree.Over, local: Locals) -> Scalar:
        if node.function.id not in functions.REDUCTIONS:
            hint = did_you_mean(node.function.id, functions.REDUCTIONS, "use `sum`")
            raise node.function.span.error(f"`{node.function.id}` does not take `over`", hint)
        if node.domain is None:
            game = node.variable.id in ("rivals", "players")
            if game and (players := self.names.players()):
                return Scalar(self._across(node, local, players.domain.size))
            hint = f"write `over {node.variable.id} in 1..3`"
            if self.names.players():
                hint = f"write `over rivals` or `over players`, or else {hint[6:]}"
            raise node.variable.span.error(
                "this needs a game" if game else f"`{node.variable.id}` has no range here",
                "add a line `players 2`" if game else hint,
            )
        domain = self.names.domain(node.domain, local)
        if not domain.finite:
            raise node.domain.span.error("`over` needs a finite range", "write it as `1..3`")
        self.spend(node.domain.span, domain.size, 0)
        terms = []
        for place, point in enumerate(domain.values):
            bound = Scalar(number(point), domain.labels[place : place + 1])
            terms.append(self.numeric(node.body, {**local, node.variable.id: bound}))
        return Scalar(functions.REDUCTIONS[node.function.id](terms))

    def _across(self, node: tree.Over, local: Locals, count: int) -> Expr:
        before = self._terms
        self._within = self._within + 1
        try:
            body = self.numeric(node.body, local)
        finally:
            self._within -= 1
        self.spend(node.span, (self._terms - before) * (count - 1), 0)
        if body.has(nodes.Summary):
            hint = "put the sum inside it, as in `prev(sum(x over rivals))`"
            raise node.span.error("a summary cannot be inside a sum over players", hint)
        if is_number(body) and (size := count - (node.variable.id == "rivals")):
            return functions.REDUCTIONS[node.function.id]([body] * size)
        return nodes.Across(Given((node.function.id, node.variable.id)), body)

    def _index(self, node: tree.Index, local: Locals) -> Value:
        name = node.table.id
        table = self.value(node.table, local)
        if isinstance(table, Scalar):
            raise node.table.span.error(f"`{name}` is one value and has no index", self._fix(node))
        if not table.axes:
            raise node.table.span.error(
                f"`{name}` was declared with no index, so it is only passed whole",
                f"declare it as `{name}[x]`, with one entry for each value of a variable `x`",
            )
        if len(node.indices) > len(table.axes):
            raise node.span.error(
                f"`{name}` takes {len(table.axes)} in its brackets, not {len(node.indices)}",
                "give one value for each index that it was declared with",
            )
        places = []
        for index, axis in zip(node.indices, table.axes, strict=False):
            places.append(Position(Given(axis), self.within(index, local, axis, "this index")))
            if is_number(places[-1]) and not places[-1].is_Integer:
                raise index.span.error(f"`{name}` has no such entry", f"its index is in {axis}")
        taken = len(places)
        if taken == len(table.shape):
            return Scalar(table.entry(*places))
        return Vector(
            table.shape[taken:], lambda *at: table.entry(*places, *at), table.axes[taken:]
        )

    def _fix(self, node: tree.Index) -> str:
        """Advise on an index after a name that was declared with none."""
        declared = self.names.declaration(node.table.id)
        if (players := self.names.players()) and declared and declared.keyword in _EACH_PLAYER:
            one = players.domain.value_at(0)
            name = node.table.id
            return (
                f"`{name}` is the player's own. For the others' write `sum({name} over rivals)`, "
                f"and for one player's `sum({name} * (player == {one}) over players)`"
            )
        if declared is None or declared.keyword not in ("shock", "const", "param"):
            return "remove `[…]`"
        given = [self.names.declaration(i.id) for i in node.indices if isinstance(i, tree.Name)]
        named = len(given) == len(node.indices) and all(s and s.domain for s in given)
        shock = declared.keyword == "shock"
        form = node.span.text if named else f"{node.table.id}[{'ACTION' if shock else 'x'}]"
        each = "one draw for each action" if shock else "one entry for each value"
        return f"for {each}, declare it as `{declared.keyword} {form}`, or else remove `[…]`"


def _owned(value: Value, depth: int) -> Value:
    if not depth:
        return value
    if isinstance(value, Scalar):
        return replace(value, expr=nodes.Own(depth, value.expr))
    return (
        value
        if value.known is not None
        else replace(value, entry=lambda *at: nodes.Own(depth, value.entry(*at)))
    )


def check_count(call: tree.Call, least: int, most: int) -> None:
    if not least <= len(call.arguments) <= most:
        wanted = str(least) if least == most else f"{least} to {most}"
        wanted = f"at least {least}" if len(call.arguments) < least < most else wanted
        noun = "argument" if wanted.split()[-1] == "1" else "arguments"
        raise call.span.error(
            f"`{call.function.id}` takes {wanted} {noun}, not {len(call.arguments)}",
            "add the missing ones" if len(call.arguments) < least else "remove the extra ones",
        )


def _levels(value: Value, span: Span) -> float | tuple[float, ...]:
    """Return the level of a quantile or a Lorenz curve, or a list of them in rising order."""
    if isinstance(value, Scalar):
        if value.expr.is_Number and 0 <= float(value.expr) <= 1:
            return float(value.expr)
    elif (p := value.known) is not None and p.ndim == 1 and ((p >= 0) & (p <= 1)).all():
        return tuple(sorted(set(p.tolist())))
    hint = "write `quantile(e, 0.5)`, or `quantile(e, [0.25, 0.5, 0.75])` for several"
    raise span.error("a level is a constant from 0 to 1, or a list of them", hint)
