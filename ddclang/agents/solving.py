"""`solve` for the traits that `--at` gives, and at points between those of the grids."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.engines import engine
from ddclang.errors import OptionError, listing
from ddclang.estimation.likelihood.cells import count_cells
from ddclang.ir.nodes import symbols
from ddclang.ir.program import COMBINATION, Program
from ddclang.ir.variables import REALS, Domain, unravel
from ddclang.limits import raise_with
from ddclang.problem.agents import continuous_form, for_traits, traits_of
from ddclang.problem.calculus import JetScope
from ddclang.problem.problem import Problem
from ddclang.problem.space import ParameterSpace
from ddclang.problem.state_sets import ObservedStates
from ddclang.results.listed_solution import ListedSolution, number_at
from ddclang.results.solution import UNSOLVED, Policies, require_states
from ddclang.runtime import clock
from ddclang.typing import Floats

Place = Mapping[str, Any]


def solve_at(
    program: Program,
    places: Sequence[Place],
    exact: bool,
    solver: str,
    accuracy: int,
    max_iterations: int | None,
) -> ListedSolution:
    """Solve for all the `places` in one batch. If `exact`, no value goes to a grid's point."""
    domains = _domains(program, exact)
    rows, sizes = _rows(program, domains, places or [{}])
    count = sum(sizes)
    named = {name for place in places for name in place}
    traits = _batched(program, named)
    distinct = count_cells([rows[name] for name in traits], np.ones(count, dtype=bool), None)
    values = _as_draws(program, {name: rows[name][distinct.example] for name in traits})
    lived = continuous_form(program, named) if exact else program
    problem = Problem(for_traits(lived, values), accuracy)

    columns = {**rows, COMBINATION: distinct.of_row.astype(float)}
    period = rows["t"].astype(np.intp) if program.horizon else np.ones(count, dtype=np.intp)
    variables = problem.program.states
    alone = np.repeat(np.equal(sizes, 1), sizes)  # asked for by itself, so it must be solved
    wanted = {}
    states = {}
    for t in np.unique(period).tolist():
        known = {state: columns[state.name][period == t] for state in variables}
        wanted[t] = alone[period == t]
        states[t] = ObservedStates(variables, known, int((period == t).sum()))
    began = clock.now()
    found, progress = (
        engine().agent_engine().solve_at(problem, solver, max_iterations, states, wanted)
    )
    order = np.argsort(np.argsort(period, kind="stable"))  # from the order of the periods
    policies = joined(list(found.values()), order)
    ends = np.cumsum(sizes)
    if any(
        not policies.solved[0, end - size : end].any()
        for end, size in zip(ends, sizes, strict=True)
    ):
        raise OptionError(UNSOLVED)
    return ListedSolution(
        program.name,
        program.title or program.name,
        progress.converged,
        progress.iterations,
        progress.residual,
        clock.now() - began,
        [*progress.warnings, *_beyond_ends(lived, rows)],
        domains,
        {action.name: action.domain for action in program.actions},
        policies,
        _values=rows,
        _count=problem.size * (program.horizon or 1),
    )


def _domains(program: Program, exact: bool) -> dict[str, Domain]:
    """Return the values that each variable may be given: `t` first, if there is a horizon."""
    coefficients = {each.variable for each in program.coefficients}
    domains = {}
    for variable in (*filter(None, [program.clock]), *program.covariates, *program.states):
        domain = REALS if variable in coefficients else variable.domain
        domains[variable.name] = replace(domain, continuous=exact and domain.is_grid)
    return domains


def _rows(
    program: Program, domains: Mapping[str, Domain], places: Sequence[Place]
) -> tuple[dict[str, Floats], list[int]]:
    """Return each variable's values in the states that match the places, and their counts."""
    listed = []
    for place in places:
        require_states(domains, place)
        if lacking := [n for n, domain in domains.items() if not domain.finite and n not in place]:
            example = ",".join(f"{name}=1" for name in lacking)
            raise OptionError(
                f"the solution differs with {listing(lacking)}, whose values cannot be listed: "
                f"give {'each' if len(lacking) > 1 else 'it'} a value, as in `--at {example}`"
            )
        listed.append(
            [
                np.array([number_at(name, domain, place[name])]) if name in place else domain.values
                for name, domain in domains.items()
            ]
        )
    sizes = [math.prod(map(len, axes)) for axes in listed]
    if sum(sizes) > program.limits.max_states:
        free = [t.name for t in program.observed_traits if any(t.name not in p for p in places)]
        fix = f"give values to more of {listing(free)} in `--at`" if free else "ask for fewer"
        raise OptionError(
            f"that is {sum(sizes):,} states, past the limit of {program.limits.max_states:,}: "
            f"{fix}, or {raise_with('max_states')}"
        )
    rows: dict[str, list[Floats]] = {name: [] for name in domains}
    for axes, size in zip(listed, sizes, strict=True):
        for name, values, place_of in zip(
            domains, axes, unravel(np.arange(size), [len(values) for values in axes]), strict=True
        ):
            rows[name].append(values[place_of])
    return {name: np.concatenate(parts) for name, parts in rows.items()}, sizes


def _batched(program: Program, named: set[str]) -> list[str]:
    """Name the traits that are solved for only at their values in the rows."""
    needed = frozenset().union(*(symbols(each.value) for each in program.coefficients))
    return [t.name for t in traits_of(program) if t.name in named or t.symbol in needed]


def _as_draws(program: Program, values: Mapping[str, Floats]) -> dict[str, Floats]:
    """Put each random coefficient's standard draw in place of its value."""
    space = ParameterSpace(program)
    coefficients = {each.variable: each for each in program.coefficients}
    given = [t for t in traits_of(program) if t.name in values and t not in coefficients]
    known = {trait.symbol: values[trait.name] for trait in given}
    scope = JetScope({**space.bindings(space.start), **known})
    draws = dict(values)
    while coefficients:  # a law may use another coefficient
        variable = next(
            v for v, c in coefficients.items() if scope.bind({v.symbol: 0.0}).knows(c.value)
        )
        law = coefficients.pop(variable).draw.law
        assert law is not None
        own = values[variable.name]
        draw = scope.bind({variable.symbol: own})(law.standardize(variable.symbol))
        if not np.isfinite(draw).all():
            raise OptionError(
                f"`--at` gives `{variable.name}` the value {own[~np.isfinite(draw)][0]:g}, which "
                f"its law on line {variable.span.line} cannot give"
            )
        draws[variable.name] = draw
        scope = scope.bind({variable.symbol: draw})
    return draws


def joined(parts: Sequence[Policies], order: Any) -> Policies:
    def ordered(arrays: Sequence[Any]) -> Any:
        return np.concatenate(arrays, axis=-1)[..., order]

    policy = {name: ordered([part.policy[name] for part in parts]) for name in parts[0].policy}
    return Policies(ordered([p.value for p in parts]), policy, ordered([p.solved for p in parts]))


def _beyond_ends(program: Program, rows: Mapping[str, Floats]) -> Iterator[Diagnostic]:
    for state in program.continuous:
        domain = state.domain
        values = rows[state.name]
        if (
            state.role == "state"
            and (beyond := (values < domain.low) | (values > domain.high)).any()
        ):
            message = (
                f"`{state.name}` = {values[beyond][0]:g} lies beyond the ends of {domain}, where "
                "the future's value is extrapolated. Widen the grid"
            )
            yield Diagnostic("beyond-grid", message, [state.name])
