"""A model rewritten for its data: continuous where they are, and only for the traits they hold."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ddclang.data.off_grid import precision, rounded
from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, counted, listing
from ddclang.estimation.likelihood.cells import count_cells
from ddclang.ir.game import cell_count, why_apart
from ddclang.ir.program import COMBINATION, Program
from ddclang.ir.reductions.continuous import off_grid
from ddclang.ir.reductions.traits import batched
from ddclang.ir.variables import Variable
from ddclang.typing import Floats, Ints

_SMALL = 200_000  # cells times parameters, up to which listing every trait's value is as quick
_MANY_PARAMETERS = 30
_MOST_APART = 5000  # cells, up to which symmetric players keep continuous states of their own


def as_observed(
    program: Program, panel: Panel, traits: Sequence[Variable]
) -> tuple[Program, Panel]:
    """Return the program to fit, and the panel with each row's combination of the `traits`."""
    moving = [s.name for s in program.states if s.role == "state" and s.name in panel.exact]
    program = off_grid(program, {name: precision(panel.exact[name]) for name in moving})
    if not traits or not len(panel):
        return program, panel
    columns = {trait: trait_values(trait, panel) for trait in traits}
    combination, values = combinations(columns, panel)
    if not (_unlisted(traits, panel) or _pays(program, traits, int(combination.max()) + 1)):
        return program, panel
    panel = replace(panel, codes={**panel.codes, COMBINATION: combination})
    if program.hidden and (combination < 0).any():
        panel = _with_every_trait(panel, columns)
    program = off_grid(program, {t.name: 0.0 for t in traits if t.name in panel.exact})
    by_name = {trait.name: trait for trait in program.observed_traits}
    batch = {by_name[trait.name]: column for trait, column in values.items()}
    return batched(program, batch), panel


def _with_every_trait(panel: Panel, columns: dict[Variable, Floats]) -> Panel:
    """Leave out the agents who lack a trait, whose histories cannot be weighed without it."""
    lacking = panel.codes[COMBINATION] < 0
    names = [trait.name for trait, column in columns.items() if np.isnan(column).any()]
    agents = np.unique(panel.agent[lacking])
    message = (
        f"{counted(len(agents), 'agents', 'was', 'were')} left out for empty cells of "
        f"{listing(names)} ({panel.place(lacking)})"
    )
    kept = panel.take_agents(np.setdiff1d(np.arange(panel.agents), agents))
    return replace(kept, warnings=(*panel.warnings, Diagnostic("empty-cells", message, names)))


def game_as_observed(program: Program, panel: Panel) -> tuple[Program, Panel]:
    """The same for a game. Some of the players' own values may have to be rounded.

    Players with continuous states must be told apart, which a large symmetric game cannot afford.
    """
    own = [state for state in program.states if not state.market and state.name in panel.exact]
    if traits := [each.name for each in own if each.role == "trait"]:
        fix = "A game is solved for every value of a player's own trait: use a finer grid"
        panel = rounded(panel, program.variables, traits, fix)
    if not why_apart(program) and cell_count(program, counted=False) > _MOST_APART:
        fix = "The game is too large to tell its players apart, so they are counted by their points"
        panel = rounded(panel, program.variables, [s.name for s in own if s.role == "state"], fix)
    common = [trait for trait in program.observed_traits if trait.market]
    return as_observed(program, panel, common if _unlisted(common, panel) else ())


def _unlisted(traits: Sequence[Variable], panel: Panel) -> bool:
    """Say whether the data give some trait a value that no domain lists."""
    return any(not trait.domain.finite or trait.name in panel.exact for trait in traits)


def trait_values(trait: Variable, panel: Panel) -> Floats:
    """Return a trait in each row as the data give it, with NaN for an empty cell."""
    if not trait.domain.finite:
        return panel.numbers[trait.name]
    if trait.name in panel.exact:
        return panel.exact[trait.name]
    codes = panel.codes[trait.name]
    return np.where(codes >= 0, trait.domain.values[codes], np.nan)


def combinations(
    columns: dict[Variable, Floats], panel: Panel
) -> tuple[Ints, dict[Variable, Floats]]:
    """Return each row's combination, or -1 if it lacks a trait, and each trait's value in each."""
    first = np.diff(panel.agent, prepend=-1) != 0  # a trait is the same in all an agent's rows
    complete = np.logical_and.reduce([~np.isnan(column) for column in columns.values()])
    if not complete.any():
        raise DataError(
            f"no agent in {panel.source} has a value for each of the traits "
            f"{listing(trait.name for trait in columns)}. Check their columns."
        )
    cells = count_cells(list(columns.values()), first & complete, None)
    of_row = cells.of_row[first][np.cumsum(first) - 1]
    return of_row, {trait: column[cells.example] for trait, column in columns.items()}


def _pays(program: Program, traits: Sequence[Variable], count: int) -> bool:
    """Say whether `count` combinations are quicker than the product of the traits' domains."""
    states = math.prod(program.shape) * (program.horizon or 1)
    cells = states * math.prod(action.domain.size for action in program.discrete_actions)
    entries = sum(parameter.value.size for parameter in program.parameters)
    if states > program.limits.max_states:
        return True
    few = 2 * count < math.prod(trait.domain.size for trait in traits)
    return cells * entries > _SMALL and (few or entries > _MANY_PARAMETERS)


def grid_notes(program: Program, panel: Panel) -> list[str]:
    """Say how the values of each observed variable on a grid were used."""
    grids = [s.name for s in program.states if s.domain.is_grid and s.name in panel.codes]
    notes = []
    if exact := [name for name in grids if name in panel.exact]:
        notes.append(f"Used at the observed values, between the grid's points: {listing(exact)}.")
    if points := [name for name in grids if name not in panel.exact]:
        notes.append(f"Used at the grid's nearest points: {listing(points)}.")
    return notes
