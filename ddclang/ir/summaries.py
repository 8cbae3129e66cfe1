"""How the summaries in a statistic may nest."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

from ddclang.ir.check.functions import AGGREGATES, AT_A_LEVEL, OF_A_LIFE
from ddclang.ir.nodes import ZERO, Expr, Summary, symbols
from ddclang.ir.program import Grouping, Statistic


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


def _lists(statistic: Statistic) -> set[tuple[float, ...]]:
    given = (n.args[2].item for n in statistic.expr.atoms(Summary) if n.kind in AT_A_LEVEL)
    return {each for each in given if isinstance(each, tuple)}


def levels(statistic: Statistic) -> tuple[float, ...]:
    """Return the levels in a list such as that of `quantile(e, [0.1, 0.9])`, if there is one."""
    return next(iter(_lists(statistic)), ())


def axes(statistic: Statistic) -> tuple[Grouping, ...]:
    """Return what tells a statistic's numbers apart: each `by`, and then any list of levels."""
    return (*statistic.by, *([Grouping(ZERO, "p", False)] if levels(statistic) else []))


def written(
    statistic: Statistic, group: Sequence[float], labels: Sequence[str]
) -> tuple[str | float, ...]:
    """Return a group as a user writes it."""
    return tuple(
        labels[int(x)] if each.labelled else int(x) if x % 1 == 0 else x
        for each, x in zip(axes(statistic), group, strict=True)
    )


def has_quantile(statistic: Statistic) -> bool:
    """Say whether a statistic moves in jumps, even where it is exact."""
    return any(node.kind in ("median", "quantile") for node in statistic.expr.atoms(Summary))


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
    if len(_lists(statistic)) > 1:
        raise error("this statistic has two lists of levels", "use one list throughout")
    for node in (node for expr in inner for node in expr.atoms(Summary)):
        if node.kind in AGGREGATES:
            hint = "combine summaries side by side, as in `mean(a) / mean(b)`"
            raise error(f"`{node.kind}` is inside another summary, a `where` or a `by`", hint)
        if any(nested.kind in OF_A_LIFE for nested in node.args[1].atoms(Summary)):
            raise error(f"`{node.kind}` holds a sum over a life", "give it one period's value")
