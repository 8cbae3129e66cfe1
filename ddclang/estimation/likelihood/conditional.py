"""The model given what a row shows of its shocks, such as the wage of the job that was chosen.

An outcome that a continuous shock decides pins that shock, or one index of normal shocks. Its
density, times the choice's probability under the pinned shocks, is their joint likelihood. That is
what removes selection bias.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import sympy

from ddclang.estimation.likelihood.evidence import Evidence, Shown
from ddclang.ir import nodes
from ddclang.ir.families import NORMAL
from ddclang.ir.nodes import ONE, ZERO, Expr, Given, derivative, fresh_symbol, present, symbols
from ddclang.ir.program import Draw, Program, Random, Rule
from ddclang.ir.structure.loadings import LEVEL, single_index
from ddclang.ir.structure.structure import Structure


@dataclass(frozen=True)
class ConditionalChoice:
    """The joint likelihood is exp(`pinned`) · E[P(choice) · probability · exp(log_density)].

    The expectation is over what is left of the shocks in `structure`, and over the hidden `draws`.
    """

    structure: Structure
    pinned: Expr
    probability: Expr
    log_density: Expr
    draws: tuple[Draw, ...]


def conditional(
    evidence: Evidence, parts: Sequence[Shown], chosen: Mapping[Expr, Expr]
) -> ConditionalChoice:
    """Condition on `parts`, in rows whose actions have the values `chosen`."""
    program = evidence.program
    pins: dict[Expr, Expr] = {}
    pinned = ZERO
    left = []
    for part in parts:
        smooth = [draw for draw in program.shock_draws if draw.law]
        equation = None if part.equation is None else part.equation.xreplace(chosen).xreplace(pins)
        draws = [] if equation is None else [d for d in smooth if d.symbol in symbols(equation)]
        if draws and part.own:
            error = replace(part.own, symbol=fresh_symbol(), guards=())
            draws, equation = (
                [*draws, error],
                present(equation).xreplace({part.own.symbol: error.symbol}),
            )
        found = _pin(present(equation), part.symbol, draws, evidence) if draws else None
        if found:
            if part.own:
                extra = Random(program.shocks[0].variable, (draws[-1],), (draws[-1].symbol,))
                program = replace(program, shocks=(*program.shocks, extra))
            pins = {s: e.xreplace(found[1]) for s, e in pins.items()} | found[1]
            pinned += found[0]
            program = _substituted(program, found[1])
        elif part.equation is None or part.own:
            left.append(part)
        elif draws:
            raise part.span.error(
                "the density of this outcome cannot be worked out from its shocks",
                "make it rise or fall with one shock, or with a sum of normal shocks",
            )
        elif not symbols(part.equation.xreplace(chosen)).isdisjoint(pins):
            hint = "give it an error of its own: `observe y ~ normal(…, sd)`"
            raise part.span.error("the other outcomes decide this one exactly", hint)
    known = {**chosen, **pins}
    probability = (
        sympy.Mul(ONE, *(part.probability for part in left)).xreplace(chosen).xreplace(pins)
    )
    log_density = sympy.Add(*(part.log_density for part in left)).xreplace(chosen).xreplace(pins)
    needs = frozenset().union(*map(evidence.needs, left))
    hidden = tuple(draw.replacing(known) for draw in evidence.hidden if draw.symbol in needs)
    masses = [draw.mass for draw in hidden if draw.mass is not None]
    structure = Structure(
        replace(program, outcomes=()), (pinned, probability, log_density, *masses)
    )
    return ConditionalChoice(structure, pinned, probability, log_density, hidden)


def _pin(
    equation: Expr, y: Expr, draws: list[Draw], evidence: Evidence
) -> tuple[Expr, dict[Expr, Expr]] | None:
    """Return the log density of `y`, and the draws given `y` in terms of the draws left free."""
    families = [draw.law.family for draw in draws if draw.law]
    noisy = not symbols(equation).isdisjoint(draw.symbol for draw in evidence.hidden)
    form = single_index(equation, [draw.symbol for draw in draws])
    if noisy or form is None or (len(draws) > 1 and set(families) != {NORMAL}):
        return None
    index = form.inverse.xreplace({LEVEL: y})
    variance = sympy.Add(*(slope * slope for slope in form.slopes.values()))
    spread = nodes.Power(variance, 0.5) if len(draws) > 1 else form.slopes[draws[0].symbol]
    standard = index * nodes.reciprocal(spread)
    slope = derivative(standard, y)
    log_density = nodes.LogDensity(Given(families[0]), standard) + nodes.Log(
        nodes.Max(slope, -slope)
    )
    if len(draws) == 1:
        return log_density, {draws[0].symbol: standard}
    gap = index - sympy.Add(*(slope * u for u, slope in form.slopes.items()))
    return log_density, {
        u: u + b * gap * nodes.reciprocal(variance) for u, b in form.slopes.items()
    }


def _substituted(program: Program, pins: Mapping[Expr, Expr]) -> Program:
    gone = {symbol for symbol, value in pins.items() if symbol not in symbols(value)}

    def rule(old: Rule) -> Rule:
        return Rule(old.expr.xreplace(pins), old.span)

    def draw(old: Draw) -> Draw:
        return replace(old.replacing(pins), symbol=old.symbol)

    def random(old: Random) -> Random:
        draws = tuple(draw(each) for each in old.draws if each.symbol not in gone)
        whole = pins.keys().isdisjoint(each.symbol for each in old.draws)
        values = tuple(value.xreplace(pins) for value in old.values)
        return Random(old.variable, draws, values, old.over if whole else ())

    return replace(
        program,
        payoff=rule(program.payoff),
        requirements=tuple(map(rule, program.requirements)),
        stop=program.stop and rule(program.stop),
        shocks=tuple(map(random, program.shocks)),
        noises=tuple(map(random, program.noises)),
        moves=tuple(
            replace(m, draw=draw(m.draw)) if m.draw else replace(m, expr=m.expr.xreplace(pins))  # type: ignore[union-attr]
            for m in program.moves
        ),
    )
