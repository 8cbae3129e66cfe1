"""The agents of a panel, each as one of its rows shows it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, counted, listing
from ddclang.estimation.as_observed import trait_values
from ddclang.ir.program import Program
from ddclang.ir.variables import Variable
from ddclang.problem.agents import Agents
from ddclang.typing import Ints


def observed_agents(
    program: Program, panel: Panel, variables: Sequence[Variable], which: str = "first"
) -> tuple[Agents, Ints, list[Diagnostic]]:
    """Return the agents in their `first` or `last` rows that show all the `variables`.

    Return their numbers in the panel too, and a warning of those that have no such row.
    """
    columns = {variable.name: trait_values(variable, panel) for variable in variables}
    weights = np.ones(len(panel)) if panel.weights is None else panel.weights
    counts = weights > 0
    complete = np.logical_and.reduce([counts, *(~np.isnan(x) for x in columns.values())])
    rows = np.flatnonzero(complete)
    if not len(rows):
        raise DataError(
            f"no row of {panel.source} has a value for each of {listing(columns)}. "
            "Check their columns."
        )
    changes = np.diff(panel.agent[rows]) != 0
    rows = rows[np.append(True, changes) if which == "first" else np.append(changes, True)]
    numbers = panel.agent[rows].astype(np.intp)
    market = None
    if panel.market is not None:  # agents who start at different times do not share its states
        market = np.unique(panel.market_period[rows], return_inverse=True)[1]
    agents = Agents(
        {name: column[rows] for name, column in columns.items()},
        weights[rows],
        panel.period[rows].astype(np.intp) if program.horizon else np.ones(len(rows), np.intp),
        market,
        panel.ids[numbers],
    )
    lost = counts & ~np.isin(panel.agent, numbers)
    if not lost.any():
        return agents, numbers, []
    message = (
        f"{counted(len(np.unique(panel.agent[lost])), 'agents', 'is', 'are')} left out, with no "
        f"row that has a value for each of {listing(columns)} ({panel.place(lost)})"
    )
    return agents, numbers, [Diagnostic("no-starting-row", message)]
