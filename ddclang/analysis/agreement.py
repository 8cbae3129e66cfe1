"""Observed choices, kept as counts until a picture sets the model's predictions beside them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddclang.data.panel import Panel
from ddclang.engines import engine
from ddclang.errors import NotSolved, OptionError
from ddclang.estimation.likelihood.cells import count_cells
from ddclang.estimation.mixture.complete import for_each_type
from ddclang.ir.program import Program
from ddclang.ir.variables import Variable
from ddclang.kinds import ModelKind
from ddclang.results.plots.agreement import Curve
from ddclang.typing import Floats, Ints

SMALL = 20_000  # states, over all periods, of a model that is solved just to save its picture
# A picture has at most so many states, actions, lines for an action, and points on a line.
MOST_STATES = 4
MOST_ACTIONS = 3
_MOST_SERIES = 8
MOST_POINTS = 30
NO_STATES = "this fit has no picture: the data do not show the model's states"


def _axes(program: Program) -> tuple[Variable, ...]:
    return (*filter(None, [program.clock]), *program.states)


@dataclass(frozen=True, eq=False)
class ChoiceCounts:
    """For one action, each distinct state and choice: its rows, and the choice or its mean."""

    state: Ints  # flat, over the period and the states
    rows: Floats
    choice: Any


def tally(program: Program, panel: Panel, posterior: Floats | None) -> dict[str, ChoiceCounts]:
    """Count each action's choices by state. There are none if the data lack a state."""
    if posterior is not None and all(trait.role == "trait" for trait in program.hidden):
        # Each row counts for each type, by the probability that its agent is of that type.
        weights = np.nan_to_num(posterior[panel.agent].T)
        if panel.weights is not None:
            weights = weights * panel.weights
        panel = replace(for_each_type(program, panel), weights=weights.ravel())
    if any(state.name not in panel.codes for state in program.states):
        return {}
    codes = [panel.period - 1] if program.clock else []
    codes += [panel.codes[state.name] for state in program.states]
    shape = [variable.domain.size for variable in _axes(program)]
    known = np.logical_and.reduce([np.ones(len(panel), dtype=bool), *(c >= 0 for c in codes)])
    found = {}
    for action in program.actions[:MOST_ACTIONS]:
        if action.name in panel.codes:
            chosen = panel.codes[action.name]
            cells = count_cells([*codes, chosen], known & (chosen >= 0), panel.weights)
            choice = chosen[cells.example]
        elif action.name in panel.numbers:
            amount = panel.numbers[action.name]
            cells = count_cells(codes, known & ~np.isnan(amount), panel.weights)
            weighed = amount if panel.weights is None else amount * panel.weights
            choice = np.bincount(cells.of_row + 1, weighed, len(cells) + 1)[1:] / cells.counts
        else:
            continue
        places = [code[cells.example] for code in codes] or [np.zeros(len(cells), dtype=int)]
        if len(cells):
            state = np.asarray(np.ravel_multi_index(places, shape or [1]))
            found[action.name] = ChoiceCounts(state, cells.counts, choice)
    return found


@dataclass(frozen=True, eq=False)
class Agreement:
    """Calling it solves the model at the estimates, which only a picture needs."""

    model: ModelKind
    theta: Floats
    tables: dict[str, Floats]
    accuracy: int
    tallies: dict[str, ChoiceCounts]

    @np.errstate(all="ignore")
    def __call__(self, patient: bool) -> list[Curve]:
        program = self.model.program
        if not patient and self.model.states * (program.horizon or 1) > SMALL:
            return []
        if self.model.no_picture:
            raise OptionError(self.model.no_picture)
        if not self.tallies:
            raise OptionError(NO_STATES)
        problem = self.model.at(self.theta).with_tables(self.tables).problem(self.accuracy)
        policies, progress = engine().agent_engine().solve(problem, "newton", None, None)
        if not progress.converged:
            error = program.discount.span.error("the model was not solved at the estimates")
            raise NotSolved(error.diagnostics)
        curves: list[Curve] = []
        for action in program.actions:
            if action.name in self.tallies:
                seen = self.tallies[action.name]
                t, state = np.divmod(seen.state, self.model.states)
                policy = policies.policy[action.name][t, ..., state]
                for each in series(action, seen.choice, policy):
                    curves += _along_states(program, action, seen, *each)
        return curves


def series(action: Variable, choice: Any, policy: Floats) -> Iterator[tuple[str, Floats, Floats]]:
    """Yield the names of what is drawn for an action, with its observed and predicted values."""
    domain = action.domain
    if not domain.finite:
        yield "", choice, policy
    elif domain.size > _MOST_SERIES and not domain.labels:
        yield "", domain.values[choice], policy @ domain.values
    else:
        commonest = np.argsort(-np.bincount(choice, minlength=domain.size), kind="stable")
        for k in [1] if domain.size == 2 else sorted(commonest[:_MOST_SERIES]):
            yield str(domain.value_at(k)), 1.0 * (choice == k), policy[:, k]


def _along_states(
    program: Program,
    action: Variable,
    seen: ChoiceCounts,
    name: str,
    observed: Floats,
    predicted: Floats,
) -> Iterator[Curve]:
    """Yield, for each state, the observed and predicted means in bands of its values."""
    axes = _axes(program)
    if not axes:
        means = [[float(np.average(x, weights=seen.rows))] for x in (observed, predicted)]
        yield Curve("", ["all rows"], [float(seen.rows.sum())], action.name, name, *means)
        return
    positions = np.unravel_index(seen.state, [variable.domain.size for variable in axes])
    for variable, position in list(zip(axes, positions, strict=True))[:MOST_STATES]:
        domain = variable.domain
        rank = position if domain.labels else np.argsort(np.argsort(domain.values))[position]
        width = 1 if domain.labels else int(np.ptp(rank)) // MOST_POINTS + 1
        bands, band = np.unique((rank - rank.min()) // width, return_inverse=True)
        rows = np.bincount(band, seen.rows)
        points, *means = (
            (np.bincount(band, seen.rows * x) / rows).tolist()
            for x in (domain.values[position], observed, predicted)
        )
        if domain.labels:
            points = [domain.labels[k + rank.min()] for k in bands]
        yield Curve(variable.name, points, rows.tolist(), action.name, name, *means)
