"""Traits with no domain: covariates, which the data give, and random coefficients."""

from __future__ import annotations

from ddclang.ir.check import laws
from ddclang.ir.check.context import Declared
from ddclang.ir.check.timing import Time
from ddclang.ir.nodes import fresh_symbol
from ddclang.ir.program import Move, RandomCoefficient
from ddclang.ir.variables import REALS, Variable
from ddclang.syntax import tree


def trait_with_no_domain(statement: tree.Statement) -> Variable:
    assert statement.name is not None
    name = statement.name.id
    hidden = "hidden" in statement.flags
    market = "market" in statement.flags
    if hidden and statement.value is None:
        raise statement.span.error(
            f"the hidden `{name}` needs a law or a domain",
            f"write `hidden trait {name} ~ normal(0, 1)`, or `hidden trait {name} in 1..2`",
        )
    if statement.value and not hidden:
        raise statement.value.span.error(
            f"the data give `{name}`, so it takes no law here",
            f"write `hidden trait` for a random coefficient. To simulate it, add a line "
            f"`initial {name} ~ …`",
        )
    if statement.value and market:
        hint = "remove `market`, to give each agent a draw of its own"
        raise statement.span.error("a market cannot share a random coefficient", hint)
    return Variable(name, "trait", REALS, statement.span, fresh_symbol(), hidden, market)


def declared_coefficient(names: Declared, statement: tree.Statement) -> RandomCoefficient:
    assert statement.name is not None and isinstance(statement.value, tree.Law)
    variable = names.variable(statement.name)
    name = variable.name
    call = statement.value
    if not laws.is_continuous(call):
        raise call.span.error(
            f"`{call.function.id}` is no law of one continuous number",
            f"for a few types write `hidden trait {name} in 0..1`. To correlate two coefficients, "
            "use the first in the mean of the second",
        )
    with names.known_by(Time.STATE, "a hidden trait's law"):
        target = laws.Target(name, variable.symbol, None, statement.span)
        draw = laws.draw(call, target, names.translator, {})
        _require_lasting(names, f"the law of `{name}`")
    return RandomCoefficient(variable, draw)


def start_of_covariate(names: Declared, trait: Variable, statement: tree.Statement) -> Move:
    """Return the `initial` line of a trait with no domain, which serves to simulate it."""
    node = statement.value
    assert node is not None
    if trait.hidden:
        hint = f"remove this line: line {trait.span.line} gives its law"
        raise statement.span.error(f"`{trait.name}` takes no `initial`", hint)
    with names.known_by(Time.STATE, "`initial`"):
        if not isinstance(node, tree.Law):
            move = Move(trait, trait.symbol, statement.span, names.translator.numeric(node, {}))
        else:
            symbol = fresh_symbol() if laws.is_continuous(node) else trait.symbol
            target = laws.Target(trait.name, symbol, None, statement.span)
            draw = laws.draw(node, target, names.translator, {})
            value = draw.law.value(symbol) if draw.law else None
            move = Move(trait, trait.symbol, statement.span, value, draw)
        if own := names.translator.uses.get(trait.name):
            raise own.error(f"the start of `{trait.name}` uses itself", "use other traits only")
        _require_lasting(names, f"the start of `{trait.name}`")
    return move


def _require_lasting(names: Declared, what: str) -> None:
    """Refuse a use of anything that changes over an agent's life."""
    for name, span in names.translator.uses.items():
        declared = names.index.declared.get(name)
        if declared is None or declared.keyword == "state":
            hint = "use parameters, constants and other traits"
            raise span.error(f"{what} cannot use `{name}`, since a trait never changes", hint)
