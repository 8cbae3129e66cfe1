"""`nested_gumbel(nests, dissimilarities)`: standard Gumbel draws that are correlated in nests."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ddclang.errors import ModelError, SourceFault
from ddclang.ir import nodes
from ddclang.ir.check.laws import guard
from ddclang.ir.check.translate import Translator, check_count
from ddclang.ir.check.values import Vector, describe
from ddclang.ir.families import GUMBEL
from ddclang.ir.nodes import ONE, ZERO, Expr, number
from ddclang.ir.program import Continuous, Draw, Guard, Nest, Program
from ddclang.ir.structure.structure import Structure
from ddclang.ir.variables import REALS, Variable
from ddclang.syntax import tree
from ddclang.typing import Ints


def nested_draws(
    call: tree.Call,
    shock: Variable,
    symbols: Sequence[Expr],
    shape: tuple[int, ...],
    translator: Translator,
    parameters: Collection[Expr],
) -> list[Draw]:
    """Return a draw for each symbol. One that is independent of all the others has no nest."""
    check_count(call, 2, 2)
    numbers = _nest_numbers(call.arguments[0], shape, translator)
    listed = call.arguments[1]
    table = translator.value(listed, {})
    count = int(numbers.max())
    given = table.shape if isinstance(table, Vector) else ()
    if not isinstance(table, Vector) or given != (count,):
        raise listed.span.error(
            f"this is {describe(given)}, and {describe((count,))} is needed",
            "give one dissimilarity for each nest, with 1 for a nest of one value",
        )
    guards: tuple[Guard, ...] = ()
    nests = {}
    for k in range(1, count + 1):
        dissimilarity = table.entry(number(k - 1))
        if not nodes.symbols(dissimilarity) <= set(parameters):
            raise listed.span.error(
                f"the dissimilarity of nest {k} varies with a state, a trait, a shock or `t`",
                "use only constants and parameters",
            )
        inside = nodes.And(nodes.Less(0, dissimilarity), nodes.AtMost(dissimilarity, 1))
        message = f"the dissimilarity of nest {k} must be above 0 and at most 1"
        guards += guard(inside, dissimilarity, message, listed.span)
        if dissimilarity != ONE and np.count_nonzero(numbers == k) > 1:
            nests[k] = Nest(k, dissimilarity)
    law = Continuous(GUMBEL, ZERO, ONE)
    first, *rest = (
        Draw(shock.name, symbol, REALS, shock.span, law=law, nest=nests.get(k))
        for symbol, k in zip(symbols, numbers, strict=True)
    )
    return [replace(first, guards=guards), *rest]


def _nest_numbers(node: tree.Node, shape: tuple[int, ...], translator: Translator) -> Ints:
    table = translator.vector(node, {})
    if table.shape != shape:
        raise node.span.error(
            f"this is {describe(table.shape)}, and {describe(shape)} is needed",
            "give the number of a nest for each value of the shock's index",
        )
    if table.known is None:
        raise node.span.error("the nests must be constants", "number them 1, 2, 3…")
    used = np.unique(table.known)
    if not np.array_equal(used, np.arange(1, len(used) + 1)):
        raise node.span.error(
            "the nests must be numbered from 1, with none left out",
            "write them as in `[1, 1, 2]`",
        )
    return table.known.astype(np.intp).ravel()


def nest_faults(program: Program) -> Iterator[SourceFault]:
    """Find the uses of a nested shock that the nested logit's formulas do not cover."""
    for shock in (shock for shock in program.shocks if shock.nests):
        name = shock.variable.name
        if program.products:
            message = "each product has an independent Gumbel draw, so they cannot be nested"
            yield SourceFault(shock.variable.span, message, "use `gumbel()`")
            return
        for outcome in program.outcomes:
            if program.closure(outcome.expr, outcome.seen) & {d.symbol for d in shock.draws}:
                message = f"an outcome cannot use `{name}`, whose draws are nested"
                yield SourceFault(outcome.variable.span, message, "give it a shock of its own")
        try:
            Structure(program).shocks  # noqa: B018  (planning refuses what is no nested logit)
        except ModelError as error:
            yield from error.diagnostics
