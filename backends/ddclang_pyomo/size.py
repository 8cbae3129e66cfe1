"""The sizes past which a program is refused. Each grows with the limit on states."""

from __future__ import annotations

import math
from dataclasses import replace

from ddclang.errors import SourceFault
from ddclang.estimation.needs import filterable, hidden_types
from ddclang.ir.check.translate import TooLarge
from ddclang.ir.program import Program
from ddclang.ir.structure.structure import Structure
from ddclang.limits import raise_with

_CELLS, _TERMS, _FILTERED = 100, 10, 40_000  # the limit on states, over the limit on each
_FEW_COMBINATIONS = 1000  # of the traits' values, up to which data are taken to hold them all


def _states(program: Program) -> int:
    """Return the states, or only one agent's if it is for the data to say how many kinds occur."""
    combinations = math.prod(t.domain.size for t in program.observed_traits if t.domain.finite)
    open_ended = program.covariates or (combinations > _FEW_COMBINATIONS and not program.batch)
    return math.prod(program.shape) // (combinations if open_ended else 1)


def require_small(structure: Structure) -> None:
    """Refuse a model that its data's combinations of traits have made too large."""
    program = structure.program
    if program.batch and (fault := few_cells(structure) or types_or_small_filter(structure)):
        count = program.batch.variable.domain.size
        message = f"`mpec` cannot take the data's {count:,} combinations of traits: {fault.message}"
        raise TooLarge([replace(fault, message=message)])


def few_cells(structure: Structure) -> SourceFault | None:
    program = structure.program
    actions = math.prod(action.domain.size for action in program.discrete_actions)
    cells = _states(program) * actions * (program.horizon or 1)
    if cells <= (limit := program.limits.max_states // _CELLS):
        return None
    what = "states times actions" + (" times periods" if program.horizon else "")
    return _too_large(program, f"its {what} are {cells:,}, past the limit of {limit:,}", _CELLS)


def types_or_small_filter(structure: Structure) -> SourceFault | None:
    """Hidden types, or a hidden state in a model with few values: its Hessian is dense in them."""
    program = structure.program
    if not (more_than_types := hidden_types(structure)):
        return None
    if cut := structure.cut_state:
        return SourceFault(cut.span, f"no shock smooths the choices along the hidden `{cut.name}`")
    values = _states(program) * (program.horizon or 1)
    if values <= (limit := program.limits.max_states // _FILTERED):
        return filterable(structure)
    what = "states" + (" times periods" if program.horizon else "")
    message = f"with a hidden state its {what} are {values:,}, past the limit of {limit:,}"
    too_large = _too_large(program, message, _FILTERED)
    return filterable(structure) or replace(too_large, span=more_than_types.span)


class Budget:
    """Counts a program's terms before they are built."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._spent = 0

    def check(self, terms: int) -> None:
        if (total := self._spent + terms) > (limit := self._program.limits.max_states // _TERMS):
            message = f"`mpec` needs {total:,} terms or more, past the limit of {limit:,}"
            raise TooLarge([_too_large(self._program, message, _TERMS)])

    def spend(self, terms: int) -> None:
        self.check(terms)
        self._spent += terms


def _too_large(program: Program, message: str, share: int) -> SourceFault:
    largest = max((*program.states, *program.actions), key=lambda v: v.domain.size)
    hint = f"use `--method nfxp`, or {raise_with('max_states')} to {share:,} times the size needed"
    return SourceFault(largest.span, message, hint)
