"""The estimator for household panels of products, and the structure that it needs."""

from __future__ import annotations

from ddclang.errors import SourceFault
from ddclang.estimation import needs
from ddclang.ir.nodes import symbols
from ddclang.ir.structure.structure import Structure
from ddclang.kinds import Kind
from ddclang.registry import Method


def separable_products(structure: Structure) -> SourceFault | None:
    """The data show all that the product given the action depends on."""
    program = structure.program
    products = program.products
    assert products is not None
    if products.lasting:
        span = next(move.span for move in program.moves if move.needs & products.symbols)
        return SourceFault(span, "a `next` uses the product, so the choice of one is not static")
    used = frozenset().union(*(symbols(e) for x in products.inclusives for e in (x.value, x.when)))
    for variable in (*program.hidden, *(attribute.variable for attribute in products.attributes)):
        if variable.hidden and variable.symbol in used:
            message = f"what is bought depends on the hidden `{variable.name}`"
            return SourceFault(variable.span, message, "remove `hidden` if the data have it")
    return None


NFXP = Method(
    "nfxp",
    "the product by conditional logit, the beliefs, and then the action (Hendel and Nevo 2006)",
    "ddclang_numpy.estimators.storable.steps:estimate",
    (separable_products, needs.filterable, needs.smooth_choices, needs.joint_evidence),
    errors=("opg", "cluster"),
    options=("solver",),
    kinds=(Kind.STORABLE, Kind.SHARES),  # its `needs` tell the other what stands in the way
    hidden_actions=True,
)
