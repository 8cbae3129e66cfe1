"""What a model must be like for its market shares to be computed, and to be inverted."""

from __future__ import annotations

from collections.abc import Iterator

from ddclang.errors import ModelError, SourceFault
from ddclang.ir.nodes import symbols
from ddclang.ir.program import Products, Program
from ddclang.ir.structure.structure import Structure


def computable(structure: Structure) -> SourceFault | None:
    program = structure.program
    assert program.products is not None
    faults = (*_of_choice(structure, program.products), *_of_states(structure, program.products))
    return next(iter(faults), None)


def require_computable(structure: Structure) -> None:
    fault = computable(structure)
    if fault:
        raise ModelError([fault])


def invertible(structure: Structure) -> SourceFault | None:
    program = structure.program
    assert program.products is not None
    hidden = program.products.hidden
    if not hidden:
        return SourceFault(
            program.products.variable.span,
            "it fits market shares, and no `hidden attribute` lets the model match them",
            "add `hidden attribute xi ~ normal(0, 0.1)`, and use it in the payoff",
        )
    if len(hidden) > 1:
        message = "a product's share reveals one hidden attribute, and this is a second"
        return SourceFault(hidden[1].span, message, "keep one")
    valued = program.closure(program.payoff.expr, *(move.symbol for move in program.moves))
    if hidden[0].symbol not in valued:
        message = f"consumers do not value `{hidden[0].name}`, so shares cannot reveal it"
        return SourceFault(hidden[0].span, message, "use it in the payoff")
    return None


def _of_choice(structure: Structure, products: Products) -> Iterator[SourceFault]:
    program = structure.program
    logit = structure.logit
    first, *others = products.inclusives
    assert logit is not None
    for other in others:
        hint = "keep one `inclusive` line, for every product"
        yield SourceFault(other.state.span, "market shares allow one inclusive value", hint)
    for action in program.actions:
        if action not in logit.shock.over or action.symbol not in first.cases[0]:
            hint = "list all that a consumer can do as the values of one action"
            yield SourceFault(action.span, f"market shares do not show `{action.name}`", hint)
    if len(first.cases) > 1:
        message = "market shares allow one action that buys, and this has several"
        yield SourceFault(first.state.span, message, "narrow its `when`")
    for shock in program.shocks:
        if shock is not logit.shock:
            hint = "make it a `hidden trait`, or remove it"
            yield SourceFault(
                shock.variable.span, "market shares allow only the Gumbel shock", hint
            )
    for attribute in products.attributes:
        if attribute.variable.name in ("share", "market"):
            message = f"`{attribute.variable.name}` is a column of the table of market shares"
            yield SourceFault(attribute.variable.span, message, "choose another name")


def _of_states(structure: Structure, products: Products) -> Iterator[SourceFault]:
    program: Program = structure.program
    assert structure.logit is not None
    own = [state for state in program.states if state.role == "state"]
    for variable in program.variables:
        if variable.market:
            hint = "make it an `attribute`"
            yield SourceFault(variable.span, "market shares allow no `market` variable", hint)
    for table in program.empiricals:
        hint = "give a distribution"
        yield SourceFault(table.span, "market shares show nothing for `empirical` to count", hint)
    for state in own:
        if all(move.state is not state for move in program.initials):
            message = f"market shares do not show where `{state.name}` starts"
            yield SourceFault(state.span, message, f"add `initial {state.name} = …`")
    fixed = [(program.discount.expr, program.discount.span, "the discount factor")]
    fixed += [(structure.logit.scale, structure.logit.shock.variable.span, "the shock's scale")]
    for expr, span, what in fixed:
        if any(state.symbol in symbols(expr) for state in own):
            hint = "it may use parameters and traits"
            yield SourceFault(span, f"with market shares, {what} cannot use a state", hint)
    if program.stop and products.lasting:
        used = program.closure(program.stop.expr.xreplace(products.inclusives[0].cases[0]))
        if any(state.symbol in used for state in own):
            message = "buying must forget the states, and whether a buyer stops depends on them"
            yield SourceFault(program.stop.span, message, "let only those who wait stop so")
