"""How the summaries in a statistic may nest."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from ddclang.ir.functions import AGGREGATES, OF_A_LIFE
from ddclang.ir.nodes import Expr, Summary, symbols
from ddclang.ir.program import Statistic


def outermost(expr: Expr) -> Iterator[Summary]:
    """Yield the summaries in `expr` that lie within no other."""
    if isinstance(expr, Summary):
        yield expr
    else:
        for arg in expr.args:
            yield from outermost(arg)


def outside_summaries(expr: Expr) -> frozenset[Expr]:
    """Return the symbols that `expr` uses other than within a summary."""
    if not expr.has(Summary):
        return symbols(expr)
    parts = () if isinstance(expr, Summary) else expr.args
    return frozenset().union(*map(outside_summaries, parts))


def over_agents(statistic: Statistic) -> bool:
    """Say whether a statistic is taken over agents, rather than over agent-periods."""
    return any(node.kind in OF_A_LIFE for node in statistic.expr.atoms(Summary))


def check_summaries(statistic: Statistic, parameters: Collection[Expr]) -> None:
    error = statistic.span.error
    top = list(outermost(statistic.expr))
    if outside_summaries(statistic.expr) - set(parameters) or any(
        node.kind not in AGGREGATES for node in top
    ):
        raise error("this statistic is not one number", "summarize it, as in `mean(…)` or `sd(…)`")
    inner = [statistic.where, *(group.expr for group in statistic.by)]
    for node in top:
        inner += node.args[1:]
        level = node.args[-1]
        if node.kind == "quantile" and not (level.is_Number and 0 <= float(level) <= 1):
            raise error("a quantile's level is a number from 0 to 1", "write `quantile(e, 0.5)`")
    for node in (node for expr in inner for node in expr.atoms(Summary)):
        if node.kind in AGGREGATES:
            hint = "combine summaries side by side, as in `mean(a) / mean(b)`"
            raise error(f"`{node.kind}` is inside another summary, a `where` or a `by`", hint)
        if any(nested.kind in OF_A_LIFE for nested in node.args[1].atoms(Summary)):
            raise error(f"`{node.kind}` holds a sum over a life", "give it one period's value")
