"""Outcomes that hold the chosen action's shock, so that the data show a selected sample."""

from __future__ import annotations

from dataclasses import replace

from ddclang.errors import ModelError, SourceFault
from ddclang.estimation.needs import computable_evidence
from ddclang.ir.expectation import expectation
from ddclang.ir.inverse import affine
from ddclang.ir.nodes import ZERO, Expr, fresh_symbol, symbols
from ddclang.ir.program import Observable, Program, Random
from ddclang.ir.structure.shocks import assignments
from ddclang.ir.structure.structure import Structure

SHOCK = fresh_symbol()  # the standard Gumbel draw of the action that was chosen


def selected(structure: Structure) -> list[Observable]:
    program = structure.program
    logit = structure.logit
    drawn = {draw.symbol for draw in logit.shock.draws} if logit else set()
    return [outcome for outcome in program.outcomes if drawn & program.closure(outcome.expr)]


def mean_and_load(structure: Structure, outcome: Observable) -> tuple[Expr, Expr]:
    """Return a and b such that the outcome's mean, given the choice's shocks, is a + b · SHOCK."""
    assert structure.logit is not None
    program = structure.program
    shock = structure.logit.shock
    span = outcome.variable.span
    every = (*program.shock_draws, *program.noise_draws)
    drawn = [d.symbol for d in shock.draws]
    unobserved = {d.symbol for d in every} | {p.symbol for p in program.parameters}
    if symbols(outcome.seen) & unobserved:
        raise span.error(
            "the data may hide this outcome for more than the choice",
            "let its `where` use only states and actions",
        )
    mean = expectation(outcome.expr, [d for d in every if d not in shock.draws], span)
    form = affine(mean.xreplace(dict.fromkeys(drawn, SHOCK)), SHOCK)
    uses_another = any(
        symbols(mean.xreplace(chosen)) & (set(drawn) - {own})
        for own, chosen in zip(drawn, assignments(shock.over), strict=True)
        if outcome.seen.xreplace(chosen) != 0
    )
    if form is None or uses_another:
        raise span.error(
            f"it cannot correct `{outcome.variable.name}` for selection",
            f"let it be linear in the chosen action's `{shock.variable.name}`, and use no other's",
        )
    return form


def apart(program: Program, outcomes: list[Observable]) -> Program:
    """Return the program in which these outcomes are mere columns, with no likelihood."""
    own = [outcome.random for outcome in outcomes]

    def unseen(noise: Random) -> Random:
        name = f"the error in {noise.variable.name}"
        return replace(noise, variable=replace(noise.variable, name=name, role="noise"))

    return replace(
        program,
        noises=tuple(unseen(noise) if noise in own else noise for noise in program.noises),
        outcomes=tuple(
            replace(o, expr=ZERO, random=None) if o in outcomes else o for o in program.outcomes
        ),
    )


def correctable_evidence(structure: Structure) -> SourceFault | None:
    """Moves and outcomes that rest on no continuous shock, or that a regression can correct."""
    outcomes = selected(structure)
    if not outcomes:
        return computable_evidence(structure)
    try:
        for outcome in outcomes:
            mean_and_load(structure, outcome)
    except ModelError as error:
        return error.diagnostics[0]
    return computable_evidence(Structure(apart(structure.program, outcomes)))
