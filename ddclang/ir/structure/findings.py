"""The structure found in a model, in words."""

from __future__ import annotations

from collections.abc import Iterator

from ddclang.errors import listing
from ddclang.ir.game import why_apart
from ddclang.ir.program import Program
from ddclang.ir.structure.renewal import renewal_findings
from ddclang.ir.structure.scaled import POINTS
from ddclang.ir.structure.structure import Structure


def game_findings(program: Program, view: Structure) -> Iterator[str]:
    """`view` is the structure of one player's problem."""
    assert program.players is not None
    players = program.players
    reason = why_apart(program)
    kind = "symmetric " if players.symmetric else ""
    who = f"{players.count} {kind}{'players' if players.count > 1 else 'player'}"
    if reason:
        yield f"a game of {who}, whose rivals are told apart, since {reason}"
    else:
        yield f"a game of {who}, whose rivals are counted by their states"
    if shared := [variable.name for variable in program.variables if variable.market]:
        yield f"the players share {listing(shared)}"
    if statics := [variable.name for variable, _ in program.statics]:
        yield f"each period has a static Nash equilibrium in {listing(statics)}"
    for draw, _ in players.firsts:
        yield f"`first` on line {draw.span.line} picks one player, which links their choices"
    if program.stop:
        yield "a player that stops leaves its slot to a newcomer"
    yield from _choice_findings(view)
    if not (view.logit or view.inner_draws) and program.discrete_actions:
        yield "no shock smooths the discrete choices, so a pure equilibrium may not exist"


def _choice_findings(structure: Structure) -> Iterator[str]:
    if structure.logit:
        name = structure.logit.shock.variable.name
        nested = "nested " if structure.nests else ""
        yield f"`{name}` is an additive {nested}Gumbel shock, so choices are {nested}logit"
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


def findings(structure: Structure) -> Iterator[str]:
    program = structure.program
    yield from _choice_findings(structure)
    if program.bias and program.bias.naive:
        yield "the agent is naive about its present bias, so it looks ahead to unbiased values"
    elif program.bias:
        yield "the agent foresees its present bias, so its selves' choices are an equilibrium"
    if structure.sampled:
        yield f"the model is large, so each expected maximum is a mean over {POINTS} Sobol points"
    if program.parameters and structure.linear_payoff:
        yield "the payoff is linear in the parameters"
    if len(moving := [factor for factor in structure.factors if factor.moves]) > 1:
        parts = "; ".join(listing(move.state.name for move in factor.moves) for factor in moving)
        yield f"the transition has independent factors: {parts}"
    if kept := [state.name for state in structure.kept if state not in program.without_transition]:
        yield f"no move changes {listing(kept)}"
    if program.has_markets:
        yield f"a market's agents share {listing(v.name for v in program.variables if v.market)}"
    yield from renewal_findings(structure)
    if program.horizon and structure.stationary:
        yield "every period has the same payoffs and transitions"
