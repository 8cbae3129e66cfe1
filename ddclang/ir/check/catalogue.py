"""The lines `products`, `attribute` and `inclusive`, each checked on its own."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from graphlib import CycleError, TopologicalSorter

from ddclang.errors import SourceFault, Span
from ddclang.ir import nodes
from ddclang.ir.check import laws
from ddclang.ir.check.declarations import Declarations
from ddclang.ir.check.names import NameIndex
from ddclang.ir.check.timing import Time
from ddclang.ir.nodes import ONE, Expr, Summary, fresh_symbol, symbols
from ddclang.ir.program import Attribute, Inclusive, Products
from ddclang.ir.variables import Variable
from ddclang.syntax import tree

_RULE = "an attribute's rule may use `product`, `t`, constants, attributes and `prev(attribute)`"


def incomplete(index: NameIndex) -> Iterator[SourceFault]:
    """Yield the faults in which lines a model has."""
    lines = index.all("products")
    if not lines:
        for line in index.all("attribute", "inclusive")[:1]:
            hint = "add a line `products 10` or `products {a, b, c}`"
            yield SourceFault(line.span, f"`{line.keyword}` needs products", hint)
        return
    if not index.all("inclusive"):
        hint = "add a line such as `inclusive offer in grid(9) when buy`"
        yield SourceFault(lines[0].span, "no `inclusive` line says which action buys", hint)
    for line in index.all("horizon", "players"):
        hint = "its consumers are single agents, whose beliefs are the same in every period"
        yield SourceFault(line.span, f"a model with `products` cannot have `{line.keyword}`", hint)
    for name, meaning in (("product", "the one that is bought"), ("t", "the period")):
        if (other := index.declared.get(name)) and other.name:
            hint = f"with `products`, `{name}` is {meaning}: choose another name"
            yield SourceFault(other.name.span, f"`{name}` cannot be declared here", hint)


class Catalogue:
    def __init__(self, names: Declarations) -> None:
        self.names = names
        self.translator = names.translator
        self.previous: dict[Expr, Expr] = {}
        self.used: set[str] = set()  # by the attributes' rules

    def built_in(self, name: str) -> Variable:
        return self.names.variable(tree.Name(self.names.index.all("products")[0].span, name))

    def _only(self, kinds: Sequence[str], what: str, hint: str) -> None:
        """Refuse what the line being translated uses, unless its keyword or name is in `kinds`."""
        for name, span in self.translator.uses.items():
            line = self.names.index.declared.get(name)
            kind = ("hidden " if "hidden" in line.flags else "") + line.keyword if line else name
            if kind not in (*kinds, "const"):
                noun = f"the {kind.replace('param', 'parameter')} " if line else ""
                raise span.error(f"{what} cannot use {noun}`{name}`", hint)

    def attribute(self, line: tree.Statement) -> Attribute:
        assert line.name is not None
        variable = self.names.variable(line.name)
        draw = None
        if line.value is None:
            return Attribute(variable)
        with self.names.known_by(Time.STATISTIC, "an attribute"):
            if isinstance(line.value, tree.Law):
                target = laws.Target(variable.name, fresh_symbol(), None, line.span)
                draw = laws.draw(line.value, target, self.translator, {})
                expr = draw.law.value(draw.symbol) if draw.law else draw.symbol
            else:
                expr = self.translator.numeric(line.value, {})
            kinds = ("attribute", "hidden attribute", "product", "t", "prev(…)")
            self._only(kinds, "an attribute", _RULE)
            self.used.update(self.translator.uses)
        whole = [expr, *([draw.mass] if draw and draw.mass is not None else [])]
        earlier: dict[Expr, Expr] = {
            s: self._earlier(s, line.span) for each in whole for s in each.atoms(Summary)
        }
        return Attribute(variable, expr.xreplace(earlier), draw and draw.replacing(earlier))

    def _earlier(self, summary: Expr, span: Span) -> Expr:
        """Return `prev(e)` in the symbols of last period's attributes."""
        inner: Expr = summary.args[1]
        time = self.built_in("t").symbol
        if inner.has(Summary):
            hint = "name the inner one, as in `attribute last = prev(price)`"
            raise span.error("`prev` looks back one period only", hint)
        own = symbols(inner) - {time, self.built_in("product").symbol}
        before = {symbol: self.previous.setdefault(symbol, fresh_symbol()) for symbol in own}
        return inner.xreplace({**before, time: time - 1})

    def inclusive(self, line: tree.Statement) -> Inclusive:
        assert line.name is not None and line.value is not None
        state = self.names.variable(line.name)
        where = ONE
        with self.names.known_by(Time.STATISTIC, "`when`"):
            when = self.translator.numeric(line.value, {})
            hint = "`when` picks actions, and `where` after it picks products"
            self._only(["action"], "`when`", hint)
            for name, span in self.translator.uses.items():
                acts = self.names.index.declared[name].keyword == "action"
                if acts and not self.names.variable(tree.Name(span, name)).domain.finite:
                    raise span.error(f"`when` cannot use the continuous action `{name}`", hint)
        if when.is_Number:
            hint = "name the action that buys, as in `when buy == 1`"
            raise line.value.span.error("this condition uses no action", hint)
        if line.where:
            with self.names.known_by(Time.STATISTIC, "`where`"):
                where = self.translator.numeric(line.where, {})
                hint = "it picks products, by `product`, constants and attributes in the data"
                self._only(["attribute", "product"], "`where`", hint)
        fixed = isinstance(line.domain, tree.Call) and len(line.domain.arguments) == 3
        return Inclusive(state, fixed, nodes.truth(when), nodes.truth(where))

    def products(self, attributes: Sequence[Attribute], found: Sequence[Inclusive]) -> Products:
        by_symbol = {attribute.variable.symbol: attribute for attribute in attributes}
        graph = {s: [r for r in by_symbol if r in a.needs] for s, a in by_symbol.items()}
        try:
            ordered = tuple(by_symbol[s] for s in TopologicalSorter(graph).static_order())
        except CycleError as error:
            cycle = [by_symbol[symbol].variable for symbol in error.args[1][::-1]]
            raise cycle[0].span.error(
                f"these go in a circle: {' uses '.join(each.name for each in cycle)}",
                f"last period's value is `prev({cycle[0].name})`",
            ) from None
        product = self.built_in("product")
        listed = bool(product.domain.labels)
        constants = {line.name.id for line in self.names.index.all("const") if line.name}
        time = self.built_in("t")
        causes = frozenset(self.used & constants)
        return Products(product, time, ordered, self.previous, (*found,), listed, causes)
