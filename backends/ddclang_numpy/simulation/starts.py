"""What each of many agents starts with, drawn line by line from `initial`.

Nothing here lists the product of the domains. A trait with a domain and no `initial` has each of
its values equally often, and a random coefficient comes from its own law, and not from its nodes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ddclang.errors import ModelError
from ddclang.ir.nodes import Expr, present
from ddclang.ir.program import Draw, Move, Program
from ddclang.ir.variables import Variable
from ddclang.numerics.quadrature import antithetic_sobol
from ddclang.problem.agents import Agents, traits_of
from ddclang.problem.calculus import JetScope
from ddclang.problem.faults import Fault
from ddclang.problem.integrate import guard_faults
from ddclang.problem.problem import Problem
from ddclang.typing import Floats
from ddclang_numpy.simulation.paths import drawn, inside, moved

# Gives each agent a uniform number for a variable. A market's agents share one for the market's.
Uniforms = Callable[[Variable], Floats]


def stated_values(
    program: Program,
    known: Mapping[str, Floats],
    uniform: Uniforms,
    only: Collection[Variable] | None = None,
) -> dict[str, Floats]:
    """Return the `known` values, and those that `initial` then gives of the rest, or of `only`.

    A state with no such line is left out, and so is all that depends on it.
    """
    variables = [*program.covariates, *program.states]
    values: dict[Expr, Any] = {v.symbol: known[v.name] for v in variables if v.name in known}
    scope = _constants(program).bind(values)
    lines = {move.state: move for move in program.initials}
    laws = {each.variable: each.draw for each in program.coefficients}

    def check(fault: Fault) -> None:
        shown = [v for v in variables if v.symbol in values and v not in laws]
        named = replace(program, states=tuple(shown), clock=None, coefficients=())
        if error := replace(fault, of_action=False).error(True, named, scope, {}):
            raise error

    for variable in (*(trait for trait in traits_of(program) if trait not in lines), *lines):
        if variable.symbol in values or (only is not None and variable not in only):
            continue
        if variable in laws:
            values[variable.symbol] = drawn(laws[variable], scope, uniform(variable))
        elif variable in lines:
            if all(map(scope.knows, lines[variable].needs)):
                values[variable.symbol] = _started(lines[variable], scope, uniform(variable), check)
        elif variable.domain.finite:
            values[variable.symbol] = any_value(variable, uniform(variable))
        else:
            raise no_start(variable)
    for law in laws.values():
        if all(scope.knows(guard.shown) for guard in law.guards):
            for fault in guard_faults(law, scope):
                check(fault)
    return {v.name: values[v.symbol] for v in variables if v.symbol in values}


def quasi_random_agents(program: Program, traits: Sequence[Variable], count: int) -> Agents:
    """Return `count` agents, a power of 2, whose `traits` follow `initial` as evenly as can be."""
    points = antithetic_sobol(len(traits), int(math.log2(count)) - 1)[0]
    ranks = dict(zip(traits, inside(points), strict=True))
    return Agents.of(stated_values(program, {}, ranks.__getitem__, traits), count)


def agents_at_ranks(program: Program, ranks: Mapping[Variable, Floats], weights: Floats) -> Agents:
    """Return agents whose traits have these ranks in the laws that `initial` gives them."""
    values = stated_values(program, {}, ranks.__getitem__, ranks.keys())
    return replace(Agents.of(values, len(weights)), weights=weights)


def any_value(variable: Variable, uniform: Floats) -> Floats:
    """Draw from a finite domain, with the same chance for each value."""
    return variable.domain.values[(uniform * variable.domain.size).astype(np.intp)]


def no_start(trait: Variable) -> ModelError:
    return trait.span.error(
        f"nothing says what values of `{trait.name}` the agents have",
        f"add a line such as `initial {trait.name} ~ normal(0, 1)`. `simulate` and "
        "`counterfactual` can also take the agents from data, with `--start first --data FILE`",
    )


def _constants(program: Program) -> JetScope:
    """Return a scope with the parameters and the tables, in the first period."""
    bare = Problem(replace(program, states=(), covariates=(), coefficients=()))
    clock = {program.clock.symbol: np.float64(1)} if program.clock else {}
    return JetScope({**bare.tables, **bare.space.bindings(bare.space.start), **clock})


def _started(
    move: Move, scope: JetScope, uniform: Floats, check: Callable[[Fault], None]
) -> Floats:
    """Draw from one `initial` line."""
    state = move.state
    domain = state.domain
    draw = move.draw
    for fault in guard_faults(draw, scope) if draw else ():
        check(fault)
    law = draw and (draw.law or (draw.unrounded if domain.continuous else None))
    if draw and not law:
        if draw.domain.finite and not draw.unrounded:
            check(_bad_sum(state, draw, scope))
        return drawn(draw, scope, uniform)
    if law:
        standard = state.symbol  # which the law cannot use
        value = scope.bind({standard: law.family.quantile(uniform)})(law.value(standard))
    else:
        value = np.broadcast_to(scope(present(move.expr)), uniform.shape)
    listed = domain.finite and not domain.is_grid
    outside = ~np.isfinite(value) | (listed and domain.locate(value) < 0)
    message = f"`{state.name}` starts outside its domain, at {{}}"
    check(Fault(outside, value, message, f"its values are {domain}", move.span))
    if domain.finite and not domain.continuous:
        return domain.values[moved(move, scope, uniform)]
    return np.array(value)


def _bad_sum(state: Variable, draw: Draw, scope: JetScope) -> Fault:
    points = draw.domain.values[:, None]
    mass = scope.bind({draw.symbol: points})(present(draw.mass)) * np.ones(points.shape)
    total = mass.sum(axis=0)
    bad = ~(np.abs(total - 1) < 1e-8) | (mass < 0).any(axis=0)
    message = f"the starting probabilities of `{state.name}` sum to {{}}"
    return Fault(bad, total, message, f"its values are {draw.domain}", draw.span)
