"""Structure that many methods need. Each check returns what stops a model, or None."""

from __future__ import annotations

from collections.abc import Collection

from ddclang.errors import ModelError, SourceFault
from ddclang.estimation.likelihood.conditional import conditional
from ddclang.estimation.likelihood.evidence import Evidence
from ddclang.ir.nodes import Expr, Position, fresh_symbol, symbols
from ddclang.ir.reductions.market_state import unseen_evidence
from ddclang.ir.search import is_smooth
from ddclang.ir.structure.shocks import assignments
from ddclang.ir.structure.structure import Structure


def nothing_hidden(structure: Structure) -> SourceFault | None:
    for state in structure.program.states:
        if state.hidden:
            hint = "remove `hidden` if the data have a column for it"
            return SourceFault(
                state.span, f"it cannot integrate out the hidden `{state.name}`", hint
            )
    return None


def filterable(structure: Structure) -> SourceFault | None:
    """Hidden variables that are each agent's own, and no outcome that pins a shock beside them."""
    program = structure.program
    for state in program.hidden:
        if state.market:
            return SourceFault(
                state.span, f"all of a market's agents share the hidden `{state.name}`"
            )
    smooth = {draw.symbol for draw in program.shock_draws if draw.law}
    for outcome in program.outcomes if program.hidden else ():
        if program.closure(outcome.expr) & smooth:
            return SourceFault(
                outcome.variable.span,
                "it cannot filter a hidden state from an outcome that rests on a continuous shock",
                "give that shock a finite domain, and the outcome an error of its own",
            )
    return None


def hidden_types(structure: Structure) -> SourceFault | None:
    """A finite mixture: all that is hidden is each agent's own traits."""
    for state in structure.program.hidden:
        if state.market:
            return filterable(structure)
        if state.role != "trait":
            message = f"the hidden `{state.name}` moves, and it sums only over hidden traits"
            return SourceFault(state.span, message)
    if cut := structure.cut_state:
        message = f"no shock smooths the choices along the hidden `{cut.name}`"
        return SourceFault(cut.span, message)
    return None


def mixture_or_filter(structure: Structure) -> SourceFault | None:
    return hidden_types(structure) and filterable(structure)


def something_hidden(structure: Structure) -> SourceFault | None:
    if structure.program.hidden:
        return None
    hint = "with no `hidden trait`, `em` comes down to `nfxp`, and `em-ccp` to `npl`"
    return SourceFault(structure.program.payoff.span, "it has no hidden types", hint)


def simulable(structure: Structure) -> SourceFault | None:
    """Something hidden, whose paths can be drawn without the agent's shocks, and off its grid."""
    program = structure.program
    if not program.hidden:
        span = (program.states or program.actions)[0].span
        return SourceFault(span, "nothing is hidden, so there is nothing to simulate")
    chosen = {step.symbol for step in program.shock_draws}
    chosen |= {action.symbol for action in program.continuous_actions}
    rules = [(move.symbol, move.span) for move in program.moves]
    rules += [(outcome.expr, outcome.variable.span) for outcome in program.outcomes]
    rules += [(program.stop.expr, program.stop.span)] if program.stop else []
    for expr, span in rules:
        if program.closure(expr) & chosen:
            return SourceFault(
                span, "this uses a shock or a continuous action, which its paths lack"
            )
    loose = [m for m in program.moves if m.state.hidden and m.state.domain.is_grid and not m.draw]
    points = {symbol for move in loose for symbol in (move.symbol, move.state.symbol)}
    draws = [*program.noise_draws, *(move.draw for move in program.moves if move.draw)]
    rules += [(m.expr, m.span) for m in program.moves if m.expr is not None]
    for expr, span in (*rules, *((d.mass, d.span) for d in draws if d.mass is not None)):
        if any(symbols(place) & points for place in expr.atoms(Position)):
            return SourceFault(span, "this looks up a table by a state whose paths leave its grid")
    return None


def smooth_choices(structure: Structure) -> SourceFault | None:
    """A measured action, or a discrete one whose chances move smoothly with the parameters."""
    program = structure.program
    if program.measured and len(program.continuous_actions) > 1:
        message = "it cannot fit a measured action beside another continuous one"
        return SourceFault(program.measured[0].span, message)
    if not program.discrete_actions:
        if program.measured:
            return None
        return SourceFault(program.actions[0].span, "it needs a discrete action to fit")
    logit = structure.logit
    inner = set(structure.inner_draws)
    if inner:
        inner -= {draw for shock in structure.inert_shocks for draw in shock.draws}
    if not (
        inner
        or structure.cut_state
        or (logit and len(logit.shock.over) == len(program.discrete_actions))
    ):
        return SourceFault(
            logit.shock.variable.span if logit else program.payoff.span,
            "no continuous shock reaches every choice, so the likelihood is a step function",
            "add a shock for each combination of actions, as in `shock eps[a, b] ~ gumbel()`",
        )
    return smooth_later_selves(structure)


def smooth_later_selves(structure: Structure) -> SourceFault | None:
    """No envelope theorem holds for a sophisticated agent, whose values move with its policy."""
    bias = structure.program.bias
    if bias is None or bias.naive:
        return None
    for action in structure.program.continuous_actions:
        message = f"a sophisticated agent's values jump with later choices of `{action.name}`"
        return SourceFault(bias.span, message, "put that action on a `grid`, with a Gumbel shock")
    if structure.cut_state:
        message = "with no shock, a sophisticated agent's values jump where later choices switch"
        return SourceFault(bias.span, message, "add a Gumbel shock for each action")
    return None


def no_present_bias(structure: Structure) -> SourceFault | None:
    if bias := structure.program.bias:
        message = "its values from choice probabilities do not allow for `present bias`"
        return SourceFault(bias.span, message, "use a method that solves the model")
    return None


def smooth_in(structure: Structure, unknown: Collection[Expr]) -> bool:
    """Say whether what agents choose, and where they go, has no jump or kink in some variables."""
    program = structure.program
    if program.continuous_actions or structure.cut_state or smooth_choices(structure):
        return False
    rules = [program.payoff.expr, program.discount.expr, structure.feasible, structure.survival]
    rules += [rule.expr for rule in (program.terminal, program.bias) if rule]
    rules += [d.mass for d in (*program.shock_draws, *program.noise_draws) if d.mass is not None]
    for move in (*program.moves, *program.initials):
        if move.draw and (law := move.draw.unrounded or move.draw.law):
            rules += [law.location, law.scale]
        elif move.draw or move.state.domain.continuous or not move.state.domain.finite:
            rules.append(move.formula.xreplace({move.symbol: fresh_symbol()}))
        elif not symbols(move.formula).isdisjoint(unknown):
            return False
    return all(is_smooth(rule, *unknown) for rule in rules)


def computable_evidence(structure: Structure) -> SourceFault | None:
    """Moves and outcomes that rest on no continuous shock."""
    try:
        evidence = Evidence(structure, ())
    except ModelError as error:
        return error.diagnostics[0]
    smooth = {draw.symbol for draw in structure.program.shock_draws if draw.law}
    for shown in evidence.joint:
        if evidence.needs(shown) & smooth:
            message = "it cannot compute the joint probability of this and the choice"
            return SourceFault(shown.span, message, "give the shock that this uses a finite domain")
    return None


def seen_evidence(structure: Structure) -> SourceFault | None:
    """In a game, moves and outcomes whose likelihood is apart from that of the choices."""
    for name, span in unseen_evidence(structure.program):
        message = f"in a game it cannot fit `{name}`, which rests on a shock or a static choice"
        return SourceFault(span, message, "use a `noise` if the player does not see it in advance")
    return None


def joint_evidence(structure: Structure) -> SourceFault | None:
    """Moves and outcomes whose joint probability with the choice can be computed."""
    program = structure.program
    if not (refusal := computable_evidence(structure)) or program.continuous_actions:
        return refusal
    try:
        evidence = Evidence(structure, ())
        for chosen in assignments(program.discrete_actions):
            for part in evidence.joint:
                if part.seen.xreplace(chosen) != 0:
                    conditional(evidence, [part], chosen)
    except ModelError as error:
        return error.diagnostics[0]
    return None
