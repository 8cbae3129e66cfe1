"""A statistic as a panel would give it, or the reason why no panel does."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from ddclang.errors import listing
from ddclang.ir import nodes
from ddclang.ir.check.functions import AT_A_LEVEL, OF_A_LIFE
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
    outcomes = [draw for o in program.outcomes if o.random for draw in o.random.draws]
    lacking += [draw.name for draw in (*program.shock_draws, *outcomes) if draw.symbol in used]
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
    if _seen_apart(own, recorded(program, statistic).flags):
        return "its summaries are seen in different rows, so give each a `stat` of its own"
    return None


def as_seen(program: Program, statistic: Statistic) -> Statistic:
    """Return the statistic of the model that counts an outcome only in periods when it is seen."""
    own = statistic.recorded or statistic
    found = recorded(program, statistic)
    ranked = [node for node in outermost(own.expr) if node.kind in (*AT_A_LEVEL, "median")]
    if _seen_apart(own, found.flags) and any(_seen(node, found.flags) != ONE for node in ranked):
        raise statistic.span.error(
            "this statistic ranks an outcome that is not seen in all of its summaries' periods",
            "give each summary a `stat` of its own",
        )
    return found.modelled if found.flags else statistic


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
        own = self.statistic
        meanings = self.meanings
        by = tuple(replace(group, expr=group.expr.xreplace(meanings)) for group in own.by)
        expr = own.expr.xreplace(meanings)
        where = own.where.xreplace(meanings)
        return replace(own, expr=expr, where=where, by=by)


def recorded(program: Program, statistic: Statistic) -> Recorded:
    own = statistic.recorded or statistic
    sources = {n.variable.name: (n.variable, n.values[0], ONE) for n in program.noises}
    sources |= {o.variable.name: (o.variable, o.expr, o.seen) for o in program.outcomes}
    columns = {}
    flags = {}
    meanings = {}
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

    summaries = {node: _seen(node, flags) for node in outermost(own.expr)}
    conditions = [_seen(expr, flags) for expr in own.exprs[1:]]
    if _seen_apart(own, flags):
        apart = {node: _given(node, seen) for node, seen in summaries.items() if seen != ONE}
        own = replace(own, expr=own.expr.xreplace(apart))
    else:
        conditions += summaries.values()
    where = nodes.And(own.where, *conditions)
    by = tuple(replace(group, expr=over_seen(group.expr)) for group in own.by)
    where = over_seen(own.where if where == nodes.And(own.where) else where)
    return Recorded(
        replace(own, expr=over_seen(own.expr), where=where, by=by), columns, flags, meanings
    )


def _seen_apart(statistic: Statistic, flags: Mapping[Expr, Expr]) -> bool:
    return len({_seen(node, flags) for node in outermost(statistic.expr)}) > 1


def _given(node: Summary, seen: Expr) -> Expr:
    """Return a summary of the periods that are `seen`, in terms of means over all periods."""

    def mean(expr: Expr) -> Expr:
        return Summary(Given("mean"), Pick(seen, ZERO, expr)) / Summary(Given("mean"), seen)

    def cov(a: Expr, b: Expr) -> Expr:
        return mean(a * b) - mean(a) * mean(b)

    x = node.args[1]
    y = node.args[-1]
    if node.kind == "mean":
        return mean(x)
    if node.kind == "corr":
        return cov(x, y) / (cov(x, x) * cov(y, y)) ** 0.5
    return cov(x, y) ** 0.5 if node.kind == "sd" else cov(x, y)


def _seen(expr: Expr, flags: Mapping[Expr, Expr]) -> Expr:
    """Return the condition that `expr` needs no unseen outcome, as `work * wage` never does."""
    if symbols(expr).isdisjoint(flags) or (isinstance(expr, Summary) and expr.kind in OF_A_LIFE):
        return ONE
    if expr in flags:
        return nodes.truth(flags[expr])
    parts = [_seen(arg, flags) for arg in expr.args]
    if isinstance(expr, nodes.Across):  # every member's must be seen
        return nodes.Not(nodes.Across(Given(("sum", expr.group)), nodes.Not(parts[1])))
    if isinstance(expr, nodes.Own):
        return nodes.truth(nodes.Own(expr.args[0], parts[1]))
    if isinstance(expr, Pick):
        return nodes.And(parts[0], Pick(expr.args[0], *parts[1:]))
    if isinstance(expr, Summary) and expr.kind == "prev":
        return nodes.truth(Summary(Given("prev"), parts[1]))
    settles = []  # a value of one argument that decides the whole
    if expr.is_Mul or isinstance(expr, nodes.And | nodes.Or):
        decides = nodes.truth if isinstance(expr, nodes.Or) else nodes.Not
        pairs = zip(parts, expr.args, strict=True)
        settles = [nodes.And(p, decides(arg)) for p, arg in pairs if set(parts) - {p, ONE}]
    return nodes.Or(nodes.And(*parts), *settles) if settles else nodes.And(*parts)
