"""What each declared name means. A name is worked out when it is first used."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from ddclang.errors import ModelError, SourceFault, Span
from ddclang.ir import nodes
from ddclang.ir.check import domains, tables
from ddclang.ir.check.names import NameIndex
from ddclang.ir.check.numbers import declared_parameter, numbers
from ddclang.ir.check.randoms import declared_random, value_of
from ddclang.ir.check.timing import Time, check_timing
from ddclang.ir.check.traits import declared_coefficient, trait_with_no_domain
from ddclang.ir.check.translate import Labels, Locals, TooLarge, Translator
from ddclang.ir.check.values import Scalar, Value, Vector, known_value
from ddclang.ir.expectation import expectation
from ddclang.ir.nodes import ArgMax, Expr, Given, Lookup, Pick, fresh_symbol
from ddclang.ir.nodes import number as as_expr
from ddclang.ir.program import Draw, Empirical, Parameter, Random, RandomCoefficient
from ddclang.ir.variables import REALS, Domain, Variable, integers
from ddclang.limits import Limits, raise_with
from ddclang.syntax import tree
from ddclang.typing import Floats

T = TypeVar("T")
MOST_PLAYERS = 200
_BUILT_IN = {"t": ("horizon", "products"), "player": ("players",), "product": ("products",)}
_UNLISTED = ("param", "inclusive")  # their domains are no lists of values


class Reported(Exception):
    """This rests on something whose error has been recorded already."""


@dataclass(frozen=True)
class Overrides:
    """All that decides a model's meaning, other than its text."""

    limits: Limits = field(default_factory=Limits)
    folder: Path = Path()
    files: Mapping[str, str] = field(default_factory=dict)  # tables read earlier, by name
    values: Mapping[str, Floats | tree.Node] = field(default_factory=dict)
    refined: frozenset[str] = frozenset()  # the variables whose grids are made twice as fine
    continuous: frozenset[str] = frozenset()  # the states that the estimates took as continuous


class Declarations:
    def __init__(self, index: NameIndex, setting: Overrides) -> None:
        self.index = index
        self.setting = setting
        self.labels = index.labels
        self.translator = Translator(self, setting.limits)
        self.errors: list[SourceFault] = []
        self.files = dict(setting.files)
        self.randoms: list[Random] = []
        self.parameters: dict[Expr, Parameter] = {}
        self.empiricals: list[Empirical] = []
        self.next_symbols = {s.name.id: fresh_symbol() for s in index.all("state") if s.name}
        self.followed: set[str] = set()  # the states whose `next(…)` is used
        self.firsts: dict[Expr, Draw] = {}  # by condition
        self._done: dict[tuple[str, str], Any] = {}
        self._open: list[tuple[str, str]] = []
        self._statics: dict[str, Expr] = {}  # the static choices now being maximized
        self._columns: dict[str, Expr] | None = None

    def declaration(self, name: str) -> tree.Statement | None:
        statement = self.index.declared.get(name)
        if statement is not None and id(statement) in self.index.faulty:
            raise Reported
        return statement

    @contextmanager
    def known_by(self, latest: Time, what: str) -> Iterator[None]:
        """Check that all that the block translates is known at that point of a period."""
        outer, self.translator.uses = self.translator.uses, {}
        try:
            yield
            check_timing(self.translator.uses, self.index.declared, latest, what)
        finally:
            self.translator.uses = outer

    def _once(self, part: str, name: tree.Name, build: Callable[[tree.Statement], T]) -> T:
        key = (part, name.id)
        if key in self._open:
            cycle = [*dict.fromkeys(n for _, n in self._open[self._open.index(key) :]), name.id]
            hint = f"break the circle: {' uses '.join(cycle[:8])}"
            raise name.span.error(f"`{name.id}` is defined by itself", hint)
        if key not in self._done:
            statement = self.declaration(name.id) or self._implying(name.id)[0]
            self._open.append(key)
            try:
                self._done[key] = build(statement)
            except TooLarge:
                raise
            except (ModelError, Reported) as error:
                self.errors += getattr(error, "diagnostics", ())
                self._done[key] = None
            finally:
                self._open.pop()
        if self._done[key] is None:
            raise Reported
        result: T = self._done[key]
        return result

    def _implying(self, name: str) -> list[tree.Statement]:
        """Return the lines that bring a built-in name with them."""
        return [line for keyword in _BUILT_IN.get(name, ()) for line in self.index.all(keyword)]

    @contextmanager
    def as_columns(self) -> Iterator[dict[str, Expr]]:
        """In the block each noise and outcome is a symbol of its own, as a column of data is."""
        self._columns, self.translator.context = {}, object()
        try:
            yield self._columns
        finally:
            self._columns = self.translator.context = None

    def meaning(self, name: tree.Name, expected: Labels) -> Value:
        value = self._meaning(name, expected)
        statement = self.declaration(name.id)
        recorded = (
            statement and statement.keyword in ("noise", "observe") and name.id not in expected
        )
        if self._columns is None or not recorded or not isinstance(value, Scalar):
            return value
        if statement and statement.where and ("alias", "payoff") in self._open:
            return value  # the agent has its payoff whether or not the data show the outcome
        return Scalar(self._columns.setdefault(name.id, fresh_symbol()), value.labels, value.domain)

    def _meaning(self, name: tree.Name, expected: Labels) -> Value:
        statement = self.declaration(name.id)
        built_in = bool(self._implying(name.id))
        if name.id in expected or (statement is None and name.id in self.labels and not built_in):
            return Scalar(as_expr(self.labels.index(name.id)), (name.id,))
        if statement is None and name.id == "inf":
            return Scalar(as_expr(math.inf))
        if statement is None and name.id == "payoff":
            return self._payoff(name)
        keyword = statement.keyword if statement else "time"
        if keyword == "static" and not self.index.all("players"):
            return self.static(name)
        if statement and keyword == "observe" and not isinstance(statement.value, tree.Law):
            return self._alias(name, statement, expected)
        self.translator.uses.setdefault(name.id, name.span)
        if keyword == "const":
            return self._once(
                "value", name, lambda s: known_value(self.constant(name), self.axes(s))
            )
        if keyword == "param":
            p = self.parameter(name)
            entries = Vector(p.value.shape, lambda *places: Lookup(p.symbol, *places), p.axes)
            return entries if p.value.ndim else Scalar(p.symbol)
        if keyword in ("shock", "noise", "observe"):
            return value_of(self.random(name))
        if statement and keyword == "trait" and statement.value:
            return Scalar(self.coefficient(name).value)
        variable = self.variable(name)
        return Scalar(variable.symbol, variable.domain.labels, variable.domain)

    def _payoff(self, name: tree.Name) -> Value:
        lines = self.index.all("payoff")
        if not lines or id(lines[0]) in self.index.faulty:
            raise Reported
        return self._alias(name, lines[0], ())

    def _alias(self, name: tree.Name, statement: tree.Statement, expected: Labels) -> Value:
        if (key := ("alias", name.id)) in self._open:
            raise name.span.error(f"`{name.id}` is defined by itself", "break the circle")
        assert statement.value is not None
        self._open.append(key)
        try:
            return self.translator.scalar(statement.value, {}, expected)
        finally:
            self._open.pop()

    def following(self, name: tree.Name) -> Scalar:
        if name.id not in self.next_symbols:
            raise name.span.error(f"`{name.id}` is not a state", "`next(…)` takes a state's name")
        self.followed.add(name.id)
        self.translator.uses.setdefault(f"next({name.id})", name.span)
        domain = self.variable(name).domain
        return Scalar(self.next_symbols[name.id], domain.labels, domain)

    def load(self, call: tree.Call) -> Value:
        for argument in call.arguments:
            if not isinstance(argument, tree.Text):
                hint = 'write `load("fees.csv")`, or `load("fees.csv", "fee")` for one column'
                raise argument.span.error("`load` takes names in quotes", hint)
        file, *named = (argument for argument in call.arguments if isinstance(argument, tree.Text))
        if file.value not in self.files:
            folder = self.setting.folder
            limits = self.setting.limits
            self.files[file.value] = tables.read_beside(folder, file.value, file.span, limits)
        column = named[0].value if named else None
        return known_value(tables.numbers_in(self.files[file.value], file.value, file.span, column))

    def fixed(self, node: tree.Node, local: Locals, what: str) -> float:
        with self.known_by(Time.CONSTANT, what):
            expr = self.translator.numeric(node, local)
        if not expr.is_Number:
            raise node.span.error(f"{what} must be a fixed number", "use a `const`")
        return float(expr)

    def domain(self, node: tree.Node, local: Locals) -> Domain:
        names = self.index.labels_of(node)
        if names and all(name in self.labels and name not in local for name in names):
            return domains.labelled(node, names, self.labels)
        domain = domains.numeric(node, lambda part: self.fixed(part, local, "a domain"))
        domain = self._refined(node, domain)
        self.check_size(domain.size, node.span, "this domain has {:,} values")
        return domain

    def _refined(self, node: tree.Node, domain: Domain) -> Domain:
        """Put a point between each two of a grid's, if its variable is among those refined."""
        if any(self.index.declared[name].domain is node for name in self.setting.refined):
            return replace(domain, size=2 * domain.size - 1)
        return domain

    def check_size(self, size: int, span: Span, what: str, other_fix: str = "") -> None:
        if size > (limit := self.setting.limits.max_states):
            message = f"{what.format(size)}, past the limit of {limit:,}"
            raise TooLarge(span.error(message, other_fix + raise_with("max_states")).diagnostics)

    def variable(self, name: tree.Name) -> Variable:
        """Return a state, a trait, an action, a static choice or `t`."""
        if name.id == "t" and "t" not in self.index.declared and not self.index.all("horizon"):
            return self._once("variable", name, _period)
        return self._once("variable", name, self._variable)

    def _variable(self, statement: tree.Statement) -> Variable:
        if statement.keyword == "horizon":
            if id(statement) in self.index.faulty or statement.value is None:
                raise Reported
            last = domains.whole(statement.value, lambda n: self.fixed(n, {}, "the horizon"))
            if last < 1:
                raise statement.value.span.error(f"the horizon is {last}", "make it 1 or more")
            return Variable("t", "time", integers(1, last), statement.span, fresh_symbol())
        if statement.keyword == "players":
            return self._player(statement)
        if statement.keyword in ("products", "attribute", "inclusive"):
            return self._of_products(statement)
        if statement.domain is None:
            return trait_with_no_domain(statement)
        assert statement.name is not None
        role: Any = statement.keyword
        domain = self.domain(statement.domain, {})
        if role not in ("action", "static") and not domain.finite:
            raise statement.domain.span.error(
                f"a {role} needs a finite domain",
                "keep it on points, with `grid(lo, hi, n)`"
                + (", or give it no domain" if role == "trait" else ""),
            )
        flags = "hidden" in statement.flags, "market" in statement.flags
        return Variable(statement.name.id, role, domain, statement.span, fresh_symbol(), *flags)

    def _player(self, statement: tree.Statement) -> Variable:
        if id(statement) in self.index.faulty or (node := statement.domain) is None:
            raise Reported
        if isinstance(node, tree.SetOf | tree.Range):
            domain = self.domain(node, {})
        else:
            domain = integers(1, domains.whole(node, lambda n: self.fixed(n, {}, "`players`")))
        if not 1 <= domain.size <= MOST_PLAYERS:
            message = f"there are {domain.size:,} players"
            raise node.span.error(message, f"a game has from 1 to {MOST_PLAYERS}")
        return Variable("player", "trait", domain, statement.span, fresh_symbol())

    def _of_products(self, statement: tree.Statement) -> Variable:
        node = statement.domain
        span = statement.span
        symbol = fresh_symbol()
        name = statement.name.id if statement.name else "product"
        if id(statement) in self.index.faulty:
            raise Reported
        if node is None:
            hidden = "hidden" in statement.flags
            return Variable(name, "attribute", REALS, span, symbol, hidden)
        if statement.keyword == "inclusive":
            domain = domains.around(node, lambda n: self.fixed(n, {}, "a domain"))
            return Variable(name, "state", self._refined(node, domain), span, symbol)
        if isinstance(node, tree.SetOf | tree.Range):
            return Variable(name, "action", self.domain(node, {}), span, symbol)
        if (count := domains.whole(node, lambda n: self.fixed(n, {}, "`products`"))) < 1:
            raise node.span.error(f"there are {count:,} products", "give 1 or more")
        self.check_size(count, node.span, "there are {:,} products")
        return Variable(name, "action", integers(1, count), span, symbol)

    def players(self) -> Variable | None:
        lines = self.index.all("players")
        if lines and "player" in self.index.declared:
            raise Reported
        return self.variable(tree.Name(lines[0].span, "player")) if lines else None

    def first(self, call: tree.Call, local: Locals) -> Expr:
        """Return `first(condition)`: a shock that is 1 for one of the players who meet it."""
        with self.known_by(Time.STATE, "`first`"):
            condition = nodes.truth(self.translator.numeric(call.arguments[0], local))
        self.translator.uses.setdefault("first(…)", call.function.span)
        if condition not in self.firsts:
            symbol = fresh_symbol()
            domain = integers(0, 1)
            probability = condition / nodes.Max(
                nodes.Across(Given(("sum", "players")), condition), 1
            )
            draw = Draw(
                "first", symbol, domain, call.span, Pick(symbol, 1 - probability, probability)
            )
            self.firsts[condition] = draw
            variable = Variable("first", "shock", domain, call.span, symbol)
            self.randoms.append(Random(variable, (draw,), (symbol,)))
        return self.firsts[condition].symbol

    def expected(self, call: tree.Call, local: Locals) -> Expr:
        """Return `expected(e)`: the mean of `e` over all shocks and noise, whatever is chosen."""
        translator = self.translator
        columns = self._columns
        context = self.translator.context
        if columns is not None:  # the mean rests on the laws, and not on the data's columns
            self._columns = translator.context = None
        try:
            with self.known_by(Time.NOISE, "`expected`"):
                expr = translator.numeric(call.arguments[0], local)
        finally:
            self._columns = columns
            translator.context = context
        draws = [draw for random in self.randoms for draw in random.draws]
        mean = expectation(expr, draws, call.span, lambda n: translator.spend(call.span, n, 0))
        for known in self._done.values():
            if isinstance(known, Variable | Parameter) and known.symbol in nodes.symbols(mean):
                translator.uses.setdefault(known.name, call.span)
        return mean

    def static(self, name: tree.Name) -> Scalar:
        statement = self.index.declared[name.id]
        variable = self.variable(name)
        if name.id in self._statics:
            return Scalar(self._statics[name.id], variable.domain.labels, variable.domain)
        assert statement.value is not None
        # Two static choices in one objective are maximized one within the other.
        outer = self.translator.uses
        context = self.translator.context
        self._statics[name.id] = variable.symbol
        self.translator.context = tuple(self._statics)
        try:
            with self.known_by(Time.ACTION, "a static choice"):
                objective = self.translator.numeric(statement.value, {})
                outer.update({n: name.span for n in self.translator.uses if n not in outer})
        finally:
            del self._statics[name.id]
            self.translator.context = context
        if not objective.has(variable.symbol):
            message = f"this does not depend on `{name.id}`"
            raise statement.value.span.error(message, "give the objective that it maximizes")
        best = ArgMax(Given(variable.domain), variable.symbol, objective)
        return Scalar(best, variable.domain.labels, variable.domain)

    def axes(self, statement: tree.Statement) -> tuple[Domain, ...]:
        found = []
        for name in statement.indices:
            declared = self.declaration(name.id)
            if declared is None and name.id in _BUILT_IN:
                domain = self.variable(name).domain
            elif declared is not None and declared.domain and declared.keyword not in _UNLISTED:
                domain = self.domain(declared.domain, {})
            else:
                domain = REALS
            if not domain.finite:
                raise name.span.error(
                    f"`{name.id}` has no list of values to index by",
                    "use `t`, a discrete action, or a state, a trait or a noise that has a domain",
                )
            found.append(domain)
        self.check_size(math.prod(d.size for d in found), statement.span, "this has {:,} entries")
        return tuple(found)

    def constant(self, name: tree.Name) -> Floats:
        return self._once("numbers", name, self._own_numbers)

    def _own_numbers(self, statement: tree.Statement) -> Floats:
        assert statement.name is not None and statement.value is not None
        given = self.setting.values.get(statement.name.id, statement.value)
        return numbers(self, statement, given, Time.CONSTANT, {})

    def parameter(self, name: tree.Name) -> Parameter:
        return self._once("parameter", name, partial(declared_parameter, self))

    def coefficient(self, name: tree.Name) -> RandomCoefficient:
        return self._once("coefficient", name, partial(declared_coefficient, self))

    def random(self, name: tree.Name) -> Random:
        """Return a shock, a noise or an `observe ~`."""
        return self._once("random", name, partial(declared_random, self))


def _period(products: tree.Statement) -> Variable:
    """Return the `t` of a model with products, which has no last period."""
    return Variable("t", "time", Domain("counts", 0), products.span, fresh_symbol())
