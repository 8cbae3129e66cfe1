"""The names that a file declares, and the faults that show before anything is computed."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from graphlib import CycleError, TopologicalSorter

from ddclang.errors import SourceFault, did_you_mean, listing
from ddclang.ir.check.functions import FUNCTIONS, SUMMARIES
from ddclang.ir.check.laws import COUNTED, DISTRIBUTIONS
from ddclang.syntax import tree

DECLARING = (
    *("const", "param", "state", "trait", "shock"),
    *("action", "static", "noise", "let", "observe", "attribute", "inclusive"),
)
_ONCE = ("model", "payoff", "discount", "horizon", "terminal", "players", "products", "present")
_ONCE_EACH = ("next", "initial", "stat", "scenario")
CALLABLE = (*FUNCTIONS, *SUMMARIES, "normalize", "load", "expected", "grid", "loggrid")
IN_GAMES = ("first", "own")
_MOST = 50
_SHOCKS_OF = {
    "logit": "a logit model has a Gumbel shock for each action: write `gumbel()`",
    "nested_logit": "write `nested_gumbel([1, 1, 2], [lambda, 1])`: nests, then dissimilarities",
    "probit": "a probit model has normal shocks: write `normal()`",
    "gaussian": "write `normal()`",
    **dict.fromkeys(("ev1", "t1ev", "extreme_value"), "write `gumbel()`"),
}


class NameIndex:
    """The statements by keyword and by name. `faulty` holds those not worth checking further."""

    def __init__(self, statements: Sequence[tree.Statement]) -> None:
        self.statements = statements
        self.errors: list[SourceFault] = []
        self.declared: dict[str, tree.Statement] = {}
        self.faulty = {id(s) for s in statements if s.broken}
        self._find_repeats()
        self.labels = list(
            dict.fromkeys(
                label for s in statements if s.domain for label in self.labels_of(s.domain)
            )
        )
        # A statement that did not parse may declare any word in it.
        self._unparsed = " ".join(s.span.text for s in statements if s.broken)
        self._find_recursion({id(s): self._resolve(s) for s in statements if not s.broken})

    def check_setting(self, name: str, value: tree.Node) -> None:
        """Report the undefined names in a value that replaces a declaration's own."""
        if (statement := self.declared.get(name)) and not statement.broken:
            self._resolve(changed := dataclasses.replace(statement, value=value))
            if id(changed) in self.faulty:
                self.faulty ^= {id(changed)}
                self.faulty.add(id(statement))

    def all(self, *keywords: str) -> list[tree.Statement]:
        return [s for s in self.statements if s.keyword in keywords]

    def labels_of(self, domain: tree.Node) -> list[str]:
        """Return a set's labels. A set of nothing but constants' names is a set of numbers."""
        names = [i.id for i in getattr(domain, "items", ()) if isinstance(i, tree.Name)]
        if not isinstance(domain, tree.SetOf) or len(names) < len(domain.items):
            return []
        kinds = {self.declared[n].keyword if n in self.declared else "" for n in names}
        return [] if kinds == {"const"} else names

    def _fail(self, statement: tree.Statement, at: tree.Node, message: str, hint: str) -> None:
        self.errors.append(SourceFault(at.span, message, hint))
        self.faulty.add(id(statement))

    def _find_repeats(self) -> None:
        seen: dict[tuple[str, str], tree.Statement] = {}
        for statement in self.statements:
            keyword = statement.keyword
            name = statement.name.id if statement.name else ""
            if keyword in DECLARING:
                self.declared.setdefault(name, statement)
                key = ("", name)
                what = f"`{name}` is declared twice"
            elif keyword in _ONCE_EACH:
                key = (keyword, name)
                what = f"this is a second `{keyword} {name}`"
            elif keyword in _ONCE:
                key = (keyword, "")
                what = f"this is a second `{keyword}{' bias' * (keyword == 'present')}`"
            else:
                continue
            first = seen.setdefault(key, statement)
            if first is not statement and not statement.broken and len(self.errors) < _MOST:
                hint = f"the first is on line {first.span.line}: keep only one"
                self._fail(statement, statement.name or statement, what, hint)

    def _resolve(self, statement: tree.Statement) -> set[str]:
        """Report the statement's undefined names, and return the declared ones that it uses."""
        formals = [name.id for name in statement.indices] if statement.keyword == "let" else []
        if len(set(formals)) < len(formals):
            self._fail(statement, statement, "two arguments have one name", "rename one")
        built_in = {"inf", *(["t"] if self.all("horizon") else []), "payoff"}
        game = bool(self.all("players"))
        built_in |= {"player"} if game else set()
        built_in |= {"product", "t"} if self.all("products") else set()
        used = set()
        for name, kind in mentions(statement, frozenset(formals)):
            known = {"law": DISTRIBUTIONS, "call": CALLABLE + IN_GAMES * game}.get(kind, built_in)
            if name.id in self.declared and kind != "law":
                if kind != "call" or name.id not in known or self.declared[name.id].indices:
                    used.add(name.id)
            elif name.id in known or (kind == "value" and name.id in self.labels):
                continue
            elif len(self.errors) >= _MOST or (kind != "law" and self._maybe_declared(name.id)):
                self.faulty.add(id(statement))
            else:
                self._fail(statement, name, *self._undefined(name.id, kind, formals))
        return used

    def _maybe_declared(self, name: str) -> bool:
        return (
            name in "".join(c if c.isalnum() or c == "_" else " " for c in self._unparsed).split()
        )

    def _undefined(self, name: str, kind: str, formals: list[str]) -> tuple[str, str]:
        if kind == "law":
            hint = did_you_mean(name, DISTRIBUTIONS, f"use one of {listing(DISTRIBUTIONS, 20)}")
            return f"`{name}` is not a distribution", _SHOCKS_OF.get(name.lower(), hint)
        if any(stat.name and stat.name.id == name for stat in self.all("stat")):
            return (
                f"`{name}` is a statistic, which no other line can use",
                "write its formula here, as in `mean(a) / mean(b)`. "
                "`mean(e) where c` is `mean(e * c) / mean(c)`",
            )
        if kind == "call" and name in DISTRIBUTIONS:
            return f"`{name}` is a distribution", f"it goes after `~`, as in `noise z ~ {name}(…)`"
        if name == "sum":
            example = f"sum(e over {'rivals' if self.all('players') else 'k in 1..3'})"
            return "`sum` needs `over`", f"write `{example}`"
        special = {
            "t": "`t` exists only in a model with a `horizon`",
            "product": "it exists only in a model with a line such as `products 10`",
            **{
                word: f"it goes in a sum, as in `sum(e over {word})`. `sum(1 over {word})` counts"
                for word in ("rivals", "players")
            },
            **dict.fromkeys(("player", *IN_GAMES), "it exists only in a game: add `players 2`"),
            **dict.fromkeys((["products"] if self.all("products") else []), "write `product`"),
            "lag": "an attribute's rule or a `stat` has `prev(…)`. Elsewhere carry it in a state",
            "ln": "write `log`",
            "true": "write 1",
            "false": "write 0",
        }
        known = [*self.declared, *formals, *(CALLABLE if kind == "call" else self.labels)]
        fallback = "declare it with `const`, `param` or `let`"
        return f"`{name}` is not defined", special.get(name) or did_you_mean(name, known, fallback)

    def _find_recursion(self, uses: dict[int, set[str]]) -> None:
        lets = {n: s for n, s in self.declared.items() if s.keyword == "let" and not s.broken}
        graph = {name: sorted(uses[id(s)] & lets.keys()) for name, s in lets.items()}
        while len(self.errors) < _MOST:
            try:
                TopologicalSorter(graph).prepare()
                return
            except CycleError as error:
                cycle = error.args[1][::-1]
            statement = lets[cycle[0]]
            hint = f"a `let` cannot be recursive: {' uses '.join(cycle[:8])}"
            assert statement.name is not None
            self._fail(statement, statement.name, f"`{cycle[0]}` is defined by itself", hint)
            graph[cycle[0]] = []
        self.faulty.update(map(id, lets.values()))


def mentions(node: object, bound: frozenset[str]) -> Iterator[tuple[tree.Name, str]]:
    """Yield each free name, and whether it is used as a `value`, in a `call` or as a `law`."""
    if isinstance(node, tree.Name):
        if node.id not in bound:
            yield node, "value"
    elif isinstance(node, tuple):
        for item in node:
            yield from mentions(item, bound)
    elif isinstance(node, tree.Call):
        yield node.function, "law" if isinstance(node, tree.Law) else "call"
        counted = isinstance(node, tree.Law) and node.function.id in COUNTED
        for item in node.arguments:
            if counted and isinstance(item, tree.Call):
                yield from mentions(tree.Law(item.span, item.function, item.arguments), bound)
            else:
                yield from mentions(item, bound)
    elif isinstance(node, tree.Over):
        yield from mentions(node.domain, bound)
        yield from mentions(node.body, bound | ({node.variable.id} if node.domain else set()))
    elif isinstance(node, tree.Statement):
        target = node.name if node.keyword in ("next", "initial") else None
        indices = () if node.keyword == "let" else node.indices
        parts = (target, indices, node.domain, node.value, node.where, node.by, node.changes)
        yield from mentions(parts, bound)
    elif isinstance(node, tree.Node):
        parts = tuple(getattr(node, field.name) for field in dataclasses.fields(node))
        yield from mentions(parts, bound)
