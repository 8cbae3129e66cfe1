"""Choice among many products: the payoff's split, and what a model must be like to allow it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import sympy

from ddclang.errors import ModelError, SourceFault, Span, listing
from ddclang.ir.nodes import ZERO, Expr, Pick, reciprocal, symbols
from ddclang.ir.program import Inclusive, Products, Program
from ddclang.ir.structure.shocks import Logit, assignments, joint_position
from ddclang.ir.structure.structure import Structure
from ddclang.ir.variables import Variable

Chosen = Mapping[Expr, Expr]  # a value for each action that some `when` uses


def split_by_product(program: Program) -> Program:
    """Return the program with each inclusive value's part of the payoff, and the rest."""
    products = program.products
    assert products is not None
    lasting = any(move.needs & products.symbols for move in program.moves)
    products = replace(products, lasting=lasting)
    if faults := list(_misplaced(program, products)):
        raise ModelError(list(dict.fromkeys(faults)))
    asked = frozenset().union(*(symbols(each.when) for each in products.inclusives))
    actions = [action for action in program.discrete_actions if action.symbol in asked]
    logit = _logit(program, actions)
    parts: dict[Inclusive, dict[Expr, list[Chosen]]] = {each: {} for each in products.inclusives}
    rests = []
    for chosen in assignments(actions):
        part, rest = _split(logit.payoff.xreplace(chosen), products.symbols)
        rests.append(rest)
        if inclusive := _buying(program, chosen, part):
            parts[inclusive].setdefault(part * reciprocal(logit.scale), []).append(chosen)
    found = tuple(_completed(program, each, own) for each, own in parts.items())
    used = [e for each in found for e in (each.value, each.where)]
    named = program.closure(*used, *(move.symbol for move in program.moves))
    products = replace(
        products,
        inclusives=found,
        rest=Pick(joint_position(actions), *rests),
        listed=products.listed or products.variable.symbol in named,
    )
    return replace(program, products=products)


def _split(expr: Expr, own: frozenset[Expr]) -> tuple[Expr, Expr]:
    """Return the terms that use the product, and the others."""
    if not own & symbols(expr):
        return ZERO, expr
    holding = [arg for arg in expr.args if own & symbols(arg)]
    if expr.is_Add:
        parts, rests = zip(*(_split(arg, own) for arg in expr.args), strict=True)
        return sympy.Add(*parts), sympy.Add(*rests)
    if expr.is_Mul and len(holding) == 1:
        factor = sympy.Mul(*(arg for arg in expr.args if arg is not holding[0]))
        part, rest = _split(holding[0], own)
        return factor * part, factor * rest
    if isinstance(expr, Pick) and expr.args[0] not in holding:
        parts, rests = zip(*(_split(arg, own) for arg in expr.args[1:]), strict=True)
        return Pick(expr.args[0], *parts), Pick(expr.args[0], *rests)
    return expr, ZERO


def _names(program: Program) -> dict[Expr, str]:
    """Name each symbol that is neither a parameter nor of the product."""
    assert program.products is not None
    variables = (*program.states, *program.actions, *program.products.states)
    names = {variable.symbol: variable.name for variable in variables}
    names |= {move.symbol: f"next({move.state.name})" for move in program.moves}
    randoms = (*program.shocks, *program.noises)
    return names | {draw.symbol: r.variable.name for r in randoms for draw in r.draws}


def _misplaced(program: Program, products: Products) -> Iterator[SourceFault]:
    """Yield each use of the product, or of `t`, by a line that cannot have it."""
    own = {a.variable.symbol: a.variable.name for a in products.attributes}
    own[products.variable.symbol] = "product"
    rules = [program.discount, *filter(None, [program.stop]), *program.requirements]
    others: list[tuple[frozenset[Expr], Span]] = [(symbols(r.expr), r.span) for r in rules]
    others += [(symbols(o.expr) | symbols(o.seen), o.variable.span) for o in program.outcomes]
    if not products.from_shares:  # whose statistics are over each period and product
        others += [(symbols(e), s.span) for s in program.statistics for e in s.exprs]
    others += [(symbols(expr), variable.span) for variable, expr in program.statics]
    for random in (*program.shocks, *program.noises):
        pairs = zip(random.draws, random.values, strict=True)
        others += [(draw.needs | symbols(value), random.variable.span) for draw, value in pairs]
    offers = {state.symbol: state.name for state in products.states}
    stats = {statistic.span for statistic in program.statistics}
    moving = [(move.needs, move.span) for move in (*program.moves, *program.initials)]
    for used, span in (*others, *moving, (symbols(program.payoff.expr), program.payoff.span)):
        if span not in stats and (name := next((offers[s] for s in offers if s in used), None)):
            hint = "write the payoff of the product that is bought, and the compiler sums it up"
            yield SourceFault(span, f"only a `stat` can use the inclusive value `{name}`", hint)
        if products.time.symbol in used:
            hint = "let an attribute carry the trend, as in `attribute age = t`"
            yield SourceFault(span, "with `products`, only an attribute's rule can use `t`", hint)
    for used, span in others:
        if name := next((own[symbol] for symbol in own if symbol in used), None):
            hint = "to limit what can be bought, add `where` to the `inclusive` line"
            yield SourceFault(span, f"only the payoff and `next` can use `{name}`", hint)


def _logit(program: Program, actions: list[Variable]) -> Logit:
    logit = Structure(program).logit
    if logit is None or not set(actions) <= set(logit.shock.over):
        over = ", ".join(action.name for action in actions)
        raise program.payoff.span.error(
            "products need a Gumbel shock that is added to the payoff",
            f"declare `shock eps[{over}] ~ gumbel()` and add `eps[{over}]`: "
            "each product then gets a draw of its own",
        )
    return logit


def _described(program: Program, chosen: Chosen) -> str:
    actions = [action for action in program.actions if action.symbol in chosen]
    values = [a.domain.value_at(int(a.domain.locate(float(chosen[a.symbol])))) for a in actions]
    return " and ".join(f"{a.name} == {x}" for a, x in zip(actions, values, strict=True))


def _buying(program: Program, chosen: Chosen, part: Expr) -> Inclusive | None:
    """Return the inclusive value under which these actions buy, if they do."""
    products = program.products
    assert products is not None
    met = [each for each in products.inclusives if each.when.xreplace(chosen) == 1]
    case = _described(program, chosen)
    if len(met) > 1:
        raise met[1].state.span.error(
            f"`{case}` meets the `when` of both {listing(each.state.name for each in met[:2])}",
            "a period has one purchase at most: narrow one of the conditions",
        )
    if met:
        return met[0]
    uses = [(symbols(part), program.payoff.span)]
    for move in program.moves:
        expr = move.formula
        uses.append((symbols(expr.xreplace(chosen)), move.span))
    for used, span in uses:
        if used & products.symbols:
            variables = [products.variable, *(each.variable for each in products.attributes)]
            names = listing(v.name for v in variables if v.symbol in used) or "the product"
            raise span.error(
                f"this uses {names} when `{case}`, and no `inclusive` buys a product then",
                f"keep it in the branch of an `if` that buys, or add an `inclusive … when {case}`",
            )
    return None


def _completed(
    program: Program, inclusive: Inclusive, parts: dict[Expr, list[Chosen]]
) -> Inclusive:
    products = program.products
    name = inclusive.state.name
    span = inclusive.state.span
    assert products is not None
    if not parts:
        raise span.error(f"no action meets the `when` of `{name}`", "correct the condition")
    if len(parts) > 1:
        first, second, *_ = (_described(program, cases[0]) for cases in parts.values())
        raise span.error(
            f"a product is worth one thing when `{first}` and another when `{second}`",
            "give each of them an `inclusive` line of its own",
        )
    ((value, cases),) = parts.items()
    names = _names(program)
    traits = {state.symbol for state in program.states if state.role == "trait"}
    own = {state.symbol for state in program.states} - traits
    for symbol in sorted(symbols(value) & names.keys() - traits, key=str):
        raise program.payoff.span.error(
            f"the part of the payoff that uses the product also uses `{names[symbol]}`, "
            f"so `{name}` cannot sum it up",
            "that part may use attributes, constants, parameters and traits: "
            "put the rest in terms of their own",
        )
    moves = [(m, m.formula) for m in program.moves]
    for move, expr in moves if any(m.needs & products.symbols for m, _ in moves) else ():
        used = program.closure(*(expr.xreplace(case) for case in cases))
        for symbol in sorted(used & own, key=str):
            raise move.span.error(
                "a `next` uses the product, so buying must forget the states, "
                f"and this one keeps `{names[symbol]}`",
                "for a good that is stored, make the size an action, use that in `next`, and "
                "write an `inclusive … when … where …` for each size",
            )
    return replace(inclusive, value=value, cases=tuple(cases))
