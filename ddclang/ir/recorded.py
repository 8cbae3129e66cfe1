"""A statistic as a panel would give it, or the reason why no panel does."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from ddclang.errors import listing
from ddclang.ir import nodes
from ddclang.ir.functions import OF_A_LIFE
from ddclang.ir.nodes import ONE, ZERO, Expr, Given, Pick, Summary, fresh_symbol, symbols
from ddclang.ir.program import Program, Statistic
from ddclang.ir.summaries import outermost, over_agents
from ddclang.ir.variables import Variable


def unshown(program: Program, statistic: Statistic, columns: Collection[str]) -> str | None:
    """Say why a panel with these columns does not give the statistic, or return None."""
    own = statistic.recorded or statistic
    used = frozenset().union(*map(symbols, own.exprs))
    lacking = [state.name for state in program.hidden if state.symbol in used]
    lacking += [m.state.name for m in program.moves if m.symbol in used and m.state.hidden]
    lacking += [draw.name for draw in program.shock_draws if draw.symbol in used]
    lacking += [n for n, symbol in own.columns.items() if symbol in used and n not in columns]
    if lacking := lacking or [p.name for p in program.parameters if p.symbol in used]:
        return f"the data do not show {listing(dict.fromkeys(lacking))}"
    kinds = {node.kind for expr in own.exprs for node in expr.atoms(Summary)}
    if "lifetime" in kinds and not program.discount.expr.is_Number:
        return "`lifetime` needs a discount factor that is a constant"
    if program.stop and any(move.symbol in used for move in program.moves):
        return "the data show no `next(…)` after a stop, so write it with `prev`"
    if over_agents(own) and any(
        inner.kind == "prev"
        for expr in (*(a for n in outermost(own.expr) for a in n.args), *own.exprs[1:])
        for inner in outermost(expr)
    ):
        return "an agent has no period before its first"
    seen = _conditions(own, recorded(program, statistic).flags)[: 1 - len(own.exprs)]
    if len(set(seen)) > 1:
        return "its summaries are seen in different rows, so give each a `stat` of its own"
    return None


@dataclass(frozen=True, eq=False)
class Recorded:
    """A statistic of the data's columns, over the rows in which its outcomes are seen."""

    statistic: Statistic
    columns: Mapping[Expr, Variable]  # the noises and outcomes that it reads
    flags: Mapping[Expr, Expr]  # for an outcome with a `where`, the symbol for its being seen
    meanings: Mapping[Expr, Expr]  # what each column and flag is in the model

    @property
    def modelled(self) -> Statistic:
        """The same statistic of the model's own variables."""
        own, meanings = self.statistic, self.meanings
        by = tuple(replace(group, expr=group.expr.xreplace(meanings)) for group in own.by)
        expr, where = own.expr.xreplace(meanings), own.where.xreplace(meanings)
        return replace(own, expr=expr, where=where, by=by)


def recorded(program: Program, statistic: Statistic) -> Recorded:
    own = statistic.recorded or statistic
    sources = {n.variable.name: (n.variable, n.values[0], ONE) for n in program.noises}
    sources |= {o.variable.name: (o.variable, o.expr, o.seen) for o in program.outcomes}
    columns, flags, meanings = {}, {}, {}
    for name, symbol in own.columns.items():
        if not any(symbol in symbols(expr) for expr in own.exprs):
            continue
        columns[symbol], meanings[symbol], seen = sources[name]
        if seen != ONE:
            flags[symbol] = fresh_symbol()
            meanings[flags[symbol]] = seen

    def over_seen(expr: Expr) -> Expr:
        """Leave out of each sum over a life the periods in which its term is not seen."""
        lives = (node for node in expr.atoms(Summary) if node.kind in OF_A_LIFE)
        terms = {node: Pick(_seen(node.args[1], flags), ZERO, node.args[1]) for node in lives}
        return expr.xreplace({node: Summary(node.args[0], term) for node, term in terms.items()})

    where = nodes.And(own.where, *_conditions(own, flags))
    by = tuple(replace(group, expr=over_seen(group.expr)) for group in own.by)
    where = over_seen(own.where if where == nodes.And(own.where) else where)
    return Recorded(
        replace(own, expr=over_seen(own.expr), where=where, by=by), columns, flags, meanings
    )


def _conditions(statistic: Statistic, flags: Mapping[Expr, Expr]) -> list[Expr]:
    """Return when each summary is seen, and then each of `where` and `by`."""
    return [_seen(expr, flags) for expr in (*outermost(statistic.expr), *statistic.exprs[1:])]


def _seen(expr: Expr, flags: Mapping[Expr, Expr]) -> Expr:
    """Return the condition that `expr` needs no unseen outcome, as `work * wage` never does."""
    if symbols(expr).isdisjoint(flags) or (isinstance(expr, Summary) and expr.kind in OF_A_LIFE):
        return ONE
    if expr in flags:
        return nodes.truth(flags[expr])
    parts = [_seen(arg, flags) for arg in expr.args]
    if isinstance(expr, Pick):
        return nodes.And(parts[0], Pick(expr.args[0], *parts[1:]))
    if isinstance(expr, Summary) and expr.kind == "prev":
        return nodes.truth(Summary(Given("prev"), parts[1]))
    settles = []  # a value of one argument that decides the whole
    if expr.is_Mul or isinstance(expr, nodes.And | nodes.Or):
        decides = nodes.truth if isinstance(expr, nodes.Or) else nodes.Not
        settles = [nodes.And(p, decides(arg)) for p, arg in zip(parts, expr.args, strict=True)]
    return nodes.Or(nodes.And(*parts), *settles) if settles else nodes.And(*parts)
