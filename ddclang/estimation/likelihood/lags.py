"""States that only repeat last period's data, such as the last decision, need no column."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError
from ddclang.ir.nodes import Across, present, symbols
from ddclang.ir.program import Move, Program
from ddclang.ir.scope import Scope
from ddclang.options import DataOptions


def read_with_lags(
    source: Any, program: Program, options: DataOptions, extras: Sequence[str] = ()
) -> Panel:
    """Read a panel. A state with no column is worked out from the row before, if it is a lag."""
    from ddclang.data.layouts.published import is_published
    from ddclang.data.layouts.reader import read_panel

    def read(optional: Sequence[Move]) -> Panel:
        spare = {move.state for move in optional}
        variables = [replace(v, role="static") if v in spare else v for v in program.variables]
        return read_panel(source, variables, program.horizon, options, extras, program.players)

    try:
        return read(())
    except DataError:
        if is_published(source, program, options):
            raise DataError(
                "the data are a table of statistics, with columns `stat` and `value`, and not a "
                "panel. Fit them with `ddc estimate … --method smm`."
            ) from None
        if not (lags := _lags(program)):
            raise
        panel = read(lags)
        absent = [move for move in lags if move.state.name not in panel.codes]
        if not absent or not panel.has_move.any():
            raise
    panel = panel if absent == lags else read(absent)
    for move in absent:
        panel = _with_lag(panel, program, move)
    return panel


def _lags(program: Program) -> list[Move]:
    """Return the rules that use only discrete actions, and observed states that are no lags."""
    actions = {action.symbol for action in program.discrete_actions}
    observed = {state.symbol for state in program.states if not state.hidden}
    plain = [
        move
        for move in program.moves
        if not move.draw and move.state.symbol in observed and not move.state.domain.is_grid
        if move.expr is not None and not move.expr.has(Across)
        if move.needs and move.needs <= (actions | observed) - {move.state.symbol}
    ]
    return [m for m in plain if m.needs.isdisjoint(other.state.symbol for other in plain)]


def _with_lag(panel: Panel, program: Program, move: Move) -> Panel:
    state = move.state
    used = [v for v in program.variables if v.symbol in symbols(move.expr)]
    known = np.logical_and.reduce([panel.codes[v.name] >= 0 for v in used])
    values = Scope({v.symbol: v.domain.values[panel.codes[v.name]] for v in used})(
        present(move.expr)
    )
    first = np.diff(panel.agent, prepend=-1) != 0
    follows = ~first & (np.diff(panel.period, prepend=0) == 1)
    reached = np.where(known & np.append(follows[1:], False), state.domain.locate(values), -1)
    codes = np.roll(reached, 1)
    note = f"`{state.name}` has no column, so it was worked out from each agent's row before"
    for start in program.initials:
        if start.state is state and start.expr is not None and start.expr.is_Number:
            codes[first & (panel.period == 1) if program.horizon else first] = state.domain.locate(
                float(start.expr)
            )
            note += ", and from `initial` in the first row"
    return replace(
        panel,
        codes={**panel.codes, state.name: codes},
        moves={**panel.moves, state.name: reached},
        warnings=(*panel.warnings, Diagnostic("derived-state", note, [state.name])),
    )
