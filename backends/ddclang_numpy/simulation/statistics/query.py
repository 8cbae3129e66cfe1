"""A statistic taken apart, with a symbol in place of each summary."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from ddclang.ir.check.functions import AT_A_LEVEL, OF_A_LIFE
from ddclang.ir.nodes import Expr, Pick, Summary, fresh_symbol, symbols
from ddclang.ir.program import Statistic
from ddclang.ir.summaries import levels, outermost, over_agents


@dataclass(frozen=True)
class Aggregate:
    kind: str  # a median is a `quantile`
    columns: tuple[int, ...]  # places in `Query.columns`
    level: float | tuple[float, ...]


@dataclass(frozen=True)
class Life:
    kind: str
    term: Expr


class Query:
    """`formula` combines the `aggregates` of the `columns`, which may use `lags` and `lives`."""

    def __init__(self, statistic: Statistic) -> None:
        self.name = statistic.name
        self.span = statistic.span
        self.over_agents = over_agents(statistic)
        self.levels = levels(statistic)
        self.lags: dict[Expr, Expr] = {}  # each symbol is last period's value of its expression
        self.lives: dict[Expr, Life] = {}
        self.columns: list[Expr] = []
        self._symbols: dict[Expr, Expr] = {}
        top = {node: fresh_symbol() for node in outermost(statistic.expr)}
        self.formula = statistic.expr.xreplace(top)
        self.aggregates = {symbol: self._aggregate(node) for node, symbol in top.items()}
        self.where = self._plain(statistic.where)
        self.by = [self._plain(group.expr) for group in statistic.by]

    @property
    def filters(self) -> list[Expr]:
        return [self.where, *self.by]

    @property
    def exprs(self) -> list[Expr]:
        """All that one row holds, in the order that a `Tally` takes it."""
        return [*self.filters, *self.columns]

    def depth(self, *exprs: Expr) -> int:
        """Return how many periods back these expressions look."""
        used = frozenset().union(*map(symbols, exprs)) & self.lags.keys()
        return max((1 + self.depth(self.lags[symbol]) for symbol in used), default=0)

    def used_by(self, *kinds: str) -> list[Expr]:
        """Return the columns of the aggregates of these kinds."""
        found = (a.columns for a in self.aggregates.values() if a.kind in kinds)
        return [self.columns[k] for columns in found for k in columns]

    def _aggregate(self, node: Summary) -> Aggregate:
        kind = node.kind
        arguments = node.args[1:]
        level = 0.5
        if kind in AT_A_LEVEL:
            arguments, level = arguments[:1], arguments[1].item
        plain = [self._plain(argument) for argument in arguments]
        self.columns = list(dict.fromkeys([*self.columns, *plain]))
        places = tuple(map(self.columns.index, plain))
        return Aggregate("quantile" if kind == "median" else kind, places, level)

    def _plain(self, expr: Expr) -> Expr:
        for node in outermost(expr):
            if node not in self._symbols:
                term = self._plain(node.args[1])
                symbol = fresh_symbol()
                self._symbols[node] = symbol
                if node.kind in OF_A_LIFE:
                    self.lives[symbol] = Life(node.kind, term)
                else:
                    self.lags[symbol] = term
        return expr.xreplace(self._symbols)


def is_affine(expr: Expr, unknown: Collection[Expr]) -> bool:
    """Say whether the mean of `expr` needs only the means of the `unknown` symbols."""
    moving = [arg for arg in expr.args if not symbols(arg).isdisjoint(unknown)]
    linear = (
        expr.is_Add
        or (expr.is_Mul and len(moving) == 1)
        or (isinstance(expr, Pick) and expr.args[0] not in moving)
    )
    return not moving or (linear and all(is_affine(arg, unknown) for arg in moving))
