"""The structure found in a model, in words."""

from __future__ import annotations

from collections.abc import Iterator

from ddclang.errors import listing
from ddclang.ir.renewal import renewal_findings
from ddclang.ir.structure import Structure


def findings(structure: Structure) -> Iterator[str]:
    program = structure.program
    if structure.logit:
        name = structure.logit.shock.variable.name
        yield f"`{name}` is an additive Gumbel shock, so choices are logit"
    elif structure.cut_state:
        yield f"choices switch at cut-offs in `{structure.cut_state.name}`, found within its cells"
    elif not structure.inner_draws:
        yield "no continuous shock reaches the choice, so the best action is taken for certain"
    for draws, finding in (
        (structure.outer_draws, "the choice is averaged over"),
        (structure.inner_draws, "choices switch at thresholds in"),
    ):
        if draws:
            yield f"{finding} {listing(dict.fromkeys(draw.name for draw in draws))}"
    if program.parameters and structure.linear_payoff:
        yield "the payoff is linear in the parameters"
    if len(moving := [factor for factor in structure.factors if factor.moves]) > 1:
        parts = "; ".join(listing(move.state.name for move in factor.moves) for factor in moving)
        yield f"the transition has independent factors: {parts}"
    if kept := [state.name for state in structure.kept if state not in program.lawless]:
        yield f"no move changes {listing(kept)}"
    if program.has_markets:
        yield f"a market's agents share {listing(v.name for v in program.variables if v.market)}"
    yield from renewal_findings(structure)
    if program.horizon and structure.stationary:
        yield "every period has the same payoffs and transitions"
