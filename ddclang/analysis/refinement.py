"""Which of a model's grids only approximate a continuous variable, and so can be made finer.

A grid of n points becomes one of 2n - 1, which holds the old points and one between each two.
Where the points themselves are part of the model, as when the data lie on them, a finer grid would
be another model, and the move in the estimates would say nothing of the approximation.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace

from ddclang.analysis.fit_once import reason
from ddclang.data.panel import Panel
from ddclang.errors import ModelError
from ddclang.ir import nodes
from ddclang.ir.check.translate import TooLarge
from ddclang.ir.grids import on_grids
from ddclang.ir.program import Draw, Program
from ddclang.ir.rouwenhorst import RouwenhorstMass
from ddclang.ir.variables import Variable
from ddclang.kinds import ModelKind, compile_model


def refined(model: ModelKind, names: Collection[str]) -> ModelKind:
    """Return the model with these variables on grids twice as fine."""
    overrides = replace(model.overrides, refined=frozenset(names))
    try:
        return compile_model(model.program.source, overrides)
    except TooLarge as error:
        fault = error.diagnostics[0]
        message = f"on the finer grids of `--grids`, {fault.message}"
        raise TooLarge(fault.span.error(message, fault.hint).diagnostics) from None


def kept_as_they_are(model: ModelKind, read: Callable[[ModelKind], Panel]) -> dict[str, str]:
    """Say why each grid that cannot be refined cannot. `read` gives the data for any grids."""
    program = model.program
    panel = read(model)
    kept = {}
    for variable in on_grids(program):
        why = _defined_by_points(program, variable) or _cannot_compile(model, variable)
        if not why and variable.name in panel.codes and not variable.hidden:
            why = _discrete_in_data(variable, panel, read(refined(model, [variable.name])))
        if why:
            kept[variable.name] = why
    for variable in on_grids(program):
        if variable.name not in kept and (state := _steps_of(program, variable, kept)):
            kept[variable.name] = f"its points are the steps of `{state.name}`, which is discrete"
    return {v.name: kept[v.name] for v in on_grids(program) if v.name in kept}


def _defined_by_points(program: Program, variable: Variable) -> str | None:
    """Name the part of the model that has a number of its own for each of a grid's points."""
    for table in program.empiricals:
        if variable.name in (each.name for each in (table.target, *table.given)):
            return f"`{table.word}` has a frequency for each of its points (line {table.span.line})"
    for line in program.statements:
        indexed = any(index.id == variable.name for index in line.indices)
        if indexed and line.name and line.keyword in ("param", "shock"):
            return f"the {line.keyword} `{line.name.id}` has an entry for each of its points"
    for draw in _draws_of(program, variable):
        if isinstance(draw.mass, RouwenhorstMass):
            return f"its points set the variance of `rouwenhorst` (line {draw.span.line})"
        if not isinstance(draw.mass, nodes.Mass):
            return f"its law on line {draw.span.line} is not that of a continuous variable"
    return None


def _discrete_in_data(variable: Variable, panel: Panel, finer: Panel) -> str | None:
    """Say why a column is not that of a continuous variable. `finer` is read on the finer grid."""
    name = variable.name
    if variable.role == "action":
        return "its points are the alternatives that the data's choices are among"
    if name in panel.exact and name not in finer.exact:
        return (
            "its column lies on the finer grid's points, where it would count as discrete. If it "
            "is, give it that grid"
        )
    codes = finer.codes[name]
    at_new_points = codes[codes >= 0] % 2 == 1  # all that a column that was rounded can show
    if name in panel.exact or at_new_points.any():
        return None
    return (
        "its column lies on the points, so it counts as discrete, and a finer grid would be "
        "another model. To check it, use its values as they were before rounding"
    )


def _draws_of(program: Program, variable: Variable) -> list[Draw]:
    moves = (*program.moves, *program.initials)
    randoms = (*program.shocks, *program.noises)
    draws = [move.draw for move in moves if move.draw and move.state is variable]
    return draws + [d for r in randoms if r.variable.name == variable.name for d in r.draws]


def _cannot_compile(model: ModelKind, variable: Variable) -> str | None:
    try:
        refined(model, [variable.name])
    except TooLarge:
        raise
    except ModelError as error:
        return f"the model is written for its points. With more of them, {reason(error)}"
    return None


def _steps_of(program: Program, variable: Variable, kept: Collection[str]) -> Variable | None:
    """Return a discrete state whose next value is worked out from a draw or a choice on a grid."""
    if variable.role in ("state", "trait"):
        return None
    own = {variable.symbol, *(draw.symbol for draw in _draws_of(program, variable))}
    for move in program.moves:
        discrete = move.state.name in kept or not move.state.domain.is_grid
        if discrete and move.expr is not None and own & nodes.symbols(move.expr):
            return move.state
    return None
