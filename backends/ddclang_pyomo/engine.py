"""What the core asks of the Pyomo backend: a model's program as text, with no data."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from ddclang.engines import engine
from ddclang.errors import listing
from ddclang.estimation.likelihood.evidence import Evidence
from ddclang.ir.program import Program
from ddclang.kinds import ModelKind
from ddclang.problem.problem import Problem
from ddclang.registry import form_for, require_applicable
from ddclang_pyomo.formulation import Formulation
from ddclang_pyomo.methods import MPEC_PROGRAM

_WIDTH = 100  # of a line
_MOST_CHARACTERS = 700  # of an expression


@np.errstate(all="ignore")
def show(model: ModelKind) -> str:
    """Return the program that `mpec` solves, with every parameter free."""
    require_applicable(form_for(model, MPEC_PROGRAM), model)
    program, notes = _with_tables(model.program)
    problem = Problem(program, structure=model.structure)
    found = Formulation(problem, problem.space.start, np.arange(problem.space.size))
    wanted = []
    for t in range(1, (program.horizon or 0) + 1):
        moves = t != program.horizon or program.terminal is not None
        wanted.append(~found.bellman.primitives(t).faulty(moves))
    found.bellman.add(wanted)
    if not found.bellman.sound:
        engine().agent_engine().examine(problem)
    if program.horizon:
        notes.append("With data, there are variables only for the states that those data reach.")
    tables = ", ".join(dict.fromkeys(found.writer.tables))
    if tables:
        notes.append(f"Entry k of a table is name(k, parameters). ddclang computes: {tables}.")
    sections = {
        "Parameters": _parameters(found),
        "Variables": _variables(found.model, problem),
        "Objective": _objective(problem),
        "Constraints": _constraints(found.model),
        "Notes": iter(notes),
    }
    lines = [f"The Pyomo ConcreteModel of {program.name}"]
    for title, items in sections.items():
        wrapped = [_wrapped(item) for item in items]
        if wrapped:
            lines += ["", title, *wrapped]
    return "\n".join(lines)


def _with_tables(program: Program) -> tuple[Program, list[str]]:
    if not program.uncounted:
        return program, []
    tables = {}
    for table in program.uncounted:
        shape = [variable.domain.size for variable in (*table.given, table.target)]
        tables[table.key] = np.broadcast_to(1 / shape[-1], shape)
    note = "Equal probabilities stand here for the `empirical` frequencies, which need data."
    return replace(program, tables=tables), [note]


def _parameters(found: Formulation) -> Iterator[str]:
    for component in found.parameters.components.values():
        if isinstance(component, pyo.Param):
            yield f"{component.name} is held"
            continue
        for variable in _some(list(component.values()), 8):
            if isinstance(variable, str):
                yield variable
                continue
            low = "(-inf" if variable.lb is None else f"[{variable.lb:.10g}"
            high = "inf)" if variable.ub is None else f"{variable.ub:.10g}]"
            yield f"{variable.name} in {low}, {high}, from {variable.value:.10g}"


def _variables(model: Any, problem: Problem) -> Iterator[str]:
    program = problem.program
    index = ", ".join(v.name for v in (*filter(None, [program.clock]), *program.states))
    fixed = [variable.name for variable in model.value.values() if variable.fixed]
    relative = f", with {', '.join(_some(fixed, 4))} fixed at 0" if fixed else ""
    meanings = {
        "value": f"[{index or 0}]: the value before shocks are seen{relative}",
        "flow": ": the value of a state that is fixed, times 1 - discount",
        "expected": ": an expectation of next period's value",
    }
    for name, meaning in meanings.items():
        size = len(model.component(name))
        if size:
            yield f"{name}{meaning} ({size:,}, free, from 0)"


def _objective(problem: Problem) -> Iterator[str]:
    structure = problem.structure
    share = "exp(v[a] / scale) / sum(exp(v / scale))" if structure.logit else "normcdf(gap / sd)"
    if structure.nests:
        share = "P(nest) * P(a | nest), the nested logit in v[a] / scale"
    averaged = ", averaged over the other shocks" if structure.outer_draws else ""
    yield "maximize loglik: the sum over the data's distinct cells of count * log-likelihood, for"
    yield f"- choices, with P(a | state) = {share}{averaged}"
    for shown in Evidence(structure, ()).shown:
        if shown.variable:
            yield f"- {shown.what}"
    if problem.program.hidden:
        names = listing(trait.name for trait in problem.program.hidden)
        yield f"with each history's terms summed, and then mixed over {names} by logsumexp,"
    what = "v[a]" if structure.logit else "gap"
    between = "" if structure.logit else "the difference between the actions in "
    if (bias := problem.program.bias) is None:
        yield f"where {what} is {between}payoff + discount * expected value, as in `bellman`"
        return
    yield f"where {what} is {between}payoff + bias * discount * expected value,"
    if bias.naive:
        yield "and `bellman` has the values with no bias, which the naive agent foresees"
    else:
        yield "and `bellman` values those same choices, with no bias in the discounting"


def _constraints(model: Any) -> Iterator[str]:
    for family in (model.bellman, model.expectation, model.simplex):
        for constraint in _some(list(family.values()), 3):
            if isinstance(constraint, str):
                yield constraint
            else:
                yield f"{constraint.name}: {_tidy(str(constraint.expr))}"


def _some(items: Sequence[Any], most: int) -> Sequence[Any]:
    if len(items) <= most:
        return items
    return [*items[: most - 1], f"… {len(items) - most:,} more", items[-1]]


def _tidy(text: str) -> str:
    text = re.sub(r"(?<![\w.])\d+\.\d{7,}(e-?\d+)?", lambda m: f"{float(m[0]):.6g}", text)
    text = re.sub(r" +", " ", text)
    return text if len(text) <= _MOST_CHARACTERS else text[:_MOST_CHARACTERS] + " …"


def _wrapped(item: str) -> str:
    return textwrap.fill(
        item, _WIDTH, initial_indent="  ", subsequent_indent=" " * 6, break_on_hyphens=False
    )
